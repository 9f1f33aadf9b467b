"""Trees that LightGBM grows."""

import sys
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_cminimax.problems._grown import LEAVES, ROUNDS, Forest

_SETTINGS = {
    "num_leaves": LEAVES,
    "learning_rate": 0.08,  # Below LightGBM's own, as the leaves' weights go on from there.
    "feature_fraction": 0.6,
    "lambda_l2": 0.1,  # Without any, a leaf of a rare class can take a value of thousands.
    "deterministic": True,
    "force_col_wise": True,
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
    rows = lightgbm.Dataset(_as_matrix(features), labels, weight=weights, init_score=first_scores)
    # On macOS, torch and LightGBM each bring an OpenMP, and crash if both start threads.
    threads = 1 if sys.platform == "darwin" else torch.get_num_threads()
    booster = lightgbm.train(_SETTINGS | task | {"seed": seed, "num_threads": threads}, rows, ROUNDS)

    forest = Forest(len(start)).double()
    arrays = [tensor.numpy() for tensor in (forest.divided, forest.column, forest.limit, forest.value)]
    for number, tree in enumerate(booster.dump_model()["tree_info"]):
        round_number, output = divmod(number, len(start))
        _copy_node(tree["tree_structure"], output * ROUNDS + round_number, 0, arrays)
    forest.value[::ROUNDS] += torch.from_numpy(start)[:, None]
    return forest


def _constant_scores(labels: np.ndarray, weights: np.ndarray, classes: int | None) -> np.ndarray:
    """Where boosting starts. A class with no rows yet counts as rare, and not as impossible."""
    if classes is None:
        return np.average(labels, weights=weights, keepdims=True)
    logs = np.log(np.bincount(labels.astype(int), weights, classes) + 1)
    return np.diff(logs) if classes == 2 else logs - logs.mean()


def _as_matrix(features: Tensor) -> Any:
    if features.layout == torch.strided:
        return features.numpy()
    parts = features.values(), features.col_indices(), features.crow_indices()
    return scipy.sparse.csr_matrix(tuple(part.numpy() for part in parts), shape=features.shape)


def _copy_node(node: dict[str, Any], tree: int, leaf: int, arrays: list[np.ndarray]) -> None:
    divided, column, limit, value = arrays
    if "split_index" not in node:
        value[tree, leaf] = node["leaf_value"]
        return
    split = node["split_index"]
    divided[split, tree] = leaf
    column[split, tree] = node["split_feature"]
    limit[split, tree] = node["threshold"]
    _copy_node(node["left_child"], tree, leaf, arrays)
    _copy_node(node["right_child"], tree, split + 1, arrays)
