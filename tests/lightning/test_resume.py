import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint, OnExceptionCheckpoint
from torch.utils.data import DataLoader, TensorDataset

import torch_cminimax as cm
from tests.lightning.helpers import (
    OwnModule,
    fit,
    fitted_outcome,
    minimax,
    outcome,
    own_loader,
    plain_loop,
    rows,
    trainer,
)
from torch_cminimax.data import Encoding
from torch_cminimax.lightning import (
    IFOLogger,
    RevealBatch,
    SaddleMonitor,
    SnapshotRefresh,
    StreamingDataModule,
)

pytestmark = pytest.mark.filterwarnings("ignore:(Checkpoint directory|The dirpath has changed)")

DATA = rows(20)  # Ten stages, of which 1, 2, 3, 5 and 8 refresh.


def stream(kind="tensors", start=0, stop=20, **options):
    data = tuple(field[start:stop] for field in DATA)
    data = data if kind == "tensors" else zip(*data, strict=True)
    return StreamingDataModule(data, samples_per_stage=2, **options)


def every_stage(folder):
    return ModelCheckpoint(folder, "{step}", every_n_train_steps=1, save_top_k=-1)


def saved(fitted, folder):
    fitted.save_checkpoint(folder / "saved.ckpt")
    return folder / "saved.ckpt"


@pytest.fixture(scope="module")
def unbroken():
    return outcome(plain_loop(DATA))


@pytest.mark.parametrize("kind", ["tensors", "generator"])
def test_resuming_before_at_and_after_a_refresh(kind, unbroken, tmp_path):
    whole = minimax()
    fit(whole, stream(kind), every_stage(tmp_path))
    assert [refresh["stage"] for refresh in whole.ifo_logger.refreshes] == [1, 2, 3, 5, 8]
    for stage in (4, 5, 6, 10):
        module, path = minimax(), tmp_path / f"step={stage}.ckpt"
        assert torch.load(path, weights_only=True)["global_step"] == stage
        resumed = fit(module, stream(kind), every_stage(tmp_path / "later"), ckpt_path=path)
        assert outcome(resumed.optimizers[0]) == unbroken
        assert resumed.global_step == 10
        assert module.monitor.records == whole.monitor.records
        assert module.ifo_logger.refreshes == whole.ifo_logger.refreshes


@pytest.mark.parametrize("kind", ["tensors", "generator"])
def test_resuming_twice_over_from_the_end_of_a_fit(kind, unbroken, tmp_path):
    path = None
    for steps in (4, 7, -1):
        checkpoint, data = ModelCheckpoint(tmp_path), stream(kind, held_out=rows(5, seed=1))
        fitted = fit(minimax(), data, checkpoint, ckpt_path=path, max_steps=steps)
        path = checkpoint.best_model_path
    assert (outcome(fitted.optimizers[0]), fitted.global_step) == (unbroken, 10)


def test_validation_keeps_its_rhythm(tmp_path):
    path, stages = saved(fit(minimax(), stream(), max_steps=7), tmp_path), []
    note = LambdaCallback(on_validation_end=lambda fitted, _: stages.append(fitted.global_step))
    fit(minimax(), stream(held_out=rows(5, seed=1)), note, ckpt_path=path, val_check_interval=4)
    assert stages == [8]


class Scheduled(OwnModule):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.8)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def failing(place, error):
    """A callback that fails at stage 5: before its rows are observed, inside it, or before it is logged."""

    def fail(*_):
        raise error

    def at_stage_5(fitted, *_):
        if fitted.fit_loop.batch_idx == 4:
            if place != "inside":
                fail()
            optimizer = fitted.optimizers[0]
            # Takes itself out again, as a checkpoint would ask for the schedule.
            optimizer.lr_schedule = lambda *_: fail(setattr(optimizer, "lr_schedule", None))

    return LambdaCallback(
        **{"on_train_batch_end" if place == "after" else "on_train_batch_start": at_stage_5}
    )


