"""A penalty on the weights that suits any number of rows."""

from collections.abc import Iterable
from itertools import chain
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.surveyed import Requirement, Surveyed
from torch_cminimax._history.ranks import Ranks
from torch_cminimax._tensors import add_to
from torch_cminimax.losses._inputs import sums_of, valid_weight

_WEAKEST = 0.01
_STRONGEST = 10.0
_WORTH_A_CHANGE = 1.5
_MOST_STUDIED_FEATURES = 520
_MOST_UNCOUNTED = 1 / 8
"""New rows that add more than this share to the weight are counted at once."""


class Penalty(Surveyed):
    """Called with (row weights, fit, ‖w‖²), gives the fit over the mean row weight, plus λ‖w‖².

    "auto" is λ = strength / n, as if the penalty stood beside the sum of the rows' losses. A row of weight 2
    counts as two rows, and one of weight 0 as none. If the others are below 1 on average, they count as if scaled
    up to it.
    """

    strength: Tensor
    mean_weight: Tensor
    least_mean: Tensor
    """The share of the rows that weigh anything."""
    uncounted: Tensor
    """The weight of the rows since the last count."""

    def __init__(self, penalty: float | Literal["auto"], strength: float, is_weighted: bool) -> None:
        super().__init__()
        self.penalty = _checks.either("auto", _checks.non_negative)("penalty", penalty)
        self._is_weighted = is_weighted
        self.register_buffer("strength", torch.tensor(strength))
        self.register_buffer("mean_weight", torch.tensor(1.0))
        self.register_buffer("least_mean", torch.tensor(1.0))
        self.register_buffer("uncounted", torch.zeros(1))

    def _later_buffers(self, saved: dict[str, Any]) -> dict[str, Tensor]:
        like = saved["mean_weight"]
        return {"least_mean": torch.ones_like(like), "uncounted": like.new_zeros(1)}

    @property
    def divisor(self) -> Tensor:
        """What a fit on weighted rows is divided by."""
        return torch.where(self.mean_weight > 0, self.mean_weight, 1.0)

    def forward(self, *inputs: Tensor) -> Tensor:
        return self._evaluate(*inputs)

    def _value(self, *inputs: Tensor) -> Tensor:
        _, fit, squares, *_ = inputs
        rows = self.rows.clamp(min=1).to(torch.promote_types(fit.dtype, torch.float32))
        if self._is_weighted:
            fit = fit / self.divisor
            rows = (rows * self.mean_weight.maximum(self.least_mean)).clamp(min=1)
        return fit + (self.strength / rows if self.penalty == "auto" else self.penalty) * squares

    @property
    def reads_new_rows(self) -> bool:
        return self._is_weighted

    @property
    def reads_all_rows(self) -> bool:
        return self._is_weighted

    def requirements(self, *inputs: Tensor) -> list[Requirement]:
        return [valid_weight(inputs[0])]

    def sums(self, *inputs: Tensor) -> Tensor:
        return sums_of(inputs[0], inputs[0] > 0)

    @property
    def notes(self) -> list[Tensor]:
        return [self.uncounted] if self._is_weighted else []

    def note(self, sums: np.ndarray) -> None:
        if self._is_weighted:
            add_to(self.uncounted, sums[1:2])

    def is_outdated(self, sums: np.ndarray | None) -> bool:
        if not self._is_weighted:
            return False
        uncounted = float(self.uncounted) + (0.0 if sums is None else sums[1])
        return bool(uncounted > _MOST_UNCOUNTED * int(self.rows) * float(self.mean_weight))

    def is_upset_by(self, sums: Tensor, rows: int) -> bool:
        lower, higher = sorted([float(sums[1]) / rows, float(self.mean_weight)])
        return higher > _WORTH_A_CHANGE * lower

    def recount(self, sums: Tensor | None, rows: int) -> None:
        super().recount(sums, rows)
        self.mean_weight.fill_(1.0 if sums is None else float(sums[1]) / rows)
        self.least_mean.fill_(1.0 if sums is None else float(sums[2]) / rows)
        self.uncounted.zero_()


