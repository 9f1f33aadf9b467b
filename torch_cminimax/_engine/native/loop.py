"""Binds a traced step's inputs to a kernel, and runs it."""

import ctypes
from array import array
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.native.blueprint import Blueprint
from torch_cminimax._engine.native.cache import Kernel, kernel_for
from torch_cminimax._engine.tracing.engine import Arguments
from torch_cminimax._engine.tracing.step import TracedStep

WORK_PER_CALL = 2e8
"""Python sees Ctrl-C only between calls, so one call does about this many operations."""
FAULT = 0
NUMBERS = 2
"""Places in a kernel's table of addresses."""


class Scratch:
    """Memory for what a kernel keeps only during a call. An engine's kernels share it."""

    def __init__(self) -> None:
        self.bytes = torch.empty(0, dtype=torch.uint8, device="cpu")

    def require(self, size: int) -> None:
        if size > len(self.bytes):
            self.bytes = self.bytes.new_empty(size)


class AddressTable:
    """The addresses for one call of a kernel, and the memory that they point to.

    For a tape, ``header`` points to the kernel's own address, its work for a step, and the table's address.
    """

    def __init__(self, kernel: Kernel, work: int, size: int, constants: "array[float]") -> None:
        self.fault = array("q", [0])
        self.addresses = array("q", [_address_of(self.fault), _address_of(constants), *[0] * (size - 2)])
        self.address = _address_of(self.addresses)
        self._header = array("q", [ctypes.cast(kernel, ctypes.c_void_p).value or 0, work, self.address])
        self.header = _address_of(self._header)
        self.tensors: list[Tensor] = []


class NativeLoop:
    def __init__(self, traced: TracedStep, blueprint: Blueprint, scratch: Scratch) -> None:
        self.traced = traced
        self.blueprint = blueprint
        self.code = blueprint.code
        self.work = blueprint.work
        self._kernel = kernel_for(blueprint.code)
        self._most_steps = max(1, int(WORK_PER_CALL / self.work))
        self._scratch = scratch
        self._constants = array("d", blueprint.constants)
        self._table = self.new_table()
        scratch.require(blueprint.scratch_bytes)

    def new_table(self) -> AddressTable:
        return AddressTable(self._kernel, int(self.work), self.blueprint.addresses, self._constants)

    def fill(
        self, table: AddressTable, state: list[Tensor], values: dict[str, Any], fields: list[Tensor]
    ) -> None:
        """Put in all addresses but that of the numbers."""
        given = [values[name] for name in self.blueprint.tensor_names] + self.traced.captured()
        table.tensors = [*fields, *map(Tensor.contiguous, given), *state, self._scratch.bytes]
        table.addresses[NUMBERS + 1 :] = array("q", map(Tensor.data_ptr, table.tensors))

    def point(self, table: AddressTable, name: str, tensor: Tensor) -> None:
        """Put in the address of one argument."""
        place = self.blueprint.first_argument + self.blueprint.tensor_names.index(name)
        table.addresses[place] = tensor.data_ptr()

    def __call__(
        self, state: list[Tensor], steps: int, arguments: Arguments, fields: list[Tensor], first: int = 0
    ) -> list[Tensor]:
        state = [tensor.clone(memory_format=torch.contiguous_format) for tensor in state]
        values = {name: argument.value for name, argument in arguments.items()}
        self.run_in_place(state, values, fields, range(first, first + steps))
        return state

    def run_in_place(
        self, state: list[Tensor], values: dict[str, Any], fields: list[Tensor], steps: range
    ) -> None:
        table = self._table
        self.fill(table, state, values, fields)
        numbers = array("d")
        for value in map(values.__getitem__, self.blueprint.number_names):
            numbers.extend([value] if isinstance(value, float) else value)
        table.addresses[NUMBERS] = _address_of(numbers)
        try:
            for start in steps[:: self._most_steps]:
                self._kernel(table.address, start, min(start + self._most_steps, steps.stop))
                if table.fault[0]:
                    table.fault[0] = 0
                    raise index_fault()
        finally:
            table.tensors = []


def _address_of(memory: "array[Any]") -> int:
    return memory.buffer_info()[0]


def index_fault() -> IndexError:
    return IndexError(
        "An index in the loss is out of range for some row: a label, an embedding id or a row "
        "number is negative or too large. Check those fields against the model's sizes, and drop the new "
        "rows with optimizer.discard_waiting()."
    )
