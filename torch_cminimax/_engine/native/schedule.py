"""Puts a program's loops in a good order: drops the dead, hoists the invariant, and merges equal extents."""

from dataclasses import dataclass, replace

from torch_cminimax._engine.native.expressions import Buffer, Index, load
from torch_cminimax._engine.native.program import Assignment, Program, Routine
from torch_cminimax._engine.native.values import flatten, loop_position

Statement = Assignment | Routine
Access = tuple[Buffer, Index | None]


@dataclass
class LoopOrder:
    """Lists of loop nests, each of which holds statements of the same extents."""

    setup: list[list[Statement]]
    body: list[list[Statement]]
    updates: list[list[Assignment]]
    """Within one of these nests, everything is read before anything is written."""

    @property
    def work(self) -> int:
        """About how many operations a step takes."""
        return sum(s.work for nest in self.body for s in nest) + sum(
            s.work for nest in self.updates for s in nest
        )


def schedule(program: Program) -> LoopOrder:
    updates = _order_updates(program)
    live = _live(program.body, [store for nest in updates for store in nest], program.fault)
    varying = [s for s in live if s.writes[0][0].varies]
    return LoopOrder(_merge([s for s in live if not s.writes[0][0].varies]), _merge(varying), updates)


def _live(body: list[Statement], updates: list[Assignment], fault: Buffer) -> list[Statement]:
    needed = {fault} | {buffer for store in updates for buffer, _ in store.reads}
    kept = []
    for statement in reversed(body):
        if any(buffer in needed for buffer, _ in statement.writes):
            needed |= {buffer for buffer, _ in statement.reads}
            kept.append(statement)
    return kept[::-1]


def _merge(statements: list[Statement]) -> list[list[Statement]]:
    """Put each statement into the first nest of its extents that comes late enough."""
    nests: list[list[Statement]] = []
    for statement in statements:
        earliest = 0
        for place in reversed(range(len(nests))):
            clashes = [pair for other in nests[place] for pair in _clashes(statement, other)]
            if clashes:
                earliest = place if all(_in_step(a, b, statement) for a, b in clashes) else place + 1
                break
        home = next((nest for nest in nests[earliest:] if nest[0].extents == statement.extents), None)
        if home is None:
            nests.append([statement])
        else:
            home.append(statement)
    return nests


def _clashes(a: Statement, b: Statement) -> list[tuple[Access, Access]]:
    pairs = [(x, y) for x in a.writes for y in b.reads + b.writes] + [
        (x, y) for x in a.reads for y in b.writes
    ]
    return [(x, y) for x, y in pairs if _overlap(x, y)]


def _overlap(a: Access, b: Access) -> bool:
    if a[0] is not b[0]:
        return False
    if a[1] is None or b[1] is None:
        return True
    (a_low, a_high) = a[1].bounds
    (b_low, b_high) = b[1].bounds
    return a_low <= b_high and b_low <= a_high


def _in_step(a: Access, b: Access, statement: Statement) -> bool:
    """Whether each pass of the loop touches its own entry, the same one in both accesses."""
    if not statement.extents:
        return True
    index = a[1]
    if index is None or index != b[1]:
        return False
    moving = [term for term in index.terms if term.loops]
    return len(moving) == len(statement.extents) and all(term in term.loops for term in moving)


def _order_updates(program: Program) -> list[list[Assignment]]:
    """Update in place where no later read could see it, and otherwise by way of a copy made in the body."""
    by_extents: dict[tuple[int, ...], list[Assignment]] = {}
    for store in program.updates:
        by_extents.setdefault(store.extents, []).append(store)
    nests = list(by_extents.values())
    written: list[Access] = []
    for nest in nests:
        own = [access for store in nest for access in store.writes]
        for place, store in enumerate(nest):
            too_late = any(_overlap(read, write) for read in store.reads for write in written)
            crossing = any(_overlap(r, w) and not _in_step(r, w, store) for r in store.reads for w in own)
            if too_late or (crossing and store.extents):
                nest[place] = _by_way_of_a_copy(store, program)
        written += own
    return nests


def _by_way_of_a_copy(store: Assignment, program: Program) -> Assignment:
    index = flatten(loop_position(store.extents), store.extents)
    copy = Buffer(index.bounds[1] + 1, store.buffer.dtype, varies=True)
    program.body.append(Assignment(store.extents, copy, index, store.expr))
    return replace(store, expr=load(copy, index))
