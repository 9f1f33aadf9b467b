"""CSAGA and its table."""

import pytest
import torch
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.any_quadratic import Game, make_rows, operator

ROWS = make_rows(50)


@pytest.mark.parametrize("engine", ["eager", "native"])
def test_stages_written_out_by_hand(engine):
    game, generator = Game(cm.CSAGA, lr=0.05, inner_steps=7, engine=engine), torch.Generator().manual_seed(0)
    z, table = torch.zeros(4, dtype=torch.float64), []
    for optimizer in game.stages(tuple(field[:12] for field in ROWS), 2):
        table += [operator(z, ROWS, row) for row in range(len(table), optimizer.samples)]
        for row in torch.randint(len(table), (7,), generator=generator).tolist():
            h = operator(z, ROWS, row)
            z = z - 0.05 * (h - table[row] + sum(table) / len(table))
            table[row] = h
        assert_close(game.point(), z)
    assert (optimizer.ifo, optimizer.refreshes) == (12 + 6 * 7, 0)


def test_repeated_steps_reach_the_saddle_point():
    game = Game(cm.CSAGA, inner_steps=500).follow(ROWS, 5)
    for _ in range(30):
        game.optimizer.step()
    assert game.error(ROWS) < 1e-10


def test_a_table_over_the_limit_is_refused_and_nothing_is_lost():
    game = Game(cm.CSAGA, max_table_bytes=45 * 4 * 8)
    with pytest.raises(MemoryError, match=r"50 rows by 4 parameters .* 1,600 bytes.* max_table_bytes"):
        game.follow(ROWS, 5)
    assert (game.optimizer.stage, game.optimizer.waiting) == (9, 5)
    game.optimizer.max_table_bytes = 1600
    game.optimizer.step()
    assert torch.equal(game.point(), Game(cm.CSAGA).follow(ROWS, 5).point())


def test_a_stage_that_diverges_leaves_the_table_as_it_was():
    game, reference = (Game(cm.CSAGA, lr=0.05).follow(ROWS, 5) for _ in range(2))
    game.optimizer.param_groups[0]["lr"] = 1e100
    with pytest.raises(cm.DivergenceError):
        game.optimizer.step()
    game.optimizer.param_groups[0]["lr"] = 0.05
    game.optimizer.step()
    reference.optimizer.step()
    assert torch.equal(game.point(), reference.point())


def test_batches_are_refused():
    with pytest.raises(ValueError, match="batch_size must be 1"):
        Game(cm.CSAGA, batch_size=2)


def test_an_interrupt_as_the_stage_is_being_kept_leaves_the_table_as_it_was(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    game, reference = (Game(cm.CSAGA, lr=0.05).follow(ROWS, 5) for _ in range(2))
    with monkeypatch.context() as patch:
        patch.setattr("torch_cminimax.optim._driver.driver.require_finite", interrupted)
        with pytest.raises(KeyboardInterrupt):
            game.optimizer.step()
    game.optimizer.step()
    reference.optimizer.step()
    assert torch.equal(game.point(), reference.point())
