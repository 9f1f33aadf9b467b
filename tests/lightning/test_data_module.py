import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import torch_cminimax as cm
from tests.lightning.helpers import (
    OwnModule,
    fit,
    fitted_outcome,
    minimax,
    outcome,
    plain_loop,
    rows,
    trainer,
)
from torch_cminimax._history.sparse import as_csr
from torch_cminimax.lightning import RevealBatch, StreamingDataModule

FEATURES, TARGET = DATA = rows(11)


class Indexed(Dataset):
    def __len__(self):
        return len(TARGET)

    def __getitem__(self, row):
        return FEATURES[row], TARGET[row]


class Endless(IterableDataset):
    def __iter__(self):
        return zip(FEATURES, TARGET, strict=True)


def one_buffer():
    buffer = torch.empty(3)
    for features, target in zip(*DATA, strict=True):
        yield buffer.copy_(features), target


KINDS = {
    "tuple": lambda: DATA,
    "list": lambda: list(DATA),
    "arrays": lambda: (FEATURES.numpy(), TARGET.numpy()),
    "TensorDataset": lambda: TensorDataset(*DATA),
    "Dataset": Indexed,
    "list of rows": lambda: list(zip(*DATA, strict=True)),
    "IterableDataset": Endless,
    "generator that reuses its buffer": one_buffer,
}


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_each_row_arrives_once_and_in_order(kind, workers):
    data = StreamingDataModule(KINDS[kind](), samples_per_stage=3, first_stage_samples=4, num_workers=workers)
    features, target = zip(*data.train_dataloader(), strict=True)
    assert [len(batch) for batch in target] == [4, 3, 3, 1]
    assert torch.equal(torch.cat(features), FEATURES)
    assert torch.equal(torch.cat(target), TARGET)


@pytest.mark.parametrize("kind", ["tuple", "Dataset", "IterableDataset", "generator that reuses its buffer"])
def test_a_trainer_gives_the_plain_loops_result(kind):
    data = StreamingDataModule(KINDS[kind](), samples_per_stage=2)
    assert fitted_outcome(OwnModule(), data, RevealBatch()) == outcome(plain_loop(DATA))


def test_items_can_be_whole_batches():
    data = StreamingDataModule(DataLoader(Indexed(), batch_size=2), samples_per_stage=None)
    assert fitted_outcome(minimax(), data) == outcome(plain_loop(DATA))


def test_a_tensor_and_a_dict_keep_their_form():
    alone = next(iter(StreamingDataModule(FEATURES).train_dataloader()))
    named = next(iter(StreamingDataModule({"a": FEATURES, "b": TARGET}).train_dataloader()))
    assert torch.equal(alone, FEATURES[:1])
    assert list(named) == ["a", "b"]
    assert torch.equal(named["b"], TARGET[:1])


def test_sparse_rows_stay_sparse():
    dense = FEATURES.relu()
    data = StreamingDataModule((as_csr(dense), TARGET), samples_per_stage=2, held_out=3)
    batches = [features for features, _ in [*data.train_dataloader(), *data.held_out_batches()]]
    assert {batch.layout for batch in batches} == {torch.sparse_csr}
    assert torch.equal(torch.cat([batch.to_dense() for batch in batches]), dense)

    sparse_run, dense_run = minimax(), minimax()
    fit(sparse_run, data)
    fit(dense_run, StreamingDataModule((dense, TARGET), samples_per_stage=2, held_out=3))
    assert sparse_run.monitor.records[-1] == pytest.approx(dense_run.monitor.records[-1], rel=1e-4)


@pytest.mark.parametrize("kind", ["tuple", "Dataset"])
@pytest.mark.parametrize("held_out", [3, 0.25])
def test_the_last_rows_are_held_out(kind, held_out):
    data = StreamingDataModule(KINDS[kind](), held_out=held_out)
    assert torch.equal(torch.cat([batch[0] for batch in data.train_dataloader()]), FEATURES[:8])
    assert torch.equal(torch.cat([batch[0] for batch in data.held_out_batches()]), FEATURES[8:])


@pytest.mark.parametrize("kind", KINDS)
def test_held_out_data_of_any_kind_can_be_read_again(kind):
    data = StreamingDataModule(rows(4, seed=1), held_out=KINDS[kind]())
    for _ in range(2):
        assert torch.equal(torch.cat([batch[0] for batch in data.held_out_batches()]), FEATURES)


