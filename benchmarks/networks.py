"""Networks on streams: ReplayAdam against tuned Adam on a replay buffer, with two players, and AutoSaddle."""

import time
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass
from functools import cache, partial
from itertools import pairwise
from statistics import mean
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import torch_cminimax as cm
from benchmarks._common import parser
from benchmarks.mnist import load
from torch_cminimax import losses
from torch_cminimax.data import Encoding, read

BUDGET, BATCH_SIZE, ROWS_PER_STAGE, PENALTY = 300, 128, 10, 1e-4
LIMITS = {"rows": 10**9, "rungs": 6}
Rows = tuple[Tensor, ...]


class UniformReplay:
    """The loop that a user would write: torch's Adam on rows drawn uniformly from all those seen."""

    def __init__(self, params: Iterable[Any], loss_fn: Callable, *, lr: float, seed: int) -> None:
        self.adam, self.loss_fn = torch.optim.Adam(params, lr=lr), loss_fn
        self.generator = torch.Generator().manual_seed(seed)
        self.rows: Rows = ()
        self.ifo = 0

    def observe(self, batch: Rows) -> None:
        self.rows = tuple(map(torch.cat, zip(self.rows, batch, strict=True))) if self.rows else batch

    def step(self) -> None:
        while self.ifo + BATCH_SIZE <= BUDGET * len(self.rows[0]):
            drawn = torch.randint(len(self.rows[0]), (BATCH_SIZE,), generator=self.generator)
            self.adam.zero_grad()
            self.loss_fn(tuple(field[drawn] for field in self.rows)).backward()
            self.adam.step()
            self.ifo += BATCH_SIZE


@cache
def digits(rows: int, by_digit: bool = False, pooling: int = 2) -> tuple[Rows, Rows]:
    """The first so many of MNIST's test images, at 14 × 14 by default, and the last 7,000."""
    images, labels = load(28)
    images = functional.avg_pool2d(images.view(-1, 1, 28, 28), pooling).flatten(1)
    order = labels[:rows].argsort(stable=True) if by_digit else torch.arange(len(labels))[:rows]
    return (images[order], labels[order]), (images[-7000:], labels[-7000:])


def halves(rows: int) -> tuple[Rows, Rows]:
    """The upper half of each image, with the lower half as its target."""
    seen, unseen = digits(rows)
    return seen[0].chunk(2, dim=1), unseen[0].chunk(2, dim=1)


