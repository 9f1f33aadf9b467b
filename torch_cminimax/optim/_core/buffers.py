"""Copies of a state's tensors, which stay at one address so that kernels can be bound to them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._engine.space import Space
from torch_cminimax._tensors import small_array
from torch_cminimax.optim._core.memory import State, Variable
from torch_cminimax.optim._core.state_steps import tensor_of


@dataclass(slots=True)
class _FieldCopy:
    tensor: Tensor
    view: np.ndarray | None
    holder: dict[str, Any]
    source: Any
    """What the field held when the two were last alike."""


class Buffers(dict[Variable, _FieldCopy]):
    """Kernels change only these, so the fields stay values, and a failure has nothing to undo.

    Attributes:
        outdated: The fields whose buffers a step has changed, or will.
        suspect: Those that may have been given another value.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self.outdated: set[Variable] = set()
        self.suspect: set[Variable] = set()

    def tensor_for(self, state: State, name: str) -> Tensor:
        variable = getattr(type(state), name)
        if variable not in self:
            holder = variable.holder_in(state)
            source = holder.setdefault(variable.key, getattr(state, name))
            tensor = tensor_of(source, self._space).clone(memory_format=torch.contiguous_format)
            if isinstance(source, Tensor) and not variable.is_saved:
                # One copy is enough, until the field is read.
                source = holder[variable.key] = tensor
                self.outdated.add(variable)
            self[variable] = _FieldCopy(tensor, small_array(tensor), holder, source)
        return self[variable].tensor

    def load(self) -> bool:
        """Copy in the values that fields have been given. Returns False if a buffer no longer fits, and has gone."""
        all_fit = True
        while self.suspect:
            variable = self.suspect.pop()
            buffer = self[variable]
            if (source := buffer.holder.get(variable.key)) is buffer.source:
                continue
            self.outdated.discard(variable)
            tensor = tensor_of(source, self._space)
            form = buffer.tensor.shape, buffer.tensor.dtype
            if isinstance(tensor, Tensor) and (tensor.shape, tensor.dtype) == form:
                buffer.tensor.copy_(tensor)
                buffer.source = source
            else:
                del self[variable]
                all_fit = False
        return all_fit

    def fetch(self, variable: Variable) -> Tensor:
        buffer = self[variable]
        value = buffer.tensor.clone() if buffer.view is None else torch.from_numpy(buffer.view.copy())
        buffer.source = buffer.holder[variable.key] = value
        self.outdated.remove(variable)
        return value

    def fetch_saved(self) -> None:
        for variable in list(self.outdated):
            if variable.is_saved:
                self.fetch(variable)

    def release(self, variable: Variable) -> None:
        """The field is about to be set, perhaps to the same tensor with other values."""
        self[variable].source = self
        self.suspect.add(variable)
        self.outdated.discard(variable)
