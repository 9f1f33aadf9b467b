"""A second device, "sim", whose memory is the host's. It patches torch, so it needs a process of its own.

Like CUDA it refuses mixed devices (but for host scalars and host indices), ``numpy()`` and a host generator. It
notes every "wait", which is a read or a blocking upload, and every "upload". After an index that is out of range,
every call fails.
"""

import sys
from contextlib import contextmanager, nullcontext
from functools import cache
from types import SimpleNamespace

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
ON_HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
VIEWS = {"as_strided", "view", "_reshape_alias", "unfold"}
INDEXING = {"index", "index_put_", "_index_put_impl_"}
CHECKED_ON_HOST = {"_linalg_eigh", "_linalg_svd"}

traits = SimpleNamespace(has_float64=True, has_asserted=False)
_random, _storages, _listeners = torch.Generator(), {}, []

_setup_privateuseone_for_python_backend(
    "sim",
    backend_module=SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: True,
        current_device=lambda: 0,
        device_count=lambda: 1,
        _is_in_bad_fork=lambda: False,
        manual_seed_all=_random.manual_seed,
        get_amp_supported_dtype=lambda: [torch.bfloat16],
        get_rng_state=lambda device=None: _random.get_state(),
        set_rng_state=lambda state, device=None: _random.set_state(state),
    ),
)
DEVICE = torch.device("sim:0")


@contextmanager
def traffic():
    """A list that gets (kind, the package's line) for each wait and upload."""
    _listeners.append(heard := [])
    try:
        yield heard
    finally:
        _listeners.pop()


def _note(*kinds):
    frame = sys._getframe()
    while frame.f_back and "torch_cminimax" not in frame.f_globals.get("__name__", ""):
        frame = frame.f_back
    for heard in _listeners:
        heard += [(kind, f"{frame.f_globals['__name__']}:{frame.f_lineno}") for kind in kinds]


def _is_here(value):
    return isinstance(value, torch.Tensor) and not value.is_cpu


def _point(tensor, host):
    if host.dtype == torch.float64 and not traits.has_float64:
        raise TypeError("This device has no float64.")
    storage = host.untyped_storage()
    _storages[storage.data_ptr()] = storage  # Never freed.
    alias = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), DEVICE, storage.nbytes())
    set_ = aten.set_.source_Storage_storage_offset
    return set_.redispatch(ON_HOST, tensor, alias, host.storage_offset(), host.shape, host.stride())


def _host_view(value):
    if isinstance(value, torch.device) and value.type == "sim":
        return torch.device("cpu")
    if not _is_here(value):
        return value
    if not value.numel():
        return torch.empty(value.shape, dtype=value.dtype, device="cpu")
    storage = _storages[value.untyped_storage().data_ptr()]
    view = torch.empty(0, dtype=value.dtype, device="cpu")
    return view.set_(storage, value.storage_offset(), value.shape, value.stride())


def _copy(source, target, non_blocking=False):
    if _is_here(source) != _is_here(target):
        _note(*["wait"] if _is_here(source) else ["upload"] if non_blocking else ["upload", "wait"])
    _host_view(target).copy_(_host_view(source))
    return target


@cache
def _facts(operator):
    return operator._schema.name.partition("::")[2], {tag.name for tag in operator.tags}


def _map(function, value):
    """torch's pytrees would take most of the time."""
    return (
        type(value)([_map(function, x) for x in value])
        if isinstance(value, (tuple, list))
        else function(value)
    )


def _inspect(operator, args, kwargs, on_host):
    name, tags = _facts(operator)
    indices = [index for index in args[1] if index is not None] if name in INDEXING else []
    if kwargs.get("generator") or any(x.ndim and not any(x is index for index in indices) for x in on_host):
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but found sim:0 and cpu ({operator})"
        )
    if any(index.is_cpu for index in indices):
        _note("upload", "wait")
    by_position = indices and all(index.dtype != torch.bool for index in indices)
    has_unknown_shape = "dynamic_output_shape" in tags and not by_position
    if has_unknown_shape or "data_dependent_output" in tags or name in CHECKED_ON_HOST:
        _note("wait")


@contextmanager
def _own_generator():
    of_host = torch.get_rng_state()
    torch.set_rng_state(_random.get_state())
    yield
    _random.set_state(torch.get_rng_state())
    torch.set_rng_state(of_host)


def _run(operator, *args, **kwargs):
    if traits.has_asserted:
        raise RuntimeError("device-side assert triggered")
    name, tags = _facts(operator)
    if name in VIEWS:
        return operator.redispatch(ON_HOST, *args, **kwargs)
    if name == "_copy_from":
        return _copy(*args)
    originals, on_host = {}, []

    def moved_out(value):
        if (view := _host_view(value)) is not value:
            originals[id(view)] = value
        elif torch.is_tensor(value):
            on_host.append(value)
        return view

    views, options = _map(moved_out, args), {key: _map(moved_out, value) for key, value in kwargs.items()}
    _inspect(operator, args, kwargs, on_host)
    with _own_generator() if "nondeterministic_seeded" in tags else nullcontext():
        try:
            result = operator(*views, **options)
        except (IndexError, RuntimeError) as error:
            traits.has_asserted = "out of bounds" in str(error) or "out of range" in str(error)
            raise

    def moved_back(value):
        if not torch.is_tensor(value):
            return value
        if (original := originals.get(id(value))) is None:
            return _point(torch._C._acc.create_empty_tensor((0,), value.dtype), value)
        is_resized = (original.shape, original.stride()) != (value.shape, value.stride())
        return _point(original, value) if is_resized else original

    return _map(moved_back, result)


def _needs_kernel(name):
    """Whatever has a CPU kernel of its own gets one here too, and not a composite one."""
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    if name in ("aten::_copy_from", "aten::convolution", "aten::convolution_backward"):
        return True
    return name.startswith("aten::") and has(name, "CPU") and not has(name, "CompositeImplicitAutograd")


_libraries = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_libraries[0].fallback(_run, "PrivateUse1")
for _name in filter(_needs_kernel, torch._C._dispatch_get_all_op_names()):
    _packet, _, _overload = _name.removeprefix("aten::").partition(".")
    _operator = getattr(getattr(aten, _packet), _overload or "default")
    _libraries[1].impl(_operator, lambda *a, _op=_operator, **k: _run(_op, *a, **k), "PrivateUse1")

# A backend in Python can make no generator, and has no allocator with which to clone a storage.
_HostGenerator, _deepcopy = torch.Generator, torch.Tensor.__deepcopy__


class _Generator(_HostGenerator):
    def __new__(cls, device="cpu"):
        return _HostGenerator()


torch.Generator = _Generator
torch.Tensor.__deepcopy__ = lambda x, memo: (
    x.detach().clone().requires_grad_(x.requires_grad) if _is_here(x) else _deepcopy(x, memo)
)
