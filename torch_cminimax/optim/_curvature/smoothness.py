"""Estimates of the rows' smoothness L, the Lipschitz constant of their operators.

Drawn rows stand for all, and are drawn again whenever the rows or the stages have doubled. Rows that are far
larger than the others are probed at the next review, which they bring forward if they weigh much. Between reviews
the estimates stand, so their cost grows as the logarithm of the stream.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torch_cminimax.optim._core import Memory, Stage, State
from torch_cminimax.optim._core.draws import Favoured
from torch_cminimax.optim._core.snapshot import Snapshot
from torch_cminimax.optim._curvature import large_rows
from torch_cminimax.optim._curvature.row_probe import CALLS_PER_PROBE, probe
from torch_cminimax.optim._curvature.row_sizes import RowSizes

_FEWEST_ROWS, _MOST_ROWS = 8, 1024  # Bounds on the rows drawn for one estimate.
_FOLLOWED_ROWS = 4  # The most steep rows that are probed again and again.
_WORK_PER_ROW = 500  # One row is probed for every so many calls of the method's own.
_CALLS_PER_DRAW = 4  # About what a row that a step draws costs, with its share of the refreshes.
_GROWTH_PER_REVIEW = 0.25
_SHORTEST_TURNOVER = 4096  # A smaller window is probed anew as if it had so many rows.
_FIRST_WAIT = 2  # The stages until a steep row is probed a second time.

Point = Tensor | State
"""z, or the state that holds it, from which it is taken only when rows are probed."""


class _Sums(NamedTuple):
    """Weighted sums over some rows, for one probed part of z."""

    slope: float = 0.0  # Of L.
    square: float = 0.0  # Of L².
    aligned: float = 0.0  # Of L times its alignment.


class _Moment(NamedTuple):
    rows: int = 0
    stage: int = 0
    calls: int = 0


@dataclass(frozen=True)
class _SteepRow:
    row: int
    weight: float  # How many large rows it stands for.
    since: int  # The stage of its first probe.
    due: int  # That of its next.
    sums: Sequence[_Sums]


class _Probes(Memory):
    probed_at: _Moment = _Moment()  # When usual rows were last drawn.
    usual_means: Sequence[_Sums] = ()  # The means over those rows.
    first_point: Tensor | None = None
    """z at the first probe. A loss can be flat here and steep a step away, but is seldom flat at the start."""
    steepest_rows: Sequence[_SteepRow] = ()  # The large rows that outweigh all usual ones.
    settled_sums: Sequence[_Sums] = ()  # Over the other large rows.


class Curvature(NamedTuple):
    """The mean and the root mean square of L over all rows, and how the operators point."""

    mean: float
    rms: float
    alignment: float
    """The cosine between a move and the operator's change: 1 in a bowl, and 0 where the players circle."""

    @property
    def safe(self) -> float:
        """E L² / E L. Steps on single uniform draws are stable in mean square below the size 2 / safe."""
        return self.rms * (self.rms / self.mean)

    def stable_step(self, steps: float) -> float:
        """A large size for variance-reduced steps, of which so many share a snapshot.

        Circling makes each step grow the error by lr²L², which must stay small over all of them.
        """
        in_a_bowl = self.alignment / 4
        when_circling = 0.5 / math.sqrt(steps)
        return min(in_a_bowl + when_circling, 0.5) / self.safe  # At most a quarter of the stable size.

    def quiet_step(self, steps: float, batch_size: int) -> float:
        """A size that weighs the progress of so many steps against the noise in the last, as in SGD."""
        return min(0.5 * math.sqrt(min(1.0, batch_size / steps)) / self.rms, 1 / self.safe)


class _Reviewed(Memory):
    curvatures: Sequence[Curvature] = ()  # What the last one found, for each probed part of z.
    favoured: Sequence[Favoured] = ()
    departed_then: int = 0
    review_due: _Moment = _Moment()


class Review:
    """The last review, at hand for every stage to ask whether it still stands."""

    def __init__(self, stage: Stage) -> None:
        self.recall(stage)

    def recall(self, stage: Stage) -> None:
        memory = _Reviewed(stage.memory)
        self.curvatures = memory.curvatures
        self.favoured = memory.favoured
        self._departed_then = memory.departed_then
        self._due_rows, self._due_stage, _ = memory.review_due
        self._lookout = large_rows.Lookout(stage)

    def stands(self, stage: Stage) -> bool:
        end = stage.departed + stage.rows.stop
        if (
            end < self._due_rows
            and stage.number < self._due_stage
            and (not self.favoured or self._holds_favoured(stage))
            and (end <= self._lookout.small_until or self._lookout.can_wait(stage))
        ):
            return True
        self._due_stage = 0  # The lookout gives its alarm only once.
        return False

    def _holds_favoured(self, stage: Stage) -> bool:
        reviewed = stage.rows if stage.departed == self._departed_then else stage.old
        ends = self.favoured[0], self.favoured[-1]
        return all(row - stage.origin in reviewed for row, _ in ends) and len(self.favoured) < len(stage.rows)


