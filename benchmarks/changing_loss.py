"""The automatic engine against the eager one, on losses that change at every stage."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torch_cminimax as cm
from benchmarks._common import parser

STAGES, WARM_UP = 50, 10


class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, strength: float) -> Tensor:
        context.strength = strength
        return x.view_as(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return -context.strength * gradient, None


TERMS: dict[str, Callable[[Tensor, float], Tensor]] = {
    "a factor": lambda x, progress: progress * x.tanh(),
    "a factor in an `autograd.Function`": lambda x, progress: Reverse.apply(x, progress).tanh(),
    "an exponent": lambda x, progress: (1 + x.square()) ** (0.2 + progress / 9),
}


def run(term: Callable[[Tensor, float], Tensor], engine: str, steps: int) -> tuple[float, str]:
    """The seconds after the warm-up, and the engine that the run ended on."""
    torch.manual_seed(0)
    x = torch.ones(3, requires_grad=True)

    def loss(a: Tensor) -> Tensor:
        return (a @ x - 1).square().mean() + 0.1 * term(a @ x, optimizer.stage / STAGES).mean()

    optimizer, start = cm.CSVRG([x], loss, lr=0.01, inner_steps=steps, engine=engine), 0.0
    for stage, row in enumerate(torch.randn(STAGES, 1, 3)):
        start = time.process_time() if stage == WARM_UP else start
        optimizer.observe(row)
        optimizer.step()
    return time.process_time() - start, optimizer.engine


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", cm.EngineWarning)
    counts = [1] if parser(__doc__).parse_args().tiny else [1, 5, 20, 200]
    print(f"| What changes | {' | '.join(map(str, counts))} |\n" + "|---" * (1 + len(counts)) + "|")
    for name, term in TERMS.items():
        pairs = [(run(term, "auto", steps), run(term, "eager", steps)[0]) for steps in counts]
        print(
            f"| {name} | {' | '.join(f'{auto / eager:.2f}, {end}' for (auto, end), eager in pairs)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
