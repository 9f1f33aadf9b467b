"""Methods with and without projections, racing by time on robust multiclass classification."""

import math
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import torch_cminimax as cm
from benchmarks._common import parser
from benchmarks._curves import Curve, plot
from torch_cminimax.data import Encoding, read
from torch_cminimax.problems import RobustMulticlass

SECONDS = {"dna": 5, "news20": 20, "sector": 45}
ITERATIONS = {"dna": 20, "news20": 5, "sector": 5}

Rows = tuple[Tensor, Tensor, Tensor]


class BallBySVD(cm.Constraint):
    """The nuclear ball, projected onto at the cost that the paper assumes."""

    def __init__(self, radius: float) -> None:
        self.values, self.ball = cm.L1Ball(radius), cm.NuclearBall(radius)

    def project(self, x: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        return left * self.values.project(values) @ right

    def linear_minimizer(self, g: Tensor) -> Tensor:
        return self.ball.linear_minimizer(g)

    def diameter(self, like: Tensor) -> float:
        return self.ball.diameter(like)


def load(name: str) -> Rows:
    table = read(name)
    rows = Encoding.fit(table, task="multiclass").encode(table)
    a = rows.features
    if name == "news20":  # Word counts of up to 549. The rows of sector have length 1 already.
        row = torch.arange(len(a)).repeat_interleave(a.crow_indices().diff())
        a.values().div_(torch.zeros(len(a)).index_add(0, row, a.values().square()).sqrt()[row])
    return a, rows.target, torch.arange(len(a))


def new_problem(rows: Rows) -> RobustMulticlass:
    a, b, _ = rows
    return RobustMulticlass(a.shape[1], classes=int(b.max()) + 1, rows=len(b))


def inverse_curvatures(rows: Rows) -> list[float]:
    problem = new_problem(rows)
    probe = cm.SPFW(problem.param_groups(), problem.loss, inner_steps=1, engine="eager", seed=0)
    probe.observe(rows)
    probe.step()
    return probe.step_sizes


def contenders(name: str, rows: Rows) -> dict[str, Callable[..., cm.ContinualOptimizer]]:
    """Each takes the groups, the loss and the common options."""
    n, steps, (x_lr, y_lr) = len(rows[1]), ITERATIONS[name], inverse_curvatures(rows)

    def given(
        method: Callable[..., cm.ContinualOptimizer], **own: Any
    ) -> Callable[..., cm.ContinualOptimizer]:
        return lambda groups, loss, **common: method(groups, loss, **{"inner_steps": steps} | own, **common)

    def extragradient(groups: Any, loss: Any, svd: bool = False, share: float = 1.0, **options: Any) -> Any:
        x, y = groups[0] | {"lr": share * x_lr}, groups[1] | {"lr": y_lr / 2}
        if svd:
            x["constraint"] = BallBySVD(x["constraint"].radius)
        return cm.ExtraGradient([x, y], loss, **options)

    found = {
        "MPCGS": given(cm.MPCGS),
        "MPSCGS": given(cm.MPSCGS),
        "SPFW": given(cm.SPFW),
        "SPFW, 2/(k + 2)": given(cm.SPFW, short_steps=False),
        # The largest step of the paper's grid that is below 1/n, the inverse of y's curvature.
        "LSVRE, one lr": given(
            cm.LSVRE, batch_size=100, lr=10.0 ** -math.ceil(math.log10(n)), inner_steps=5 * steps
        ),
        "ExtraGradient": given(extragradient, inner_steps=steps // 2),
    }
    if name == "dna":
        # With "auto", y takes one step here, and so never one on the variance-reduced estimate.
        found["MPCGS, 3 steps of y"] = given(cm.MPCGS, ascent_steps=3)
        for size in (20, 100, 500):
            found[f"MPSCGS, 3 steps of y, S = {size}"] = given(cm.MPSCGS, ascent_steps=3, batch_size=size)
        for size in (20, 500):
            found[f"MPSCGS, S = {size}"] = given(cm.MPSCGS, batch_size=size)
        found["MPSCGS, sampled snapshot"] = given(cm.MPSCGS, sampled_snapshot=True)
        found["MPCGS, theory"] = given(cm.MPCGS.from_theory, mu=n, L=1.01 * n, epsilon=1 / n, inner_steps=3)
    if name == "sector":
        found["ExtraGradient, lr / 4"] = given(extragradient, share=0.25, inner_steps=steps // 2)
        found["ExtraGradient, SVD"] = given(extragradient, svd=True, inner_steps=steps // 2)
    return found


def race(label: str, build: Callable[..., cm.ContinualOptimizer], rows: Rows, seconds: float) -> Curve:
    """(CPU seconds, n × gap) after each stage that ends in time. Measuring is not timed."""
    problem, n = new_problem(rows), len(rows[1])
    optimizer = build(problem.param_groups(), problem.loss, engine="eager", seed=0)
    optimizer.observe(rows)
    points, spent, last, row = [(0.0, n * cm.frank_wolfe_gap(optimizer))], 0.0, 0.0, "no stage ended in time"
    while spent + (last if optimizer.stage > 1 else 0) < seconds:
        start = time.process_time()
        optimizer.step()
        last = time.process_time() - start
        if (spent := spent + last) <= seconds:
            points.append((spent, n * cm.frank_wolfe_gap(optimizer)))
            fit = cross_entropy(problem(rows[0]), rows[1]).item()
            calls = getattr(optimizer, "linear_oracle_calls", 0)
            row = f"{spent:.1f} | {points[-1][1]:.3g} | {fit:.4g} | {optimizer.ifo / n:.0f} | {calls:,}"
    print(f"| {label} | {row} |", flush=True)
    return points


def main() -> None:
    torch.set_num_threads(1)
    options = parser(__doc__)
    options.add_argument("data", nargs="*", default=list(SECONDS))
    options.add_argument("--plot", type=Path)
    arguments, panels = options.parse_args(), {}
    for name in arguments.data:
        rows, seconds = load(name), 0.1 if arguments.tiny else SECONDS[name]
        print(f"\n| {name} | CPU s | n × gap | Cross-entropy | Passes | Oracle calls |\n{'|---' * 6}|")
        panels[name] = {
            label: race(label, build, rows, seconds) for label, build in contenders(name, rows).items()
        }
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"\nn × gap at the start: {panels[name]['MPCGS'][0][1]:.3g}. Peak memory so far: {peak:.2f} GiB."
        )
    shared = set.intersection(*map(set, panels.values()))
    panels = {name: {k: v for k, v in curves.items() if k in shared} for name, curves in panels.items()}
    plot(panels, "CPU seconds", "n × Frank-Wolfe gap", arguments.plot)


if __name__ == "__main__":
    main()
