"""``cminimax predict``, and predictions as CSV."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_cminimax._learner.reasons import BASE
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.model import TrainedModel, load_run, score
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._inputs import read_later_table, say
from torch_cminimax.cli._settings import PredictSettings
from torch_cminimax.data import Encoding, Table
from torch_cminimax.data._options import as_list
from torch_cminimax.problems._classification import at_cutoff

_EXPLAINED_CELLS = 1 << 24
_SAFE_NUMBER = re.compile(r"\+1|-?(?=[\d.]{1,15}$)(0|[1-9]\d*)(\.\d+)?")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER_OR_DATE = re.compile(r"[.(]?\d[\d\s.,:/%()eE+-]*")
_FORMULA_AFTER_SEPARATOR = re.compile(r'(?<=[;\t\r\n])(?=[\s"]*[=+\-@])')


def predict(given: Options) -> None:
    settings = PredictSettings(**given)
    out = settings.out and output_file("--out", settings.out, settings.data, RunFolder(settings.run))
    model = load_run(settings.run)
    table = read_later_table(settings.data, model.encoding, model.read_options, settings)
    kept = [(name, table.cells(name, as_written=True)) for name in as_list(settings.keep)]
    scores, notes = score(model, table)
    for note in notes:
        say(f"  {note}")
    columns = [[*map(as_text, (name, *cells))] for name, cells in kept]
    columns += prediction_columns(scores, at_cutoff(scores, model.problem), model.encoding)
    if settings.reasons:
        columns += _reason_columns(model, table, settings.reasons)
    content = as_csv(zip(*columns, strict=True))
    if out:
        out.write_bytes(with_mark(content))
        say(f"Written to {out}")
    else:
        sys.stdout.write(content)


def _reason_columns(model: TrainedModel, table: Table, count: int) -> list[list[str]]:
    """Each begins with its name. A column that counted for a yes is no reason, so a row may have fewer."""
    if len(model.encoding.classes or ()) > 2:
        raise ValueError(
            "--reasons names what counted against a yes, and this run has more than two classes. Train with "
            "--positive, or get the parts of the predicted class from torch_cminimax.load_run(DIR).explain."
        )
    size = 1 + _EXPLAINED_CELLS // model.encoding.width
    lines = [[f"reason_{rank + 1}" for rank in range(count)]]
    for start in range(0, len(table), size):
        parts = model.explain(table[start : start + size]).drop(columns=BASE)
        names = np.array([as_text(name) for name in parts.columns], object)
        lowest = parts.to_numpy().argsort(axis=1, kind="stable")[:, :count]
        reasons = np.where(np.take_along_axis(parts.to_numpy(), lowest, 1) < 0, names[lowest], "")
        lines += [[*own, *[""] * (count - len(own))] for own in reasons]
    return [list(column) for column in zip(*lines, strict=True)]


def output_file(flag: str, name: str, data: str | None, folder: RunFolder) -> Path:
    out, inputs = (
        Path(name).expanduser(),
        [Path(data or "").expanduser(), *folder.own_files(), *folder.history.glob("*")],
    )
    if any(
        out.resolve() == file.resolve() or (out.exists() and file.exists() and out.samefile(file))
        for file in inputs
    ):
        raise FileExistsError(
            f"{flag} {out} would replace the data or a part of the run. Choose another file."
        )
    return out


def prediction_columns(scores: Tensor, decisive: Tensor, encoding: Encoding) -> list[list[Any]]:
    """Each begins with its name. ``decisive`` is the scores ``at_cutoff``."""
    predictions = encoding.decode(decisive).tolist()
    if (classes := encoding.classes) is None:
        return [["prediction", *predictions]]
    shown = {label: as_text(label) for label in classes}
    confidences = ([name, *values.numpy()] for name, values in _confidence(scores, classes, encoding.task))
    return [["prediction", *map(shown.get, predictions)], *confidences]


def as_csv(lines: Iterable[Sequence[Any]]) -> str:
    content = io.StringIO()
    csv.writer(content, lineterminator="\n").writerows(lines)
    return content.getvalue()


def with_mark(content: str, also: str = "") -> bytes:
    """Excel needs the byte-order mark to read anything but ASCII, be it in the content or ``also`` to come."""
    return content.encode("ascii" if content.isascii() and also.isascii() else "utf-8-sig")


def _confidence(scores: Tensor, classes: list[str], task: str) -> Iterator[tuple[str, Tensor]]:
    if task != "classification":
        yield "score", scores.reshape(len(scores), -1).amax(1)
        return
    yield "score", scores[:, 1] - scores[:, 0] if len(classes) == 2 else scores.amax(1)
    for label, probabilities in zip(classes, scores.softmax(1).T, strict=True):
        yield as_text(f"probability_{label}"), probabilities


def as_text(cell: str) -> str:
    """With an apostrophe where a spreadsheet would take the cell for a formula, or rewrite it as a number."""
    if _SAFE_NUMBER.fullmatch(cell):
        return cell
    cell = _FORMULA_AFTER_SEPARATOR.sub("'", cell)  # In many countries a spreadsheet splits at semicolons.
    return f"'{cell}" if _FORMULA.match(cell) or _NUMBER_OR_DATE.fullmatch(cell) else cell
