"""CSVRG against SGD, for a network on a stream of MNIST digits."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean

import torch
from torch import Tensor
from torch.nn.functional import interpolate

import torch_cminimax as cm
from benchmarks._common import parser
from benchmarks._curves import Curve, plot
from torch_cminimax.data import Encoding, read
from torch_cminimax.problems import Network

PER_DIGIT, AUDIT_EVERY = 300, 50


class NewRowsOnly(torch.optim.SGD):
    """One step on each row as it comes, and no history."""

    def __init__(self, params: list[dict], loss_fn: Callable, *, lr: float, seed: int) -> None:
        super().__init__(params, lr=lr)
        self.loss_fn, self.ifo = loss_fn, 0

    def observe(self, batch: tuple[Tensor, Tensor]) -> None:
        self.zero_grad()
        self.loss_fn(batch).backward()
        self.ifo += len(batch[0])


METHODS = {
    "CSVRG": partial(cm.CSVRG, lr=1e-3, inner_steps=600, alpha=0.01),
    "the paper's SGD": partial(
        cm.SGDA, lr=1e-3, lr_schedule=lambda t, _: 1 / (t + 1), inner_steps=1385, averaging="uniform"
    ),
    "SGD, constant step": partial(cm.SGDA, lr=1e-3, inner_steps=2000),
    "new rows only": partial(NewRowsOnly, lr=0.01),
}


def load(side: int) -> tuple[Tensor, Tensor]:
    table = read("mnist")
    rows = Encoding.fit(table, task="multiclass").encode(table)
    images = interpolate(rows.features.view(-1, 1, 28, 28), side, mode="bilinear", antialias=True)
    return images.flatten(1), rows.target


def orders(labels: Tensor, per_digit: int) -> dict[str, Tensor]:
    """The same rows of each digit, shuffled, and as the paper's 0 and 1 mixed, then 2, then 3, and so on."""
    generator = torch.Generator().manual_seed(0)
    mixed = torch.randperm(len(labels), generator=generator)
    chosen = torch.cat([mixed[labels[mixed] == digit][:per_digit] for digit in range(10)])
    shuffled = chosen[torch.randperm(len(chosen), generator=generator)]
    return {
        "shuffled": shuffled,
        "digit by digit": shuffled[labels[shuffled].clamp(min=1).argsort(stable=True)],
    }


def follow(name: str, images: Tensor, labels: Tensor, order: Tensor, hidden: int) -> Curve:
    """Print the method's figures, and return its accuracy on unseen images of the digits met so far."""
    torch.manual_seed(0)
    problem = Network(images.shape[1], classes=10, hidden=hidden)
    optimizer = METHODS[name](problem.param_groups(), problem.loss, seed=0)
    unseen = ~torch.isin(torch.arange(len(labels)), order)
    losses, accuracies, began = [], [], time.process_time()
    for stage, row in enumerate(order.split(1), start=1):
        optimizer.observe((images[row], labels[row]))
        optimizer.step()
        if stage % AUDIT_EVERY == 0:
            seen = order[:stage]
            with torch.no_grad():
                losses.append(float(problem.loss((images[seen], labels[seen]))))
                right = (problem(images).argmax(1) == labels).double()
            accuracies.append((stage, float(right[unseen & torch.isin(labels, labels[seen])].mean())))
    print(
        f"  {name:18} calls a stage {optimizer.ifo / len(order):5.0f}",
        f"mean training loss in the second half {mean(losses[len(losses) // 2 :]):.2g}",
        f"final accuracy {accuracies[-1][1]:.3f}",
        f"on the digits 0 to 8 {right[unseen & (labels < 9)].mean():.3f}",
        f"{time.process_time() - began:.0f} s",
        sep=", ",
        flush=True,
    )
    return accuracies


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--side", type=int, default=14, help="the images' side; the paper's is 28")
    options.add_argument("--hidden", type=int, default=100, help="hidden units; the paper has 1000")
    options.add_argument("--plot", type=Path)
    given = options.parse_args()
    side, hidden, per_digit = (4, 4, 5) if given.tiny else (given.side, given.hidden, PER_DIGIT)
    (images, labels), panels = load(side), {}
    for title, order in orders(labels, per_digit).items():
        print(title)
        panels[title] = {name: follow(name, images, labels, order, hidden) for name in METHODS}
    plot(panels, "stage", "accuracy on digits met so far", given.plot, scale="linear")


if __name__ == "__main__":
    main()
