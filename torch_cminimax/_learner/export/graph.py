"""An ONNX graph, built an operator at a time."""

from pathlib import Path
from typing import Any

import numpy as np

from torch_cminimax._learner.replacing import replacing

try:
    from onnx import helper, numpy_helper
except ImportError as error:
    raise ImportError(
        "Exporting needs the package onnx, which is not installed. Install it with: pip install onnx, "
        "or take this package's extra 'onnx'."
    ) from error

ML = "ai.onnx.ml"
_OPSETS = {"": 20, ML: 3}  # 20 is the first with regular expressions.
_IR_VERSION = 9
_OUTPUTS = "prediction", "probabilities"


class OnnxGraph:
    """A value is known by its name. An operand that is no ``str`` becomes a constant."""

    def __init__(self) -> None:
        self._graph = helper.make_graph([], "cminimax", [], [])

    def input(self, name: str, dtype: type, meaning: str, width: int = 1) -> str:
        if name in ("", *_OUTPUTS):
            raise ValueError(
                f"The column {name!r} cannot be exported: an input needs a name that differs from those of the "
                f"outputs, {' and '.join(_OUTPUTS)}. Rename the column, and fit again."
            )
        self._graph.input.append(helper.make_tensor_value_info(name, _code(dtype), ["rows", width], meaning))
        return name

    def output(self, name: str, value: str, dtype: Any, *shape: int) -> None:
        self._graph.node.append(helper.make_node("Identity", [value], [name]))
        self._graph.output.append(helper.make_tensor_value_info(name, _code(dtype), ["rows", *shape]))

    def __call__(self, operator: str, *operands: Any, **attributes: Any) -> str:
        inputs = [each if isinstance(each, str) else self._constant(each) for each in operands]
        arrays = {name: _tensor(each) for name, each in attributes.items() if isinstance(each, np.ndarray)}
        result = f"cminimax/{operator}/{len(self._graph.node)}"
        outputs = [result, f"{result}/counts"] if operator == "StringSplit" else [result]
        self._graph.node.append(helper.make_node(operator, inputs, outputs, **attributes | arrays))
        return result

    def cast(self, value: Any, dtype: type) -> str:
        return self("Cast", value, to=_code(dtype))

    def refusing(self, values: str, is_bad: str, complaint: str) -> str:
        """ONNX has no assertion, but a runtime stops at an index out of bounds, and names the node."""
        return self("Add", values, self("Gather", [0.0], self.cast(is_bad, np.int64), name=complaint))

    def save(self, path: Path, metadata: dict[str, str]) -> None:
        opsets = [helper.make_opsetid(*opset) for opset in _OPSETS.items()]
        model = helper.make_model(
            self._graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="torch_cminimax"
        )
        helper.set_model_props(model, metadata)
        if path.is_dir() or not path.parent.is_dir():
            raise OSError(
                f"{path} cannot be written. Name a file in a folder that exists, such as model.onnx."
            )
        with replacing(path) as file:
            file.write(model.SerializeToString())

    def _constant(self, value: Any) -> str:
        name = f"cminimax/constant/{len(self._graph.initializer)}"
        self._graph.initializer.append(_tensor(np.asarray(value), name))
        return name


def _tensor(array: np.ndarray, name: str | None = None) -> Any:
    return numpy_helper.from_array(array.astype(object) if array.dtype.kind == "U" else array, name)


def _code(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(object if np.dtype(dtype).kind == "U" else dtype))
