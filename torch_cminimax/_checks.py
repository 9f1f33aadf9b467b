"""Checks of arguments. Each takes the argument's name and value, and returns the value as a plain type."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

Check = Callable[[str, Any], Any]

MOST_GROUPS = 100
"""Of a problem. Every inner step moves every group's multipliers."""


def _number(name: str, value: Any, accepts: Callable[[float], bool], wanted: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not accepts(float(value)):
        raise ValueError(f"{name} must be {wanted}, got {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    return _number(name, value, lambda x: 0 < x < math.inf, "a finite number above 0")


def finite(name: str, value: Any) -> float:
    return _number(name, value, math.isfinite, "a finite number")


def non_negative(name: str, value: Any) -> float:
    return _number(name, value, lambda x: 0 <= x < math.inf, "a finite number, 0 or more")


def fraction(name: str, value: Any) -> float:
    return _number(name, value, lambda x: 0 < x <= 1, "a number in (0, 1]")


def share(name: str, value: Any) -> float:
    return _number(name, value, lambda x: 0 < x < 1, "a number above 0 and below 1")


def _integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    return int(value)


def count(name: str, value: Any) -> int:
    return _integer(name, value, 1)


def group_count(name: str, value: Any) -> int:
    if count(name, value) > MOST_GROUPS:
        raise ValueError(f"There can be at most {MOST_GROUPS} {name}, not {value}. Merge the small ones.")
    return int(value)


def whole_number(name: str, value: Any) -> int:
    return _integer(name, value, 0)


def one_of(*choices: str | None) -> Check:
    def checked(name: str, value: Any) -> Any:
        if not isinstance(value, str | None) or value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
        return value

    return checked


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return value


def function(name: str, value: Any) -> Callable[..., Any]:
    if not callable(value):
        raise ValueError(f"{name} must be a function, got {value!r}.")
    return value


def count_or_function(name: str, value: Any) -> int | Callable[..., int]:
    return value if callable(value) else count(name, value)


def either(special: str | None, check: Check) -> Check:
    """A check that also lets ``special`` (``None`` or ``"auto"``) through."""

    def checked(name: str, value: Any) -> Any:
        if isinstance(value, type(special)) and value == special:
            return value
        try:
            return check(name, value)
        except ValueError as error:
            raise ValueError(f"{error} It may also be {special!r}.") from None

    return checked
