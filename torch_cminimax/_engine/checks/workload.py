"""How much work one call of a network is."""

from typing import Any

from torch import Tensor, nn

from torch_cminimax._engine.checks.watch import Watch

_MOST_CALLS = 600
_MOST_FROZEN_WEIGHTS = 50_000


class Workload(Watch):
    """Counts torch's calls, and the weights that they read and that are not trained."""

    def __init__(self) -> None:
        super().__init__()
        self._calls = 0
        self._frozen: dict[int, Tensor] = {}

    @property
    def is_heavy(self) -> bool:
        """Whether its time goes to torch's own kernels, or compiling it would take longer than it saves."""
        return (
            self._calls > _MOST_CALLS or sum(map(Tensor.numel, self._frozen.values())) > _MOST_FROZEN_WEIGHTS
        )

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._calls += 1
        self._frozen |= {id(x): x for x in args if isinstance(x, nn.Parameter) and not x.requires_grad}
        return super().__torch_function__(func, types, args, kwargs)
