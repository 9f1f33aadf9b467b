"""Rows that sum up other rows, and so are no samples. Their numbers decide, as Total is also an oil company."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, islice, product, takewhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_cminimax.data._cells.column import Column
from torch_cminimax.data._errors import counted
from torch_cminimax.data._formats.summaries import Summaries
from torch_cminimax.data._options import Options
from torch_cminimax.data._raw import RawTable

_WORDS = {
    "sum": "(sub|grand)?tota(l|ls|le|les|al|lt|ux)|sum|suma|summa|somme|soma|(zwischen|gesamt|end)?summe"
    "|(ins)?gesamt|(gesamt)?ergebnis|overall|all|razem|итого|всего|合計|合计|总计|小計|小计",
    "mean": "average|avg|mean|mittelwert|durchschnitt|moyenne|promedio|media|平均",
    "median": "median",
    "min": "min|minimum",
    "max": "max|maximum",
    "count": "count|anzahl",
    "std": "sd|std?[. ]*dev|std|standard deviation",
}
# Of a row's numbers, the share that must agree. A row of sums often has means or ratios among them.
_SHARE_AT_AN_END = {"sum": 1 / 3, "mean": 0.6}
_SHARE_WITHIN = {"sum": 0.51, "mean": 1.0}
# Sums and means may have more words, as in North Total.
_LABEL = re.compile(
    "|".join(
        rf"\b(?P<{name}>{words})\b" if name in _SHARE_WITHIN else rf"^(?P<{name}>{words})\W*$"
        for name, words in _WORDS.items()
    ),
    re.IGNORECASE,
)
_LONGEST_LABEL = 40
_MANY_TEXTS = 1000
_MOST_AT_AN_END = 8
_VOTERS = 20
_KEY_COLUMNS = 3


class _Labelled(NamedTuple):
    """The rows that name one statistic in one column."""

    column: str
    statistic: str
    rows: np.ndarray


class _Label(NamedTuple):
    column: str
    statistic: str
    is_unique: bool

    @property
    def is_the_total(self) -> bool:
        return self.statistic == "sum" and self.is_unique


def without_totals(table: RawTable, options: Options) -> RawTable:
    if len(table) < 3 or options.keep_totals:
        return table
    summaries = Summaries(table)
    groups = [group for name, column in table.cells.items() for group in _labelled(name, column)]
    is_sample = np.ones(len(table), dtype=bool)
    is_sample[list(_subtotals(table, summaries, groups))] = False
    rest = np.flatnonzero(is_sample)
    labels = _labels(table, groups, np.union1d(rest[:_MOST_AT_AN_END], rest[-_MOST_AT_AN_END:]))
    is_sample[_at_the_ends(summaries, labels, rest)] = False

    last = len(table) - 1
    if is_sample[last] and last in labels and labels[last].is_the_total:
        line = table.lines_of(np.array([last]))
        note = f"{line} is labelled like a total, but is kept: it is not the others' sum"
        table = replace(table, notes=(*table.notes, note))
    if is_sample.all():
        return table
    kept = np.flatnonzero(is_sample)
    totals = np.flatnonzero(~is_sample)
    gap = f"{counted(len(totals), 'row')} of totals or averages left out: {table.lines_of(totals)} (see --keep-totals)"
    cells = {name: column.only(kept) for name, column in table.cells.items()}
    return replace(table, cells=cells, lines=table.lines[kept], gaps=(*table.gaps, gap))


def _labelled(name: str, column: Column) -> Iterator[_Labelled]:
    rows, cells = column.spelled_part()
    codes = np.flatnonzero(np.isnan(cells.values))
    if len(codes) > _MANY_TEXTS:  # Arrow sifts them many times as fast.
        texts = pa.array(cells.texts[codes], pa.large_string())
        sifted = pc.match_substring_regex(texts, "|".join(_WORDS.values()), ignore_case=True)
        codes = codes[sifted.to_numpy(zero_copy_only=False)]
    by_statistic = defaultdict(list)
    for code in codes.tolist():
        if len(text := cells.texts[code]) <= _LONGEST_LABEL and (label := _LABEL.search(text)):
            by_statistic[label.lastgroup or ""].append(code)
    for statistic, found in by_statistic.items():
        yield _Labelled(name, statistic, rows[np.isin(cells.codes, found)].astype(np.int32))


def _labels(table: RawTable, groups: list[_Labelled], rows: np.ndarray) -> dict[int, _Label]:
    """The rarest label of each of these rows. Any other is likely a category, such as the rating Average."""
    labels = {}
    for name, statistic, labelled in sorted(groups, key=lambda group: -len(group.rows)):
        _, cells = table.cells[name][labelled].spelled_part()
        for at in np.flatnonzero(np.isin(labelled, rows)):
            labels[int(labelled[at])] = _Label(name, statistic, bool(cells.counts[cells.codes[at]] == 1))
    return labels


def _subtotals(table: RawTable, summaries: Summaries, groups: list[_Labelled]) -> Iterator[int]:
    """Rows with one kind of label in one column, or with none, of which most sum up the rows beside them."""
    is_no_sum = np.ones(len(table), dtype=bool)
    for group in groups:
        is_no_sum[group.rows] &= group.statistic != "sum"
    for _, in_column in groupby(groups, key=lambda group: group.column):
        kinds = list(in_column)
        is_term = is_no_sum.copy()
        is_term[np.concatenate([kind.rows for kind in kinds])] = False
        for _, statistic, rows in kinds:
            if statistic in _SHARE_WITHIN:
                yield from _summing_up(summaries, rows, is_term, statistic, _SHARE_WITHIN[statistic])
    for name, column in islice(table.cells.items(), _KEY_COLUMNS):
        blank = column.missing
        if not summaries.holds_numbers(name) and 1 < np.count_nonzero(blank) < len(table) / 2:
            yield from _summing_up(summaries, np.flatnonzero(blank), ~blank, "sum", share=1.0)


def _summing_up(
    summaries: Summaries, rows: np.ndarray, is_term: np.ndarray, statistic: str, share: float
) -> list[int]:
    """Each closes a section of the table or, failing that, each opens one."""
    terms = np.flatnonzero(is_term)
    bounds = np.concatenate([[0], np.searchsorted(terms, rows), [len(terms)]])

    def agrees(row: int, start: int, stop: int) -> bool:
        if stop - start == 1:
            return summaries.repeats(row, terms[start:stop])
        return summaries.agree(row, terms[start:stop], statistic, share=share)

    for starts, stops in ((bounds[:-2], bounds[1:-1]), (bounds[1:-1], bounds[2:])):
        sections = np.column_stack([rows, starts, stops])
        voters = sections[np.flatnonzero(stops - starts > 1)[:_VOTERS]].tolist()
        dissent = (voter for voter in voters if not agrees(*voter))
        if voters and not any(islice(dissent, len(voters) // 4, None)):
            found = [section[0] for section in sections.tolist() if agrees(*section)]
            # One row near the mean of a few others is no rarity.
            if 2 * len(found) >= len(rows) and (statistic == "sum" or len(found) > 1):
                return found
    return []


def _at_the_ends(summaries: Summaries, labels: dict[int, _Label], rows: np.ndarray) -> list[int]:
    """The most rows at the top and the bottom that sum up all between them. One at each may lack a label."""
    top = len([*takewhile(labels.__contains__, rows)])
    bottom = len([*takewhile(labels.__contains__, rows[::-1])])
    for above, below in sorted(product(range(max(top, 1) + 1), range(bottom + 2)), key=sum, reverse=True):
        between = rows[above : len(rows) - below]
        ends = [*rows[:above].tolist(), *rows[len(rows) - below :].tolist()]
        if above + below + 2 <= len(rows) and all(
            _sums_up(summaries, row, labels.get(row), between) for row in ends
        ):
            return ends
    return []


def _sums_up(summaries: Summaries, row: int, label: _Label | None, others: np.ndarray) -> bool:
    if label is None:
        return summaries.are_sums_beyond_chance(row, others)
    if summaries.holds_numbers(label.column):
        return True
    if label.statistic != "sum" and not label.is_unique:
        return False
    shares = _SHARE_AT_AN_END if label.is_unique else _SHARE_WITHIN
    if summaries.agree(row, others, label.statistic, share=shares.get(label.statistic, 1.0)):
        return True
    # Beside a row of means, the label Total or All says no more than that it is about all rows.
    return label.is_the_total and (
        summaries.dwarfs(row, others) or summaries.agree(row, others, "mean", share=1.0, least=2)
    )
