"""BatchNorm layers in training mode, for a method that can train them.

Only its steps use a batch's statistics. Every other call of the loss gets the running ones, and leaves them be.
"""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in module.modules()}
    try:
        with torch.no_grad():
            module.eval()
            yield
    finally:
        for part, training in modes.items():
            part.training = training


class Norms:
    """The layers with running statistics that the loss has been seen to call. None unless ``are_allowed``."""

    def __init__(self, are_allowed: bool) -> None:
        self._are_allowed = are_allowed
        self._layers: dict[int, nn.Module] = {}

    @property
    def are_training(self) -> bool:
        return bool(self._layers) and any(layer.training for layer in self._layers.values())

    def statistics(self) -> list[Tensor]:
        """The buffers that a step would change."""
        return [buffer for layer in self._layers.values() if layer.training for buffer in layer.buffers()]

    @contextmanager
    def resting(self) -> Iterator[list[nn.Module]]:
        """The layers are in eval mode inside, and so is any other that is put on the list."""
        paused = [layer for layer in self._layers.values() if layer.training]
        try:
            for layer in paused:
                layer.training = False
            yield paused
        finally:
            for layer in paused:
                layer.training = True

    @contextmanager
    def searching(self) -> Iterator[None]:
        """Note each such layer that this thread calls inside, and let it rest."""
        thread = threading.get_ident()

        def note(layer: nn.Module, _: Any) -> None:
            if vars(layer).get("track_running_stats") and threading.get_ident() == thread:
                self._layers[id(layer)] = layer
                if layer.training:
                    paused.append(layer)
                    layer.training = False

        with ExitStack() as stack:
            paused = stack.enter_context(self.resting())
            if self._are_allowed:
                stack.enter_context(register_module_forward_pre_hook(note))
                if "torch._dynamo" in sys.modules:  # A compiled model would be compiled anew for the hook.
                    stack.enter_context(torch.compiler.set_stance("force_eager"))
                    stack.enter_context(warnings.catch_warnings())
                    warnings.filterwarnings("ignore", ".*when there are global hooks")
            yield
