"""The time of a stream on a device and on the CPU, for a linear game and for a network."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import torch

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.problems import Network, Problem, RobustRegression

ROWS_PER_STAGE = 16


def measure(
    method: Callable[..., cm.ContinualOptimizer], problem: Problem, features: int, stages: int
) -> str:
    """Over the second half of the stages, which is after any compile."""
    generator = torch.Generator().manual_seed(0)
    a = torch.randn(stages * ROWS_PER_STAGE, features, generator=generator) / features**0.5
    b = a[:, :10].argmax(1) if problem.task == "multiclass" else a.sum(1)
    optimizer, marks = method(problem.param_groups(), problem.loss, seed=0), []
    for batch in zip(a.split(ROWS_PER_STAGE), b.split(ROWS_PER_STAGE), strict=True):
        optimizer.observe(batch)
        optimizer.step()  # It ends by waiting for the device, to check that the result is finite.
        marks.append((time.perf_counter(), optimizer.ifo))
    seconds, calls = (last - middle for last, middle in zip(marks[-1], marks[stages // 2 - 1], strict=True))
    return f"{optimizer.engine} engine, {1e6 * seconds / calls:.1f} µs a call, loss {cm.mean_loss(optimizer):.4f}"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--device", help="By default the accelerator, if there is one.")
    given = options.parse_args()
    found = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    device = given.device or found
    if device is None:
        print("There is no accelerator, so this is the CPU alone.")
    features, hidden, stages = (10, 8, 2) if given.tiny else (784, 1000, 12)
    cases = {
        "AutoSaddle, robust regression": (cm.AutoSaddle, partial(RobustRegression, features)),
        "ReplayAdam, a network": (cm.ReplayAdam, partial(Network, features, classes=10, hidden=hidden)),
    }
    warnings.simplefilter("always", cm.EngineWarning)
    for name, (method, problem) in cases.items():
        print(name)
        for place in dict.fromkeys(["cpu", str(device or "cpu")]):
            torch.manual_seed(0)
            print(f"  {place}: {measure(method, problem().to(place), features, stages)}", flush=True)


if __name__ == "__main__":
    main()
