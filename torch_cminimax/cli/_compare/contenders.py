"""The methods to compare, each with the grid of options to try."""

import itertools
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch_cminimax import _checks
from torch_cminimax._lookup import find_method
from torch_cminimax.cli._compare.settings import CompareSettings
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._models import check_method, method_keywords, new_optimizer
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem

THE_PAPERS = ("CSVRG", "CSVRE", "SGDA", "SVRG", "LSVRE")


@dataclass(frozen=True)
class Contender:
    """One entry of ``--methods``.

    Attributes:
        group: The title of its panel in the plots.
        grid: Each choice of options to try. Beside the constructor's, one may hold ``max_lr``.
        calls_per_stage: The method sits out a stage while it has spent more than this on average.
    """

    name: str
    group: str
    method: type[ContinualOptimizer]
    grid: list[Options]
    calls_per_stage: int | None
    tune_stages: int | None

    @property
    def title(self) -> str:
        return f"{self.name} ({self.group})" if self.group else self.name

    def neighbors(self, options: Options) -> Iterator[Options]:
        """The choices one place away in one option: among numbers the next smaller, then the next larger."""
        for key, value in options.items():
            values = [other[key] for other in self.grid if other | {key: value} == options]
            if all(isinstance(each, Real) for each in values):
                values = sorted(set(values))
            place = values.index(value)
            for other in values[max(place - 1, 0) : place] + values[place + 1 : place + 2]:
                yield options | {key: other}

    def check(self, problem: Problem) -> None:
        for options in self.grid:
            check_method(self.method, {k: v for k, v in options.items() if k != "max_lr"}, problem)
            if "max_lr" in options:
                _checks.positive("max_lr", options["max_lr"])
                has_max_player = any(group.get("maximize") for group in problem.param_groups())
                if not has_max_player or "lr" not in method_keywords(self.method):
                    raise ValueError(
                        f"{self.title}: max_lr needs a max player and a method with a step size."
                    )

    def build(self, problem: Problem, options: Options, engine: str, seed: int) -> ContinualOptimizer:
        options, groups = dict(options), problem.param_groups()
        if max_lr := options.pop("max_lr", None):
            groups = [group | {"lr": max_lr} if group.get("maximize") else group for group in groups]
        return new_optimizer(self.method, groups, problem, engine=engine, seed=seed, **options)


def read_contenders(settings: CompareSettings) -> list[Contender]:
    entries = settings.methods or [{"optimizer": name} for name in THE_PAPERS]
    contenders = [_contender(dict(entry), settings) for entry in entries]
    if settings.lr and all("lr" in entry or not _has_step_size(entry["optimizer"]) for entry in entries):
        raise ValueError("--lr would go unused: each method sets its own step size, or has none.")
    for title, count in Counter(contender.title for contender in contenders).items():
        if count > 1:
            raise ValueError(f"Two methods are called {title}. Give each a name or a group of its own.")
    if settings.only is None:
        return contenders
    known = dict.fromkeys(label for each in contenders for label in (each.name, each.group) if label)
    wanted = {label.casefold() for label in settings.only}
    if unknown := wanted - {label.casefold() for label in known}:
        raise ValueError(f"--only {min(unknown)!r} is none of the names and groups: {', '.join(known)}.")
    return [each for each in contenders if wanted & {each.name.casefold(), each.group.casefold()}]


def _contender(entry: Options, settings: CompareSettings) -> Contender:
    method = find_method(entry.pop("optimizer"))
    name, group = str(entry.pop("name", method.__name__)), str(entry.pop("group", ""))
    count = _checks.either(None, _checks.count)
    calls_per_stage = count("calls_per_stage", entry.pop("calls_per_stage", None))
    tune_stages = count("tune_stages", entry.pop("tune_stages", settings.tune_stages))
    if settings.lr and "lr" in method_keywords(method):
        entry.setdefault("lr", settings.lr)
    axes = {key: values if isinstance(values, list) else [values] for key, values in entry.items()}
    if empty := [key for key, values in axes.items() if not values]:
        raise ValueError(f"{name} has an empty list of values for {empty[0]}.")
    grid = [
        dict(zip(axes, map(_number, values), strict=True)) for values in itertools.product(*axes.values())
    ]
    return Contender(name, group, method, grid, calls_per_stage, tune_stages)


def _has_step_size(optimizer: str) -> bool:
    return "lr" in method_keywords(find_method(optimizer))


def _number(value: Any) -> Any:
    """PyYAML takes 1e-3 for text."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value
