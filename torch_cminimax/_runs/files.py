"""Files that are written whole or not at all, and refused when damaged."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from torch_cminimax._errors import CheckpointError
from torch_cminimax._learner.replacing import replacing


@contextmanager
def locking(path: Path, refusal: str) -> Iterator[None]:
    """Keep other writers out. The system frees the lock when its process dies."""
    try:
        lock = FileLock(path).acquire(blocking=False)
    except Timeout:
        raise BlockingIOError(refusal) from None
    with lock:
        yield


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2) + "\n")


def read_json(path: Path) -> Any:
    with refusing_damage(path):
        return json.loads(path.read_bytes())


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:  # How torch reports a full disk.
            raise OSError(f"{path} could not be written. Is the disk full?") from error


def read_tensors(path: Path) -> dict[str, Any]:
    with refusing_damage(path), path.open("rb") as file:
        # torch writes checksums, but does not check them.
        if zipfile.ZipFile(file).testzip() is not None:
            raise ValueError("a checksum is wrong")
        file.seek(0)
        return torch.load(file, map_location="cpu", weights_only=True)


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in making sense of ``path`` into one clear error."""
    try:
        yield
    except (CheckpointError, PermissionError, MemoryError):
        raise
    except Exception as error:
        state = "damaged" if path.exists() else "missing"
        raise CheckpointError(f"{path} is {state}. Restore it from a copy, or start a new run.") from error
