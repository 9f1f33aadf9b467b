"""``cminimax forget``: a run without the rows of some ids."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from torch_cminimax._learner.corrections import NoRowLeftError, purge
from torch_cminimax._runs.files import remove
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.ids import digests_held, erased, id_hashes
from torch_cminimax._runs.log import LogEntry, add_to_log
from torch_cminimax._runs.run import RunRecord
from torch_cminimax._runs.stream import ID
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._inputs import read_later_table, say, shell_word
from torch_cminimax.cli._predictions import Predictions
from torch_cminimax.cli._report import report, write_summary
from torch_cminimax.cli._settings import FitSettings, ForgetSettings, Reading, options_of
from torch_cminimax.cli._train import prepare, train
from torch_cminimax.data import DataError, read
from torch_cminimax.data._encoding.encoding import id_cells
from torch_cminimax.data._errors import counted, listing

_WAYS_TO_READ_A_LIST: tuple[Options, ...] = (
    {"header": False, "skip_lines": 0, "delimiter": ","},
    {"header": False, "skip_lines": 0},
    {},
)
"""For text, a workbook and any other format. A header or a title passes for an id, as the reverse would spare a row."""


def forget(given: Options) -> None:
    settings = ForgetSettings(**given)
    folder = RunFolder(settings.run)
    folder.read_description()  # Before the lock, which would leave a file in any folder.
    with folder.locked():
        run = RunRecord.open(folder, FitSettings)
        if run.settings.id is None:
            raise ValueError(
                f"{shell_word(folder.path)} was started without --id, so its rows have no ids to forget them by. "
                "Start a new run on the rows to keep, with --id COLUMN."
            )
        cells = _ids_in(settings, run, run.settings.id)
        names = dict(zip(id_hashes(cells), cells, strict=True))
        held = digests_held(run.stream, names)
        if unknown := [cell for name, cell in names.items() if name not in held]:
            say(
                f"cminimax: warning: No row is held for {counted(len(unknown), 'id')}: {listing(unknown, 20)}."
            )
        ids = torch.tensor(list(names))
        if not _has_had(run, ids):
            print("Forgot 0 rows. Nothing was changed.")
            return
        with folder.changing() as staged:
            _erase(staged, ids)
            try:
                if staged.previous.exists():
                    _erase(staged.previous, ids)
            except NoRowLeftError:
                remove(staged.previous.path)
                say(
                    "No row would be left of the run before its last resume, so that can no longer be undone."
                )
        print(f"Forgot {counted(len(held), 'row')}.")
        report(RunRecord.open(folder, FitSettings))
        if run.stream.predictions:
            say(f"{run.stream.predictions} is no part of the run, and keeps any predictions for those rows.")


def _has_had(run: RunRecord[FitSettings], ids: Tensor) -> bool:
    """Even a row that was replaced or removed has left hashes, and may be in the rollback point."""
    previous = run.folder.previous
    runs = [run, RunRecord.open(previous, FitSettings)] if previous.exists() else [run]
    return any(torch.isin(part.marks[ID], ids).any() for each in runs for part in each.stream.parts)


def _erase(folder: RunFolder, ids: Tensor) -> None:
    """In a copy of the run, which is of no use if this is cut short."""
    saved = RunRecord.open(folder, FitSettings)
    if not _has_had(saved, ids):
        return
    status = folder.read_status()
    saved.require_checkpoint_fits(status)
    counts = {"forgotten": len(digests_held(saved.stream, ids.tolist()))}
    run = erased(saved, ids)
    if not run.stream.rows_left:
        raise NoRowLeftError(saved.stream.rows_left)
    remove(folder.report)  # It tells of another model.
    run = replace(run, stream=replace(run.stream, counts=counts))
    run.save()
    listener = None
    if run.stream.predictions and not saved.is_finished(status):  # The file still lacks lines.
        learned = max(status["samples"] if status else 0, run.stream.learned_before)
        listener = Predictions(Path(run.stream.predictions), learned, run.encoding)
    training = prepare(run, listener)
    training.learner.grow(run.sizes)
    unlearned = run.stream.kept[training.learner.optimizer.samples - run.stream.first_kept :]
    purge(training.learner, run.stream.void.numpy(), unlearned[:1].fields if unlearned else None)
    train(run, training)
    run.drop_checkpointed_rows()
    write_summary(run)
    add_to_log(folder, LogEntry("forget", None, saved.stream.rows_left, run.stream.rows_left, counts))


def _ids_in(settings: ForgetSettings, run: RunRecord[FitSettings], column: str) -> list[str]:
    try:
        table = read_later_table(settings.file, run.encoding, run.read_options, settings, is_quiet=True)
        cells = id_cells(run.encoding, table, column)
    except DataError:
        if not (cells := _single_column(settings)):
            raise
    else:
        say(table)
    return cells


def _single_column(settings: ForgetSettings) -> list[str]:
    for way in _WAYS_TO_READ_A_LIST:
        with suppress(DataError):
            table = read(settings.file, **way | options_of(Reading, settings))
            cells = table.cells(table.columns[0], as_written=True) if len(table.columns) == 1 else []
            return [] if any({";", "\t"} & set(cell.strip()) for cell in cells) else cells
    return []
