"""Rows that sum up other rows, and so are no samples. Their numbers decide, as Total is also an oil company."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product, takewhile
from typing import NamedTuple

import numpy as np

from torch_cminimax.data._errors import counted
from torch_cminimax.data._formats.summaries import Summaries
from torch_cminimax.data._raw import RawTable

_LABEL = re.compile(
    r"\b(?:(?P<sum>(?:sub|grand)?tota(?:l|ls|le|les|al|lt|ux)|sum|suma|summa|somme|soma|(?:zwischen|gesamt|end)?summe"
    r"|(?:ins)?gesamt|(?:gesamt)?ergebnis|overall|all|razem|итого|всего|合計|合计|总计|小計|小计)"
    r"|(?P<mean>average|avg|mean|mittelwert|durchschnitt|moyenne|promedio|media|平均))\b"
    r"|^(?:(?P<median>median)|(?P<min>min|minimum)|(?P<max>max|maximum)|(?P<count>count|anzahl)|(?P<std>std|sd))\W*$",
    re.IGNORECASE,
)
_LONGEST_LABEL = 40
_MOST_AT_AN_END = 8
_VOTERS = 20
_KEY_COLUMNS = 3
# Of a row's numbers, the share that must agree. A row of sums often has means or ratios among them.
_SHARE_AT_AN_END = {"sum": 1 / 3, "mean": 0.6}
_SHARE_WITHIN = {"sum": 0.51, "mean": 1.0}


class _Label(NamedTuple):
    column: str
    statistic: str
    is_unique: bool


def without_totals(table: RawTable) -> RawTable:
    if len(table) < 3:
        return table
    summaries = Summaries(table)
    labels = _labels(table)
    is_sample = np.ones(len(table), dtype=bool)
    is_sample[list(_subtotals(table, summaries, labels))] = False
    is_sample[_at_the_ends(summaries, labels, np.flatnonzero(is_sample))] = False

    last = len(table) - 1
    if is_sample[last] and last in labels and labels[last][1:] == ("sum", True):
        note = f"{table.lines_of(np.array([last]))} is labelled like a total, but is kept: it is not the others' sum"
        table = replace(table, notes=(*table.notes, note))
    if is_sample.all():
        return table
    kept = np.flatnonzero(is_sample)
    totals = np.flatnonzero(~is_sample)
    gap = f"{counted(len(totals), 'row')} of totals or averages left out: {table.lines_of(totals)}"
    cells = {name: column.only(kept) for name, column in table.cells.items()}
    return replace(table, cells=cells, lines=table.lines[kept], gaps=(*table.gaps, gap))


def _labels(table: RawTable) -> dict[int, _Label]:
    """By row, its rarest label. Any other is likely a category, such as the rating Average."""
    found = []
    for name, column in table.cells.items():
        rows, cells = column.spelled_part()
        by_statistic = defaultdict(list)
        for code in np.flatnonzero(np.isnan(cells.values)).tolist():
            if len(text := cells.texts[code]) <= _LONGEST_LABEL and (label := _LABEL.search(text)):
                by_statistic[label.lastgroup or ""].append(code)
        for statistic, codes in by_statistic.items():
            labelled = np.isin(cells.codes, codes)
            found.append((name, statistic, rows[labelled], cells.counts[cells.codes[labelled]] == 1))
    labels = {}
    for name, statistic, rows, are_unique in sorted(found, key=lambda group: -len(group[2])):
        kinds = [_Label(name, statistic, is_unique) for is_unique in (False, True)]
        labels.update(zip(rows.tolist(), map(kinds.__getitem__, are_unique.tolist()), strict=True))
    return labels


def _subtotals(table: RawTable, summaries: Summaries, labels: dict[int, _Label]) -> Iterator[int]:
    """Rows with one kind of label in one column, or with none, of which most sum up the rows beside them."""
    groups = defaultdict(list)
    for row, label in labels.items():
        groups[label.column, label.statistic].append(row)
    for (column, statistic), rows in groups.items():
        if statistic in _SHARE_WITHIN:
            is_term = np.ones(len(table), dtype=bool)
            for (other, _), labelled in groups.items():
                is_term[labelled] &= other != column
            yield from _summing_up(summaries, sorted(rows), is_term, statistic, _SHARE_WITHIN[statistic])
    for name, cells in islice(table.cells.items(), _KEY_COLUMNS):
        if (
            not summaries.holds_numbers(name)
            and 1 < len(blank := np.flatnonzero(cells.missing)) < len(table) / 2
        ):
            yield from _summing_up(summaries, blank.tolist(), ~cells.missing, "sum", share=1.0)


def _summing_up(
    summaries: Summaries, rows: list[int], is_term: np.ndarray, statistic: str, share: float
) -> list[int]:
    """Each closes a section of the table or, failing that, each opens one."""
    bounds = [-1, *rows, len(is_term)]
    for side in (0, 1):

        def section(number: int, side: int = side) -> np.ndarray:
            start = bounds[number + side] + 1
            return start + np.flatnonzero(is_term[start : bounds[number + side + 1]])

        def agrees(number: int) -> bool:
            if len(terms := section(number)) == 1:
                return summaries.repeats(rows[number], terms)
            return summaries.agree(rows[number], terms, statistic, share=share)

        voters = islice((number for number in range(len(rows)) if len(section(number)) > 1), _VOTERS)
        if (votes := [*map(agrees, voters)]) and 4 * sum(votes) >= 3 * len(votes):
            return [row for number, row in enumerate(rows) if agrees(number)]
    return []


def _at_the_ends(summaries: Summaries, labels: dict[int, _Label], rows: np.ndarray) -> list[int]:
    """The most rows at the top and the bottom that sum up all between them."""
    top, bottom = (
        len([*takewhile(labels.__contains__, end[:_MOST_AT_AN_END].tolist())]) for end in (rows, rows[::-1])
    )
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
    if summaries.agree(row, others, label.statistic, share=_SHARE_AT_AN_END.get(label.statistic, 1.0)):
        return True
    # Beside a row of means, the label Total or All says no more than that it is about all rows.
    return label[1:] == ("sum", True) and (
        summaries.dwarfs(row, others) or summaries.agree(row, others, "mean", share=1.0, least=2)
    )
