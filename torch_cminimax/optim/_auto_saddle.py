"""AutoSaddle: variance reduction that chooses its own step sizes, inner steps and refreshes."""

import math
import warnings
from typing import Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cminimax import _checks
from torch_cminimax._engine.objective import LossFn
from torch_cminimax._errors import DivergenceError, ToleranceWarning
from torch_cminimax.optim._adaptive_steps import take_steps
from torch_cminimax.optim._base import ContinualOptimizer, RunOptions
from torch_cminimax.optim._groups import step_sizes
from torch_cminimax.optim._setting import Setting
from torch_cminimax.optim._smoothness import smoothness_by_player
from torch_cminimax.optim._stage import Stage
from torch_cminimax.optim._steps import with_new_rows

_BUDGET, _BUDGET_WITH_TOL, _LEAST_BUDGET = 300, 100_000, 10
_FEWEST_STEPS, _LONG_RUN, _LONGEST_RUN = 16, 512, 1 << 16
_SAVED_ROWS = 10
"""A stage may draw on what so many rows left unspent, and so many must miss ``tol`` for a warning."""
_PATIENCE = 50
"""Under ``tol``, a stage gives up once its second half and so many runs more gained less than a tenth."""
_WORSE, _FAR_WORSE = 1.1, 10.0
"""Growths of the gradient mapping between refreshes, from which steps are shortened, and undone."""
_LEAST_CAUTION = 1e-6


def _check_budget(name: str, value: object) -> int:
    if _checks.count(name, value) < _LEAST_BUDGET:
        raise ValueError(f"{name} must be at least {_LEAST_BUDGET} calls for each row, got {value!r}.")
    return _checks.count(name, value)


