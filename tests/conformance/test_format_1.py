"""States of format version 1, saved after five stages, which every later release must open."""

import gzip
import io
from pathlib import Path

import pytest
import torch

from tests.conformance.methods import Game, same_state, stream

SAVED = torch.load(io.BytesIO(gzip.decompress(Path(__file__).with_name("format-1.pt.gz").read_bytes())))


def test_a_saved_run_opens_whole_and_goes_on(method):
    if method.__name__ not in SAVED:
        pytest.skip("This method came after the fixture.")
    saved, game = SAVED[method.__name__], Game(method, dtype=torch.float64)
    optimizer = game.optimizer(seed=1)
    game.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert (optimizer.stage, optimizer.samples) == (5, 5)
    assert same_state(optimizer.state_dict()["continual"], saved["optimizer"]["continual"])
    stream(optimizer, saved["rows"], 5, 8)
    torch.testing.assert_close(game.point(), saved["after eight stages"], rtol=0, atol=1e-8)
