"""Walks a traced step's graph, and turns each node into a value of a program."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import fx

from torch_cminimax._engine.native.expressions import type_name
from torch_cminimax._engine.native.operators import OPERATORS, Call
from torch_cminimax._engine.native.program import Program
from torch_cminimax._engine.native.sparse import SparseRows
from torch_cminimax._engine.native.values import Value
from torch_cminimax._engine.tracing.tracer import arguments_of, outputs_of
from torch_cminimax._engine.tracing.unsupported import Unsupported, is_users_call

# The arithmetic per entry above which a value with several readers is stored, not computed again by each.
_MOST_REPEATED_COST = 3
_EXTREMES = {getattr(torch.ops.aten, name) for name in ("amax", "amin", "max", "min", "argmax", "argmin")}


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
        # A cast is little arithmetic, but reading float64 at every step would double the memory traffic.
        is_cast = hoistable and node.target is torch.ops.aten._to_copy.default
        # An extreme is found again by equality, and a value that is computed twice may round in two ways.
        is_searched = any(map(_takes_an_extreme, node.users)) and value.is_computed
        is_stored = is_cast or is_searched or _is_worth_storing(value, len(node.users), hoistable)
        values[node] = program.stored(value) if is_stored and not isinstance(value, SparseRows) else value
    return [values[node] for node in outputs_of(graph)]


def _apply(node: fx.Node, values: dict[fx.Node, Any], program: Program) -> Any:
    args, kwargs = arguments_of(node, values)
    if node.target is operator.getitem:
        result = args[0][args[1]]
    else:
        result = _lower_operator(node.target, node.meta, program, args, kwargs)
    # So that no operator has to drop reduced dimensions or mind its result's dtype.
    return result.reshape(node.meta["shape"]).to(node.meta["dtype"]) if isinstance(result, Value) else result


def _lower_operator(target: Any, meta: dict[str, Any], program: Program, args: Any, kwargs: Any) -> Any:
    if not is_supported(target):
        raise Unsupported(f"{meta['origin']} needs the operator {target}, which is not lowered")
    # An operator with several results has no shape or dtype of its own.
    call = Call(
        program, meta.get("shape", ()), meta.get("dtype", torch.float64), is_users_call(meta["origin"])
    )
    try:
        type_name(call.dtype)
        return OPERATORS[target.overloadpacket](call, *args, **kwargs)
    except Unsupported as error:
        raise Unsupported(f"{meta['origin']} ({target}): {error}") from None


def _takes_an_extreme(node: fx.Node) -> bool:
    if node.target is torch.ops.aten.linalg_vector_norm.default:
        return node.args[1:2] in ((math.inf,), (-math.inf,))
    return getattr(node.target, "overloadpacket", None) in _EXTREMES


def _is_worth_storing(value: Any, readers: int, hoistable: bool) -> bool:
    if not isinstance(value, Value) or (readers < 2 and not hoistable):
        return False
    return value.cost > (1 if hoistable else _MOST_REPEATED_COST)
