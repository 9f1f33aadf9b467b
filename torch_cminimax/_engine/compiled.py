"""The compile engine: the traced step under ``torch.compile``, for CUDA and for large models."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx

from torch_cminimax._engine.inputs import Argument, with_rows_on
from torch_cminimax._engine.space import Space
from torch_cminimax._engine.tracing.engine import Arguments, Loop, TracingEngine
from torch_cminimax._engine.tracing.step import TracedStep
from torch_cminimax._engine.tracing.unsupported import failing_as_unsupported
from torch_cminimax._primitives import shift_by_sorting
from torch_cminimax._tensors import uploaded

_SIMPLEX_SHIFT = torch.ops.cminimax.simplex_shift.default
_MOST_FUSED_ENTRIES = 512
"""Inductor sorts no more in one kernel, and its long cumulative sums use atomics even in deterministic mode."""


@dataclass
class CompiledLoop:
    code: str
    step: Callable[..., list[Tensor]]
    traced: TracedStep
    space: Space

    def __call__(
        self, state: list[Tensor], steps: int, arguments: Arguments, fields: list[Tensor]
    ) -> list[Tensor]:
        live = [
            argument
            for argument in with_rows_on(self.space.device, arguments).values()
            if argument.kind != "static"
        ]
        inputs = [[] if a.per_step else self._tensors(a, a.value, fields) for a in live]
        varying = [(place, a) for place, a in enumerate(live) if a.per_step]
        captured = [tensor.detach() for tensor in self.traced.captured()]
        state = [tensor.clone() for tensor in state]  # One tensor in two places would be compiled anew.
        # torch.compile works at the first call, and again whenever a guard of its own fails.
        with torch.no_grad(), failing_as_unsupported("compiling or running", runs_users_code=False):
            for t in range(steps):
                for place, argument in varying:
                    inputs[place] = self._tensors(argument, argument.value[t], fields)
                state = self.step(*state, *(tensor for group in inputs for tensor in group), *captured)
        return list(state)

    def _tensors(self, argument: Argument, value: Any, fields: list[Tensor]) -> list[Tensor]:
        if argument.kind == "rows":
            return [field.index_select(0, value) for field in fields]
        if isinstance(value, Tensor):
            return [value.clone() if argument.per_step else value]
        return [uploaded(value, self.space.dtype, self.space.device)]


class CompileEngine(TracingEngine):
    name = "compile"
    rebuilding_cost = 5000

    def _build(self, traced: TracedStep, arguments: Arguments) -> Loop:
        for node in traced.graph.nodes:  # The compiler cannot fuse a custom operator with its neighbours.
            if node.target is _SIMPLEX_SHIFT and node.args[0].meta["shape"][0] <= _MOST_FUSED_ENTRIES:
                node.target = shift_by_sorting
        graph = fx.GraphModule(torch.nn.Module(), traced.graph)
        # A table grows, so its height has to become symbolic.
        grows = any(argument.kind == "table" for argument in arguments.values())
        # A CUDA graph works on copies of its inputs, and a table has to be changed in place.
        replays = os.environ.get("CMINIMAX_CUDA_GRAPHS") == "1" and not grows
        options: dict[str, Any] = {"triton.cudagraphs": replays}
        if torch.__version__ < "2.13":  # On CUDA, it would warn of every softmax over a few classes.
            options["online_softmax"] = False
        step = torch.compile(graph.forward, fullgraph=True, dynamic=None if grows else False, options=options)
        if replays:
            step = partial(_replay, step)
        return CompiledLoop(graph.code, step, traced, self._objective.space)


def _replay(step: Callable[..., list[Tensor]], *inputs: Tensor) -> list[Tensor]:
    torch.compiler.cudagraph_mark_step_begin()
    return [tensor.clone() for tensor in step(*inputs)]  # The next replay writes over the graph's own.
