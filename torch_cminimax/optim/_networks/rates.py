"""What lr="auto" stands for in a network. Adam moves each weight by about lr, whatever its gradient."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_cminimax._engine import randomness
from torch_cminimax._engine.objective import without_a_graph
from torch_cminimax._engine.space import Group
from torch_cminimax.optim._core import Memory, Stage

_SHARE_OF_FIRST_WEIGHTS = 0.05
_WARMING_STEPS = 100
_MOST_ASCENT = 0.01
"""A multiplier that outruns the network's answer to it sets the two circling."""
_MOST_MOVE = 0.19
"""Of a unit's output in one step, where the inputs are measured."""
_LEAST_FACTOR, _MOST_FACTOR = 0.3, 10.0
_MEASURED_ROWS = 32
_LAYERS = {"linear", "conv1d", "conv2d", "conv3d"}


class _InputLengths(Memory):
    input_lengths: Sequence[float] = ()  # For each group, the largest sum of a unit's absolute inputs, or 0.
    inputs_measured_at: int = 0


def automatic_rates(stage: Stage, step: int) -> list[float]:
    groups = stage.space.groups
    lengths = _InputLengths(stage.memory).input_lengths or [0.0] * len(groups)
    return [min(1.0, step / _WARMING_STEPS) * _rate(*pair) for pair in zip(groups, lengths, strict=True)]


def _rate(group: Group, input_length: float) -> float:
    """A fixed share of the size that torch gives the widest layer's first weights, unless the inputs say otherwise."""
    trained = (p for p in group.options["params"] if p.requires_grad and p.numel())
    lr = _SHARE_OF_FIRST_WEIGHTS / math.sqrt(max(math.prod(p.shape[1:]) for p in trained))
    if input_length:
        lr = min(max(_MOST_MOVE / input_length, _LEAST_FACTOR * lr), _MOST_FACTOR * lr)
    return min(lr, _MOST_ASCENT) if group.maximize else lr


def measure_inputs(stage: Stage, z: Tensor, steps: int, batch_size: int) -> None:
    """One forward pass, whenever the steps have doubled. With few steps to spare, their length has to be right."""
    memory = _InputLengths(stage.memory)
    if memory.input_lengths and steps <= 2 * memory.inputs_measured_at:
        return
    objective = stage.objective
    count = max(min(batch_size, _MEASURED_ROWS), 2)
    rows = torch.linspace(0, len(stage.rows) - 1, count, dtype=torch.float64, device="cpu").long()
    with objective.borrowed(), randomness.seeded(0, z.device), _Lengths() as found:
        objective.move_to(z)
        without_a_graph(partial(objective.loss, stage.history.take_dense(rows)))
    by_param = torch.tensor([found.by_weight.get(id(p), 0.0) for p in objective.params], device="cpu")
    counts = [sum(p.requires_grad and p.numel() > 0 for p in g.options["params"]) for g in stage.space.groups]
    memory.input_lengths = [float(part.max()) for part in stage.history.ranks.first(by_param).split(counts)]
    memory.inputs_measured_at = steps


class _Lengths(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.by_weight: dict[int, float] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _LAYERS and len(args) > 1 and not torch.compiler.is_compiling():
            inputs: Tensor = args[0].detach().to_dense()
            self.by_weight[id(args[1])] = float(inputs.float().abs().mean()) * math.prod(args[1].shape[1:])
        return func(*args, **(kwargs or {}))
