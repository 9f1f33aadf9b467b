"""A plan whose moves wait in a list, and then run in one native call."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Argument, PerGroup, PerStep
from torch_cminimax._engine.native.engine import NativeEngine, add_row
from torch_cminimax._engine.native.loop import Counted, Given
from torch_cminimax._engine.native.tape import Station, run_tape
from torch_cminimax._engine.tracing.step import predict_rows
from torch_cminimax._history import RowNumbers
from torch_cminimax.optim._core.stage import Stage
from torch_cminimax.optim._plans.draws import Draws, Stretch
from torch_cminimax.optim._plans.plan import Move, Plan, blending_into

_MOST_WORK = 2e9
"""The operations after which no further stage joins. A failure or Ctrl-C undoes all that have."""
_PREDICTING = Move(predict_rows, ("unused",), {"z": "z", "table": "predictions"}, ("rows",))


def plan_for(stage: Stage, draws: Draws, **variables: Any) -> Plan:
    return (QueuedPlan if stage.can_queue else Plan)(stage, draws, **variables)


@dataclass(slots=True)
class _Use:
    """What the waiting entries of one move need."""

    number: int
    station: Station
    calls: int
    work: int
    blocks: list[tuple[str, list[Tensor]]]
    """The values of each variable that changes from step to step."""
    steps: int = 0
    stretches: list[Stretch] = field(default_factory=list)


class QueuedPlan(Plan):
    def __init__(self, stage: Stage, draws: Draws, **variables: Any) -> None:
        super().__init__(stage, draws, **variables)
        assert isinstance(stage.engine, NativeEngine)
        self._engine, self._history, self._counts = stage.engine, stage.history, stage.counts
        self._entries: list[float] = []  # As ``run_tape`` takes them.
        self._uses: dict[Move, _Use] = {}
        self._stations: dict[Move, tuple[Station, list[str]]] = {}
        self._own = {"total"}  # The variables that may be changed in place.
        self._work = 0

    def __getitem__(self, name: str) -> Any:
        if self._entries:
            self._run()
        self._own.discard(name)
        return self._variables[name]

    def numbers(self, name: str) -> list[float]:
        if self._entries:
            self._run()
        return self._variables[name].tolist()

    def define(self, **variables: Any) -> None:
        super().define(**variables)
        self._own -= variables.keys()

    # The next methods run for every row of a stream, and so spell out what a helper would do more slowly.

    def repeat(self, move: Move, steps: int, among: range, *given: Any) -> None:
        done, most = 0, self._draws.most_steps
        while done < steps:
            use, count = self._uses.get(move) or self._use(move, given, draws=True), min(steps - done, most)
            for name, blocks in use.blocks:
                blocks.append(_per_step(self._variables[name]).block(done, done + count))
            use.stretches.append((among.stop, self._stage.departed, count))
            first, done, last = use.steps, done + count, given[-1] if given else 0.0
            use.steps += count
            if type(last) is range:
                last = self._history.first + last.start
            self._entries += use.number, first, use.steps, given[0] if len(given) > 1 else last, last
            self._counts["ifo"] += count * use.calls
            self._work += count * use.work
            if use.steps > most:
                self._run()

    def update(self, move: Move, *given: float) -> None:
        number = (self._uses.get(move) or self._use(move, given)).number
        self._entries += (number, 0, 1, given[0], given[-1]) if given else (number, 0, 1, 0, 0)

    def add_up(self, at: str, rows: RowNumbers) -> None:
        if type(rows) is range and (count := len(rows)) <= self._engine.most_summed:
            use = self._uses.get(_adding(at)) or self._use(_adding(at), ())
            first = self._history.first + rows.start
            self._entries += use.number, first, first + count, 0, 0
            self._counts["ifo"] += count
            self._work += count * use.work
        else:
            self._run()
            super().add_up(at, rows)

    def average(self, into: str, at: str, rows: RowNumbers, others: int = 0, sign: int = 1) -> None:
        adding, blending = self._uses.get(_adding(at)), self._uses.get(blending_into(into))
        if not (adding and blending and type(rows) is range and len(rows) == 1):
            return super().average(into, at, rows, others, sign)
        row, total = self._history.first + rows.start, others + sign
        self._entries += adding.number, row, row + 1, 0, 0
        self._entries += blending.number, 0, 1, others / total, sign / total
        self._counts["ifo"] += 1
        return None

    def carry_on(self, take_stage: Callable[[], None], finish: Callable[[], Tensor]) -> Tensor:
        def sequel() -> Tensor:
            take_stage()
            return finish()

        stage, table, slot = self._stage, self._stage.horizon.predictions, 0
        if table is not None:
            self.define(predictions=table, unused=torch.zeros((), device="cpu"))
        go_on = stage.horizon.go_on
        while self._work < _MOST_WORK and go_on():
            if table is not None:
                number = (self._uses.get(_PREDICTING) or self._use(_PREDICTING, (stage.new,))).number
                self._entries += number, slot, slot + 1, self._history.first + stage.new.start, 0
                slot += 1
            take_stage()
        self._stage.horizon.sequel = sequel
        return finish()

    def _use(self, move: Move, given: tuple[Any, ...], draws: bool = False) -> _Use:
        variables, engine = self._variables, self._engine
        station, varying = self._stations.get(move, (None, []))
        if station is None or not engine.is_current(station.traced):
            varying = [name for name in move.reads.values() if _per_step(variables[name])] if draws else []
            rows = len(given[-1]) if given and type(given[-1]) is range else 0
            key = move, rows, self._draws.batch_size if draws else 0, *varying
            station = engine.stations.get(key)
            if station is None or not engine.is_current(station.traced):
                arguments = self._arguments(move, given, draws)
                station = engine.stations[key] = engine.station(move.step, self._state(move), arguments)
            self._stations[move] = station, varying
        for name in move.changes:
            if name not in self._own:
                variables[name] = variables[name].contiguous().clone()
                self._own.add(name)
        blocks: list[Any] = [(name, []) for name in varying]
        use = self._uses[move] = _Use(
            len(self._uses), station, station.traced.calls, station.loop.work, blocks
        )
        return use

    def _arguments(self, move: Move, given: tuple[Any, ...], draws: bool) -> dict[str, Argument]:
        """Examples of the move's inputs, to trace it with."""
        stage, space, found = self._stage, self._stage.space, {}
        for key, name in move.reads.items():
            value = self._variables[name]
            found[key] = (
                Argument("tensor", value) if isinstance(value, Tensor) else stage.argument(value, 0, 1)
            )
        for place, (key, value) in enumerate(zip(move.given, given, strict=True)):
            if type(value) is range:
                found[key] = Given("rows", torch.arange(len(value), device="cpu"), place=place)
            else:
                dtype = space.dtype if draws else space.wide_dtype
                found[key] = Given("tensor", torch.zeros((), dtype=dtype, device="cpu"), place=place)
        if draws:
            drawn, others = self._draws(torch.Generator(), [(2**20, 0, 1)])
            found["drawn"] = Argument("rows", drawn, per_step=True)
            found |= {key: Argument("tensor", value, per_step=True) for key, value in others.items()}
        if move.step is add_row:
            found["row"] = Counted.rows()
        if move.step is predict_rows:
            found |= {"table": Argument("table", found["table"].value), "slot": Counted.steps()}
        return found

    def _run(self) -> None:
        variables, history, dtype, inputs = self._variables, self._history, self._stage.space.dtype, []
        for move, use in self._uses.items():
            values = {key: variables[name] for key, name in move.reads.items()}
            if use.stretches:
                self._engine.note_steps(use.station.traced, use.steps)
                drawn, others = self._draws(self._stage.generator, use.stretches)
                values |= others | {"drawn": drawn - history.dropped if history.dropped else drawn}
            if use.blocks:
                joined = {name: torch.cat(blocks).to(dtype) for name, blocks in use.blocks}
                values |= {key: joined[name] for key, name in move.reads.items() if name in joined}
            inputs.append((use.station, [variables[name] for name in move.changes], values))
        entries, self._entries, self._uses = self._entries, [], {}
        if entries:
            run_tape(entries, inputs, history.shard.arrays() or [])


def _per_step(value: Any) -> Any:
    value = value.values if type(value) is PerGroup else value
    return value if isinstance(value, PerStep) else None


@cache
def _adding(at: str) -> Move:
    return Move(add_row, ("total",), {"z": at})
