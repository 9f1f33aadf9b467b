"""A saved run as a module that predicts."""

import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax._errors import CheckpointError, warn
from torch_cminimax._learner.reasons import BASE, column_parts
from torch_cminimax._learner.sizes import build_problem, grows
from torch_cminimax._lookup import find_problem, name_of, predicts
from torch_cminimax._runs.files import read_tensors, refusing_damage
from torch_cminimax._runs.folder import STATUS_KEY, RunFolder
from torch_cminimax.problems import Problem
from torch_cminimax.problems._classification import at_cutoff

if TYPE_CHECKING:
    import pandas as pd

    from torch_cminimax.data import Encoding, Table

USUAL_ROW_KEY = "usual_row"
"""In a checkpoint. Without it, as from release 0.2.0, columns' parts are measured from features of zero."""


class TrainedModel(nn.Module):
    """What ``load_run`` gives. Calling it on encoded features gives the problem's scores.

    Attributes:
        problem: The trained problem, adversary included.
        encoding: How the run turns rows into features, and scores into labels.
        read_options: The keywords of ``read`` that later files inherit.
        usual_row: The mean features of the rows held, from which ``explain`` measures.
    """

    def __init__(self, problem: Problem, encoding: "Encoding", read_options: dict[str, Any]) -> None:
        super().__init__()
        self.usual_row = torch.zeros(0)
        self.problem, self.encoding, self.read_options = problem, encoding, read_options

    def forward(self, features: Tensor) -> Tensor:
        return self.problem(features)

    def predict(self, data: Any) -> np.ndarray:
        """A label, or a number on the target's own scale, for each row. A yes begins at the run's threshold.

        Args:
            data: A pandas or Polars frame, a ``Table``, a file or a data set's name. A file is read with the run's
                reading options, and its empty rows are named in a warning. For others, pass ``read(path, ...)``.
        """
        return self.encoding.decode(at_cutoff(self._scores(data), self.problem))

    def predict_proba(self, data: Any) -> np.ndarray:
        """For each row of what ``predict`` takes, the probability of each of ``encoding.classes``."""
        if self.encoding.task != "classification":
            raise ValueError(
                f"{name_of(type(self.problem))} gives no probabilities. Use predict, or --problem classification."
            )
        return self._scores(data).double().softmax(1).cpu().numpy()

    def explain(self, data: Any) -> "pd.DataFrame":
        """For each row of what ``predict`` takes, each column's part in its score, and the rest in a column ``base``.

        They add up to a regression's prediction, the positive class's logit, or of more classes the highest score.
        """
        import pandas as pd

        dtype = next(self.parameters()).dtype
        found = parts(self, self.encoding.encode(self._table(data), targets=False, dtype=dtype).features)
        return found.set_axis(data.index) if isinstance(data, pd.DataFrame) else found

    def _scores(self, data: Any) -> Tensor:
        scores, notes = score(self, self._table(data))
        for note in notes:
            if note.endswith("Has its unit changed?"):  # Missing cells and new categories are to be expected.
                warn(note)
        return scores

    def _table(self, data: Any) -> "Table":
        from torch_cminimax._learner.frames import is_frame, table_of  # Not above, as it loads pandas.
        from torch_cminimax.data import Table

        if isinstance(data, str | os.PathLike):
            data = self.encoding.read(data, **self.read_options)
            for gap in data.gaps:
                warn(f"{data.source}: {gap}")
        if is_frame(data):
            return table_of(data, self.encoding, self.read_options.get("missing"))
        if not isinstance(data, Table):
            raise TypeError(
                f"predict takes a frame, a Table, a file or a data set's name, not {type(data).__name__}. "
                "For encoded features, call the model itself."
            )
        return data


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


def parts(model: TrainedModel, features: Tensor) -> "pd.DataFrame":
    """What ``explain`` gives, for rows that are encoded."""
    import pandas as pd

    from torch_cminimax.data._encoding.encoding import source_columns

    problem: Any = model.problem
    if not grows(type(problem)):
        raise ValueError(
            f"{name_of(type(problem))} gives no reasons. Start a run with --problem classification or regression."
        )
    encoding = model.encoding
    usual = nn.functional.pad(model.usual_row, (0, encoding.width - len(model.usual_row)))
    names, values = column_parts(problem, features.to(problem.weight), usual, source_columns(encoding))
    found = pd.DataFrame(values.cpu().numpy(), columns=names)
    if encoding.classes is None:  # The model predicts a standardized target.
        zero, one = encoding.decode(np.array([0.0, 1.0]))
        found *= one - zero
        found[BASE] += zero
    return found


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
    return RunFolder(folder).read_whole(_load_model)


def _load_model(run: RunFolder) -> TrainedModel:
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
        options = options | checkpoint[STATUS_KEY].get("rule", {})
    encoding = load_encoding(run)
    with refusing_damage(run.description):
        problem: Any = build_problem(kind, sizes, options).to(dtype)
    model = TrainedModel(problem, encoding, read_options)
    with refusing_damage(run.checkpoint):
        model.load_state_dict(checkpoint["state_dict"])
    if (usual := checkpoint.get(USUAL_ROW_KEY)) is not None:
        model.usual_row = usual.clone()
    if grows(kind):  # The encoding has a new category before the model has trained on it.
        problem.grow(features=encoding.width)
    return model.eval()


def load_encoding(run: RunFolder) -> "Encoding":
    from torch_cminimax.data import Encoding  # Not above, as it loads pandas and scikit-learn.

    with refusing_damage(run.encoding):
        return Encoding.load(run.encoding)
