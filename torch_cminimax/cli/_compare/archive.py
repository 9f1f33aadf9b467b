"""Finished runs on disk, each named after all that decided it, so that none is made twice or mistaken."""

import hashlib
import inspect
import json
import pkgutil
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import torch_cminimax
from torch_cminimax._lookup import name_of
from torch_cminimax._runs.files import write_json
from torch_cminimax.cli._compare.experiment import Experiment, Outcome, Trial

_DECISIVE_SETTINGS = (
    *("problem", "problem_options", "samples_per_stage", "first_stage_samples"),
    *("engine", "device", "dtype", "points", "max_ifo", "max_seconds"),
)


class Archive:
    def __init__(self, folder: Path, experiment: Experiment) -> None:
        folder.mkdir(exist_ok=True)
        self._folder, self._experiment = folder, experiment
        self._warm: set[str] = set()
        self.reused: set[Path] = set()
        self._made: set[Path] = set()
        settings = experiment.settings
        self._shared = {name: getattr(settings, name) for name in _DECISIVE_SETTINGS} | {
            "release": torch_cminimax.__version__,
            "rows": [rows.digest() for rows in (experiment.rows, experiment.held_out) if rows],
            "sizes": experiment.sizes,
            "metrics": experiment.metrics,
            "code": [_code(name) for name in (settings.problem, *experiment.metrics)],
        }

    def outcome(self, trial: Trial) -> Outcome:
        """The trial's outcome, from the disk if it is there and whole."""
        optimizer = name_of(trial.contender.method)
        description = {
            "optimizer": optimizer,
            "options": trial.options,
            "calls_per_stage": trial.contender.calls_per_stage,
            "seed": trial.seed,
            "stages": trial.stages,
        }
        everything = json.dumps([self._shared, description, _code(optimizer)], sort_keys=True)
        path = self._folder / f"{_digest(everything.encode())}.json"
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            outcome = Outcome(**json.loads(path.read_bytes())["outcome"])
            self.reused |= {path} - self._made
            return outcome
        if trial.contender.title not in self._warm:
            self._warm.add(trial.contender.title)
            self._warm_up(trial)
        outcome = self._experiment.run(trial)
        write_json(path, description | {"outcome": asdict(outcome)})
        self._made.add(path)
        return outcome

    def _warm_up(self, trial: Trial) -> None:
        """Compile the method's loops, so that its first run is not charged for that."""
        stages = 1 if self._experiment.settings.extra_stages else 3
        is_late = name_of(trial.contender.method) == "newton"  # Its first stages need no loop.
        self._experiment.run(replace(trial, stages=min(trial.stages, 20 if is_late else stages)))


def _code(name: str) -> str | None:
    """A fingerprint of the file behind a dotted path, whose author may edit it between comparisons."""
    if "." not in name:
        return None
    try:
        return _digest(Path(inspect.getfile(pkgutil.resolve_name(name))).read_bytes())
    except (TypeError, OSError):  # It has no source file.
        return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]
