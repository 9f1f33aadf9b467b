"""What every module does, whatever it computes."""

import copy
import io
import math
from functools import cache

import pytest
import torch

import torch_cminimax as cm
from tests.lightning.helpers import fit
from tests.losses.streams import TERMS, Model, batches, feed, table
from torch_cminimax import losses
from torch_cminimax._engine import survey
from torch_cminimax.lightning import MinimaxModule, StreamingDataModule
from torch_cminimax.problems import Classification

BATCHES = batches(table(96), 8)
every_term = pytest.mark.parametrize("name", TERMS)


@pytest.fixture(autouse=True)
def frequent_audits(monkeypatch):
    monkeypatch.setattr(survey, "_FEWEST_CALLS_PER_AUDIT", 1)


def run(name, batches=BATCHES):
    model = Model(TERMS[name]())
    return model, feed(model.quick_optimizer(), batches)


@cache
def unbroken_state(name):
    return run(name)[0].state()


@every_term
def test_a_resumed_run_equals_the_unbroken_one(name):
    first, optimizer = run(name, BATCHES[:5])
    torch.save([first.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    second = Model(TERMS[name]())
    resumed = second.quick_optimizer()
    for part, state in zip((second, resumed), torch.load(io.BytesIO(file.getvalue())), strict=True):
        part.load_state_dict(state)
    feed(resumed, BATCHES[5:])
    assert second.state() == unbroken_state(name)


@every_term
def test_failed_stages_and_metrics_leave_no_trace(name):
    model, optimizer = run(name, [])
    for batch in BATCHES:
        optimizer.observe(batch)
        assert math.isfinite(cm.gradient_mapping(optimizer) + sum(losses.report(optimizer).values()))
        optimizer.param_groups[0]["lr"] = 1e308
        with pytest.raises(cm.DivergenceError):
            optimizer.step()
        optimizer.param_groups[0]["lr"] = 0.02
        optimizer.step()
    assert model.state() == unbroken_state(name)


@every_term
def test_one_class_and_one_group_in_float32(name):
    features, target, label, group = table(20)
    model = Model(TERMS[name](), torch.float32)
    optimizer = feed(model.quick_optimizer(), batches((features, target, 0 * label, 0 * group), 1))
    assert math.isfinite(cm.mean_loss(optimizer) + sum(losses.report(optimizer).values()))
    assert model.weight.dtype == torch.float32


def test_counts_that_were_not_saved_or_are_another_runs_are_taken_again():
    model, optimizer = run("balanced", BATCHES[:5])
    model.term = losses.Balanced(3)
    resumed = model.quick_optimizer()
    resumed.load_state_dict(optimizer.state_dict())
    feed(resumed, BATCHES[5:8])
    other = Model(model.term)
    feed(other.quick_optimizer(), BATCHES[4:])  # As many rows, but other ones.
    feed(resumed, BATCHES[8:])
    assert model.state() == unbroken_state("balanced")


def test_a_copy_goes_on_by_itself():
    model, optimizer = run("fairness", BATCHES[:5])
    twin, twins_optimizer = copy.deepcopy((model, optimizer))
    feed(optimizer, BATCHES[:3])
    feed(twins_optimizer, BATCHES[5:])
    assert twin.state() == unbroken_state("fairness")


@pytest.mark.parametrize("name", ["fairness", "group_dro", "balanced"])
@pytest.mark.parametrize(("stages", "group"), [(0, -1), (3, 3)])
def test_a_group_out_of_range_is_refused_in_its_own_stage(name, stages, group):
    model, optimizer = run(name, BATCHES[:stages])
    *fields, groups = BATCHES[stages]
    optimizer.observe((*fields, groups.index_fill(0, torch.tensor(5), group)))
    with pytest.raises(ValueError, match=f"numbered 0 to 2, and a row is in group {group}"):
        optimizer.step()
    optimizer.discard_waiting()
    feed(optimizer, BATCHES[stages:])
    assert model.state() == unbroken_state(name)


@pytest.mark.parametrize("name", ["fairness", "group_dro", "balanced"])
def test_room_for_a_group_that_comes_late(name):
    model, optimizer = run(name)
    model.term.grow(4)
    feed(optimizer, [(*BATCHES[0][:3], torch.full((8,), 3))])
    assert model.term.counts.reshape(-1, 4).sum(0).tolist() == [*torch.tensor(table(96)[3]).bincount(), 8]
    assert any(key.endswith("_3") for key in losses.report(optimizer))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda term, x, group: term(x.mean(), group), "reduction='none'"),
        (
            lambda term, x, group: term(x[:, None].expand(-1, 2), group),
            r"one value a row, and got shape \(1, 2\)",
        ),
        (lambda term, x, group: term(x, group) + term(2 * x, group), "a module for each use"),
        (lambda term, x, group: term(x.repeat(2), group.repeat(2)), "16 values for a batch of 8 rows"),
        (lambda term, x, group: term(x, group / 2), "a row is in group 0.5"),
        (
            lambda term, x, group: losses.AUC().double()(x, group),
            "whose variables the optimizer does not have",
        ),
    ],
)
def test_misuse_is_refused(use, message):
    weight, term = torch.nn.Parameter(torch.zeros(6, dtype=torch.float64)), losses.Balanced(3)
    optimizer = cm.SGDA([weight], lambda batch: use(term, batch[0] @ weight, batch[3]), engine="eager")
    with pytest.raises(ValueError, match=message):
        feed(optimizer, BATCHES[:1])


def test_bad_arguments_and_labels_are_refused():
    with pytest.raises(ValueError, match="'demographic_parity', 'equal_opportunity'"):
        losses.Fairness("parity")
    with pytest.raises(ValueError, match=r"0\.01 for one point"):
        losses.Fairness("equalized_odds", bound=5)
    with pytest.raises(ValueError, match="a row has 2"):
        losses.AUC()(torch.zeros(2), torch.tensor([1, 2]))
    with pytest.raises(ValueError, match="no duality gap"):
        cm.duality_gap(run("mean_at_most")[1], mu=1.0)


def test_without_an_optimizer_of_ours_the_batch_stands_for_all_rows():
    term = losses.Balanced(4)
    assert term(torch.tensor([1.0, 2.0, 3.0, 10.0]), torch.tensor([0, 0, 0, 2])) == 6
    assert term.rows == 0


def test_lightning_equals_the_loop_and_draws_the_report():
    features, _, label, group = map(torch.tensor, table(96))
    data, options = (
        (features.float(), label.long(), group),
        {"lr": 0.1, "inner_steps": 4, "seed": 0, "engine": "eager"},
    )
    alone, under_trainer = (Classification(6, groups=3, fairness="demographic_parity") for _ in range(2))
    optimizer = feed(cm.CSVRG(alone.param_groups(), alone.loss, **options), batches(data, 8))
    module = MinimaxModule(under_trainer, cm.CSVRG, optimizer_options=options)
    fit(module, StreamingDataModule(data, samples_per_stage=8, held_out=data))
    last = module.monitor.records[-1]
    assert losses.report(optimizer).items() <= last.items()
    assert last["fairness/gap"] == pytest.approx(last["held_out_demographic_parity_difference"])
    assert last["fairness/rate_2"] == pytest.approx(
        alone(data[0][group == 2]).argmax(1).float().mean().item()
    )
