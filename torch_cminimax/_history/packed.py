"""Rows of any length or structure, each kept as bytes, for an optimizer with a ``collate_fn``.

They are pickles of data alone. Reading one builds plain containers and records, and calls no function that it names,
since a checkpoint that was loaded with ``weights_only`` must not run code later.
"""

import enum
import io
import pickle
import sys
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._history.arrays import raw_bytes
from torch_cminimax._history.batches import NamedFields
from torch_cminimax._tensors import is_finite


class PackedRows:
    """It answers the few calls that are made of a field, as a vector would."""

    layout = torch.strided
    ndim = 1

    def __init__(self, items: list[bytes]) -> None:
        self.items = items
        self.shape = (len(items),)

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, rows: slice | list[int] | Tensor) -> "PackedRows":
        if isinstance(rows, slice):
            return PackedRows(self.items[rows])
        return PackedRows([self.items[row] for row in rows])

    def clone(self) -> "PackedRows":
        return self

    to_dense = clone

    def joined(self) -> Tensor:
        return torch.from_numpy(np.frombuffer(b"".join(self.items), np.uint8).copy())

    def unpacked(self) -> list[Any]:
        return [_RowReader(io.BytesIO(item)).load() for item in self.items]


def pack(rows: Sequence[Any]) -> PackedRows:
    items = []
    for number, row in enumerate(rows):
        try:
            _RowWriter(file := io.BytesIO(), protocol=4).dump(row)
            _RowReader(io.BytesIO(file.getvalue())).load()
        except (pickle.PickleError, AttributeError, TypeError) as error:
            raise ValueError(f"Row {number} cannot be kept, and no row of this batch was. {error}") from error
        items.append(file.getvalue())
    return PackedRows(items)


class _RowWriter(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.layout == torch.strided:
            _require_finite(is_finite(value.detach()))
            return _tensor, (
                bytes(raw_bytes(value)),
                str(value.dtype).removeprefix("torch."),
                tuple(value.shape),
            )
        if isinstance(value, np.str_ | np.bytes_):
            return type(value.item()), (value.item(),)
        if (
            type(value) in (np.ndarray, np.memmap) or isinstance(value, np.generic)
        ) and value.dtype.kind != "V":
            _require_finite(value.dtype.kind != "f" or bool(np.isfinite(value).all()))
            contents = value.ravel().tolist() if value.dtype == object else value.tobytes()
            return _array, (contents, value.dtype.str, value.shape, isinstance(value, np.generic))
        if (images := sys.modules.get("PIL.Image")) and isinstance(value, images.Image):
            return _image, (
                value.mode,
                value.size,
                value.tobytes(),
                value.getpalette(),
                value.info.get("transparency"),
            )
        if (
            isinstance(value, Mapping) and type(value) is not dict
        ):  # A tokenizer's has the tokenizer's objects too.
            return NamedFields, (dict(value),)
        return NotImplemented


class _RowReader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found: Any = sys.modules.get(module)  # Nothing is imported.
        for part in name.split("."):
            found = getattr(found, part, None)
        if any(found is allowed for allowed in _ALLOWED) or _is_plain_class(found):
            return found
        if any(found is allowed for allowed in torch.serialization.get_safe_globals()):
            return found
        raise pickle.UnpicklingError(
            f"A row holds {module}.{name}, which is not known to be plain data. Give dense tensors, arrays, strings, "
            "numbers and containers of those, or import it and call torch.serialization.add_safe_globals on it."
        )


def _require_finite(is_it: bool) -> None:
    if not is_it:
        raise pickle.PicklingError("It holds NaN or infinity. Drop or fill that row.")


# Saved rows name the next three functions, and NamedFields, by their paths. Those are part of the format.


def _tensor(contents: bytes, dtype: str, shape: tuple[int, ...]) -> Tensor:
    tensor = torch.empty(shape, dtype=getattr(torch, dtype), device="cpu")
    raw_bytes(tensor)[:] = contents
    return tensor


def _array(contents: bytes | list[Any], dtype: str, shape: tuple[int, ...], is_scalar: bool) -> Any:
    flat = np.frombuffer(contents, dtype) if isinstance(contents, bytes) else np.fromiter(contents, dtype)
    array = flat.reshape(shape).copy()
    return array[()] if is_scalar else array


def _image(
    mode: str, size: tuple[int, int], contents: bytes, palette: list[int] | None, transparency: Any
) -> Any:
    from PIL import Image

    image = Image.frombytes(mode, size, contents)
    if palette:
        image.putpalette(palette)
    if transparency is not None:
        image.info["transparency"] = transparency
    return image


_ALLOWED = _tensor, _array, _image, NamedFields, str, bytes, complex, range, slice, bytearray


def _is_plain_class(found: Any) -> bool:
    if not isinstance(found, type):
        return False
    is_record = is_dataclass(found) or (issubclass(found, tuple) and hasattr(found, "_fields"))
    is_value = found.__module__.partition(".")[0] in ("datetime", "decimal", "pathlib")
    return is_record or is_value or issubclass(found, enum.Enum)
