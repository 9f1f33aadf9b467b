"""Calls kernels one after another from a list, without coming back to Python between them."""

import struct
from array import array

from torch_cminimax._engine.native.cache import kernel_for
from torch_cminimax._engine.native.loop import FAULT, NUMBERS, WORK_PER_CALL, index_fault

_WIDTH = 4
"""An entry has a table's ``header``, the first step and the one after the last, and where its numbers start."""

_SOURCE = f"""
def kernel(addresses, first, last):
    work = 0.0
    for k in range(first, last):
        entry = pointer(addresses[0] + 8 * {_WIDTH} * k, i64)
        header = pointer(entry[0], i64)
        table = pointer(header[2], i64)
        table[{NUMBERS}] = addresses[1] + 8 * entry[3]
        end = min(entry[2], entry[1] + 1 + i64(({WORK_PER_CALL} - work) / header[1]))
        call_kernel_at(header[0], table, entry[1], end)
        work += (end - entry[1]) * header[1]
        entry[1] = end
        addresses[2] = k + (end == entry[2])
        addresses[3] = pointer(table[{FAULT}], i64)[0]
        pointer(table[{FAULT}], i64)[0] = 0
        if (work >= {WORK_PER_CALL}) | (addresses[3] != 0):
            return
"""


def run_tape(entries: list[int], numbers: list[float]) -> None:
    """Run the entries, whose tables have been filled."""
    tape = array("q", struct.pack(f"{len(entries)}q", *entries)), array("d", numbers)
    words = array("q", [tape[0].buffer_info()[0], tape[1].buffer_info()[0], 0, 0])
    count = len(entries) // _WIDTH
    while (done := words[2]) < count:
        kernel_for(_SOURCE)(words.buffer_info()[0], done, count)
        if words[3]:
            raise index_fault()
