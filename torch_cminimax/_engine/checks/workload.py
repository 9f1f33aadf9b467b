"""How much work one call of a network is."""

from typing import Any

from torch import Tensor, nn

from torch_cminimax._engine.checks.watch import Watch

_MOST_CALLS = 250
_MOST_WEIGHTS = 1_000_000
_MOST_FROZEN_WEIGHTS = 50_000


class Workload(Watch):
    """Counts torch's calls, and the weights that they read."""

    def __init__(self) -> None:
        super().__init__()
        self._calls = 0
        self._weights: dict[int, Tensor] = {}

    @property
    def is_heavy(self) -> bool:
        """Whether its time goes to torch's own kernels, or compiling it would take longer than it saves."""
        weights = self._weights.values()
        frozen = sum(weight.numel() for weight in weights if not weight.requires_grad)
        is_large = sum(map(Tensor.numel, weights)) > _MOST_WEIGHTS
        return is_large or frozen > _MOST_FROZEN_WEIGHTS or self._calls > _MOST_CALLS

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._calls += 1
        self._weights |= {id(x): x for x in args if isinstance(x, nn.Parameter)}
        return super().__torch_function__(func, types, args, kwargs)
