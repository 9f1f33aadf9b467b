"""Two real gloo processes on loopback against one process."""

import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import Game
from tests.history import two_ranks
from tests.processes import PROCESSES, shares_the_server

pytestmark = shares_the_server


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    processes = [PROCESSES.Process(target=two_ranks.main, args=(folder, rank)) for rank in range(2)]
    for process in processes:
        process.start()
    try:
        for process in processes:
            process.join(timeout=300)
            assert process.exitcode == 0
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


def test_every_method_agrees_with_one_process_across_a_resume(ranks, tmp_path):
    for name, method, options in two_ranks.cases(tmp_path):
        alone, (first, second) = two_ranks.run(method, **options), (rank[name] for rank in ranks)
        assert torch.equal(first["point"], second["point"]), name
        for key in ("point", "ifo", "mapping"):
            torch.testing.assert_close({name: first[key]}, {name: alone[key]}, rtol=0, atol=1e-9)


def test_rows_leave_two_ranks_as_they_leave_one_process(ranks, tmp_path):
    torch.testing.assert_close(ranks[1]["forgetting"], two_ranks.forgetting(tmp_path), rtol=0, atol=1e-9)


def test_each_rank_holds_half_the_rows(ranks):
    shards = ranks[0]["native"]["saved"]["optimizer"]["continual"]["history"]["shards"]
    assert [shard[1].tolist() for shard in shards] == [
        two_ranks.DATA[1][rank:7:2].tolist() for rank in range(2)
    ]


def test_one_process_can_go_on_from_two(ranks):
    game, saved = Game(cm.CSVRG, dtype=torch.float64), ranks[0]["native"]["saved"]
    optimizer = game.optimizer()
    game.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    two_ranks.finish(optimizer)
    torch.testing.assert_close(game.point(), ranks[0]["native"]["point"], rtol=0, atol=1e-12)


def test_the_native_loop_has_no_collective_in_it(ranks):
    few_steps, many_steps = ranks[0]["collectives"]
    assert few_steps == many_steps > 0


def test_ranks_with_their_own_seeds_and_starts_agree_after_every_stage(ranks):
    assert all(map(torch.equal, ranks[0]["own starts"], ranks[1]["own starts"]))


def test_ranks_with_uneven_shares_leave_the_native_engine_together(ranks):
    assert [rank["uneven"] for rank in ranks] == ["eager", "eager"]


def test_different_batches_are_refused(ranks):
    assert all("different batches" in rank["other rows"] for rank in ranks)


def test_a_dead_rank_is_an_error(ranks):
    assert "lost touch with another rank" in ranks[0]["dead rank"]
