"""What a method keeps between stages, as typed records."""

from collections.abc import Callable, Sequence
from dataclasses import MISSING, is_dataclass
from typing import Any, ClassVar, get_args, get_origin, get_type_hints


class Memory:
    """Named fields of ``Stage.memory``, which the stage copies, saves and undoes. Declare them as in a dataclass.

    A field is stored under its name, so names are part of the checkpoint's format. Until it is set, and after
    ``del``, it has its default. Assign a new value, and never change one in place. Named tuples and dataclasses
    may be nested in a field, and are stored as plain values.
    """

    _required: ClassVar[frozenset[str]]

    def __init__(self, stored: dict[str, Any]) -> None:
        self._stored = stored

    def __init_subclass__(cls) -> None:
        cls._required = frozenset(cls.__annotations__.keys() - vars(cls).keys())
        for name, kind in cls.__annotations__.items():
            setattr(cls, name, _Field(name, kind, vars(cls).get(name, MISSING)))

    def clear(self) -> None:
        for name in type(self).__annotations__:
            self._stored.pop(name, None)

    @property
    def exists(self) -> bool:
        """Whether every field without a default has been set."""
        return self._required <= self._stored.keys()


class _Field:
    def __init__(self, name: str, kind: Any, default: Any) -> None:
        self.name, self.typed, self.default = name, _reader(kind), default

    def __get__(self, memory: Memory, owner: type) -> Any:
        stored = memory._stored
        if self.name not in stored and self.default is not MISSING:
            return self.default
        return stored[self.name] if self.typed is _as_it_is else self.typed(stored[self.name])

    def __set__(self, memory: Memory, value: Any) -> None:
        memory._stored[self.name] = value if self.typed is _as_it_is else _plain(value)

    def __delete__(self, memory: Memory) -> None:
        memory._stored.pop(self.name, None)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(value)  # A named tuple here holds numbers only.
    if isinstance(value, list):
        return list(map(_plain, value))
    return {name: _plain(part) for name, part in vars(value).items()} if is_dataclass(value) else value


def _reader(kind: Any) -> Callable[[Any], Any]:
    """The inverse of ``_plain``, for values of this type."""
    if get_origin(kind) is Sequence:
        item = _reader(*get_args(kind))
        return lambda plain: [item(part) for part in plain]
    if is_dataclass(kind) and isinstance(kind, type):
        parts = {name: _reader(part) for name, part in get_type_hints(kind).items()}
        return lambda plain: kind(**{name: read(plain[name]) for name, read in parts.items()})
    return getattr(kind, "_make", _as_it_is)


def _as_it_is(plain: Any) -> Any:
    return plain
