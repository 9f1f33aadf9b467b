"""The parts of an encoding as plain data, and back."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch_cminimax.data._cells.notation import Notation
from torch_cminimax.data._encoding.calendar import Date
from torch_cminimax.data._encoding.features import Number, Numbered, OneHot
from torch_cminimax.data._encoding.groups import Combinations
from torch_cminimax.data._encoding.labels import Classes, Quantity, Split, Weight
from torch_cminimax.data._encoding.units import Magnitude
from torch_cminimax.data._errors import DataError
from torch_cminimax.data._layout import Layout

# These names, and those of the classes' fields, are the saved format: changing one needs a new version.
VERSION = 3
_FEATURES = Number, OneHot, Date, Numbered
_LABELS = Quantity, Classes, Split, Combinations, Weight
_PARTS = {part.__name__: part for part in (*_FEATURES, *_LABELS, Layout, Notation, Magnitude)}
# Version 1 saved no notation, and goes on reading each file by its own cells.
_ADDED_BY_VERSION_2: dict[str, Any] = {"weight": None, "notation": None, "empty": [], "notes": []}
ADDED_BY_VERSION_3: dict[str, Any] = {"added": [], "magnitudes": [], "unknown_groups": False}


def migrated(saved: Any) -> Mapping[str, Any]:
    version = saved.get("version") if isinstance(saved, Mapping) else None
    if not isinstance(version, int) or version not in range(1, VERSION + 1):
        raise DataError(
            f"Not a saved encoding of version 1 to {VERSION}, which this release reads: found {version}."
        )
    return {
        **(_ADDED_BY_VERSION_2 if version < 2 else {}),
        **(ADDED_BY_VERSION_3 if version < 3 else {}),
        **saved,
    }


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
