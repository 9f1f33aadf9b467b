"""Accuracy against fairness on Adult as beta varies, beside scikit-learn's logistic regression.

    python -m benchmarks.fairness_tradeoff

Each beta is one `cminimax fit` of adult.data. All models see the same features, without sex, and are
measured on adult.test by the same code.
"""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from torch_cminimax import load_run
from torch_cminimax.cli import main as cminimax
from torch_cminimax.data import Encoded, Encoding, read

BETAS = (0, 0.5, 4, 16, 64, 256)
FIT = ("fit", "adult", "--problem", "fairness", "--samples-per-stage", "50")


def measures(scores: np.ndarray, rows: Encoded) -> list[float]:
    chosen, rich, female = scores > 0, np.asarray(rows.target) > 0, np.asarray(rows.protected) > 0

    def gap(among: np.ndarray) -> float:
        return abs(chosen[among & female].mean() - chosen[among & ~female].mean())

    parity, odds = gap(np.ones_like(rich)), max(gap(rich), gap(~rich))
    return [(chosen == rich).mean(), roc_auc_score(rich, scores), parity, odds]


def show(model: str, scores: np.ndarray, rows: Encoded, gradient_mapping: str = "") -> None:
    cells = [model, *(f"{value:.3f}" for value in measures(scores, rows)), gradient_mapping]
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    table = read("adult")
    encoding = Encoding.fit(table, task="binary", fairness=True)
    training, test = encoding.encode(table), encoding.encode(read("adult.test"))
    print("| Model | Accuracy | AUC | Demographic parity | Equalized odds | Gradient mapping |")
    print("|---" * 6 + "|")
    baseline = LogisticRegression(max_iter=1000).fit(training.features.numpy(), training.target)
    show("scikit-learn", baseline.decision_function(test.features.numpy()), test)
    for beta in BETAS:
        with tempfile.TemporaryDirectory() as run, contextlib.redirect_stdout(io.StringIO()):
            if status := cminimax([*FIT, f"--problem-options.beta={beta}", "--out", run]):
                raise SystemExit(status)
            scores = load_run(run)(test.features).detach().numpy()
            summary = json.loads(Path(run, "summary.json").read_text())
        show(f"β = {beta}", scores, test, f"{summary['gradient_mapping']:.1e}")
    show("always ≤50K", np.zeros(len(test)), test)


if __name__ == "__main__":
    main()