class ClassPenalty(Penalty):
    """Also called with any class weights and the target, as it is the one part that sees every new row."""

    has_class_weights = False
    heavy_rows: Tensor
    """Those since the last count that weigh more than √n usual ones. A class weight does not show in a row's size."""

    def __init__(
        self, penalty: float | Literal["auto"], classes: int, is_weighted: bool, has_class_weights: bool
    ) -> None:
        super().__init__(penalty, 0.5, is_weighted or has_class_weights)
        self.classes = classes
        self.has_class_weights = has_class_weights
        self.register_buffer("heavy_rows", torch.zeros(1))

    def _later_buffers(self, saved: dict[str, Any]) -> dict[str, Tensor]:
        return super()._later_buffers(saved) | {"heavy_rows": saved["mean_weight"].new_zeros(1)}

    @property
    def reads_new_rows(self) -> bool:
        return True

    @property
    def notes(self) -> list[Tensor]:
        return [*super().notes, self.heavy_rows] if self.has_class_weights else super().notes

    @property
    def has_heavy_rows(self) -> bool:
        return self.has_class_weights

    def emphasis(self, *inputs: Tensor) -> Tensor:
        return inputs[-2]

    def requirements(self, *inputs: Tensor) -> list[Requirement]:
        target = inputs[-1]
        valid_target = Requirement(
            target,
            target.long().clamp(-1 if self.classes == 2 else 0, self.classes - 1) == target,
            f"There are {self.classes} classes, numbered 0 to {self.classes - 1}, and a row has the target {{:g}}. "
            "Number the classes from 0, or raise classes=.",
        )
        return [valid_target, *super().requirements(*inputs)]

    def sums(self, *inputs: Tensor) -> Tensor:
        if not self.has_class_weights:
            return super().sums(*inputs)
        weight = inputs[0]
        return sums_of(weight, weight > 0, (weight / self.divisor).square() > self.rows)

    def note(self, sums: np.ndarray) -> None:
        super().note(sums)
        if self.has_class_weights:
            add_to(self.heavy_rows, sums[3:])

    def is_outdated(self, sums: np.ndarray | None) -> bool:
        has_heavy_row = self.has_class_weights and (self.heavy_rows or (sums is not None and sums[3]))
        return bool(has_heavy_row) or super().is_outdated(sums)

    def is_upset_by(self, sums: Tensor, rows: int) -> bool:
        return bool(self.heavy_rows) or super().is_upset_by(sums, rows)

    def recount(self, sums: Tensor | None, rows: int) -> None:
        super().recount(sums, rows)
        self.heavy_rows.zero_()


