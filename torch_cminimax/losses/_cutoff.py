"""Where a classifier's yes begins."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax import _checks
from torch_cminimax._engine.surveyed import Surveyed

USUAL_THRESHOLD = 0.5

_STEPS = 2.0 ** np.r_[-12:-2, -2:3:0.5, 3:6]
_OFFSETS = torch.from_numpy(np.concatenate([-_STEPS[::-1], [0.0], _STEPS]))
"""The rows are counted at these distances from the cut. A far quantile is found roughly, and a near one well."""


def check_cutoff(threshold: float, positive_rate: float | None) -> None:
    if positive_rate is not None:
        _checks.share("positive_rate", positive_rate)
    if _checks.share("threshold", threshold) != USUAL_THRESHOLD and positive_rate is not None:
        raise ValueError(
            f"positive_rate={positive_rate!r} finds its own threshold, so it cannot go with "
            f"threshold={threshold!r}. Leave threshold at {USUAL_THRESHOLD}, or positive_rate at None."
        )


class Cutoff(Surveyed):
    """Yes means logit > ``score``. A loss calls it with the logits and any weights.

    With a ``positive_rate``, audits move it to that weighted quantile of all rows held.
    """

    score: Tensor
    _has_had_rate = False
    """From then on it stays a part of the loss, which would be traced anew whenever it came or left."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("score", torch.tensor(0.0))
        self.threshold = USUAL_THRESHOLD

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        for name, own in self.named_buffers(prefix.rstrip(".")):  # Release 0.2.0 had no cut-off.
            state_dict.setdefault(name, own)
        super()._load_from_state_dict(state_dict, prefix, *others)
        if self.positive_rate is None:  # A threshold is a setting, as a bound is, and not part of the state.
            self.threshold = self._threshold

    @property
    def threshold(self) -> float:
        """The probability in force. Setting it ends a ``positive_rate``."""
        return self._threshold if self.positive_rate is None else float(self.score.cpu().double().sigmoid())

    @threshold.setter
    def threshold(self, threshold: float) -> None:
        self._threshold = _checks.share("threshold", threshold)
        self.positive_rate = None

    @property
    def positive_rate(self) -> float | None:
        return self._positive_rate

    @positive_rate.setter
    def positive_rate(self, rate: float | None) -> None:
        self._positive_rate = None if rate is None else _checks.share("positive_rate", rate)
        self.is_audited = rate is not None
        self._has_had_rate |= self.is_audited
        self.audited_at.zero_()  # The next stage looks for the quantile.
        if rate is None:
            self.score.fill_(math.log(self._threshold / (1 - self._threshold)))

    def choose(self, threshold: float, positive_rate: float | None) -> bool:
        """Take one of the two. True if that is a change."""
        check_cutoff(threshold, positive_rate)
        if positive_rate == self.positive_rate and (positive_rate is not None or threshold == self.threshold):
            return False
        if positive_rate is None:
            self.threshold = threshold
        else:
            self.positive_rate = positive_rate
        return True

    @property
    def is_usual(self) -> bool:
        return self.positive_rate is None and self.threshold == USUAL_THRESHOLD

    def forward(self, *inputs: Tensor) -> None:
        if self._has_had_rate:
            self._evaluate(*inputs)

    def _value(self, *inputs: Tensor) -> Tensor:
        return inputs[0].new_zeros(())

    @property
    def reads_new_rows(self) -> bool:
        return False

    def sums(self, *inputs: Tensor) -> Tensor:
        """The weight of all rows, and then of those above each offset."""
        distance = (inputs[0] - self.score).cpu().double()
        weight = inputs[1].cpu().double() if inputs[1:] else torch.ones_like(distance)
        above = (weight[:, None] * (distance[:, None] > _OFFSETS)).sum(0)
        return torch.cat([weight.sum(0, keepdim=True), above])

    def audit(self, sums: Tensor) -> None:
        if sums[0] and self.positive_rate is not None:
            rates = (sums[1:] / sums[0]).numpy()
            self.score += float(np.interp(-self.positive_rate, -rates, _OFFSETS.numpy()))
