"""The compile engine: the traced step under ``torch.compile``, for CUDA and for large models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx

from torch_cminimax._engine.inputs import Argument, with_rows_on
from torch_cminimax._engine.space import Space
from torch_cminimax._engine.tracing.engine import Arguments, Loop, TracingEngine
from torch_cminimax._engine.tracing.step import TracedStep
from torch_cminimax._engine.tracing.unsupported import failing_as_unsupported
from torch_cminimax._tensors import uploaded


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
        graph = fx.GraphModule(torch.nn.Module(), traced.graph)
        # A table grows, so its height has to become symbolic.
        grows = any(argument.kind == "table" for argument in arguments.values())
        step = torch.compile(graph.forward, fullgraph=True, dynamic=None if grows else False)
        return CompiledLoop(graph.code, step, traced, self._objective.space)
