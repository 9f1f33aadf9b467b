"""From the flags to a problem, a method's options and a device, each refused early if it cannot work."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torch_cminimax._lookup import find_problem, keywords, name_of, require_known
from torch_cminimax.cli._flags import Options, spelled
from torch_cminimax.cli._inputs import Inputs
from torch_cminimax.cli._settings import Method, StreamSettings
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem

METHOD_FLAGS = ("lr", "inner_steps", "alpha", "batch_size")
_SET_BY_THE_COMMAND = ("engine", "seed", "history", "sharded")


def problem_options(settings: StreamSettings) -> Options:
    """The given options, and the defaults of the rest, which a later release might change."""
    kind = find_problem(settings.problem)
    known = {name: default for name, default in keywords(kind).items() if name != "classes"}
    require_known(settings.problem_options, known, kind)
    plain = {name: default for name, default in known.items() if isinstance(default, int | float | str)}
    return plain | settings.problem_options


def problem_sizes(kind: type[Problem], inputs: Inputs) -> dict[str, int]:
    """The problem's arguments that the data decides."""
    encoding, wanted = inputs.encoding, inspect.signature(kind).parameters
    sizes = {"features": encoding.width, "classes": len(encoding.classes or ()), "rows": len(inputs.streamed)}
    return {name: size for name, size in sizes.items() if name in wanted}


def require_room(settings: StreamSettings, sizes: dict[str, int], rows: int) -> None:
    room = (sizes | settings.problem_options).get("rows") if "rows" in sizes else rows
    if isinstance(room, int) and room < rows:
        raise ValueError(
            f"{settings.problem} has a variable for each of {room:,} rows, so it cannot take {rows:,}. "
            "Start a run on all rows, or one with room to spare: --problem-options.rows=N."
        )


def build_problem(settings: StreamSettings, sizes: dict[str, int]) -> Problem:
    kind = find_problem(settings.problem)
    with _blaming(kind), torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)
        return kind(**sizes | settings.problem_options).to(getattr(torch, settings.dtype))


def method_keywords(method: type[ContinualOptimizer]) -> Options:
    """The options that a user can give this method, with their defaults."""
    return {name: default for name, default in keywords(method).items() if name not in _SET_BY_THE_COMMAND}


def method_options(settings: Method) -> Options:
    """The method's options, whether they have a flag of their own or not."""
    flags = {name: value for name in METHOD_FLAGS if (value := getattr(settings, name)) is not None}
    for name in settings.optimizer_options:
        if name in flags:
            raise ValueError(f"{name} is given twice, as {spelled(name)} and in --optimizer-options.")
    return flags | settings.optimizer_options


def check_method(method: type[ContinualOptimizer], options: Options, problem: Problem) -> None:
    require_known(options, method_keywords(method), method)
    with _blaming(method):
        method(problem.param_groups(), problem.loss, seed=0, **options)


def find_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"--device is cpu, cuda or cuda:N, not {name!r}.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"--device {name} needs a GPU, and this PyTorch ({torch.__version__}) finds "
            f"{torch.cuda.device_count() or 'none'}. Give --device cpu, or install PyTorch for CUDA."
        )
    return device


@contextmanager
def _blaming(kind: type) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name_of(kind)}: {error}") from error
