"""What release 0.2.0 saved, in version 2 of each format, which every later release must open.

Running this file with that release wrote ``states-v2.pt.gz`` and ``run-v2``. Never rewrite them.
"""

import gzip
import io
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import torch

import torch_cminimax as cm
from tests.cli.helpers import summary
from tests.conformance.methods import METHODS, Game, rows, same_state, stream
from torch_cminimax.cli import main

HERE = Path(__file__).resolve().parent
STATES, RUN = HERE / "states-v2.pt.gz", HERE / "run-v2"
FLAGS = (
    "--problem classification --protected region --fairness demographic_parity --bound 0.2 --weight weight"
)
APPLICANTS = "income;applied\n2.400;01/02/2024\n900;05/03/2024\n"
"""Only the saved notation tells that these are 2,400 and the first of February."""


def loans(name, count):
    lines = [
        f"A{k};{1 + k % 3}.{k % 7}00,50;{13 + k % 15}/0{1 + k % 5}/2024;{'NSW'[k % 4 % 3]};{1 + k % 2};{k % 3 > 0}\n"
        for k in range(count)
    ]
    Path(name).write_text("id;income;applied;region;weight;approved\n" + "".join(lines))
    return name


def scores(run):
    Path("applicants.csv").write_text(APPLICANTS)
    model = cm.load_run(run)
    features = model.encoding.encode(model.encoding.read("applicants.csv"), targets=False).features
    return model(features).detach()


@pytest.fixture(scope="module")
def saved():
    return torch.load(io.BytesIO(gzip.decompress(STATES.read_bytes())))


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)
def test_a_state_with_a_window_and_a_forgotten_row_opens_whole_and_goes_on(method, saved):
    if (run := saved.get(method.__name__)) is None:
        pytest.skip("This method came after the fixture.")
    game = Game(method, dtype=torch.float64)
    optimizer = game.optimizer(seed=1)
    game.load_state_dict(run["model"])
    optimizer.load_state_dict(run["optimizer"])
    assert (optimizer.samples, optimizer.held, optimizer.window) == (7, 3, 4)
    assert same_state(optimizer.state_dict()["continual"], run["optimizer"]["continual"])
    stream(optimizer, saved["rows"], 7, 10)
    torch.testing.assert_close(game.point(), run["after ten stages"], rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("ignore::torch_cminimax.BoundWarning")
def test_a_run_predicts_as_it_did_and_knows_its_rows(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RUN, "run")
    torch.testing.assert_close(scores("run"), saved["scores"])
    assert main(["fit", loans("grown.csv", 33), "--resume", "run"]) == 0
    assert (summary("run")["stages"], summary("run")["samples"]) == (7, 27)


def test_a_run_tells_other_units_by_the_moments_that_it_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RUN, "run")
    cents = Path(loans("cents.csv", 12))
    cents.write_text(cents.read_text().replace(",50;", ".000,50;").replace("A", "B"))
    assert main(["fit", "cents.csv", "--resume", "run"]) == 1
    assert "'income' is usually about" in capsys.readouterr().err


def saved_state(method, data):
    game = Game(method, dtype=torch.float64)
    optimizer = game.optimizer(window=4)
    stream(optimizer, data, 0, 7)
    optimizer.forget([4])
    model = {name: value.clone() for name, value in game.state_dict().items()}
    run = {"model": model, "optimizer": optimizer.state_dict()}
    stream(optimizer, data, 7, 10)
    return run | {"after ten stages": game.point()}


def write():
    os.chdir(tempfile.mkdtemp())
    more = "--drop id --window 16 --held-out 0.2 --samples-per-stage 4 --optimizer-options.budget=20 --engine eager"
    assert main(f"fit {loans('loans.csv', 30)} {FLAGS} {more} --out run".split()) == 0
    shutil.copytree("run", RUN, ignore=shutil.ignore_patterns("events.*", "*.png", "summary.json", "*.lock"))
    for file in ("run.json", "config.yaml"):
        (RUN / file).write_text((RUN / file).read_text().replace(os.getcwd() + os.sep, ""))
    data = rows(10, dtype=torch.float64)
    states = {method.__name__: saved_state(method, data) for method in METHODS}
    torch.save(states | {"rows": data, "scores": scores("run")}, file := io.BytesIO())
    STATES.write_bytes(gzip.compress(file.getvalue()))


if __name__ == "__main__":
    write()
