"""Records ATen calls on real tensors as an FX graph."""

import operator as python_operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, fx
from torch.fx.node import map_aggregate, map_arg
from torch.utils.weak import WeakTensorKeyDictionary

from torch_cminimax import _torch_internals
from torch_cminimax._engine.tracing.unsupported import Unsupported

aten = torch.ops.aten

_ARITHMETIC = {op.Tensor for op in (aten.add, aten.sub, aten.mul, aten.div, aten.mul_, aten.div_)}


class Tracer:
    """Inside ``active``, every operator becomes a node, whose ``meta`` holds "shape", "dtype" and "origin".

    A tensor that the tracer has not seen becomes a further input, and is listed in ``captured``.
    Operators that ``keeps`` rejects are replaced by their decompositions, where torch has one. With
    ``captures_numbers``, a Python number in arithmetic is captured too, so that its value is no part of the graph.
    """

    def __init__(self, keeps: Callable[[Any], bool] | None = None, captures_numbers: bool = False) -> None:
        self.graph = fx.Graph()
        self.inputs: list[Tensor] = []
        self.captured: list[Tensor] = []
        self.origin = "the method's step"
        self.written: list[tuple[Tensor, str]] = []
        self._keeps = keeps
        self._captures_numbers = captures_numbers
        self._decomposing = 0
        # Weak, so that a trace needs no more memory than a run.
        self._nodes = WeakTensorKeyDictionary()

    @property
    def active(self) -> AbstractContextManager[Any]:
        """Made anew each time, since a cycle would keep the examples until the collector comes."""
        return _torch_internals.dispatch_mode(self._dispatch)

    def add_input(self, tensor: Tensor) -> Tensor:
        self._bind(tensor, self.graph.placeholder(f"input{len(self.inputs)}"))
        self.inputs.append(tensor)
        return tensor

    def computed(self, tensor: Tensor) -> bool:
        """Whether ``tensor`` came out of a traced operator, and not from Python data."""
        node = self._nodes.get(tensor)
        return node is not None and node.op != "placeholder"

    def finish(self, outputs: Sequence[Tensor]) -> fx.Graph:
        self.graph.output(tuple(self._node(output) for output in outputs))
        return self.graph

    def _node(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if value not in self._nodes:
            self.captured.append(self.add_input(value))
        return self._nodes[value]

    def _bind(self, result: Any, node: fx.Node) -> None:
        node.meta["origin"] = self.origin
        if isinstance(result, Tensor):
            node.meta.update(shape=tuple(result.shape), dtype=result.dtype)
            self._nodes[result] = node
        elif isinstance(result, tuple | list):
            for k, item in enumerate(result):
                self._bind(item, self.graph.call_function(python_operator.getitem, (node, k)))

    def _dispatch(self, operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if operator is aten.lift_fresh.default:
            return args[0]
        if self._decomposing and operator is aten._assert_async.msg:
            return None  # Newer torch checks an operator's domain in its decomposition, and a kernel cannot raise.
        self._require_static(operator, args, kwargs)
        if self._captures_numbers and operator in _ARITHMETIC and _is_real_and_number(*args[:2]):
            args = args[0], args[0].new_tensor(args[1]), *args[2:]
        if self._keeps is not None:
            self._decomposing += 1
            with self.active:
                result = _torch_internals.decomposed(operator, args, kwargs, self._keeps(operator))
            self._decomposing -= 1
            if result is not NotImplemented:
                return result
        self.written += [(t, self.origin) for t in _torch_internals.written_arguments(operator, args, kwargs)]
        inputs: Any = map_aggregate((args, kwargs), self._node)
        result = operator(*args, **kwargs)
        self._bind(result, self.graph.call_function(operator, inputs[0], dict(inputs[1])))
        return result

    def _require_static(self, operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        tags = operator.tags
        if torch.Tag.nondeterministic_seeded in tags and not _is_attention_without_dropout(
            operator, args, kwargs
        ):
            raise Unsupported(f"{self.origin} draws random numbers ({operator})")
        if torch.Tag.data_dependent_output in tags:
            raise Unsupported(f"{self.origin} reads a tensor's value into Python ({operator})")
        if "as_strided" in str(operator) and (args[0].storage_offset() or not args[0].is_contiguous()):
            raise Unsupported(f"{self.origin} depends on how a tensor is laid out in memory ({operator})")
        by_position = operator is aten.index.Tensor and all(
            i is None or i.dtype != torch.bool for i in args[1]
        )
        if torch.Tag.dynamic_output_shape in tags and not by_position:
            raise Unsupported(
                f"{self.origin} has a shape that depends on the data ({operator}); try torch.where"
            )


def _is_real_and_number(tensor: Any, number: Any) -> bool:
    is_real = isinstance(tensor, Tensor) and tensor.dtype in (torch.float32, torch.float64)
    return is_real and type(number) in (int, float)


def _is_attention_without_dropout(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    is_attention = "scaled_dot_product" in str(operator)
    return is_attention and not _torch_internals.arguments_by_name(operator, args, kwargs).get("dropout_p")


def arguments_of(node: fx.Node, values: dict[fx.Node, Any]) -> Any:
    """The node's ``(args, kwargs)``, with each node among them replaced by its value."""
    return map_arg((node.args, node.kwargs), values.__getitem__)


def outputs_of(graph: fx.Graph) -> Any:
    return graph.output_node().args[0]


def replay(graph: fx.Graph, inputs: Sequence[Tensor], tracer: Tracer) -> tuple[Tensor, ...]:
    """Run ``graph`` under an active ``tracer``, whose new nodes keep the origins of the old."""
    values: dict[fx.Node, Any] = {}
    remaining, origin = iter(inputs), tracer.origin
    for node in graph.nodes:
        if node.op == "placeholder":
            values[node] = next(remaining)
        elif node.op == "call_function":
            tracer.origin = node.meta["origin"]
            # The inputs may be laid out otherwise than when the graph was made.
            target = torch.reshape if node.target is aten.view.default else node.target
            args, kwargs = arguments_of(node, values)
            values[node] = target(*args, **kwargs)
            for used in node.all_input_nodes:
                if used.users.keys() <= values.keys():
                    values[used] = None
    tracer.origin = origin
    return tuple(values[node] for node in outputs_of(graph))


def without_mutation(graph: fx.Graph, inputs: Sequence[Tensor]) -> fx.Graph:
    tracer = Tracer()
    fresh = [tracer.add_input(tensor.detach().clone()) for tensor in inputs]
    with tracer.active:
        outputs = torch.func.functionalize(lambda *tensors: replay(graph, tensors, tracer))(*fresh)
    return tracer.finish(outputs)


def simplify(graph: fx.Graph) -> fx.Graph:
    """Merge equal nodes and drop unused ones. A graph may change its inputs only after its last read of them."""
    first: dict[str, fx.Node] = {}
    for node in graph.nodes:
        if node.op == "call_function" and not node.is_impure():
            equal = first.setdefault(describe(node), node)
            if equal is not node:
                node.replace_all_uses_with(equal)
    graph.eliminate_dead_code()
    return graph


def describe(node: fx.Node) -> str:
    return f"{node.target} {node.args} {node.kwargs} {node.meta.get('shape')} {node.meta.get('dtype')}"
