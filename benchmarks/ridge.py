"""Continual ridge regression against its exact optimum at every stage."""

import math
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import torch
from torch import Tensor

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.data import Encoding, read
from torch_cminimax.problems import Ridge

DATA = ("breast-cancer", "diabetes", "german.numer")
LAM = 1e-3
SEEDS = (1, 2)

Method = Callable[..., cm.ContinualOptimizer]


class Stream:
    """The paper names neither its scaling nor its bounded set.

    Columns are scaled to length 1, and x is held to a ball twice as wide as the optima need.
    """

    def __init__(self, data: str, most_rows: int | None) -> None:
        table = read(data)[:most_rows]
        rows = Encoding.fit(table, task="regression").encode(table, dtype=torch.float64)
        self.a, self.b = a, b = rows.features / rows.features.norm(dim=0), rows.target
        self.L = 2 * float(a.square().sum(1).max() + LAM)
        seen = torch.arange(1, len(a) + 1)[:, None]
        self.gram = (a[:, :, None] * a[:, None]).cumsum(0) / seen[..., None] + LAM * torch.eye(a.shape[1]).to(
            a
        )
        self.optima = torch.linalg.solve(self.gram, (a * b[:, None]).cumsum(0) / seen)
        self.ball = cm.L2Ball(2 * float(self.optima.norm(dim=1).max()))

    def run(self, method: Method, seed: int) -> tuple[float, float]:
        """The geometric mean of loss less least loss over the second half of the stages, and calls a stage."""
        problem, weights = Ridge(self.a.shape[1], lam=LAM).double(), []
        optimizer = method([{"params": [problem.weight], "constraint": self.ball}], problem.loss, seed=seed)
        for row in zip(self.a.split(1), self.b.split(1), strict=True):
            optimizer.observe(row)
            try:
                optimizer.step()
            except cm.DivergenceError:
                return math.inf, math.nan
            weights.append(problem.weight.detach().clone())
        errors = torch.stack(weights) - self.optima
        gaps = torch.einsum("si,sij,sj->s", errors, self.gram, errors)[len(errors) // 2 :]
        return float(gaps.clamp(min=1e-30).log().mean().exp()), optimizer.ifo / optimizer.stage

    def tuned(self, method: Method, *grid: float) -> Method:
        """With the best of these constant step sizes, in units of 1/L, on a seed that is not reported."""
        candidates = [partial(method, lr=step / self.L) for step in grid]
        return min(candidates, key=lambda candidate: self.run(candidate, seed=0)[0])


def over_t(t: Tensor, stage: int) -> Tensor:
    return 1 / (t + 1)


def over_stage_and_t(t: Tensor, stage: int) -> Tensor:
    return 1 / (stage * (t + 1))


def methods(stream: Stream) -> dict[str, Method]:
    sgd, sparse = partial(cm.SGDA, inner_steps=300), partial(cm.SparseSGDA, inner_steps=480, alpha=0.002)
    csvrg = partial(cm.CSVRG, inner_steps=100, alpha=0.3)
    full = {"lr": 1 / (3 * stream.L), "outer_steps": 10, "inner_steps": 100}
    beta = 72 * (stream.L / (2 * LAM)) ** 2
    return {
        "SGD": partial(sgd, lr=1 / LAM, lr_schedule=over_t, averaging="uniform"),
        "SparseSGDA": partial(sparse, lr=1 / LAM, lr_schedule=over_t, averaging="uniform"),
        "CSVRG": partial(csvrg, lr=1 / LAM, lr_schedule=over_stage_and_t, averaging=beta - 1),
        "SVRG": partial(cm.SVRG, **full),
        "Katyusha": partial(cm.Katyusha, mu=2 * LAM, **full),
        "CSVRG, the theorem's steps": partial(
            csvrg, lr=2 / (LAM * beta), lr_schedule=lambda t, _: beta / (t + beta), averaging=beta - 1
        ),
        "SGD, tuned": stream.tuned(sgd, 0.001, 0.003, 0.01, 0.03),
        "SparseSGDA, tuned": stream.tuned(sparse, 0.001, 0.003, 0.01, 0.03),
        "CSVRG, tuned": stream.tuned(partial(csvrg, averaging=beta - 1), 0.1, 0.3, 1.0, 3.0),
    }


def main() -> None:
    tiny = parser(__doc__).parse_args().tiny
    for data in DATA[:1] if tiny else DATA:
        stream = Stream(data, 20 if tiny else None)
        for name, method in methods(stream).items():
            gaps, calls = zip(*(stream.run(method, seed) for seed in SEEDS), strict=True)
            step = f"lr·L {method.keywords['lr'] * stream.L:.2g}"
            print(
                f"{data:14} {name:27} gap {geometric_mean(gaps):.1e}  calls {calls[0]:5.0f}  {step}",
                flush=True,
            )


if __name__ == "__main__":
    main()
