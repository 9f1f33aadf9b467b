"""The encoding of a table's rows as tensors: fitted once, saved as plain data, applied to any later file."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch

from torch_cminimax.data._encoded import Encoded, is_wide_and_sparse, report, to_tensor
from torch_cminimax.data._errors import DataError, counted, listing, quoted, suggestion
from torch_cminimax.data._features import Number, Numbered, OneHot, describe, fit_column
from torch_cminimax.data._labels import Choice, Classes, Quantity, Split, fit_target
from torch_cminimax.data._layout import Layout
from torch_cminimax.data._limits import MAX_FEATURES
from torch_cminimax.data._roles import Names, assign_roles
from torch_cminimax.data._saving import VERSION, from_plain, to_plain
from torch_cminimax.data._table import Table, fold

_TASKS = ("regression", "binary", "multiclass")


@dataclass(frozen=True, repr=False)
class Encoding:
    """How rows become tensors. Make one with ``fit``, ``load`` or ``from_dict``; print it to see what it does.

    Attributes:
        task: ``"regression"``, ``"binary"`` or ``"multiclass"``.
        sparse: Whether ``encode`` gives ``torch.sparse_csr`` features.
    """

    task: str
    sparse: bool
    _target: Quantity | Classes | Split
    _protected: Split | None
    _numbered: Numbered | None
    _features: list[Number | OneHot]
    _dropped: list[str]
    _layout: Layout

    @classmethod
    def fit(
        cls,
        table: Table,
        *,
        task: str,
        target: str | int | None = None,
        positive: Choice | None = None,
        protected: str | int | None = None,
        protected_group: Choice | None = None,
        fairness: bool = False,
        drop: Names | None = None,
        categorical: Names | None = None,
        scale: bool | None = None,
        sparse: bool | None = None,
    ) -> Self:
        """Fit on the training rows. Columns are given by name in any case, or by number.

        Args:
            table: The training rows, such as ``read(path)[:1000]``.
            task: ``"regression"`` (numbers, or two classes as ±1), ``"binary"`` (±1) or ``"multiclass"`` (from 0).
            target: The column to predict. By default the data set's own, else one named like ``label`` or
                ``target``, else the last.
            positive: The target's +1 side: a value, several, or a rule such as ``">=40"``.
            protected: The column of the protected attribute, which is then not a feature.
            protected_group: Its +1 side, given as for ``positive``.
            fairness: Whether a protected attribute is needed; without ``protected``, the data set's own.
            drop: Columns to leave out, beside the data set's own.
            categorical: Columns to one-hot encode even if they look like numbers, IDs or dates.
            scale: Whether to standardize numbers. By default tables are, and LIBSVM and ``.npz`` are not.
            sparse: Whether features are ``torch.sparse_csr``. By default, when they are wide and mostly zero.
        """
        if task not in _TASKS:
            raise DataError(f"The task {quoted(task)} is unknown. {suggestion(task, _TASKS)}")
        roles = assign_roles(table, target, protected, drop, categorical, fairness)
        if protected_group is not None and roles.protected is None:
            raise DataError("--protected-group needs --protected.")
        table = _labelled(table, [roles.target, roles.protected])
        if not len(table):
            raise DataError(f"{table.source} has no rows to fit on, with {quoted(roles.target)} filled in.")
        if scale is None:
            scale = table._matrix is None
        if positive is None and task == "binary":
            positive = roles.positive

        labels = fit_target(table, roles.target, task, positive, scale)
        groups = None
        if roles.protected is not None:
            group = roles.protected_group if protected_group is None else protected_group
            groups = Split.fit(table, roles.protected, group, "--protected-group")
        left_out = roles.not_features
        features = [
            fit_column(table, name, scale=scale, categorical=name in roles.categorical)
            for name in table.columns
            if name not in left_out
        ]
        numbered, stored = None, len(table) * len(features)
        if table._matrix is not None:
            removed = sorted(int(name) for name in left_out if name not in table._cells)
            numbered = Numbered(table._features.start, table._features.stop - 1, removed)
            stored += table._matrix.nnz

        layout = Layout(table.columns, table._has_header)
        encoding = cls(task, False, labels, groups, numbered, features, roles.dropped, layout)
        if not encoding.width:
            raise DataError(f"{table.source} has no columns left to be features. See --delimiter and --drop.")
        if encoding.width > MAX_FEATURES + 1:
            raise DataError(
                f"{table.source} gives {encoding.width:,} features, past the limit of {MAX_FEATURES:,}."
            )
        if sparse is None:
            sparse = is_wide_and_sparse(len(table), encoding.width, stored)
        if numbered is not None and numbered.width and scale:
            numbered = numbered.standardized(table, center=not sparse)  # Centering would fill in the zeros.
        return replace(encoding, sparse=sparse, _numbered=numbered)

    @property
    def target(self) -> str:
        """The target's column."""
        return self._target.column

    @property
    def protected(self) -> str | None:
        """The protected attribute's column, if there is one."""
        return self._protected.column if self._protected else None

    @property
    def classes(self) -> list[str] | None:
        """The labels of -1 and +1, or of 0 to k - 1. None for a numeric target."""
        return None if isinstance(self._target, Quantity) else list(self._target.labels)

    @property
    def width(self) -> int:
        """The number of features."""
        return (self._numbered.width if self._numbered else 0) + sum(
            len(part.names) for part in self._features
        )

    @property
    def feature_names(self) -> list[str]:
        return [name for part in self._parts for name in part.names]

    @property
    def _parts(self) -> list[Numbered | Number | OneHot]:
        return [self._numbered, *self._features] if self._numbered else [*self._features]

    def encode(self, table: Table, *, targets: bool = True, dtype: torch.dtype = torch.float32) -> Encoded:
        """Turn the rows of the training file, or of a later one, into tensors, in order.

        Args:
            table: The rows.
            targets: Whether to encode the target and the protected attribute, leaving out rows that lack
                either. Give False to predict: every row is then kept, and those columns may be absent.
            dtype: The floating-point type of the tensors.
        """
        if not dtype.is_floating_point:
            raise DataError(f"Features need a floating-point dtype, not {dtype}.")
        if (table._matrix is None) != (self._numbered is None):
            trained = "numbered features (LIBSVM or .npz)" if self._numbered else "a table of columns"
            raise DataError(f"{table.source} is of another kind than the training file, which had {trained}.")
        labels = [self.target, self.protected] if targets else []
        needed = [part.column for part in self._features] + [
            name for name in self._layout.columns if name in labels
        ]
        table, new = self._layout.align(table, needed, self.target)
        rows = _labelled(table, labels)

        blocks = [part.encode(rows) for part in self._parts]
        matrix = scipy.sparse.hstack([block.values for block in blocks], format="csr")
        self._check_range(rows, matrix, dtype)
        missing, unseen = np.zeros((2, len(rows)), dtype=bool)
        for block in blocks:
            missing |= block.missing
            unseen |= block.unseen

        target = protected = None
        if targets:
            target = torch.from_numpy(self._target.encode(rows))
            target = target.to(dtype) if target.is_floating_point() else target
            rows._refuse(~target.isfinite().numpy(), self.target, f"is too large for {dtype} once scaled.")
        if targets and self._protected:
            protected = torch.from_numpy(self._protected.sides(rows)).to(dtype)
        for split in (self._target, self._protected):
            if targets and isinstance(split, Split):
                unseen |= split.unseen(rows)
        counts = (int(missing.sum()), int(unseen.sum()), len(table) - len(rows))
        return Encoded(
            to_tensor(matrix, dtype, self.sparse), target, protected, *counts, report(*counts, new)
        )

    def _check_range(self, table: Table, matrix: scipy.sparse.csr_array, dtype: torch.dtype) -> None:
        too_large = np.flatnonzero(np.abs(matrix.data) > torch.finfo(dtype).max)
        if len(too_large):
            row = int(np.searchsorted(matrix.indptr, too_large[0], side="right")) - 1
            name = self.feature_names[matrix.indices[too_large[0]]]
            raise DataError(
                f"{table._where(row)}, column {quoted(name)}: too large for {dtype} once encoded."
            )

    def decode(self, outputs: torch.Tensor | np.ndarray) -> np.ndarray:
        """Turn a model's outputs into numbers on the target's own scale, or into its own labels.

        Two classes are told apart by the sign of one score. More take a score each, or a class number.
        """
        values = torch.as_tensor(outputs).detach().cpu().double().numpy()
        if np.isnan(values).any():
            raise DataError("The outputs to decode hold NaN.")
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim > 1 and not isinstance(self._target, Classes):
            raise DataError(f"Expected one output for each row, not the shape {values.shape}.")
        return self._target.decode(values)

    def __repr__(self) -> str:
        lines = [f"target {quoted(self.target)}: {self._target}"]
        if self._protected:
            lines.append(f"protected {quoted(self.protected)}: {self._protected}")
        width = counted(self.width, "sparse feature" if self.sparse else "feature")
        lines.append(f"{width}: {describe(self._numbered, self._features)}")
        if self._dropped:
            lines.append(f"dropped: {listing(self._dropped)}")
        if ids := [part.column for part in self._features if fold(part.column).split()[-1:] == ["id"]]:
            lines.append(f"used as features, though named like IDs (see --drop): {listing(ids)}")
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON and a ``weights_only`` checkpoint can hold."""
        return {"version": VERSION} | {
            name.lstrip("_"): to_plain(value) for name, value in vars(self).items()
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of ``to_dict``."""
        version = saved.get("version") if isinstance(saved, Mapping) else None
        if version != VERSION:
            raise DataError(
                f"Not a saved encoding of version {VERSION}, which this release reads: found {version}."
            )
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


def _labelled(table: Table, columns: list[str | None]) -> Table:
    """The rows in which all of these columns are filled."""
    missing = [table._column(name).missing for name in columns if name is not None]
    return table[~np.any(missing, axis=0)] if np.any(missing) else table
