"""The encoding of a table's rows as tensors: fitted once, saved as plain data, applied to any later file."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from torch_cminimax.data._cells.column import unquoted
from torch_cminimax.data._cells.notation import Notation, Respelled, read_without_notation
from torch_cminimax.data._encoding.choice import Feature, FeatureChoice, describe
from torch_cminimax.data._encoding.encoded import Assembly, Encoded, is_wide_and_sparse
from torch_cminimax.data._encoding.features import Findings, Number, Numbered, OneHot
from torch_cminimax.data._encoding.groups import Combinations
from torch_cminimax.data._encoding.identity import hash_cells
from torch_cminimax.data._encoding.labels import (
    Choice,
    Classes,
    Quantity,
    Split,
    Weight,
)
from torch_cminimax.data._encoding.report import (
    count_rows,
    lacking_note,
    marked,
    missing_note,
    unused_note,
    weightless_note,
)
from torch_cminimax.data._encoding.roles import Names, assign_roles
from torch_cminimax.data._encoding.saving import ADDED_BY_VERSION_3, VERSION, from_plain, migrated, to_plain
from torch_cminimax.data._encoding.supervision import Groups, Supervision, columns_of, fit_supervision
from torch_cminimax.data._encoding.units import Magnitude
from torch_cminimax.data._errors import DataError, counted, listing, quoted, suggestion
from torch_cminimax.data._layout import Layout
from torch_cminimax.data._limits import MAX_FEATURES
from torch_cminimax.data._raw import RawTable
from torch_cminimax.data._read import read_later
from torch_cminimax.data._table import Table, unwrapped

_TASKS = ("regression", "binary", "multiclass", "classification")


@dataclass(frozen=True, repr=False)
class Encoding:
    """How rows become tensors. Make one with ``fit``, ``load`` or ``from_dict``; print it to see what it does.

    Attributes:
        task: ``"regression"``, ``"binary"``, ``"multiclass"`` or ``"classification"``.
        sparse: Whether ``encode`` gives ``torch.sparse_csr`` features.
    """

    task: str
    sparse: bool
    _target: Quantity | Classes | Split
    _protected: Groups | None
    _weight: Weight | None
    _numbered: Numbered | None
    _features: list[Feature]
    _dropped: list[str]
    _empty: list[str]
    _layout: Layout
    _notation: Notation | None
    _notes: list[str]
    _added: list[OneHot]
    """The categories of later files, whose features come after all others."""
    _magnitudes: list[Magnitude]
    _unknown_groups: bool
    """Whether a row without a protected value gets the group -1. Otherwise it is left out."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            state | {f"_{name}": state.get(f"_{name}", old) for name, old in ADDED_BY_VERSION_3.items()}
        )

    @classmethod
    def fit(
        cls,
        table: Table,
        *,
        task: str,
        target: str | int | None = None,
        positive: Choice | None = None,
        protected: Names | None = None,
        protected_group: Choice | None = None,
        fairness: bool = False,
        number_groups: bool | None = None,
        weight: str | int | None = None,
        drop: Names | None = None,
        categorical: Names | None = None,
        scale: bool | None = None,
        sparse: bool | None = None,
        _unknown_groups: bool = False,
        _id: str | None = None,
    ) -> Self:
        """Fit on the training rows. Columns are given by name in any case, or by number.

        Args:
            table: The training rows, such as ``read(path)[:1000]``.
            task: ``"regression"`` (numbers, or two classes as ±1), ``"binary"`` (±1), ``"multiclass"`` (from 0), or
                ``"classification"`` (from 0, with the positive one of two as 1, and open to later classes).
            target: The column to predict. By default the data set's own, else one named like ``label`` or
                ``target``, else the last.
            positive: The target's +1 side: a value, several, or a rule such as ``">=40"``. Of two values,
                the default is the larger or alphabetically later one, or a word such as "approved".
            protected: The column of the protected attribute, which is then not a feature. With numbered groups
                there may be several, whose combinations are the groups.
            protected_group: Its +1 side, given as for ``positive``.
            fairness: Whether a protected attribute is needed; without ``protected``, the data set's own.
            number_groups: Whether the protected attribute becomes ``group``, any number of groups from 0, and not
                ``protected``, two sides as ±1. By default it does for the task ``"classification"``.
            weight: The column of the rows' weights, which is then not a feature.
            drop: Columns to leave out, beside the data set's own.
            categorical: Columns to one-hot encode even if they look like numbers, IDs, text or dates.
            scale: Whether to standardize numbers. By default tables are, and LIBSVM and ``.npz`` are not.
            sparse: Whether features are ``torch.sparse_csr``. By default, when they are wide and mostly zero.
        """
        if task not in _TASKS:
            raise DataError(f"The task {quoted(task)} is unknown. {suggestion(task, _TASKS)}")
        raw = unwrapped(table)
        roles = assign_roles(raw, target, protected, weight, drop, categorical, fairness, _id)
        used = [name for name in raw.columns if name in roles.labels or name not in roles.dropped]
        undeclared = set(used) - roles.not_features - set(roles.categorical)
        read = Notation.infer(raw, used, dates=undeclared, labels=roles.categorical)
        required = roles.required(_unknown_groups)
        labelled = raw = _labelled(read.table, required)
        if not len(raw):
            raise DataError(f"{raw.source} has no rows to fit on, with {listing(required)} filled in.")
        weighting = weights = None
        if roles.weight is not None:
            with read.refusals.about(roles.weight):
                weighting = Weight.fit(raw, roles.weight)
                raw = raw[weighting.encode(raw) > 0]
                weights = weighting.encode(raw)
        if scale is None:
            scale = raw.matrix is None
        choice = FeatureChoice.make(raw, read, roles, scale, weights)
        labels = fit_supervision(
            labelled,
            roles,
            read.refusals,
            task=task,
            positive=positive,
            group=protected_group,
            number_groups=number_groups,
            scale=scale,
            weight=weighting,
        )
        amounts = [
            part.column for part in (*choice.features, labels.target) if isinstance(part, Number | Quantity)
        ]

        numbered = None
        stored = len(raw) * len(choice.features)
        if raw.matrix is not None:
            removed = sorted(int(name) for name in roles.not_features if name not in raw.cells)
            numbered = Numbered(raw.features.start, raw.features.stop - 1, removed)
            stored += raw.matrix.nnz
        encoding = cls(
            task,
            sparse=False,
            _target=labels.target,
            _protected=labels.protected,
            _weight=labels.weight,
            _numbered=numbered,
            _features=choice.features,
            _dropped=roles.dropped,
            _empty=choice.empty,
            _layout=Layout(raw.columns, raw.has_header),
            _notation=read.notation,
            _notes=read.guesses + choice.notes(raw),
            _added=[],
            _magnitudes=[Magnitude.of(name, raw.column(name).numbers) for name in amounts],
            _unknown_groups=_unknown_groups,
        )
        if not encoding.width:
            problem = f"{raw.source} has no columns left to be features. See --delimiter and --drop."
            raise DataError("\n  ".join([problem, *encoding._notes]))
        if encoding.width > MAX_FEATURES + 1:
            raise DataError(
                f"{raw.source} gives {encoding.width:,} features, past the limit of {MAX_FEATURES:,}."
            )
        if sparse is None:
            sparse = is_wide_and_sparse(len(raw), encoding.width, stored)
        if numbered is not None and numbered.width and scale:
            numbered = numbered.standardized(
                raw, weights, center=not sparse
            )  # Centering would fill in the zeros.
        return replace(encoding, sparse=sparse, _numbered=numbered)

    @property
    def target(self) -> str:
        """The target's column."""
        return self._target.column

    @property
    def protected(self) -> str | list[str] | None:
        """The protected attribute's column, if there is one, or a list of several."""
        if isinstance(self._protected, Combinations):
            return list(self._protected.columns)
        return self._protected.column if self._protected else None

    @property
    def weight(self) -> str | None:
        """The weights' column, if there is one."""
        return self._weight.column if self._weight else None

    @property
    def groups(self) -> list[str] | None:
        """The names of the protected attribute's -1 and +1, or of its groups from 0. None without one."""
        return list(self._protected.labels) if self._protected else None

    @property
    def classes(self) -> list[str] | None:
        """The labels of -1 and +1, or of 0 to k - 1. None for a numeric target."""
        return None if isinstance(self._target, Quantity) else list(self._target.labels)

    @property
    def width(self) -> int:
        """The number of features."""
        return sum(map(_width_of, [*self._parts, *self._added]))

    @property
    def feature_names(self) -> list[str]:
        return [name for part in [*self._parts, *self._added] for name in part.names]

    @property
    def _parts(self) -> list[Numbered | Feature]:
        """Those of the first file."""
        return [self._numbered, *self._features] if self._numbered else [*self._features]

    @property
    def _placed(self) -> list[tuple[Numbered | Feature, np.ndarray]]:
        """A part for each column, with any later categories in it, and the numbers of its features."""
        placed: dict[str, tuple[Any, np.ndarray]] = {}
        width = 0
        for part in [*self._parts, *self._added]:
            places = np.arange(width, width := width + _width_of(part))
            if isinstance(part, OneHot) and part.column in placed:
                first, first_places = placed[part.column]
                part = OneHot(part.column, first.categories + part.categories)
                places = np.concatenate([first_places, places])
            placed[getattr(part, "column", "")] = part, places
        return list(placed.values())

    @property
    def _labels(self) -> Supervision:
        return Supervision(self._target, self._protected, self._weight)

    @property
    def _required(self) -> list[str]:
        """The columns without which a row is left out."""
        optional = columns_of(self._protected) if self._unknown_groups else []
        return [name for name in self._labels.columns if name not in optional]

    def read(self, source: str | os.PathLike[str], **options: Any) -> Table:
        """``read`` for a later file. The training file settles a first row that could be a header or not."""
        return read_later(source, self._layout, **options)

    def extended(self, table: Table, *, new_groups: bool = False) -> Self:
        """The encoding with what a later file adds. Rows that it could encode before are encoded as they were.

        New groups join, and so do new classes of the task ``"classification"``. They get the next numbers.

        Args:
            table: The later file.
            new_groups: Whether to accept a file in which no protected value is a known one.
        """
        read, _ = self._aligned(table, targets=True)
        labels = self._labels.extended(
            read.table, classes=self.task == "classification", new_groups=new_groups
        )
        notation = self._notation and read.notation
        return replace(self, _target=labels.target, _protected=labels.protected, _notation=notation)

    def extends(self, earlier: "Encoding") -> bool:
        """Whether this gives the same tensors as ``earlier`` does, with perhaps more classes and groups."""
        features = self.sparse, self._parts, self._added
        return features == (earlier.sparse, earlier._parts, earlier._added) and self._labels.extends(
            earlier._labels
        )

    def encode(self, table: Table, *, targets: bool = True, dtype: torch.dtype = torch.float32) -> Encoded:
        """Turn the rows of the training file, or of a later one, into tensors, in order.

        Args:
            table: The rows.
            targets: Whether to encode the target, the protected attribute and the weight, leaving out rows
                that lack one. Give False to predict: every row is then kept, and those columns may be absent.
            dtype: The floating-point type of the tensors.
        """
        if not dtype.is_floating_point:
            raise DataError(f"Features need a floating-point dtype, not {dtype}.")
        read, new = self._aligned(table, targets)
        rows = self._kept(read.table) if targets else read.table
        features = Assembly(rows, self.width, dtype, self.sparse, lambda number: self.feature_names[number])
        findings: list[Findings] = []
        missing: dict[str, np.ndarray] = {}
        for part, places in self._placed:
            with read.refusals.about(name := getattr(part, "column", "")):
                block, found = part.encode(rows)
                features.put(block, places)
                if np.any(found.missing):
                    missing[name] = np.flatnonzero(found.missing)
                findings.append(found._replace(missing=False))
        fields = self._labels.encode(rows, read.refusals, dtype) if targets else {}
        read.refusals.raise_any()

        findings += self._labels.findings(rows) if targets else []
        notes = [
            missing_note(rows, missing),
            *(found.note for found in findings),
            *read.notes,
            *(guess for guess in read.guesses if guess not in self._notes),
            lacking_note(read.table, self._required, "left out") if targets else "",
            lacking_note(rows, columns_of(self._protected), "of unknown group") if targets else "",
            weightless_note(read.table, self._weightless(read.table)) if targets else "",
            unused_note(rows, self._empty, "training had no values in them"),
            unused_note(rows, new, "training did not have them"),
        ]
        return Encoded(
            features=features.tensor(),
            **{"target": None, "protected": None} | fields,
            missing_rows=int(marked(rows, missing.values()).sum()),
            unseen_rows=count_rows(found.unseen for found in findings),
            skipped_rows=len(table) - len(rows),
            notes=tuple(filter(None, notes)),
        )

    def _weightless(self, table: RawTable) -> np.ndarray:
        if self._weight and self._weight.counts_rows:
            return table.column(self._weight.column).numbers == 0
        return np.zeros(len(table), dtype=bool)

    def _kept(self, table: RawTable) -> RawTable:
        """The rows of an aligned table that can be learned from."""
        weightless = self._weightless(table)
        return _labelled(table[~weightless] if weightless.any() else table, self._required)

    def _aligned(self, table: Table, targets: bool) -> tuple[Respelled, list[str]]:
        """The table under training's names and in plain notation, and its new columns."""
        raw = unwrapped(table)
        if (raw.matrix is None) != (self._numbered is None):
            trained = "numbered features (LIBSVM or .npz)" if self._numbered else "a table of columns"
            raise DataError(f"{raw.source} is of another kind than the training file, which had {trained}.")
        needed = [part.column for part in self._features]
        needed += [name for name in self._layout.columns if targets and name in self._labels.columns]
        raw, new = self._layout.align(raw, needed, self.target)
        return self._notation.read(raw, needed) if self._notation else read_without_notation(raw, needed), new

    def decode(self, outputs: torch.Tensor | np.ndarray) -> np.ndarray:
        """Turn a model's outputs into numbers on the target's own scale, or into its own labels.

        Classes that are ±1 are told apart by the sign of one score. Numbered ones take a score each, or a number.
        """
        values = torch.as_tensor(outputs).detach().cpu().double().numpy()
        if np.isnan(values).any():
            raise DataError("The outputs to decode hold NaN.")
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim > 1 and self.task not in ("multiclass", "classification"):
            raise DataError(f"Expected one output for each row, not the shape {values.shape}.")
        return self._target.decode(values)

    def __repr__(self) -> str:
        lines = [f"target {quoted(self.target)}: {self._target}"]
        if self._protected:
            lines.append(f"protected {quoted(self._protected.column)}: {self._protected}")
        if self._weight:
            lines.append(f"weight {quoted(self.weight)}: {self._weight}")
        width = counted(self.width, "sparse feature" if self.sparse else "feature")
        lines.append(f"{width}: {describe(self._numbered, self._features)}")
        if self._dropped:
            lines.append(f"dropped: {listing(self._dropped)}")
        return "\n".join([*lines, *self._notes])

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON and a ``weights_only`` checkpoint can hold."""
        return {"version": VERSION} | {
            name.lstrip("_"): to_plain(value) for name, value in vars(self).items()
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of ``to_dict``."""
        saved = migrated(saved)
        try:
            return cls(**{name: from_plain(saved[name.lstrip("_")]) for name in cls.__dataclass_fields__})
        except (KeyError, TypeError) as error:
            raise DataError(f"The saved encoding is damaged ({error}).") from error

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``to_dict`` as JSON."""
        Path(path).write_text(json.dumps(self.to_dict(), indent=1) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what ``save`` wrote."""
        try:
            return cls.from_dict(json.loads(Path(path).read_bytes()))
        except (OSError, ValueError) as error:
            raise DataError(f"{path} cannot be loaded as an encoding: {error}") from error


