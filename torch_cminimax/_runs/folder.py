"""The files of a run, and the right to change them."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import Any, NotRequired, Self, TypedDict

from torch_cminimax._errors import CheckpointError
from torch_cminimax._runs.files import locking, read_json, read_tensors, refusing_damage, write_json

FORMAT_VERSION = 3
"""Earlier ones open as they are, each with its own version of the encoding.

Version 1 lacks the marks of a stream's rows, and version 2 the file of predictions, the complaints, and the
held-out rows' unseen categories.
"""
STATUS_KEY = "cminimax"


class Status(TypedDict):
    """How far a checkpoint has come, in plain values."""

    stages: int
    samples: int
    stream_rows: int
    """The rows that the run was then to take in."""
    engine: str
    seconds: float
    records: list[dict[str, float]]
    refreshes: list[dict[str, int]]
    closing: dict[str, float]
    """Measures that only the last stage gets."""
    complaints: NotRequired[list[str]]
    """What is wrong with the last stage's model."""
    method: NotRequired[str]
    sizes: NotRequired[dict[str, Any]]
    """What its problem is built with. The description has those that the problem is to grow to."""
    rule: NotRequired[dict[str, Any]]
    """The stream's, as it was then."""


class RunFolder:
    """A run exists once its ``description`` does. Every file is replaced atomically, and never edited."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.description = self.path / "run.json"
        self.config = self.path / "config.yaml"
        self.encoding = self.path / "encoding.json"
        self.held_out = self.path / "held-out.pt"
        self.stream = self.path / "stream.pt"
        self.checkpoint = self.path / "checkpoint.ckpt"
        self.last_full_stage = self.path / "last-full-stage.ckpt"
        self.history = self.path / "history"
        self.summary = self.path / "summary.json"
        self.plot = self.path / "progress.png"
        self._lock = self.path / ".cminimax.lock"
        self._undo = self.path / ".undo"

    @classmethod
    def named_after(cls, data: str) -> Self:
        """A folder in runs/ that does not exist yet."""
        stem = Path(data).name.split(".")[0] or "run"
        names = chain([stem], (f"{stem}-{number}" for number in count(2)))
        return cls(next(path for name in names if not (path := Path("runs", name)).exists()))

    def describe(self, description: dict[str, Any]) -> None:
        write_json(self.description, {"format_version": FORMAT_VERSION} | description)

    def read_description(self) -> dict[str, Any]:
        if not self.description.exists():
            raise CheckpointError(
                f"{self.path} holds no run: it has no {self.description.name}. "
                f"Start one with: cminimax fit DATA --out {self.path}"
            )
        description = read_json(self.description)
        version = description.get("format_version") if isinstance(description, dict) else None
        if not isinstance(version, int) or version < 1:
            raise CheckpointError(f"{self.description} is damaged: it has no format_version.")
        if version > FORMAT_VERSION:
            raise CheckpointError(
                f"{self.path} has format version {version}, which is newer than this release reads "
                f"({FORMAT_VERSION}). Upgrade torch_cminimax."
            )
        return description

    def read_status(self, checkpoint: Path | None = None) -> Status | None:
        if not (checkpoint := checkpoint or self.checkpoint).exists():
            return None
        with refusing_damage(checkpoint):
            return read_tensors(checkpoint)[STATUS_KEY]

    def require_unused(self) -> None:
        if self.description.exists() or self.checkpoint.exists():
            raise FileExistsError(
                f"{self.path} already holds a run. Go on with it by --resume, or choose another --out."
            )
        if self.path.exists() and not self.path.is_dir():
            raise FileExistsError(f"{self.path} is a file. Give --out a folder.")
        taken = [file.name for file in self.own_files() if file.exists()]
        # Beside a lock, these are what a run left that was killed while it was being set up.
        if taken and not self._lock.exists():
            raise FileExistsError(
                f"{self.path} has a {taken[0]}, which a run would replace. Choose another --out."
            )

    def locked(self) -> AbstractContextManager[None]:
        return locking(self._lock, f"Another process is writing {self.path}. Wait for it to end.")

    @contextmanager
    def created(self) -> Iterator[None]:
        """Make and lock the folder. If no run comes of it, nothing is left."""
        self.require_unused()
        made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        abandoned = False
        try:
            with self.locked():
                self.require_unused()
                events = self._events()
                try:
                    yield
                finally:
                    if abandoned := not self.description.exists():
                        _remove(*self.own_files(), *self._events() - events)
        finally:
            if abandoned:  # Only now, as Windows cannot delete a lock that is held.
                with suppress(OSError):
                    _remove(self._lock)
                    for folder in made:
                        folder.rmdir()

    @contextmanager
    def undoable(self, with_history: bool) -> Iterator[Callable[[], None]]:
        """Gives a function that puts the run's progress back to what it is now.

        A history on disk only grows, unless rows leave or new features replace its files. ``with_history`` keeps them.
        """
        # In this order the run can be resumed after every single step of the undoing.
        rows = list(self.history.glob("*")) if with_history else []
        files = (*rows, self.last_full_stage, self.checkpoint, self.stream, self.description, self.encoding)
        events = self._events()

        def undo() -> None:
            for file in files:
                if (self._undo / file.name).exists():
                    (self._undo / file.name).replace(file)
                else:
                    _remove(file)
            _remove(*self._events() - events)

        _remove(self._undo)
        self._undo.mkdir()
        try:
            for file in filter(Path.exists, files):
                _keep(file, self._undo / file.name)
            yield undo
        finally:
            _remove(self._undo)

    def own_files(self) -> list[Path]:
        return [
            *(self.description, self.config, self.encoding, self.held_out, self.stream, self.checkpoint),
            *(self.last_full_stage, self.history, self.summary, self.plot),
        ]

    def _events(self) -> set[Path]:
        return set(self.path.glob("events.out.tfevents.*"))


def _keep(file: Path, copy: Path) -> None:
    try:
        copy.hardlink_to(file)
    except OSError:  # Not every file system has links.
        shutil.copyfile(file, copy)


def _remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
