"""The native engine adds up a module's sums itself, and skips the module when it checks the loss."""

import pytest
import torch

from tests.losses.streams import TERMS, Model, batches, feed, table
from torch_cminimax import losses
from torch_cminimax._engine.survey import Survey

BATCHES = batches(table(135), 1)


def pair(name):
    models = Model(TERMS[name]()), Model(TERMS[name]())
    engines = "native", "eager"
    return [
        (model, model.quick_optimizer(engine=engine, inner_steps=1))
        for model, engine in zip(models, engines, strict=True)
    ]


def assert_alike(runs):
    (native, _), (eager, _) = runs
    torch.testing.assert_close(native.state_dict(), eager.state_dict(), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", TERMS)
def test_a_live_row_is_counted_by_a_kernel_as_the_loss_would_count_it(name, monkeypatch):
    runs = pair(name)
    feed(runs[1][1], BATCHES)
    feed(runs[0][1], BATCHES[:70])
    monkeypatch.setattr(Survey, "read", None)
    feed(runs[0][1], BATCHES[70:])
    assert_alike(runs)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("fairness", lambda term, k: setattr(term, "bound", 0.1 * k)),
        (
            "fairness",
            lambda term, k: setattr(term, "criterion", ["demographic_parity", "equalized_odds"][k % 2]),
        ),
        ("fairness", lambda term, k: setattr(term, "score_size", term.score_size / 2)),
        ("mean_at_most", lambda term, k: setattr(term, "bound", 0.3 / k)),
        ("mean_at_least", lambda term, k: setattr(term, "bound", [-1 / k] * 3)),
        ("mean_at_least", lambda term, k: term.bound.__setitem__(1, -1 / k)),
        ("cvar", lambda term, k: setattr(term.unit, "size", term.unit.size * 2)),
    ],
)
def test_a_change_in_a_module_holds_from_the_next_stage_on(name, change):
    runs = pair(name)
    for model, optimizer in runs:
        feed(optimizer, BATCHES[:70])
        for k in (1, 2, 3):
            change(model.term, k)
            feed(optimizer, BATCHES[65 + 5 * k : 70 + 5 * k])
    assert_alike(runs)


@pytest.mark.parametrize(("field", "words"), [(2, "a row has 7"), (3, "a row is in group 7")])
@pytest.mark.parametrize("live", [False, True])
def test_a_bad_value_is_refused_at_its_own_row(field, words, live):
    data = [torch.as_tensor(column).clone() for column in table(200)]
    data[field][151] = 7
    model = Model(losses.Fairness("equalized_odds", groups=3))
    optimizer = model.quick_optimizer(engine="native")
    with pytest.raises(ValueError, match=words):
        feed(optimizer, batches(data, 1)) if live else optimizer.stream(data)
    assert optimizer.stage == 151
    assert int(model.term.counts.sum() + model.term.uncounted.sum()) == 151


def test_a_row_that_was_noted_in_a_failed_stage_is_not_noted_twice(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    runs = pair("fairness")
    feed(runs[1][1], BATCHES[:90])
    optimizer = feed(runs[0][1], BATCHES[:70])
    for batch in BATCHES[70:90]:
        with monkeypatch.context() as patch:
            patch.setattr("torch_cminimax.optim._driver.driver.require_finite", interrupted)
            with pytest.raises(KeyboardInterrupt):
                feed(optimizer, [batch])
        optimizer.step()
    assert_alike(runs)
