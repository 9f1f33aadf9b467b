"""``cminimax fit``: a new run, or more of a saved one."""

import shlex
import signal
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, count
from pathlib import Path

from torch_cminimax._errors import DivergenceError
from torch_cminimax._lookup import find_method, find_problem, name_of
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.stream import Part, Stream
from torch_cminimax.cli._checkpoints import read_status
from torch_cminimax.cli._flags import Options, spelled
from torch_cminimax.cli._inputs import Inputs, load_inputs, say, with_data
from torch_cminimax.cli._models import (
    build_problem,
    check_method,
    find_device,
    method_options,
    problem_options,
    problem_sizes,
    require_room,
)
from torch_cminimax.cli._report import report
from torch_cminimax.cli._resume import resumed
from torch_cminimax.cli._run import Run
from torch_cminimax.cli._settings import FitSettings

_PAPERS_OPTIONS = ("lr", "inner_steps", "alpha")


def fit(given: Options) -> None:
    if "resume" in given:
        _go_on(RunFolder(given["resume"]), given)
    else:
        _start(with_data(FitSettings(**given)))


def _start(settings: FitSettings) -> None:
    assert settings.data is not None
    folder = RunFolder(settings.out or _free_folder(settings.data))
    folder.require_unused()
    find_device(settings.device)
    problem, method = find_problem(settings.problem), find_method(_optimizer_name(settings))
    settings = replace(
        settings,
        problem=name_of(problem),
        optimizer=name_of(method),
        problem_options=problem_options(settings),
    )
    inputs = load_inputs(settings, problem)
    sizes = problem_sizes(problem, inputs)
    require_room(settings, sizes, len(inputs.streamed))
    check_method(method, method_options(settings), build_problem(settings, sizes))
    settings = replace(settings, target=inputs.encoding.target, protected=inputs.encoding.protected)
    run = Run(folder, settings, sizes, inputs.encoding, _first_stream(settings, inputs), inputs.held_out)
    with folder.created():
        run.create()
        _train(run, undo=folder.description.unlink, undo_divergence=False)
        _finish(run)


def _go_on(folder: RunFolder, given: Options) -> None:
    folder.read_description()  # Before the lock, which would leave a file in any folder.
    with folder.locked():
        saved = Run.open(folder)
        status = read_status(folder.checkpoint)
        run = resumed(saved, given)
        has_new_rows = len(run.stream) > len(saved.stream)
        if run.is_finished(status):
            say("The run is up to date.")
        else:
            run.require_checkpoint_fits(status)
            with folder.undoable() as undo:
                if has_new_rows or run.stream.stages != saved.stream.stages:
                    run.stream.save(folder.stream)
                _train(run, undo=undo, undo_divergence=has_new_rows)
        _finish(run)


def _train(run: Run, *, undo: Callable[[], None], undo_divergence: bool) -> None:
    """Train, and on a failure either keep the stages done or leave everything as it was."""
    checkpoints, path = run.checkpoints(), shlex.quote(str(run.folder.path))
    try:
        run.train(checkpoints)
    except (KeyboardInterrupt, SystemExit):  # Lightning turns Ctrl-C and SIGTERM into exits.
        say(f"Interrupted. Go on with: cminimax fit --resume {path}")
        stopped_by = signal.SIGTERM if isinstance(checkpoints.failure, SystemExit) else signal.SIGINT
        raise SystemExit(128 + stopped_by) from None
    except Exception as error:
        diverged = isinstance(error, DivergenceError)
        undone = not checkpoints.stages_done or (diverged and undo_divergence)
        if undone:
            undo()
        outcome = "Nothing was changed." if undone else f"{path} holds the run as of its last checkpoint."
        if diverged:
            raise DivergenceError(
                f"Stage {checkpoints.stage:,} went non-finite. {outcome} Look for outliers among its rows, "
                "or start a new run with a lower --lr, with --scale true, or with --optimizer auto."
            ) from error
        say(outcome)
        raise


def _finish(run: Run) -> None:
    stream = run.stream.keeping_from(run.settings.rows_in(run.full_stages))
    if len(stream.kept) < len(run.stream.kept):
        stream.save(run.folder.stream)
    report(run)


def _optimizer_name(settings: FitSettings) -> str:
    if settings.optimizer is not None:
        return settings.optimizer
    if tuned := [spelled(name) for name in _PAPERS_OPTIONS if name in method_options(settings)]:
        say(f"With {' and '.join(tuned)}, the optimizer is the paper's csvrg. --optimizer chooses another.")
        return "csvrg"
    return "auto"


def _free_folder(data: str) -> Path:
    stem = Path(data).name.split(".")[0] or "run"
    names = chain([stem], (f"{stem}-{number}" for number in count(2)))
    return next(path for name in names if not (path := Path("runs", name)).exists())


def _first_stream(settings: FitSettings, inputs: Inputs) -> Stream:
    source, training, held_out = str(settings.data), inputs.training, inputs.held_out
    parts = [Part.of(source, inputs.streamed, start=0)]
    if held_out and isinstance(settings.held_out, str):
        parts.append(Part.of(settings.held_out, held_out, start=0, held_out=True))
    elif held_out:
        parts.append(Part.of(source, held_out, start=len(training), held_out=True))
    return Stream(parts, inputs.streamed, settings.stages_for(len(inputs.streamed)))
