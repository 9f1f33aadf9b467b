"""A window on drifting rows: log loss against no window and River, a bound that holds, and costs that stay flat.

The rows are Bank Marketing's, in date order, encoded once. Each is predicted before it is learned, one a stage. Every
logistic regression has the best of the settings below, chosen on the whole stream. Times are the processor's.
"""

import io
import itertools
import resource
import tempfile
import time
from functools import partial
from pathlib import Path

import torch
from river import linear_model
from river import optim as river_optim
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.data import Encoding, read
from torch_cminimax.problems import Classification

WINDOWS, PENALTIES = (None, 300, 600, 1000, 3000), (1e-3, 3e-3, 1e-2, 3e-2)
RIVER = {
    "SGD": (river_optim.SGD, (0.003, 0.01, 0.03, 0.1)),
    "AdaGrad": (river_optim.AdaGrad, (0.1, 0.3, 1.0)),
    "Adam": (river_optim.Adam, (0.001, 0.003, 0.01)),
}
INTERCEPT_RATES = (0.01, 0.03, 0.1, 0.3)

Rows = tuple[Tensor, ...]


def bank() -> Rows:
    """Features, labels and marital status, which is no feature."""
    table = read("bank")
    rows = Encoding.fit(table, task="classification", protected="marital").encode(table)
    return rows.features, rows.target, rows.group


def classifier(data: Rows, kept: int | cm.Reservoir | None, history=None, budget: int = 300, **options):
    problem = Classification(data[0].shape[1], **options)
    groups = problem.param_groups()
    limit = {"memory" if isinstance(kept, cm.Reservoir) else "window": kept}
    return problem, cm.AutoSaddle(groups, problem.loss, history=history, budget=budget, seed=0, **limit)


def ours(data: Rows, window: int | None, penalty: float) -> float:
    problem, optimizer = classifier(data, window, penalty=penalty)
    scores = optimizer.stream(data[:2], predict=lambda batch: problem(batch[0])[:, 1])
    return binary_cross_entropy_with_logits(scores, data[1].float()).item()


def river(data: Rows, name: str, rate: float, intercept_rate: float) -> float:
    model, chances = linear_model.LogisticRegression(RIVER[name][0](rate), intercept_lr=intercept_rate), []
    for a, b in zip(data[0].tolist(), data[1].tolist(), strict=True):
        x = {k: value for k, value in enumerate(a) if value}
        chances.append(model.predict_proba_one(x)[True])
        model.learn_one(x, bool(b))
    return binary_cross_entropy_with_logits(
        torch.tensor(chances).double().logit(1e-12), data[1].double()
    ).item()


def log_losses(data: Rows) -> None:
    for window in WINDOWS:
        loss, penalty = min((ours(data, window, penalty), penalty) for penalty in PENALTIES)
        print(f"window={window}: {loss:.4f}, with penalty {penalty:g}", flush=True)
    for intercept_rate in INTERCEPT_RATES:
        settings = [(name, rate) for name, (_, rates) in RIVER.items() for rate in rates]
        loss, name, rate = min((river(data, *setting, intercept_rate), *setting) for setting in settings)
        print(f"River, intercept_lr={intercept_rate}: {loss:.4f}, with {name}({rate})", flush=True)


def fairness(data: Rows, window: int, size: int, bound: float = 0.02) -> None:
    """The gap between the groups' rates on the latest rows, after every stage from the first full window on."""
    constrained = {"fairness": "demographic_parity", "groups": 3, "bound": bound}
    runs = {
        "no bound": (window, {}),
        "bound on all rows": (None, constrained),
        "bound on the window": (window, constrained),
    }
    for name, (kept, options) in runs.items():
        (problem, optimizer), gaps, scores = classifier(data, kept, **options), [], []
        for stop in range(size, len(data[0]) + 1, size):
            batch = tuple(field[stop - size : stop] for field in data[: len(problem.fields)])
            scores.append(
                optimizer.stream(
                    batch, samples_per_stage=size, predict=lambda rows, p=problem: p(rows[0])[:, 1]
                )
            )
            if stop >= window:
                a, _, group = (field[stop - window : stop] for field in data)
                rates = group.bincount(problem(a).argmax(1).float()) / group.bincount()
                gaps.append(rates.max() - rates.min())
        loss = binary_cross_entropy_with_logits(found := torch.cat(scores), data[1][: len(found)].float())
        median, high, most = torch.stack(gaps).quantile(torch.tensor([0.5, 0.95, 1.0])).tolist()
        print(
            f"{name}: gap {median:.4f} (median), {high:.4f} (95%), {most:.4f} (largest); log loss {loss:.4f}",
            flush=True,
        )


def flatness(data: Rows, kept: int | cm.Reservoir, rows: int) -> None:
    """The stream is Bank Marketing over and over."""
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            "in memory, one row a stage": (classifier(data, kept, budget=30)[1], 1),
            "on disk, 500 rows a stage": (classifier(data, kept, cm.OnDisk(folder), budget=30)[1], 500),
        }
        for (name, (optimizer, size)), end in itertools.product(runs.items(), (rows // 20, rows // 10, rows)):
            start, first = time.process_time(), optimizer.samples
            for numbers in torch.arange(first, end).split(10_000):
                optimizer.stream(
                    tuple(field[numbers % len(field)] for field in data[:2]), samples_per_stage=size
                )
            seconds = (time.process_time() - start) / (end - first)
            on_disk = sum(path.stat().st_size for path in Path(folder).iterdir())
            torch.save(optimizer.state_dict(), saved := io.BytesIO())
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            if first:
                sizes = f"checkpoint {saved.tell() / 1024:.0f} KiB, files {on_disk / 1024:.0f} KiB, peak {peak:.0f} MiB"
                print(f"{name}, {end:,} seen: {1e6 * seconds:.1f} µs a row, {sizes}", flush=True)


def price(data: Rows, window: int) -> None:
    def seconds(kept: int | None, budget: int) -> float:
        optimizer = classifier(data, kept, budget=budget)[1]
        optimizer.stream(tuple(field[: 2 * window] for field in data[:2]))
        start = time.process_time()
        optimizer.stream(tuple(field[2 * window :] for field in data[:2]))
        return time.process_time() - start

    for budget in (30, 300):
        timed = partial(seconds, budget=budget)
        with_window, without = map(min, zip(*((timed(window), timed(None)) for _ in range(3)), strict=True))
        print(
            f"budget={budget}: a row with a window takes {with_window / without:.2f} times as long as without"
        )


def main() -> None:
    options, parts = parser(__doc__), ("flatness", "price", "log-loss", "fairness")
    options.add_argument("--only", choices=parts)
    given = options.parse_args()
    torch.set_num_threads(1)
    data, (small, large, size, rows) = (
        bank(),
        (20, 60, 20, 2000) if given.tiny else (1000, 3000, 100, 1_000_000),
    )
    runs = (
        partial(flatness, data, small, rows),
        partial(price, data, small),
        partial(log_losses, data),
        partial(fairness, data, large, size),
    )
    for part, run in zip(parts, runs, strict=True):
        if given.only in (None, part):
            run()


if __name__ == "__main__":
    main()
