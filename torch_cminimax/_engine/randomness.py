"""The global generators that a loss may draw from, for dropout or augmentation."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode


def get_state(device: torch.device) -> tuple[Any, ...]:
    on_device = (
        None if device.type in ("cpu", "meta") else torch.get_device_module(device).get_rng_state(device)
    )
    return torch.get_rng_state(), on_device, random.getstate(), np.random.get_state()  # noqa: NPY002


def set_state(state: tuple[Any, ...], device: torch.device) -> None:
    on_host, on_device, python, numpy = state
    torch.set_rng_state(on_host)
    if on_device is not None:
        torch.get_device_module(device).set_rng_state(on_device, device)
    random.setstate(python)
    np.random.set_state(numpy)  # noqa: NPY002


def have_moved(state: tuple[Any, ...], device: torch.device) -> bool:
    """Whether anything has been drawn since ``get_state`` gave ``state``."""
    flat = [(*now[:3], *now[3]) for now in (state, get_state(device))]
    return not all(
        np.array_equal(a, b) if hasattr(a, "shape") else a == b for a, b in zip(*flat, strict=True)
    )


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Draw from ``seed`` inside, so that a run repeats exactly, and leave the user's generators untouched."""
    state = get_state(device)
    try:
        seed %= 2**32
        torch.default_generator.manual_seed(seed)
        if state[1] is not None:
            fresh = torch.Generator(device).manual_seed(seed)
            torch.get_device_module(device).set_rng_state(fresh.get_state(), device)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        yield
    finally:
        set_state(state, device)


class WithoutDropout(TorchFunctionMode):
    """For a model that is in training mode, and whose modules are not at hand."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*args, **without_dropout(kwargs or {}))


def without_dropout(kwargs: dict[str, Any]) -> dict[str, Any]:
    """The keywords of a call of any of torch's functions."""
    if "dropout_p" in kwargs:
        return kwargs | {"dropout_p": 0.0}
    is_random = "training" in kwargs and ("p" in kwargs or "need_weights" in kwargs)
    return kwargs | {"training": False} if is_random else kwargs
