"""A user's program, written against release 0.2.0. Never adapt it to a later release.

With that release on the path, ``python -m tests.releases.program_0_2_0`` wrote ``program_0_2_0.json`` and
``pickles-0.2.0.gz``.
"""

import gzip
import importlib
import inspect
import json
import pickle
from pathlib import Path

import torch

import torch_cminimax as cm
from tests.releases.program_0_1_0 import arguments
from torch_cminimax import problems
from torch_cminimax.data import Encoding, read
from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

RESULTS, PICKLES = Path(__file__).with_suffix(".json"), Path(__file__).with_name("pickles-0.2.0.gz")

FEATURES = torch.arange(1500, dtype=torch.float64).square().sin().view(500, 3)
FEATURES[17::41] *= 4  # Rows so large that they are probed, and drawn more often.
FEATURES[150] *= 15
TARGET = FEATURES.sum(1).tanh() + torch.arange(500).cos()
LABEL, GROUP = (TARGET > 0).long(), (FEATURES[:, 0] > 0.2).long()
LOANS = "income;applied;city;approved\n" + "".join(
    f"{k},5;{13 + k}/02/2024;{'NS'[k % 2]};{k % 3 > 0}\n" for k in range(9)
)


class Counting(cm.CSVRG):
    def run_stage(self, stage, z):
        stage.memory["stages"] = stage.memory.get("stages", 0) + 1
        return super().run_stage(stage, z) * (1 - 1e-3 / stage.memory["stages"])


class Careful(cm.CSVRE):
    def automatic_lr(self, stage, z):
        return super().automatic_lr(stage, z) / (1 + float(z.norm()))


class RunningMean(cm.ContinualOptimizer):
    def run_stage(self, stage, z):
        total = stage.memory.get("total", 0.0) + len(stage.new) * stage.operator(z, stage.new)
        stage.memory["total"] = total
        return stage.project(z - 0.01 * total / len(stage.rows))


def outcome(problem, optimizer):
    point = torch.cat([p.detach().flatten() for p in problem.parameters()]).tolist()
    return [
        *point,
        *optimizer.step_sizes,
        optimizer.stage,
        optimizer.held,
        optimizer.ifo,
        optimizer.refreshes,
    ]


def go_on(optimizer, data):
    """Rows 400 to 499, by every way that there is."""
    for row in range(400, 440):
        optimizer.observe(tuple(field[row : row + 1] for field in data))
        optimizer.step()
    optimizer.forget([405, 431])
    optimizer.step()
    optimizer.stream(tuple(field[440:] for field in data), samples_per_stage=20)


def run(problem, method, data, **options):
    optimizer = method(problem.param_groups(), problem.loss, seed=0, engine="native", **options)
    optimizer.stream(tuple(field[:400] for field in data))
    go_on(optimizer, data)
    return outcome(problem, optimizer)


def game(method, **options):
    return run(problems.RobustRegression(3).double(), method, (FEATURES, TARGET), **options)


def fair(**options):
    problem = problems.Classification(3, fairness="equalized_odds", bound=0.05).double()
    return run(problem, cm.AutoSaddle, (FEATURES, LABEL, GROUP), budget=60, **options)


RUNS = {
    "AutoSaddle": lambda: game(cm.AutoSaddle, budget=30),
    "AutoSaddle in a window": lambda: game(cm.AutoSaddle, budget=30, window=120),
    "CSVRG": lambda: game(cm.CSVRG, inner_steps=5),
    "CSVRE in a window": lambda: game(cm.CSVRE, inner_steps=5, window=120),
    "Counting": lambda: game(Counting, inner_steps=5),
    "Careful": lambda: game(Careful, inner_steps=5),
    "RunningMean in a window": lambda: game(RunningMean, window=120),
    "Fairness": fair,
    "Fairness in a window": lambda: fair(window=300),
}


def learners():
    """Whole objects, after 400 rows."""
    X, problem = FEATURES.numpy(), problems.RobustRegression(3).double()
    optimizer = cm.AutoSaddle(problem.param_groups(), problem.loss, budget=30, window=120, seed=0)
    optimizer.stream((FEATURES[:400], TARGET[:400]))
    options = {"budget": 30, "samples_per_stage": 5, "random_state": 0}
    classifier = ContinualClassifier(fairness="demographic_parity", bound=0.05, **options)
    classifier.partial_fit(X[:400], LABEL[:400].numpy(), sensitive_features=GROUP[:400].numpy())
    regressor = ContinualRegressor(window=200, **options).partial_fit(X[:400], TARGET[:400].numpy())
    Path("loans.csv").write_text(LOANS)
    table = read("loans.csv")
    Path("loans.csv").unlink()
    return problem, optimizer, classifier, regressor, table, Encoding.fit(table, task="binary")


def continued(problem, optimizer, classifier, regressor, table, encoding):
    X = FEATURES.numpy()
    go_on(optimizer, (FEATURES, TARGET))
    classifier.partial_fit(X[400:], LABEL[400:].numpy(), sensitive_features=GROUP[400:].numpy())
    regressor.partial_fit(X[400:], TARGET[400:].numpy())
    predictions = [*classifier.predict_proba(X[:5])[:, 1], *regressor.predict(X[:5])]
    return [
        *outcome(problem, optimizer),
        *map(float, predictions),
        *encoding.encode(table).features[0].tolist(),
    ]


def interface():
    """Every public name and method, with the names of its arguments."""
    listed = {}
    for package in ("", ".optim", ".losses", ".problems", ".estimators", ".lightning", ".data", ".cli"):
        module = importlib.import_module(f"torch_cminimax{package}")
        for name in module.__all__:
            value = getattr(module, name)
            listed[f"{package}.{name}"] = arguments(value)
            own = [kind for kind in getattr(value, "__mro__", ()) if kind.__module__.startswith(cm.__name__)]
            for member in {member for kind in own for member in vars(kind) if not member.startswith("_")}:
                if inspect.isroutine(method := inspect.getattr_static(value, member)):
                    listed[f"{package}.{name}.{member}"] = arguments(method)
    return dict(sorted(listed.items()))


if __name__ == "__main__":
    PICKLES.write_bytes(gzip.compress(pickled := pickle.dumps(learners())))
    results = {name: run() for name, run in RUNS.items()} | {"pickles": continued(*pickle.loads(pickled))}
    RESULTS.write_text(json.dumps({"results": results, "interface": interface()}, indent=0))
