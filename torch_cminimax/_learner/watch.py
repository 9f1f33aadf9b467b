"""The curves of a plain loop."""

from typing import Any

from torch import nn

from torch_cminimax._learner.costs import Costs
from torch_cminimax._learner.curves import Curves
from torch_cminimax._learner.monitor import Monitor, hparams_summary
from torch_cminimax.optim._base import ContinualOptimizer, followers_of


class watch(Monitor):
    """Gives a ``SummaryWriter`` the curves of ``IFOLogger`` and ``SaddleMonitor``, as ``step`` and ``stream`` run.

    ``histograms`` is a module whose weights to draw, and ``hparams`` has values of your own for the HPARAMS tab.
    ``every``, ``tau``, ``metrics`` and ``records`` are as in ``SaddleMonitor``. Load any saved state first.
    """

    def __init__(
        self,
        optimizer: ContinualOptimizer,
        writer: Any,
        *,
        histograms: nn.Module | None = None,
        hparams: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not hasattr(optimizer, "observe") or not hasattr(writer, "file_writer"):
            raise TypeError("watch takes a torch_cminimax optimizer, and then a torch SummaryWriter.")
        if not isinstance(histograms, nn.Module | None):
            raise TypeError(f"histograms must be the module whose weights to draw, got {histograms!r}.")
        writer._get_file_writer().add_summary(hparams_summary(optimizer, hparams or {}))
        self._optimizer = optimizer
        self._drawn = histograms
        self._curves = Curves([self._log], writers=[writer])
        self._costs = Costs()
        self._costs.catch_up(self._curves, optimizer, [])
        followers_of(optimizer)[self._follow] = self._next_due

    def close(self) -> None:
        """Measure the last stage, and stop watching."""
        if followers_of(self._optimizer).pop(self._follow, None):
            self._follow(is_last=True)
            self._costs.finish(self._curves, self._optimizer)

    def _follow(self, refreshes: list[tuple[int, int]] | None = None, is_last: bool = False) -> None:
        optimizer = self._optimizer
        if refreshes is None:
            self._costs.count(self._curves, optimizer)
        else:
            self._costs.catch_up(self._curves, optimizer, refreshes)
        if optimizer.stage > self._measured_stage and (is_last or self._is_due(optimizer.stage)):
            self._add_record(self._curves, optimizer, self._on_rows_seen(optimizer, is_last), self._drawn)

    def _log(self, values: dict[str, float], step: int) -> None:
        for name, value in values.items():
            self._curves.writers[0].add_scalar(name, value, step)
