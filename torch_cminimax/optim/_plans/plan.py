"""A stage as a sequence of moves on named variables, so that an engine can queue many stages and run them at once.

A method asks for moves, and decides which from counts alone. Whatever depends on values is a move too.
``Plan`` makes each move as it is asked for, on any engine. ``QueuedPlan`` gives the same result from one native call.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.inputs import Drawn, Oracle, PerGroup, PerStep, Step
from torch_cminimax._history import RowNumbers
from torch_cminimax.optim._core.stage import Stage
from torch_cminimax.optim._plans.draws import Draws


@dataclass(frozen=True, eq=False)
class Move:
    """A step as ``Stage.repeat`` takes it, and where its arguments come from. Engines know it by its identity."""

    step: Step
    changes: tuple[str, ...]
    """The variables that are its state."""
    reads: Mapping[str, str] = field(default_factory=dict)
    """For each of its keywords, a variable. Tensors keep their dtype."""
    given: tuple[str, ...] = ()
    """The keywords whose values come with each use: one or two floats, of which the last may be a range of rows."""


def same_names(*names: str) -> dict[str, str]:
    return {name: name for name in names}


class Plan:
    """Makes each move at once.

    Args:
        stage: The stage that the moves are part of.
        draws: Gives the keyword ``drawn``, and any others that go with it, to the moves that are repeated.
        variables: Tensors, floats, ``PerGroup`` and ``PerStep``. "z" must hold the output as each stage ends.
    """

    def __init__(self, stage: Stage, draws: Draws, **variables: Any) -> None:
        self._stage, self._draws, self._variables = stage, draws, variables
        variables["total"] = torch.zeros_like(variables["z"], dtype=stage.space.wide_dtype)

    def __getitem__(self, name: str) -> Any:
        return self._variables[name]

    def numbers(self, name: str) -> list[float]:
        return self._variables[name].tolist()

    def define(self, **variables: Any) -> None:
        """Add or replace variables that no waiting move uses."""
        self._variables |= variables

    def repeat(self, move: Move, steps: int, among: range, *given: Any) -> None:
        """Take steps that draw from the rows ``among``, which start at row 0."""
        stage, variables = self._stage, self._variables
        for start in range(0, steps, self._draws.most_steps):
            stop = min(start + self._draws.most_steps, steps)
            drawn, others = self._draws(stage.generator, [(len(among), stage.departed, stop - start)])
            inputs = {key: _of_steps(variables[name], start, stop) for key, name in move.reads.items()}
            inputs |= {"drawn": Drawn(drawn - stage.departed)} | {k: PerStep(v) for k, v in others.items()}
            inputs |= dict(zip(move.given, given, strict=True))
            self._write(move, stage.repeat(move.step, self._state(move), stop - start, **inputs))

    def update(self, move: Move, *given: float) -> None:
        """Take one step that evaluates no rows, and may only project."""
        inputs = {key: self._variables[name] for key, name in move.reads.items()}
        inputs |= dict(zip(move.given, given, strict=True))
        self._write(move, move.step(self._stage.space, self._state(move), **inputs))

    def add_up(self, at: str, rows: RowNumbers) -> None:
        """Put the sum of the rows' operators into "total", in float64. The move that reads it must zero it."""
        self._variables["total"] = self._stage.operator(self._variables[at], rows).mul_(len(rows))

    def carry_on(self, take_stage: Callable[[], None], finish: Callable[[], Tensor]) -> Tensor:
        """End the stage, after going on to as many later ones as can share this plan.

        Args:
            take_stage: Asks for the moves of a later stage, which the ``Stage`` has then become.
            finish: Puts the variables into the memory, and gives z. More stages may follow even then.
        """
        return finish()

    # Moves that most methods need.

    def copy(self, source: str, into: str) -> None:
        self.update(_copying(source, into))

    def average(self, into: str, at: str, rows: RowNumbers, others: int = 0, sign: int = 1) -> None:
        """Have ``rows`` join (or, with ``sign=-1``, leave) a mean operator that is of so many ``others``."""
        count = others + sign * len(rows)
        self.add_up(at, rows)
        self.update(blending_into(into), others / count, sign / count)

    def let_rows_leave(self, into: str, at: str) -> None:
        """Make a mean over the last stage's rows one over those that are left of them, if any are."""
        stage = self._stage
        if len(stage.left) and stage.old:
            self.average(into, at, stage.left, len(stage.old) + len(stage.left), sign=-1)

    def _state(self, move: Move) -> Any:
        state = tuple(self._variables[name] for name in move.changes)
        return state if len(state) > 1 else state[0]

    def _write(self, move: Move, state: Any) -> None:
        self._variables.update(zip(move.changes, state if len(move.changes) > 1 else [state], strict=True))


def _of_steps(value: Any, start: int, stop: int) -> Any:
    if isinstance(value, PerGroup):
        return PerGroup(_of_steps(value.values, start, stop))
    return PerStep(value.block(start, stop)) if isinstance(value, PerStep) else value


def _copy(oracle: Oracle, into: Tensor, *, source: Tensor) -> Tensor:
    return source


def _blend(oracle: Oracle, state: tuple[Tensor, Tensor], *, kept: Any, share: Any) -> tuple[Tensor, Tensor]:
    mean, total = state
    # A mean of no rows may hold anything, even NaN.
    return torch.where(mean.new_ones(()) * kept > 0, kept * mean, 0.0) + share * total, torch.zeros_like(
        total
    )


@cache
def _copying(source: str, into: str) -> Move:
    return Move(_copy, (into,), {"source": source})


@cache
def blending_into(into: str) -> Move:
    return Move(_blend, (into, "total"), given=("kept", "share"))
