"""``cminimax predict``, and predictions as CSV."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torch_cminimax._lookup import name_of, predicts
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.model import fit_to_classes, load_run, score
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._inputs import read_later_table, say
from torch_cminimax.cli._settings import FitSettings, PredictSettings
from torch_cminimax.data import Encoding
from torch_cminimax.data._options import as_list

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
    _write(
        as_csv([[*map(as_text, (name, *cells))] for name, cells in kept], scores, model.encoding), out or None
    )


class Predictions:
    """For ``fit --predictions``. A resumed run may learn its last rows again, and those are left out."""

    def __init__(self, out: Path, first_row: int) -> None:
        self._out, self._first_row = out, first_row
        self._scores: list[Tensor] = []

    @classmethod
    def wanted_by(
        cls, settings: FitSettings, folder: RunFolder, problem: type, first_row: int
    ) -> Self | None:
        if settings.predictions is None:
            return None
        if not predicts(problem):
            raise ValueError(f"{name_of(problem)} predicts nothing. Leave out --predictions.")
        out = output_file("--predictions", settings.predictions, settings.data, folder)
        if out.is_dir() or not (out.parent.is_dir() or out.parent.resolve() == folder.path.resolve()):
            raise FileNotFoundError(f"--predictions {out} must be a file in a folder that exists.")
        return cls(out, first_row)

    def add(self, first_row: int, scores: Tensor) -> None:
        if len(scores := scores[max(self._first_row - first_row, 0) :]):
            self._scores.append(scores.cpu())

    def write(self, encoding: Encoding) -> None:
        if self._scores:
            scores = fit_to_classes(torch.cat(self._scores), encoding)
            rows = range(self._first_row, self._first_row + len(scores))
            head, lines = as_csv([["row", *rows]], scores, encoding).split("\n", 1)
            _write(self._continued(f"{head}\n") + lines, self._out)

    def _continued(self, head: str) -> str:
        """What the file holds, if it ends where these rows begin, as after Ctrl-C. Otherwise it is replaced."""
        old = self._out.read_text("utf-8-sig", "replace") if self._out.is_file() else ""
        goes_on = old.startswith(head) and old.splitlines()[-1].startswith(f"{self._first_row - 1},")
        return old if goes_on else head


def output_file(flag: str, name: str, data: str | None, folder: RunFolder) -> Path:
    out, inputs = Path(name).expanduser(), [Path(data or "").expanduser(), *folder.own_files()]
    if any(
        out.resolve() == file.resolve() or (out.exists() and file.exists() and out.samefile(file))
        for file in inputs
    ):
        raise FileExistsError(
            f"{flag} {out} would replace the data or a part of the run. Choose another file."
        )
    return out


def prediction_columns(scores: Tensor, encoding: Encoding) -> list[list[Any]]:
    """Each begins with its name."""
    predictions = encoding.decode(scores).tolist()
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

