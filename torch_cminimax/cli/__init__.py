"""The ``cminimax`` command. Nothing that is slow to import is loaded until a command runs."""

from torch_cminimax.cli._main import main

__all__ = ["main"]
