"""Why a loss cannot be traced or lowered, and where in the user's code."""

import sys
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

import torch

_LIBRARIES = (str(Path(torch.__file__).parent), str(Path(__file__).parents[1]))


class Unsupported(Exception):
    """This engine cannot run the step; another may. The text completes "cannot run this loss: ..."."""


def is_users(frame: FrameType) -> bool:
    filename = frame.f_code.co_filename
    return not filename.startswith(_LIBRARIES) and not filename.startswith("<eval_with_key>")


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def is_users_call(origin: str) -> bool:
    """Whether a node's origin is from ``users_call``, and not "the gradient of" one or "the method's step"."""
    return not origin.startswith("the ")


def users_call(func: object) -> str:
    """``func`` and the line of the user's that is calling it."""
    frame = next(filter(is_users, _callers()))
    name = getattr(func, "__name__", str(func)).strip("_")
    return f"{name} at {frame.f_code.co_filename}:{frame.f_lineno}"
