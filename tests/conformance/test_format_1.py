"""States of format version 1, saved after five stages, which every later release must open.

``format-1.pt.gz`` has each method with a given step size. ``release-0.1.0.pt.gz`` has each with all the
memory that it can keep. Running this file with release 0.1.0 on the path wrote it.
"""

import gzip
import io
import pickle
from pathlib import Path

import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import METHODS, Game, rows, same_state, stream, takes

MORE_MEMORY = {"AutoSaddle": {"budget": 200, "tol": 0.05}, "CSVRE": {"gap_epsilon": 0.1}}


def read(name):
    return torch.load(io.BytesIO(gzip.decompress(Path(__file__).with_name(name).read_bytes())))


@pytest.mark.parametrize("file", ["format-1.pt.gz", "release-0.1.0.pt.gz"])
def test_a_saved_run_opens_whole_and_goes_on(method, file):
    if (saved := read(file).get(method.__name__)) is None:
        pytest.skip("This method came after the fixture.")
    game = Game(method, dtype=torch.float64)
    optimizer = game.optimizer(seed=1)
    game.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert (optimizer.stage, optimizer.samples) == (5, 5)
    assert same_state(optimizer.state_dict()["continual"], saved["optimizer"]["continual"])
    stream(optimizer, saved["rows"], 5, 8)
    assert_goes_on(game, optimizer, saved)


def assert_goes_on(game, optimizer, saved):
    if getattr(optimizer, "tol", None):  # It favours the large row by other random numbers than it did.
        torch.testing.assert_close(game.point(), saved["after eight stages"], rtol=0, atol=0.02)
    else:
        torch.testing.assert_close(game.point(), saved["after eight stages"], rtol=0, atol=1e-8)


def test_a_setting_that_came_later_is_put_back_to_what_the_saved_run_did():
    optimizer = Game(cm.SGDA, dtype=torch.float64).optimizer(averaging="uniform")
    optimizer.load_state_dict(read("release-0.1.0.pt.gz")["SGDA"]["optimizer"])
    assert optimizer.averaging is None


def test_optimizers_that_release_0_1_0_pickled_go_on():
    runs = read("release-0.1.0.pt.gz")
    assert len(runs) == 16
    for saved in runs.values():
        game, optimizer = pickle.loads(saved["pickle"].numpy().tobytes())
        stream(optimizer, saved["rows"], 5, 8)
        assert_goes_on(game, optimizer, saved)


def saved_run(method):
    game, (a, b) = Game(method, dtype=torch.float64), rows(8, dtype=torch.float64)
    a[3] *= 10  # A large row, which the estimates of curvature follow.
    options = ({"lr": "auto"} if takes(method, "lr") else {}) | MORE_MEMORY.get(method.__name__, {})
    optimizer = game.optimizer(**options)
    stream(optimizer, (a, b), 0, 5)
    saved = {
        "rows": (a, b),
        "model": {name: value.clone() for name, value in game.state_dict().items()},
        "optimizer": optimizer.state_dict(),
        "pickle": torch.tensor(list(pickle.dumps((game, optimizer))), dtype=torch.uint8),
    }
    stream(optimizer, (a, b), 5, 8)
    return saved | {"after eight stages": game.point()}


if __name__ == "__main__":
    torch.save({method.__name__: saved_run(method) for method in METHODS}, file := io.BytesIO())
    Path(__file__).with_name(f"release-{cm.__version__}.pt.gz").write_bytes(gzip.compress(file.getvalue()))
