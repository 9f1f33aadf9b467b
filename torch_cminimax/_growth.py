"""An output layer that grows as new classes arrive."""

from typing import Any

from torch import nn

from torch_cminimax import _checks
from torch_cminimax.losses._term import resize


def grow_outputs(layer: nn.Linear, outputs: int) -> None:
    """Give an output layer at least so many outputs, in place. The optimizer goes on by itself.

    New rows start at zero, so all ranks and a resumed run agree. A Trainer with ``RevealBatch`` grows a fresh model
    to fit its checkpoint. Elsewhere, call ``grow_outputs(model.head, len(saved["head.weight"]))`` before loading.
    """
    if not isinstance(layer, nn.Linear) or not isinstance(layer.weight, nn.Parameter):
        raise TypeError(f"Only a plain nn.Linear can grow, not {type(layer).__name__}. Give the last layer.")
    if (added := _checks.count("outputs", outputs) - len(layer.weight)) > 0:
        resize(layer.weight, nn.functional.pad(layer.weight, (0, 0, 0, added)))
        if layer.bias is not None:
            resize(layer.bias, nn.functional.pad(layer.bias, (0, added)))
        layer.out_features = len(layer.weight)


def grow_to_saved(model: nn.Module, saved: dict[str, Any], prefix: str, *_: Any) -> None:
    """A pre-hook of ``load_state_dict``."""
    for name, layer in model.named_modules():
        if isinstance(layer, nn.Linear) and len(saved.get(f"{prefix}{name}.weight", ())) > layer.out_features:
            grow_outputs(layer, len(saved[f"{prefix}{name}.weight"]))
