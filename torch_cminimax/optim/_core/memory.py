"""What a method keeps between stages, as typed records."""

from collections.abc import Callable, Container, Sequence
from dataclasses import MISSING, is_dataclass
from typing import Any, ClassVar, get_args, get_origin, get_type_hints

from torch import Tensor

_OWN_ATTRIBUTES = {"_stored", "_unsaved", "_buffers", "_outdated", "_wait"}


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


class Variable:
    """One field of a record. Its ``__get__`` and ``__set__`` run at every stage, and so are kept lean."""

    def __init__(self, default: Any = MISSING, key: str = "", is_saved: bool = True) -> None:
        self.default = default
        self.key = key
        self.is_saved = is_saved

    def declare(self, name: str, kind: Any) -> None:
        self.name = name
        self.key = self.key or name
        reader = _reader(kind)
        self._typed = reader if self.is_saved and reader is not _as_it_is else None

    def __get__(self, record: Any, owner: type) -> Any:
        if record is None:
            return self
        if self in record._outdated:
            record._wait()
            return record._buffers.fetch(self)
        try:
            value = (record._stored if self.is_saved else record._unsaved)[self.key]
        except KeyError:
            if self.default is MISSING:
                message = f"{owner.__name__}.{self.name} has no value yet. Set it in prepare_state."
                raise AttributeError(message) from None
            return self.default
        return self._typed(value) if self._typed else value

    def __set__(self, record: "Memory", value: Any) -> None:
        if self in record._buffers:
            self._release(record)
        values = record._stored if self.is_saved else record._unsaved
        values[self.key] = _plain(value) if self._typed else value

    def __delete__(self, record: "Memory") -> None:
        if self in record._buffers:
            self._release(record)
        self.holder_in(record).pop(self.key, None)

    def holder_in(self, record: "Memory") -> dict[str, Any]:
        return record._stored if self.is_saved else record._unsaved

    def _release(self, record: "Memory") -> None:
        record._wait()
        record._buffers.release(self)


class Memory:
    """Named fields of ``Stage.memory``, which the stage copies, saves and undoes. Declare them as in a dataclass.

    A field is stored under its name, so names are part of the checkpoint's format. Until it is set, and after
    ``del``, it has its default. Assign a new value, and never change one in place. Named tuples and dataclasses
    may be nested in a field, and are stored as plain values.
    """

    _variables: ClassVar[dict[str, Variable]] = {}
    _required: ClassVar[frozenset[str]]
    _unsaved: dict[str, Any]
    _buffers: Any = ()
    _outdated: Container[Variable] = ()
    _wait: Callable[[], None]

    def __init__(self, stored: dict[str, Any]) -> None:
        self._stored = stored

    def __init_subclass__(cls) -> None:
        for name, kind in cls.__annotations__.items():
            if name.startswith("_") or hasattr(Memory, name):
                raise TypeError(
                    f"{cls.__name__} cannot have a field {name!r}, as a record keeps that name. Rename it."
                )
            declared = vars(cls).get(name, MISSING)
            variable = declared if isinstance(declared, Variable) else Variable(declared)
            variable.declare(name, kind)
            setattr(cls, name, variable)
        members = {name: member for kind in reversed(cls.__mro__) for name, member in vars(kind).items()}
        cls._variables = {name: member for name, member in members.items() if isinstance(member, Variable)}
        cls._required = frozenset(
            v.key for v in cls._variables.values() if v.is_saved and v.default is MISSING
        )

    def clear(self) -> None:
        """Delete every field that is saved."""
        for name, variable in self._variables.items():
            if variable.is_saved:
                delattr(self, name)

    @property
    def exists(self) -> bool:
        """Whether every field that is saved and has no default has been set."""
        return self._required <= self._stored.keys()


def unsaved(default: Any = MISSING) -> Any:
    """Declares a field of a ``State`` that no checkpoint holds, since ``prepare_state`` can make it again."""
    return Variable(default, is_saved=False)


def saved_as(key: str) -> Any:
    return Variable(key=key)


class State(Memory):
    """All that a method keeps. A subclass declares its fields as a dataclass does, and is its ``state_type``.

    A field holds a tensor or a plain value, and checkpoints hold it under its name. Assign new values, and never
    change one in place, so that a failed stage leaves no trace. Until it is set, a field has its default.
    ``exists`` is false at the first stage, and again when the trainable parameters or their dtype have changed.

    A field that ``prepare_state`` makes from the others is declared with ``= State.unsaved()``.

    Attributes:
        z: The trainable parameters as one vector. A stage begins at it, and leaves its output in it.
    """

    z: Tensor = unsaved()
    unsaved = staticmethod(unsaved)

    def __init__(self, stored: dict[str, Any]) -> None:
        self._stored = stored
        self._unsaved = {}

    @classmethod
    def _carried_over(cls, memory: dict[str, Any], space: Any) -> dict[str, Any]:
        return {}


def carried_over(kind: type[State], memory: dict[str, Any], space: Any) -> dict[str, Any]:
    """What stays of a memory that was made for other trainable parameters."""
    return kind._carried_over(memory, space)


def saved_keys(kind: type[State]) -> set[str]:
    return {variable.key for variable in kind._variables.values() if variable.is_saved}


def fields_holding(state: State, kind: type) -> list[str]:
    """Without waiting for any step."""
    return [name for name, v in state._variables.items() if type(v.holder_in(state).get(v.key)) is kind]


def require_only_fields(state: State) -> None:
    if not vars(state).keys() <= _OWN_ATTRIBUTES:
        raise AttributeError(
            f"{type(state).__name__} has no field {min(vars(state).keys() - _OWN_ATTRIBUTES)!r}, so no checkpoint "
            "would hold it. Declare it in a subclass of State, and make that the method's state_type."
        )


def share_with_queue(state: State, buffers: Any, wait: Callable[[], None]) -> None:
    """Queued steps work on ``Buffers``. Whoever reads or sets one of their fields must ``wait`` for the steps."""
    state._buffers = buffers
    state._outdated = buffers.outdated
    state._wait = wait
