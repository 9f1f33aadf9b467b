"""How AutoSaddle shares its budget of gradient calls between steps and refreshes."""

import math
from collections import Counter

SAVED_ROWS = 10
"""A stage may draw on what so many rows left unspent."""
_LONG_RUN = 512  # In rows drawn.
_SHORTEST_RUN, _LONGEST_RUN = 32, 1 << 16  # In steps.


class Account:
    """The balance while stages run. Its methods are called for every row of a stream, and so are kept lean.

    Attributes:
        limit: How far ``ifo`` may go.
        saved: The part of that which is kept for the next refresh.
    """

    def __init__(self, counts: Counter[str], budget: int, batch_size: int, limit: int, saved: int) -> None:
        self.limit = limit
        self.saved = saved
        self._counts = counts
        self._budget = budget
        self._step_calls = 2 * batch_size
        self._most_unspent = SAVED_ROWS * budget + 100 * batch_size
        self._long_run = max(_LONG_RUN // batch_size, _SHORTEST_RUN)

    @property
    def credit(self) -> int:
        return self.limit - self.saved - self._counts["ifo"]

    def earn(self, new_rows: int) -> None:
        excess = self.limit - self.saved - self._counts["ifo"] - self._most_unspent
        self.limit += self._budget * (new_rows or 1) - (excess if excess > 0 else 0)

    def longest_run(self, rows: int) -> int:
        """The steps that cost as much as a refresh, but enough for their mean to be worth taking."""
        return min(max(math.ceil(rows / self._step_calls), self._long_run), _LONGEST_RUN)

    def affordable_steps(self, calls: int, rows: int) -> int:
        """Steps take two calls a drawn row, and save as many for a refresh, up to its price."""
        return (calls - rows if calls > 2 * rows else calls // 2 if calls > 0 else 0) // self._step_calls

    def runs(self, rows: int) -> tuple[int, int]:
        """Into how many runs to cut all the steps that can be paid for, and the steps of each."""
        credit = self.limit - self.saved - self._counts["ifo"]
        runs = 1
        if credit > _LONG_RUN:
            calls = self._step_calls * self.longest_run(rows)
            runs = max(1, credit // (calls + min(calls, rows)))
        steps = self.affordable_steps(credit // runs, rows)
        return runs if steps else 0, steps

    def pays_for_refresh(self, steps: int, rows: int) -> bool:
        """Save for one after so many steps, and spend the savings if they now suffice."""
        calls = steps * self._step_calls
        self.saved += calls if calls < rows else rows
        if self.saved < rows:
            return False
        self.saved -= rows
        return True