class Contents(NamedTuple):
    """What the rest of the package may know of an encoding, beyond its public members."""

    features: list[Numbered | Feature]
    """A part for each column, with any later categories in it."""
    target: Quantity | Classes | Split
    added: list[OneHot]
    magnitudes: list[Magnitude]
    notes: list[str]
    layout: Layout
    places: list[np.ndarray]
    """The numbers of each part's features."""


def contents_of(encoding: Encoding) -> Contents:
    features = [part for part, _ in encoding._placed]
    places = [numbers for _, numbers in encoding._placed]
    return Contents(
        features,
        encoding._target,
        encoding._added,
        encoding._magnitudes,
        encoding._notes,
        encoding._layout,
        places,
    )


def source_columns(encoding: Encoding) -> list[str]:
    """For each feature, the column that it comes from."""
    parts = [*encoding._parts, *encoding._added]
    return [getattr(part, "column", name) for part in parts for name in part.names]


def with_later_rows(encoding: Encoding, added: list[OneHot], magnitudes: list[Magnitude]) -> Encoding:
    return replace(encoding, _added=added, _magnitudes=magnitudes)


def additions(earlier: Encoding, later: Encoding) -> list[str]:
    return later._labels.additions(earlier._labels)


def with_weights_as_counts(encoding: Encoding) -> Encoding:
    weight = encoding._weight
    return replace(encoding, _weight=weight and Weight(weight.column, counts_rows=True))


