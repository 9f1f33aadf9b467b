"""Dates and times as people and programs write them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta

import numpy as np

from torch_cminimax.data._cells.column import Column
from torch_cminimax.data._raw import name_words

ORDERS = ("dmy", "mdy", "ymd")
NO_DAY = date.min
"""The day of a cell that tells only the time."""

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:end]: i for i, name in enumerate(_MONTHS, start=1) for end in (3, 4, None)}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:.*)?")
_CLOCK = re.compile(
    r"(?:^|(?<=\d)[t:_]|,?\s(?:at\s)?)(\d\d?)(?=:|\s?[ap]\.?m)(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)?"
    r"\s?(?:([ap])\.?m\.?)?\s?(?:z|utc|gmt|[a-z]{1,3}t)?\s?(?:[+-]\d\d:?(?:\d\d)?)?(?=\s|$)"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s")
_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?")
_YEAR_AND_MONTH = re.compile(r"([12]\d{3})[-/](\d\d)|(\d\d?)[-/]([12]\d{3})")
_COMPACT = re.compile(r"((?:19|20)\d{6})(?:t?(\d{4}|\d{6})z?|\.0+)?")
_UNIX = re.compile(r"([6-9]\d{8}|[12]\d{9})(?:(\d{3})|(\.\d+))?")
_NAMES_OF_TIME = {"date", "time", "datetime", "timestamp", "ts", "epoch", "unix", "at", "utc"}
_CENTURY_TURNS = 69  # As in POSIX, the year 68 is 2068 and 69 is 1969.
_LEAST_NUMBER = 19000101
_SAMPLE = 200
_FEW_VALUES = 20


def readings(text: str) -> dict[str, str]:
    """The cell in ISO's spelling, under each order of day, month and year that makes sense of it.

    The clock is taken as it stands, whatever its zone, because the local hour is what shapes a day.
    """
    with suppress(ValueError):
        if _ISO.fullmatch(text):
            return dict.fromkeys(ORDERS, datetime.fromisoformat(text).replace(tzinfo=None).isoformat())
    text = " ".join(re.sub("[年月]", "-", text.casefold()).replace("日", " ").split())
    with suppress(ValueError):
        if moment := _from_digits(text):
            return dict.fromkeys(ORDERS, moment.isoformat())
        clock = time()
        if told := _CLOCK.search(text):
            clock, text = _time(*told.groups("")), f"{text[: told.start()]} {text[told.end() :]}".strip(" ,")
        days = dict(_days(_WEEKDAY.sub("", text))) if text or not told else dict.fromkeys(ORDERS, NO_DAY)
        return {order: datetime.combine(day, clock).isoformat() for order, day in days.items()}
    return {}


def usual_order(text: str, possible: set[str]) -> str:
    """Dates with points put the day first, and so do those with slashes that cannot begin with the month."""
    return "dmy" if "dmy" in possible and ("." in text[:3] or ("/" in text and "mdy" not in possible)) else ""


def date_readings(column: Column) -> dict[int, dict[str, str]]:
    """By code, the readings of the cells that have any."""
    if (moments := column.moments) is not None:
        return {code: dict.fromkeys(ORDERS, moments[text]) for code, text in enumerate(column.texts) if text}
    return {code: found for code, text in enumerate(column.texts) if (found := readings(text))}


def holds_dates(name: str, column: Column) -> bool:
    if column.moments is not None:
        return True
    is_named = bool(_NAMES_OF_TIME.intersection(name_words(name)))
    if column.mostly_numbers:
        least = np.nanmin(column.numbers)
        if least < _LEAST_NUMBER or not (is_named or _COMPACT.fullmatch(f"{least:.0f}")):
            return False
    filled = column.codes[~column.missing]
    sample = column.texts[filled[:: len(filled) // _SAMPLE + 1]]
    if 2 * sum(bool(readings(text)) for text in sample) <= len(sample):
        return False
    are_all = np.isin(filled, list(column.parsed(date_readings))).all()
    if column.mostly_numbers:
        return bool(are_all) and (is_named or all(map(_COMPACT.fullmatch, sample)))
    # A few values, of which some are no dates, are categories such as the seasons 2011-12 and 2012-13.
    return bool(are_all) or len(np.unique(filled)) > _FEW_VALUES


def _from_digits(text: str) -> datetime | None:
    """Such as 20240105, or the seconds or milliseconds since 1970."""
    if compact := _COMPACT.fullmatch(text):
        return datetime.fromisoformat(f"{compact[1]}T{compact[2] or '00'}")
    if unix := _UNIX.fullmatch(text):
        return datetime(1970, 1, 1) + timedelta(0, int(unix[1]) + float(unix[3] or 0), 0, int(unix[2] or 0))
    return None


def _time(hour: str, minute: str, second: str, fraction: str, half: str) -> time:
    hours = int(hour) % 12 + 12 * (half == "p") if half and int(hour) <= 12 else int(hour)
    return time(hours, int(minute or 0), int(second or 0), int(fraction[:6].ljust(6, "0")))


def _days(text: str) -> Iterator[tuple[str, date]]:
    if three := _THREE_NUMBERS.fullmatch(text):
        first, _, second, third = three.groups()
        ways = {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": (first, second, third)}
        if len(first) == 4:
            ways = dict.fromkeys(ORDERS, ways["ymd"])
    elif two := _YEAR_AND_MONTH.fullmatch(text):
        ways = dict.fromkeys(ORDERS, (two[1] or two[4], two[2] or two[3], "1"))
    else:
        ways = dict.fromkeys(ORDERS, parts) if (parts := _with_month_name(text)) else {}
    for order, (year, month, day) in ways.items():
        if len(year) == 2:
            year = ("19" if int(year) >= _CENTURY_TURNS else "20") + year
        with suppress(ValueError):
            if len(year) == 4:
                yield order, date(int(year), int(month), int(day))


def _with_month_name(text: str) -> tuple[str, str, str] | None:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\bof\b", "", text)
    names, numbers = re.findall(r"[^\d\s,./-]+", text), re.findall(r"\d+", text)
    if len(names) != 1 or names[0] not in _MONTH_NUMBERS or len(numbers) not in (1, 2):
        return None
    month = str(_MONTH_NUMBERS[names[0]])
    if len(numbers) == 1:
        return (numbers[0], month, "1") if len(numbers[0]) == 4 else None
    day, year = sorted(numbers, key=lambda number: len(number) == 4)
    return (year, month, day) if len(day) <= 2 else None
