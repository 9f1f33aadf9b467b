"""What ordinary training code brings: AdamW's options, any loss, any batch, and a model's usual trimmings."""

import collections
import copy
import io
import pickle
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector
from torch.nn.utils.rnn import pad_sequence
from torch.utils.checkpoint import checkpoint

import torch_cminimax as cm
from tests.conformance.methods import same_state
from tests.networks.test_replay_adam import classifier, network, quadrants
from tests.streams.test_forgetting import saved
from torch_cminimax import losses
from torch_cminimax._history.packed import PackedRows, pack
from torch_cminimax.optim._base import progress_of


def groups_of(model):
    return [
        {"params": model[0].parameters()},
        {"params": model[-1].parameters(), "betas": (0.5, 0.8), "eps": 1e-3, "weight_decay": 0.0, "lr": 0.02},
    ]


@pytest.mark.parametrize("engine", ["eager", "native"])
@pytest.mark.parametrize("cycles", [False, True])
def test_on_one_row_it_is_torchs_adamw_with_clipping_and_a_scheduler(engine, cycles):
    mine, theirs, (points, labels) = network().double(), network().double(), quadrants(12)
    options = {"lr": 0.05, "betas": (0.8, 0.999), "eps": 1e-6, "weight_decay": 0.3}
    optimizer = cm.ReplayAdam(
        groups_of(mine),
        lambda batch: F.cross_entropy(mine(batch[0]), batch[1]),
        budget=1,
        batch_size=1,
        window=1,
        max_grad_norm=1.5,
        engine=engine,
        **options,
    )
    adamw, norms = torch.optim.AdamW(groups_of(theirs), **options), []
    schedulers = [torch.optim.lr_scheduler.OneCycleLR(o, 0.1, 20) for o in (optimizer, adamw) if cycles]
    for row in zip(points.double().split(1), labels.split(1), strict=True):
        optimizer.observe(row)
        optimizer.step()
        adamw.zero_grad()
        F.cross_entropy(theirs(row[0]), row[1]).backward()
        norms.append(nn.utils.clip_grad_norm_(theirs.parameters(), 1.5).item())
        adamw.step()
        for scheduler in schedulers:
            scheduler.step()
        assert optimizer.gradient_norm == pytest.approx(norms[-1])
    assert min(norms) < 1.5 < max(norms)
    torch.testing.assert_close(
        *(parameters_to_vector(m.parameters()) for m in (mine, theirs)), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("bad", [{"betas": 0.9}, {"betas": (0.9, 1.0)}, {"eps": 0}, {"weight_decay": -1}])
def test_a_bad_option_is_named_in_the_constructor_and_in_a_group(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        classifier(network(), **bad)
    with pytest.raises(ValueError, match=next(iter(bad))):
        cm.ReplayAdam([{"params": network().parameters(), **bad}], torch.mean)


class Tagger(nn.Module):
    """It learns to repeat each token, and counts its calls."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.head, self.calls = nn.Embedding(9, 8), nn.Linear(8, 9), 0

    def loss(self, batch):
        self.calls += 1
        logits = self.head(self.embedding(batch["input_ids"]))
        return F.cross_entropy(logits.flatten(0, 1), batch["labels"].flatten())

    def optimizer(self, **options):
        options = {"collate_fn": padded, "budget": 4, "batch_size": 16, "lr": 0.1, "seed": 0} | options
        return cm.ReplayAdam(self.parameters(), self.loss, **options)


def texts(count):
    random = np.random.default_rng(0)
    return [
        {"text": {"ids": random.integers(1, 9, 1 + k % 7).tolist()}, "source": f"page {k}"}
        for k in range(count)
    ]


def padded(rows):
    ids = [torch.tensor(row["text"].pop("ids")) for row in rows]  # Collators do edit their rows.
    return {"input_ids": pad_sequence(ids, True), "labels": pad_sequence(ids, True, -100)}


def test_rows_of_unlike_lengths_and_a_mean_over_tokens_train_with_few_extra_calls():
    model = Tagger()
    optimizer = model.optimizer()
    before = optimizer.stream(texts(160), samples_per_stage=4, predict=lambda batch: batch["labels"][:, 0])
    assert before.tolist() == [row["text"]["ids"][0] for row in texts(160)]
    assert model.calls <= progress_of(optimizer).memory["steps"] + 7 == 40 + 7
    assert cm.mean_loss(optimizer) < 0.05


@pytest.mark.parametrize("kind", ["memory", "disk", "dataset"])
def test_such_rows_resume_bit_for_bit_in_a_reservoir(kind, tmp_path):
    def build(folder):
        model = Tagger()
        history = {"disk": cm.OnDisk(tmp_path / folder), "dataset": cm.FromDataset(texts(200))}.get(kind)
        memory = cm.Reservoir(20, by=lambda batch: batch["labels"][:, 0])
        return model, model.optimizer(memory=memory, history=history, lr=0.01)

    (whole, unbroken), (model, optimizer), (resumed, again) = build("a"), build("b"), build("b")
    unbroken.stream(texts(200), samples_per_stage=10)
    optimizer.stream(texts(120), samples_per_stage=10)
    resumed.load_state_dict(model.state_dict())
    again.load_state_dict(torch.load(io.BytesIO(saved(optimizer)), weights_only=True))
    again.stream(texts(200)[120:], samples_per_stage=10)
    assert same_state(resumed.state_dict(), whole.state_dict())
    with pytest.raises(cm.CheckpointError, match="had collate_fn"):
        model.optimizer(collate_fn=None, memory=again.memory, history=again._run.storage).load_state_dict(
            again.state_dict()
        )


def test_such_rows_can_be_forgotten_discarded_and_copied():
    optimizer = Tagger().optimizer()
    optimizer.stream(texts(30), samples_per_stage=10)
    optimizer.observe(texts(40)[30:])
    optimizer.discard_waiting()
    optimizer.forget(17)
    assert [b"page 1%d" % k in saved(optimizer) for k in (6, 7, 8)] == [True, False, True]
    assert b"page 31" not in saved(optimizer)
    for twin in (copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))):
        assert cm.mean_loss(twin) == cm.mean_loss(optimizer)


@dataclass
class Sample:
    name: str


Pair = collections.namedtuple("Pair", "left right")


def test_a_row_comes_back_as_it_was_given():
    tensors = [torch.rand(2, 3).bfloat16().T, torch.tensor(3), torch.zeros(0, 2), torch.rand(5)[::2]]
    arrays = [np.arange(6.0).reshape(2, 3).T, np.array(["a", "bc"]), np.array([None, "a"]), np.float32(2)]
    others = ["é", b"x", np.str_(""), Sample("a"), Pair(1, None), {1: {2}}, collections.UserDict(a=[1.5])]
    image = Image.fromarray(np.arange(12, dtype=np.uint8).reshape(2, 2, 3))
    found = pack([tensors, arrays, others, image]).unpacked()
    torch.testing.assert_close(found[0], tensors, rtol=0, atol=0)
    assert [(type(x), x.dtype, x.tolist()) for x in found[1]] == [
        (type(x), x.dtype, x.tolist()) for x in arrays
    ]
    assert found[2] == others
    assert found[3] == image


def test_rows_are_kept_without_pillow(monkeypatch):
    monkeypatch.delitem(sys.modules, "PIL.Image")
    assert pack([Pair(1, None)]).unpacked() == [Pair(1, None)]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([1, {"a": torch.tensor([np.nan])}], "Row 1 .*NaN"),
        ([io.StringIO()], "Row 0 .*add_safe_globals"),
        ([np.ma.masked_less([1.0, 2.0], 2)], "Row 0 cannot be kept"),
        ([np.zeros(1, [("a", int)])[0]], "Row 0 cannot be kept"),
        ([lambda: 0], "Row 0 cannot be kept"),
        ([], "no rows"),
        ({"a": torch.ones(2)}, "collate_fn=list"),
    ],
)
def test_rows_that_cannot_be_kept_are_refused_whole(rows, words):
    optimizer = Tagger().optimizer()
    with pytest.raises((ValueError, TypeError), match=words):
        optimizer.observe(rows)
    assert optimizer.samples == 0


def test_saved_rows_call_no_function():
    with pytest.raises(pickle.UnpicklingError, match=r"builtins\.print"):
        PackedRows([pickle.dumps(print)]).unpacked()


def test_images_of_unlike_sizes_are_collated_in_float64_for_a_float32_model():
    model = nn.Linear(3, 1)
    images = [np.full((2 + k % 3, 4, 3), k % 2.0) for k in range(20)]
    optimizer = cm.ReplayAdam(
        model.parameters(),
        lambda colours: (model(colours) - colours[:, :1]).square().mean(),
        collate_fn=lambda rows: torch.tensor(np.stack([row.mean((0, 1)) for row in rows])),
        budget=60,
        batch_size=8,
        lr=0.05,
    )
    optimizer.stream(images, samples_per_stage=10)
    assert cm.mean_loss(optimizer) < 1e-3


def test_a_tokenizers_batch_keeps_its_ways_and_another_shape_names_collate_fn():
    model = Tagger()

    def build():
        return cm.ReplayAdam(
            model.parameters(), lambda b: model.loss(b.to("cpu")) + 0 * b.labels.sum(), budget=30
        )

    optimizer, resumed = build(), build()
    optimizer.stream(collections.UserDict(padded(texts(14))), samples_per_stage=7)
    resumed.load_state_dict(torch.load(io.BytesIO(saved(optimizer))))
    resumed.step()
    with pytest.raises(ValueError, match="collate_fn"):
        resumed.observe(collections.UserDict(padded(texts(3))))


@pytest.mark.parametrize("engine", ["eager", "auto"])
def test_a_contrastive_loss_trains_without_a_warning(engine):
    torch.manual_seed(0)
    left, turn = torch.randn(64, 4), torch.linalg.qr(torch.randn(4, 4)).Q
    model = nn.Linear(4, 4, bias=False)

    def loss(batch):
        scores = 10 * F.normalize(model(batch[0])) @ F.normalize(batch[1]).T
        return F.cross_entropy(scores, torch.arange(len(scores)))

    optimizer = cm.ReplayAdam(model.parameters(), loss, batch_size=16, budget=60, engine=engine, seed=0)
    optimizer.stream((left, left @ turn), samples_per_stage=16)
    assert F.cosine_similarity(model(left), left @ turn).min() > 0.95


def test_padding_and_dropout_do_not_stop_a_mean_of_rows_from_being_weighted():
    model = Tagger()

    def loss(batch):
        words = F.dropout(model.embedding(batch["input_ids"]), 0.3) * (batch["labels"] > 0)[..., None]
        return F.cross_entropy(model.head(words.sum(1)), batch["labels"][:, 0])

    for seed in range(4):
        optimizer = cm.ReplayAdam(
            model.parameters(), loss, collate_fn=padded, budget=1, batch_size=4, seed=seed
        )
        optimizer.stream(texts(16), samples_per_stage=16)
        assert progress_of(optimizer).memory["takes_weights"]


def test_checks_take_no_step_from_a_small_budget_and_the_first_group_may_be_empty():
    model = network()
    groups = [{"params": []}, {"params": model.parameters()}]
    optimizer = cm.ReplayAdam(groups, lambda b: F.cross_entropy(model(b[0]), b[1]), budget=1, batch_size=4)
    optimizer.stream(quadrants(80), samples_per_stage=4)
    assert progress_of(optimizer).memory["steps"] == 20


def test_a_part_of_losses_still_needs_a_mean():
    model, bound = network(), losses.MeanAtMost(0.5)
    optimizer = cm.ReplayAdam(
        [{"params": model.parameters()}, *bound.param_groups()],
        lambda batch: (
            F.cross_entropy(model(batch[0]), batch[1], reduction="sum") + bound(model(batch[0])[:, 0])
        ),
    )
    with pytest.raises(cm.NotAMeanError):
        optimizer.stream(quadrants(8), samples_per_stage=8)


@pytest.mark.parametrize("engine", ["eager", "auto"])
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
def test_gradient_checkpointing_changes_nothing(reentrant, engine):
    def run(through):
        torch.manual_seed(0)
        model = network(nn.Linear(16, 16)).double()

        def loss(batch):
            return F.cross_entropy(model[3](through(model[1:3], model[0](batch[0]))), batch[1])

        optimizer = cm.ReplayAdam(model.parameters(), loss, budget=16, batch_size=32, engine=engine, seed=0)
        optimizer.stream(quadrants(40), samples_per_stage=20)
        assert all(p.grad is None for p in model.parameters())
        return model.state_dict()

    plain = run(lambda layers, x: layers(x))
    torch.testing.assert_close(run(lambda layers, x: checkpoint(layers, x, use_reentrant=reentrant)), plain)


def test_autocast_around_a_step_reaches_the_loss():
    model, dtypes, (points, labels) = network(), set(), quadrants(60)
    model.register_forward_hook(lambda *call: dtypes.add(call[-1].dtype))
    optimizer = classifier(model, budget=100, batch_size=32)
    with torch.autocast("cpu", torch.bfloat16):
        optimizer.stream((points, labels), samples_per_stage=20)
    assert dtypes == {torch.bfloat16}
    assert (model(points).argmax(1) == labels).float().mean() > 0.85


def test_a_frozen_backbone_is_neither_compiled_nor_saved():
    model = nn.Sequential(nn.Linear(2, 300), nn.Linear(300, 300), nn.Tanh(), nn.Linear(300, 2))
    model[:2].requires_grad_(False)
    optimizer = classifier(model, budget=10)
    optimizer.stream(quadrants(40), samples_per_stage=20)
    assert optimizer.engine == "eager"
    assert len(saved(optimizer)) < model[1].weight.nbytes / 10
