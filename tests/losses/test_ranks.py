"""Two real gloo processes on loopback against one process."""

import os
import sys

import pytest
import torch
import torch.distributed as dist

from tests.losses.streams import TERMS, Model, batches, feed, table
from torch_cminimax import losses

# With one row a stage, a rank has none to count. The later stages make enough calls for an audit.
BATCHES = batches(table(5), 1) + batches(table(1800), 300)


def outcomes():
    found = {}
    for name, term in TERMS.items():
        model = Model(term())
        optimizer = feed(model.quick_optimizer(), BATCHES)
        found[name] = model.state_dict() | losses.report(optimizer)
    optimizer.observe((*BATCHES[0][:2], torch.tensor([7.0], dtype=torch.float64), BATCHES[0][3]))
    with pytest.raises(ValueError, match="a row has 7"):  # On every rank, though only one holds the row.
        optimizer.step()
    return found


def one_rank(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", init_method=f"file://{folder}/meeting", rank=rank, world_size=2)
    torch.save(outcomes(), folder / f"rank{rank}.pt")
    dist.destroy_process_group()


def test_two_ranks_agree_with_one_process(tmp_path):
    torch.multiprocessing.spawn(one_rank, (tmp_path,), nprocs=2)
    alone = outcomes()
    assert alone["fairness"]["term.audited_at"] > 0
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"rank{rank}.pt"), alone, rtol=0, atol=1e-9)
