"""Each player's own curvature of the mean loss, where one L for both would hold the flatter player back."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cminimax.optim._core import Memory
from torch_cminimax.optim._projection_free.players import Game, Pair

_MOST_ITERATIONS = 6
_SETTLED = 0.05
_REACH = 1e-3
_WORST_CONDITION = 100.0
_PAUSE = 4  # At least so many times the calls of a measurement go to the method itself before the next one.


class PlayerCurvature(NamedTuple):
    x: float  # Of f(·, y), or of max_y f(·, y) if y's reply was asked for.
    y: float  # Of −f(x, ·).
    condition: float  # ``y`` over the curvature in the direction in which y replies to x.
    rows: int = 0  # The rows seen when they were measured.
    due: int = 0  # The calls after which they are measured again.


class _Measured(Memory):
    curvature: PlayerCurvature = PlayerCurvature(0.0, 0.0, 1.0)


def player_curvature(game: Game, z: Tensor, *, with_reply: bool) -> PlayerCurvature:
    """The curvatures near ``z``. They are measured again when the rows or the calls have doubled."""
    stage, calls, memory = game.stage, game.stage.counts["ifo"], _Measured(game.stage.memory)
    # Within a stage they stay, as its step sizes do.
    if len(stage.rows) >= 2 * memory.curvature.rows or memory.curvature.due <= game.calls_at_start:
        found, now = _Probe(game, z).measure(with_reply), stage.counts["ifo"]
        memory.curvature = found._replace(rows=len(stage.rows), due=now + max(now, _PAUSE * (now - calls)))
    return memory.curvature


def steepen(game: Game, move: Tensor, change: Tensor) -> bool:
    """Raise x's curvature if a ``move`` of x, over which its slope made this ``change``, met a larger one."""
    memory, squared_length = _Measured(game.stage.memory), float(move @ move)
    # Over a shorter move, the change may be y's doing, or rounding.
    if not squared_length > (_REACH * game.x.diameter) ** 2:
        return False
    met = float(move @ change) / squared_length
    if is_steeper := met > memory.curvature.x:
        memory.curvature = memory.curvature._replace(x=met)
    return is_steeper


class _Probe:
    """Products with the Jacobian of the operator, by finite differences."""

    def __init__(self, game: Game, z: Tensor) -> None:
        self._game, self._point = game, game.split(z)
        self._slopes = game.slopes(*self._point)

    def measure(self, with_reply: bool) -> PlayerCurvature:
        of_y = self._largest(1, lambda direction: self._change(1, direction).y)
        concavities = [of_y]

        def with_best_reply(direction: Tensor) -> Tensor:
            # The Hessian of max_y f is H_xx + H_xy (−H_yy)⁻¹ H_yx, with H_yy taken along the reply alone.
            own, push = self._change(0, direction)
            force = float(push.norm())
            if not (force > 0 and of_y > 0):
                return own
            back, resistance = self._change(1, -push / force)
            concavities.append(max(-float(resistance @ push) / force, of_y / _WORST_CONDITION))
            return own + back * (force / concavities[-1])

        of_x = self._largest(0, with_best_reply if with_reply else lambda v: self._change(0, v).x)
        return PlayerCurvature(of_x, of_y, of_y / min(concavities) if of_y else 1.0)

    def _change(self, player: int, direction: Tensor) -> Pair:
        """The rates at which both slopes change as one player moves in a ``direction`` of length 1."""
        reach, point = _REACH * (self._game.players[player].diameter or 1.0), list(self._point)
        point[player] = point[player] + reach * direction
        at_x, at_y = self._game.slopes(*point)
        return Pair((at_x - self._slopes.x) / reach, (at_y - self._slopes.y) / reach)

    def _largest(self, player: int, product: Callable[[Tensor], Tensor]) -> float:
        """Power iteration. It starts near the slope, which leans toward the steep directions already."""
        slope, found = self._slopes[player], 0.0
        if not len(slope):
            return 0.0
        if not math.isfinite(slope.sum()):
            return math.nan
        noise = torch.randn(len(slope), generator=self._game.stage.generator, device="cpu").to(slope)
        direction = (slope / slope.norm()).nan_to_num(0.0, 0.0, 0.0) + 0.3 * noise / noise.norm()
        for _ in range(_MOST_ITERATIONS):
            direction = product(direction / direction.norm())
            before, found = found, float(direction.norm())
            if not 0 < found < math.inf:
                return before
            if abs(found - before) < _SETTLED * found:
                break
        return found
