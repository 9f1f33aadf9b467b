"""Tasks in turn under a fixed memory: ReplayAdam's defaults against tuned experience replay and DER++.

The figure is the final accuracy on rows held out from all tasks, with one output layer for all classes. The peers
are tuned for each stream and memory on seeds of their own, and all are judged on others. The peers' runs are
kept in build/continual, with the encoded features. Delete that folder to measure them anew.

The peers get at most as many gradient calls as ReplayAdam makes. split-fashion needs Fashion-MNIST's files: Debian's
dataset-fashion-mnist, or a folder named by FASHION_MNIST. split-packages needs Debian's lists of packages.
"""

import json
import math
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean, stdev
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

import torch_cminimax as cm
from benchmarks._common import parser
from benchmarks._tasks import FEATURES, STREAMS, Rows
from torch_cminimax.optim._networks.pace import pace_for

ROWS_PER_STAGE, WIDTH = 50, 100
LADDERS = {
    "lr": [0.001 * 2.0**rung for rung in range(-6, 7)],
    "alpha": [0.1 * 3.0**rung for rung in range(-5, 6)],
    "beta": [2.0**rung for rung in range(-5, 7)],
    "passes": [2**rung for rung in range(8)],
    "replayed": [2**rung for rung in range(2, 11)],
    "new": [5, 10, 25, 50],
}
Setting = dict[str, float]


class Peer:
    """DER++ with Adam, and with ``alpha=0`` experience replay.

    A stage makes so many ``passes`` over its rows, ``new`` at a step. Each step adds ``beta`` times the loss on
    ``replayed`` rows of a reservoir, and ``alpha`` times the mean square distance of as many others from their stored
    outputs. Those are stored when a row's stage ends.

    Reference: "Dark Experience for General Continual Learning: a Strong, Simple Baseline".
    """

    def __init__(self, model: nn.Module, size: int, seed: int, setting: Setting) -> None:
        self.model, self.size, self.setting = model, size, setting
        self.adam = torch.optim.Adam(model.parameters(), lr=setting["lr"], fused=True)
        self.generator = torch.Generator().manual_seed(seed)
        self.held: list[Tensor] = []
        self.seen = self.ifo = 0

    def observe(self, batch: Rows) -> None:
        self.batch = batch

    def step(self) -> None:
        features, labels = self.batch
        for _ in range(self.setting["passes"]):
            for rows in torch.randperm(len(labels), generator=self.generator).split(self.setting["new"]):
                self.adam.zero_grad()
                self.loss(features[rows], labels[rows]).backward()
                self.adam.step()
        with torch.no_grad():
            self.keep(features, labels, self.model(features))

    def loss(self, features: Tensor, labels: Tensor) -> Tensor:
        alpha, beta = self.setting.get("alpha", 0), self.setting["beta"]
        if not self.seen:
            self.ifo += len(labels)
            return functional.cross_entropy(self.model(features), labels)
        labelled, matched = self.draw(), self.draw()[: None if alpha else 0]
        outputs = self.model(torch.cat([features, self.held[0][torch.cat([labelled, matched])]]))
        self.ifo += len(outputs)
        new, old, dark = outputs.split([len(labels), len(labelled), len(matched)])
        loss = functional.cross_entropy(new, labels) + beta * functional.cross_entropy(
            old, self.held[1][labelled]
        )
        return loss + alpha * functional.mse_loss(dark, self.held[2][matched]) if alpha else loss

    def draw(self) -> Tensor:
        return torch.randperm(min(self.seen, self.size), generator=self.generator)[: self.setting["replayed"]]

    def keep(self, *fields: Tensor) -> None:
        self.held = self.held or [field.new_zeros(self.size, *field.shape[1:]) for field in fields]
        for row, chance in enumerate(torch.rand(len(fields[0]), generator=self.generator).tolist()):
            place = self.seen if self.seen < self.size else int(chance * (self.seen + 1))
            self.seen += 1
            if place < self.size:
                for held, field in zip(self.held, fields, strict=True):
                    held[place] = field[row]


def ours(model: nn.Module, size: int, seed: int, distill: bool) -> cm.ReplayAdam:
    def loss_fn(batch: Rows) -> Tensor:
        return functional.cross_entropy(model(batch[0]), batch[1])

    options = {"distill": model} if distill else {}
    return cm.ReplayAdam(model.parameters(), loss_fn, memory=cm.Reservoir(size), seed=seed, **options)


def network(features: Tensor, labels: Tensor) -> nn.Module:
    return nn.Sequential(
        nn.Linear(features.shape[1], WIDTH), nn.ReLU(), nn.Linear(WIDTH, int(labels.max()) + 1)
    )


def run(method: Callable[..., Any], stream: str, size: int, seed: int) -> tuple[float, float]:
    """The accuracy, and the gradient calls for each row. A seed gives every method the same rows and weights."""
    torch.manual_seed(seed)
    (features, labels), unseen = STREAMS[stream]()
    model = network(features, labels)
    optimizer = method(model, size, seed)
    for batch in zip(features.split(ROWS_PER_STAGE), labels.split(ROWS_PER_STAGE), strict=True):
        optimizer.observe(batch)
        optimizer.step()
    with torch.no_grad():
        return float((model(unseen[0]).argmax(1) == unseen[1]).double().mean()), optimizer.ifo / len(labels)


