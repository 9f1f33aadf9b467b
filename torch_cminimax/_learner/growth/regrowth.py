"""When a model's trees or hidden units are grown anew, and from which rows."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._history import History
from torch_cminimax._learner.growth.network import train_units
from torch_cminimax._learner.growth.trees import grow_forest, require_lightgbm
from torch_cminimax.problems import Classification, Problem
from torch_cminimax.problems._grown import Forest, grown_part

_FIRST_ROWS = 200
_NEW_SHARE = 1 / 6
"""A growth waits for so many new rows, so that all growths together cost about seven of the last."""
_FEW_ROWS = 4000
"""Below so many it waits half as long, since each row then teaches more, and a growth costs little."""
_FEWEST_NEW_ROWS = 50
_MOST_BYTES = 1 << 30


def require_grower(problem: Problem) -> None:
    """Before the first rows, and not once there are enough for trees."""
    if isinstance(grown_part(problem), Forest):
        require_lightgbm()


def next_growth(problem: Problem, held: int | None) -> float:
    """The number of rows at which it is due."""
    if (grown := grown_part(problem)) is None:
        return math.inf
    last = int(grown.grown_at)
    if not last:
        return _FIRST_ROWS
    rows = min(last, held or last)
    share = _NEW_SHARE / 2 if rows < _FEW_ROWS else _NEW_SHARE
    return last + max(math.ceil(share * rows), _FEWEST_NEW_ROWS)


@torch.no_grad()
def regrow(problem: Any, history: History, seed: int) -> None:
    """From the rows held. The history's descriptions of them are then out of date."""
    grown: Any = grown_part(problem)
    rows = _sample(problem, history, seed)
    examples = rows["features"], rows["target"], rows["weight"]
    classes = problem.classes if isinstance(problem, Classification) else None
    if len(rows["target"].unique()) > 1:
        if isinstance(grown, Forest):
            # The tilt that kept earlier trees to a bound is much the one that these will need.
            if not (getattr(problem, "fairness", None) and grown.value.any()):
                problem.weight.zero_()
                problem.intercept.zero_()
            grown.load_state_dict(grow_forest(*examples, classes=classes, seed=seed).state_dict())
        else:
            slopes, offsets = train_units(*examples, classes=classes, width=len(grown.slopes), seed=seed)
            grown.slopes.copy_(slopes)
            grown.offsets.copy_(offsets)
            grown.ceilings.copy_((rows["features"] @ slopes.T + offsets).relu().amax(0))
            grown.weight.zero_()
    else:
        grown.clear()
    grown.grown_at.fill_(history.arrivals)


def _sample(problem: Any, history: History, seed: int) -> dict[str, Tensor]:
    """The rows that weigh anything, on the host, with the class weights in their own."""
    numbers = torch.arange(len(history))
    if len(history) > (most := history.schema.rows_in(_MOST_BYTES, True)):
        numbers = torch.randperm(len(history), generator=torch.Generator().manual_seed(seed))[:most].sort()[0]
    rows = {name: field.cpu() for name, field in zip(problem.fields, history.take(numbers), strict=True)}
    weight = rows.get("weight", torch.ones(len(numbers))).double()
    if isinstance(problem, Classification):
        label = rows["target"] = rows["target"].long()
        if problem.balanced is None:
            weight = weight if problem.class_weights is None else weight * problem.class_weights.cpu()[label]
        else:
            weight = (weight / label.bincount(weight)[label]).nan_to_num()
    return rows | {"weight": weight}