def first_width(encoding: Encoding) -> int:
    """The number of features that the first file gave."""
    return sum(map(_width_of, encoding._parts))


def learned_rows(encoding: Encoding, table: Table, targets: bool = True) -> RawTable:
    """The cells of the rows that ``encode`` gives, under training's names and in plain notation."""
    rows = encoding._aligned(table, targets)[0].table
    return encoding._kept(rows) if targets else rows


def learnable(encoding: Encoding, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Which rows have all that learning needs filled in, and which weigh nothing."""
    rows = encoding._aligned(table, targets=True)[0].table
    lacking = [rows.column(name).missing for name in encoding._required]
    return ~np.any(lacking, axis=0), encoding._weightless(rows)


def id_cells(encoding: Encoding, table: Table, column: str) -> list[str]:
    """As they are written, since 007 is not 7."""
    layout = encoding._layout
    rows, _ = layout.align(unwrapped(table), [column] if column in layout.columns else [], encoding.target)
    cells = rows.column(rows.find(column, "--id"))
    rows.refuse(cells.missing, column, "is no id. Give every row one.")
    return [unquoted(cell.strip()) for cell in cells.written[cells.codes]]


def row_marks(encoding: Encoding, table: Table) -> dict[str, np.ndarray]:
    """For each row that ``encode`` gives, hashes of the cells that its tensors do not tell."""
    rows = learned_rows(encoding, table)
    parts = [*encoding._features, *encoding._labels.parts]
    inexact = [part.column for part in parts if not isinstance(part, Number | Quantity | Weight)]
    names = {*rows.cells, *map(str, encoding._numbered.removed if encoding._numbered else ())}
    return hash_cells(rows, inexact, names - {part.column for part in parts})


def _width_of(part: Numbered | Feature) -> int:
    return part.width if isinstance(part, Numbered) else len(part.names)


def _labelled(table: RawTable, columns: list[str]) -> RawTable:
    """The rows in which all of these columns are filled."""
    missing = [table.column(name).missing for name in columns]
    return table[~np.any(missing, axis=0)] if np.any(missing) else table
