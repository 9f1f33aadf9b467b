"""The errors and warnings that users may want to catch by name."""

import sys
import warnings


class DivergenceError(RuntimeError):
    """A stage went non-finite. The optimizer and the parameters are as they were before it."""


class NotAMeanError(ValueError):
    """The loss of a batch is not the mean of its rows' losses, and the method or a part of ``losses`` needs that."""


class EngineError(RuntimeError):
    """The engine that was asked for by name cannot run this loss."""


class EngineWarning(UserWarning):
    """``engine="auto"`` had to take a slower engine."""


class ToleranceWarning(UserWarning):
    """``AutoSaddle`` cannot hold the gradient mapping under ``tol``, or ``ContinualNewton`` has not converged."""


class BoundWarning(UserWarning):
    """The model stays beyond a bound of ``losses.Fairness``, ``MeanAtMost`` or ``MeanAtLeast``, or decides nothing."""


class CheckpointError(ValueError):
    """A saved state is damaged, too new, or from another optimizer. Nothing was loaded."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the caller's own line, however deep in the package it is found."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torch_cminimax."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
