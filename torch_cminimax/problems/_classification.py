"""Logistic regression, with a bound on unfairness if one is wanted."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torch_cminimax import _checks, losses
from torch_cminimax._history import Batch
from torch_cminimax.losses._cutoff import USUAL_THRESHOLD, Cutoff, check_cutoff
from torch_cminimax.losses._fairness import USUAL_BOUND
from torch_cminimax.losses._inputs import by_row
from torch_cminimax.losses._term import resize
from torch_cminimax.problems._penalty import ClassPenalty
from torch_cminimax.problems._supervised import Objective, Supervised

RULE = ("bound", "ratio_bound", "threshold", "positive_rate")
"""The arguments that may change between stages."""


class Classification(Supervised):
    """Logistic regression with an intercept, for two or more classes: the mean cross-entropy plus λ‖w‖².

    A batch is (features, class number), then the group if there is ``fairness`` or the objective is
    "worst_group", then the weight if ``weighted``. ``fields`` lists them. With two classes, class 1 is the
    positive one, and -1 may stand for class 0. ``predict`` gives a score for each class, and their softmax is the
    probabilities. The decision is yes where class 1's exceeds ``cutoff.threshold``.

    Args:
        features: The number of features.
        classes: The number of classes.
        groups: The number of groups, at most 100.
        hidden: The width of a ReLU layer, or 0 for a linear model. Its first weights are drawn from torch's
            global generator.
        penalty: λ. "auto" is 1 / 2n for n rows, which is scikit-learn's ``LogisticRegression(C=1)``.
        class_weight: A weight for each class, or "balanced" to make every class count alike.
        weighted: Whether each row has a weight, 0 or more. A row of weight k counts as k rows in every way.
        fairness: A criterion of ``losses.Fairness``, for two classes.
        bound: The most by which two groups' rates may then differ.
        threshold: The probability above which the decision is yes, for two classes. A bound holds there.
        positive_rate: In place of ``threshold``, the share of the rows held that gets a yes.
        ratio_bound: In place of ``bound``, the share of the highest rate that the lowest must reach.
        objective: What is made least: the "mean" loss, the mean loss of the "worst_group", or that of the worst
            share ``tail`` of the rows ("cvar").
        tail: That share. Keep it above twice the error rate: below that, the best classifier has no opinion.
    """

    task = "multiclass"
    class_weights: Tensor | None

    def __init__(
        self,
        features: int,
        *,
        classes: int = 2,
        groups: int = 2,
        hidden: int = 0,
        penalty: float | Literal["auto"] = "auto",
        class_weight: Literal["balanced"] | Sequence[float] | None = None,
        weighted: bool = False,
        fairness: str | None = None,
        bound: float = USUAL_BOUND,
        threshold: float = USUAL_THRESHOLD,
        positive_rate: float | None = None,
        ratio_bound: float | None = None,
        objective: Objective = "mean",
        tail: float = 0.5,
    ) -> None:
        classes = _check_classes(classes, fairness)
        super().__init__(features, 1 if classes == 2 else classes, groups, hidden, objective, tail)
        self.fairness = None if fairness is None else losses.Fairness(fairness, groups=groups)
        self.cutoff = Cutoff() if self.fairness is None else self.fairness.cutoff
        is_balanced = isinstance(class_weight, str) and class_weight == "balanced"
        self.balanced = losses.Balanced(classes) if is_balanced else None
        self.register_buffer("class_weights", None if is_balanced else _class_weights(class_weight, classes))
        self.penalty = ClassPenalty(penalty, classes, weighted, self.class_weights is not None)
        self._choose_fields(weighted, class_weight is not None)
        self.set_rule(bound=bound, ratio_bound=ratio_bound, threshold=threshold, positive_rate=positive_rate)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "cutoff" not in self._modules:  # From release 0.2.0.
            self.cutoff = Cutoff().to(self.weight) if self.fairness is None else self.fairness.cutoff

    def set_rule(
        self, *, bound: float, ratio_bound: float | None, threshold: float, positive_rate: float | None
    ) -> bool:
        """Change these four between stages, as the constructor takes them. True if any differs."""
        _check_rule(self.classes, threshold == USUAL_THRESHOLD and positive_rate is None)
        check_cutoff(threshold, positive_rate)  # First, so that a refusal changes nothing.
        if self.fairness is None and ratio_bound is not None:
            raise ValueError("ratio_bound needs a criterion, such as fairness='demographic_parity'.")
        has_new_bound = self.fairness is not None and self.fairness.choose(bound, ratio_bound)
        return self.cutoff.choose(threshold, positive_rate) or has_new_bound

    @property
    def classes(self) -> int:
        return self.penalty.classes

    def loss(self, batch: Batch) -> Tensor:
        rows = self._named(batch)
        scores = self._outputs(rows["features"], rows.get("grown"))
        target, weight = by_row(
            self, target=rows["target"], weight=rows.get("weight", torch.ones_like(scores[:, 0]))
        )
        label = target.long().clamp(0, self.classes - 1)  # The penalty refuses others, with a clear message.
        if self.classes == 2:
            row_losses = softplus(scores.squeeze(1) * (1 - 2 * label))
        else:
            row_losses = -scores.log_softmax(1).gather(1, label[:, None])[:, 0]
        own_weight = weight if "weight" in rows else None
        class_weight = [] if self.class_weights is None else [self.class_weights[label]]
        if class_weight:
            weight = weight * class_weight[0]
        if self.balanced is None:
            fit = self._fit(weight * row_losses, rows)
        else:  # A mean already, which the penalty is not to divide again.
            fit = self.balanced(row_losses, label, own_weight) * self.penalty.divisor
        total = self.penalty(weight, fit, self._squares(), *class_weight, target)
        if self.fairness is None:
            self.cutoff(scores[:, 0], *([] if own_weight is None else [own_weight]))
            return total
        return total + self.fairness(scores, label, rows["group"], own_weight)

    def predict(self, features: Tensor, *, _description: Tensor | None = None) -> Tensor:
        scores = self._outputs(features, _description)
        return pad(scores, (1, 0)) if self.classes == 2 else scores

    @torch.no_grad()
    def grow(
        self, *, classes: int | None = None, groups: int | None = None, features: int | None = None
    ) -> None:
        """Make room for so many classes, groups and features, and keep what has been learned.

        The optimizer goes on by itself. A new class starts out rare, and has the class weight 1.
        """
        added = 0 if classes is None else _check_classes(classes, self.fairness) - self.classes
        _check_rule(self.classes + added, self.cutoff.is_usual)
        super().grow(groups=groups, features=features)
        if added <= 0:
            return
        weight, intercept = self.weight.detach(), self.intercept.detach()
        if self.classes == 2:
            weight, intercept = torch.cat([-weight, weight]) / 2, torch.cat([-intercept, intercept]) / 2
        rare = intercept.mean() - self.penalty.rows.clamp(min=2).log()
        resize(self.weight, pad(weight, (0, 0, 0, added)))
        resize(self.intercept, torch.cat([intercept, rare.to(intercept).expand(added)]))
        self._fit_grown_part()
        self.penalty.classes += added
        if self.class_weights is not None:
            self.class_weights = pad(self.class_weights, (0, added), value=1.0)
        if self.balanced is not None:
            self.balanced.grow(self.classes)


def cutoff_of(problem: object) -> Cutoff | None:
    return problem.cutoff if isinstance(problem, Classification) and problem.classes == 2 else None


def at_cutoff(scores: Tensor, problem: object) -> Tensor:
    """The problem's predictions, moved so that the higher of two classes' scores is the decision."""
    if (cutoff := cutoff_of(problem)) is None:
        return scores
    return torch.cat([scores[:, :1] + cutoff.score, scores[:, 1:]], 1)


_CheckingPenalty = ClassPenalty  # Its name in pickles of release 0.2.0.


def _check_classes(classes: int, fairness: object) -> int:
    if _checks.count("classes", classes) < 2:
        raise ValueError("classes must be at least 2. A class needs no rows yet to be counted.")
    if fairness is not None and classes > 2:
        raise ValueError(
            f"Fairness compares rates of a positive decision, so it needs two classes, not {classes}. Make one "
            "class the positive one, or take objective='worst_group'."
        )
    return int(classes)


def _check_rule(classes: int, is_usual: bool) -> None:
    if classes > 2 and not is_usual:
        raise ValueError(
            f"A threshold or a positive rate decides between two classes, not {classes}. Leave it out, or set one "
            "class against the rest."
        )


def _class_weights(given: object, classes: int) -> Tensor | None:
    if given is None:
        return None
    listed = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(listed, list | tuple) or len(listed) != classes:
        raise ValueError(f"class_weight must be 'balanced' or a list of {classes} numbers, got {given!r}.")
    return torch.tensor([_checks.non_negative("A class's weight", weight) for weight in listed])
