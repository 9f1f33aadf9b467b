"""How hard one iteration of MPCGS or MPSCGS works: by a few counts, or as the paper's theorems ask."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch_cminimax.optim._projection_free.conditional_gradient import Stop


class Restart(NamedTuple):
    """One run of y's accelerated steps."""

    stops: list[Stop]  # What ends each step's conditional gradient.
    snapshot_size: int | None = None  # Q: the rows drawn for the first slope, or ``None`` for all.


@dataclass(frozen=True)
class SlidingPlan:
    rounds: int  # R: how often y replies and x moves.
    descent: Stop  # Ends x's conditional gradient.
    ascent: list[Restart]
    sample: int | None = None  # P: the rows drawn for x's gradient, or ``None`` for all.


@dataclass(frozen=True)
class SlidingTheory:
    """Theorems 1 to 3 of "Efficient Projection-Free Algorithms for Saddle Point Problems"."""

    x_diameter: float
    y_diameter: float
    mu: float
    L: float
    sigma: float = 0.0

    @property
    def kappa(self) -> float:
        return self.L / self.mu

    @property
    def storc_steps(self) -> int:
        return math.ceil(4 * math.sqrt(2 * self.kappa))

    def iterations(self, constant: float, epsilon: float) -> int:
        """The least N with constant·κLD² / ((N + 1)(N + 2)) ≤ ε."""
        bound = constant * self.kappa * self.L * self.x_diameter**2 / epsilon
        return max(1, math.ceil(math.sqrt(bound + 0.25) - 1.5))

    def batch_plan(self, k: int, y_gap: float) -> SlidingPlan:
        """Theorem 1 and Algorithms 1 and 4. ``y_gap`` is y's Frank-Wolfe gap as the iteration starts."""
        gamma, alpha, zeta, accuracy = self._schedule(k, 384)
        error = 4 * gamma * math.sqrt(2 * self.kappa * self.L * accuracy / alpha**2 + 2 * zeta / alpha)
        # δ₀ must bound y's distance from its best for every x that the rounds try.
        delta = max(y_gap, accuracy) + self.L * self.x_diameter * self.y_diameter
        steps = math.ceil(math.sqrt(24 * self.kappa))
        ascent = _restarts(_halvings(delta / accuracy), steps, 8 * self.kappa * delta)
        return SlidingPlan(_halvings(4 * self.x_diameter / error), Stop(zeta), ascent)

    def stochastic_plan(self, k: int) -> SlidingPlan:
        """Theorems 2 and 3, and Algorithm 7."""
        gamma, alpha, zeta, accuracy = self._schedule(k, 576)
        spread = self.kappa * (self.L * self.x_diameter) ** 2
        sample = max(1, math.ceil(96 * self.sigma**2 * (k + 1) ** 3 / spread))
        noise = 4 * self.kappa * self.L * accuracy + 2 * self.sigma**2 / sample
        error = 8 * gamma**2 * (noise / alpha**2 + 2 * zeta / alpha)
        delta = self.L * self.y_diameter**2 / 2
        ascent = _restarts(_halvings(delta / accuracy), self.storc_steps, 8 * self.kappa * delta)
        first_size = 1200 * self.sigma**2 * math.sqrt(self.kappa) / (self.L * self.y_diameter or 1.0) ** 2
        ascent = [Restart(stops, max(1, math.ceil(first_size * 2**t))) for t, (stops, _) in enumerate(ascent)]
        return SlidingPlan(_halvings(4 * self.x_diameter**2 / error), Stop(zeta), ascent, sample)

    def _schedule(self, k: int, divisor: int) -> tuple[float, float, float, float]:
        """γ, α, ζ, and the accuracy ε / 64κ of y's reply."""
        scale = self.L * self.x_diameter**2 / (k * (k + 1))
        return 3 / (k + 2), 6 * self.kappa * self.L / (k + 1), scale / divisor, scale / (64 * (k + 2))


def _halvings(ratio: float) -> int:
    return math.ceil(math.log2(ratio)) if 2 < ratio < math.inf else 1


def _restarts(count: int, steps: int, scale: float) -> list[Restart]:
    steps_of = range(1, steps + 1)
    return [Restart([Stop(scale / (2**t * steps * m)) for m in steps_of]) for t in range(1, count + 1)]
