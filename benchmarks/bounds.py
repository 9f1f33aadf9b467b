"""Bounds on a network's means: ReplayAdam untuned, against Cooper with tuned step sizes."""

import warnings
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cache, partial
from statistics import mean

import cooper
import torch
from torch import Tensor, nn
from torch.nn import functional

import torch_cminimax as cm
from benchmarks._common import parser
from benchmarks.networks import (
    BATCH_SIZE,
    BUDGET,
    LIMITS,
    PENALTY,
    Rows,
    digits,
    follow,
    layers,
    penalty,
    share_right,
    table,
)
from torch_cminimax import losses

ROWS = 1000
ALLOWED_EXCESS = 0.02
"""The share of a bound by which Cooper may miss it for free, while it is tuned."""


@dataclass(frozen=True)
class Result:
    accuracy: float
    objective: float
    excess: float
    """By what share of itself the worst bound is missed, on the rows seen."""

    @property
    def merit(self) -> float:
        return self.accuracy - max(0.0, self.excess - ALLOWED_EXCESS)

    def __str__(self) -> str:
        return f"accuracy {self.accuracy:.1%}, objective {self.objective:.4f}, excess {self.excess:+.1%}"


@dataclass(frozen=True)
class Task:
    data: Callable[[], tuple[Rows, Rows]]
    bounded: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
    """From outputs, row losses and labels to the values, and the rows that are chosen."""
    bound: float | tuple[float, ...]
    at_least: bool = False
    classes: int = 1
    units: float = 1.0
    fits_chosen_rows: bool = True
    """If not, only the bound makes the model fit them."""

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return layers(self.data()[0][0].shape[1], 32, self.classes)

    def parts(self, model: nn.Module, batch: Rows) -> tuple[Tensor, Tensor, Tensor]:
        """The loss without its penalty, the values, and the rows that are chosen."""
        outputs = model(batch[0])
        if self.classes == 1:
            each = functional.binary_cross_entropy_with_logits(outputs[:, 0], batch[1], reduction="none")
        else:
            each = functional.cross_entropy(outputs, batch[1], reduction="none")
        values, chosen = self.bounded(outputs, each, batch[1])
        if not self.fits_chosen_rows:
            each = each * ~chosen.view(len(chosen), -1).any(1)
        return each.mean(), values, chosen

    def excesses(self, values: Tensor, chosen: Tensor) -> Tensor:
        """Each mean's excess over its bound, and zero if no row is chosen."""
        over = (values.view(len(values), -1) - torch.tensor(self.bound)) * (-1 if self.at_least else 1)
        chosen = chosen.view(len(chosen), -1)
        return (over * chosen).sum(0) / chosen.sum(0).clamp(min=1)

    @torch.no_grad()
    def judge(self, model: nn.Module) -> Result:
        seen, unseen = self.data()
        fit, values, chosen = self.parts(model, seen)
        objective = fit + 10 * penalty(model)
        excess = (self.excesses(values, chosen) / torch.tensor(self.bound)).max()
        return Result(share_right(model(unseen[0]), unseen[1]), float(objective), float(excess))


def adult() -> tuple[Rows, Rows]:
    return table("adult", ROWS)


