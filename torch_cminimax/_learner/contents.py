"""A problem's tensors as arrays, for reading and undoing at the speed of a live row."""

import numpy as np
import torch
from torch import Tensor

from torch_cminimax.losses._term import resize
from torch_cminimax.problems import Problem


class ProblemContents:
    """What a problem holds. It is good until one of its modules gets another attribute or tensor."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._attributes = [(module, dict(vars(module))) for module in problem.modules()]
        self._tensors: dict[str, Tensor] = dict(problem.named_parameters()) | dict(problem.named_buffers())
        self._addresses: list[int] = []

    def arrays(self) -> dict[str, np.ndarray]:
        """NumPy's views of the tensors. Their memory can move, as when it is shared with another process."""
        if (addresses := list(map(Tensor.data_ptr, self._tensors.values()))) != self._addresses:
            self._arrays = {name: tensor.numpy(force=True) for name, tensor in self._tensors.items()}
            are_views = all(tensor.is_cpu for tensor in self._tensors.values())
            self._addresses = addresses if are_views else []
        return self._arrays

    def restore(self, values: list[np.ndarray]) -> None:
        """From copies of ``arrays``. Growth gives a tensor another shape, or puts another in its place."""
        for module, attributes in self._attributes:
            vars(module).update(attributes)
        for (path, tensor), value in zip(self._tensors.items(), values, strict=True):
            resize(tensor, torch.tensor(value, device=tensor.device))
            owner, _, name = path.rpartition(".")
            setattr(self._problem.get_submodule(owner), name, tensor)
