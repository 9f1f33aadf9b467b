"""The files of a run, and the right to change them."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torch_cminimax._errors import CheckpointError
from torch_cminimax._runs.files import read_json, write_json

FORMAT_VERSION = 1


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

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out. The system frees the lock when its process dies."""
        try:
            lock = FileLock(self._lock).acquire(blocking=False)
        except Timeout:
            raise BlockingIOError(f"Another process is writing {self.path}. Wait for it to end.") from None
        with lock:
            yield

    @contextmanager
    def created(self) -> Iterator[None]:
        """Make and lock the folder. If no run comes of it, nothing is left."""
        self.require_unused()
        made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        with self.locked():
            self.require_unused()
            events = self._events()
            try:
                yield
            finally:
                if not self.description.exists():
                    _remove(*self.own_files(), *self._events() - events, self._lock)
                    for folder in made:
                        with suppress(OSError):
                            folder.rmdir()

    @contextmanager
    def undoable(self) -> Iterator[Callable[[], None]]:
        """Gives a function that puts the run's progress back to what it is now."""
        # In this order the run can be resumed after every single step of the undoing.
        files, events = (self.last_full_stage, self.checkpoint, self.stream), self._events()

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
