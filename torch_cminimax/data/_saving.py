"""The parts of an encoding as plain data, and back."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch_cminimax.data._features import Number, Numbered, OneHot
from torch_cminimax.data._labels import Classes, Quantity, Split
from torch_cminimax.data._layout import Layout

# These names, and those of the classes' fields, are the saved format: changing one needs a new version.
VERSION = 1
_PARTS = {part.__name__: part for part in (Number, OneHot, Numbered, Quantity, Classes, Split, Layout)}


def to_plain(value: Any) -> Any:
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    return {"kind": type(value).__name__, **asdict(value)} if type(value).__name__ in _PARTS else value


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if isinstance(value, Mapping):
        return _PARTS[value["kind"]](**{name: item for name, item in value.items() if name != "kind"})
    return value
