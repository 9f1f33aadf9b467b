"""ContinualNewton in two games on awkward columns, and the estimator's fit against scikit-learn's solvers.

The games are streams of Adult, ten rows a stage. Its columns are scaled, raw, or scaled and then each mixed with a
hundred times the first. Times are the processor's, with the kernels on disk.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

import torch_cminimax as cm
from benchmarks._common import parser
from benchmarks.rows import adult
from torch_cminimax.estimators import ContinualClassifier
from torch_cminimax.problems import Classification, Problem, RobustRegression

SAME_LOSS = 1e-6


def streamed(method: type, problem: Problem, rows: tuple[Tensor, ...]) -> cm.ContinualOptimizer:
    optimizer = method(problem.double().param_groups(), problem.loss, seed=0)
    optimizer.stream(rows, samples_per_stage=10)
    return optimizer


def robust(method: type, a: Tensor, label: Tensor, group: Tensor) -> float:
    problem = RobustRegression(a.shape[1], lam=1e-3)
    streamed(method, problem, (a, 2 * label - 1))
    return problem.measures(problem.predict(a), 2 * label - 1)["worst_case_loss"].item()


def fair(method: type, a: Tensor, label: Tensor, group: Tensor) -> tuple[float, float]:
    problem = Classification(a.shape[1], fairness="demographic_parity", bound=0.01)
    gap = cm.losses.report(streamed(method, problem, (a, label, group)))["fairness/gap"]
    return torch.nn.functional.cross_entropy(problem.predict(a), label.long()).item(), gap


def games(rows: int) -> None:
    scaled, label, group = (field.double() for field in adult(rows, by_age=False))
    raw = adult(rows, by_age=False, scale=False)[0].double()
    mixed = torch.cat([scaled[:, :1], scaled[:, 1:] + 100 * scaled[:, :1]], 1)
    print("| Columns | Method | Worst-case loss | Fair log loss | Gap |\n|---|---|---|---|---|")
    for name, a in {"Scaled": scaled, "Raw": raw, "Mixed": mixed}.items():
        for method in (cm.ContinualNewton, cm.AutoSaddle):
            fields = a[:, :-1], label, group.long()
            with warnings.catch_warnings(action="ignore", category=cm.BoundWarning):  # The gap is shown.
                loss, gap = fair(method, *fields)
            print(f"| {name} | {method.__name__} | {robust(method, *fields):.4f} | {loss:.4f} | {gap:.3f} |")


def fits(rows: int, rounds: int) -> None:
    """Each solver gets the loosest tolerance with which it comes within 1e-6 of our loss."""
    a, label, _ = (field.double().numpy() for field in adult(rows, by_age=False))
    a = np.ascontiguousarray(a[:, :-1])

    def loss(model) -> float:
        margins = model.decision_function(a) * (2 * label - 1)
        return np.logaddexp(0, -margins).mean() + np.square(model.coef_).sum() / (2 * len(a))

    models = {"ContinualClassifier": ContinualClassifier().fit(a, label)}
    least = loss(models["ContinualClassifier"])
    for solver in ("newton-cholesky", "newton-cg", "lbfgs"):
        peers = (LogisticRegression(solver=solver, tol=10.0**-k, max_iter=10_000) for k in range(2, 10))
        models[solver] = next(peer for peer in peers if loss(peer.fit(a, label)) < least + SAME_LOSS)
    times = [
        {name: seconds(lambda m=m: m.fit(a, label)) for name, m in models.items()} for _ in range(rounds)
    ]
    best = {name: min(each[name] for each in times) for name in models}
    fastest = min(best[name] for name in list(models)[1:])
    for name, model in models.items():
        print(
            f"{name}: {best[name]:.2f} s, {best[name] / fastest:.1f} times, loss {loss(model) - least:+.0e}"
        )


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    given = parser(__doc__).parse_args()
    torch.set_num_threads(1)
    fits(*((240, 1) if given.tiny else (32_561, 5)))
    games(60 if given.tiny else 16_000)


if __name__ == "__main__":
    main()
