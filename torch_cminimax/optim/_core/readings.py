"""What an optimizer tells of its run."""

from typing import Any

from torch import Tensor

from torch_cminimax._engine.native.engine import NativeEngine
from torch_cminimax.optim._core.run import Run
from torch_cminimax.optim._core.snapshot import Snapshot


class Readings:
    _run: Run
    param_groups: list[dict[str, Any]]

    @property
    def stage(self) -> int:
        """Stages done."""
        return self._run.progress.stage

    @property
    def samples(self) -> int:
        """Rows seen, with those that wait for the next ``step``."""
        return self._run.samples

    @property
    def held(self) -> int:
        """Rows that the loss is the mean of: those seen, but for any that have left or were forgotten."""
        history = self._run.history
        return 0 if history is None else int(min(len(history), history.capacity))

    @property
    def waiting(self) -> int:
        """Rows observed since the last stage."""
        return self._run.waiting

    @property
    def ifo(self) -> int:
        """Per-row gradients that the method evaluated, set-up estimates included and metrics not."""
        return self._run.progress.counts["ifo"]

    @property
    def refreshes(self) -> int:
        """Full operators computed at a new snapshot. A stage of ``CSVRG`` or ``CSVRE`` may make two."""
        return self._run.progress.counts["refreshes"]

    @property
    def snapshot(self) -> list[Tensor] | None:
        """A copy of the trainable parameters as of the last refresh, if there was one."""
        w = Snapshot(self._run.progress.memory).point
        return None if w is None else self._run.objective(self.param_groups).space.unflatten(w.clone())

    @property
    def step_sizes(self) -> list[float]:
        """The step size that each group with trainable parameters had in the last stage."""
        return list(self._run.progress.step_sizes)

    @property
    def engine(self) -> str:
        """The engine in use. "auto" settles at the first stage, and may stay "auto" until then."""
        return self._run.engine.name if self._run.engine else self._run.wanted_engine

    def native_source(self) -> str:
        """The loops that the native engine has generated so far, as Python source."""
        engine = self._run.engine
        if not isinstance(engine, NativeEngine):
            raise RuntimeError(
                f"There is no native source: the engine is {self.engine!r}, or no stage has run."
            )
        return engine.source()
