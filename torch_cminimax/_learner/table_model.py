"""An estimator's model in float64, of rows that come as arrays or frames."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning

from torch_cminimax._checks import MOST_GROUPS
from torch_cminimax._errors import BoundWarning, warn
from torch_cminimax._history.reservoir import as_reservoir
from torch_cminimax._learner.convergence import can_fall_by
from torch_cminimax._learner.corrections import go_on_without, make_way
from torch_cminimax._learner.extra_stages import follow_sample, settle
from torch_cminimax._learner.features import Features
from torch_cminimax._learner.frames import is_frame
from torch_cminimax._learner.groups import SensitiveGroups
from torch_cminimax._learner.ids import NamedRows, Revision
from torch_cminimax._learner.labels import Labels
from torch_cminimax._learner.learner import Learner
from torch_cminimax._learner.ledger import Ledger, LedgerEntry, row_digests, still_held
from torch_cminimax._learner.methods import suits_newton
from torch_cminimax._learner.reasons import column_parts, shown_name, usual_row
from torch_cminimax._learner.sizes import Sizes, build_problem, by_class_number, growing_sizes
from torch_cminimax._learner.units import FrameUnits
from torch_cminimax.data._errors import counted, listing
from torch_cminimax.losses._cutoff import Cutoff
from torch_cminimax.optim import AutoSaddle, ContinualNewton
from torch_cminimax.optim._base import history_of
from torch_cminimax.problems import Classification, Regression
from torch_cminimax.problems._grown import grown_part

_ROOM_FOR_GROUPS = (2, 8, 32, MOST_GROUPS)
"""Each size is compiled once, so there is room to spare for groups that come late."""


def problem_options_among(parameters: Mapping[str, Any]) -> dict[str, Any]:
    names = "model", "fairness", "class_weight", "penalty"
    return {name: parameters[name] for name in names if name in parameters}


@dataclass
class TableModel:
    """``options`` are the problem's. With ``labels`` it is a classifier. The first rows give its learner."""

    options: dict[str, Any]
    window: int | None
    seed: int
    labels: Labels | None = None
    memory: int | None = None
    groups: SensitiveGroups = field(default_factory=SensitiveGroups)
    units: FrameUnits = field(default_factory=FrameUnits)
    features: Features = field(init=False)
    learner: Learner = field(init=False)
    counts: dict[str, int] | None = None
    """Of the last rows that came with ids."""
    _ledger: Ledger | None = None
    _next_check: float = 1000

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ledger": self._ledger and self._held(self._ledger)}

    @property
    def has_rows(self) -> bool:
        return hasattr(self, "learner") and self.learner.optimizer.samples > 0

    def restorer(self) -> Callable[[], None]:
        """A function that takes back all later calls of ``take``. There must have been one."""
        attributes = dict(vars(self))
        restore_learner = self.learner.restorer()

        def restore() -> None:
            restore_learner()
            self.__dict__ = attributes

        return restore

    def take(
        self, X: Any, y: np.ndarray, weight: np.ndarray, named: NamedRows | None, **options: Any
    ) -> None:
        """Learn the rows that weigh anything, in place of any of the same ids. ``options`` are as in ``_learn``."""
        if self.has_rows and (named is None) != (self._ledger is None):
            raise ValueError(
                "The rows held have ids, so these need ids= too."
                if named is None
                else "The rows held have no ids, so none could be replaced. Start again, with fit(X, y, ids=ids)."
            )
        kept = weight > 0
        target = self._target(y[kept], options.pop("classes", None))
        columns = {"target": target, "weight": weight[kept]} | self._group(options.pop("groups", None), kept)
        if named is None:
            self._ledger = None
            self._learn(X, kept, columns, **options)
            return
        rows = np.flatnonzero(kept).tolist()
        digests = dict(zip(rows, row_digests(X[kept], columns.values()) if rows else (), strict=True))
        held = self._held(named.rows)
        revision = named.against({name: entry.digest for name, entry in held.items()}, digests)
        is_fresh = np.zeros_like(kept)
        is_fresh[list(revision.fresh.values())] = True
        columns = {name: column[is_fresh[kept]] for name, column in columns.items()}
        outdated = [held[name].arrival for name in revision.outdated]
        self._learn(X, is_fresh, columns, outdated, regrows=revision.counts["removed"] > 0, **options)
        self._enter(revision, digests)

    def forget(self, ids: list[Hashable]) -> None:
        if self._ledger is None:
            raise ValueError(
                "The rows held have no ids to forget them by. Start again, with fit(X, y, ids=ids)."
            )
        held = self._held(ids)
        if unknown := [str(name) for name in dict.fromkeys(ids) if name not in held]:
            warn(f"No row is held for {counted(len(unknown), 'id')}: {listing(unknown, most=20)}.")
        if held:
            self.learner.put_back()
            go_on_without(self.learner, [entry.arrival for entry in held.values()], regrows=True)
            self._meet_bound(0)
            self._ledger = self._held(name for name in self._ledger if name not in held)

    def _held(self, ids: Iterable[Hashable]) -> Ledger:
        return still_held(self._ledger, ids, self.learner.optimizer) if self._ledger else {}

    def _enter(self, revision: Revision, digests: Mapping[int, int]) -> None:
        """It comes last, as the ledger is too large to be copied for ``restorer``."""
        optimizer = self.learner.optimizer
        ledger = self._ledger or {}
        if revision.counts["removed"] or len(ledger) > 2 * optimizer.held:
            outdated = set(revision.outdated)
            ledger = self._held(name for name in ledger if name not in outdated)
        arrivals = enumerate(revision.fresh.items(), optimizer.samples - len(revision.fresh))
        self.counts = revision.counts
        self._ledger = ledger
        ledger.update({name: LedgerEntry(arrival, digests[row]) for arrival, (name, row) in arrivals})

    def _learn(
        self,
        X: Any,
        kept: np.ndarray,
        columns: dict[str, np.ndarray],
        outdated: Sequence[int] = (),
        *,
        regrows: bool = False,
        names: Any = None,
        budget: int | None,
        samples_per_stage: int | None,
        trust_units: bool,
        is_whole: bool,
        **rule: float | None,
    ) -> None:
        """The rows ``kept`` take the place of the ``outdated`` arrivals. With ``is_whole``, go on to their optimum.

        A classifier's ``rule`` is as in ``Classification.set_rule``.
        """
        count = int(np.count_nonzero(kept))
        if is_whole and not count:
            raise ValueError("Every sample weight is zero. Give some rows a weight above zero.")
        if self.has_rows:
            self.learner.put_back()
        has_new_rule = self.has_rows and self.learner.set_rule(**rule)
        rows_before_rule = self.learner.optimizer.samples if has_new_rule else 0
        if not count:
            if not self.has_rows:  # So that it can predict.
                self._begin(X, np.ones(len(kept)), names, budget, rule)
            if outdated:
                go_on_without(self.learner, outdated, regrows=regrows)
            self._meet_bound(rows_before_rule)
            return
        X = X if count == len(kept) else X[kept]
        remedy = None if trust_units else "set trust_units=True"
        if self.has_rows:
            X = self.features.frames.table(X) if self.features.frames else X  # Once, for two readers.
            self.features = self.features.extended(X, remedy)
            self.learner.grow(self._sizes())
        else:
            self._begin(X, columns["weight"], names, budget, rule)
        if self.features.frames or (names is not None and isinstance(X, np.ndarray)):
            numbers = {} if self.features.frames else dict(zip(names, X.T, strict=True))
            self.units = self.units.after(numbers, None if self.labels else columns["target"], remedy)
        self.features, features = self.features.taking(X, columns["weight"])
        fields = {"features": features} | {name: torch.from_numpy(own) for name, own in columns.items()}
        learner = self.learner
        learner.set_budget(budget)
        if outdated:
            make_way(learner, outdated)
        if is_whole:
            learner.solve(fields)
        else:
            learner.learn(fields, samples_per_stage)
            follow_sample(learner.optimizer, samples_per_stage or count)
        if outdated:
            go_on_without(learner, outdated, regrows=regrows)
        self._check_convergence(is_whole)
        self._meet_bound(rows_before_rule)

    def _meet_bound(self, rows_before_rule: int) -> None:
        if rows_before_rule and self.learner.lags_behind_rule(rows_before_rule):
            settle(self.learner.optimizer)
        for complaint in self.learner.meet_bound(self.groups.values) if self.has_rows else ():
            warn(complaint, BoundWarning)

    def _check_convergence(self, is_whole: bool) -> None:
        """Whenever the rows have doubled, until there has been a warning. ``ContinualNewton`` gives its own."""
        optimizer = self.learner.optimizer
        if isinstance(optimizer, AutoSaddle) and (is_whole or optimizer.samples >= self._next_check):
            self._next_check = 2 * optimizer.samples
            if can_fall_by(optimizer, share := 0.01 if is_whole else 0.15):
                self._next_check = math.inf
                warn(
                    f"The model has not converged: its loss can still fall by over {share:.0%}. Give a larger budget "
                    "or penalty. Up to about 500 weights, budget=None finds the exact optimum.",
                    ConvergenceWarning,
                )

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights and intercepts by sorted label. Of two classes, the one line is for the later label."""
        if grown_part(self.learner.problem):
            raise AttributeError("Only model='linear' has coef_ and intercept_.")
        values = self.learner.contents.arrays()
        weight = values["weight"][:, : self.features.used].copy()
        offsets = self.features.offsets
        intercept = values["intercept"] - (0.0 if offsets is None else weight @ offsets)
        if self.labels is None:
            return weight, intercept
        if len(order := self.labels.order) > 2:
            return weight[order], intercept[order]
        return (weight, intercept) if order[1] else (-weight, -intercept)

    def scores(self, X: Any) -> np.ndarray:
        problem = self.learner.problem
        if grown_part(problem) is None:
            weight, intercept = self.coefficients()
            return self.features.scores(X, weight) + intercept
        with torch.no_grad():
            scores = problem.predict(self.features.tensor(X)).numpy()
        if self.labels is None:
            return scores[:, None]
        scores = scores[:, self.labels.order]
        return scores if scores.shape[1] > 2 else np.diff(scores)

    def parts(self, X: Any) -> pd.DataFrame:
        """Of the highest of ``scores``. A column that is not used has the part 0."""
        problem: Any = self.learner.problem
        history = history_of(self.learner.optimizer)
        usual = usual_row(history) if history else torch.zeros(self.features.width)
        names, parts = column_parts(problem, self.features.tensor(X), usual, self.features.sources)
        is_reversed = self.labels is not None and list(self.labels.order) == [1, 0]
        frame = pd.DataFrame((-parts if is_reversed else parts).numpy(), columns=names)
        given = self.features.frames.columns if self.features.frames else []
        return frame.reindex(columns=list(dict.fromkeys([*map(shown_name, given), *names])), fill_value=0.0)

    @property
    def cutoff(self) -> Cutoff:
        problem: Any = self.learner.problem
        return problem.cutoff

    def decisions(self, scores: np.ndarray) -> np.ndarray:
        """The label that a classifier gives each row of ``scores``."""
        labels: Any = self.labels
        if len(labels.values) > 2:
            return labels.values[labels.order[scores.argmax(1)]]
        of_positive_class = scores[:, 0] if labels.order[1] else -scores[:, 0]
        return labels.values[(of_positive_class > float(self.cutoff.score)).astype(int)]

    def _target(self, y: np.ndarray, classes: Any) -> np.ndarray:
        if self.labels is None:
            return y.astype(np.float64)
        if len(y):
            self.labels = self.labels.extended(y, classes)
        return self.labels.encode(y)

    def _group(self, given: Any, kept: np.ndarray) -> dict[str, np.ndarray]:
        if (criterion := self.options.get("fairness")) is None:
            if given is not None:
                warn(
                    "sensitive_features has no effect without a criterion, such as fairness='demographic_parity'."
                )
            return {}
        if given is None:
            raise ValueError(f"fairness={criterion!r} needs each row's group: pass sensitive_features=.")
        self.groups, numbers = self.groups.extended(given, kept)
        return {"group": numbers}

    def _begin(
        self, X: Any, weight: np.ndarray, names: Any, budget: int | None, rule: Mapping[str, Any]
    ) -> None:
        self.features = Features.of_frame(X, weight) if is_frame(X) else Features.of_numbers(X, names)
        sizes = self._sizes()
        problem = build_problem(Classification if self.labels else Regression, sizes, self.options).double()
        is_suited = budget is None and suits_newton(problem, self.window or self.memory)
        method = ContinualNewton if is_suited else AutoSaddle
        optimizer = method(
            problem.param_groups(),
            problem.loss,
            window=self.window,
            memory=as_reservoir(self.memory),
            seed=self.seed,
            sharded=False,
        )
        self.learner = Learner(problem, optimizer, sizes)
        self.learner.set_rule(**rule)

    def _sizes(self) -> Sizes:
        labels = self.labels.values.tolist() if self.labels else None
        room = next(size for size in _ROOM_FOR_GROUPS if size >= len(self.groups.values))
        sizes = growing_sizes(self.features.width, labels, room, weighted=True)
        given = self.options.get("class_weight")
        if labels is None or given is None or given == "balanced":
            return sizes
        if not isinstance(given, Mapping):
            raise ValueError(
                f"class_weight must be 'balanced', or a dict from labels to weights, got {given!r}."
            )
        if (unknown := given.keys() - set(labels)) and set(labels) - given.keys():
            raise ValueError(
                f"class_weight names {unknown.pop()!r}, and the labels are {labels}. Spell it as they "
                "are, or list a label that is yet to come in classes=."
            )
        return sizes | {"class_weight": by_class_number(given, labels)}
