"""A user's program, written against release 0.1.0. Never adapt it to a later release.

It prints its results as JSON. With release 0.1.0 on the path, it wrote ``program_0_1_0.json``.
"""

import contextlib
import importlib
import inspect
import json
import sys
import typing
from pathlib import Path

import lightning
import torch

import torch_cminimax as cm
from torch_cminimax.cli import main
from torch_cminimax.data import Encoding, read
from torch_cminimax.lightning import MinimaxModule, StreamingDataModule
from torch_cminimax.problems import Problem, RobustRegression

FEATURES = torch.arange(120, dtype=torch.float64).square().sin().view(40, 3)
TARGET = FEATURES.sum(1) + torch.arange(40).cos()
OPTIONS = {"lr": 0.02, "inner_steps": 5, "engine": "eager", "seed": 0}


class ZeroMean(cm.Constraint):
    def project(self, x):
        return x - x.mean()


class Shifted(Problem):
    def __init__(self, features):
        super().__init__()
        self.weight, self.shift = (torch.nn.Parameter(torch.zeros(features)) for _ in range(2))

    def predict(self, features):
        return features @ self.weight

    def loss(self, batch):
        a, b = batch
        return (self.predict(a + self.shift) - b).square().mean() - 4 * self.shift.square().sum()

    def param_groups(self):
        return [
            {"params": [self.weight], "constraint": cm.L2Ball(1.0)},
            {"params": [self.shift], "maximize": True, "constraint": ZeroMean()},
        ]


def heavy_ball_step(oracle, state, *, lr, rows):
    z, direction = state
    direction = 0.5 * direction + oracle(z, rows)
    return oracle.project(z - lr * direction), direction


class HeavyBall(cm.ContinualOptimizer):
    def run_stage(self, stage, z):
        state = z, stage.memory.get("direction", torch.zeros_like(z))
        inputs = {"lr": self.rates(stage, z), "rows": stage.draw(stage.rows, self.batch_size)}
        z, stage.memory["direction"] = stage.repeat(heavy_ball_step, state, self.steps_in(stage), **inputs)
        return z


def own_loop(method, **options):
    """It saves and resumes at every stage."""
    problem, saved = Shifted(3).double(), None
    for batch in zip(FEATURES.split(8), TARGET.split(8), strict=True):
        optimizer = method(problem.param_groups(), problem.loss, **OPTIONS | options)
        if saved:
            optimizer.load_state_dict(saved)
        optimizer.observe(batch)
        optimizer.step()
        saved = optimizer.state_dict()
    counters = [optimizer.stage, optimizer.samples, optimizer.ifo, optimizer.refreshes]
    return [*problem.weight.tolist(), cm.gradient_mapping(optimizer), *counters]


def under_lightning():
    module = MinimaxModule(RobustRegression(3).double(), cm.CSVRG, optimizer_options=OPTIONS)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=StreamingDataModule((FEATURES, TARGET), samples_per_stage=4, held_out=0.2))
    return [
        module.monitor.records[-1][name] for name in ("stage", "ifo", "gradient_mapping", "held_out_rmse")
    ]


def from_files():
    lines = [
        f"{a:.3f},{'xyz'[k % 3]},{'FM'[k % 2]},{'yes' if a > 0 else 'no'}\n" for k, a in enumerate(TARGET)
    ]
    for name, part in (("monday.csv", lines[:30]), ("tuesday.csv", lines[30:])):
        Path(name).write_text("income,city,sex,approved\n" + "".join(part))
    flags = "--problem fairness --protected sex --samples-per-stage 5 --lr 0.1 --inner-steps 5 --engine eager"
    assert main(f"fit monday.csv {flags} --dtype float64 --out run".split()) == 0
    assert main(["fit", "tuesday.csv", "--resume", "run"]) == 0
    assert main(["predict", "run", "tuesday.csv", "--out", "predictions.csv"]) == 0
    summary, table = json.loads(Path("run/summary.json").read_text()), read("predictions.csv")
    encoding = Encoding.fit(read("monday.csv"), task="binary", protected="sex")
    return [
        *(summary[name] for name in ("stages", "samples", "ifo", "gradient_mapping")),
        *map(float, table.cells(table.columns[1])),
        *encoding.encode(read("tuesday.csv")).features[0].tolist(),
    ]


def results():
    return {
        "CSVRG": own_loop(cm.CSVRG, alpha=0.3),
        "CSVRE": own_loop(cm.CSVRE, eta=0.9),
        "SVRG": own_loop(cm.SVRG, outer_steps=2),
        "HeavyBall": own_loop(HeavyBall),
        "Lightning": under_lightning(),
        "files": from_files(),
    }


def interface():
    """Every public name and method, with the names of its arguments."""
    found = {}
    for package in ("", ".optim", ".problems", ".lightning", ".data", ".cli"):
        module = importlib.import_module(f"torch_cminimax{package}")
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{package}.{name}"] = arguments(value)
            own = [kind for kind in getattr(value, "__mro__", ()) if kind.__module__.startswith(cm.__name__)]
            for member in {member for kind in own for member in vars(kind) if not member.startswith("_")}:
                if inspect.isroutine(method := getattr(value, member)):
                    found[f"{package}.{name}.{member}"] = arguments(method)
    return dict(sorted(found.items()))


def arguments(value):
    names = []
    with contextlib.suppress(TypeError, ValueError):
        for name, parameter in inspect.signature(value).parameters.items():
            if name.startswith("_") and parameter.default is parameter.empty:
                return ""  # Only the library builds this class.
            if parameter.kind != parameter.VAR_KEYWORD:
                names.append(name)
            elif typing.get_origin(parameter.annotation) is typing.Unpack:
                names += typing.get_args(parameter.annotation)[0].__annotations__
    return " ".join(name for name in names if not name.startswith("_"))


if __name__ == "__main__":
    with contextlib.redirect_stdout(sys.stderr):
        found = {"results": results(), "interface": interface()}
    print(json.dumps(found, indent=0))
