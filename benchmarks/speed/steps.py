"""The table of microseconds per inner step."""

import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.speed import frameworks
from benchmarks.speed.by_hand import by_hand
from benchmarks.speed.cases import ROWS, Case, Contender, Work, fairness, mlp, robust

CASES = [*(Case(loss, n) for loss in (robust, fairness) for n in (10, 123, 1000)), Case(mlp, 123)]
OTHERS: dict[str, Callable[[Work], Contender]] = {
    "by hand": by_hand,
    "JAX": frameworks.jax_scan,
    "torch.compile": frameworks.torch_compile,
    "eager": frameworks.eager,
    "Cooper": frameworks.cooper_extragradient,
}
_CHECKED_STEPS = 50
_SECONDS_A_TRIAL = 0.03
_ROUNDS = 7


def _set_up(case: Case) -> tuple[Work, Contender, Tensor, list[Tensor]]:
    """The work, our contender, and the draws and result of one short stage of ours to check the others by."""
    data = case.data()
    optimizer, params = case.optimizer(alpha=None, engine="native", inner_steps=_CHECKED_STEPS)
    optimizer.observe(tuple(field[:-1] for field in data))
    optimizer.step()
    state = optimizer.state_dict()["continual"]
    means = state["progress"]["memory"]["mean"].float().split([p.numel() for p in params])
    work = Work(case, data, optimizer.snapshot, [g.view_as(p) for g, p in zip(means, params, strict=True)])
    draws = torch.randint(
        ROWS - 1, (_CHECKED_STEPS,), generator=torch.Generator().set_state(state["generator"])
    )

    def whole_stage(draws: Tensor) -> list[Tensor]:
        """Unlike the others, ours is timed with its draws and the rest of the stage."""
        optimizer.inner_steps = len(draws)
        optimizer.observe(tuple(field[-1:] for field in data))
        optimizer.step()
        return [p.detach().clone() for p in params]

    return work, whole_stage, draws, whole_stage(draws)


def _seconds(contender: Contender, draws: Tensor) -> float:
    start = time.process_time()
    contender(draws)
    return time.process_time() - start


def _long_enough(contender: Contender) -> Tensor:
    steps = 20
    while True:
        draws = torch.randint(ROWS - 1, (steps,))
        contender(draws)  # JAX compiles for each length.
        if _seconds(contender, draws) > _SECONDS_A_TRIAL:
            return draws
        steps *= 4


def microseconds_per_step(case: Case, names: list[str]) -> dict[str, float]:
    """Each contender's best of several trials, taken in turns."""
    work, ours, draws, expected = _set_up(case)
    contenders = {"native": ours} | {name: OTHERS[name](work) for name in names}
    for name in names:
        result = contenders[name](draws)
        for found, wanted in zip(result or [], expected, strict=result is not None):
            np.testing.assert_allclose(
                np.asarray(found), wanted, atol=2e-6, err_msg=f"{name} takes another step"
            )
    trials = {name: _long_enough(contender) for name, contender in contenders.items()}
    rounds = [
        {name: _seconds(contenders[name], d) / len(d) for name, d in trials.items()} for _ in range(_ROUNDS)
    ]
    return {name: 1e6 * min(times[name] for times in rounds) for name in contenders}


def print_table(cases: list[Case], names: list[str]) -> None:
    print(
        "µs per step, and as a multiple of native's. Cooper's are per gradient call, against a third of a step.\n"
    )
    print("| " + " | ".join(["loss, features", "native", *names]) + " |\n" + "|---" * (len(names) + 2) + "|")
    for case in cases:
        times = microseconds_per_step(case, names)
        cells = [case.name, f"{times['native']:.3f}"]
        for name in names:
            own, native = (
                (times[name] / 2, times["native"] / 3) if name == "Cooper" else (times[name], times["native"])
            )
            cells.append(f"{own:.3g} ({float(f'{own / native:.3g}'):,g}×)")
        print("| " + " | ".join(cells) + " |", flush=True)
