"""From the flags to a problem, a method's options and a device, each refused early if it cannot work."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torch_cminimax._history.reservoir import as_reservoir
from torch_cminimax._learner.sizes import build_problem, grows
from torch_cminimax._lookup import find_problem, keywords, name_of, require_known
from torch_cminimax.cli._flags import Options, spelled
from torch_cminimax.cli._inputs import say
from torch_cminimax.cli._settings import Method, Model, StreamSettings, options_of
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem
from torch_cminimax.problems._classification import RULE

METHOD_FLAGS = ("lr", "inner_steps", "alpha", "batch_size", "window", "memory")
RIVALS = {"bound": "ratio_bound", "threshold": "positive_rate"}
_SET_BY_THE_COMMAND = ("engine", "seed", "history", "sharded")


def problem_options(settings: StreamSettings) -> Options:
    """The given options and flags, and the defaults of the rest, which a later release might change."""
    kind, flags = find_problem(settings.problem), options_of(Model, settings)
    from_data = ("classes", "groups", "weighted") if grows(kind) else ("classes",)
    known = {name: default for name, default in keywords(kind).items() if name not in from_data}
    known |= {"model": None} if grows(kind) else {}
    require_known(settings.problem_options, known, kind)
    lacking = [name for name in flags if name not in known]
    if lacking := lacking + ["weight"] * (settings.weight is not None and not grows(kind)):
        takers = "classification" + " or regression" * (lacking[0] not in ("fairness", "class_weight", *RULE))
        raise ValueError(f"{name_of(kind)} takes no {spelled(lacking[0])}. Give --problem {takers}.")
    for name in flags.keys() & settings.problem_options.keys():
        if flags[name] != settings.problem_options[name]:
            say(
                f"{spelled(name)} {flags[name]} overrules the problem's option, {settings.problem_options[name]}."
            )
    plain = {name: default for name, default in known.items() if isinstance(default, int | float | str)}
    options = plain | settings.problem_options | flags
    if grows(kind):
        check_rule_flags(flags, options)
    if grows(kind) and options.get("model") == "linear" and options["hidden"]:
        raise ValueError("A linear model has no hidden layer. Leave out --hidden, or give --model network.")
    if "tail" in flags and grows(kind) and options["objective"] != "cvar":
        raise ValueError("--tail needs --objective cvar.")
    return options


def check_rule_flags(flags: Options, options: Options) -> None:
    for name in ("bound", "ratio_bound"):
        if name in flags and not options.get("fairness"):
            raise ValueError(f"{spelled(name)} needs --fairness.")
    for name, other in RIVALS.items():
        if name in flags and other in flags:
            raise ValueError(f"{spelled(other)} stands in place of {spelled(name)}. Give one of them.")


def is_grown(settings: StreamSettings) -> bool:
    """Whether the model has trees or hidden units that are grown from the rows."""
    is_built_in = grows(find_problem(settings.problem))
    return is_built_in and settings.problem_options.get("model", "linear") != "linear"


def require_room(settings: StreamSettings, sizes: Options, rows: int) -> None:
    room = (sizes | settings.problem_options).get("rows") if "rows" in sizes else rows
    if isinstance(room, int) and room < rows:
        raise ValueError(
            f"{settings.problem} has a variable for each of {room:,} rows, so it cannot take {rows:,}. "
            "Start a run on all rows, or one with room to spare: --problem-options.rows=N."
        )


def new_problem(settings: StreamSettings, sizes: Options, rule: Options | None = None) -> Problem:
    kind = find_problem(settings.problem)
    options = settings.problem_options | (rule or {})
    with _blaming(kind):
        return build_problem(kind, sizes, options, settings.seed).to(getattr(torch, settings.dtype))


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


def leaves_method_open(settings: Method) -> bool:
    return settings.optimizer is None and method_options(settings).keys() <= {"window", "memory"}


def most_rows(settings: Method) -> int | None:
    """The size of the window or the memory, if there is one."""
    options = method_options(settings)
    return options.get("window") or options.get("memory")


def new_optimizer(
    method: type[ContinualOptimizer], groups: list[Options], problem: Problem, **options: Any
) -> ContinualOptimizer:
    if "memory" in options:
        options["memory"] = as_reservoir(options["memory"])
    return method(groups, problem.loss, **options)


def check_method(method: type[ContinualOptimizer], options: Options, problem: Problem) -> None:
    require_known(options, method_keywords(method), method)
    with _blaming(method):
        new_optimizer(method, problem.param_groups(), problem, seed=0, **options)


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
