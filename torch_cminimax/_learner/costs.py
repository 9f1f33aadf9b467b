"""The curves of what a run costs, and of when it refreshed."""

from typing import Any, NamedTuple

from torch_cminimax._learner.curves import Curves
from torch_cminimax.optim import ContinualOptimizer

_TAIL = 6
"""Zeros drawn after a spike. With fewer, TensorBoard's default smoothing turns the spikes into a sawtooth."""


class _Counts(NamedTuple):
    stage: int = 0
    samples: int = 0
    ifo: int = 0
    refreshes: int = 0
    refreshed: bool = False


class Costs:
    """Logs an optimizer's counters, step sizes and gradient norm, and marks each refresh with a spike."""

    def __init__(self) -> None:
        self.refreshes: list[dict[str, int]] = []
        self._latest = _Counts()

    def catch_up(
        self, curves: Curves, optimizer: ContinualOptimizer, refreshes: list[tuple[int, int]]
    ) -> None:
        """Take in stages that ran within one step, given the stage and the calls of each that refreshed."""
        noted = self.refreshes[-1]["stage"] if self.refreshes else 0
        refreshes = [(stage, ifo) for stage, ifo in refreshes if stage > noted]
        stages = {stage for stage, _ in refreshes}
        for stage, ifo in refreshes:
            self.refreshes.append({"stage": stage, "ifo": ifo})
            for side in (-1, 0, 1):
                if not side or (
                    stage + side not in stages and self._latest.stage < stage + side <= optimizer.stage
                ):
                    _mark(curves, _Counts(stage + side, ifo=ifo + side, refreshed=not side))
        self._latest = self._latest._replace(refreshes=optimizer.refreshes)

    def count(self, curves: Curves, optimizer: ContinualOptimizer) -> None:
        """After a step."""
        before = self._latest
        if optimizer.stage == before.stage:
            return
        refreshed = optimizer.refreshes > before.refreshes
        now = _Counts(optimizer.stage, optimizer.samples, optimizer.ifo, optimizer.refreshes, refreshed)
        # Only the stages around a spike are drawn, so those between cost nothing.
        if refreshed and not self._is_on_spike(now.stage - 1):
            is_next = before.stage == now.stage - 1
            _mark(curves, before if is_next else _Counts(now.stage - 1, ifo=now.ifo - 1))
        if refreshed:
            self.refreshes.append({"stage": now.stage, "ifo": now.ifo})
        if self._is_on_spike(now.stage):
            _mark(curves, now)
        if curves.logs_counters_at(now.stage) or now.stage > before.stage + 1:
            _log(curves, now, optimizer)
        self._latest = now

    def finish(self, curves: Curves, optimizer: ContinualOptimizer) -> None:
        last = self._latest
        if last.stage and not curves.logs_counters_at(last.stage):
            _log(curves, last, optimizer)
        if not self._is_on_spike(last.stage):
            _mark(curves, last)

    def _is_on_spike(self, stage: int) -> bool:
        return bool(self.refreshes) and stage - self.refreshes[-1]["stage"] <= _TAIL

    def state_dict(self) -> dict[str, Any]:
        return {"refreshes": list(self.refreshes), "latest": list(self._latest)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.refreshes = list(state_dict["refreshes"])
        self._latest = _Counts(*state_dict["latest"])


def _log(curves: Curves, counts: _Counts, optimizer: ContinualOptimizer) -> None:
    totals = {"ifo": counts.ifo, "samples": counts.samples, "refreshes": counts.refreshes}
    sizes = {f"step_size_{group}": size for group, size in enumerate(optimizer.step_sizes)}
    if (norm := getattr(optimizer, "gradient_norm", None)) is not None:
        sizes["gradient_norm"] = norm
    curves.by_stage(totals | {"ifo_per_stage": counts.ifo / counts.stage} | sizes, counts.stage)
    curves.at_a_glance({"ifo": counts.ifo}, counts.stage)


def _mark(curves: Curves, counts: _Counts) -> None:
    curves.at_a_glance({"refresh": int(counts.refreshed)}, counts.stage)
    curves.by_ifo({"refresh": int(counts.refreshed)}, counts.ifo)
