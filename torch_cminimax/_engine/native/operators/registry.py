"""The table of operators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from torch_cminimax._engine.native.program import Program
from torch_cminimax._engine.native.values import Shape, Value

Lowering = TypeVar("Lowering", bound=Callable[..., Any])

OPERATORS: dict[Any, Callable[..., Any]] = {}


@dataclass
class Call:
    """A lowering's first argument; the operator's own follow. Its result is reshaped and cast to fit these."""

    program: Program
    shape: Shape
    dtype: torch.dtype
    written_by_user: bool = False

    def value(self, operand: Value | float, dtype: torch.dtype | None = None) -> Value:
        """A tensor or a Python number, in ``dtype`` or else the result's."""
        dtype = dtype or self.dtype
        return operand.to(dtype) if isinstance(operand, Value) else self.program.constant(operand, dtype)


def lowers(names: str, namespace: Any = torch.ops.aten) -> Callable[[Lowering], Lowering]:
    """Registers a function for all overloads of the operators in ``names``, which spaces separate.

    Some are private, and one that this torch lacks cannot occur in a trace.
    """

    def register(lowering: Lowering) -> Lowering:
        for name in names.split():
            if hasattr(namespace, name):
                OPERATORS[getattr(namespace, name)] = lowering
        return lowering

    return register
