"""PVRSGDA against SGDA and VRAGDA, for robust logistic regression on a9a."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean

import torch
from torch import Tensor

import torch_cminimax as cm
from benchmarks._common import parser
from benchmarks._curves import Curve, curve, plot
from torch_cminimax.data import Encoding, read
from torch_cminimax.problems import RobustLogistic

EPOCHS, BATCH_SIZE = 60, 256
TUNING_SEED, SEEDS = 0, (1, 2, 3)

Method = Callable[..., cm.ContinualOptimizer]
Powers = tuple[int, int]
"""(i, j) stands for the step sizes 3^i for x and 1e-6 · 3^j for y."""


def pvrsgda(p: float) -> Method:
    return partial(cm.PVRSGDA, p=p, smoothing=0.1, inner_steps=math.ceil(0.5 / p))


METHODS: dict[str, tuple[Method, Powers]] = {
    "SGDA": (partial(cm.SGDA, inner_steps=128), (-1, -3)),
    "VRAGDA": (partial(cm.VRAGDA, outer_steps=1, inner_steps=64), (0, 0)),
    "p = 0.002": (pvrsgda(0.002), (-1, 0)),
    "p = 0.01": (pvrsgda(0.01), (0, 0)),
    "p = 0.05": (pvrsgda(0.05), (0, 1)),
    "p = 0.2": (pvrsgda(0.2), (-1, 3)),
    "p = 1": (pvrsgda(1.0), (-1, 4)),
}


@cache
def a9a() -> tuple[Tensor, ...]:
    table = read("a9a")
    rows = Encoding.fit(table, task="binary").encode(table)
    return rows.features, rows.target, torch.arange(len(rows))


def step_sizes(powers: Powers) -> tuple[float, float]:
    return 3.0 ** powers[0], 1e-6 * 3.0 ** powers[1]


@cache
def run(method: Method, powers: Powers, seed: int) -> Curve:
    """Φ(x) − log 2. No hyperplane separates a9a, so Φ is least at x = 0, and x has to start elsewhere."""
    features, target, _ = a9a()
    problem = RobustLogistic(features.shape[1], rows=len(target))
    torch.nn.init.normal_(problem.weight, std=0.3, generator=torch.Generator().manual_seed(seed))
    groups = [
        group | {"lr": lr} for group, lr in zip(problem.param_groups(), step_sizes(powers), strict=True)
    ]
    optimizer = method(groups, problem.loss, batch_size=BATCH_SIZE, engine="native", seed=seed)

    def excess() -> float:
        return problem.measures(problem(features), target)["worst_case_loss"].item() - math.log(2)

    return curve(optimizer, a9a(), EPOCHS, excess)


def final_error(method: Method, powers: Powers, seed: int) -> float:
    """The geometric mean over the last quarter of the run."""
    return geometric_mean(error for _, error in run(method, powers, seed)[-5:])


def tune(method: Method, powers: Powers) -> Powers:
    """Change either player's step size by a factor of 3 for as long as that gains."""
    i, j = powers
    for near in (i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1):
        if final_error(method, near, TUNING_SEED) < final_error(method, powers, TUNING_SEED):
            return tune(method, near)
    return powers


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--tune", action="store_true", help="search on from the step sizes found before")
    options.add_argument("--plot", type=Path)
    given, curves = options.parse_args(), {}
    for name, (method, powers) in METHODS.items():
        powers = tune(method, powers) if given.tune else powers
        errors = (f"{final_error(method, powers, seed):.3f}" for seed in SEEDS[: 1 if given.tiny else None])
        print(f"{name:24}", "lr {:.1g} and {:.1g}:".format(*step_sizes(powers)), *errors, flush=True)
        curves[name] = run(method, powers, SEEDS[0])
    plot({"Robust logistic regression on a9a": curves}, "epochs", "Φ(x) − log 2", given.plot)


if __name__ == "__main__":
    main()
