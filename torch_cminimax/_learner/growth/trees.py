"""Trees that LightGBM grows."""

import sys
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cminimax._learner.matrices import as_matrix
from torch_cminimax.problems._grown import LEAVES, ROUNDS, Forest

_SETTINGS = {
    "num_leaves": LEAVES,
    "learning_rate": 0.09,  # Below LightGBM's own, as the leaves' weights go on from there.
    "bagging_fraction": 0.85,
    "bagging_freq": 1,
    "feature_fraction_bynode": 0.8,  # A share for each whole tree would hide interactions from most trees.
    "lambda_l2": 0.1,  # Without any, a leaf of a rare class can take a value of thousands.
    "deterministic": True,
    "force_row_wise": True,
    "verbosity": -1,
}


def require_lightgbm() -> ModuleType:
    try:
        import lightgbm
    except ImportError as error:
        raise ImportError(
            "Trees are grown by LightGBM, which is not installed. Install it with: pip install lightgbm, "
            "or take this package's extra 'trees'."
        ) from error
    except OSError as error:
        raise ImportError(
            f"LightGBM is installed, but cannot be loaded: {error}. It needs OpenMP, which is libgomp1 on Debian "
            "and libomp in Homebrew."
        ) from error
    return lightgbm


def grow_forest(
    features: Tensor, target: Tensor, weight: Tensor, *, classes: int | None, seed: int
) -> Forest:
    """In float64 on the host. Without ``classes``, the target is a number."""
    labels = target.double().numpy()
    weights = (weight.double() / weight.mean()).numpy()
    start = _constant_scores(labels, weights, classes)
    if classes is None:
        labels = labels - start  # LightGBM keeps them in float32.
        task: dict[str, Any] = {"objective": "regression"}
    else:
        task = {"objective": "binary"} if classes == 2 else {"objective": "multiclass", "num_class": classes}
    lightgbm = require_lightgbm()
    first_scores = np.tile(start * bool(classes), (len(labels), 1)).ravel("F")
    rows = lightgbm.Dataset(as_matrix(features), labels, weight=weights, init_score=first_scores)
    # On macOS, torch and LightGBM each bring an OpenMP, and crash if both start threads.
    threads = 1 if sys.platform == "darwin" else torch.get_num_threads()
    settings = _SETTINGS | task | {"seed": seed, "num_threads": threads}
    booster = lightgbm.train(settings, rows, ROUNDS, keep_training_booster=True)
    forest = forest_of(booster.model_to_string(), features.shape[1], len(start))
    forest.note_ranges(features)
    forest.value[::ROUNDS] += torch.from_numpy(start)[:, None]
    return forest


def _constant_scores(labels: np.ndarray, weights: np.ndarray, classes: int | None) -> np.ndarray:
    """Where boosting starts. A class with no rows yet counts as rare, and not as impossible."""
    if classes is None:
        return np.average(labels, weights=weights, keepdims=True)
    logs = np.log(np.bincount(labels.astype(int), weights, classes) + 1)
    return np.diff(logs) if classes == 2 else logs - logs.mean()


def forest_of(model_file: str, features: int, outputs: int) -> Forest:
    """From LightGBM's text, which it writes far sooner than its JSON."""
    forest = Forest(features, outputs).double()
    arrays = {name: buffer.numpy() for name, buffer in forest.named_buffers()}
    divided = arrays["divided"]
    for number, text in enumerate(model_file.partition("end of trees")[0].split("\nTree=")[1:]):
        lines = dict(line.split("=") for line in text.splitlines()[1:] if line)
        round_number, output = divmod(number, outputs)
        tree = output * ROUNDS + round_number
        left = [int(child) for child in lines["left_child"].split()]
        # A leaf k is written as ~k. The leaf that is divided keeps its number on the left.
        for split in reversed(range(len(left))):
            divided[split, tree] = ~left[split] if left[split] < 0 else divided[left[split], tree]
        arrays["column"][: len(left), tree] = lines["split_feature"].split()
        arrays["limit"][: len(left), tree] = lines["threshold"].split()
        arrays["value"][tree, : len(left) + 1] = lines["leaf_value"].split()
        arrays["size"][tree, : len(left) + 1] = lines["leaf_count"].split() or 0
    return forest
