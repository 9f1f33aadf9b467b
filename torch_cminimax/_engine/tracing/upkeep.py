"""Whether keeping the traces current costs more than they save.

It counts and does not time, so that every run and every rank changes engines at the same stage.
"""

from torch_cminimax._engine.tracing.unsupported import Unsupported

CHECK_BY_TRACING = 20
"""Like the other costs, in gradients taken by the eager engine, which grow with the loss as tracing does."""

_MOST_LOSING_STAGES = 3


class Upkeep:
    def __init__(self) -> None:
        self.spent = self.saved = 0
        self._debt = self._losing_stages = 0

    def settle(self) -> None:
        """Between stages. Raises if several have cost more than they saved, and the others have not made it up."""
        self._debt = max(0, self._debt + self.spent - self.saved)
        self._losing_stages = self._losing_stages + (self.spent > self.saved) if self._debt else 0
        self.spent = self.saved = 0
        if self._losing_stages > _MOST_LOSING_STAGES:
            self._debt = self._losing_stages = 0
            raise Unsupported(
                "it has to be traced again so often that tracing costs more than it saves. A changing value needs "
                "no new trace if it is held in a tensor, and a backward pass of your own needs one at every stage"
            )
