"""Wide sparse rows: the time to come near the optimum, against scikit-learn's SAGA, and the memory of a run.

The task is logistic regression with λ = 1e-5 on news20, with rows of length 1 and the labels above 10 against the
rest. SAGA is given the fewest epochs that suffice. AutoSaddle has all rows at once and nothing tuned but its budget,
which only says when to stop. Times are the processor's, on one thread, and the best of several runs.
"""

import gc
import resource
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import scipy.sparse
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize
from torch import Tensor

import torch_cminimax as cm
from benchmarks._common import parser
from torch_cminimax.data import Encoding, read

PENALTY, WANTED = 1e-5, 1e-4
BUDGETS = (12, 16, 20, 24, 28, 32, 40, 48, 64, 96, 128, 256, 1024, 4096)


def news20() -> tuple[scipy.sparse.csr_array, np.ndarray]:
    table = read("news20")
    rows = Encoding.fit(table, task="regression", scale=False).encode(table)
    a = rows.features if rows.features.is_sparse_csr else rows.features.to_sparse_csr()
    parts = a.values().double().numpy(), a.col_indices().int().numpy(), a.crow_indices().int().numpy()
    return normalize(scipy.sparse.csr_array(parts, shape=a.shape)), (
        rows.target > min(10, rows.target.mean())
    ).numpy()


def as_tensor(a: scipy.sparse.csr_array) -> Tensor:
    parts = map(
        torch.from_numpy, (a.indptr.astype(np.int64), a.indices.astype(np.int64), a.data.astype(np.float32))
    )
    return torch.sparse_csr_tensor(*parts, a.shape, check_invariants=False)


def loss(w: Tensor, batch: tuple[Tensor, Tensor]) -> Tensor:
    a, b = batch
    return torch.nn.functional.binary_cross_entropy_with_logits(a @ w, b) + PENALTY / 2 * w.square().sum()


def peer(a: scipy.sparse.csr_array, b: np.ndarray, **options) -> tuple[float, np.ndarray]:
    model, start = (
        LogisticRegression(C=1 / (PENALTY * len(b)), fit_intercept=False, **options),
        time.process_time(),
    )
    w = model.fit(a, b).coef_[0]
    return time.process_time() - start, w


def ours(batch: tuple[Tensor, Tensor], budget: int) -> tuple[float, np.ndarray]:
    """The time includes tracing the loss, and not compiling it, which an earlier run has done."""
    w, start = torch.zeros(batch[0].shape[1], requires_grad=True), time.process_time()
    optimizer = cm.AutoSaddle([w], partial(loss, w), budget=budget, seed=0)
    optimizer.observe(batch)
    optimizer.step()
    return time.process_time() - start, w.detach().double().numpy()


def memory(features: int) -> None:
    """The growth of the process's peak, in vectors of float32, from a run on 100 features to one on so many."""
    peaks = []
    for width in (100, features):
        random = np.random.default_rng(0)
        a = (
            scipy.sparse.random_array((2000, width), density=50 / width, format="csr", random_state=random)
            / 4
        )
        w = torch.zeros(width, requires_grad=True)
        optimizer = cm.AutoSaddle([w], partial(loss, w), budget=30, seed=0)
        optimizer.stream((as_tensor(a), (torch.arange(2000) % 2).float()), samples_per_stage=200)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    dense = (x.untyped_storage() for x in gc.get_objects() if type(x) is Tensor and x.layout == torch.strided)
    held = sum({storage.data_ptr(): storage.nbytes() for storage in dense}.values())
    grown, vector = peaks[1] - peaks[0], 4 * features
    print(
        f"{features:,} features: tensors take {held / vector:.0f} vectors, and the peak grew by {grown / vector:.0f}"
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--memory", type=int, metavar="FEATURES", help="measure only the memory")
    given = options.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", category=ConvergenceWarning)
    warnings.filterwarnings("ignore", "Sparse CSR")
    if given.memory:
        memory(given.memory)
        return
    # First, since a new process inherits this one's peak.
    command = [sys.executable, "-m", __spec__.name, "--memory", str(10_000 if given.tiny else 1_000_000)]
    subprocess.run(command, check=True)
    a, b = news20()

    def objective(w: np.ndarray) -> float:
        return np.logaddexp(0, np.where(b, -1, 1) * (a @ w)).mean() + PENALTY / 2 * w @ w

    least, batch = (
        objective(peer(a, b, tol=1e-10, max_iter=5000)[-1]),
        (as_tensor(a), torch.from_numpy(b).float()),
    )
    runs = {
        "SAGA, epochs": (
            range(1, 1000),
            lambda epochs: peer(a, b, solver="saga", tol=0, max_iter=epochs, random_state=0),
        ),
        "AutoSaddle, budget": (BUDGETS, partial(ours, batch)),
    }
    enough = {
        name: next(x for x in tried if objective(run(x)[-1]) - least < WANTED)
        for name, (tried, run) in runs.items()
    }
    rounds = [
        [run(enough[name])[0] for name, (_, run) in runs.items()] for _ in range(1 if given.tiny else 5)
    ]
    for name, seconds in zip(runs, best := np.min(rounds, 0), strict=True):
        print(f"{name} {enough[name]}: {seconds:.3f} s ({seconds / best[0]:.1f} times SAGA's)")


if __name__ == "__main__":
    main()
