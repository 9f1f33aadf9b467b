"""An optimizer's state dict, pickle and deep copy."""

import copy
from typing import Any, Self

import torch
from torch.optim import Optimizer

from torch_cminimax import _torch_internals
from torch_cminimax.optim._core import accelerate, checkpoint
from torch_cminimax.optim._core.run import Run
from torch_cminimax.optim._core.setting import HasSettings, former_values


class Persistence(Optimizer, HasSettings):
    _run: Run

    # Saving and loading are torch's outermost hooks, so that the user's own hooks see the whole state.

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to go on exactly, the history included. With several ranks, all must call it."""

        def pack(_: Optimizer, state: dict[str, Any]) -> dict[str, Any]:
            return checkpoint.pack(state, self._method, self._settings, self.param_groups, self._run)

        with self.register_state_dict_post_hook(pack, prepend=True):
            return _torch_internals.without_compiler(Optimizer.state_dict)(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state, with its settings and step sizes. A refused state changes nothing."""
        unpacked: list[Any] = []

        def unpack(_: Optimizer, state: dict[str, Any]) -> dict[str, Any]:
            kind = type(self._unwrapped)
            with torch.inference_mode(False):
                unpacked.extend(checkpoint.unpack(state, kind, self._settings, self.param_groups, self._run))
            return state

        def commit(_: Optimizer) -> None:
            constraints, settings, run = unpacked
            for group, constraint in zip(self.param_groups, constraints, strict=True):
                group["constraint"] = constraint
            self._settings.update(settings)
            vars(self._run).update(vars(run))

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(commit, prepend=True),
        ):
            # torch rebinds param_groups, which must happen on the optimizer itself. It also needs a dict.
            load = _torch_internals.without_compiler(Optimizer.load_state_dict)
            load(self._unwrapped, state_dict if isinstance(state_dict, dict) else {})

    @property
    def _unwrapped(self) -> Self:
        """The optimizer itself, where ``self`` is Lightning's wrapper."""
        return getattr(self, "optimizer", self)

    @property
    def _is_accelerate_prepared(self) -> bool:
        """Accelerate asks this just before it wraps an optimizer."""
        accelerate.extend_wrapper()
        return False

    @property
    def _method(self) -> str:
        return type(self._unwrapped).__name__

    def __getstate__(self) -> dict[str, Any]:
        # Hooks and a scheduler's wrapper of step() belong to this very object, as in torch.
        is_hooks = _torch_internals.holds_optimizer_hooks
        return {k: v for k, v in vars(self).items() if k not in ("step", "_driver") and not is_hooks(k)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._settings.update(former_values(type(self)) | self._settings)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        originals = self._run.originals
        memo[id(originals)] = {}
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        if twin._run.loss_fn is self._run.loss_fn:
            # A closure is not copied, and still reads the original tensors. The twin borrows those.
            for name, value in self._settings.items():
                if isinstance(value, torch.nn.Module):
                    setattr(twin, name, value)
            for mine, theirs in zip(self.param_groups, twin.param_groups, strict=True):
                for p, twin_p in zip(mine["params"], theirs["params"], strict=True):
                    twin._run.originals[twin_p] = originals.get(p, p)
        return twin
