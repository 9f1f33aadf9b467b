"""Calls kernels one after another from a list, without coming back to Python between them."""

import ctypes
from array import array
from typing import Any

import numpy as np
from torch import Tensor

from torch_cminimax._engine.native.cache import kernel_for
from torch_cminimax._engine.native.loop import FAULT, GIVEN, WORK_PER_CALL, NativeLoop, require_no_fault
from torch_cminimax._engine.tracing.step import TracedStep

_WIDTH = 5
"""An entry has a station's number, its first step and the one after its last, and two ``Given`` numbers."""

_DRIVER = f"""
def kernel(addresses, first, last):
    entries, work = pointer(addresses[0], f64), 0.0
    for k in range(first, last):
        station = 2 + 3 * i64(entries[{_WIDTH} * k])
        table = pointer(addresses[station + 1], i64)
        table[{GIVEN}] = addresses[0] + 8 * ({_WIDTH} * k + 3)
        start, stop = i64(entries[{_WIDTH} * k + 1]), i64(entries[{_WIDTH} * k + 2])
        end = min(stop, start + 1 + i64(({WORK_PER_CALL} - work) / addresses[station + 2]))
        call_kernel_at(addresses[station], table, start, end)
        work += (end - start) * addresses[station + 2]
        entries[{_WIDTH} * k + 1], addresses[1] = end, k + (end == stop)
        if (work >= {WORK_PER_CALL}) | (pointer(table[{FAULT}], i64)[0] != 0):
            return
"""


class Station:
    """A loop's place on a tape, with its own table of addresses. Several may share the loop."""

    def __init__(self, traced: TracedStep, loop: NativeLoop) -> None:
        self.traced, self.loop = traced, loop
        self.table = loop.new_table()
        self.words = ctypes.cast(loop.kernel, ctypes.c_void_p).value or 0, self.table.address, loop.work


def run_tape(
    entries: list[float], stations: list[tuple[Station, list[Tensor], dict[str, Any]]], fields: list[Tensor]
) -> None:
    """Each station comes with its state, which is changed in place, and its arguments' values by name."""
    tape, driver = np.fromiter(entries, np.float64, len(entries)), kernel_for(_DRIVER)
    words, count = array("q", [tape.ctypes.data, 0]), len(entries) // _WIDTH
    for station, state, values in stations:
        station.loop.fill(station.table, state, values, fields)
        words.extend(station.words)
    try:
        while words[1] < count:
            driver(words.buffer_info()[0], words[1], count)
            for station, _, _ in stations:
                require_no_fault(station.table)
    finally:
        for station, _, _ in stations:
            station.table.tensors = []
