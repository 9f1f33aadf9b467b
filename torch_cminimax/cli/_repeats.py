"""Flags that are given more than once, of which the parser keeps only the last."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch_cminimax.cli._flags import Options, merged, spelled, takes_texts


def with_every_use(
    given: Options, arguments: Sequence[str], settings: type, parse: Callable[[Sequence[str]], Options]
) -> Options:
    """``given``, in which repeated lists add up and mappings merge. Other repeated values must be the same."""
    given = dict(given)
    fields = {field.name: field for field in dataclasses.fields(settings)}
    uses, rest = _uses(arguments, fields.values())
    for name in (name for name in uses if len(uses[name]) > 1):
        alone = [parse([rest[0], use, *rest[1:]]) for use in uses[name]]
        if name == "config":
            merged(alone, "--config")
        elif isinstance(value := _combined(fields[name], [each.get(name, {}) for each in alone]), dict):
            given[name] = given.get(name, {}) | value  # An option with a dot adds to those of --config.
        else:
            given[name] = value
    return given


def _uses(
    arguments: Sequence[str], fields: Iterable[dataclasses.Field[Any]]
) -> tuple[dict[str, list[str]], list[str]]:
    """By name, each use of a flag that takes a value, and the other words. The parser has accepted them all."""
    flags = {spelled(field.name): field for field in fields if "positional" not in field.metadata}
    uses: dict[str, list[str]] = {}
    rest: list[str] = []
    words = iter(arguments)
    for word in words:
        start = word.partition("=")[0].partition(".")[0]
        # The shortest is the flag itself, or else the only one that it abbreviates.
        flag = min((flag for flag in (*flags, "--config") if flag.startswith(start)), key=len, default=None)
        if word == "--":
            return uses, [*rest, word, *words]
        if not word.startswith("--") or flag is None or (flag in flags and "action" in flags[flag].metadata):
            rest.append(word)
        else:
            name = flags[flag].name if flag in flags else "config"
            uses.setdefault(name, []).append(word if "=" in word else f"{word}={next(words)}")
    return uses, rest


def _combined(field: dataclasses.Field[Any], values: list[Any]) -> Any:
    flag = spelled(field.name)
    values = _distinct(values)
    if len(values) == 1:
        return values[0]
    if takes_texts(field):
        return [item.strip() for value in values if value for item in value.split(",")]
    if all(isinstance(value, list) for value in values):
        return _distinct([item for value in values for item in value])
    if all(isinstance(value, dict) for value in values):
        return merged(values, flag)
    raise ValueError(f"{flag} is given as {values[0]} and as {values[1]}, but takes one value. Keep one.")


def _distinct(values: list[Any]) -> list[Any]:
    return [value for place, value in enumerate(values) if value not in values[:place]]
