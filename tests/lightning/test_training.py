import itertools

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, GradientAccumulationScheduler, LambdaCallback
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import FSDPStrategy, ModelParallelStrategy
from torch.utils.data import DataLoader, TensorDataset

import torch_cminimax as cm
from tests.lightning.helpers import (
    OPTIONS,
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
from torch_cminimax.lightning import (
    IFOLogger,
    MinimaxModule,
    RevealBatch,
    SaddleMonitor,
    SnapshotRefresh,
    StreamingDataModule,
)
from torch_cminimax.problems import FairClassification, Problem, RobustRegression

DATA = rows()


def stream(**options):
    return StreamingDataModule(DATA, samples_per_stage=2, **options)


def test_the_documented_module_runs_with_every_default(tmp_path, monkeypatch):
    class Robust(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = torch.nn.Linear(3, 1, bias=False)
            self.noise = torch.nn.Parameter(torch.zeros(3))

        def loss(self, batch):
            a, b = batch
            fit = 0.5 * (self.model(a + self.noise).squeeze(-1) - b).square().mean()
            return fit + 2 * self.model.weight.square().sum() - 2 * self.noise.square().sum()

        def training_step(self, batch):
            return self.loss(batch)

        def configure_optimizers(self):
            minimizer = {"params": self.model.parameters(), "constraint": cm.L2Ball(1.0)}
            maximizer = {"params": [self.noise], "maximize": True, "constraint": cm.L2Ball(0.1)}
            return cm.CSVRE([minimizer, maximizer], self.loss)

    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    fitted = lightning.Trainer(max_epochs=1, callbacks=[RevealBatch(), IFOLogger(), SaddleMonitor()])
    fitted.fit(Robust(), datamodule=StreamingDataModule(TensorDataset(*rows(30)), samples_per_stage=10))
    assert fitted.global_step == fitted.optimizers[0].stage == 3
    assert fitted.callback_metrics["gradient_mapping"] == pytest.approx(
        cm.gradient_mapping(fitted.optimizers[0])
    )
    assert len(list(tmp_path.rglob("*.ckpt"))) == 1


def test_the_order_of_callbacks_changes_nothing():
    results = []
    for order in itertools.permutations(range(4)):
        callbacks = [RevealBatch(), SnapshotRefresh(every=1), IFOLogger(), SaddleMonitor()]
        fitted = fit(OwnModule(), stream(), *(callbacks[k] for k in order), max_steps=2)
        results.append((outcome(fitted.optimizers[0]), callbacks[2].refreshes, callbacks[3].records))
    assert results == [results[0]] * 24


def test_counters_agree_through_lightnings_wrapper():
    seen = []

    def look(fitted, module, *_):
        seen.append((outcome(module.optimizers()), outcome(fitted.optimizers[0])))

    expected = []
    plain_loop(DATA, after_step=lambda optimizer: expected.append((outcome(optimizer),) * 2))
    fit(minimax(), stream(), LambdaCallback(on_train_batch_end=look))
    assert seen == expected


def test_a_missing_reveal_batch_is_named_on_the_first_step():
    with pytest.raises(RuntimeError, match="RevealBatch"):
        fit(OwnModule(), stream(), IFOLogger(), SaddleMonitor())


@pytest.mark.filterwarnings("ignore:`max_epochs` was not set")
@pytest.mark.parametrize(
    "limits", [{"max_epochs": None}, {"max_epochs": 3, "min_epochs": 2}, {"max_epochs": -1, "min_steps": 99}]
)
def test_the_stream_is_never_replayed(limits):
    assert fitted_outcome(minimax(), stream(), **limits) == outcome(plain_loop(DATA))


@own_loader
def test_a_users_own_loader_is_read_once():
    fitted = trainer(RevealBatch(), max_epochs=3)
    fitted.fit(OwnModule(), DataLoader(TensorDataset(*DATA), batch_size=2))
    assert outcome(fitted.optimizers[0]) == outcome(plain_loop(DATA))


def test_manual_optimization_works():
    class Manual(OwnModule):
        def training_step(self, batch):
            self.optimizers().step()

    module = Manual()
    module.automatic_optimization = False
    assert fitted_outcome(module, stream(), RevealBatch()) == outcome(plain_loop(DATA))


def test_autocast_leaves_the_stage_in_full_precision():
    assert fitted_outcome(minimax(), stream(), precision="bf16-mixed") == outcome(plain_loop(DATA))


def test_double_precision_reaches_training_and_held_out_rows():
    single, double = minimax(), minimax()
    fit(single, stream(held_out=6))
    fit(double, stream(held_out=6), precision="64-true")
    assert double.problem.weight.dtype == torch.float64
    assert double.monitor.records[-1] == pytest.approx(single.monitor.records[-1], rel=1e-4)


def test_early_stopping_sees_the_monitors_values():
    stop = EarlyStopping("gradient_mapping", stopping_threshold=100.0, check_on_train_epoch_end=False)
    module = minimax()
    assert fit(module, stream(held_out=6), stop, val_check_interval=3).global_step == 3
    assert module.monitor.records[-1]["stage"] == 3


@pytest.mark.parametrize(
    ("callbacks", "options", "name"),
    [
        ([], {"gradient_clip_val": 1.0}, "gradient_clip_val"),
        ([], {"accumulate_grad_batches": 2}, "accumulate_grad_batches"),
        ([GradientAccumulationScheduler({0: 2})], {}, "GradientAccumulationScheduler"),
        ([], {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))}, "GradScaler"),
    ],
)
def test_settings_that_act_on_grad_are_refused(callbacks, options, name):
    with pytest.raises(ValueError, match=name):
        fit(minimax(), stream(), *callbacks, **options)


