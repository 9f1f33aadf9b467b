"""The compile engine: the traced step under ``torch.compile``, for CUDA and for large models."""

from typing import Any

import torch
from torch import Tensor, fx

from torch_cminimax._engine.inputs import Argument
from torch_cminimax._engine.tracing.engine import Arguments, Loop, TracingEngine
from torch_cminimax._engine.tracing.step import TracedStep


class CompileEngine(TracingEngine):
    name = "compile"

    def _build(self, traced: TracedStep, arguments: Arguments) -> Loop:
        space = self._objective.space
        graph = fx.GraphModule(torch.nn.Module(), traced.graph)
        # A table grows, so its height has to stay symbolic.
        grows = any(argument.kind == "table" for argument in arguments.values())
        compiled = torch.compile(graph.forward, fullgraph=True, dynamic=None if grows else False)

        def inputs(argument: Argument, value: Any, fields: list[Tensor]) -> list[Tensor]:
            if argument.kind == "rows":
                rows = value.to(space.device, non_blocking=True)
                return [field.index_select(0, rows) for field in fields]
            if isinstance(value, Tensor):
                return [value.clone() if argument.per_step else value]
            return [torch.tensor(value, dtype=space.dtype).to(space.device, non_blocking=True)]

        def loop(state: list[Tensor], steps: int, arguments: Arguments, fields: list[Tensor]) -> list[Tensor]:
            live = [argument for argument in arguments.values() if argument.kind != "static"]
            given = [[] if a.per_step else inputs(a, a.value, fields) for a in live]
            captured = [tensor.detach() for tensor in traced.captured()]
            with torch.no_grad():
                for t in range(steps):
                    current = (
                        inputs(a, a.value[t], fields) if a.per_step else g
                        for a, g in zip(live, given, strict=True)
                    )
                    state = compiled(*state, *(tensor for group in current for tensor in group), *captured)
            return list(state)

        # torch.compile works at the first call, and a failure has to show before the stage has changed anything.
        with torch.no_grad():
            compiled(*traced.examples)
        return loop
