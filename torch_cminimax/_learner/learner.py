"""A problem and its optimizer, which grow with their table."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._history import Batch
from torch_cminimax._history.sparse import slice_rows, with_width
from torch_cminimax._learner.contents import ProblemContents
from torch_cminimax._learner.decisions.keeper import Keeper
from torch_cminimax._learner.decisions.rule import DecisionRule
from torch_cminimax._learner.decisions.scores import HeldScores
from torch_cminimax._learner.extra_stages import (
    calls_per_row,
    mending_stages,
    settle,
    solving_calls,
    spending,
)
from torch_cminimax._learner.fields import problem_batch
from torch_cminimax._learner.growth.regrowth import next_growth, regrow, require_grower
from torch_cminimax._learner.methods import parameter_count
from torch_cminimax._learner.sizes import GROWING, Sizes
from torch_cminimax.optim import AutoSaddle, ContinualNewton, ContinualOptimizer
from torch_cminimax.optim._base import (
    history_of,
    restorer_of,
    seed_of,
    start_afresh,
    successor_of,
    survey_of,
    vouch_for_loss,
)
from torch_cminimax.optim._curvature.basis import LINEAR
from torch_cminimax.optim._newton.continual_newton import MOST_PARAMETERS
from torch_cminimax.problems import Classification, Problem, Regression
from torch_cminimax.problems._grown import Forest, grown_part

_BUDGET_BEFORE_TREES = 1000
_BUDGET_WITH_TREES = 20
"""The trees start near the optimum, and are grown anew before many rows have come."""
_CALLS_AFTER_GROWTH = 5  # For each row held.
_TREES_BATCH = 8


class Learner:
    """It learns from fields by name, as an encoding gives them.

    Attributes:
        sizes: Those of the problem as it now is.
    """

    def __init__(self, problem: Problem, optimizer: ContinualOptimizer, sizes: Sizes) -> None:
        require_grower(problem)
        self.problem = problem
        self.optimizer = optimizer
        self.sizes = sizes
        self._given_budget: int | None = getattr(optimizer, "budget", None)
        self._keeper = Keeper()
        if type(problem) is Classification and problem.fairness is not None:
            problem.fairness.patience.has_warned.fill_(True)  # The keeper judges the weights that predict.
        if not optimizer.samples:  # Old runs keep their steps.
            self._suit_budget()
            self._point_out_columns()
        self._note_change()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "contents"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._note_change()

    @cached_property
    def contents(self) -> ProblemContents:
        return ProblemContents(self.problem)

    def _note_change(self) -> None:
        """Call it after any change to the problem, other than new values in the tensors that it has."""
        vars(self).pop("contents", None)
        if type(self.problem) in (Classification, Regression):  # Any other loss may read anything.
            vouch_for_loss(self.optimizer)

    def grow(self, sizes: Sizes) -> None:
        """Make room for more classes, groups and features. The rows held have zeros in the new features."""
        if sizes == self.sizes:
            return
        problem: Any = self.problem
        larger = {name: sizes[name] for name in GROWING if sizes.get(name) != self.sizes.get(name)}
        if larger:
            problem.grow(**larger)
        if "features" in larger or ("classes" in larger and grown_part(problem)):
            self._rewrite_rows()
        if "class_weight" in sizes:
            problem.class_weights.copy_(torch.tensor(sizes["class_weight"]))
        self.sizes = sizes
        if parameter_count(problem) > MOST_PARAMETERS:
            self.give_up_curvature()
        self._note_change()

    def _rewrite_rows(self) -> None:
        """Make the rows held as wide as the problem, and describe them as its grown part now does."""
        problem: Any = self.problem

        def rewritten(batch: list[Tensor]) -> list[Tensor]:
            fields = {name: x for name, x in zip(problem.fields, batch, strict=True) if name != "grown"}
            fields["features"] = with_width(fields["features"], problem.features)
            return list(problem_batch(fields, problem))

        if (history := history_of(self.optimizer)) is not None:
            history.rewrite(rewritten)

    @property
    def next_growth(self) -> float:
        """The stage that brings the rows to this number grows the trees or hidden units anew."""
        optimizer = self.optimizer  # Forgotten rows do not lengthen the wait.
        return next_growth(self.problem, None if optimizer.memory else optimizer.held)

    def take_stage(self, batch: Batch) -> None:
        """With the growth that is due, which is part of the stage. If that fails, the rows are not kept."""
        optimizer = self.optimizer
        if optimizer.samples + batch[0].shape[0] < self.next_growth:
            optimizer.observe(batch)
            optimizer.step()
            return
        restore = self.restorer()
        try:
            optimizer.observe(batch)
            self.regrow()
            calls = _CALLS_AFTER_GROWTH * optimizer.held // optimizer.waiting
            with spending(optimizer, max(calls, calls_per_row(optimizer))):
                optimizer.step()
        except BaseException:
            restore()
            raise
        history: Any = history_of(optimizer)
        history.shard.clear_up(saved_too=False)

    def regrow(self) -> None:
        """Grow the trees or hidden units anew from the rows held. A stage must follow."""
        history: Any = history_of(self.optimizer)
        regrow(self.problem, history, seed_of(self.optimizer))
        self._rewrite_rows()
        self.forget_decisions()
        start_afresh(self.optimizer)
        self._suit_budget()

    def give_up_curvature(self) -> None:
        if isinstance(self.optimizer, ContinualNewton):
            self.optimizer = successor_of(self.optimizer, AutoSaddle, self.problem.param_groups())
            self._point_out_columns()
            self._note_change()

    def _point_out_columns(self) -> None:
        """``AutoSaddle`` then steps as if a linear model's columns were standardized."""
        problem: Any = self.problem
        is_linear = type(problem) in (Classification, Regression) and problem.hidden is None
        if is_linear and isinstance(self.optimizer, AutoSaddle):
            self.optimizer.param_groups[0][LINEAR] = problem.penalty.penalty, type(problem) is Classification
            if isinstance(grown_part(problem), Forest) and self.optimizer.batch_size == "auto":
                self.optimizer.batch_size = _TREES_BATCH

    def batch(self, fields: Mapping[str, Tensor]) -> Batch:
        """The next rows, as the problem takes them."""
        return problem_batch(fields, self.problem, self.optimizer.samples)

    def learn(self, fields: Mapping[str, Tensor], samples_per_stage: int | None) -> None:
        """With None, in one stage."""
        if samples_per_stage is None:
            self.take_stage(self.batch(fields))
        else:
            self._stream(fields, samples_per_stage)
        if isinstance(self.optimizer, ContinualNewton) and self.optimizer.is_behind:
            self.optimizer.step()

    def _stream(self, fields: Mapping[str, Tensor], size: int) -> None:
        """The stages between two growths are streamed together."""
        optimizer = self.optimizer
        rows = len(fields["target"])
        start = 0
        while start < rows:
            quiet_rows = rows - start
            if optimizer.samples + quiet_rows >= self.next_growth:
                quiet_rows = int(max(self.next_growth - optimizer.samples - 1, 0)) // size * size
            stop = min(start + (quiet_rows or size), rows)
            batch = self.batch({name: slice_rows(x, start, stop) for name, x in fields.items()})
            if quiet_rows:
                optimizer.stream(batch, samples_per_stage=size)
            else:
                self.take_stage(batch)
            start = stop

    def solve(self, fields: Mapping[str, Tensor]) -> None:
        """Learn rows that may be all that there are, and so go on to their optimum."""
        if isinstance(self.optimizer, ContinualNewton):
            # One stage is exact, unless a reservoir then lets rows go or the loss changes.
            self.learn(fields, None)
            if self.optimizer.memory or any(part.is_audited for part in survey_of(self.optimizer).parts):
                settle(self.optimizer)
            return
        optimizer: Any = self.optimizer
        rows = len(fields["target"])
        held = min(rows, optimizer.memory.size if optimizer.memory else optimizer.window or rows)
        with spending(optimizer, max(solving_calls(optimizer, held) // held, 10)):
            self.learn(fields, None)
        settle(optimizer)

    def lags_behind_rule(self, rows_before: int) -> bool:
        """Whether too few rows have come since the rule changed for their stages to bring a fair model round."""
        is_recent = self.optimizer.samples - rows_before < min(rows_before, self.optimizer.held) / 4
        return is_recent and getattr(self.problem, "fairness", None) is not None

    def set_budget(self, calls: int | None) -> None:
        """Only ``AutoSaddle`` has one, and so takes over."""
        if calls is not None:
            self.give_up_curvature()
        self._given_budget = calls
        self._suit_budget()

    def _suit_budget(self) -> None:
        calls = self._given_budget
        if calls is None and isinstance(forest := grown_part(self.problem), Forest):
            calls = _BUDGET_WITH_TREES if forest.grown_at else _BUDGET_BEFORE_TREES
        optimizer = self.optimizer
        if isinstance(optimizer, AutoSaddle) and optimizer.budget is not calls and not optimizer.tol:
            optimizer.budget = calls

    def set_rule(self, **rule: float | None) -> bool:
        """As ``Classification.set_rule``."""
        problem: Any = self.problem
        if is_new := bool(rule) and problem.set_rule(**rule):
            self._note_change()
            self.forget_decisions()
        return is_new

    @property
    def has_rule(self) -> bool:
        """Whether its decisions have a bound or a positive rate to keep to."""
        problem = self.problem
        return type(problem) is Classification and bool(problem.fairness or problem.cutoff.positive_rate)

    def meet_bound(self, group_names: Sequence[object]) -> list[str]:
        """Make the decisions on the rows held keep to the bound and the positive rate. Gives what is still wrong.

        The problem's weights may then not be the optimizer's own, so call ``put_back`` before any other change.
        """
        if not self.has_rule or not (model := self._held_scores()):
            return []
        rule = DecisionRule.of(model.problem)
        return rule.complaints(self._keeper.keep(model, rule, mending_stages(self.optimizer)), group_names)

    def put_back(self) -> None:
        """Take back what ``meet_bound`` did to the weights and the cut-off."""
        if self.has_rule and (model := self._held_scores()):
            self._keeper.put_back(model)

    def forget_decisions(self) -> None:
        """Call it when the scores of the rows held have changed by anything but the last weights."""
        self._keeper = Keeper()

    def _held_scores(self) -> HeldScores | None:
        history = history_of(self.optimizer)
        return HeldScores(cast(Classification, self.problem), history) if history else None

    def restorer(self) -> Callable[[], None]:
        """A function that puts all back as it now is, finished stages and growth too. For rows in memory."""
        values = list(map(np.ndarray.copy, self.contents.arrays().values()))
        restore_optimizer = restorer_of(self.optimizer)
        attributes = vars(self) | {"_keeper": copy(self._keeper)}

        def restore() -> None:
            restore_optimizer()
            vars(self).update(attributes)
            self.contents.restore(values)
            self._note_change()

        return restore