class RidgePenalty(Penalty):
    """Also called with any hidden units, the features, target and prediction, by which its strength follows the noise.

    No fixed strength serves both nearly exact and very noisy targets. A narrow linear model's is cross-validated.
    Any other's is E‖a‖²·unexplained / explained, the best if what is explained were spread evenly over the features.
    """

    is_audited = True
    hidden_units = 0

    def suit(self, features: int, is_linear: bool) -> None:
        self.is_studied = self.penalty == "auto" and is_linear and features <= _MOST_STUDIED_FEATURES
        self.is_audited = not self.is_studied

    def study(self, blocks: Iterable[tuple[Tensor, ...]], ranks: Ranks) -> bool:
        factors: list[Tensor] = []  # R of the rows' QR. Their Gram matrix would lose twice as many digits.
        count = 0.0
        for inputs in blocks:
            weight, _, _, *columns, target, _ = (x.detach().cpu().to_dense().double() for x in inputs)
            rows = weight.sqrt()[:, None] * torch.column_stack([torch.ones_like(target), *columns, target])
            factors = [torch.linalg.qr(torch.cat([*factors, rows]), mode="r").R]
            count += float(torch.where(weight.frac() == 0, weight, 1).sum())  # Only a whole weight is copies.
        whole = torch.linalg.qr(torch.cat([*chain(*ranks.gather(factors))]), mode="r").R[:, 1:].numpy()
        centred = whole[1:]
        if not (centred[:, :-1].any() and centred[:, -1].any() and np.isfinite(np.vdot(centred, centred))):
            return False
        count = sum(ranks.gather(count))
        best = _cross_validated(_within_reach(whole[:, :-1]), centred[:, -1], count)
        if self.hidden_units:  # They were trained on these very rows, and so hide the noise.
            linear = _cross_validated(_within_reach(whole[:, self.hidden_units : -1]), centred[:, -1], count)
            best = max(best, min(linear, _STRONGEST))
        best *= max(float(self.least_mean / self.divisor), 1.0)  # Small weights count as if scaled up.
        before = float(self.strength)
        self.strength.fill_(min(best, torch.finfo(self.strength.dtype).max))
        return not before / _WORTH_A_CHANGE < best < before * _WORTH_A_CHANGE

    def sums(self, *inputs: Tensor) -> Tensor:
        *_, features, target, prediction = inputs
        weight = inputs[0].cpu().double()
        target = target.cpu().double()
        moments = target, target.square(), (prediction.cpu() - target).square(), _sizes(features).cpu()
        return torch.cat([super().sums(*inputs), sums_of(*(weight * x for x in moments))[1:]])

    def audit(self, sums: Tensor) -> None:
        if not sums[1]:
            return
        mean, square, unexplained, size = (sums[3:] / sums[1]).tolist()
        explained = square - mean * mean - unexplained
        best = min(max(size * unexplained / explained, _WEAKEST), _STRONGEST) if explained > 0 else _STRONGEST
        # Each change of the loss sets the optimizer back a little.
        if not 1 / _WORTH_A_CHANGE < best / float(self.strength) < _WORTH_A_CHANGE:
            self.strength.fill_(best)


def _within_reach(factor: np.ndarray) -> np.ndarray:
    """The centred columns. One too large for a decomposition to see the others is shrunk, and still unpenalized."""
    sizes = np.linalg.norm(factor[1:], axis=0)
    varying = sizes[sizes > 1e-12 * np.abs(factor[0])]
    return factor[1:] / np.maximum(sizes / (1e11 * varying.min(initial=np.inf)), 1)


def _cross_validated(features: np.ndarray, target: np.ndarray, rows: float) -> float:
    """The largest strength whose generalized cross-validation error is as good as the least, on centred rows."""
    directions, sizes, _ = np.linalg.svd(features, full_matrices=False)
    along = target @ directions
    # Beyond the features' own sum of squares, the penalty would be the steepest part of the loss.
    strengths = np.square(sizes).sum() * np.logspace(0, -28, 281)[:, None]
    left = strengths / (sizes**2 + strengths)  # The share of each direction that stays in the residual.
    squares = np.square(target - directions @ along).sum() + np.square(left * along).sum(1)
    spare = rows - 1 - len(sizes)
    # The usual criterion has only the first term, and lets a residual in a direction or two win by chance.
    freedom = (spare + left.sum(1)) ** 2 - spare - left**2 @ np.where(sizes > 1e-14 * sizes[0], 2, 1)
    merits = freedom.clip(min=0) / (squares + 1e-14 * target @ target)  # Exact fits tie.
    return float(strengths[np.argmax(merits >= (1 - 0.05 / rows) * merits.max()), 0])


def _sizes(features: Tensor) -> Tensor:
    """Each row's sum of squares."""
    if features.layout == torch.strided:
        return features.square().sum(1)
    rows = torch.repeat_interleave(features.crow_indices().diff().long())
    return features.values().new_zeros(features.shape[0]).index_add(0, rows, features.values().square())
