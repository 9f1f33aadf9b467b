"""Which rows each method draws, and what its automatic settings stand for."""

import pytest
import torch
from torch.testing import assert_close

import torch_cminimax as cm
from torch_cminimax.optim._core.draws import Draws, Favoured

OLD = NEW = 20  # More new rows than CSVRG evaluates exactly.
STEPS = {"lr": 0.01, "inner_steps": 300}
ONE_LOOP = STEPS | {"outer_steps": 1}
DRAWING = {
    cm.SGDA: STEPS,
    cm.SparseSGDA: STEPS,
    cm.ExtraGradient: STEPS | {"batch_size": 1},
    cm.SVRG: ONE_LOOP,
    cm.VRAGDA: ONE_LOOP,
    cm.LSVRE: STEPS,
    cm.ALSVRE: ONE_LOOP,
    cm.Katyusha: ONE_LOOP,
    cm.PVRSGDA: STEPS | {"smoothing": 1.0},
    cm.CSVRG: STEPS,
    cm.CSVRE: STEPS | {"eta": 1.0},
    cm.CSAGA: STEPS,
    cm.AutoSaddle: {"budget": 60},
    cm.MPSCGS: {"lr": 0.01, "inner_steps": 1, "ascent_steps": 300, "batch_size": 1, "oracle_steps": 1},
}


def build(method, watch=lambda rows: None, **options):
    """A row's number sets its optimum. Every row has L = 2."""
    x, y = (torch.nn.Parameter(torch.full((1,), 0.5, dtype=torch.float64)) for _ in range(2))
    sign = 1 if method is cm.Katyusha else -1

    def loss(rows):
        watch(rows)
        return ((x - rows / 100).square() + sign * (y - rows / 100).square()).mean()

    box = {"constraint": cm.Box(-1, 1)}
    groups = [{"params": [x]} | box, {"params": [y], "maximize": sign < 0} | box]
    return method(groups, loss, engine="eager", seed=0, **options), (x, y)


@pytest.mark.parametrize("method", DRAWING, ids=lambda method: method.__name__)
def test_old_and_new_rows_are_drawn_alike(method):
    read = []
    optimizer, _ = build(method, read.append, **DRAWING[method])
    for batch in torch.arange(OLD + NEW).split(OLD):
        read.clear()
        optimizer.observe(batch)
        optimizer.step()
    drawn = torch.cat([rows for rows in read if len(rows) == 1])
    assert len(drawn.unique()) == OLD + NEW
    assert (drawn >= OLD).double().mean() == pytest.approx(0.5, abs=0.12)  # Four standard deviations.


@pytest.mark.parametrize(
    ("method", "shared", "meaning"),
    [
        (cm.LSVRE, {"batch_size": 3}, {"p": 3 / (2 * 6)}),
        (cm.ALSVRE, {"outer_steps": 2}, {"beta": 4 / (0.01 * 50)}),
        (cm.PVRSGDA, {"batch_size": 3, "smoothing": 1.0}, {"p": 3 / (6 + 3)}),
        (cm.PVRSGDA, {"p": 1.0}, {"smoothing": 2 * 2.0}),
    ],
)
def test_auto_stands_for_the_documented_number(method, shared, meaning):
    ends = []
    for options in (shared, shared | meaning):
        optimizer, point = build(method, lr=0.01, inner_steps=50, **options)
        optimizer.observe(torch.arange(6))
        optimizer.step()
        ends.append((torch.cat(point), optimizer.refreshes))
    assert_close(*ends, rtol=1e-6, atol=0)


BOUNDS = [(5, 7), (2**28 - 1, 9), (5, 2**28), (2**28 + 1, 5), (2**32 - 1, 2**32), (2**40, 3)]


@pytest.mark.parametrize("bounds", BOUNDS)
def test_stages_drawn_together_get_the_rows_of_torchs_randint(bounds):
    ours, torchs = (torch.Generator().manual_seed(0) for _ in range(2))
    drawn, _ = Draws(ours, range(0), 0, 3, None).sample([2, bounds[0], 5, 2, bounds[1], 4], origin=0)
    expected = [
        torch.randint(2, 2 + n, (steps, 3), generator=torchs) for n, steps in zip(bounds, (5, 4), strict=True)
    ]
    assert torch.equal(drawn, torch.cat(expected))
    assert torch.equal(ours.get_state(), torchs.get_state())


@pytest.mark.parametrize("bound", [7, 2**28 - 1, 2**28, 2**40])
def test_the_rows_beside_a_favoured_one_are_those_of_torchs_randint(bound):
    ours, torchs = (torch.Generator().manual_seed(0) for _ in range(2))
    drawn, _ = Draws(ours, range(0), 0, 2, [Favoured(bound, 1e-12)]).sample([0, bound + 1, 5], origin=0)
    for step in drawn:
        assert torch.equal(step, torch.randint(bound, (2,), generator=torchs))
        torch.randint(2**24, (), generator=torchs)  # Whether to take the favoured row.
