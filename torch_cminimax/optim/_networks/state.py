"""What ReplayAdam keeps, and how that follows a model that grows and a scheduler that changes the betas."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._engine.space import Space
from torch_cminimax.optim._core import State
from torch_cminimax.optim._networks.adam import AdamOptions, Iterates
from torch_cminimax.optim._networks.distillation import OUTPUTS, OutputScale

_OF_OUTPUTS = {OUTPUTS.name, OUTPUTS.first_name, *OutputScale.__annotations__}


class AdamState(State):
    iterate: Tensor
    mean: Tensor  # What the last stage left in the parameters.
    first_moment: Tensor
    second_moment: Tensor
    steps: int = 0
    credit: int = 0  # Calls left over, too few for a step.
    gradient_norm: Tensor | None = None
    betas: list[list[float]] | None = None  # Of the last steps: each group's first, and each group's second.
    shapes: list[list[int]] | None = None

    @property
    def iterates(self) -> Iterates:
        return self.iterate, self.mean, self.first_moment, self.second_moment, self.z.new_zeros(())

    @iterates.setter
    def iterates(self, values: Iterates) -> None:
        self.iterate, self.mean, self.first_moment, self.second_moment, self.gradient_norm = values

    def follow(self, space: Space) -> None:
        """torch corrects a moment's bias as if its beta had always been what it is now."""
        by_group = [AdamOptions.of(group.options).betas for group in space.groups]
        betas = [list(moments) for moments in zip(*by_group, strict=True)]
        if self.steps and self.betas and self.betas != betas:
            self.first_moment = space.spread(self._rescaling(self.betas[0], betas[0])) * self.first_moment
            self.second_moment = space.spread(self._rescaling(self.betas[1], betas[1])) * self.second_moment
        self.betas = betas
        self.shapes = _shapes(space)

    def _rescaling(self, before: Sequence[float], now: Sequence[float]) -> list[float]:
        return [(1 - old**self.steps) / (1 - new**self.steps) for old, new in zip(before, now, strict=True)]

    @classmethod
    def _carried_over(cls, memory: dict[str, Any], space: Space) -> dict[str, Any]:
        """The stored outputs always, as they cannot be made again. All the rest too, if parameters have only grown."""
        before = memory.get("shapes") or []
        now = _shapes(space)
        if before == now or len(before) != len(now) or not all(map(_fits_in, before, now)):
            return {name: value for name, value in memory.items() if name in _OF_OUTPUTS}
        vectors = "iterate", "mean", "first_moment", "second_moment"
        grown = {
            name: _grown(space.placed(memory[name]), before, now, name == "second_moment") for name in vectors
        }
        return memory | grown | {"shapes": now}


def _shapes(space: Space) -> list[list[int]]:
    return [list(p.shape) for p in space.params]


def _fits_in(small: list[int], large: list[int]) -> bool:
    return len(small) == len(large) and all(map(int.__le__, small, large))


def _grown(vector: Tensor, before: list[list[int]], now: list[list[int]], like_the_others: bool) -> Tensor:
    """New entries are zero, or else their parameter's mean. A second moment of zero would make the steps long."""
    parts = []
    for part, old, new in zip(
        vector.split([torch.Size(shape).numel() for shape in before]), before, now, strict=True
    ):
        grown = part.new_zeros(new) + (part.mean() if like_the_others else 0.0)
        grown[tuple(map(slice, old))] = part.view(old)
        parts.append(grown.flatten())
    return torch.cat(parts)
