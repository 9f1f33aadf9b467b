"""The cost of a whole stage: its fixed part, the first one's, and how it grows with the history."""

import os
import subprocess
import sys
import tempfile
import time

import torch

from benchmarks.speed.cases import LR, TORCH, Case, robust
from torch_cminimax.optim._base import history_of

CASE = Case(robust, 123)


def print_fixed_cost(rows: int) -> None:
    data = CASE.data(rows)
    batches = [tuple(field[k : k + 1] for field in data) for k in range(len(data[0]))]
    optimizer, params = CASE.optimizer(inner_steps=1)
    own = [p.detach().clone().requires_grad_() for p in params]
    sgd = torch.optim.SGD([{"params": own[:1]}, {"params": own[1:], "maximize": True}], lr=LR)

    def stage(batch: tuple[torch.Tensor, ...]) -> None:
        optimizer.observe(batch)
        optimizer.step()

    def sgd_step(batch: tuple[torch.Tensor, ...]) -> None:
        sgd.zero_grad()
        CASE.loss(TORCH, own, *batch).backward()
        sgd.step()

    seconds = {stage: 0.0, sgd_step: 0.0}
    for first in range(0, len(batches), 500):
        for function in seconds:
            start = time.process_time()
            for batch in batches[first : first + 500]:
                function(batch)
            seconds[function] += (time.process_time() - start) * (first > 0)  # The first round compiles.
    ours, theirs = (1e6 * total / (len(batches) - 500) for total in seconds.values())
    print(
        f"observe and a stage of one inner step: {ours:.0f} µs; an SGD step: {theirs:.0f} µs ({ours / theirs:.2f}×)"
    )


def _first_stages() -> float:
    """From building the optimizer to the end of stage 2, by which every kernel has been compiled or loaded."""
    data, start = CASE.data(2), time.perf_counter()
    optimizer, _ = CASE.optimizer()
    for k in range(2):
        optimizer.observe(tuple(field[k : k + 1] for field in data))
        optimizer.step()
    return time.perf_counter() - start


def print_start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-m", __name__], os.environ | {"CMINIMAX_CACHE": cache}
        cold, warm = (float(subprocess.check_output(command, env=environment)) for _ in range(2))
    print(f"the first two stages, in a new process: {cold:.1f} s cold, {warm:.1f} s with a warm cache")


def print_growth(fewer: int) -> None:
    per_stage = {}
    for rows in (fewer, 10 * fewer):
        data, (optimizer, _) = CASE.data(rows), CASE.optimizer(inner_steps=100, alpha=0.1)
        for k in range(rows):
            if k == rows // 2:
                start = time.process_time()
            optimizer.observe(tuple(field[k : k + 1] for field in data))
            optimizer.step()
        per_stage[rows] = 1e6 * (time.process_time() - start) / (rows / 2)
        held = sum(field.untyped_storage().nbytes() for field in history_of(optimizer).resident())
        share = held / sum(field.nbytes for field in data)
        print(
            f"{rows:,} rows: {per_stage[rows]:.0f} µs a stage in the second half; the history is {share:.2f}× the data"
        )
    print(f"ten times the rows: {per_stage[10 * fewer] / per_stage[fewer]:.2f}× the time per stage")


if __name__ == "__main__":
    print(_first_stages())
