"""From a table's columns to tensors."""

# Pickles of release 0.2.0 look for it here.
from torch_cminimax.data._encoding.encoding import Encoding  # noqa: F401
