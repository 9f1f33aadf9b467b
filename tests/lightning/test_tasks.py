"""Streams of tasks, their monitor, and an output layer that grows along them."""

import copy
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

import torch_cminimax as cm
from tests.lightning.helpers import fit, outcome, own_loader, trainer
from tests.lightning.task_run import Growing, Points, checkpoints, run, stream
from torch_cminimax.lightning import RevealBatch, StreamingDataModule, TaskMonitor

pytestmark = pytest.mark.filterwarnings(
    "ignore:Checkpoint directory", "ignore:Be aware that when using `ckpt_path`"
)
FIRST, SECOND = torch.arange(5), torch.arange(5, 12)


def listed(batches):
    return [batch[0].tolist() for batch in batches]


def afters(records):
    return [record["after"] for record in records]


@pytest.mark.parametrize(
    "tasks",
    [
        [TensorDataset(FIRST), TensorDataset(SECOND)],
        {"a": Subset(TensorDataset(FIRST), range(5)), "b": TensorDataset(SECOND)},
        {"a": (FIRST,), "b": (SECOND,)},
    ],
)
@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({"samples_per_stage": 3}, [3, 2, 3, 3, 1]),
        ({"samples_per_stage": 3, "first_stage_samples": 4}, [4, 1, 3, 3, 1]),
        ({"samples_per_stage": 3, "first_stage_samples": 9}, [5, 3, 3, 1]),
    ],
)
def test_no_stage_straddles_two_tasks(tasks, options, sizes):
    data = StreamingDataModule(tasks, **options)
    assert listed(data.train_dataloader()) == [part.tolist() for part in torch.arange(12).split(sizes)]
    assert len(data.train_dataloader()) == len(sizes)
    assert [int(data.dataset[row][0]) for row in range(12)] == list(range(12))


def test_no_step_of_many_stages_straddles_two_tasks():
    tasks = {name: (torch.full((501,), name),) for name in range(3)}
    loader = StreamingDataModule(tasks, samples_per_stage=2, stages_per_step=8).train_dataloader()
    batches = listed(loader)
    assert {len(set(batch)) for batch in batches} == {1}
    assert (len(loader), sum(map(len, batches)), max(map(len, batches))) == (len(batches), 1503, 16)


def test_a_share_is_held_out_of_each_task():
    data = StreamingDataModule({"a": (FIRST,), "b": (SECOND,)}, samples_per_stage=9, held_out=0.3)
    assert listed(data.train_dataloader()) == [[0, 1, 2], [5, 6, 7, 8, 9]]
    assert {name: listed(task) for name, task in data.held_out_tasks.items()} == {
        "a": [[3, 4]],
        "b": [[10, 11]],
    }
    assert listed(data.held_out_batches()) == [[3, 4], [10, 11]]
    assert len(data.test_dataloader()) == 2
    assert len(stream(held_out=0).train_dataloader()) == 12


def test_a_split_spreads_the_classes_and_loads_no_item():
    points = Points(2)
    tasks = cm.split_by_class(points, 5)
    assert {name: task.indices for name, task in tasks.items()} == {
        "0-4": [0, 2, 4, 6, 8, 1, 3, 5, 7, 9],
        "5": [10, 11],
    }
    assert cm.split_by_class(Subset(points, [11, 0, 10]), 1)["5"].indices == [0, 2]
    assert points.reads == 0
    assert cm.split_by_class([points[row] for row in range(12)], 5)["5"].indices == [10, 11]
    assert list(cm.split_by_class((FIRST, FIRST + 1), 3)) == ["1-3", "4-5"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: stream(classes_per_task=0), "classes_per_task"),
        (lambda: stream(held_out=Subset(Points(), range(9))), "data's classes"),
        (lambda: stream(held_out=None).held_out_tasks, "No tasks are held out"),
        (lambda: stream(samples_per_stage=None), "samples_per_stage"),
        (lambda: StreamingDataModule({"a": (FIRST,), "b": (FIRST[:0],)}), r"Tasks \['b'\]"),
        (lambda: cm.split_by_class(TensorDataset(FIRST), 2), "label"),
        (lambda: cm.split_by_class((FIRST, FIRST / 2), 2), "whole numbers"),
        (lambda: run(stream(), tasks={"0-1": Points(), "x": Points(), "y": Points()}), "'2-3', '4-5'"),
    ],
)
def test_bad_tasks_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_trainer_agrees_with_a_plain_loop_that_is_reloaded_after_each_stage():
    module = Growing()
    optimizer = module.configure_optimizers()
    scores = cm.TaskScores(cm.split_by_class(Points(2), 2), lambda batch: module.eval().score(batch))
    for name, task in cm.split_by_class(Points(), 2).items():
        for batch in DataLoader(task, batch_size=3):
            optimizer.observe(module.rows_to_observe(batch))
            optimizer.step()
            weights, state = copy.deepcopy((module.state_dict(), optimizer.state_dict()))
            module = Growing()
            optimizer = module.configure_optimizers()
            cm.grow_outputs(module.head, len(weights["head.weight"]))
            module.load_state_dict(weights)
            optimizer.load_state_dict(state)
        scores.measure(after=name)
    assert run(stream()) == (scores.records, outcome(optimizer))


