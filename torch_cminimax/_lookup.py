"""Problems and methods by name, and the options that each takes, all read from the packages' exports."""

import difflib
import inspect
import pkgutil
import re
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any, TypeVar, get_args

from torch import nn

from torch_cminimax import optim, problems
from torch_cminimax.optim import ContinualOptimizer
from torch_cminimax.problems import Problem

T = TypeVar("T")


def find_problem(name: str) -> type[Problem]:
    """A problem by its name in any spelling, or by the dotted path of its class."""
    problem = _find(name, "problem", problems, Problem)
    if not _takes_features(problem):
        raise ValueError(
            f"{problem.__name__} cannot be trained on a file: its first argument is not the number of "
            "features. Use it from Python."
        )
    return problem


def find_method(name: str) -> type[ContinualOptimizer]:
    """An optimizer by its name in any spelling, or by the dotted path of its class."""
    return _find(name, "optimizer", optim, ContinualOptimizer)


def default_method(is_network: bool, options: Collection[str]) -> type[ContinualOptimizer]:
    """For a problem whose user named no method, and gave these options. Only AutoSaddle takes a tolerance."""
    return optim.ReplayAdam if is_network and "tol" not in options else optim.AutoSaddle


def has_hidden_layer(problem: Problem) -> bool:
    return isinstance(problem, problems.Network) or isinstance(getattr(problem, "hidden", None), nn.Module)


def problem_names() -> list[str]:
    return [name_of(found) for found in _exported(problems, Problem) if _takes_features(found)]


def method_names() -> list[str]:
    return [name_of(found) for found in _exported(optim, ContinualOptimizer)]


def name_of(kind: type) -> str:
    """What the command line calls a class: "robust-regression", or the dotted path of one from outside."""
    if kind not in _exported(problems, Problem) + _exported(optim, ContinualOptimizer):
        return f"{kind.__module__}.{kind.__qualname__}"
    return vars(kind).get("short_name") or re.sub(r"(?<=[a-z])(?=[A-Z])", "-", kind.__name__).lower()


def predicts(problem: type[Problem]) -> bool:
    return problem.predict is not Problem.predict


def keywords(kind: type) -> dict[str, Any]:
    """The options of a class's constructor with their defaults, those passed on to its bases included."""
    found: dict[str, Any] = {}
    passed_on: Collection[str] | None = None
    for constructor in (vars(base)["__init__"] for base in kind.__mro__ if "__init__" in vars(base)):
        parameters = list(inspect.signature(constructor).parameters.values())[1:]
        for parameter in parameters:
            is_option = parameter.kind is parameter.KEYWORD_ONLY or parameter.default is not parameter.empty
            if is_option and (passed_on is None or parameter.name in passed_on):
                found.setdefault(parameter.name, parameter.default)
        if not parameters or parameters[-1].kind is not inspect.Parameter.VAR_KEYWORD:
            break
        if passed_on is None and (unpacked := get_args(parameters[-1].annotation)):
            passed_on = getattr(unpacked[0], "__annotations__", None)
    return found


def require_known(options: Mapping[str, Any], known: Collection[str], kind: type) -> None:
    for option in options:
        if option not in known:
            offer = f"Its options are {', '.join(known)}." if known else "It has none."
            raise ValueError(f"{name_of(kind)} has no option {option!r}. {offer}")


def _find(name: str, what: str, package: ModuleType, base: type[T]) -> type[T]:
    if "." in name:
        return _import(name, what, base)
    exported = _exported(package, base)
    for kind in exported:
        if _letters(name) in (_letters(kind.__name__), _letters(name_of(kind))):
            return kind
    names = problem_names() if package is problems else method_names()
    near = "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(name.lower(), names, 1))
    raise ValueError(
        f"There is no {what} {name!r}.{near} Choose from {', '.join(names)}, or give a class's dotted path."
    )


def _import(path: str, what: str, base: type[T]) -> type[T]:
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise ValueError(f"The {what} {path} cannot be imported: {error}.") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(f"The {what} {path} must be a subclass of {base.__name__}.")
    return found


def _exported(package: ModuleType, base: type) -> list[Any]:
    members = (getattr(package, name) for name in package.__all__)
    return [found for found in members if isinstance(found, type) and base in found.__mro__[1:]]


def _takes_features(problem: type) -> bool:
    return list(inspect.signature(problem).parameters)[:1] == ["features"]


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).casefold()
