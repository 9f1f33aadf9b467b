"""The trainable parameters of all groups as one vector z."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, starmap
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torch_cminimax._constraints import Constraint, is_built_in
from torch_cminimax._primitives import widest_float
from torch_cminimax._tensors import SMALL, small_array, uploaded


@dataclass(frozen=True)
class Group:
    """One parameter group's stretch of z."""

    span: slice
    shape: tuple[int, ...]
    options: dict[str, Any]

    @property
    def maximize(self) -> bool:
        return bool(self.options["maximize"])

    @property
    def constraint(self) -> Constraint | None:
        return self.options["constraint"]

    def part(self, z: Tensor) -> Tensor:
        """This group's part of ``z``, shaped as its constraint sees it."""
        return z[self.span].view(self.shape)


class Space:
    """The layout of z. Frozen parameters, and groups that hold no others, are left out."""

    def __init__(self, param_groups: list[dict[str, Any]]) -> None:
        self.params: list[Tensor] = []
        self.groups: list[Group] = []
        self.size = 0
        self._maximized: list[bool] = []
        for options in param_groups:
            if params := [p for p in options["params"] if p.requires_grad and p.numel()]:
                size = sum(p.numel() for p in params)
                shape = tuple(params[0].shape) if len(params) == 1 else (size,)
                self.groups.append(Group(slice(self.size, self.size + size), shape, options))
                self.params += params
                self._maximized += [bool(options["maximize"])] * len(params)
                self.size += size
        kinds = {(p.dtype, p.device) for p in self.params}
        if not kinds:
            raise ValueError("Every parameter is frozen. Set requires_grad=True on those to be trained.")
        if len(kinds) > 1 or self.params[0].is_complex():
            raise ValueError(
                "The parameters must be real and share one dtype and device, but they are "
                f"{' and '.join(sorted(f'{dtype} on {device}' for dtype, device in kinds))}. Move them with .to()."
            )
        self.model_dtype, self.device = kinds.pop()
        self.dtype = torch.promote_types(self.model_dtype, torch.float32)
        self.wide_dtype = widest_float(self.device)
        self.fingerprint = self.fingerprint_of(param_groups)
        # What a method's memory depends on, in values that a checkpoint can hold.
        self.layout = [
            [bool(group["maximize"]), p.requires_grad, str(p.dtype), p.numel()]
            for group in param_groups
            for p in group["params"]
        ]
        self.sizes = [p.numel() for p in self.params]
        self._spans = list(starmap(slice, pairwise(accumulate(self.sizes, initial=0))))
        is_plain = self.model_dtype == self.dtype and all(type(p.detach()) is Tensor for p in self.params)
        self._is_small = is_plain and self.device.type == "cpu" and self.size <= SMALL
        self._addresses: list[int] = []
        self._flat: list[np.ndarray] = []

    @staticmethod
    def fingerprint_of(param_groups: list[dict[str, Any]]) -> list[Any]:
        """Differs whenever the space has to be built again."""
        return [
            (id(group), group["maximize"], id(p), p.requires_grad, p.dtype, p.device, p.shape)
            for group in param_groups
            for p in group["params"]
        ]

    @property
    def is_free(self) -> bool:
        return all(g.constraint is None for g in self.groups)

    @property
    def is_game(self) -> bool:
        return len({g.maximize for g in self.groups}) > 1

    @property
    def has_only_built_in_constraints(self) -> bool:
        return all(g.constraint is None or is_built_in(g.constraint) for g in self.groups)

    def read(self) -> Tensor:
        if views := self._views():
            return torch.from_numpy(np.concatenate(views))
        z = torch.cat([p.data if p.ndim == 1 else p.data.reshape(-1) for p in self.params])
        return z if z.dtype == self.dtype else z.to(self.dtype)

    def write(self, z: Tensor) -> None:
        if (
            (views := self._views())
            and (values := small_array(z)) is not None
            and values.shape == (self.size,)
        ):
            for view, span in zip(views, self._spans, strict=True):
                view[:] = values[span]
            increment_version(self.params)
        else:
            for param, value in zip(self.params, self.unflatten(z), strict=True):
                param.detach().copy_(value)
        torch.clear_autocast_cache()

    def _views(self) -> list[np.ndarray]:
        """NumPy's flat views of a small model's parameters, where there are such. A live feed gains much by them."""
        if not (self._is_small and all(map(Tensor.is_contiguous, self.params))):
            return []
        if (addresses := list(map(Tensor.data_ptr, self.params))) != self._addresses:
            self._flat = [p.detach().numpy().reshape(-1) for p in self.params]
            self._addresses = addresses
        return self._flat

    def rounded(self, z: Tensor) -> Tensor:
        """What ``read`` gives after ``write(z)``."""
        return z if z.dtype == self.model_dtype else z.to(self.model_dtype).to(self.dtype)

    def placed(self, tensor: Tensor) -> Tensor:
        """On z's device, and if it holds floats, in z's dtype."""
        dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
        if tensor.dtype == dtype and tensor.device == self.device:
            return tensor
        if tensor.is_cpu and self.device.type == "cpu" and dtype == torch.float32:
            return tensor.float()  # The common case, and quicker than to().
        return tensor.to(self.device, dtype, non_blocking=tensor.is_cpu)

    def unflatten(self, z: Tensor) -> list[Tensor]:
        parts = zip(z.split_with_sizes(self.sizes), self.params, strict=True)
        return [part if p.ndim == 1 else part.view_as(p) for part, p in parts]

    def operator(self, gradients: Sequence[Tensor]) -> Tensor:
        """The gradients as one vector, with the max player's negated."""
        parts = [-g if flip else g for g, flip in zip(gradients, self._maximized, strict=True)]
        joined = torch.cat([part if part.ndim == 1 else part.reshape(-1) for part in parts])
        return joined if joined.dtype == self.dtype else joined.to(self.dtype)

    def project(self, z: Tensor) -> Tensor:
        parts = []
        for group in self.groups:
            part = group.part(z)
            constraint = group.constraint
            parts.append((part if constraint is None else constraint.project(part)).reshape(-1))
        return torch.cat(parts)

    def gradient_mapping(self, z: Tensor, h: Tensor, tau: float) -> float:
        """‖z − Π(z − τh)‖ / τ."""
        # In h's precision, unless a constraint of the user's may hold tensors of the model's dtype.
        z = z.to(h.dtype) if self.has_only_built_in_constraints else z
        return float(torch.dist(z, self.project(z - tau * h.to(z.dtype)))) / tau

    def spread(self, per_group: Tensor | Sequence[float]) -> Tensor:
        """A vector like z in which every entry holds its group's value."""
        if not isinstance(per_group, Tensor):
            per_group = uploaded(per_group, self.dtype, self.device)
        return torch.cat([per_group[k].expand(g.span.stop - g.span.start) for k, g in enumerate(self.groups)])
