"""Real data sets as streams of one row a stage, and the error of an optimizer that follows one."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from statistics import geometric_mean

import torch
from torch import Tensor

import torch_cminimax as cm
from torch_cminimax.data import Encoding, read
from torch_cminimax.problems import FairClassification, RobustRegression

PROBLEMS = {"regression": RobustRegression, "fairness": FairClassification}
ORDERS = ("file", "sorted")
AUDITS = 30

_WITH_PROTECTED = ("a9a", "adult", "bank", "law-school")


@dataclass(frozen=True)
class Stream:
    data: str
    rows: int
    problem: str
    order: str

    def __str__(self) -> str:
        return f"{self.data} {self.rows} {self.problem} {self.order}"

    def fields(self) -> tuple[Tensor, ...]:
        fields = [field[: self.rows] for field in _encode(self.data, self.problem == "fairness")]
        order = fields[1].argsort(stable=True) if self.order == "sorted" else slice(None)
        return tuple(field[order] for field in fields)

    def stages(
        self, method: Callable[..., cm.ContinualOptimizer], wanted: Iterable[int], scale: float = 1.0
    ) -> Iterator[cm.ContinualOptimizer]:
        """The optimizer after each of the ``wanted`` stages, in float64 from zero. ``scale`` multiplies the loss."""
        fields = self.fields()
        problem = PROBLEMS[self.problem](fields[0].shape[1]).double()
        loss = problem.loss if scale == 1 else lambda batch: scale * problem.loss(batch)
        optimizer = method(problem.param_groups(), loss, seed=0)
        for stage in wanted:
            optimizer.stream(tuple(field[optimizer.samples : stage] for field in fields))
            yield optimizer

    def error(self, method: Callable[..., cm.ContinualOptimizer], scale: float = 1.0) -> tuple[float, float]:
        """The gradient mapping's geometric mean over stages of the second half, and the calls a row."""
        rows, errors = len(self.fields()[0]), []
        audited = set(torch.linspace(rows // 2, rows, AUDITS).long().tolist())
        try:
            for optimizer in self.stages(method, sorted(audited), scale):
                errors.append(cm.gradient_mapping(optimizer, tau=0.1 / scale) / scale)
        except cm.DivergenceError:
            return math.inf, math.nan
        return geometric_mean(max(error, 1e-16) for error in errors), optimizer.ifo / rows


@cache
def _encode(data: str, fairness: bool) -> tuple[Tensor, ...]:
    table, has_own = read(data), fairness and data in _WITH_PROTECTED
    rows = Encoding.fit(table, task="binary", fairness=has_own).encode(table, dtype=torch.float64)
    if not fairness:
        return rows.features, rows.target
    if has_own:
        return rows.features, rows.target, rows.protected
    # The feature that splits the rows most evenly stands in for a protected attribute.
    sides = torch.where(rows.features > rows.features.median(0).values, 1.0, -1.0).double()
    column = sides.mean(0).abs().argmin()
    return rows.features[:, torch.arange(sides.shape[1]) != column], rows.target, sides[:, column]
