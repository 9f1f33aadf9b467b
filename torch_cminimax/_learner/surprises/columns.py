"""Which columns of later rows are far from those of the rows held, as told from their encoded values."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._history.sparse import with_width
from torch_cminimax.data import Encoding
from torch_cminimax.data._encoding.encoding import contents_of
from torch_cminimax.data._encoding.features import Number, Numbered, OneHot
from torch_cminimax.data._encoding.labels import Quantity
from torch_cminimax.data._errors import quoted

# A difference must be both large and beyond chance, in any of some hundred columns and categories.
_FAR_DEVIATIONS = 0.5
_FAR_ERRORS = 5.5
_FAR_ANGLE = 0.4
"""Cohen's h: from 50% to 70%, or from 4% to none."""
_FAR_NATS = 12.0
_MOST_NUMBERED = 1000


def unusual_columns(encoding: Encoding, held: Mapping[str, Tensor], new: Mapping[str, Tensor]) -> list[str]:
    """Dates, counters and columns that come in long runs move on by nature, and are passed over."""
    found = [*_of_labels(encoding, held, new), *_of_features(encoding, held["features"], new["features"])]
    return [f"{quoted(column)} {finding}." for column, finding in found if finding]


def _of_labels(
    encoding: Encoding, held: Mapping[str, Tensor], new: Mapping[str, Tensor]
) -> Iterator[tuple[str, str]]:
    target = contents_of(encoding).target
    old, later = (rows["target"].flatten().double().numpy() for rows in (held, new))
    if isinstance(target, Quantity):
        yield target.column, _of_numbers(target.decode(old), target.decode(later))
    else:
        yield target.column, _of_categories(old.clip(0), later.clip(0), target.labels)
    if "group" in held and "group" in new:
        old, later = (rows["group"].flatten().numpy() + 1 for rows in (held, new))
        column = encoding.protected
        name = ", ".join(column) if isinstance(column, list) else str(column)
        yield name, _of_categories(old, later, ["", *(encoding.groups or ())])


def _of_features(encoding: Encoding, held: Tensor, new: Tensor) -> Iterator[tuple[str, str]]:
    contents = contents_of(encoding)
    rising = {each.column for each in contents.magnitudes if each.rises and len(set(each.deciles)) > 1}
    for part, places in zip(contents.features, contents.places, strict=True):
        if isinstance(part, OneHot):
            old, later = (_combined(features, places) for features in (held, new))
            yield part.column, _of_categories(old, later, [None, *part.categories])
        elif isinstance(part, Number):
            old, later = (_numbers(part, _combined(features, places)) for features in (held, new))
            yield part.column, _of_numbers(old, later, rises=part.column in rising)
        elif isinstance(part, Numbered) and part.width <= _MOST_NUMBERED:
            blocks = (with_width(features, part.width).to_dense().numpy() for features in (held, new))
            old, later = (block * np.array(part.scale or 1.0) + (part.center or 0) for block in blocks)
            for number, name in enumerate(part.names):
                yield f"feature {name}", _of_numbers(old[:, number], later[:, number])


def _combined(features: Tensor, places: np.ndarray) -> np.ndarray:
    """The one feature at these places, or which of several is hot, from 1."""
    factors = torch.zeros(features.shape[1], dtype=features.dtype)
    factors[places] = torch.arange(1, len(places) + 1, dtype=features.dtype)
    return (features @ factors if features.is_sparse_csr else features[:, places] @ factors[places]).numpy()


def _numbers(part: Number, values: np.ndarray) -> np.ndarray:
    """As the file had them. A missing cell was encoded as the mean."""
    is_missing = values == values.dtype.type((part.mean - part.center) / part.scale)
    return np.where(is_missing, np.nan, values.astype(float) * part.scale + part.center)


def _of_numbers(old: np.ndarray, new: np.ndarray, rises: bool = False) -> str:
    if np.isnan(new).mean() > np.isnan(old).mean() and _shares_differ(np.isnan(old), np.isnan(new)):
        return _share_finding("missing", np.isnan(old), np.isnan(new))
    old, new = old[~np.isnan(old)], new[~np.isnan(new)]
    if rises or min(len(old), len(new)) < 3 or np.square(np.diff(old)).mean() < old.var():
        return ""
    if (new == new[0]).all() and _shares_differ(old == new[0], new == new[0]):
        return _share_finding(f"{round(new[0], 4) + 0:.6g}", old == new[0], new == new[0])
    error = np.sqrt(max(old.var(), new.var()) / len(new) + old.var() / len(old))
    if abs(new.mean() - old.mean()) > max(_FAR_DEVIATIONS * old.std(), _FAR_ERRORS * error) > 0:
        return f"has a mean of {new.mean():.6g}, against {old.mean():.6g} so far"
    return ""


def _of_categories(old: np.ndarray, new: np.ndarray, names: Sequence[str | None]) -> str:
    """The cells are places among the ``names``, of which "" is a missing cell, and None an unknown value."""
    old_shares, new_shares = (np.bincount(x.astype(int), minlength=len(names)) / len(x) for x in (old, new))
    comes_in_runs = (np.diff(old) != 0).mean() < (1 - old_shares @ old_shares) / 2
    rise = new_shares - old_shares
    # A category that gains says more than the one that it takes from.
    for place in sorted(np.flatnonzero(abs(rise) > 0.02).tolist(), key=lambda place: -rise[place]):
        name = names[place]
        if not (comes_in_runs and name) and _shares_differ(old == place, new == place):
            what = "unknown" if name is None else quoted(name) if name else "missing"
            return _share_finding(what, old == place, new == place)
    return ""


def _shares_differ(old: np.ndarray, new: np.ndarray) -> bool:
    """By the likelihood ratio, which holds for few rows and rare categories too."""
    nats = _entropy(np.concatenate([old, new])) - _entropy(old) - _entropy(new)
    angle = 2 * abs(np.arcsin(old.mean() ** 0.5) - np.arcsin(new.mean() ** 0.5))
    return bool(nats > _FAR_NATS and angle > _FAR_ANGLE)


def _entropy(flags: np.ndarray) -> float:
    return -sum(count * np.log(count / len(flags)) for count in (flags.sum(), (~flags).sum()) if count)


def _share_finding(what: str, old: np.ndarray, new: np.ndarray) -> str:
    return f"is {what} in {new.mean():.0%} of them, against {old.mean():.0%} so far"