def test_a_modules_own_clipping_is_refused():
    class Clipping(OwnModule):
        def configure_gradient_clipping(self, optimizer, *_, **__):
            self.clip_gradients(optimizer, 1.0, "norm")

    with pytest.raises(ValueError, match="configure_gradient_clipping"):
        fit(Clipping(), stream(), RevealBatch())


@pytest.mark.parametrize("strategy", [FSDPStrategy, ModelParallelStrategy])
def test_strategies_that_split_the_model_are_refused_by_name(strategy):
    fitted = trainer()
    fitted._accelerator_connector.strategy = strategy()  # A Trainer takes FSDP only with a GPU.
    with pytest.raises(ValueError, match=strategy.__name__):
        RevealBatch().setup(fitted, minimax(), "fit")


def test_another_optimizer_is_refused():
    class WithAdam(OwnModule):
        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    with pytest.raises(TypeError, match="got Adam"):
        fit(WithAdam(), stream(), RevealBatch())


def test_bad_arguments_of_the_module_are_named():
    with pytest.raises(ValueError, match=r"no optimizer 'adam'.*csvre"):
        MinimaxModule(RobustRegression(3), "adam")
    with pytest.raises(TypeError, match="must be an instance"):
        MinimaxModule(RobustRegression)


@pytest.mark.parametrize("data", [DATA, {"features": DATA[0], "target": DATA[1]}])
def test_a_missing_field_is_named(data):
    with pytest.raises(ValueError, match=r"FairClassification .*protected"):
        fit(MinimaxModule(FairClassification(3)), StreamingDataModule(data))


class Weighted(Problem):
    """Least squares with a weight for each row."""

    fields = ("features", "target", "index")

    def __init__(self):
        super().__init__()
        self.x, self.y = torch.nn.Parameter(torch.zeros(3)), torch.nn.Parameter(torch.ones(24))

    def loss(self, batch):
        a, b, j = batch
        return (self.y[j] * (a @ self.x - b).square()).mean()

    def param_groups(self):
        return [{"params": [self.x]}, {"params": [self.y], "maximize": True, "constraint": cm.Simplex(24.0)}]

    def predict(self, features):
        return features @ self.x


@pytest.mark.parametrize("extra", [(), (torch.arange(24),), (DATA[1],)], ids=["none", "index", "protected"])
def test_rows_are_numbered_for_a_problem_that_asks(extra):
    problem = Weighted()
    optimizer = cm.CSVRG(problem.param_groups(), problem.loss, **OPTIONS)
    for batch in zip(*(field.split(8) for field in (*DATA, torch.arange(24))), strict=True):
        optimizer.observe(batch)
        optimizer.step()
    module = MinimaxModule(Weighted(), "csvrg", optimizer_options=OPTIONS)
    data = StreamingDataModule((*DATA, *extra), samples_per_stage=8, held_out=rows(50, seed=1))
    assert fitted_outcome(module, data) == outcome(optimizer)
    assert "held_out_rmse" in module.monitor.records[-1]
    assert "held_out_loss" not in module.monitor.records[-1]


@pytest.mark.filterwarnings("ignore::jsonargparse._deprecated.JsonargparseDeprecationWarning")
def test_the_stock_lightning_cli_fits_a_file(tmp_path, monkeypatch):
    from lightning.pytorch.cli import LightningCLI  # In Lightning 2.5 the import itself warns.

    lines = [
        f"{b:+.0f} 1:{a[0]!r} 2:{a[1]!r} 3:{a[2]!r}" for a, b in zip(*(f.tolist() for f in DATA), strict=True)
    ]
    (tmp_path / "rows").write_text("\n".join(lines))
    (tmp_path / "run.yaml").write_text(f"""
        model:
          problem: {{class_path: RobustRegression, init_args: {{features: 3}}}}
          optimizer: csvrg
          optimizer_options: {OPTIONS}
        data: {{data: rows, samples_per_stage: 2, held_out: 0.25}}
        trainer:
          max_epochs: 1
          accelerator: cpu
          callbacks: [{{class_path: SnapshotRefresh, init_args: {{alpha: 0.5}}}}]
    """)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["main.py", "fit", "--config", "run.yaml"])
    cli = LightningCLI(MinimaxModule, StreamingDataModule, seed_everything_default=False)
    expected = plain_loop([field[:18] for field in DATA], alpha=0.5)
    assert outcome(cli.trainer.optimizers[0]) == outcome(expected)
    assert len(list(tmp_path.rglob("config.yaml"))) == 1
