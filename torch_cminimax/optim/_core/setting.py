"""A method's hyperparameters as attributes that are checked, saved, and safe under Lightning."""

from dataclasses import MISSING
from typing import Any, Generic, TypeVar

from torch_cminimax._checks import Check

T = TypeVar("T")


class HasSettings:
    _settings: dict[str, Any]
    """Lightning's wrapper shares this dict, so a write through the wrapper reaches the optimizer."""


class Setting(Generic[T]):
    """An attribute of an optimizer that ``check(name, value)`` guards and ``state_dict`` saves.

    A setting that is added to a released method gives as ``formerly`` the value that older states stand for.
    """

    def __init__(self, check: Check, *, formerly: Any = MISSING) -> None:
        self.check, self.formerly = check, formerly

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, optimizer: HasSettings | None, owner: type | None = None) -> T:
        return self if optimizer is None else optimizer._settings[self._name]  # type: ignore[return-value]

    def __set__(self, optimizer: HasSettings, value: T) -> None:
        optimizer._settings[self._name] = self.check(self._name, value)


def former_values(method: type) -> dict[str, Any]:
    members = {name: member for kind in reversed(method.__mro__) for name, member in vars(kind).items()}
    return {k: v.formerly for k, v in members.items() if isinstance(v, Setting) and v.formerly is not MISSING}
