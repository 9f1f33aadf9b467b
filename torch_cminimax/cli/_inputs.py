"""From the flags to encoded rows, saying on the way what was decided."""

import os
import re
import shlex
import sys
import textwrap
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch

from torch_cminimax._learner.tables import first_encoding
from torch_cminimax._lookup import predicts
from torch_cminimax._runs.ids import NamedTable
from torch_cminimax._runs.rows import Rows
from torch_cminimax._runs.stream import ID
from torch_cminimax.cli._flags import Options, spelled
from torch_cminimax.cli._settings import Columns, Reading, StreamSettings, options_of
from torch_cminimax.data import DEFAULT_DATASET, DataError, Encoding, Table, read
from torch_cminimax.data._encoding.encoding import additions, first_width, row_marks
from torch_cminimax.data._encoding.later import new_categories, unseen_categories
from torch_cminimax.data._errors import counted
from torch_cminimax.data._table import unwrapped
from torch_cminimax.problems import Problem

SettingsT = TypeVar("SettingsT", bound=StreamSettings)

_DEMO_HELD_OUT = 0.2


@dataclass(frozen=True)
class Inputs:
    """The rows of a new stream.

    Attributes:
        encoding: Fitted on all of ``training``, so that ``--stages`` does not change it.
        training: The file's rows that are not held out.
        streamed: The first of those, as far as ``--stages`` goes.
        held_out: The rows to measure on, if any.
        unseen: Those of them that have each category which training lacks.
        id_column: As the file spells it, if the rows have ids.
        skipped: How many rows with ids were left out, by the reason.
    """

    encoding: Encoding
    training: Rows
    streamed: Rows
    held_out: Rows | None
    unseen: dict[str, torch.Tensor]
    id_column: str | None = None
    skipped: Counter[str] = field(default_factory=Counter)


def say(message: object) -> None:
    """Standard output is kept for results."""
    print(message, file=sys.stderr)


def shell_word(path: os.PathLike[str]) -> str:
    """For a command that the user is to copy. On Windows, cmd and PowerShell both take double quotes."""
    word = os.fspath(path)
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w.:\\/-]+", word) else f'"{word}"'


def with_data(settings: SettingsT) -> SettingsT:
    """Name the data so that it is found from any folder. Without any, this is the demonstration."""
    held_out = settings.held_out
    if settings.data is None and settings.stages is None and held_out is None:
        held_out = _DEMO_HELD_OUT
    return replace(
        settings,
        data=DEFAULT_DATASET if settings.data is None else located(settings.data),
        held_out=located(held_out) if isinstance(held_out, str) else held_out,
    )


def located(source: str) -> str:
    path = os.path.expanduser(source)
    return os.path.abspath(path) if os.path.isfile(path) else source


def load_inputs(settings: StreamSettings, problem: type[Problem], id_column: str | None = None) -> Inputs:
    """Read and encode the data of settings that have been through ``with_data``."""
    assert settings.data is not None
    if settings.held_out and not predicts(problem):
        raise ValueError(f"{settings.problem} predicts nothing, so it has no use for --held-out rows.")
    reading = options_of(Reading, settings)
    table = read(settings.data, **reading)
    held_table = None
    say(table)
    id_column = id_column and unwrapped(table).find(id_column, "--id")
    skipped: Counter[str] = Counter()

    def encoded(table: Table) -> tuple[Table, Rows]:
        if not id_column:
            return table, encode(table, encoding, settings.dtype)
        file = NamedTable.of(table, encoding, id_column)
        skipped.update(unlabelled=file.named.unlabelled, repeated=file.named.repeated)
        return file.table, file.marked(encode(file.table, encoding, settings.dtype))

    if settings.held_out and not isinstance(settings.held_out, str):
        kept = len(table) - max(1, round(settings.held_out * len(table)))
        if kept < 1:
            raise DataError(f"--held-out {settings.held_out} leaves no row of {table.source} to train on.")
        table, held_table = table[:kept], table[kept:]
    encoding = first_encoding(
        table, problem, settings.problem_options, _id=id_column, **options_of(Columns, settings)
    )
    say(textwrap.indent(repr(encoding), "  "))
    _, training = encoded(table)
    held_out = None
    unseen = {}
    if isinstance(settings.held_out, str):
        say(held_table := encoding.read(settings.held_out, **reading))
    if held_table is not None:
        earlier = encoding
        encoding = encoding.extended(held_table, new_groups=bool(settings.new_groups))
        say_what_joins(earlier, encoding)
        say(f"Held out: {len(held_table):,} rows")
        held_table, held_out = encoded(held_table)
        unseen = {name: torch.tensor(rows) for name, rows in unseen_categories(encoding, held_table).items()}
    if id_column and held_out:
        is_held_out = torch.isin(training.marks[ID], held_out.marks[ID])
        if is_held_out.any() and (isinstance(settings.held_out, str) or is_held_out.all()):
            raise DataError(
                f"The held-out rows have {counted(int(is_held_out.sum()), 'id')} of the rows to train on. "
                "Give each row an id of its own."
            )
        skipped.update(repeated=int(is_held_out.sum()))
        training = training[(~is_held_out).nonzero().flatten()]
    streamed = training[: settings.rows_in(settings.stages)] if settings.stages else training
    if settings.stages and settings.stages_for(len(streamed)) < settings.stages:
        say(f"The rows end before stage {settings.stages:,}.")
    return Inputs(encoding, training, streamed, held_out, unseen, id_column, skipped)


def read_later_table(
    source: str, encoding: Encoding, saved: Options, given: Reading, is_quiet: bool = False
) -> Table:
    """Read with a run's saved options, which the flags overrule one by one, and ``--format`` all at once."""
    options = options_of(Reading, given)
    inherited = {} if given.format else {name: value for name, value in saved.items() if name not in options}
    if is_quiet:
        return encoding.read(source, **inherited | options)
    if inherited:
        flags = " ".join(f"{spelled(name)} {value!r}" for name, value in inherited.items())
        say(f"Reading as the run's first file was, with {flags}. Give --format to start afresh.")
    say(table := encoding.read(source, **inherited | options))
    return table


def lasting_options(settings: Reading) -> Options:
    """The reading options that later files inherit. Notation is the encoding's, and yields to a file that differs."""
    return options_of(Reading, replace(settings, decimal=None, date_order=None))


def tally(counts: dict[str, int]) -> str:
    """Rows by what became of them."""
    remarks = {"repeated": " (the last row of each id counts)", "unlabelled": " (skipped)"}
    shown = {kind: rows for kind, rows in counts.items() if rows or kind in ("new", "replaced", "unchanged")}
    return ", ".join(f"{rows:,} {kind}{remarks.get(kind, '')}" for kind, rows in shown.items())


def say_what_joins(earlier: Encoding, later: Encoding) -> None:
    for note in (*additions(earlier, later), *new_categories(earlier, later)):
        say(f"  {note}")


def encode(table: Table, encoding: Encoding, dtype: str) -> Rows:
    rows = encoding.encode(table, dtype=getattr(torch, dtype))
    for note in rows.notes:
        say(f"  {note}")
    if not len(rows):
        raise DataError(f"{table.source} has no rows with {encoding.target!r} filled in.")
    marks = {name: torch.from_numpy(marks) for name, marks in row_marks(encoding, table).items()}
    return Rows(rows.fields, marks, first_width(encoding))
