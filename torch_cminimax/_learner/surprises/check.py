"""The check of later rows, against a sample of the rows held. It keeps no state, and changes none."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_cminimax._history.sparse import select_rows
from torch_cminimax._learner.learner import Learner
from torch_cminimax._learner.surprises.columns import unusual_columns
from torch_cminimax._learner.surprises.loss import unusual_loss
from torch_cminimax.data import Encoding
from torch_cminimax.optim._base import history_of

_FEWEST_HELD = 50
_MOST_ROWS = 5000
_MOST_CELLS = 2_000_000


def surprises(
    learner: Learner,
    encoding: Encoding,
    new: Mapping[str, Tensor],
    held_out: Mapping[str, Tensor] | None,
    measures: Mapping[str, float],
) -> list[str]:
    """A sentence for each way in which the ``new`` rows are unusual. The learner must have grown to take them.

    ``measures`` are the latest ones, of which the progressive are used.
    """
    history = history_of(learner.optimizer)
    if history is None or len(history) < _FEWEST_HELD:
        return []
    size = _MOST_ROWS if encoding.sparse else min(_MOST_ROWS, max(_MOST_CELLS // encoding.width, 500))
    taken = history.take(_spread(len(history), size))
    held = {name: field.cpu() for name, field in zip(learner.problem.fields, taken, strict=True)}
    if not held.keys() >= {"features", "target"}:
        return []
    new = _sample(new, size)
    loss = unusual_loss(learner, held, new, held_out and _sample(held_out, size), measures)
    return [*loss, *unusual_columns(encoding, held, new)]


def _sample(fields: Mapping[str, Tensor], size: int) -> dict[str, Tensor]:
    rows = _spread(len(fields["target"]), size)
    return {name: select_rows(field, rows) for name, field in fields.items()}


def _spread(rows: int, size: int) -> Tensor:
    """In order, and at random, since even steps could keep time with a pattern in the rows."""
    if rows <= size:
        return torch.arange(rows)
    return torch.randint(rows, (size,), generator=torch.Generator().manual_seed(0)).unique()