@pytest.mark.parametrize("engine", ["eager", "native"])
def test_a_growing_run_with_random_transforms_resumes(engine, tmp_path):
    def outcome_of(**options):
        data = stream(noise=0.1, extra_stages=1)
        module = Growing(engine=engine, history=cm.FromDataset(data.dataset))
        return run(data, checkpoints(tmp_path), module=module, **options)

    whole = outcome_of()
    assert afters(whole[0]) == ["0-1", "2-3", "4-5"]
    assert whole[0] != run(stream(extra_stages=1))[0]
    for step in (4, 6, 12, 13):
        assert outcome_of(ckpt_path=tmp_path / f"step={step}.ckpt") == whole


@pytest.mark.parametrize("hook", ["on_train_batch_start", "on_train_batch_end"])
def test_a_failure_at_the_end_of_a_task_loses_no_row(hook, tmp_path):
    def fail(trainer, module, *arguments):
        if arguments[-1] == 7:
            trainer.save_checkpoint(tmp_path / "failed.ckpt")
            raise OSError

    failing = Callback()
    setattr(failing, hook, fail)
    module = Growing()
    monitor = TaskMonitor(stream().held_out_tasks, module.score)
    with pytest.raises(OSError):  # noqa: PT011
        fit(module, stream(), RevealBatch(), failing, monitor)
    assert run(stream(), ckpt_path=tmp_path / "failed.ckpt") == run(stream())


def test_steps_of_many_stages_resume_inside_a_task(tmp_path):
    def outcome_of(*callbacks, most=4, **options):
        tasks = cm.split_by_class(Points(21), 3)
        data = StreamingDataModule(tasks, first_stage_samples=4, stages_per_step=most)
        module = Growing()
        cm.grow_outputs(module.head, 6)  # Or it would grow by the step, and so depend on the steps' size.
        return run(data, *callbacks, module=module, tasks=tasks, **options)

    whole = outcome_of(ModelCheckpoint(tmp_path, "saved", every_n_train_steps=50))
    assert afters(whole[0]) == ["0-2", "3-5"]
    assert whole == outcome_of(ckpt_path=tmp_path / "saved.ckpt") == outcome_of(most=1)


def test_tensorboard_gets_curves_starts_and_pictures(tmp_path):
    loggers = [TensorBoardLogger(tmp_path, "board"), CSVLogger(tmp_path, "csv")]
    module = Growing()
    records, _ = run(stream(), module=module, logger=loggers)
    events = EventAccumulator(loggers[0].log_dir).Reload()

    def curve(name):
        return {event.step: event.value for event in events.Scalars(f"by_stage/{name}")}

    assert list(curve("task/4-5")) == list(range(1, 13))
    assert curve("task/0-1")[8] == pytest.approx(records[1]["scores"]["0-1"])
    assert [stage for stage, value in curve("task_start").items() if value] == [1, 5, 9]
    assert [list(curve(f"task_{x}")) for x in ("average", "forgetting", "backward_transfer")] == [
        [4, 8, 12]
    ] * 3
    assert [image.step for image in events.Images("task_matrix")] == [4, 8, 12]
    assert "by_stage/task_forgetting" in Path(loggers[1].log_dir, "metrics.csv").read_text()
    assert module.training


def test_other_names_are_paired_in_order():
    records, _ = run(stream(), tasks=dict.fromkeys("xyz", Points()))
    assert afters(records) == ["x", "y", "z"]


def test_a_later_fit_may_bring_only_new_tasks(tmp_path):
    tasks = cm.split_by_class(Points(), 2)
    last = StreamingDataModule({"4-5": tasks.pop("4-5")}, samples_per_stage=3, first_row="next")
    held_out = stream().held_out_tasks
    run(StreamingDataModule(tasks, samples_per_stage=3), checkpoints(tmp_path), tasks=held_out)
    assert run(last, checkpoints(tmp_path), tasks=held_out, ckpt_path=tmp_path / "step=8.ckpt") == run(
        stream()
    )


@own_loader
def test_without_tasks_there_is_one_row_at_the_end(tmp_path):
    module = Growing()
    monitor = TaskMonitor({"all": Points()}, module.score)
    trainer(RevealBatch(), monitor).fit(module, DataLoader(Points(), batch_size=3))
    assert afters(monitor.scores.records) == [None]

    monitor = TaskMonitor({"all": Points()}, (module := Growing()).score)
    stopped = trainer(RevealBatch(), monitor, max_steps=5)
    stopped.fit(module, StreamingDataModule(Points(), samples_per_stage=3))
    stopped.save_checkpoint(tmp_path / "stopped.ckpt")
    data = StreamingDataModule(Points(), samples_per_stage=3)
    records, _ = run(data, tasks={"all": Points()}, ckpt_path=tmp_path / "stopped.ckpt")
    assert afters(records) == [None]


def test_growth_keeps_the_old_rows_and_the_parameters():
    layer = nn.Linear(3, 2)
    weight = layer.weight
    before = layer(torch.ones(3))  # Its graph stays alive, as the last loss of a loop does.
    cm.grow_outputs(layer, 4)
    cm.grow_outputs(layer, 3)
    assert layer.weight is weight
    assert layer.out_features == 4
    torch.testing.assert_close(layer(torch.ones(3)), nn.functional.pad(before, (0, 2)))
    layer(torch.ones(3)).sum().backward()
    assert weight.grad.shape == (4, 3)
    with pytest.raises(TypeError, match="Linear"):
        cm.grow_outputs(nn.Sequential(layer), 5)
