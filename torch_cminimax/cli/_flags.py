"""A dataclass's fields as flags, and the kinds of value that they take from a shell or from YAML."""

import argparse
import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from jsonargparse import ArgumentParser, Namespace

Options = dict[str, Any]


class _BadValue(argparse.ArgumentTypeError, ValueError):
    """argparse shows the message of the one for a flag, and jsonargparse that of the other for YAML."""


def _convert(kind: Callable[[Any], Any], value: Any) -> Any:
    try:
        return kind(value)
    except ValueError as error:
        raise _BadValue(error) from None


def flag(kind: Any, purpose: str, default: Any = None, metavar: str | None = None, **more: Any) -> Any:
    """A field that is also a flag. With ``positional=True`` it is an argument without a name."""
    if default not in (None, {}):
        purpose += f" Default: {default}."
    if inspect.isfunction(kind):  # A partial has no name for jsonargparse to look up, which would load torch.
        kind = functools.partial(_convert, kind)
    metadata = {"type": kind, "help": purpose, "metavar": metavar} | more
    return dataclasses.field(default_factory=lambda: {} if default == {} else default, metadata=metadata)


def switch(purpose: str) -> Any:
    """A flag that takes no value."""
    return dataclasses.field(
        default=None, metadata={"action": "store_true", "default": None, "help": purpose}
    )


def spelled(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_flags(parser: ArgumentParser, settings: type) -> None:
    """Each class that ``settings`` inherits from becomes a group, with its docstring as the title."""
    parser.add_argument(
        "--config",
        action="config",
        metavar="FILE",
        help="A YAML file of options, which flags overrule.",
    )
    fields = {field.name: field for field in dataclasses.fields(settings)}
    for base in settings.__mro__:
        names = [name for name in inspect.get_annotations(base) if name in fields]
        group = parser.add_argument_group((base.__doc__ or "").rstrip(".")) if names else parser
        for name in names:
            details = dict(fields.pop(name).metadata)
            if details.get("nargs") == "?":  # Or its absence would overwrite what --config gave.
                details["default"] = argparse.SUPPRESS
            group.add_argument(name if details.pop("positional", False) else spelled(name), **details)


def given_flags(parsed: Namespace, settings: type) -> Options:
    """Only what the user gave, since a saved run or a method may have its own say about the rest."""
    values = {field.name: parsed.get(field.name) for field in dataclasses.fields(settings)}
    return {name: value for name, value in values.items() if value is not None}


def merged(mappings: Iterable[Options], source: str) -> Options:
    together: Options = {}
    for mapping in mappings:
        for key, value in mapping.items():
            if key in together and together[key] != value:
                raise ValueError(f"{source} gives {key} two values, {together[key]} and {value}. Keep one.")
            together[key] = value
    return together


def takes_texts(field: dataclasses.Field[Any]) -> bool:
    return getattr(field.metadata.get("type"), "args", ()) == (texts,)


def text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"expected text, got {value!r}. In YAML, put it in quotes.")
    return str(value)


def texts(value: Any) -> str | list[str]:
    return [text(item) for item in value] if isinstance(value, list) else text(value)


def truth(value: Any) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise ValueError(f"expected true or false, got {value!r}.")
    return str(value).lower() == "true"


def one_of(*choices: str) -> Callable[[Any], str]:
    def choice(value: Any) -> str:
        for known in choices:
            if known.replace("-", "_") == str(value).replace("-", "_"):
                return known
        raise ValueError(f"expected one of {', '.join(choices)}, got {value!r}.")

    return choice


def _numbers(kind: Callable[[str], Any], least: float, wanted: str) -> Callable[[Any], Any]:
    def parse(value: Any) -> Any:
        try:
            if least <= (parsed := kind(str(value))) < 2**63:
                return parsed
        except ValueError:
            pass
        raise ValueError(f"expected {wanted}, got {value!r}.")

    return parse


count = _numbers(int, 1, "a whole number, 1 or more")
whole_number = _numbers(int, 0, "a whole number, 0 or more")
number = _numbers(float, 0, "a number, 0 or more")
_above_zero = _numbers(float, math.ulp(0), "a number above 0, or auto")


def step_size(value: Any) -> float | str:
    return value if value == "auto" else _above_zero(value)


def number_or_auto(value: Any) -> float | str:
    return value if value == "auto" else number(value)


def class_weights(value: Any) -> str | dict[str, float]:
    if value == "balanced":
        return value
    # A label may hold = or a comma itself, as <=50K does.
    pairs = re.findall(r"(.+?)=\s*([-+\d.eE]+)\s*(?:,|$)", value) if isinstance(value, str) else []
    if not isinstance(value, dict) and not (pairs and value.rstrip(", ").endswith(pairs[-1][1])):
        raise ValueError(f"expected balanced, or weights by label such as yes=5,no=1, got {value!r}.")
    return merged(({text(label).strip(): number(weight)} for label, weight in pairs or value.items()), "it")


def share_or_file(value: Any) -> float | str:
    try:
        share = float(text(value))
    except ValueError:
        return text(value)
    if not 0 <= share < 1:
        raise ValueError(f"expected a share from 0 to below 1, or a file, got {value!r}.")
    return share
