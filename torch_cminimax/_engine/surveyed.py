"""A part of a loss that needs statistics of the rows held, which ``survey.py`` keeps current."""

import copy
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_cminimax import _torch_internals
from torch_cminimax._engine.objective import Objective
from torch_cminimax._engine.tracing.recording import determined_by
from torch_cminimax._engine.tracing.tallies import GATHERED, Tally
from torch_cminimax._history.ranks import Ranks

MEET: ContextVar[Callable[["Surveyed", tuple[Tensor, ...]], bool] | None] = ContextVar("meet", default=None)
"""While an optimizer calls the loss, its survey's ``meet``."""


class Requirement(NamedTuple):
    values: Tensor
    are_right: Tensor
    complaint: str
    """It has a place for the first wrong value."""


class Surveyed(nn.Module):
    """A part of a loss whose buffers hold statistics of the rows. Its ``forward`` calls ``_evaluate``."""

    is_audited = False
    is_studied = False
    """Whether it needs more of the rows than ``sums`` can cheaply give. No part is both audited and studied."""
    keeps_its_value: ClassVar[bool] = True
    """False if its value is zero, and not the function whose gradients it gives."""
    rows: Tensor
    counted_at: Tensor
    """How many rows had come and left at the last count."""
    audited_at: Tensor
    """The optimizer's gradient calls at the last audit, or as ``counted_at`` for the last study."""

    def __init__(self) -> None:
        super().__init__()
        for name in ("rows", "counted_at", "audited_at"):
            self.register_buffer(name, torch.tensor(0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, value in self._later_buffers(self._buffers).items():
            self._buffers.setdefault(name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if prefix + "rows" in state_dict:  # With strict=False, the whole module may be missing.
            saved = {name: state_dict.get(prefix + name, own) for name, own in self._buffers.items()}
            for name, value in self._later_buffers(saved).items():
                state_dict.setdefault(prefix + name, value)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _later_buffers(self, saved: dict[str, Any]) -> dict[str, Tensor]:
        """Those that an earlier release did not save, as they follow from the ones that it did."""
        return {}

    @property
    def reads_new_rows(self) -> bool:
        return True

    @property
    def reads_all_rows(self) -> bool:
        """False if the number of rows is all that a count gives it."""
        return False

    @property
    def notes(self) -> list[Tensor]:
        """The buffers that ``note`` changes."""
        return []

    def adopted_by(self, objective: Objective) -> None:
        """Suit an optimizer that meets it for the first time."""

    def requirements(self, *inputs: Tensor) -> list[Requirement]:
        """What every row's values must meet."""
        return []

    def sums(self, *inputs: Tensor) -> Tensor:
        """Sums over these rows, in float64 on the host. It is traced, and bad values must not make it fail."""
        raise NotImplementedError

    def checked_sums(self, *inputs: Tensor) -> Tensor:
        inputs = tuple(x.detach() for x in inputs)
        for values, are_right, complaint in self.requirements(*inputs):
            if not are_right.all():
                raise ValueError(
                    f"{complaint.format(values[~are_right][0].item())} optimizer.discard_waiting() drops the rows "
                    "that no stage has taken."
                )
        return self.sums(*inputs)

    def recount(self, sums: Tensor | None, rows: int) -> None:
        """Take these rows for all that there are."""
        self.rows.fill_(rows)

    def note(self, sums: np.ndarray) -> None:
        """See new rows, which the next count will include."""

    def is_outdated(self, sums: np.ndarray | None) -> bool:
        """Whether the rows noted, and these too, call for a count at once."""
        return False

    def is_upset_by(self, sums: Tensor, rows: int) -> bool:
        """Whether this count would change the loss so much that a method must not trust what it remembers."""
        return False

    @property
    def has_heavy_rows(self) -> bool:
        """Whether it may make some rows count far more than their size tells."""
        return False

    def emphasis(self, *inputs: Tensor) -> Tensor:
        """If it has such rows, how many times as much each row counts."""
        raise NotImplementedError

    def audit(self, sums: Tensor) -> None:
        """Learn from the sums over all rows counted, at the model as it now is."""

    def study(self, blocks: Iterable[tuple[Tensor, ...]], ranks: Ranks) -> bool:
        """Learn from its inputs on this rank's rows, untraced and just after a count. True if that upsets the loss."""
        raise NotImplementedError

    def _value(self, *inputs: Tensor) -> Tensor:
        """What the part gives, in operations that every engine can run. Bad values must not make it fail."""
        raise NotImplementedError

    def _evaluate(self, *inputs: Tensor) -> Tensor:
        if (meet := MEET.get()) is not None:
            return inputs[0].mean() if meet(self, inputs) else self._value_for_optimizer(inputs)
        sums = self.checked_sums(*inputs)
        if self.rows:
            return self._value(*inputs)
        # No optimizer of ours has counted its rows, so the batch stands for them.
        stand_in = copy.deepcopy(self, {id(p): p for p in self.parameters()})
        stand_in.recount(sums, len(inputs[0]))
        return stand_in._value(*inputs)

    def _value_for_optimizer(self, inputs: tuple[Tensor, ...]) -> Tensor:
        gathered = GATHERED.get()
        if not (self.keeps_its_value or torch.is_grad_enabled() or gathered is not None):
            return inputs[0].new_zeros(())  # As when the loss is checked.

        def compute() -> tuple[Tensor, Tally | None]:
            is_tallied = gathered is not None and all(x.layout == torch.strided for x in inputs)
            return self._value(*inputs), self._tally(*(x.detach() for x in inputs)) if is_tallied else None

        given = [*inputs, *_torch_internals.contents_of(self), torch.is_autocast_enabled("cpu")]
        value, tally = determined_by(given, compute)
        if gathered is not None and tally is not None:
            gathered.append(tally)
        return value

    def _tally(self, *inputs: Tensor) -> Tally:
        sums = self.sums(*inputs)
        faults = [(~requirement.are_right).sum() for requirement in self.requirements(*inputs)]
        return Tally(self, sums, sum(faults, sums.new_zeros(())))
