"""Any data as a stream of stages."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import accumulate, pairwise, starmap
from numbers import Real
from typing import Any, Literal

from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import Dataset

from torch_cminimax import _checks
from torch_cminimax._class_split import split_by_class
from torch_cminimax._history import Batch
from torch_cminimax.lightning._collating import RowList
from torch_cminimax.lightning._held_out import HeldOutRows, split, training_rows
from torch_cminimax.lightning._refusals import refuse_tuners
from torch_cminimax.lightning._sources import Cuts, IterableRows, TaskRows, TensorRows, open_source, too_short
from torch_cminimax.lightning._stream import (
    Place,
    SizedStream,
    Stream,
    UnsizedStream,
    ask_for_the_loader_again,
    reopen_epoch,
)
from torch_cminimax.lightning._trainer import collate_fn_of, find_optimizer, logging_interval, overrides
from torch_cminimax.optim import ContinualOptimizer


class StreamingDataModule(LightningDataModule):
    """Gives every row once, in order, a stage at a time, and on every rank alike.

    A resumed run goes on after the rows that its optimizer has taken in.

    Args:
        data: A tensor, or a tuple or dict of tensors (dense or sparse); a map-style ``Dataset``; any iterable
            or generator of rows; or a file's path or a data set's name. Tasks, which no stage straddles, are a
            list of ``Dataset`` objects, or a dict from names to those or to tuples or dicts of tensors.
        classes_per_task: Makes tasks of ``data`` and of ``held_out``, by ``split_by_class``.
        samples_per_stage: Rows in a stage. With ``None`` each item of ``data`` is a stage's batch.
        first_stage_samples: Rows in the first stage, such as a first load of old data.
        stages_per_step: The most stages in one step of the Trainer, which then runs them by ``stream``. Steps
            start at one stage, and end wherever ``SaddleMonitor`` measures by default.
        extra_stages: Stages with no new rows after the last row, as for a problem on fixed data.
        held_out: Rows to evaluate on: a share (float) or a number (int) of the last rows of ``data`` or of
            each task, or other data of any of its kinds.
        first_row: The place of the first row of ``data`` in the whole stream, when it holds only later rows.
            "next" puts it after all rows that the optimizer has taken in.
        num_workers: Processes that read a map-style ``Dataset``. An iterable gets one at most, to keep its
            order, and tensors and iterators need none.
        read_options: For a file, keywords of ``torch_cminimax.data.read``.
        encoding: For a file, an ``Encoding``, or keywords of ``Encoding.fit``, which sees only training rows.
            The task is "regression" unless given. A batch is then (features, target), followed by the protected
            attribute (or its group numbers) and the weight, where the encoding has them.

    Attributes:
        encoding: A file's ``Encoding``, whose ``width`` is the number of features. None for other data.
    """

    def __init__(
        self,
        data: Any,
        *,
        classes_per_task: int | None = None,
        samples_per_stage: int | None = 1,
        first_stage_samples: int | None = None,
        stages_per_step: int = 1,
        extra_stages: int = 0,
        held_out: Any = None,
        first_row: int | Literal["next"] = 0,
        num_workers: int = 0,
        read_options: dict[str, Any] | None = None,
        encoding: Any = None,
    ) -> None:
        super().__init__()
        count_or_none = _checks.either(None, _checks.count)
        self._cuts = Cuts(
            count_or_none("samples_per_stage", samples_per_stage),
            count_or_none("first_stage_samples", first_stage_samples),
            _checks.count("stages_per_step", stages_per_step),
        )
        if samples_per_stage is None and stages_per_step > 1:
            raise ValueError(
                "stages_per_step needs samples_per_stage, by which a step's rows are cut into stages."
            )
        if samples_per_stage is None and first_stage_samples is not None:
            raise ValueError(
                "first_stage_samples needs samples_per_stage. Otherwise make the first batch larger."
            )
        self._first_row = _checks.either("next", _checks.whole_number)("first_row", first_row)
        self._extra_stages = _checks.whole_number("extra_stages", extra_stages)
        workers = _checks.whole_number("num_workers", num_workers)
        self._trainer_settings: dict[str, Any] = {}
        self._epoch_is_reopened = False
        self._last_stage_with_rows = 0
        self._saved_place: Place | None = None

        self.encoding = encoding
        if _is_file(data):
            data, held_out = self._encode_files(data, held_out, read_options)
        elif read_options is not None or encoding is not None or _is_file(held_out):
            raise ValueError("read_options, encoding and a held-out file apply only when data is a file too.")
        if classes_per_task is not None:
            data = split_by_class(data, classes_per_task)
            if not isinstance(held_out, Real | None):
                held_out = split_by_class(held_out, classes_per_task)
                if list(held_out) != list(data):
                    raise ValueError(f"held_out has the tasks {list(held_out)}. Give it the data's classes.")
        batched = samples_per_stage is None
        self._rows = open_source(data, batched=batched, workers=workers)
        if not self._rows and first_row == 0:
            raise ValueError("The data has no rows. Give it at least one.")
        if isinstance(held_out, Real):
            self._rows, held_out = split(self._rows, held_out)
        self._held_out = None
        if held_out is not None:
            self._held_out = HeldOutRows(held_out, self._collate_fn, batched=batched, workers=workers)

    @property
    def dataset(self) -> Dataset[Batch]:
        """The training rows as a map-style data set, as ``FromDataset`` takes it."""
        if isinstance(self._rows, IterableRows):
            raise AttributeError("An iterable's rows cannot be indexed. For a large history, use OnDisk.")
        return self._rows.dataset

    @property
    def held_out_tasks(self) -> Mapping[Any, Iterable[Batch]]:
        """Each task's held-out batches, as ``TaskMonitor`` takes them."""
        if not (self._held_out and self._held_out.tasks):
            raise ValueError("No tasks are held out. Give held_out as tasks, or as a share of each task.")
        return {name: HeldOutRows(rows, self._collate_fn) for name, rows in self._held_out.tasks.items()}

    def held_out_batches(self) -> Iterator[Batch]:
        """The held-out rows in batches of bounded size. There may be none."""
        return iter(self._held_out or ())

    def setup(self, stage: str) -> None:
        # Lightning's own use of torch, about which a user can do nothing.
        warnings.filterwarnings("ignore", r".*isinstance\(treespec, LeafSpec\)", FutureWarning, "lightning")
        if stage == "fit" and self.trainer:
            refuse_tuners(self.trainer)  # Before their own setup, whose complaints would mislead.
            if not self._held_out:
                self._change_for_this_fit("limit_val_batches", 0)

    def teardown(self, stage: str) -> None:
        self._epoch_is_reopened, self._saved_place = False, None
        while self._trainer_settings:
            setattr(self.trainer, *self._trainer_settings.popitem())

    def on_exception(self, exception: BaseException) -> None:
        self.teardown("fit")

    def state_dict(self) -> dict[str, Any]:
        """Mostly what the data is recognized by. The position is the optimizer's; "place" only foretells it."""
        rows = next(iter(self._rows.tasks.values())) if isinstance(self._rows, TaskRows) else self._rows
        return {
            "first_row": self._first_row,
            "last_stage_with_rows": self._last_stage_with_rows,
            "place": list(self._place()),
            "fingerprint": rows.fingerprint() if isinstance(rows, TensorRows) else None,
            "encoding": self.encoding and self.encoding.to_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        saved, ours = state_dict, self.state_dict()
        encoding = self.encoding
        if saved["encoding"] and encoding and not encoding.extends(encoding.from_dict(saved["encoding"])):
            raise ValueError(
                "The file is encoded otherwise than the saved run's was. Pass encoding=Encoding.from_dict("
                f"torch.load(ckpt_path)[{type(self).__qualname__!r}]['encoding'])."
            )
        fitting = self.trainer and self.trainer.state.fn == "fit"
        prints = {saved["fingerprint"], ours["fingerprint"]} - {None}
        if fitting and saved["first_row"] == ours["first_row"] and len(prints) > 1:
            raise ValueError(
                "The data begins with another row than the saved run's did. Give the same rows in the same "
                "order, or only the new ones with first_row='next'."
            )
        self._last_stage_with_rows = saved["last_stage_with_rows"]
        if fitting and "place" in saved:
            self._saved_place = Place(*saved["place"])

    def train_dataloader(self) -> Stream:
        """Lightning may ask before it has built or restored the optimizer, as to estimate the number of steps."""
        trainer, place = self.trainer, self._saved_place or self._place()
        optimizer = find_optimizer(trainer) if place == self._place() else None
        if trainer and trainer.ckpt_path and not self._epoch_is_reopened and (optimizer or place.samples):
            raise RuntimeError("A stream resumes only with the RevealBatch callback. Add it to the Trainer.")
        start = 0 if self._first_row == "next" else max(place.samples - self._first_row, 0)
        without_rows = max(place.stage - self._last_stage_with_rows, 0)
        cuts = replace(self._cuts, start=start, stages_done=place.stage + bool(place.waiting))
        if collate_fn := self._collate_fn():
            cuts = replace(cuts, collate_fn=RowList)
        plan = cuts, start, place, optimizer, self._extra_stages, without_rows, collate_fn
        if isinstance(self._rows, IterableRows):
            return UnsizedStream(self._rows, *plan)
        if start > len(self._rows):
            raise too_short(len(self._rows), start)
        stream = SizedStream(self._rows, *plan)
        if trainer and 0 < len(stream) < logging_interval(trainer):
            self._change_for_this_fit("log_every_n_steps", len(stream))
        return stream

    def test_dataloader(self) -> HeldOutRows:
        if not self._held_out:
            raise ValueError("There are no rows to evaluate on. Give StreamingDataModule held_out.")
        return self._held_out

    @property
    def val_dataloader(self) -> Callable[[], Any]:
        """The held-out rows, offered only to a module that validates, as Lightning warns of any other."""
        module = self.trainer.lightning_module if self.trainer else None
        wanted = module is None or overrides(module, "validation_step")
        return self.test_dataloader if wanted else super().val_dataloader

    def _change_for_this_fit(self, setting: str, value: int) -> None:
        """Do what Lightning would otherwise ask the user to do, in a warning."""
        self._trainer_settings.setdefault(setting, getattr(self.trainer, setting))
        setattr(self.trainer, setting, value)

    def _collate_fn(self) -> Any:
        return collate_fn_of(self.trainer)

    def _place(self) -> Place:
        trainer, optimizer = self.trainer, find_optimizer(self.trainer)
        if trainer is None or optimizer is None:
            return Place()
        return Place(optimizer.samples, optimizer.waiting, optimizer.stage, trainer.global_step)

    def _encode_files(self, data: Any, held_out: Any, options: Mapping[str, Any] | None) -> tuple[Any, Any]:
        from torch_cminimax.lightning import _files

        table, held_table = _files.read_table(data, options), None
        if isinstance(held_out, Real):
            kept = training_rows(len(table), held_out)
            table, held_table, held_out = table[:kept], table[kept:], None
        self.encoding = _files.fit_encoding(table, self.encoding)
        if _is_file(held_out):
            held_table = _files.read_table(held_out, options, like=self.encoding)
            self.encoding = self.encoding.extended(held_table)
        if held_table:
            held_out = _files.encode(held_table, self.encoding)
        return _files.encode(table, self.encoding), held_out


def find_data_module(trainer: Trainer) -> StreamingDataModule | None:
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, StreamingDataModule) else None


