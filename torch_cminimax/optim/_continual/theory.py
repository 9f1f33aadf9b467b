"""The papers' choices of step size, step count and refresh share, from a problem's constants."""

import math
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from torch_cminimax import _checks


@dataclass(frozen=True)
class HarmonicDecay:
    """The schedule β / (t + β), which starts again at every stage."""

    beta: float

    def __call__(self, t: Tensor, stage: int) -> Tensor:
        return self.beta / (t + self.beta)


@dataclass(frozen=True)
class Theory:
    """Each public method gives one theorem's settings, as keyword arguments for its optimizer."""

    mu: float
    L: float
    G: float
    epsilon: float

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _checks.positive(field.name, getattr(self, field.name)))
        if self.mu > self.L:
            raise ValueError(f"mu cannot be above L, got mu={self.mu:g} and L={self.L:g}. Are they swapped?")

    def csvrg(self) -> dict[str, Any]:
        """Theorem 5.3 of the minimax paper, with each term of its proof's last bound held to ε/4."""
        return self._settings(2, 6 * self._kappa**2, self._csvrg_steps, 1 / self._staleness)

    def csvre(self) -> dict[str, Any]:
        """Theorem 5.5 of the minimax paper, likewise."""
        return self._settings(2, 8 * self._kappa, self._csvre_steps, 1 / self._staleness) | {"eta": self._eta}

    def minimization(self) -> dict[str, Any]:
        """Theorem 4 of the minimization paper."""
        beta = 72 * self._kappa**2
        settings = self._settings(4, beta, self._minimization_steps, 1 / (20 * self._staleness))
        return settings | {"averaging": beta - 1}

    def _settings(self, scale: float, beta: float, steps: Any, alpha: float) -> dict[str, Any]:
        """For the step size scale / (μ(t + β))."""
        return {
            "lr": scale / (self.mu * beta),
            "lr_schedule": HarmonicDecay(beta),
            "inner_steps": steps,
            "alpha": min(1.0, alpha),
        }

    def _csvrg_steps(self, stage: int) -> int:
        catching_up = 24 * self._kappa**2 * self._drift / stage
        return math.ceil(max(catching_up, 64 * self._kappa**2, 512 * self._staleness))

    def _csvre_steps(self, stage: int) -> int:
        catching_up = 68 * self._kappa * self._drift / (2 * stage - 1)
        return math.ceil(max(catching_up, 72 * self._kappa**2, 576 * self._staleness))

    def _minimization_steps(self, stage: int) -> int:
        catching_up = 720 * self._kappa**2 * self._drift / stage
        return math.ceil(catching_up + 864 * self._kappa**2 + 9 * self._staleness)

    def _eta(self, t: Tensor, stage: int) -> Tensor:
        lr = 2 / (self.mu * (t + 8 * self._kappa))
        return 1 - 2 * (lr * self.L) ** 2

    @property
    def _kappa(self) -> float:
        return self.L / self.mu

    @property
    def _drift(self) -> float:
        """How far one row can move the solution, G/μ, against the distance allowed, √(ε/μ)."""
        return self.G / math.sqrt(self.mu * self.epsilon)

    @property
    def _staleness(self) -> float:
        """(GL)^⅔ / (μ·ε^⅓), which sets how often to refresh and how many steps outweigh an old snapshot."""
        return (self.G * self.L) ** (2 / 3) / (self.mu * self.epsilon ** (1 / 3))
