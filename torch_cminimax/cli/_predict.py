"""``cminimax predict``."""

import csv
import io
import re
import sys
from pathlib import Path

from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.model import load_run
from torch_cminimax.cli._flags import Options
from torch_cminimax.cli._inputs import read_later_table, say
from torch_cminimax.cli._settings import PredictSettings
from torch_cminimax.data._options import as_list

_SAFE_NUMBER = re.compile(r"\+1|-?(?=[\d.]{1,15}$)(0|[1-9]\d*)(\.\d+)?")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER_OR_DATE = re.compile(r"[.(]?\d[\d\s.,:/%()eE+-]*")
_FORMULA_AFTER_SEPARATOR = re.compile(r'(?<=[;\t\r\n])(?=[\s"]*[=+\-@])')


def predict(given: Options) -> None:
    settings = PredictSettings(**given)
    out = None if settings.out is None else Path(settings.out).expanduser()
    if out is not None and out.exists():
        inputs = [Path(settings.data).expanduser(), *RunFolder(settings.run).own_files()]
        if any(file.exists() and out.samefile(file) for file in inputs):
            raise FileExistsError(
                f"--out {out} would replace the data or a part of the run. Choose another file."
            )
    model = load_run(settings.run)
    table = read_later_table(settings.data, model._read_options, settings)
    kept = [(name, table.cells(name)) for name in as_list(settings.keep)]
    rows = model._encode(table)
    for note in rows.notes:
        say(f"  {note}")
    scores = model._scores(rows)
    predictions = model.encoding.decode(scores).tolist()

    columns: list[list[object]] = [[*map(as_text, (name, *cells))] for name, cells in kept]
    if model.encoding.classes is None:
        columns.append(["prediction", *predictions])
    else:
        best = scores.reshape(len(scores), -1).amax(1)
        columns += [["prediction", *map(as_text, predictions)], ["score", *best.numpy()]]
    content = io.StringIO()
    csv.writer(content, lineterminator="\n").writerows(zip(*columns, strict=True))
    _write(content.getvalue(), out)


def as_text(cell: str) -> str:
    """With an apostrophe where a spreadsheet would take the cell for a formula, or rewrite it as a number."""
    if _SAFE_NUMBER.fullmatch(cell):
        return cell
    cell = _FORMULA_AFTER_SEPARATOR.sub("'", cell)  # In many countries a spreadsheet splits at semicolons.
    return f"'{cell}" if _FORMULA.match(cell) or _NUMBER_OR_DATE.fullmatch(cell) else cell


def _write(content: str, out: Path | None) -> None:
    if out is None:
        sys.stdout.write(content)
        return
    # Excel needs the byte-order mark to read anything but ASCII.
    out.write_text(content, encoding="ascii" if content.isascii() else "utf-8-sig", newline="")
    say(f"Written to {out}")
