"""Which method a problem gets when its user names none."""

import pytest

import torch_cminimax as cm
from tests.cli.helpers import loans, write_loans
from tests.lightning.helpers import fit, rows
from torch_cminimax.cli import main
from torch_cminimax.lightning import MinimaxModule, StreamingDataModule
from torch_cminimax.problems import Classification, Network, Regression


@pytest.mark.parametrize(
    ("problem", "options", "method"),
    [
        (Network(3, classes=2, hidden=4), {}, cm.ReplayAdam),
        (Classification(3, hidden=4), {"budget": 50}, cm.ReplayAdam),
        (Regression(3, hidden=4), {"tol": 0.1}, cm.AutoSaddle),
        (Regression(3), {}, cm.AutoSaddle),
    ],
)
def test_a_hidden_layer_gets_replay_adam(problem, options, method):
    assert type(MinimaxModule(problem, optimizer_options=options).configure_optimizers()) is method


def test_a_network_that_began_with_auto_saddle_resumes_with_it(tmp_path):
    options = {"optimizer_options": {"budget": 10, "engine": "eager"}}
    data = StreamingDataModule(rows(8), samples_per_stage=2)
    begun = fit(MinimaxModule(Regression(3, hidden=4), "auto", **options), data, max_steps=2)
    begun.save_checkpoint(path := tmp_path / "begun.ckpt")
    (optimizer,) = fit(MinimaxModule(Regression(3, hidden=4), **options), data, ckpt_path=path).optimizers
    assert (type(optimizer), optimizer.samples) == (cm.AutoSaddle, 8)


def test_fit_trains_a_hidden_layer_with_replay_adam(tmp_path):
    table, run = write_loans(str(tmp_path / "loans.csv"), loans(60)), tmp_path / "run"
    flags = "--problem classification --hidden 8 --samples-per-stage 20 --engine eager"
    assert not main(["fit", table, *flags.split(), "--out", str(run)])
    assert "optimizer: replay-adam" in (run / "config.yaml").read_text()
