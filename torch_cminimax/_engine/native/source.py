"""Writes a scheduled program as Python source. Every name is generated, and only numbers get in."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from torch_cminimax._engine.native.expressions import Buffer, Expr, Index
from torch_cminimax._engine.native.program import Assignment, Routine
from torch_cminimax._engine.native.schedule import LoopOrder, Statement
from torch_cminimax._engine.native.values import Ragged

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
    """How a kernel meets its caller. ``addresses[k]`` is the memory of ``inputs[k]``, and then of the states.

    The last address is that of the kernel's scratch memory.
    """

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
        with ExitStack() as loops:
            loops.enter_context(self.block())
            for depth, extent in enumerate(statements[0].extents):
                length = self.code(extent.length) if isinstance(extent, Ragged) else extent
                loops.enter_context(self.block(f"for i{depth} in range({length}):"))
            if reads_first:
                for assignment in [self._assignment(s) for s in statements if isinstance(s, Assignment)]:
                    self.line(assignment)
                return
            for statement in statements:
                self.line(
                    self._assignment(statement)
                    if isinstance(statement, Assignment)
                    else self._call(statement)
                )
                changed = {buffer for buffer, _ in statement.writes}
                self._known = {
                    e: n for e, n in self._known.items() if changed.isdisjoint(x.buffer for x in e.loads)
                }

    def _assignment(self, store: Assignment) -> str:
        return f"{self.name(store.buffer)}[{self.code(store.index)}] = {self.code(store.expr)}"

    def _call(self, routine: Routine) -> str:
        args = [*map(self.name, routine.inputs + routine.outputs), *map(str, routine.numbers)]
        return f"{routine.name}({', '.join(args)})"

    def prefetch(self, prefetch: Prefetch) -> None:
        field = self.name(prefetch.field)
        size = prefetch.row_size
        batch = prefetch.batch_size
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


def write_source(schedule: LoopOrder, interface: Interface) -> tuple[str, int]:
    """The function ``kernel(addresses, first, last)``, and the bytes of scratch memory that it needs.

    It runs the steps from ``first`` up to ``last``.
    """
    writer = _Writer()
    writer.names |= {buffer: f"input{k}" for k, buffer in enumerate(interface.inputs)}
    writer.names |= {buffer: f"state{k}" for k, buffer in enumerate(interface.states)}
    for nest in schedule.setup:
        writer.nest(nest)
    with writer.block("for t in range(first, last):"):
        for prefetch in interface.prefetches:
            writer.prefetch(prefetch)
        for nest in schedule.body:
            writer.nest(nest)
        for updates in schedule.updates:
            writer.nest(updates, reads_first=True)
    given, on_stack, scratch_bytes = _memory(writer.names, interface)
    lines = [
        f"def steps(first, last, {', '.join(given)}):",
        *on_stack,
        *writer.lines,
        "def kernel(addresses, first, last):",
        f"    steps(first, last, {', '.join(given.values())})",
    ]
    return "\n".join([*lines, ""]), scratch_bytes


def _memory(names: dict[Buffer, str], interface: Interface) -> tuple[dict[str, str], list[str], int]:
    """The buffers that the caller gives, the lines that put others on the stack, and the bytes of scratch memory."""
    outside = interface.inputs + interface.states
    given = {names[b]: f"pointer(addresses[{k}], {b.type_name})" for k, b in enumerate(outside)}
    on_stack = []
    stack_bytes = 0
    scratch_bytes = 0
    for buffer in sorted((b for b in names if b not in outside), key=lambda b: b.size):
        size = buffer.size * buffer.dtype.itemsize
        stack_bytes += size
        if stack_bytes <= _MOST_STACK_BYTES:
            on_stack.append(f"    {names[buffer]} = on_stack({max(buffer.size, 1)}, {buffer.type_name})")
        else:
            given[names[buffer]] = f"pointer(addresses[{len(outside)}] + {scratch_bytes}, {buffer.type_name})"
            scratch_bytes += (size // _CACHE_LINE + 1) * _CACHE_LINE
    return given, on_stack, scratch_bytes
