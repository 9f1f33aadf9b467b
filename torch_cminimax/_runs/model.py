"""A saved run as a module that predicts."""

import math
import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax._errors import CheckpointError
from torch_cminimax._lookup import find_problem, name_of, predicts
from torch_cminimax._runs.files import read_tensors, refusing_damage
from torch_cminimax._runs.folder import STATUS_KEY, RunFolder
from torch_cminimax.problems import Problem

if TYPE_CHECKING:
    from torch_cminimax.data import Encoding, Table


class TrainedModel(nn.Module):
    """What ``load_run`` gives. Calling it on encoded features gives the problem's scores.

    Attributes:
        problem: The trained problem, adversary included.
        encoding: How the run turns rows into features, and scores into labels.
        read_options: The keywords of ``read`` that later files inherit.
    """

    def __init__(self, problem: Problem, encoding: "Encoding", read_options: dict[str, Any]) -> None:
        super().__init__()
        self.problem, self.encoding, self.read_options = problem, encoding, read_options

    def forward(self, features: Tensor) -> Tensor:
        return self.problem(features)

    def predict(self, data: "str | os.PathLike[str] | Table") -> np.ndarray:
        """A label, or a number on the target's own scale, for each row of a table, file or data set.

        A file is read with the run's reading options, and its empty rows are named in a warning. For other
        options, pass ``read(path, ...)``.
        """
        table = data
        if isinstance(table, str | os.PathLike):
            table = self.encoding.read(table, **self.read_options)
            for gap in table.gaps:
                warnings.warn(f"{table.source}: {gap}", stacklevel=2)
        return self.encoding.decode(score(self, table)[0])


@torch.no_grad()
def score(model: TrainedModel, table: "Table") -> tuple[Tensor, tuple[str, ...]]:
    """The problem's scores for each row, and the notes on encoding them."""
    like = next(model.parameters())
    rows = model.encoding.encode(table, targets=False, dtype=like.dtype)
    if not predicts(type(model.problem)):
        raise ValueError(
            f"{name_of(type(model.problem))} predicts nothing. Its result is its parameters, "
            "which Python reads as torch_cminimax.load_run(DIR).problem."
        )
    return fit_to_classes(model(rows.features.to(like.device)), model.encoding), rows.notes


def fit_to_classes(scores: Tensor, encoding: "Encoding") -> Tensor:
    """The encoding names a new class before the model has trained on it, and a model has room for two at least."""
    if encoding.task != "classification":
        return scores
    return nn.functional.pad(scores, (0, len(encoding.classes or ()) - scores.shape[1]), value=-math.inf)


def load_run(folder: str | os.PathLike[str]) -> TrainedModel:
    """The model of a ``cminimax fit`` run as of its last checkpoint, on the CPU and in eval mode.

    Raises:
        CheckpointError: If the folder holds no run, a damaged one, or one from a newer release.
    """
    run = RunFolder(folder)
    description = run.read_description()
    if not run.checkpoint.exists():
        raise CheckpointError(
            f"{run.path} has no checkpoint yet. Finish the run with: cminimax fit --resume {run.path}"
        )
    with refusing_damage(run.description):
        settings, read_options = description["settings"], description["read_options"]
        name, sizes, options = settings["problem"], description["sizes"], settings["problem_options"]
        dtype = getattr(torch, settings["dtype"])
    kind = find_problem(name)
    with refusing_damage(run.checkpoint):
        checkpoint = read_tensors(run.checkpoint)
        sizes = checkpoint[STATUS_KEY].get("sizes", sizes)
    with refusing_damage(run.description), torch.random.fork_rng(devices=[]):
        model = TrainedModel(
            kind(**problem_arguments(sizes, options)).to(dtype), load_encoding(run), read_options
        )
    with refusing_damage(run.checkpoint):
        model.load_state_dict(checkpoint["state_dict"])
    return model.eval()


def problem_arguments(sizes: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Options overrule what the data decided, but for class weights, which it turned from labels into a list."""
    return sizes | options | {name: value for name, value in sizes.items() if name == "class_weight"}


def load_encoding(run: RunFolder) -> "Encoding":
    from torch_cminimax.data import Encoding  # Not above, as it loads pandas and scikit-learn.

    with refusing_damage(run.encoding):
        return Encoding.load(run.encoding)
