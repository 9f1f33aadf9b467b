"""A saved run as a module that predicts."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax._errors import CheckpointError
from torch_cminimax._lookup import find_problem, name_of, predicts
from torch_cminimax._runs.files import read_tensors, refusing_damage
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax.problems import Problem

if TYPE_CHECKING:
    from torch_cminimax.data import Encoded, Encoding, Table


class TrainedModel(nn.Module):
    """What ``load_run`` gives. Calling it on encoded features gives the problem's scores.

    Attributes:
        problem: The trained problem, adversary included.
        encoding: How the run turns rows into features, and scores into labels.
    """

    def __init__(self, problem: Problem, encoding: "Encoding", read_options: dict[str, Any]) -> None:
        super().__init__()
        self.problem, self.encoding, self._read_options = problem, encoding, read_options

    def forward(self, features: Tensor) -> Tensor:
        return self.problem(features)

    def predict(self, data: "str | os.PathLike[str] | Table") -> np.ndarray:
        """A label, or a number on the target's own scale, for each row of a table, file or data set.

        A file is read with the run's reading options. For others, pass ``read(path, ...)``.
        """
        from torch_cminimax.data import Table, read

        table = data if isinstance(data, Table) else read(data, **self._read_options)
        return self.encoding.decode(self._scores(self._encode(table)))

    def _encode(self, table: "Table") -> "Encoded":
        return self.encoding.encode(table, targets=False, dtype=next(self.parameters()).dtype)

    @torch.no_grad()
    def _scores(self, rows: "Encoded") -> Tensor:
        if not predicts(type(self.problem)):
            raise ValueError(
                f"{name_of(type(self.problem))} predicts nothing. Its result is its parameters, "
                "which Python reads as torch_cminimax.load_run(DIR).problem."
            )
        return self(rows.features.to(next(self.parameters()).device))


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
    with refusing_damage(run.description), torch.random.fork_rng(devices=[]):
        model = TrainedModel(kind(**sizes | options).to(dtype), load_encoding(run), read_options)
    with refusing_damage(run.checkpoint):
        model.load_state_dict(read_tensors(run.checkpoint)["state_dict"])
    return model.eval()


def load_encoding(run: RunFolder) -> "Encoding":
    from torch_cminimax.data import Encoding  # Not above, as it loads pandas and scikit-learn.

    with refusing_damage(run.encoding):
        return Encoding.load(run.encoding)