def resume_from(data: StreamingDataModule, checkpoint: dict[str, Any]) -> None:
    """Called by ``RevealBatch``, as Lightning shows the whole checkpoint only to callbacks."""
    reopen_epoch(checkpoint)
    data._epoch_is_reopened = True


def begin_training(data: StreamingDataModule, trainer: Trainer, optimizer: ContinualOptimizer) -> None:
    """Called by ``RevealBatch`` when the optimizer is as training will find it."""
    if data._first_row == "next":
        data._first_row = optimizer.samples
    if data._first_row > optimizer.samples:
        raise ValueError(
            f"first_row is {data._first_row}, but the optimizer has taken in only {optimizer.samples} rows. "
            "Pass the saved run's ckpt_path to fit, or give the rows in between too."
        )
    data._saved_place = None
    stream: Any = trainer.train_dataloader
    needs_optimizer = optimizer.samples or data._collate_fn()
    if stream.place != data._place() or (needs_optimizer and stream.optimizer is not optimizer):
        ask_for_the_loader_again(trainer)


def note_new_rows(data: StreamingDataModule, optimizer: ContinualOptimizer) -> None:
    """Called by ``RevealBatch`` before a stage that has some."""
    data._last_stage_with_rows = optimizer.stage + 1


def task_rows(trainer: Trainer) -> dict[Any, range]:
    """The numbers of each task's rows in the whole stream. Empty if there are no tasks."""
    if (data := find_data_module(trainer)) is None or not isinstance(data._rows, TaskRows):
        return {}
    ends = accumulate(map(len, data._rows.tasks.values()), initial=int(data._first_row))
    return dict(zip(data._rows.tasks, starmap(range, pairwise(ends)), strict=True))


def has_extra_stages_left(trainer: Any, optimizer: ContinualOptimizer) -> bool:
    data = trainer.datamodule
    has_all_rows = optimizer.samples == data._first_row + len(data._rows)
    return has_all_rows and optimizer.stage < data._last_stage_with_rows + data._extra_stages


def _is_file(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)