@pytest.mark.parametrize("kind", ["tensors", "generator"])
@pytest.mark.filterwarnings("ignore:.*ckpt_path")  # Said of any OnExceptionCheckpoint.
@pytest.mark.parametrize("place", ["before", "inside", "after"])
def test_resuming_from_a_checkpoint_written_on_an_exception(place, kind, tmp_path):
    def run(*first, **options):
        callbacks = [SnapshotRefresh(every=2, keep=True), IFOLogger(), SaddleMonitor()]
        checkpoint = OnExceptionCheckpoint(tmp_path, "failed")
        fitted = fit(Scheduled(), stream(kind), *first, RevealBatch(), *callbacks, checkpoint, **options)
        refresh, ifo, monitor = callbacks
        counted = list(refresh.snapshots), ifo.refreshes, monitor.records, fitted.global_step
        return outcome(fitted.optimizers[0]), counted, fitted.optimizers[0].param_groups[1]["lr"]

    with pytest.raises(OSError, match="disk"):
        run(failing(place, OSError("disk")))
    resumed = run(ckpt_path=tmp_path / "failed.ckpt")
    assert resumed == run()
    assert resumed[-1] == pytest.approx(0.05 * 0.8**10)


def test_a_cut_short_stage_is_finished_from_the_history(unbroken, tmp_path):
    fitted = trainer(failing("inside", OSError()))
    with pytest.raises(OSError, match=r"^$"):
        fitted.fit(minimax(), datamodule=stream("generator"))
    assert fitted.optimizers[0].waiting == 2
    rest = stream("generator", start=10, first_row="next")
    assert fitted_outcome(minimax(), rest, ckpt_path=saved(fitted, tmp_path)) == unbroken


@pytest.mark.parametrize("kind", ["tensors", "generator"])
@pytest.mark.parametrize("first_row", [8, "next"])
def test_going_on_with_only_the_new_rows(first_row, kind, unbroken, tmp_path):
    path = saved(fit(minimax(), stream(kind, stop=8)), tmp_path)
    assert fitted_outcome(minimax(), stream(kind, start=8, first_row=first_row), ckpt_path=path) == unbroken


def test_the_new_rows_can_be_resumed_in_their_turn(unbroken, tmp_path):
    path = saved(fit(minimax(), stream(stop=8)), tmp_path)
    path = saved(fit(minimax(), stream(start=8, first_row=8), ckpt_path=path, max_steps=6), tmp_path)
    assert fitted_outcome(minimax(), stream(start=8, first_row=8), ckpt_path=path) == unbroken


def test_the_batch_that_lightning_read_ahead_is_not_lost(unbroken, tmp_path):
    data = stream("generator")
    path = saved(fit(minimax(), data, max_steps=4), tmp_path)
    assert fitted_outcome(minimax(), data, ckpt_path=path) == unbroken
    with pytest.raises(ValueError, match="cannot go back to row 8"):
        fit(minimax(), data, ckpt_path=path)


def test_a_failing_source_loses_no_whole_batch(unbroken):
    def breaks_off():
        yield from zip(*DATA, strict=True)
        raise ConnectionError("gone")

    fitted = trainer()
    with pytest.raises(ConnectionError, match="gone"):
        fitted.fit(minimax(), datamodule=StreamingDataModule(breaks_off(), samples_per_stage=2))
    assert outcome(fitted.optimizers[0]) == unbroken


def test_a_large_first_stage_is_not_repeated(tmp_path):
    path = saved(fit(minimax(), stream(first_stage_samples=10), max_steps=1), tmp_path)
    resumed = fitted_outcome(minimax(), stream(first_stage_samples=10), ckpt_path=path)
    assert resumed == fitted_outcome(minimax(), stream(first_stage_samples=10))
    assert resumed[1:3] == (6, 20)


def test_a_target_that_is_a_column_of_the_features_resumes(tmp_path):
    def data():
        return StreamingDataModule((DATA[0], DATA[0][:, 0]), samples_per_stage=10)

    path = saved(fit(minimax(), data(), max_steps=1), tmp_path)
    assert fitted_outcome(minimax(), data(), ckpt_path=path) == fitted_outcome(minimax(), data())


