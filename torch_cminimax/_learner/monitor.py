"""What is recorded of a run, in a plain loop, under a Trainer and by the command."""

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any

import torch

from torch_cminimax import _checks, losses
from torch_cminimax._learner.curves import Curves, next_point
from torch_cminimax._learner.measures import COUNTERS, on_rows_held
from torch_cminimax.optim._base import ContinualOptimizer, objective_of, settings_of

_CALLS_PER_MEASURED_ROW = 200
"""All measurements together read about 20 times as many rows as the last, which makes a tenth of the calls."""
_CALLS_PER_REPORTED_ROW = 3


class Monitor:
    def __init__(
        self,
        *,
        every: int | None = None,
        tau: float = 0.1,
        metrics: dict[str, Callable[[ContinualOptimizer], float]] | None = None,
        histograms: bool = False,
    ) -> None:
        self.every = _checks.either(None, _checks.count)("every", every)
        self.tau = _checks.positive("tau", tau)
        self.metrics = {
            name: _checks.function(f"metrics[{name!r}]", f) for name, f in (metrics or {}).items()
        }
        self.histograms = _checks.flag("histograms", histograms)
        self.records: list[dict[str, float]] = []
        self._reported_at = 0

    @property
    def _measured_stage(self) -> int:
        return int(self.records[-1]["stage"]) if self.records else 0

    def _next_due(self, stage: int) -> int:
        """After this one. A step of many stages may have passed it."""
        return (self._measured_stage // self.every + 1) * self.every if self.every else next_point(stage)

    def _is_due(self, stage: int) -> bool:
        return stage >= self._next_due(stage - 1)

    def _on_rows_seen(self, optimizer: ContinualOptimizer, is_last: bool) -> dict[str, float]:
        affordable = optimizer.ifo // _CALLS_PER_MEASURED_ROW
        is_heavy = objective_of(optimizer).is_heavy
        if is_heavy and optimizer.held > (most := max(affordable, optimizer.batch_size)):
            order = torch.randperm(optimizer.held, generator=torch.Generator().manual_seed(0), device="cpu")
            values = on_rows_held(optimizer, self.tau, order[:most])
            if is_last or optimizer.ifo - self._reported_at >= _CALLS_PER_REPORTED_ROW * optimizer.held:
                values |= losses.report(optimizer)
                self._reported_at = optimizer.ifo
        else:
            values = on_rows_held(optimizer, self.tau)
        return values | {name: float(metric(optimizer)) for name, metric in self.metrics.items()}

    def _add_record(
        self, curves: Curves, optimizer: ContinualOptimizer, values: dict[str, float], drawn: Any
    ) -> None:
        self.records.append({name: getattr(optimizer, name) for name in COUNTERS} | values)
        curves.add_measures(values, optimizer.stage, optimizer.ifo)
        for writer, (name, weight) in product(curves.writers, drawn.named_parameters() if drawn else ()):
            if weight.requires_grad and weight.numel():
                writer.add_histogram(f"weights/{name}", weight.detach().float(), optimizer.stage)


def hparams_summary(optimizer: ContinualOptimizer, own: Mapping[str, Any]) -> Any:
    """A line of the HPARAMS tab. It names no metrics, so TensorBoard shows the last point of every curve."""
    from tensorboard.plugins.hparams.summary_v2 import hparams_pb

    # Without an id, TensorBoard would average the runs that have the same values.
    return hparams_pb(dict(_flattened({"optimizer": settings_of(optimizer)})) | dict(_flattened(own)), "")


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}/")
        else:
            is_plain = isinstance(value, int | float | str)
            yield f"{prefix}{name}", value if is_plain else getattr(value, "__name__", str(value))
