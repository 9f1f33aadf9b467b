"""Walks a traced step's graph, and turns each node into a value of a program."""

import operator
from collections.abc import Sequence
from typing import Any

from torch import fx
from torch.fx.node import map_arg

from torch_cminimax._engine.native.expressions import type_name
from torch_cminimax._engine.native.operators import OPERATORS, Call
from torch_cminimax._engine.native.program import Program
from torch_cminimax._engine.native.values import Value
from torch_cminimax._engine.tracing.unsupported import Unsupported

# The arithmetic per entry above which a value with several readers is stored, not computed again by each.
_MOST_REPEATED_COST = 3


def is_supported(aten_operator: Any) -> bool:
    return getattr(aten_operator, "overloadpacket", None) in OPERATORS


def lower(graph: fx.Graph, inputs: Sequence[Value], program: Program) -> list[Value]:
    """The graph's outputs, with the loops that they need added to ``program``."""
    values: dict[fx.Node, Any] = dict(zip(graph.find_nodes(op="placeholder"), inputs, strict=True))
    varying = {node for node, value in values.items() if value.varies}
    calls = [node for node in graph.nodes if node.op == "call_function"]
    for node in calls:
        if not varying.isdisjoint(node.all_input_nodes):
            varying.add(node)
    for node in calls:
        value = _apply(node, values, program)
        hoistable = node not in varying and not varying.isdisjoint(node.users)
        values[node] = (
            program.stored(value) if _is_worth_storing(value, len(node.users), hoistable) else value
        )
    return [values[node] for node in graph.output_node().args[0]]  # type: ignore[union-attr, index]


def _apply(node: fx.Node, values: dict[fx.Node, Any], program: Program) -> Any:
    args, kwargs = map_arg((node.args, node.kwargs), values.__getitem__)
    shape, dtype, origin = node.meta.get("shape"), node.meta.get("dtype"), node.meta["origin"]
    if node.target is operator.getitem:
        result = args[0][args[1]]
    elif not is_supported(node.target):
        raise Unsupported(f"{origin} needs the operator {node.target}, which is not lowered")
    else:
        try:
            if dtype is not None:
                type_name(dtype)
            result = OPERATORS[node.target.overloadpacket](Call(program, shape, dtype), *args, **kwargs)  # type: ignore[union-attr, arg-type]
        except Unsupported as error:
            raise Unsupported(f"{origin} ({node.target}): {error}") from None
    # So that no operator has to drop reduced dimensions or mind its result's dtype.
    return result.reshape(shape).to(dtype) if isinstance(result, Value) else result  # type: ignore[arg-type]


def _is_worth_storing(value: Any, readers: int, hoistable: bool) -> bool:
    if not isinstance(value, Value) or (readers < 2 and not hoistable):
        return False
    return value.cost > (1 if hoistable else _MOST_REPEATED_COST)
