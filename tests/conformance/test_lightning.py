"""Every exported optimizer and problem works under Lightning, found by its export alone."""

import inspect
import math

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.conformance import methods
from tests.lightning.helpers import OPTIONS, fit, fitted_outcome, outcome, rows
from torch_cminimax import problems
from torch_cminimax.lightning import IFOLogger, MinimaxModule, RevealBatch, SaddleMonitor, StreamingDataModule

EXPORTS = [getattr(problems, name) for name in problems.__all__]
PROBLEMS = [problem for problem in EXPORTS if "features" in inspect.signature(problem).parameters]


class GameModule(lightning.LightningModule):
    def __init__(self, method):
        super().__init__()
        self.game = methods.Game(method)

    def training_step(self, batch):
        return self.game.loss(batch)

    def configure_optimizers(self):
        return self.game.optimizer()


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize("method", methods.METHODS, ids=lambda method: method.__name__)
def test_a_method_follows_its_plain_loop_whole_and_resumed(method, tmp_path):
    def run(**options):
        checkpoints = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=3, save_top_k=-1)
        callbacks = [SaddleMonitor(), IFOLogger(), RevealBatch(), checkpoints]
        data = StreamingDataModule(methods.rows(5))
        return fitted_outcome(GameModule(method), data, *callbacks, **options)

    _, expected = methods.unbroken(method, 5, methods.rows(5))
    assert run() == outcome(expected)
    assert run(ckpt_path=tmp_path / "step=3.ckpt") == outcome(expected)
    assert MinimaxModule(problems.RobustRegression(3), method.__name__.lower())._method is method


@pytest.mark.parametrize("kind", PROBLEMS, ids=lambda kind: kind.__name__)
def test_a_problem_is_trained_and_measured(kind):
    parameters = inspect.signature(kind).parameters
    width = 1 if kind is problems.Wireless else 4
    sizes = {
        name: size for name, size in {"rows": 12, "classes": 2, "hidden": 4}.items() if name in parameters
    }
    features, signs = rows(30)
    targets = {"regression": signs + 2, "binary": signs, "multiclass": (signs > 0).long()}
    data = {
        "features": features.repeat(1, 2)[:, :width].abs(),
        "target": targets[kind.task],
        "protected": signs.flip(0),
    }

    torch.manual_seed(0)
    module = MinimaxModule(kind(width, **sizes), "csvrg", optimizer_options=OPTIONS | {"lr": 1e-3})
    fit(module, StreamingDataModule(data, samples_per_stage=6, held_out=18))
    last = module.monitor.records[-1]
    assert (last["stage"], last["samples"]) == (2, 12)
    assert all(map(math.isfinite, last.values()))
    measure = "held_out_rmse" if kind.task == "regression" else "held_out_accuracy"
    assert (measure in last) == (kind.predict is not problems.Problem.predict)
