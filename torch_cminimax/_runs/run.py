"""A run in its folder: set down, read back, and made ready to go on."""

import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import yaml
from torch import Tensor

from torch_cminimax._errors import CheckpointError
from torch_cminimax._runs.files import read_tensors, refusing_damage, write_json, write_tensors, write_text
from torch_cminimax._runs.folder import RunFolder, Status
from torch_cminimax._runs.model import load_encoding
from torch_cminimax._runs.rows import Rows
from torch_cminimax._runs.schedule import Schedule
from torch_cminimax._runs.stream import RunStream
from torch_cminimax.data import Encoding
from torch_cminimax.data._encoding.later import later_features

_UNSEEN = "unseen categories"
SettingsT = TypeVar("SettingsT", bound=Schedule)

OF_ONE_COMMAND = ("out", "resume", "add_all", "new_groups", "trust_units", "predictions")


@dataclass(frozen=True)
class RunRecord(Generic[SettingsT]):
    """Everything but the progress, which is the checkpoint's. Its folder must be locked."""

    folder: RunFolder
    settings: SettingsT
    read_options: dict[str, Any]
    sizes: dict[str, Any]
    encoding: Encoding
    stream: RunStream
    held_out: Rows | None
    method: str
    """For the stages to come. The settings have the first one, or None if the command chose newton."""
    unseen: dict[str, Tensor] = field(default_factory=dict)
    """The held-out rows of each category that had no feature when they were encoded."""

    def create(self) -> None:
        settings = {name: value for name, value in vars(self.settings).items() if name not in OF_ONE_COMMAND}
        write_text(self.folder.config, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
        self._write_held_out()
        self._write(settings)

    def save(self) -> None:
        """Write what more rows change. The settings stay the first command's."""
        if self.stream.revision:
            self._write_held_out()
        self._write(self.folder.read_description()["settings"])

    def _write_held_out(self) -> None:
        if self.held_out:
            write_tensors(self.folder.held_out, self.held_out.state() | {_UNSEEN: self.unseen})
        else:
            self.folder.held_out.unlink(missing_ok=True)

    def _write(self, settings: dict[str, Any]) -> None:
        # The encoding is first, so that no saved row has a class without a name.
        write_json(self.folder.encoding, self.encoding.to_dict())
        self.stream.save(self.folder.stream)
        described = {"method": self.method, "sizes": self.sizes, "read_options": self.read_options}
        self.folder.describe(described | {"settings": settings})

    @classmethod
    def open(cls, folder: RunFolder, kind: type[SettingsT]) -> Self:
        description = folder.read_description()
        stream = RunStream.load(folder.stream)
        held_out = None
        unseen = {}
        with refusing_damage(folder.description):
            described = kind(**description["settings"]), description["read_options"], description["sizes"]
            method = description.get("method") or description["settings"]["optimizer"]
        if any(part.held_out for part in stream.parts):
            with refusing_damage(folder.held_out):
                state = read_tensors(folder.held_out)
                unseen = state.pop(_UNSEEN, {})
                held_out = Rows.from_state(state)
        return cls(folder, *described, load_encoding(folder), stream, held_out, method, unseen).widened()

    def widened(self) -> Self:
        """With rows and sizes as wide as the encoding, which later categories add to, and which is written first."""
        width = self.encoding.width
        stream = replace(self.stream, kept=self.stream.kept.with_width(width))
        later = later_features(self.encoding)
        had = self.held_out.fields["features"].shape[1] if self.held_out else width
        ones = {later[name]: rows for name, rows in self.unseen.items() if later.get(name, -1) >= had}
        held_out = self.held_out and self.held_out.with_width(width, ones)
        return replace(self, sizes=self.sizes | {"features": width}, stream=stream, held_out=held_out)

    @property
    def full_stages(self) -> int:
        return self.settings.full_stages(len(self.stream))

    def is_finished(self, status: Status | None) -> bool:
        if not status or status.get("rule", {}) != self.stream.rule or self._lacks_revision(status):
            return False
        return (status["stages"], status["samples"]) == (self.stream.stages, len(self.stream))

    def _lacks_revision(self, status: Status | None) -> bool:
        return status is not None and status.get("revision", 0) != self.stream.revision

    def require_checkpoint_fits(self, status: Status | None) -> None:
        if not self.stream.first_kept <= (status["samples"] if status else 0) <= len(self.stream):
            raise CheckpointError(
                f"{self.folder.checkpoint} is missing, or is not this run's latest. "
                "Restore it from a copy, or start a new run."
            )

    def drop_checkpointed_rows(self) -> None:
        stream = self.stream.keeping_from(self.settings.rows_in(self.full_stages))
        if len(stream.kept) < len(self.stream.kept):
            replace(self, stream=stream).save()

    def rewind(self) -> Path | None:
        """Put the folder where training goes on from, and give that checkpoint, if any."""
        folder, status = self.folder, self.folder.read_status()
        # One unbroken stream would have no short or extra stages in its middle, so those are taken back.
        is_revised = self.stream.revision and self._lacks_revision(folder.read_status(folder.last_full_stage))
        is_extended = not status or status["stream_rows"] < len(self.stream)
        if (is_revised or is_extended) and folder.last_full_stage.exists():
            status = folder.read_status(folder.last_full_stage)
            folder.last_full_stage.replace(folder.checkpoint)
        elif status and self._is_past_full_stages_of_fewer_rows(status):
            raise CheckpointError(
                f"{folder.last_full_stage} is missing. Restore it from a copy, or start a new run."
            )
        if status and status["samples"]:
            return folder.checkpoint.absolute()
        if folder.history.exists():
            shutil.rmtree(folder.history)
        return None

    def _is_past_full_stages_of_fewer_rows(self, status: Status) -> bool:
        rows = status["stream_rows"]
        return rows < len(self.stream) and status["stages"] > self.settings.full_stages(rows)
