"""A method's hyperparameters as attributes that are checked, saved, and safe under Lightning."""

from typing import Any, Generic, TypeVar

from torch_cminimax._checks import Check

T = TypeVar("T")


class Setting(Generic[T]):
    """An attribute of an optimizer that ``check(name, value)`` guards and ``state_dict`` saves.

    Values live in a dict that Lightning's wrapper shares, so a write through it reaches the optimizer.
    """

    def __init__(self, check: Check) -> None:
        self.check = check

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, optimizer: Any, owner: type | None = None) -> T:
        return self if optimizer is None else optimizer._settings[self._name]  # type: ignore[return-value]

    def __set__(self, optimizer: Any, value: T) -> None:
        optimizer._settings[self._name] = self.check(self._name, value)
