"""Writes a scheduled program as Python source for Numba. Every name is generated, and only numbers get in."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from torch_cminimax._engine.native.expressions import Buffer, Expr, Index
from torch_cminimax._engine.native.program import Routine, Store
from torch_cminimax._engine.native.schedule import Schedule, Statement

_MOST_STACK_BYTES = 128 << 10
_STEPS_AHEAD = 4
_CACHE_LINE = 64
_MOST_PREFETCHED_BYTES = 4096


@dataclass
class Prefetch:
    """Rows of ``field`` that a coming step will read, as ``rows`` lists them."""

    field: Buffer
    row_size: int
    rows: Buffer
    batch_size: int


@dataclass
class Interface:
    """How a kernel meets its caller. ``addresses[k]`` is the memory of ``inputs[k]``, and then of the states."""

    inputs: list[Buffer]
    states: list[Buffer]
    prefetches: list[Prefetch]


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.names: dict[Buffer, str] = {}
        self._depth = 1
        self._known: dict[Expr, str] = {}
        self._temporaries = 0

    def line(self, text: str) -> None:
        self.lines.append("    " * self._depth + text)

    @contextmanager
    def block(self, *headers: str) -> Iterator[None]:
        for header in headers:
            self.line(header)
            self._depth += 1
        yield
        self._depth -= len(headers)
        self._known = {}

    def name(self, buffer: Buffer) -> str:
        return self.names.setdefault(buffer, f"buffer{len(self.names)}")

    def code(self, item: Expr | Index) -> str:
        if isinstance(item, Index):
            terms = [
                self.code(term) + (f" * {factor}" if factor != 1 else "")
                for term, factor in item.terms.items()
            ]
            return " + ".join(terms + [str(item.constant)] * bool(item.constant or not terms))
        if not item.args:
            return item.template
        if item not in self._known:
            args = [self.code(arg) for arg in item.args]
            text = item.template.format(*args, buffer=item.buffer and self.name(item.buffer))
            self._known[item] = f"v{self._temporaries}"
            self._temporaries += 1
            self.line(f"{self._known[item]} = {text}")
        return self._known[item]

    def nest(self, statements: Sequence[Statement], reads_first: bool = False) -> None:
        with self.block(*(f"for i{depth} in range({n}):" for depth, n in enumerate(statements[0].extents))):
            if reads_first:
                for assignment in [self._assignment(s) for s in statements if isinstance(s, Store)]:
                    self.line(assignment)
                return
            for statement in statements:
                self.line(
                    self._assignment(statement) if isinstance(statement, Store) else self._call(statement)
                )
                changed = {buffer for buffer, _ in statement.writes}
                self._known = {
                    e: n for e, n in self._known.items() if changed.isdisjoint(x.buffer for x in e.loads)
                }

    def _assignment(self, store: Store) -> str:
        return f"{self.name(store.buffer)}[{self.code(store.index)}] = {self.code(store.expr)}"

    def _call(self, routine: Routine) -> str:
        args = [*map(self.name, routine.inputs + routine.outputs), *map(str, routine.numbers)]
        return f"{routine.name}({', '.join(args)})"

    def prefetch(self, prefetch: Prefetch) -> None:
        field, size, batch = self.name(prefetch.field), prefetch.row_size, prefetch.batch_size
        width = prefetch.field.dtype.itemsize
        span = min(size, _MOST_PREFETCHED_BYTES // width)
        with self.block(f"for i0 in range({batch}):"):
            self.line(
                f"row = {self.name(prefetch.rows)}[min(t + {_STEPS_AHEAD}, last - 1) * {batch} + i0] * {size}"
            )
            self.line(f"prefetch({field}, row + {span - 1})")
            if span > 1:
                with self.block(f"for i1 in range(0, {span}, {_CACHE_LINE // width}):"):
                    self.line(f"prefetch({field}, row + i1)")


def write_source(schedule: Schedule, interface: Interface) -> str:
    """The function ``kernel(addresses, first, last)``, which runs the steps from ``first`` up to ``last``."""
    writer = _Writer()
    writer.names |= {buffer: f"input{k}" for k, buffer in enumerate(interface.inputs)}
    writer.names |= {buffer: f"state{k}" for k, buffer in enumerate(interface.states)}
    # The state is copied to memory of the kernel's own, which LLVM knows to overlap nothing.
    for k, state in enumerate(interface.states):
        writer.line(f"outside{k} = pointer(addresses[{len(interface.inputs) + k}], {state.type_name})")
        with writer.block(f"for i0 in range({state.size}):"):
            writer.line(f"state{k}[i0] = outside{k}[i0]")
    for nest in schedule.setup:
        writer.nest(nest)
    with writer.block("for t in range(first, last):"):
        for prefetch in interface.prefetches:
            writer.prefetch(prefetch)
        for nest in schedule.body:
            writer.nest(nest)
        for updates in schedule.updates:
            writer.nest(updates, reads_first=True)
    for k, state in enumerate(interface.states):
        with writer.block(f"for i0 in range({state.size}):"):
            writer.line(f"outside{k}[i0] = state{k}[i0]")
    opening, closing = _memory(writer.names, interface.inputs)
    return "\n".join(["def kernel(addresses, first, last):", *opening, *writer.lines, *closing, ""])


def _memory(names: dict[Buffer, str], inputs: list[Buffer]) -> tuple[list[str], list[str]]:
    """The lines that set up every buffer, and those that release them."""
    opening = [f"    input{k} = pointer(addresses[{k}], {b.type_name})" for k, b in enumerate(inputs)]
    closing, stack_bytes = [], 0
    for buffer in sorted((b for b in names if b not in inputs), key=lambda b: b.size):
        stack_bytes += buffer.size * buffer.dtype.itemsize
        place = "on_stack" if stack_bytes <= _MOST_STACK_BYTES else "on_heap"
        opening.append(f"    {names[buffer]} = {place}({max(buffer.size, 1)}, {buffer.type_name})")
        if place == "on_heap":
            closing.append(f"    release({names[buffer]})")
    return opening, closing