CURVATURE_FIELDS = {
    name for record in (_Probes, _Reviewed, large_rows.Screening) for name in record.__annotations__
}


def curvature(stage: Stage, z: Point, draws: int) -> Curvature:
    """The estimates for a stage whose steps draw so many rows.

    A rare class can hold nearly all the curvature. The more rows a method reads, the surer it is to meet that
    class, and the more probes it can afford.
    """
    review = stage.helper(Review)
    if not review.stands(stage):
        since_last = stage.counts["ifo"] - _Probes(stage.memory).probed_at.calls
        work = max(since_last, len(stage.new) + _CALLS_PER_DRAW * draws)
        wanted = min(max(_FEWEST_ROWS, work // _WORK_PER_ROW), _MOST_ROWS)
        _review(stage, z, [[1.0] * len(stage.space.groups)], wanted, math.inf)
    (whole,) = review.curvatures
    return whole if whole.mean else Curvature(1.0, 1.0, 1.0)  # A linear loss is stable at any step size.


def smoothness_by_player(stage: Stage, z: Point, most_calls: float) -> list[float]:
    """For each group, the mean L against moves of its player alone. Empty if that needs more calls."""
    sides = [group.maximize for group in stage.space.groups]
    players = sorted(set(sides))
    parts = [[float(side == player) for side in sides] for player in players]
    review = stage.helper(Review)
    if not review.stands(stage) and not _review(stage, z, parts, _FEWEST_ROWS, most_calls):
        return []
    by_player = review.curvatures
    largest = max(part.mean for part in by_player) or 1.0
    means = [by_player[players.index(side)].mean or largest for side in sides]
    floors = [group.options.get("least_smoothness", 0.0) for group in stage.space.groups]
    return list(map(max, means, floors))


def forget_rows(stage: Stage) -> None:
    """Drop all that is known of particular rows, so that the next stage screens them anew."""
    probes = _Probes(stage.memory)
    screening = large_rows.Screening(stage.memory)
    del probes.steepest_rows, probes.settled_sums
    screening.clear()
    _Reviewed(stage.memory).clear()


def forget_probes(stage: Stage) -> None:
    """Drop all that was measured in other coordinates."""
    forget_rows(stage)
    probes = _Probes(stage.memory)
    del probes.probed_at, probes.usual_means


def steep_rows(stage: Stage) -> dict[int, float]:
    """The few rows that outweigh all others, each with its L as a multiple of a usual row's."""
    memory = _Probes(stage.memory)
    return {
        known.row: max(
            own.slope / (known.weight * usual.slope or math.inf)
            for own, usual in zip(known.sums, memory.usual_means, strict=True)
        )
        for known in memory.steepest_rows
    }


def _review(stage: Stage, point: Point, parts: list[list[float]], wanted: int, most_calls: float) -> bool:
    """Review the rows. Returns False if the calls do not suffice."""
    z = point.z if isinstance(point, State) else point
    review = _Reviewed(stage.memory)
    memory = _Probes(stage.memory)
    held = len(stage.rows)
    end = stage.departed + len(stage.rows)
    span = max(held, min(end, _SHORTEST_TURNOVER))
    last = memory.probed_at
    is_probe_due = end >= last.rows + min(last.rows, span) or stage.number >= 2 * last.stage
    prober = _Prober(stage, z, parts, most_calls)
    unscreened = stage.departed - large_rows.Screening(stage.memory).first_screened
    are_renumbered = unscreened > 0 and stage.history.places is not None
    if are_renumbered and prober.affordable < 2:
        del review.review_due
        return False
    if are_renumbered or unscreened >= span:  # Or most of the large rows that were counted have left.
        forget_rows(stage)
    if left := stage.departed - review.departed_then:
        kept = math.exp(-left / held)
        memory.settled_sums = [_Sums(*(kept * x for x in sums)) for sums in memory.settled_sums]
    review.departed_then = stage.departed
    reserved = int(are_renumbered and is_probe_due)  # Or each attempt would spend all on the same large rows.
    prober.affordable -= reserved
    _follow_large_rows(stage, prober)
    prober.affordable += reserved
    if is_probe_due:
        if prober.affordable < 1:
            del review.review_due
            return False
        _probe_usual_rows(stage, prober, int(min(wanted, max(1, prober.affordable / 2))))
        if memory.first_point is None:
            memory.first_point = z

    curvatures = []
    steepest = memory.steepest_rows
    last = memory.probed_at
    large_sums = _total(memory.settled_sums or prober.nothing, *(known.sums for known in steepest))
    for usual, large in zip(memory.usual_means, large_sums, strict=True):
        mean, square, aligned = (a + b / held for a, b in zip(usual, large, strict=True))
        curvatures.append(Curvature(mean, math.sqrt(square), aligned / (mean or 1.0)))
    review.curvatures = curvatures
    review.favoured = large_rows.favoured(stage, steep_rows(stage))
    review.review_due = _Moment(
        min(
            end + max(1, int(_GROWTH_PER_REVIEW * span)),
            last.rows + min(last.rows, span),
        ),
        min([2 * last.stage, *(known.due for known in steepest if known.due > stage.number)]),
    )
    stage.helper(Review).recall(stage)
    return True


class _Prober:
    """Probes rows, and counts down how many more the stage can afford."""

    def __init__(self, stage: Stage, z: Tensor, parts: list[list[float]], most_calls: float) -> None:
        self._stage = stage
        self._parts = parts
        first = _Probes(stage.memory).first_point
        self._points = [z] if first is None else [z, first]
        self.affordable = most_calls / (CALLS_PER_PROBE * len(self._points) * len(parts))
        self.nothing = [_Sums()] * len(parts)

    def __call__(self, row: int, weight: float, also_at: Tensor | None = None) -> list[_Sums]:
        """The row's terms, at the point where it is steepest."""
        points = self._points if also_at is None else [*self._points, also_at]
        self.affordable -= len(points) / len(self._points)
        steepest = [
            max(probe(self._stage, z, part, row - self._stage.departed) for z in points)
            for part in self._parts
        ]
        return [_Sums(weight * L, weight * L * L, weight * L * cosine) for L, cosine in steepest]


def _probe_usual_rows(stage: Stage, prober: _Prober, count: int) -> None:
    memory = _Probes(stage.memory)
    drawn = large_rows.draw_others(stage, count)
    fresh = _total(prober.nothing, *(prober(row, 1 / len(drawn)) for row in drawn))
    # So few rows can all happen to be flat, so each may halve the estimate at most.
    kept = 0.5 ** len(drawn)
    olds = memory.usual_means or prober.nothing
    floors = [_Sums(kept * old.slope, kept**2 * old.square, kept * old.aligned) for old in olds]
    memory.usual_means = [a if a.slope >= b.slope else b for a, b in zip(fresh, floors, strict=True)]
    memory.probed_at = _Moment(stage.departed + len(stage.rows), stage.number, stage.counts["ifo"])


def _follow_large_rows(stage: Stage, prober: _Prober) -> None:
    """Probe the large rows that are new, and any that outweighs all usual ones again whenever their age has doubled.

    A row may be steep only until the model has fitted it, as under an exponential loss.
    """
    memory = _Probes(stage.memory)
    now = stage.number
    large = large_rows.screen(stage)
    rows = [known for known in memory.steepest_rows if known.row >= stage.departed]
    for rank in (2**k for k in range(len(large).bit_length())):
        if prober.affordable >= 1:
            # The rows of rank 1, 2, 4, ... each stand for those up to the next.
            row = large[rank - 1]
            weight = float(min(rank, len(large) + 1 - rank))
            is_known = row - stage.departed < stage.history.shuffled  # A reservoir's reviews probe it again.
            is_known |= stage.helper(RowSizes).basis.unit is not None  # So do those in a basis.
            rows.append(
                _SteepRow(row, weight, now, now + (now if is_known else _FIRST_WAIT), prober(row, weight))
            )
    for k, known in enumerate(rows):
        if known.due <= now and prober.affordable >= 2:
            # Steps also read the row at the snapshot, which may be older than the fit.
            sums = prober(known.row, known.weight, Snapshot(stage.memory).point)
            rows[k] = replace(known, due=2 * now - known.since, sums=sums)

    def outweighs_usual_rows(known: _SteepRow) -> bool:
        pairs = zip(known.sums, memory.usual_means or prober.nothing, strict=True)
        return any(own.square > len(stage.rows) * usual.square for own, usual in pairs)

    rows.sort(key=lambda known: sum(own.square for own in known.sums), reverse=True)
    memory.steepest_rows = steepest = list(filter(outweighs_usual_rows, rows))[:_FOLLOWED_ROWS]
    others = (known.sums for known in rows if known not in steepest)
    memory.settled_sums = _total(memory.settled_sums or prober.nothing, *others)


def _total(*terms: Sequence[_Sums]) -> list[_Sums]:
    return [_Sums(*map(sum, zip(*part, strict=True))) for part in zip(*terms, strict=True)]
