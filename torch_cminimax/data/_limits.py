"""Sizes past which input is refused before memory is spent on it. docs/files.md states them."""

import numpy as np

from torch_cminimax.data._errors import DataError

MAX_FEATURES = 50_000_000
MAX_COLUMNS = 100_000
MAX_CATEGORIES = 50_000
MAX_MAGNITUDE = float(np.finfo(np.float32).max)
MAX_CELLS = 500_000_000


def check_width(source: str, width: int) -> None:
    if width > MAX_COLUMNS:
        raise DataError(
            f"{source} has {width:,} columns, past the limit of {MAX_COLUMNS:,}. Use LIBSVM or .npz."
        )