class AutoSaddle(ContinualOptimizer):
    """Tracks the saddle point with nothing to tune: say what it may spend, or how close it must stay.

    It keeps a snapshot w and the mean operator g of all rows at w, which a new row joins for one call. Half
    of the other calls go to refreshes. With u drawn from all rows, the rest go to steps::

        z = Π(z − s·(h_u(z) − h_u(w) + g) − p·(z − w))

    and a stage ends at a weighted mean of its steps. Each player's size s is at most 1 / L, and lower
    where the differences h_u(z) − h_u(w) call for it. The pull p is zero unless the players circle each
    other. After steps that make matters worse the next ones are shorter, and far worse ones are undone.

    Args:
        params: Parameters or groups, as in ``ContinualOptimizer``, which also lists the other options.
            A group's own ``lr`` takes the place of 1 / L.
        loss_fn: Gives the mean loss over the rows of a batch.
        budget: Gradient calls for each new row, all included: 300 by default. With ``tol`` it is a cap,
            100,000 by default. A stage with no new rows gets ``budget`` and about two calls a row seen.
        tol: Spend only what it takes to keep ``gradient_mapping(optimizer)`` below this. If the cap does
            not suffice, there is one ``ToleranceWarning``, and the run goes on.
    """

    short_name = "auto"
    budget: Setting[int | None] = Setting(_checks.either(None, _check_budget))
    tol: Setting[float | None] = Setting(_checks.either(None, _checks.positive))

    def __init__(
        self,
        params: ParamsT,
        loss_fn: LossFn,
        *,
        budget: int | None = None,
        tol: float | None = None,
        **options: Unpack[RunOptions],
    ) -> None:
        if given := options.keys() & {"lr", "inner_steps", "lr_schedule"}:
            raise TypeError(
                f"AutoSaddle chooses its own steps, and takes no {min(given)}. Set budget or tol."
            )
        super().__init__(params, loss_fn, **options)
        self.budget, self.tol = budget, tol

    @property
    def measured_gradient_mapping(self) -> float | None:
        """The exact value at the last refresh, over the rows seen by ``measured_stage``."""
        return self._run.progress.memory.get("measured")

    @property
    def measured_stage(self) -> int | None:
        """The stage in which, or after which, the last refresh took place."""
        return self._run.progress.memory.get("measured_stage")

    @property
    def estimated_gradient_mapping(self) -> float | None:
        """Under ``tol``, the value after the last stage as its steps suggest it. It is no bound."""
        return self._run.progress.memory.get("estimated")

    @property
    def backoffs(self) -> int:
        """How often steps were undone."""
        return self._run.progress.counts["backoffs"]

    def run_stage(self, stage: Stage, z: Tensor) -> Tensor:
        memory, budget = stage.memory, self.budget or (_BUDGET_WITH_TOL if self.tol else _BUDGET)
        if "snapshot" not in memory:
            z = stage.project(z)
            memory.update(saved=0, caution=1.0, limit=stage.counts["ifo"])
        elif not torch.equal(z, memory.get("output", z)):
            z, memory["was_moved"] = stage.project(z), True
        # "limit" is how far ifo may go, and "saved" the part of that which is kept for the next refresh.
        unspent = min(self._credit(stage), _SAVED_ROWS * budget + 100 * self.batch_size)
        memory["limit"] += unspent - self._credit(stage) + budget * max(1, len(stage.new))
        self._fold_in_new_rows(stage, z)

        ceilings = self._ceilings(stage, z)
        if ceilings and not stage.new:
            memory["limit"] += 2 * (len(stage.rows) + self.batch_size)  # For steps and a refresh.
        if ceilings and self.tol:
            z = self._reach(stage, z, ceilings, self.tol)
        elif ceilings:
            z = self._spend(stage, z, ceilings)
        memory["output"] = stage.space.rounded(z)
        return z

    def take_snapshot(self, stage: Stage, z: Tensor) -> None:
        memory, g = stage.memory, stage.operator(z, stage.rows)
        # The caller asked for this one, so the budget does not pay for it.
        limit = memory["limit"] + len(stage.rows) if "limit" in memory else stage.counts["ifo"]
        memory.update(limit=limit, saved=memory.get("saved", 0), caution=memory.get("caution", 1.0))
        memory.update(snapshot=z, mean=g, measured=_gradient_mapping(stage, z, g))
        memory["measured_stage"] = stage.number - 1
        stage.counts["refreshes"] += 1

    def _credit(self, stage: Stage) -> int:
        return stage.memory["limit"] - stage.memory["saved"] - stage.counts["ifo"]

    def _affordable_steps(self, stage: Stage, runs: int = 1) -> int:
        """In each run. Steps take two calls a drawn row, and save as many for a refresh, up to its price."""
        calls = self._credit(stage) // runs
        return max(0, calls // 2, calls - len(stage.rows)) // (2 * self.batch_size)

    def _longest_run(self, stage: Stage) -> int:
        """The steps that cost as much as a refresh, but enough to be worth a call of the engine."""
        return min(max(math.ceil(len(stage.rows) / (2 * self.batch_size)), _LONG_RUN), _LONGEST_RUN)

    def _fold_in_new_rows(self, stage: Stage, z: Tensor) -> None:
        memory = stage.memory
        if "snapshot" not in memory:
            memory.update(snapshot=z, mean=stage.operator(z, stage.rows))
        elif stage.new:
            memory["mean"] = with_new_rows(stage, memory["mean"], memory["snapshot"])

    def _ceilings(self, stage: Stage, z: Tensor) -> list[float]:
        """Each group's largest step size, or none while calls are being saved to find them."""
        steepness = smoothness_by_player(stage, z, self._credit(stage))
        return step_sizes(stage.space.groups, lambda: [1 / L for L in steepness]) if steepness else []

    def _spend(self, stage: Stage, z: Tensor, ceilings: list[float]) -> Tensor:
        """Take all the steps that the budget allows."""
        calls = 2 * self.batch_size * self._longest_run(stage)
        runs = max(1, self._credit(stage) // (calls + min(calls, len(stage.rows))))
        steps = self._affordable_steps(stage, runs)
        for _run in range(runs if steps else 0):
            z, *_ = self._advance(stage, z, steps, ceilings)
        return z

    def _reach(self, stage: Stage, z: Tensor, ceilings: list[float], tol: float) -> Tensor:
        """Take ever longer runs of steps until the gradient mapping is below ``tol`` or stops falling."""
        memory, longest = stage.memory, self._longest_run(stage)
        first = wanted = memory.get("first_run", _FEWEST_STEPS)
        runs, best_run, best = 0, 0, math.inf
        while runs < 2 * best_run + _PATIENCE and (steps := min(int(wanted), self._affordable_steps(stage))):
            z, error, is_exact = self._advance(stage, z, steps, ceilings)
            memory["estimated"], runs = error, runs + 1
            if error <= (tol if is_exact else tol / 2):  # The true value scatters around an estimate.
                first *= 0.9 if runs == 1 else 1.5
                memory.update(first_run=min(max(first, _FEWEST_STEPS), longest), missed_rows=0)
                return z
            if error < 0.9 * best:
                best_run, best = runs, error
            wanted = min(2 * wanted, longest)
        self._note_miss(stage, tol)
        return z

    def _advance(
        self, stage: Stage, z: Tensor, steps: int, ceilings: list[float]
    ) -> tuple[Tensor, float, bool]:
        """Steps, and a refresh if it is paid for. Gives z, its gradient mapping, and if that is exact."""
        memory, rows = stage.memory, len(stage.rows)
        outcome = take_steps(stage, z, steps, self.batch_size, ceilings)
        memory["saved"] += min(2 * steps * self.batch_size, rows)
        if not math.isfinite(float(outcome.z.sum()) + sum(outcome.moments)):
            self._back_off(stage, is_finite=False)
            return z, math.inf, False
        memory["moments"] = outcome.moments
        stage.step_sizes = [outcome.factor * ceiling for ceiling in ceilings]
        if memory["saved"] >= rows:
            memory["saved"] -= rows
            return self._refresh(stage, outcome.z), memory["measured"], True
        if self.tol is None:
            return outcome.z, math.nan, False  # Nothing reads the estimate, which takes time.
        lag = _gradient_mapping(stage, outcome.z, outcome.operator)
        return outcome.z, math.hypot(lag, outcome.noise), False

    def _refresh(self, stage: Stage, z: Tensor) -> Tensor:
        """Make ``z`` the snapshot, or go back to the old one if that is far better on the same rows."""
        memory, g = stage.memory, stage.operator(z, stage.rows)
        stage.counts["refreshes"] += 1
        w, memory["measured_stage"] = memory["snapshot"], stage.number
        before, now = _gradient_mapping(stage, w, memory["mean"]), _gradient_mapping(stage, z, g)
        refused, was_moved = memory.pop("refused", math.nan), memory.pop("was_moved", False)
        is_due_to_steps = not was_moved and torch.dist(z, w) > 100 * torch.finfo(z.dtype).eps * w.norm()
        has_changed = refused / 2 < now < 2 * refused  # The loss has, if shorter steps fared alike.
        if not math.isfinite(now) or (now > _FAR_WORSE * before and is_due_to_steps and not has_changed):
            self._back_off(stage, math.isfinite(now))
            memory.update(measured=before, refused=now)
            return w
        # Rare steep rows hide from the steps' own differences, and show here: z has passed its goal.
        overshot = now > _WORSE * before and is_due_to_steps and g @ (z - w).to(g) > 0
        caution = memory["caution"] * (min(0.5, max(before / now, 1 / _FAR_WORSE)) if overshot else 1.5)
        memory.update(snapshot=z, mean=g, measured=now, caution=min(max(caution, _LEAST_CAUTION), 1.0))
        return z

    def _back_off(self, stage: Stage, is_finite: bool) -> None:
        memory = stage.memory
        if not is_finite and (memory["caution"] <= _LEAST_CAUTION or not memory["mean"].isfinite().all()):
            raise DivergenceError(
                f"Stage {stage.number} went non-finite, which shorter steps do not mend, and was undone; its "
                "rows are kept. Check that the loss and its gradient are finite on every single row."
            )
        memory["caution"] = max(memory["caution"] / 4, _LEAST_CAUTION)
        memory.pop("moments", None)
        stage.counts["backoffs"] += 1

    def _note_miss(self, stage: Stage, tol: float) -> None:
        memory = stage.memory
        memory["missed_rows"] = memory.get("missed_rows", 0) + max(1, len(stage.new))
        error = memory.get("measured", 0.0)
        if memory["missed_rows"] >= _SAVED_ROWS and error > tol and memory.get("warned_of") != tol:
            memory["warned_of"] = tol
            warnings.warn(
                f"tol={tol:g} is out of reach at stage {stage.number}, with a cap of "
                f"{self.budget or _BUDGET_WITH_TOL:,} calls for each row: the gradient mapping was last "
                f"measured as {error:.3g}. The run goes on. Raise tol or budget, scale the features, or use "
                "float64.",
                ToleranceWarning,
                stacklevel=2,
            )


def _gradient_mapping(stage: Stage, z: Tensor, h: Tensor) -> float:
    return stage.space.gradient_mapping(z, h, tau=0.1)
