"""Why a loss cannot be traced or lowered, and where in the user's code."""

import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import FrameType, TracebackType

import torch

from torch_cminimax import _torch_internals
from torch_cminimax._errors import NotAMeanError

_LIBRARIES = (
    *(f"{folder}{os.sep}" for folder in (Path(torch.__file__).parent, Path(__file__).parents[1])),
    _torch_internals.__file__,
)


class Unsupported(Exception):
    """This engine cannot run the step; another may. The text completes "cannot run this loss: ..."."""


_LET_THROUGH = Unsupported, NotAMeanError, MemoryError, torch.OutOfMemoryError


class failing_as_unsupported:
    """Turns any failure into ``Unsupported``, but for those that every engine would meet."""

    def __init__(self, doing: str, *, runs_users_code: bool) -> None:
        self._doing = doing
        self._runs_users_code = runs_users_code

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if not isinstance(error, Exception) or isinstance(error, _LET_THROUGH):
            return
        *_, (frame, _) = traceback.walk_tb(trace)
        if not (self._runs_users_code and _is_users(frame)):
            summary = [type(error).__name__, *str(error).strip().splitlines()[:1]]
            raise Unsupported(f"{self._doing} it failed ({': '.join(summary)})") from error


def _is_users(frame: FrameType) -> bool:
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


def users_frame() -> FrameType:
    return next(filter(_is_users, _callers()))


def users_call(func: object) -> str:
    """``func`` and the line of the user's that is calling it."""
    frame = users_frame()
    name = getattr(func, "__name__", str(func)).strip("_")
    return f"{name} at {frame.f_code.co_filename}:{frame.f_lineno}"
