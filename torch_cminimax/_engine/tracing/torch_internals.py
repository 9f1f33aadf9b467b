"""Every private torch interface in use. If one is gone, tracing fails and the eager engine takes over."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from torch import Tensor


def dispatch_mode(
    handler: Callable[[Any, tuple[Any, ...], dict[str, Any]], Any],
) -> AbstractContextManager[Any]:
    """A context in which every ATen call becomes ``handler(operator, args, kwargs)``."""
    from torch.utils._python_dispatch import TorchDispatchMode

    class Mode(TorchDispatchMode):
        def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            return handler(func, args, kwargs or {})

    return Mode()


def decomposed(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any], keep: bool) -> Any:
    """The result by torch's own definition of ``operator`` in simpler ones, or ``NotImplemented``.

    With ``keep``, only a mere alias of other operators is decomposed.
    """
    from torch._decomp import decomposition_table

    definition = operator.decompose if keep else decomposition_table.get(operator, operator.decompose)
    return definition(*args, **kwargs)


def written_arguments(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
    """The tensors that this call changes in place."""
    formal = operator._schema.arguments
    given = dict(zip((argument.name for argument in formal), args, strict=False)) | kwargs
    written = (given.get(a.name) for a in formal if a.alias_info is not None and a.alias_info.is_write)
    return [tensor for tensor in written if isinstance(tensor, Tensor)]


def has_gradient_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks)
