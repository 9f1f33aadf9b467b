"""An optimizer that went through Accelerate's prepare."""

import pytest
import torch

import torch_cminimax as cm

accelerate = pytest.importorskip("accelerate")

ROWS = torch.randn(24, 4, generator=torch.Generator().manual_seed(0))


def built(method, seed):
    torch.manual_seed(seed)
    model = torch.nn.Linear(3, 1)

    def loss_fn(rows):
        return (model(rows[:, :3]) - rows[:, 3:]).square().mean()

    options = {"budget": 4} if method is cm.ReplayAdam else {"inner_steps": 2}
    optimizer = method(model.parameters(), loss_fn, lr=0.05, engine="eager", **options)
    return model, optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)


def learn(rows, _, optimizer, scheduler):
    optimizer.batch_size = 2
    optimizer.observe(rows[:4])
    optimizer.step()
    scheduler.step()
    optimizer.stream(rows[4:], samples_per_stage=4)


@pytest.mark.parametrize("method", [cm.ReplayAdam, cm.CSVRG])
def test_it_takes_rows_and_resumes_as_the_bare_one(method, tmp_path):
    bare = built(method, seed=0)
    for rows in ROWS.chunk(2):
        learn(rows, *bare)

    first = accelerate.Accelerator(cpu=True)
    learn(ROWS[:12], *first.prepare(*built(method, seed=0)))
    first.save_state(tmp_path)
    second = accelerate.Accelerator(cpu=True)
    model, optimizer, scheduler = second.prepare(*built(method, seed=1))
    second.load_state(tmp_path)
    learn(ROWS[12:], model, optimizer, scheduler)
    assert torch.equal(model.weight, bare[0].weight)
    assert (optimizer.ifo, cm.mean_loss(optimizer)) == (bare[1].ifo, cm.mean_loss(bare[1]))


def test_other_optimizers_are_wrapped_as_before():
    accelerator = accelerate.Accelerator(cpu=True)
    model, *_ = accelerator.prepare(*built(cm.CSVRG, seed=0))
    adam = accelerator.prepare(torch.optim.Adam(model.parameters()))
    adam.optimizer.inner = adam.batch_size = 1
    assert not hasattr(adam, "inner")
    assert not hasattr(adam.optimizer, "batch_size")
