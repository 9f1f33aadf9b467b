"""Every private torch interface in use, but for some operators' names in the native engine's table.

Nothing is looked up on import. If one that tracing needs is gone, it fails and the eager engine takes over.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer

ClassT = TypeVar("ClassT", bound=type)


def dispatch_mode(
    handler: Callable[[Any, tuple[Any, ...], dict[str, Any]], Any],
) -> AbstractContextManager[Any]:
    """A context in which every ATen call becomes ``handler(operator, args, kwargs)``."""
    from torch.utils._python_dispatch import TorchDispatchMode

    mode = _with_a_handler(TorchDispatchMode)()
    mode.handler = handler
    return mode


@functools.cache
def _with_a_handler(base: Any) -> Any:
    class Mode(base):
        handler: Any
        supports_higher_order_operators = True

        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return "torch._dynamo" in sys.modules  # Otherwise its guard would load the compiler.

        def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            return self.handler(func, args, kwargs or {})

    return Mode


def decomposed(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any], keep: bool) -> Any:
    """The result by torch's own definition of ``operator`` in simpler ones, or ``NotImplemented``.

    With ``keep``, only a mere alias of other operators is decomposed.
    """
    from torch._decomp import decomposition_table

    definition = operator.decompose if keep else decomposition_table.get(operator, operator.decompose)
    return definition(*args, **kwargs)


def arguments_by_name(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    names = (argument.name for argument in operator._schema.arguments)
    return dict(zip(names, args, strict=False)) | kwargs


def written_arguments(operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
    """The tensors that this call changes in place."""
    given = arguments_by_name(operator, args, kwargs)
    formal = operator._schema.arguments
    written = (given.get(a.name) for a in formal if a.alias_info is not None and a.alias_info.is_write)
    return [tensor for tensor in written if isinstance(tensor, Tensor)]


def weighted_gradients(output: Tensor, inputs: Sequence[Tensor], weights: Tensor) -> Sequence[Tensor | None]:
    """``autograd.grad`` that keeps the graph, without the check of shapes that takes half a second to load SymPy."""
    if "sympy" in sys.modules or not (run := getattr(torch.autograd.graph, "_engine_run_backward", None)):
        return torch.autograd.grad(output, inputs, weights, retain_graph=True, allow_unused=True)
    return run((output,), (weights,), True, False, tuple(inputs), True, accumulate_grad=False)


def has_gradient_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks)


def edits_of(tensor: Tensor) -> int:
    """Grows whenever the tensor is changed in place."""
    return tensor._version


def contents_of(module: torch.nn.Module) -> list[Any]:
    """All that a module and those in it hold."""
    contents = [*vars(module).values(), *module._parameters.values(), *module._buffers.values()]
    for child in filter(None, module._modules.values()):
        contents += contents_of(child)
    return contents


def is_custom_backward(node: object) -> bool:
    """Whether a node of the autograd graph is the backward pass of an ``autograd.Function``."""
    from torch.autograd.function import BackwardCFunction

    return isinstance(node, BackwardCFunction)


def workers_of(value: Any) -> tuple[Any, int, Any] | None:
    """The data set, the number of workers and their ``worker_init_fn``, if ``value`` is a DataLoader's iterator."""
    from torch.utils.data.dataloader import _MultiProcessingDataLoaderIter

    if not issubclass(type(value), _MultiProcessingDataLoaderIter):
        return None
    return value._dataset, value._num_workers, value._worker_init_fn


def callback_setting(callback: object, argument: str) -> Any:
    """An argument that one of Lightning's callbacks keeps to itself."""
    return getattr(callback, f"_{argument}", None)


def sees_grad_scalers(optimizer_class: ClassT) -> ClassT:
    """Have a ``GradScaler`` mark the optimizer before it calls ``step``."""
    optimizer_class._step_supports_amp_scaling = True  # type: ignore[attr-defined]
    return optimizer_class


def remove_grad_scaler_marks(optimizer: object) -> bool:
    """Whether there were any."""
    vars(optimizer).pop("grad_scale", None)
    return vars(optimizer).pop("found_inf", None) is not None


def has_step_hooks(optimizer: Any) -> bool:
    module = sys.modules["torch.optim.optimizer"]
    own = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    return bool(own or module._global_optimizer_pre_hooks or module._global_optimizer_post_hooks)


def is_step_watched(optimizer: Any, plain_step: Callable[..., Any]) -> bool:
    """Whether a hook, a subclass or a wrapper must see each call of ``step``. A scheduler's wrapper need not."""
    wrapper = vars(optimizer).get("step")
    is_wrapped = wrapper is not None and not hasattr(wrapper, "_wrapped_by_lr_sched")
    return is_wrapped or type(optimizer).step is not plain_step or has_step_hooks(optimizer)


def mark_as_stepped(optimizer: Any) -> None:
    """As a scheduler's wrapper of ``step`` does, so that the scheduler gives no warning."""
    if "step" in vars(optimizer):
        optimizer._opt_called = True


def hooked_only_if_needed(step: Callable[..., Any]) -> Callable[..., Any]:
    """``step`` with torch's hooks and profiler mark, which take as long as a whole stage, where there are any."""
    hooked = Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def wrapper(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        is_needed = has_step_hooks(optimizer) or getattr(
            torch.autograd.profiler, "_is_profiler_enabled", True
        )
        return (hooked if is_needed else step)(optimizer, *args, **kwargs)

    wrapper.hooked = True  # type: ignore[attr-defined]
    return wrapper


def without_compiler(method: Callable[..., Any]) -> Callable[..., Any]:
    """One of ``Optimizer``'s methods, without the guard against ``torch.compile`` that takes a second to load it."""
    return method if "torch._dynamo" in sys.modules else getattr(method, "__wrapped__", method)


def holds_optimizer_hooks(attribute: str) -> bool:
    return attribute.startswith("_optimizer_")
