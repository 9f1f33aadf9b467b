"""Files that are written whole or not at all, and refused when damaged."""

import json
import shutil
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


def mirror(source: Path, target: Path) -> None:
    """Make ``target`` the file, the folder or the nothing that ``source`` is, by hard links where there are any.

    If this is cut short, doing it again finishes it.
    """
    if source.is_dir():
        target.mkdir(exist_ok=True)
        for name in sorted({path.name for path in (*source.iterdir(), *target.iterdir())}):
            mirror(source / name, target / name)
    elif not source.exists():
        remove(target)
    elif not target.exists():
        _link(source, target)
    elif not target.samefile(source):
        remove(link := target.with_name(".link"))
        _link(source, link)
        link.replace(target)


def _link(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # Not every file system has links.
        copy_file(source, target)


def copy_file(source: Path, target: Path) -> None:
    """``target`` may be ``source``, which then shares its bytes with no other link."""
    with replacing(target) as copy, source.open("rb") as original:
        shutil.copyfileobj(original, copy)


def remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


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
