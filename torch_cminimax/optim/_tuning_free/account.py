"""How AutoSaddle shares its budget of gradient calls between steps and refreshes."""

import math

from torch_cminimax.optim._core import Memory, Stage

SAVED_ROWS = 10
"""A stage may draw on what so many rows left unspent."""
_LONG_RUN = 512  # In rows drawn.
_SHORTEST_RUN, _LONGEST_RUN = 32, 1 << 16  # In steps.


class Balance(Memory):
    limit: int  # How far ``ifo`` may go.
    saved: int  # The part of that which is kept for the next refresh.


class Account:
    """The balance while stages run. Its methods are called for every row of a stream, and so are kept lean."""

    def __init__(self, stage: Stage, budget: int, batch_size: int) -> None:
        self._stage, self._counts, self._budget = stage, stage.counts, budget
        self._step_calls, self._most_unspent = 2 * batch_size, SAVED_ROWS * budget + 100 * batch_size
        self._long_run = max(_LONG_RUN // batch_size, _SHORTEST_RUN)
        balance = self._balance = Balance(stage.memory)
        self.limit, self.saved = (
            (balance.limit, balance.saved) if balance.exists else (stage.counts["ifo"], 0)
        )

    def close(self) -> None:
        self._balance.limit, self._balance.saved = self.limit, self.saved

    @property
    def credit(self) -> int:
        return self.limit - self.saved - self._counts["ifo"]

    def earn(self) -> None:
        excess = self.limit - self.saved - self._counts["ifo"] - self._most_unspent
        self.limit += self._budget * (len(self._stage.new) or 1) - (excess if excess > 0 else 0)

    @property
    def longest_run(self) -> int:
        """The steps that cost as much as a refresh, but enough for their mean to be worth taking."""
        return min(max(math.ceil(len(self._stage.rows) / self._step_calls), self._long_run), _LONGEST_RUN)

    def affordable_steps(self, calls: int) -> int:
        """Steps take two calls a drawn row, and save as many for a refresh, up to its price."""
        rows = self._stage.rows.stop
        return (calls - rows if calls > 2 * rows else calls // 2 if calls > 0 else 0) // self._step_calls

    def runs(self) -> tuple[int, int]:
        """Into how many runs to cut all the steps that can be paid for, and the steps of each."""
        credit, runs = self.limit - self.saved - self._counts["ifo"], 1
        if credit > _LONG_RUN:
            calls = self._step_calls * self.longest_run
            runs = max(1, credit // (calls + min(calls, len(self._stage.rows))))
        steps = self.affordable_steps(credit // runs)
        return runs if steps else 0, steps

    def pays_for_refresh(self, steps: int) -> bool:
        """Save for one after so many steps, and spend the savings if they now suffice."""
        rows, calls = len(self._stage.rows), steps * self._step_calls
        self.saved += calls if calls < rows else rows
        if self.saved < rows:
            return False
        self.saved -= rows
        return True
