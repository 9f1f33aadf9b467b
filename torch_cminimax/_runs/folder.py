"""The files of a run, and the right to change them."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import Any, NotRequired, Self, TypedDict, TypeVar
from uuid import uuid4

from torch_cminimax._errors import CheckpointError
from torch_cminimax._runs.files import (
    copy_file,
    locking,
    mirror,
    read_json,
    read_tensors,
    refusing_damage,
    remove,
    write_json,
)

FORMAT_VERSION = 3
"""Earlier ones open as they are, each with its own version of the encoding.

Version 1 lacks the marks of a stream's rows, and version 2 the file of predictions, the complaints, and the
held-out rows' unseen categories.
"""
STATUS_KEY = "cminimax"
_T = TypeVar("_T")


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
    revision: NotRequired[int]
    """The stream's last one that the model has caught up with."""


class RunFolder:
    """A run exists once its ``description`` does. Every file is replaced atomically, and never edited.

    So copies of a run share its files by hard links. Two kinds of file grow, those of a history on disk and the
    events, and a copy notes how far they had come. It leaves out the events, which TensorBoard would show twice.
    """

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
        self.report = self.path / "report.html"
        self.log = self.path / "log.json"
        self._lock = self.path / ".cminimax.lock"
        self._previous = self.path / ".previous"
        self._committed = self.path / ".committed"
        self._extent = self.path / "extent.json"

    @property
    def previous(self) -> "RunFolder":
        """The run as it was before its last resume, if that ``exists``. Change it only within ``changing``."""
        return RunFolder(self._previous)

    def exists(self) -> bool:
        return self.description.exists()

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

    @contextmanager
    def locked(self) -> Iterator[None]:
        """First finishes the change that a killed process had committed, and removes what else it left."""
        with locking(self._lock, f"Another process is writing {self.path}. Wait for it to end."):
            if self._committed.exists():
                self._finish_change()
            partial = (self.path / f".{file.name}.partial" for file in self.own_files())
            # Earlier releases kept their copy in .undo.
            remove(*self.path.glob(".staging-*"), *partial, self.path / ".undo")
            yield

    def read_whole(self, read: Callable[["RunFolder"], _T]) -> _T:
        """What ``read`` makes of the run without the lock: before a change or after it, and never of a mix."""
        while True:
            version = self._version()
            try:
                result = read(RunFolder(self._committed) if self._committed.exists() else self)
            except CheckpointError:
                if self._version() == version:
                    raise
            else:
                if self._version() == version:
                    return result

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
                        remove(*self.own_files(), *self._events() - events)
        finally:
            if abandoned:  # Only now, as Windows cannot delete a lock that is held.
                with suppress(OSError):
                    remove(self._lock)
                    for folder in made:
                        folder.rmdir()

    @contextmanager
    def changing(self, *, own_history: bool = True) -> Iterator["RunFolder"]:
        """Gives a copy of the locked run, which takes the run's place if the block ends without an error.

        Treat the copy and its ``previous`` as any run: open, train and save them, and add to their logs::

            with folder.locked(), folder.changing() as staged:
                for state in filter(RunFolder.exists, (staged, staged.previous)):
                    ...

        After a kill the run is as it was or as the copy is, and the next to lock it removes all files of the other.
        Readers go through ``read_whole``. Open the run anew afterwards, as the copy's path is gone.

        Args:
            own_history: As for ``copied``. Without it, the block must leave both histories alone.
        """
        with self.copied(own_history=own_history) as staged:
            if own_history and staged.previous.exists():
                staged.previous._unshare_history()
            yield staged
            self.become(staged)

    @contextmanager
    def copied(self, *, own_history: bool) -> Iterator["RunFolder"]:
        """Gives a copy of the locked run, which lasts for the block unless the run is to ``become`` it.

        Args:
            own_history: Copy the bytes of a history on disk. A shared one bears nothing but rows added to the run's.
        """
        copy = self._new_staging()
        try:
            copy.path.mkdir()
            copy._mirror(self.own_files())
            lengths = {file.name: file.stat().st_size for file in self.history.glob("*")}
            write_json(copy._extent, {"history": lengths, "events": [file.name for file in self._events()]})
            if own_history:
                copy._unshare_history()
            yield copy
        finally:
            remove(copy.path)

    def become(self, copy: "RunFolder") -> None:
        """Take the state of a copy, or of ``previous``, which is used up. The one rename decides it."""
        copy.path.replace(self._committed)
        self._finish_change()

    def keep_as_previous(self, copy: "RunFolder") -> None:
        remove(self._previous)
        self._previous.mkdir()
        self.previous._mirror([file for file in copy.path.iterdir() if file != copy._previous])

    def own_files(self) -> list[Path]:
        return [
            *(self.description, self.config, self.encoding, self.held_out, self.stream, self.checkpoint),
            *(self.last_full_stage, self.history, self.summary, self.plot, self.log, self._previous),
            self.report,
        ]

    def _finish_change(self) -> None:
        """The committed copy stays whole until the run is, so this can be done again, and readers have it meanwhile."""
        new = RunFolder(self._committed)
        new._trim_history()
        events = read_json(new._extent)["events"]
        remove(*(file for file in self._events() if file.name not in events))
        self._mirror([*new.own_files(), *new._events()])
        remove(new.path.replace(self._new_staging().path))

    def _mirror(self, files: list[Path]) -> None:
        for file in files:
            mirror(file, self.path / file.name)

    def _unshare_history(self) -> None:
        for file in list(self.history.glob("*")):
            copy_file(file, file)
        self._trim_history()
        write_json(self._extent, read_json(self._extent) | {"history": {}})

    def _trim_history(self) -> None:
        """Drop the rows that the run has added to the files that it shared with this copy."""
        for name, length in read_json(self._extent)["history"].items():
            if (self.history / name).stat().st_size > length:
                os.truncate(self.history / name, length)

    def _new_staging(self) -> "RunFolder":
        return RunFolder(self.path / f".staging-{uuid4().hex[:8]}")

    def _version(self) -> list[Any]:
        """It differs once a change has begun or ended."""
        version: list[Any] = [self._committed.exists()]
        for file in (self.description, self.encoding):
            with suppress(OSError):
                version += [file.stat().st_ino, file.stat().st_mtime_ns]
        return version

    def _events(self) -> set[Path]:
        return set(self.path.glob("events.out.tfevents.*"))
