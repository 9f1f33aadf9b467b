"""What a row costs in a reservoir, against a window of the same size, and over a million rows.

The million are Bank Marketing's rows over and over. Some of those are far larger than the others, and a reservoir
keeps such rows for longer than a window does, so the costs are also compared on Gaussian rows. Times are the
processor's, and each is the least of three runs in turn.
"""

import time
from collections.abc import Callable
from typing import Any

import torch

import torch_cminimax as cm
from benchmarks._common import parser
from benchmarks.window import Rows, bank, flatness
from torch_cminimax.problems import Classification

RUNS: dict[str, tuple[Callable[..., cm.ContinualOptimizer], dict[str, Any], int, bool]] = {
    "AutoSaddle, streamed": (cm.AutoSaddle, {}, 1, False),
    "AutoSaddle(budget=30), streamed": (cm.AutoSaddle, {"budget": 30}, 1, False),
    "AutoSaddle(budget=30), streamed by ten": (cm.AutoSaddle, {"budget": 30}, 10, False),
    "CSVRG, streamed": (cm.CSVRG, {}, 1, False),
    "AutoSaddle, live": (cm.AutoSaddle, {}, 1, True),
    "CSAGA, live": (cm.CSAGA, {}, 1, True),
    "ReplayAdam(budget=50, batch_size=100), live by ten": (
        cm.ReplayAdam,
        {"budget": 50, "batch_size": 100},
        10,
        True,
    ),
}
"""The method, its options, the rows in a stage, and whether each stage has its own call."""


def seconds(data: Rows, run: str, **limit: Any) -> float:
    method, options, size, is_live = RUNS[run]
    problem = Classification(data[0].shape[1])
    optimizer = method(problem.param_groups(), problem.loss, seed=0, **options, **limit)
    start = time.process_time()
    if is_live:
        for batch in zip(*(field[: len(field) // 5].split(size) for field in data[:2]), strict=True):
            optimizer.observe(batch)
            optimizer.step()
    else:
        optimizer.stream(data[:2], samples_per_stage=size)
    return (time.process_time() - start) / optimizer.samples


def prices(data: Rows, size: int) -> None:
    limits = [
        {"window": size},
        {"memory": cm.Reservoir(size)},
        {"memory": cm.Reservoir(size, lambda batch: batch[1])},
    ]
    for run in RUNS:
        times = [[seconds(data, run, **limit) for limit in limits] for _ in range(3)]
        window, plain, by_class = map(min, zip(*times, strict=True))
        ratios = f"a reservoir {plain / window:.2f} times that, and by class {by_class / window:.2f}"
        print(f"{run}: a window takes {1e6 * window:.1f} µs a row, {ratios}", flush=True)


def main() -> None:
    is_tiny = parser(__doc__).parse_args().tiny
    torch.set_num_threads(1)
    data = bank()
    size = 20 if is_tiny else 1000
    flatness(data, cm.Reservoir(size), 2000 if is_tiny else 1_000_000)
    gaussian = torch.randn(data[0].shape, generator=torch.Generator().manual_seed(0))
    for name, rows in {
        "Gaussian rows": (gaussian, (gaussian[:, :5].sum(1) > 0).long()),
        "Bank Marketing": data,
    }.items():
        print(name)
        prices(rows, size)


if __name__ == "__main__":
    main()
