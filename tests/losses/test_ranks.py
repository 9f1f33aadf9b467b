"""Two real gloo processes on loopback against one process."""

import pytest
import torch

from tests.losses.streams import TERMS, Model, batches, feed, table
from tests.processes import on_two_ranks, shares_the_server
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


@shares_the_server
def test_two_ranks_agree_with_one_process(tmp_path):
    on_each = on_two_ranks(outcomes, tmp_path)
    alone = outcomes()
    assert alone["fairness"]["term.audited_at"] > 0
    for found in on_each:
        torch.testing.assert_close(found, alone, rtol=0, atol=1e-9)
