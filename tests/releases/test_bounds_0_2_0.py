"""Release 0.2.0's ``MeanAtMost`` had no mask and no cap. Never rewrite what it saved.

Running this file with that release wrote ``bounds-0.2.0.gz``.
"""

import gzip
import io
import pickle
from pathlib import Path

import pytest
import torch

import torch_cminimax as cm
from torch_cminimax import losses

SAVED = Path(__file__).with_name("bounds-0.2.0.gz")
ROWS = torch.sin(torch.arange(120.0, dtype=torch.float64) ** 2) + 9
METHODS = {"CSVRG": {"lr": 0.1, "inner_steps": 10}, "AutoSaddle": {"budget": 20}}


class Point(torch.nn.Module):
    """It wants to be at the rows' mean, and may go no further than about 1."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(()))
        self.term = losses.MeanAtMost(10.0)
        self.double()

    def loss(self, rows):
        return (self.x - rows).square().mean() + self.term(self.x + rows)


def built(method):
    model = Point()
    groups = [{"params": [model.x]}, *model.term.param_groups()]
    return model, getattr(cm, method)(groups, model.loss, engine="eager", seed=0, **METHODS[method])


def fed(model, optimizer, rows):
    optimizer.stream(rows, samples_per_stage=10)
    return [model.x.item(), losses.report(optimizer)["mean_at_most/multiplier"]]


class Unpickler(pickle.Unpickler):
    def find_class(self, module, name):
        return Point if name == "Point" else super().find_class(module, name)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["pickle", "state_dict"])
def test_a_saved_run_goes_on_as_it_would_have(method, form):
    saved = torch.load(io.BytesIO(gzip.decompress(SAVED.read_bytes())))[method]
    if form == "pickle":
        model, optimizer = Unpickler(io.BytesIO(saved["pickle"].numpy().tobytes())).load()
    else:
        model, optimizer = built(method)
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
    assert model.term.multipliers > 5  # Beyond today's cap.
    assert fed(model, optimizer, ROWS[80:]) == pytest.approx(saved["then"], rel=1e-6)
    model.term.bound = 11
    assert losses.report(optimizer)["mean_at_most/bound"] == 11


if __name__ == "__main__":
    runs = {}
    for name in METHODS:
        run = built(name)
        fed(*run, ROWS[:80])
        states = pickle.loads(pickle.dumps({"model": run[0].state_dict(), "optimizer": run[1].state_dict()}))
        pickled = torch.tensor(list(pickle.dumps(run)), dtype=torch.uint8)
        runs[name] = states | {"pickle": pickled, "then": fed(*run, ROWS[80:])}
    torch.save(runs, file := io.BytesIO())
    SAVED.write_bytes(gzip.compress(file.getvalue()))
