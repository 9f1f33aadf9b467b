"""The flags of ``cminimax compare``."""

# ruff: noqa: RUF009  # flag() gives a dataclasses.field.

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from torch_cminimax.cli import _flags as kinds
from torch_cminimax.cli._flags import Options, flag, text
from torch_cminimax.cli._settings import StreamSettings


def _several(kind: Callable[[Any], Any]) -> Callable[[Any], list[Any]]:
    def parse(value: Any) -> list[Any]:
        items = value.strip("[]").split(",") if isinstance(value, str) else value
        items = items if isinstance(items, list) else [items]
        if not items:
            raise ValueError("expected at least one value.")
        return [kind(item.strip() if isinstance(item, str) else item) for item in items]

    return parse


def _seconds(value: Any) -> float:
    if not kinds.number(value):
        raise ValueError(f"expected a number above 0, got {value!r}.")
    return float(value)


def _methods(value: Any) -> list[Options]:
    """Names, entries, or a configuration file whose methods to take."""
    try:
        if isinstance(value, str) and value.endswith((".yaml", ".yml")):
            content = yaml.safe_load(Path(value).expanduser().read_bytes())
            if not isinstance(content, dict) or list(content) != ["methods"]:
                raise ValueError(f"expected {value} to hold the key methods, and no other.")
            value = content["methods"]
        elif isinstance(value, str) and "{" in value:
            value = yaml.safe_load(value)
    except (OSError, yaml.YAMLError) as error:
        raise ValueError(str(error)) from error
    return _several(_entry)(value)


def _entry(value: Any) -> Options:
    entry = {"optimizer": value} if isinstance(value, str) else value
    if not isinstance(entry, dict) or not isinstance(entry.get("optimizer"), str):
        raise ValueError(
            f"expected a name, or an entry such as {{optimizer: csvrg, alpha: 0.3}}, got {value!r}."
        )
    return entry


@dataclass(frozen=True)
class Comparison:
    """The comparison."""

    methods: list[Options] | None = flag(
        _methods,
        "Names or dotted paths, a YAML list of entries with options, or a YAML file of them. "
        "Default: csvrg,csvre,sgda,svrg,lsvre.",
        metavar="A,B",
    )
    only: list[str] | None = flag(_several(text), "Run only these names or groups of them.", metavar="A,B")
    lr: list[float | str] | None = flag(
        _several(kinds.step_size), "Step sizes to try, for each method that sets none.", metavar="A,B"
    )
    tune_stages: int | None = flag(kinds.count, "Narrow each grid down on so many stages first.", metavar="N")
    patience: int | None = flag(
        kinds.count, "Leave a grid once so many values in a row did worse than an earlier one.", metavar="N"
    )
    seeds: int = flag(kinds.count, "Runs of each method, with seeds counted from --seed.", 1, "N")
    metrics: list[str] | None = flag(
        _several(text),
        "What to measure. The first decides the tuning. Default: gradient_mapping.",
        metavar="A,B",
    )
    points: int = flag(kinds.count, "Measurements in a run, evenly spaced.", 60, "N")
    order: str = flag(kinds.one_of("file", "shuffled", "by-label"), "file, shuffled or by-label.", "file")
    max_ifo: int | None = flag(kinds.count, "End a run once it has made so many gradient calls.", metavar="N")
    max_seconds: float | None = flag(_seconds, "End a run once it has taken so long.", metavar="S")
    out: str | None = flag(
        text, "Where to write. Runs finished there are kept. By default, a folder in runs/.", metavar="DIR"
    )


@dataclass(frozen=True)
class CompareSettings(Comparison, StreamSettings):
    """The flags of ``cminimax compare``."""
