"""Whether a model does far worse on later rows than it usually does."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_cminimax._engine.norms import evaluating
from torch_cminimax._learner.learner import Learner
from torch_cminimax._learner.methods import parameter_count
from torch_cminimax._learner.progressive import Progressive
from torch_cminimax.problems import Problem
from torch_cminimax.problems._grown import grown_part

_Fields = Mapping[str, Tensor]

_FEWEST_ROWS = 5
_FAR_RATIO = 1.3
_FAR_ERRORS = 4.0
# Shuffled labels of a rare class hardly raise the loss, but a constant then beats the model. That needs less proof.
_BEATEN_NATS = 3.0
_BEATEN_ERRORS = 2.5


class _Mean(NamedTuple):
    value: float
    error: float

    @classmethod
    def of(cls, values: Tensor, rows: _Fields) -> "_Mean":
        shares = _shares(rows)
        mean = shares @ values
        return cls(float(mean), float((shares * (values - mean)).norm()))


def unusual_loss(
    learner: Learner, held: _Fields, new: _Fields, held_out: _Fields | None, measures: Mapping[str, float]
) -> list[str]:
    problem = learner.problem
    rows = len(new["target"])
    if rows < _FEWEST_ROWS or Progressive.of(problem) is None:
        return []
    usual = _usual_loss(learner, held, held_out, measures)
    predictions = _predictions(problem, new)
    losses = _losses(problem, predictions, new)
    loss = _Mean.of(losses, new)
    is_far = loss.value > max(_FAR_RATIO * usual, usual + _FAR_ERRORS * loss.error)

    constant = _best_constant(problem, held, predictions[0])
    usual_lag = usual - _Mean.of(_losses(problem, constant, held), held).value
    lag = _Mean.of(losses - _losses(problem, constant, new), new)
    least_lag = max(_BEATEN_NATS * _nat(problem, usual) / rows, usual_lag + _BEATEN_ERRORS * lag.error)
    is_beaten = usual_lag < 0 and lag.value > least_lag
    if not (is_far or is_beaten):
        return []
    name = {"multiclass": "log loss", "regression": "squared error"}.get(problem.task, "error rate")
    remark = " A constant prediction does better." * is_beaten
    return [f"The model's {name} on them is {loss.value:.3g}, and is usually {usual:.3g}.{remark}"]


def _usual_loss(
    learner: Learner, held: _Fields, held_out: _Fields | None, measures: Mapping[str, float]
) -> float:
    """The lowest of some estimates that each err on the high side. The progressive one counts the untrained start."""
    problem = learner.problem
    if problem.task == "multiclass":
        estimates = [measures.get("progressive_log_loss", math.inf)]
    elif problem.task == "regression":
        estimates = [measures.get("progressive_rmse", math.inf) ** 2]
    else:
        estimates = [1 - measures.get("progressive_accuracy", -math.inf)]
    if held_out and len(held_out["target"]) >= 100:
        loss = _Mean.of(_losses(problem, _predictions(problem, held_out), held_out), held_out)
        estimates.append(loss.value + 2 * loss.error)
    overfit = 2 * parameter_count(problem) / learner.optimizer.held  # Twice Akaike's, in nats.
    if not grown_part(problem) and overfit < 0.2:
        loss = _Mean.of(_losses(problem, _predictions(problem, held), held), held)
        estimates.append(loss.value + loss.error + overfit * _nat(problem, loss.value))
    return min(estimates)


@torch.no_grad()
def _predictions(problem: Problem, rows: _Fields) -> Tensor:
    with evaluating(problem):
        scores = problem.predict(rows["features"].to(next(problem.parameters()))).cpu().double()
    return scores if problem.task == "multiclass" else scores.flatten()


def _best_constant(problem: Problem, rows: _Fields, like: Tensor) -> Tensor:
    target = rows["target"].flatten()
    if problem.task != "multiclass":
        return _shares(rows) @ target.double()
    return (target.long().clamp(min=0).bincount(_shares(rows), len(like)) + 1 / len(target)).log()


def _losses(problem: Problem, predictions: Tensor, rows: _Fields) -> Tensor:
    """One prediction may stand for all rows."""
    target = rows["target"].flatten()
    if problem.task == "multiclass":
        return cross_entropy(
            predictions.expand(len(target), -1), target.long().clamp(min=0), reduction="none"
        )
    if problem.task == "regression":
        return (predictions - target.double()).square()
    return ((predictions > 0) != (target > 0)).double()


def _nat(problem: Problem, loss: float) -> float:
    """About so much loss makes the rows e times less likely."""
    return {"multiclass": 1.0, "regression": 2 * loss}.get(problem.task, 1.0)


def _shares(rows: _Fields) -> Tensor:
    weights = rows.get("weight", torch.ones(len(rows["target"]))).flatten().double()
    return weights / weights.sum()
