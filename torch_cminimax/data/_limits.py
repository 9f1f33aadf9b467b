"""Sizes past which input is refused before memory is spent on it. docs/files.md states them."""

import numpy as np

MAX_FEATURES = 50_000_000
MAX_COLUMNS = 100_000
MAX_CATEGORIES = 50_000
MAX_MAGNITUDE = float(np.finfo(np.float32).max)
MAX_CELLS = 500_000_000
