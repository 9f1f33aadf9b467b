"""How each ATen operator is lowered. One that is missing here is tried by way of torch's decomposition of it.

To add one, give it an entry in the module of its kind, and a case in ``tests/engine/test_operators.py``.
"""

from torch_cminimax._engine.native.operators import indexing, pointwise, reductions, shapes  # noqa: F401
from torch_cminimax._engine.native.operators.registry import OPERATORS, Call

__all__ = ["OPERATORS", "Call"]
