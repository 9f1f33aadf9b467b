"""What a problem on the host holds, listed once so that it is quick to read and to save."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax.losses._term import resize


class Contents:
    """It holds until one of the problem's modules is given another attribute or tensor."""

    def __init__(self, problem: nn.Module) -> None:
        self._problem = problem
        self._attributes = [(module, dict(vars(module))) for module in problem.modules()]
        self._tensors: dict[str, Tensor] = dict(problem.named_parameters()) | dict(problem.named_buffers())
        self._addresses: list[int] = []
        self._arrays: dict[str, np.ndarray] = {}

    def arrays(self) -> dict[str, np.ndarray]:
        """NumPy's views of the parameters and buffers. Their memory can move, as when it is shared with a process."""
        if (addresses := list(map(Tensor.data_ptr, self._tensors.values()))) != self._addresses:
            self._arrays = {name: tensor.detach().numpy() for name, tensor in self._tensors.items()}
            self._addresses = addresses
        return self._arrays

    def restorer(self) -> Callable[[], None]:
        values = list(map(np.ndarray.copy, self.arrays().values()))

        def restore() -> None:
            for module, attributes in self._attributes:
                vars(module).update(attributes)
            # Growth gives a tensor another shape, or puts another in its place.
            for (path, tensor), value in zip(self._tensors.items(), values, strict=True):
                resize(tensor, torch.tensor(value, device="cpu"))
                owner, _, name = path.rpartition(".")
                setattr(self._problem.get_submodule(owner), name, tensor)

        return restore