@cache
def adult_with_late_positives() -> tuple[Rows, Rows]:
    """The first half has a third of its positive rows, and the others come in the second half."""
    (features, labels), unseen = adult()
    places = torch.arange(len(labels))
    is_late = (labels > 0) & (places < len(labels) // 2) & (places % 3 > 0)
    order = (places + is_late * (len(labels) // 2)).argsort(stable=True)
    return (features[order], labels[order]), unseen


def positives_loss(outputs: Tensor, each: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return each, labels == 1


def rate(outputs: Tensor, each: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return outputs[:, 0].sigmoid(), labels >= 0


def hits(outputs: Tensor, each: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return outputs[:, 0].sigmoid() * labels, labels >= 0


def old_digits_loss(outputs: Tensor, each: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return each, labels < 5


def old_pairs_losses(outputs: Tensor, each: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return each, labels[:, None] // 2 == torch.arange(4)


def false_alarms(outputs: Tensor, each: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    return outputs[:, 0].sigmoid(), labels == 0


BY_DIGIT = partial(digits, ROWS, by_digit=True)
TASKS = {
    "one-class": Task(adult, positives_loss, 0.4, fits_chosen_rows=False),
    "rate": Task(adult, rate, 0.12),
    "old-digits": Task(BY_DIGIT, old_digits_loss, 0.03, classes=10),
    "new-digits": Task(BY_DIGIT, old_digits_loss, 0.2, classes=10, fits_chosen_rows=False),
    "late": Task(adult_with_late_positives, hits, 0.17, at_least=True),
    "slack": Task(adult, positives_loss, 1.5),
    # The next two had no part in choosing the constants of MeanAtMost.
    "old-pairs": Task(BY_DIGIT, old_pairs_losses, (0.02, 0.05, 0.05, 0.1), classes=10),
    "false-alarms": Task(partial(table, "phishing", ROWS), false_alarms, 0.02),
}


def ours(task: Task, seed: int, is_bounded: bool = True) -> Result:
    model = task.model(seed)
    term = (losses.MeanAtLeast if task.at_least else losses.MeanAtMost)(task.units * torch.tensor(task.bound))

    def loss(batch: Rows) -> Tensor:
        fit, values, chosen = task.parts(model, batch)
        return fit + 10 * penalty(model) + term(task.units * values, where=chosen & is_bounded)

    groups = [{"params": model.parameters()}, *term.param_groups()]
    follow([cm.ReplayAdam(groups, loss, seed=seed)], task.data()[0])
    return task.judge(model)


class Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task: Task, model: nn.Module) -> None:
        super().__init__()
        self.task = task
        self.parts = partial(task.parts, model)
        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=torch.tensor(task.bound).numel())
        self.bounds = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

    def compute_cmp_state(self, batch: Rows) -> cooper.CMPState:
        fit, values, chosen = self.parts(batch)
        state = cooper.ConstraintState(violation=self.task.excesses(values, chosen))
        return cooper.CMPState(loss=fit, observed_constraints={self.bounds: state})


Rungs = tuple[int, int, int | None]
"""Of the ladders for Adam's step size, the multipliers' step size, and nuPI's gain. None is plain ascent."""


def settings(rungs: Rungs) -> tuple[float, float, float]:
    return 0.002 * 2.0 ** rungs[0], 0.01 * 4.0 ** rungs[1], 0.0 if rungs[2] is None else 40 * 4.0 ** rungs[2]


@cache
def with_cooper(task: Task, seed: int, rungs: Rungs) -> Result:
    """Adam on uniform draws from the rows seen, with as many gradient calls in each stage as ours.

    Its weight decay is the same penalty.
    """
    primal_lr, dual_lr, gain = settings(rungs)
    model = task.model(seed)
    problem = Problem(task, model)
    ascent = partial(cooper.optim.nuPI, Kp=gain, ema_nu=0.9) if gain else torch.optim.SGD
    optimizer = cooper.optim.SimultaneousOptimizer(
        cmp=problem,
        primal_optimizers=torch.optim.Adam(
            model.parameters(), lr=primal_lr, weight_decay=20 * PENALTY, fused=True
        ),
        dual_optimizers=ascent(problem.dual_parameters(), lr=dual_lr, maximize=True),
    )
    rows = task.data()[0]
    calls = 0
    for seen in range(10, min(len(rows[0]), LIMITS["rows"]) + 1, 10):
        while calls + BATCH_SIZE <= BUDGET * seen:
            drawn = torch.randint(seen, (BATCH_SIZE,))
            optimizer.roll(compute_cmp_state_kwargs={"batch": tuple(field[drawn] for field in rows)})
            calls += BATCH_SIZE
    return task.judge(model)


def tuned(task: Task, rungs: Rungs) -> Rungs:
    """Climbs each ladder in turn, on the whole task with the first seed, until no neighbour is better."""
    while True:
        start = rungs
        for place in (k for k in (1, 0, 2) if rungs[k] is not None):
            near = [(*rungs[:place], rungs[place] + step, *rungs[place + 1 :]) for step in (0, -1, 1)]
            allowed = [each for each in near if abs(each[place]) < LIMITS["rungs"]]
            rungs = max(allowed, key=lambda each: with_cooper(task, 0, each).merit)
        if rungs == start:
            return rungs


def show(name: str, run: Callable[[int], Result], seeds: int) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cm.BoundWarning)
        warnings.simplefilter("error", cm.EngineWarning)  # It would go unseen here.
        results = [run(seed) for seed in range(seeds)]
    means = Result(*map(mean, zip(*map(astuple, results), strict=True)))
    warned = sum(each.category is cm.BoundWarning for each in caught)
    print(f"  {name}: {means} (at most {max(r.excess for r in results):+.1%}), {warned} warned", flush=True)


def against_cooper(task: Task, seeds: int) -> None:
    plain = tuned(task, (-1, 0, None))
    for name, rungs in (("ascent", plain), ("nuPI", tuned(task, (*plain[:2], 0)))):
        show(f"Cooper, {name} {settings(rungs)}", partial(with_cooper, task, rungs=rungs), seeds)


def in_three_units(task: Task, seeds: int) -> None:
    show("ReplayAdam, no bound", partial(ours, task, is_bounded=False), seeds)
    for units in (1.0, 100.0, 0.01):
        show(f"ReplayAdam, values × {units:g}", partial(ours, replace(task, units=units)), seeds)


def main() -> None:
    parts = {"ours": in_three_units, "cooper": against_cooper}
    options = parser(__doc__)
    options.add_argument("part", nargs="?", choices=parts, help="By default both.")
    options.add_argument("tasks", nargs="*", help=f"Of {', '.join(TASKS)}.")
    options.add_argument("--seeds", type=int, default=3)
    given = options.parse_args()
    if given.tiny:
        given.seeds = 1
        LIMITS.update(rows=20, rungs=1)
    for name in given.tasks or TASKS:
        print(name)
        for part in [given.part] if given.part else parts:
            parts[part](TASKS[name], given.seeds)


if __name__ == "__main__":
    main()