@pytest.mark.parametrize("kind", ["tuple", "Dataset"])
def test_the_history_can_index_the_training_rows(kind):
    data = StreamingDataModule(KINDS[kind](), samples_per_stage=2, held_out=3)
    expected = outcome(plain_loop((FEATURES[:8], TARGET[:8])))
    assert fitted_outcome(minimax(history=cm.FromDataset(data.dataset)), data) == expected


def test_a_file_is_encoded_by_its_training_rows(tmp_path):
    path = tmp_path / "loans.csv"
    path.write_text("income;sex;approved\n1;f;no\n3;m;yes\n1;f;yes\n3;m;no\n100;f;yes\n")
    options = {"task": "binary", "protected": "sex"}
    data = StreamingDataModule(path, samples_per_stage=4, held_out=1, encoding=options)
    (training,), (held,) = data.train_dataloader(), data.held_out_batches()
    assert training.features[:, 0].tolist() == [-1, 1, -1, 1]
    assert training.target.tolist() == [-1, 1, 1, -1]
    assert training.protected.abs().tolist() == [1, 1, 1, 1]
    assert held.features[:, 0].tolist() == [98]


def test_a_file_gives_groups_and_weights_and_a_held_out_one_may_add_a_class(tmp_path):
    (tmp_path / "a.csv").write_text("x,race,w,kind\n1,a,1,cat\n2,b,1,dog\n3,c,4,cat\n")
    (tmp_path / "b.csv").write_text("x,race,w,kind\n1,c,1,emu\n")
    options = {"task": "classification", "protected": "race", "weight": "w"}
    data = StreamingDataModule(
        tmp_path / "a.csv", samples_per_stage=3, held_out=tmp_path / "b.csv", encoding=options
    )
    (training,), (held,) = data.train_dataloader(), data.held_out_batches()
    assert training._fields == ("features", "target", "group", "weight")
    assert training.weight[2] == 4 * training.weight[0]
    assert (held.target.item(), held.group.item()) == (2, training.group[2])


def test_a_held_out_file_keeps_the_training_files_width(tmp_path):
    (tmp_path / "train").write_text("+1 1:1 3:1\n-1 2:1\n")
    (tmp_path / "test").write_text("-1 1:2\n")
    data = StreamingDataModule(
        tmp_path / "train", held_out=tmp_path / "test", read_options={"format": "libsvm"}
    )
    module = minimax()
    fit(module, data)
    assert next(data.held_out_batches()).features.tolist() == [[2, 0, 0]]
    assert module.monitor.records[-1]["held_out_rmse"] == pytest.approx(
        2 * module.problem.weight[0].item() + 1
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"samples_per_stage": 0}, "samples_per_stage must be"),
        (DATA, {"samples_per_stage": None}, "Tensors need a number"),
        (DATA, {"held_out": 11}, "leaves none"),
        (DATA, {"held_out": 1.0}, "leaves none"),
        (DATA, {"held_out": -0.1}, "held_out must be"),
        (DATA, {"held_out": True}, "held_out must be"),
        (DATA, {"first_row": "last"}, "first_row must be"),
        (DATA, {"num_workers": -1}, "num_workers must be"),
        (DATA, {"encoding": {"task": "binary"}}, "only when data is a file"),
        ((FEATURES, TARGET[:5]), {}, r"\[11, 5\] rows"),
        ((FEATURES[:0], TARGET[:0]), {}, "has no rows"),
        (Endless(), {"held_out": 0.2}, "no last rows"),
        (Endless(), {"samples_per_stage": None, "first_stage_samples": 4}, "needs samples_per_stage"),
        (DataLoader(Indexed()), {}, "gives batches"),
        (3, {}, "Cannot stream int"),
        ((np.ones(3), "labels"), {}, "not a tensor"),
    ],
)
def test_bad_arguments_are_named(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        StreamingDataModule(data, **options)


def test_validating_needs_held_out_rows():
    with pytest.raises(ValueError, match="held_out"):
        trainer().validate(minimax(), datamodule=StreamingDataModule(DATA))


def test_the_trainers_settings_are_put_back():
    fitted = fit(minimax(), StreamingDataModule(DATA, samples_per_stage=6))
    assert (fitted.log_every_n_steps, fitted.limit_val_batches) == (50, 1.0)
