"""A run in its folder: set down, read back, and trained to the end of its stream."""

import shutil
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Self

import yaml
from lightning.pytorch.loggers import TensorBoardLogger

from torch_cminimax._errors import CheckpointError
from torch_cminimax._history import InMemory, OnDisk
from torch_cminimax._lookup import find_method
from torch_cminimax._runs.files import read_tensors, refusing_damage, write_json, write_tensors, write_text
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.model import load_encoding
from torch_cminimax._runs.rows import Rows
from torch_cminimax._runs.stream import Stream
from torch_cminimax.cli._checkpoints import AtomicFiles, Checkpoints, Status, read_status
from torch_cminimax.cli._models import build_problem, find_device, method_options
from torch_cminimax.cli._settings import FitSettings, Reading, options_of
from torch_cminimax.cli._trainer import ProgressBar, quiet_trainer
from torch_cminimax.data import Encoding
from torch_cminimax.lightning import MinimaxModule, StreamingDataModule


class _Events(TensorBoardLogger):
    """Writes events, and no empty hparams.yaml beside them."""

    @property
    def log_dir(self) -> str:
        return self.save_dir  # Lightning's own would expand a $NAME in the folder's name.

    def save(self) -> None:
        pass


@dataclass(frozen=True)
class Run:
    """Everything but the progress, which is the checkpoint's. Its folder must be locked."""

    folder: RunFolder
    settings: FitSettings
    sizes: dict[str, int]
    encoding: Encoding
    stream: Stream
    held_out: Rows | None

    def create(self) -> None:
        folder, settings = self.folder, asdict(self.settings)
        del settings["out"], settings["resume"]
        write_text(folder.config, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
        write_json(folder.encoding, self.encoding.to_dict())
        if self.held_out:
            write_tensors(folder.held_out, self.held_out.state())
        self.stream.save(folder.stream)
        reading = options_of(Reading, self.settings)
        folder.describe({"sizes": self.sizes, "read_options": reading, "settings": settings})

    @classmethod
    def open(cls, folder: RunFolder) -> Self:
        description, held_out = folder.read_description(), None
        with refusing_damage(folder.description):
            settings, sizes = FitSettings(**description["settings"]), description["sizes"]
        if settings.held_out:
            with refusing_damage(folder.held_out):
                held_out = Rows.from_state(read_tensors(folder.held_out))
        return cls(folder, settings, sizes, load_encoding(folder), Stream.load(folder.stream), held_out)

    @property
    def full_stages(self) -> int:
        return self.settings.full_stages(len(self.stream))

    def is_finished(self, status: Status | None) -> bool:
        return bool(
            status and (status["stages"], status["samples"]) == (self.stream.stages, len(self.stream))
        )

    def require_checkpoint_fits(self, status: Status | None) -> None:
        if not self.stream.first_kept <= (status["samples"] if status else 0) <= len(self.stream):
            raise CheckpointError(
                f"{self.folder.checkpoint} is missing, or is not this run's latest. "
                "Restore it from a copy, or start a new run."
            )

    def checkpoints(self) -> Checkpoints:
        seconds = self.settings.checkpoint_seconds
        return Checkpoints(self.folder, self.stream, full_stages=self.full_stages, seconds=seconds)

    def train(self, checkpoints: Checkpoints) -> None:
        """Run the stages that the checkpoint lacks."""
        folder, settings, stream = self.folder, self.settings, self.stream
        start = self._starting_point()
        assert settings.optimizer is not None
        history = OnDisk(folder.history) if settings.history == "disk" else InMemory()
        options = method_options(settings) | {
            "engine": settings.engine,
            "seed": settings.seed,
            "history": history,
        }
        module = MinimaxModule(
            build_problem(settings, self.sizes), find_method(settings.optimizer), optimizer_options=options
        )
        data = StreamingDataModule(
            stream.kept.fields,
            samples_per_stage=settings.samples_per_stage,
            first_stage_samples=None if stream.first_kept else settings.first_stage_samples,
            extra_stages=stream.stages - settings.stages_with(len(stream)),
            held_out=self.held_out and self.held_out.fields,
            first_row=stream.first_kept,
        )
        events = _Events(folder.path.absolute(), name="", version="", default_hp_metric=False)
        device = find_device(settings.device)
        with quiet_trainer(
            folder.path, device, [checkpoints, ProgressBar()], events, [AtomicFiles()]
        ) as trainer:
            trainer.fit(module, datamodule=data, ckpt_path=start)

    def _starting_point(self) -> Path | None:
        folder, status = self.folder, read_status(self.folder.checkpoint)
        # One unbroken stream would have no short or extra stages in its middle, so those are taken back.
        if (not status or status["stream_rows"] < len(self.stream)) and folder.last_full_stage.exists():
            status = read_status(folder.last_full_stage)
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
