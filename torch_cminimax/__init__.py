"""Continual minimax training for PyTorch: after every arrival, the saddle point of all rows seen."""

# Names load on first use, so that `cminimax --help` need not wait for torch.
# A method is exported in optim/__init__.py, and anything else in _exports.py.

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from torch_cminimax._exports import *  # noqa: F403
    from torch_cminimax.optim import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if name == "__all__":
            return sorted(_load_exports())
        if name.isidentifier() and not name.startswith("_"):
            if importlib.util.find_spec(f"{__name__}.{name}"):
                return importlib.import_module(f"{__name__}.{name}")
            if name in _load_exports():
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(_load_exports())

    def _load_exports() -> dict[str, Any]:
        from torch_cminimax._exports import EXPORTS

        globals().update(EXPORTS)
        return EXPORTS