@cache
def table(name: str, rows: int, fairness: bool = False) -> tuple[Rows, Rows]:
    """So many shuffled rows, and the others. Labels and groups are 0 and 1."""
    found = read(name)
    encoded = Encoding.fit(found, task="binary", fairness=fairness).encode(found)
    fields = [encoded.features, (encoded.target > 0).float()]
    if fairness:
        fields.append((encoded.protected > 0).long())
    order = torch.randperm(len(fields[0]), generator=torch.Generator().manual_seed(0))
    rows = min(rows, len(order) // 2)
    return tuple(field[order[:rows]] for field in fields), tuple(field[order[rows:]] for field in fields)


def layers(*widths: int, between: Callable[[int], list[nn.Module]] = lambda _: [nn.ReLU()]) -> nn.Module:
    hidden = [[nn.Linear(a, b), *between(b)] for a, b in pairwise(widths[:-1])]
    return nn.Sequential(*(layer for block in hidden for layer in block), nn.Linear(*widths[-2:]))


def convolutional() -> nn.Module:
    first = nn.Unflatten(1, (1, 14, 14)), nn.Conv2d(1, 8, 4, stride=2), nn.ReLU()
    return nn.Sequential(*first, nn.Conv2d(8, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10))


def logistic(scores: Tensor, labels: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(scores[:, 0], labels)


@dataclass(frozen=True)
class Result:
    objective: float
    accuracy: float
    seconds: float

    def __str__(self) -> str:
        return f"objective {self.objective:.4f}, accuracy {self.accuracy:.1%}, {self.seconds:.1f} s"


@dataclass(frozen=True)
class Task:
    data: Callable[[], tuple[Rows, Rows]]
    model: Callable[[], nn.Module]
    criterion: Callable[[Tensor, Tensor], Tensor] = functional.cross_entropy

    def loss(self, model: nn.Module, batch: Rows) -> Tensor:
        return self.criterion(model(batch[0]), batch[1]) + penalty(model)

    def run(self, method: Callable[..., Any], seed: int) -> Result:
        return self.race([method], seed)[0]

    def race(self, methods: list[Callable[..., Any]], seed: int) -> list[Result]:
        """From the same first weights, and with their stages in turn, so that their times compare."""
        models, optimizers = [], []
        for method in methods:
            torch.manual_seed(seed)
            models.append(model := self.model())
            optimizers.append(method(model.parameters(), partial(self.loss, model), seed=seed))
        seconds = follow(optimizers, self.data()[0])
        return [Result(*self.judge(model), spent) for model, spent in zip(models, seconds, strict=True)]

    @torch.no_grad()
    def judge(self, model: nn.Module) -> tuple[float, float]:
        seen, unseen = self.data()
        accuracy = share_right(model.eval()(unseen[0]), unseen[1])
        model.train()  # The objective is the one that was trained, with dropout's noise averaged.
        return mean(float(self.loss(model, seen)) for _ in range(10)), accuracy


def penalty(model: nn.Module) -> Tensor:
    return PENALTY * sum(p.square().sum() for p in model.parameters())


def follow(optimizers: list[Any], rows: Rows) -> list[float]:
    """The processor seconds that each takes."""
    seconds = [0.0] * len(optimizers)
    for batch in zip(*(field[: LIMITS["rows"]].split(ROWS_PER_STAGE) for field in rows), strict=True):
        for k, optimizer in enumerate(optimizers):
            began = time.process_time()
            optimizer.observe(batch)
            optimizer.step()
            seconds[k] += time.process_time() - began
    return seconds


def share_right(outputs: Tensor, targets: Tensor) -> float:
    """For a regression, the share of the variance that is explained."""
    if targets.ndim == 2:
        return 1 - float(functional.mse_loss(outputs, targets) / targets.var(0).mean())
    chosen = outputs.argmax(1) if outputs.shape[1] > 1 else outputs[:, 0] > 0
    return float((chosen == targets).double().mean())


TASKS = {
    "by-digit": Task(partial(digits, 3000, by_digit=True), partial(layers, 196, 64, 10)),
    "shuffled": Task(partial(digits, 3000), partial(layers, 196, 64, 10)),
    "wide": Task(partial(digits, 400, pooling=1), partial(layers, 784, 1000, 10)),
    "convolutional": Task(partial(digits, 1000), convolutional),
    "dropout": Task(
        partial(digits, 1500),
        partial(layers, 196, 64, 64, 10, between=lambda _: [nn.ReLU(), nn.Dropout(0.2)]),
    ),
    "batch-norm": Task(
        partial(digits, 1500, by_digit=True),
        partial(layers, 196, 64, 10, between=lambda width: [nn.BatchNorm1d(width), nn.ReLU()]),
    ),
    "tanh": Task(
        partial(table, "phishing", 2000),
        lambda: layers(table("phishing", 2000)[0][0].shape[1], 32, 32, 1, between=lambda _: [nn.Tanh()]),
        logistic,
    ),
    "regression": Task(
        partial(halves, 1500), partial(layers, 98, 64, 98, between=lambda _: [nn.GELU()]), functional.mse_loss
    ),
}


def against_adam(task: Task, seeds: int) -> None:
    """Adam's step size is the best on the whole task, with the first seed, of a ladder that grows at its ends."""
    found: dict[int, float] = {}
    wanted = [0, 1]
    while wanted:
        for rung in wanted:
            found[rung] = task.run(partial(UniformReplay, lr=step_size(rung)), seed=0).objective
        best = min(found, key=found.__getitem__)
        wanted = [rung for rung in (best - 1, best + 1) if rung not in found and abs(rung) <= LIMITS["rungs"]]
    print("  Adam by step size:", *(f"{step_size(rung):g}: {found[rung]:.4f}" for rung in sorted(found)))
    methods = [partial(UniformReplay, lr=step_size(best)), cm.ReplayAdam]
    races = [task.race(methods, seed) for seed in range(seeds)]
    for name, results in zip(("Adam", "ReplayAdam"), zip(*races, strict=True), strict=True):
        means = Result(*map(mean, zip(*map(astuple, results), strict=True)))
        print(f"  {name:10} {means}; by seed", *(f"{result.objective:.4f}" for result in results), flush=True)


def step_size(rung: int) -> float:
    return 0.002 * 2.0**rung


def auto_saddle(task: Task, seeds: int) -> None:
    for batch_size in (1, 16, 128):
        for seed in range(seeds):
            result = task.run(partial(cm.AutoSaddle, budget=BUDGET, batch_size=batch_size), seed)
            print(f"  AutoSaddle, batches of {batch_size}, seed {seed}: {result}", flush=True)


def with_two_players(term: losses.Fairness | losses.GroupDRO | None, seed: int) -> str:
    """A network on Adult. Fairness is by sex, and GroupDRO's groups are the four of sex and label."""
    seen, unseen = table("adult", 3000, fairness=True)
    torch.manual_seed(seed)
    model = layers(seen[0].shape[1], 32, 1)

    def loss(batch: Rows) -> Tensor:
        features, label, sex = batch
        score, penalties = model(features)[:, 0], 10 * penalty(model)
        each = functional.binary_cross_entropy_with_logits(score, label, reduction="none")
        if isinstance(term, losses.GroupDRO):
            return term(each, 2 * sex + label.long()) + penalties
        return each.mean() + penalties + (0 if term is None else term(score, label, sex))

    def measures(features: Tensor, label: Tensor, sex: Tensor) -> dict[str, float]:
        chosen = (model(features)[:, 0] > 0).double()
        rates = torch.tensor([[chosen[(sex == s) & (label == y)].mean() for y in (0, 1)] for s in (0, 1)])
        return {
            "accuracy": float((chosen == label).double().mean()),
            "worst group": float(min(1 - rates[:, 0].max(), rates[:, 1].min())),
            "parity gap": float(abs(chosen[sex == 0].mean() - chosen[sex == 1].mean())),
            "odds gap": float((rates[0] - rates[1]).abs().max()),
        }

    groups = [{"params": model.parameters()}, *(term.param_groups() if term else ())]
    optimizer, on_the_way = cm.ReplayAdam(groups, loss, seed=seed), []
    for rows in zip(*(field[: LIMITS["rows"]].split(ROWS_PER_STAGE) for field in seen), strict=True):
        follow([optimizer], rows)
        on_the_way.append(measures(*(field[: optimizer.samples] for field in seen)))
    late = {name: [stage[name] for stage in on_the_way[len(on_the_way) // 2 :]] for name in on_the_way[0]}
    found = {
        "seen": on_the_way[-1],
        "unseen": measures(*unseen),
        "second half, mean": {name: mean(values) for name, values in late.items()},
        "second half, largest": {name: max(values) for name, values in late.items()},
    }
    return "\n".join(
        f"  seed {seed}, {where}: " + ", ".join(f"{name} {value:.3f}" for name, value in values.items())
        for where, values in found.items()
    )


TERMS = {
    "no term": lambda: None,
    "parity within 0.02": partial(losses.Fairness, "demographic_parity", bound=0.02),
    "odds within 0.02": partial(losses.Fairness, "equalized_odds", bound=0.02),
    "GroupDRO": partial(losses.GroupDRO, 4),
}


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "part", nargs="?", choices=["adam", "players", "auto-saddle"], help="By default all."
    )
    options.add_argument("tasks", nargs="*", help=f"Of {', '.join(TASKS)}.")
    options.add_argument("--seeds", type=int, default=3)
    given = options.parse_args()
    if given.tiny:
        given.seeds = 1
        LIMITS.update(rows=20, rungs=1)
    for part, measure, names in (("adam", against_adam, TASKS), ("auto-saddle", auto_saddle, ["by-digit"])):
        for name in (given.tasks or names) if given.part in (part, None) else ():
            print(name)
            measure(TASKS[name], given.seeds)
    for name, term in TERMS.items() if given.part in ("players", None) else ():
        print(name)
        for seed in range(given.seeds):
            print(with_two_players(term(), seed), flush=True)


if __name__ == "__main__":
    main()