class Record:
    """The peers' runs, each made once and kept in a file if there is one."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.runs = json.loads(path.read_text("utf-8")) if path and path.exists() else {}

    def run(self, setting: Setting, stream: str, size: int, seed: int) -> tuple[float, float]:
        if (key := f"{stream}, {size} rows, seed {seed}: {described(setting)}") not in self.runs:
            self.runs[key] = run(partial(Peer, setting=setting), stream, size, seed)
            if self.path:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                (draft := self.path.with_suffix(".part")).write_text(json.dumps(self.runs, indent=0), "utf-8")
                draft.replace(self.path)
        return self.runs[key]


def described(setting: Setting) -> str:
    return ", ".join(f"{name} {setting[name]:.3g}" for name in LADDERS if name in setting)


def calls(setting: Setting) -> float:
    """For each new row, once the reservoir can fill a batch."""
    return setting["passes"] * (1 + (2 if "alpha" in setting else 1) * setting["replayed"] / setting["new"])


def climb(accuracy: Callable[[Setting], float], best: Setting, most_calls: float, sweeps: int) -> Setting:
    """Climbs one ladder after another, until no setting one rung away is better."""
    for _ in range(sweeps):
        before = best
        for name, ladder in LADDERS.items():
            for way in (1, -1) if name in best else ():
                while 0 <= (rung := ladder.index(best[name]) + way) < len(ladder):
                    other = best | {name: ladder[rung]}
                    if calls(other) > most_calls or accuracy(other) <= accuracy(best):
                        break
                    best = other
        if best == before:
            break
    return best


def tuned_peer(stream: str, size: int, matches: bool, given: Any, record: Record) -> Setting:
    """A small memory's runs are short and noisy, so those are tuned on three seeds."""
    is_small = size < 1000
    seeds = (0, 1000, 2000) if is_small else (0,)
    guess = {
        "lr": 0.002,
        "beta": 4.0,
        "passes": 1 if is_small else 4,
        "replayed": 64 if is_small else 128,
        "new": 25,
    }
    return climb(
        lambda setting: mean(record.run(setting, stream, size, seed)[0] for seed in seeds),
        guess | ({"alpha": 0.1} if matches else {}),
        pace_for(cm.Reservoir(size)).budget,
        given.sweeps,
    )


def compare(stream: str, size: int, given: Any, record: Record) -> None:
    for name in given.contenders:
        if name in ("er", "der++"):
            setting = tuned_peer(stream, size, name == "der++", given, record)
            measure, note = partial(record.run, setting), described(setting)
        else:
            measure, note = partial(run, partial(ours, distill=name == "distill")), "defaults"
        accuracies, spent = zip(*(measure(stream, size, 1 + k) for k in range(given.seeds)), strict=True)
        error = stdev(accuracies) / math.sqrt(given.seeds) if given.seeds > 1 else math.nan
        print(
            f"  {name:8}{mean(accuracies):.2%} ± {error:.2%}, {mean(spent):3.0f} calls a row; {note}",
            flush=True,
        )


def by_class(stream: str, size: int, seed: int, is_linear: bool, is_robust: bool) -> Tensor:
    """Each class's accuracy, when the classes share the memory equally."""
    torch.manual_seed(seed)
    (features, labels), unseen = STREAMS[stream]()
    classes = int(labels.max()) + 1
    model = nn.Linear(features.shape[1], classes) if is_linear else network(features, labels)
    strength = features.square().sum(1).mean() / (8 * size)
    worst = cm.losses.GroupDRO(classes)

    def loss_fn(batch: Rows) -> Tensor:
        each = functional.cross_entropy(model(batch[0]), batch[1], reduction="none")
        fit = worst(each, batch[1]) if is_robust else each.mean()
        return fit + strength * model.weight.square().sum() if is_linear else fit

    method = partial(cm.AutoSaddle, budget=100) if is_linear else cm.ReplayAdam
    groups = [{"params": model.parameters()}, *(worst.param_groups() if is_robust else ())]
    optimizer = method(groups, loss_fn, memory=cm.Reservoir(size, by=lambda batch: batch[1]), seed=seed)
    optimizer.stream((features, labels), samples_per_stage=ROWS_PER_STAGE)
    with torch.no_grad():
        return unseen[1].bincount((model(unseen[0]).argmax(1) == unseen[1]).double()) / unseen[1].bincount()


def worst_class(stream: str, size: int, given: Any, record: Record) -> None:
    for model, loss in product(("linear", "network"), ("mean", "GroupDRO")):
        seeds = range(1, given.seeds + 1)
        found = torch.stack(
            [by_class(stream, size, seed, model == "linear", loss != "mean") for seed in seeds]
        )
        worst = found.amin(1)
        error = worst.std() / math.sqrt(given.seeds)
        print(
            f"  {model}, {loss}: worst class {worst.mean():.1%} ± {error:.1%}, all {found.mean():.1%}",
            flush=True,
        )


def main() -> None:
    options, contenders = parser(__doc__), ["er", "der++", "ours", "distill"]
    options.add_argument("--streams", nargs="+", choices=list(STREAMS), default=list(STREAMS))
    options.add_argument("--contenders", nargs="+", choices=contenders, default=contenders)
    options.add_argument("--sizes", nargs="+", type=int, default=[200, 2000], help="rows held")
    options.add_argument(
        "--worst-class", action="store_true", help="compare GroupDRO with the mean loss instead"
    )
    options.add_argument("--seeds", type=int, default=5)
    options.add_argument("--sweeps", type=int, default=10, help="the most rounds of tuning")
    given = options.parse_args()
    if given.tiny:
        given.streams, given.sizes, given.seeds, given.sweeps = list(STREAMS)[:2], [20], 2, 1
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # Adam's moments for pixels that stay blank would slow every step.
    record = Record(None if given.tiny else FEATURES / "peers.json")
    for stream in given.streams:
        for size in given.sizes:
            print(f"{stream}, {size} rows held")
            (worst_class if given.worst_class else compare)(stream, size, given, record)


if __name__ == "__main__":
    main()
