"""The file of ``fit --predictions``, which has one line for each row whatever befalls the run."""

import csv
import io
import os
from pathlib import Path

import torch
from torch import Tensor

from torch_cminimax._learner.replacing import replacing
from torch_cminimax._runs.model import fit_to_classes
from torch_cminimax.cli._predict import as_csv, prediction_columns, with_mark
from torch_cminimax.data import Encoding


class Predictions:
    """Lines are written before the checkpoint that has learned their rows.

    So after a kill the file may be ahead of the run, and never behind. Lines from ``first_row`` on are made anew.
    """

    def __init__(self, out: Path, first_row: int, encoding: Encoding) -> None:
        self.out = out
        self._first_row = self._next_row = first_row
        self._encoding = encoding
        self._scores: list[tuple[Tensor, ...]] = []
        self._start: int | None = None
        self._end = 0

    def add(self, first_row: int, scores: Tensor, decisive: Tensor) -> None:
        # A resumed run may learn its last rows again.
        if (start := max(self._first_row - first_row, 0)) < len(scores):
            both = (fit_to_classes(x[start:].cpu(), self._encoding) for x in (scores, decisive))
            self._scores.append(tuple(both))

    def flush(self) -> None:
        if not self._scores:
            return
        scores, decisive = map(torch.cat, zip(*self._scores, strict=True))
        rows = range(self._next_row, self._next_row + len(scores))
        columns = prediction_columns(scores, decisive, self._encoding)
        header, *lines = zip(["row", *rows], *columns, strict=True)
        content = as_csv(lines).encode()
        try:
            if self._start is None:
                self._start = self._end = self._begin(list(header))
            self._append(content)
        except OSError as error:
            raise OSError(f"--predictions {self.out} could not be written: {error.strerror}.") from error
        # In one call, which Ctrl-C cannot cut.
        vars(self).update(_scores=[], _next_row=rows.stop, _end=self._end + len(content))

    def undo(self) -> None:
        if self._start is not None and self.out.is_file():
            os.truncate(self.out, self._start)

    def _begin(self, header: list[str]) -> int:
        """Leave the header and the lines of earlier rows in the file, and give its size."""
        lines = as_csv([header, *self._earlier_lines(header)])
        content = with_mark(lines, also="".join(self._encoding.classes or ()))
        if self.out.exists() and not self.out.is_file():  # A pipe or a device.
            self.out.write_bytes(content)
        else:
            with replacing(self.out.resolve()) as file:
                file.write(content)
        return len(content)

    def _earlier_lines(self, header: list[str]) -> list[list[str]]:
        """A class that came later then had the probability 0. A file of anything else has no such lines."""
        if not self._first_row or not self.out.is_file():
            return []
        text = self.out.read_bytes().decode("utf-8-sig", "replace")
        whole_lines = io.StringIO(text[: text.rfind("\n") + 1], newline="")
        names, *lines = [*csv.reader(whole_lines)] or [[]]
        if names[:2] != header[:2] or not set(names) <= set(header):
            return []
        earlier = (line for line in lines if len(line) == len(names) and line[0].isdecimal())
        cells = (dict(zip(names, line, strict=True)) for line in earlier if int(line[0]) < self._first_row)
        return [[line.get(name, "0.0") for name in header] for line in cells]

    def _append(self, content: bytes) -> None:
        with self.out.open("ab") as file:
            if is_file := self.out.is_file():
                file.truncate(self._end)  # A write that failed may have left a part.
            file.write(content)
            file.flush()
            if is_file:
                os.fsync(file.fileno())
