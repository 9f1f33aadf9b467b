"""The time of a stream on a device and on the CPU, for a linear game and for a network, and what CUDA graphs gain."""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import torch
from torch._inductor import config as inductor_config

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.problems import Network, Problem, RobustRegression

ROWS_PER_STAGE = 16
WARMING_STAGES = 3
TIMED_STAGES = 5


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


def time_steps(device: str, features: int, steps: int, has_graphs: bool) -> tuple[float, torch.Tensor]:
    """The least time of an inner step on the compile engine, and the parameters after each stage."""
    torch.manual_seed(0)
    problem = RobustRegression(features).to(device)
    a = torch.randn(64 * ROWS_PER_STAGE, features) / features**0.5
    settings = {"lr": 0.01, "inner_steps": steps, "batch_size": ROWS_PER_STAGE, "seed": 0}
    times = []
    points = []
    with patch.dict(os.environ, CMINIMAX_CUDA_GRAPHS=str(int(has_graphs))):
        optimizer = cm.CSVRG(problem.param_groups(), problem.loss, engine="compile", **settings)
        optimizer.observe((a, a.sum(1)))
        for _ in range(WARMING_STAGES + TIMED_STAGES):
            start = time.perf_counter()
            optimizer.step()
            times.append(time.perf_counter() - start)
            points.append(torch.nn.utils.parameters_to_vector(problem.parameters()).detach().cpu())
    return min(times[WARMING_STAGES:]) / steps, torch.stack(points)


def compare_cuda_graphs(device: str, features: int, steps: int) -> str:
    plain_time, plain_points = time_steps(device, features, steps, has_graphs=False)
    # Inductor only logs that it has left a step unrecorded, which would pass for a ratio of 1.
    with inductor_config.patch({"triton.cudagraph_or_error": device != "cpu"}):
        graphs_time, graphs_points = time_steps(device, features, steps, has_graphs=True)
    torch.testing.assert_close(
        graphs_points,
        plain_points,
        rtol=1e-4,
        atol=1e-5,
        msg="CUDA graphs changed the trajectory.\n{}".format,
    )
    return (
        f"{1e6 * plain_time:.1f} µs a step without CUDA graphs, and {graphs_time / plain_time:.2f}× the time with "
        "them, on the same trajectory"
    )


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
    if device is not None and torch.device(device).type == "cuda":
        print("CSVRG, robust regression")
        print(f"  {device}: {compare_cuda_graphs(str(device), features, steps=4 if given.tiny else 1000)}")


if __name__ == "__main__":
    main()