def test_a_history_on_disk_resumes(unbroken, tmp_path):
    path = saved(fit(minimax(history=cm.OnDisk(tmp_path)), stream(), max_steps=4), tmp_path)
    assert fitted_outcome(minimax(history=cm.OnDisk(tmp_path)), stream(), ckpt_path=path) == unbroken


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": 6}, "has 6 rows.*taken in 8"),
        ({"kind": "generator", "stop": 6}, "has 6 rows.*taken in 8"),
        ({"start": 8}, "begins with another row"),
        ({"start": 10, "first_row": 10}, "taken in only 8"),
    ],
)
def test_data_that_does_not_fit_the_checkpoint_is_refused(options, message, tmp_path):
    path = saved(fit(minimax(), stream(stop=8)), tmp_path)
    with pytest.raises(ValueError, match=message):
        fit(minimax(), stream(**options), ckpt_path=path)


def test_a_grown_file_needs_the_saved_encoding(tmp_path):
    file = tmp_path / "rows.csv"
    file.write_text("a,b,c,target\n1,2,7,0.5\n2,5,3,1.5\n4,3,5,2.5\n")
    path = saved(fit(minimax(), first := StreamingDataModule(file)), tmp_path)
    assert first.encoding.width == 3
    file.write_text(file.read_text() + "9,9,9,9\n")
    with pytest.raises(ValueError, match=r"Encoding\.from_dict"):
        fit(minimax(), StreamingDataModule(file), ckpt_path=path)
    encoding = Encoding.from_dict(torch.load(path)["StreamingDataModule"]["encoding"])
    resumed = fitted_outcome(minimax(), StreamingDataModule(file, encoding=encoding), ckpt_path=path)
    assert resumed == fitted_outcome(minimax(), StreamingDataModule(file, encoding=encoding))


def test_resuming_without_reveal_batch_is_refused(tmp_path):
    path = saved(fit(OwnModule(), stream(stop=8), RevealBatch()), tmp_path)
    with pytest.raises(RuntimeError, match="RevealBatch"):
        fit(OwnModule(), stream(), ckpt_path=path)


@own_loader
def test_resuming_a_plain_loader_is_refused_with_a_remedy_that_works(unbroken, tmp_path):
    loader, fitted = DataLoader(TensorDataset(*DATA), batch_size=2), trainer(max_steps=4)
    fitted.fit(minimax(), loader)
    path = saved(fitted, tmp_path)
    with pytest.raises(ValueError, match="rows would count twice"):
        trainer(max_epochs=2).fit(minimax(), loader, ckpt_path=path)
    data = StreamingDataModule(loader, samples_per_stage=None)
    assert fitted_outcome(minimax(), data, ckpt_path=path) == unbroken


@pytest.mark.parametrize("kind", ["tensors", "generator"])
def test_extra_stages_run_on_the_same_rows_and_resume(kind, tmp_path):
    expected = plain_loop(DATA, size=20)
    for _ in range(4):
        expected.step()
    path = None
    for steps in (1, 3, -1, -1):
        data = stream(kind, first_stage_samples=20, extra_stages=4)
        fitted = fit(OwnModule(), data, RevealBatch(), ckpt_path=path, max_steps=steps)
        path = saved(fitted, tmp_path)
    assert outcome(fitted.optimizers[0]) == outcome(expected)
    whole = stream(kind, first_stage_samples=20, extra_stages=4)
    assert fitted_outcome(minimax(), whole) == outcome(expected)


def test_a_second_fit_without_a_checkpoint_is_refused_and_loses_nothing(tmp_path):
    module, later = minimax(), StreamingDataModule(rows(4, seed=1), first_row="next")
    fitted = fit(module, StreamingDataModule(rows(6)))
    with pytest.raises(ValueError, match="ckpt_path"):
        fitted.fit(minimax(), datamodule=later)
    assert module.monitor.records[-1]["samples"] == 6
    fitted.save_checkpoint(tmp_path / "six.ckpt")
    assert torch.equal(
        torch.load(tmp_path / "six.ckpt")["state_dict"]["problem.weight"], module.problem.weight
    )
    with pytest.raises(ValueError, match="begins with another row"):
        fit(minimax(), StreamingDataModule(rows(9, seed=1)), ckpt_path=tmp_path / "six.ckpt")
    fitted.fit(module, datamodule=later, ckpt_path=tmp_path / "six.ckpt")
    assert fitted.optimizers[0].samples == 10
