"""One rank of a run under torch.distributed, for test_ranks.py. Saves what it found in the folder given."""

import itertools
import os
import warnings

import torch
import torch.distributed as dist
from torch.utils.data import TensorDataset

import torch_cminimax as cm
from tests.conformance.methods import METHODS, Game, rows, stream, takes
from tests.processes import join_two_ranks

DATA = rows(64, dtype=torch.float64)


def run(method, resumes=False, **options):
    game = Game(method, dtype=torch.float64)
    optimizer = game.optimizer(**options)
    stream(optimizer, DATA, 0, 7)
    saved = {
        "model": {k: v.clone() for k, v in game.state_dict().items()},
        "optimizer": optimizer.state_dict(),
    }
    if resumes:
        optimizer = game.optimizer(**options)
        optimizer.load_state_dict(saved["optimizer"])
    finish(optimizer)
    return {
        "point": game.point(),
        "ifo": optimizer.ifo,
        "mapping": cm.gradient_mapping(optimizer),
        "saved": saved,
    }


def forgetting(folder):
    """Where each kind of history ends, when rows leave unevenly from the ranks, across a resume."""
    found = {}
    limits = {"window": 15, "memory": cm.Reservoir(9, by=lambda batch: batch[1] > 0)}
    for limit, kind in itertools.product(limits, ["memory", "disk", "dataset"]):
        storage = {"disk": cm.OnDisk(folder / limit), "dataset": cm.FromDataset(TensorDataset(*DATA))}.get(
            kind
        )
        options = {
            "engine": "eager" if kind == "dataset" else "native",
            "batch_size": 3,
            limit: limits[limit],
        }
        game = Game(cm.CSVRG, dtype=torch.float64)
        first, second = (game.optimizer(history=storage, alpha=1.0, **options) for _ in range(2))
        stream(first, DATA, 0, 21, rows_per_stage=3)
        first.forget([7, 9, 12, 19])
        stream(first, DATA, 21, 26)
        second.load_state_dict(first.state_dict())
        second.forget([25])
        stream(second, DATA, 26, 29)
        found[limit, kind] = [game.point(), second.ifo, second.held, cm.mean_loss(second)]
    return found


def finish(optimizer):
    stream(optimizer, DATA, 7, 27, rows_per_stage=20)
    stream(optimizer, DATA, 27, 30)


def cases(folder):
    for method in METHODS:
        yield (
            method.__name__,
            method,
            {"batch_size": 4} if takes(method, "batch_size") and method is not cm.CSAGA else {},
        )
    yield "native", cm.CSVRG, {"engine": "native"}
    yield "disk", cm.CSVRG, {"engine": "native", "history": cm.OnDisk(folder / "rows")}


def collectives_in_a_stage(inner_steps):
    optimizer = Game(cm.CSVRG, dtype=torch.float64).optimizer(
        engine="native", inner_steps=inner_steps, alpha=None
    )
    stream(optimizer, DATA, 0, 9)
    before = dist.group.WORLD._get_sequence_number_for_group()
    stream(optimizer, DATA, 9, 10)
    return dist.group.WORLD._get_sequence_number_for_group() - before


def engine_after_an_uneven_refresh():
    """The ranks' shares of these rows lie on either side of the size up to which the native loop sums them."""
    net = torch.nn.Sequential(torch.nn.Linear(100, 100), torch.nn.Dropout(0.1), torch.nn.Linear(100, 1))
    optimizer = cm.CSVRG(net.parameters(), lambda a: net(a).square().mean(), lr=1e-3, inner_steps=2)
    optimizer.observe(torch.ones(197, 100))
    with warnings.catch_warnings(action="ignore", category=cm.EngineWarning):
        optimizer.step()
    return optimizer.engine


def error_of(action):
    try:
        action()
    except (ValueError, RuntimeError) as error:
        return str(error)
    return None


def main(folder, rank):
    join_two_ranks(rank, folder)
    found = {name: run(method, resumes=True, **options) for name, method, options in cases(folder)}
    found["collectives"] = [collectives_in_a_stage(steps) for steps in (2, 2000)]
    found["forgetting"] = forgetting(folder)
    found["uneven"] = engine_after_an_uneven_refresh()

    torch.manual_seed(rank)
    game = Game(cm.CSVRG, torch.nn.Dropout(0.2), dtype=torch.float64)
    torch.nn.init.normal_(game.x)
    optimizer = game.optimizer(seed=None)
    found["own starts"] = [(stream(optimizer, DATA, k, k + 1), game.point())[1] for k in range(4)]
    found["other rows"] = error_of(lambda: optimizer.observe(rows(2, seed=rank, dtype=torch.float64)))

    optimizer.observe(rows(1, dtype=torch.float64))
    if rank == 0:
        found["dead rank"] = error_of(optimizer.step)
    torch.save(found, folder / f"rank{rank}.pt")
    os._exit(0)
