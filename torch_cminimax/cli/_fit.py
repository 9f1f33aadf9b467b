"""``cminimax fit``: a new run, or more of a saved one."""

import signal
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch_cminimax._errors import DivergenceError
from torch_cminimax._learner.methods import suits_newton
from torch_cminimax._learner.surprises.check import surprises
from torch_cminimax._learner.tables import first_sizes
from torch_cminimax._lookup import default_method, find_method, find_problem, name_of, predicts
from torch_cminimax._runs.files import remove
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax._runs.log import LogEntry, add_to_log
from torch_cminimax._runs.rows import Rows
from torch_cminimax._runs.run import RunRecord
from torch_cminimax._runs.stream import Part, RunStream
from torch_cminimax._runs.training import Training
from torch_cminimax.cli._flags import Options, spelled
from torch_cminimax.cli._inputs import Inputs, lasting_options, load_inputs, say, shell_word, with_data
from torch_cminimax.cli._models import (
    check_method,
    find_device,
    leaves_method_open,
    method_options,
    most_rows,
    new_problem,
    problem_options,
    require_room,
)
from torch_cminimax.cli._predict import output_file
from torch_cminimax.cli._predictions import Predictions
from torch_cminimax.cli._report import report
from torch_cminimax.cli._resume import resumed
from torch_cminimax.cli._settings import FitSettings, Model, options_of
from torch_cminimax.cli._train import prepare, train
from torch_cminimax.data._errors import counted
from torch_cminimax.optim._driver.forgetting import require_no_variable_per_row

_PAPERS_OPTIONS = ("lr", "inner_steps", "alpha")
_MOST_SURPRISES = 8


def fit(given: Options) -> None:
    if "resume" in given:
        _go_on(RunFolder(given["resume"]), given)
    else:
        run = _start(with_data(FitSettings(**given)))
        if "problem" not in given:
            better = "classification" if run.encoding.classes else "regression"
            print(
                f"This was the default, a paper's {run.settings.problem}. For a model to use, pass --problem {better}."
            )


def _start(settings: FitSettings) -> RunRecord[FitSettings]:
    assert settings.data is not None
    if settings.add_all:
        raise ValueError("--add-all goes with --resume. A new run takes every row.")
    if settings.trust_units:
        raise ValueError("--trust-units goes with --resume. A new run takes its units from its first file.")
    folder = RunFolder(settings.out) if settings.out else RunFolder.named_after(settings.data)
    folder.require_unused()
    find_device(settings.device)
    problem = find_problem(settings.problem)
    method = find_method(_optimizer_name(settings))
    is_open = leaves_method_open(settings)
    spent_flags: Options = dict.fromkeys(options_of(Model, settings))
    settings = replace(
        settings,
        problem=name_of(problem),
        optimizer=name_of(method),
        problem_options=problem_options(settings),
        **spent_flags,
    )
    predictions = _predictions_file(settings, folder, problem)
    inputs = load_inputs(settings, problem, settings.id)
    encoding = inputs.encoding
    sizes = first_sizes(problem, encoding, len(inputs.streamed), settings.problem_options)
    require_room(settings, sizes, len(inputs.streamed))
    model = new_problem(settings, sizes)
    if settings.id:
        require_no_variable_per_row(model.loss, "--id")
    check_method(method, method_options(settings), model)
    if is_open and suits_newton(model, most_rows(settings)):
        say("The optimizer is newton, which suits a small linear model. --optimizer chooses another.")
        settings = replace(settings, optimizer=None)
    settings = replace(settings, target=encoding.target, protected=encoding.protected, weight=encoding.weight)
    settings = replace(settings, id=inputs.id_column)
    reading = lasting_options(settings)
    stream = replace(_first_stream(settings, inputs), predictions=predictions)
    taken = settings.optimizer or "newton"
    run = RunRecord(folder, settings, reading, sizes, encoding, stream, inputs.held_out, taken, inputs.unseen)
    with folder.created():
        counts = {"new": len(stream), "held out": len(inputs.held_out or ())} | stream.counts
        remove(folder.log)  # Of a run that was killed while it was being set up.
        add_to_log(folder, LogEntry("fit", Path(stream.parts[0].source).name, 0, len(stream), counts))
        run.create()
        _train(run, undo=folder.description.unlink, later=None)
        run.drop_checkpointed_rows()
        report(run)
    return run


def _go_on(folder: RunFolder, given: Options) -> None:
    folder.read_description()  # Before the lock, which would leave a file in any folder.
    with folder.locked():
        saved = RunRecord.open(folder, FitSettings)
        status = folder.read_status()
        run = resumed(saved, given)
        has_new_rows = len(run.stream) > len(saved.stream)
        predictions = _predictions_file(FitSettings(**given), folder, find_problem(run.settings.problem))
        if is_finished := run.is_finished(status):
            say("The run is up to date.")
        if predictions and (is_finished or (saved.is_finished(status) and not has_new_rows)):
            say("No row was new, so there are no --predictions to write.")
            predictions = None
        if not is_finished:
            run.require_checkpoint_fits(status)
            if run.method != saved.method:
                say("auto takes over from newton, as it does if asked for, or past 1,000 parameters.")
            learned = status["samples"] if status else 0
            if not saved.is_finished(status):  # Its file still lacks lines, and it may have been rewound.
                predictions = predictions or saved.stream.predictions
                learned = max(learned, saved.stream.learned_before)
            run = replace(run, stream=replace(run.stream, predictions=predictions, learned_before=learned))
            later = run.stream.keeping_from(len(saved.stream)).kept
            # Rows of a short or an unfinished stage are written again, over those that a copy would share.
            is_whole = saved.is_finished(status) and run.settings.rows_in(saved.full_stages) == learned
            with folder.copied(own_history=not is_whole) as before:
                _accept(run, saved, before)
                _train(run, undo=partial(folder.become, before), later=later)
        run.drop_checkpointed_rows()
        report(run)


def _accept(run: RunRecord[FitSettings], saved: RunRecord[FitSettings], before: RunFolder) -> None:
    """Write what the command asks of the run. If that is only to finish it, the rollback point stays."""
    new = len(run.stream) - len(saved.stream)
    is_revised = run.stream.revision > saved.stream.revision
    is_changed = (
        new
        or is_revised
        or (run.method, run.stream.stages, run.stream.rule)
        != (
            saved.method,
            saved.stream.stages,
            saved.stream.rule,
        )
    )
    if not is_changed and run.stream.predictions == saved.stream.predictions:
        return
    with run.folder.changing(own_history=False) as staged:
        replace(run, folder=staged).save()
        if is_changed:
            staged.keep_as_previous(before)
            file = Path(run.stream.parts[-1].source).name if new else None
            counts = {"new": new} | run.stream.counts
            rule = run.stream.rule if run.stream.rule != saved.stream.rule else {}
            entry = LogEntry("resume", file, saved.stream.rows_left, run.stream.rows_left, counts, rule)
            add_to_log(staged, entry)


def _predictions_file(settings: FitSettings, folder: RunFolder, problem: type) -> str | None:
    if settings.predictions is None:
        return None
    if not predicts(problem):
        raise ValueError(f"{name_of(problem)} predicts nothing. Leave out --predictions.")
    out = output_file("--predictions", settings.predictions, settings.data, folder)
    if out.is_dir() or not (out.parent.is_dir() or out.parent.resolve() == folder.path.resolve()):
        raise FileNotFoundError(f"--predictions {out} must be a file in a folder that exists.")
    return str(out.absolute())


def _train(run: RunRecord[FitSettings], *, undo: Callable[[], None], later: Rows | None) -> None:
    """Train, and on a failure either keep the stages done or leave everything as it was.

    ``later`` are the rows that this command adds to a saved run.
    """
    path = shell_word(run.folder.path)
    out = run.stream.predictions
    predictions = Predictions(Path(out), run.stream.learned_before, run.encoding) if out else None
    training = None
    try:
        training = prepare(run, predictions)
        if later:
            _warn_of_surprises(run, training, later)
        train(run, training)
    except (KeyboardInterrupt, SystemExit) as stop:
        say(f"Interrupted. Go on with: cminimax fit --resume {path}")
        raise SystemExit(getattr(stop, "code", 128 + signal.SIGINT)) from None
    except Exception as error:
        diverged = isinstance(error, DivergenceError)
        undone = not (training and training.stages_done) or (diverged and bool(later))
        if undone:
            undo()
            if predictions:
                predictions.undo()
        outcome = "Nothing was changed." if undone else f"{path} holds the run as of its last checkpoint."
        if training and diverged:
            raise DivergenceError(
                f"Stage {training.stage + 1:,} went non-finite. {outcome} Look for outliers among its rows, "
                "or start a new run with a lower --lr or with --optimizer auto."
            ) from error
        say(outcome)
        raise
    if predictions:
        say(f"Written to {predictions.out}")


def _warn_of_surprises(run: RunRecord[FitSettings], training: Training, later: Rows) -> None:
    training.learner.grow(run.sizes)
    held_out = run.held_out.fields if run.held_out else None
    measures = training.records[-1] if training.records else {}
    if not (found := surprises(training.learner, run.encoding, later.fields, held_out, measures)):
        return
    say("cminimax: warning: The new rows are far from what the run has seen.")
    for finding in found[:_MOST_SURPRISES]:
        say(f"  {finding}")
    if more := found[_MOST_SURPRISES:]:
        say(f"  And {counted(len(more), 'more column')}.")
    say(f"  They are learned all the same. To undo that: cminimax rollback {shell_word(run.folder.path)}")


def _optimizer_name(settings: FitSettings) -> str:
    if settings.optimizer is not None:
        return settings.optimizer
    if tuned := [spelled(name) for name in _PAPERS_OPTIONS if name in method_options(settings)]:
        say(f"With {' and '.join(tuned)}, the optimizer is the paper's csvrg. --optimizer chooses another.")
        return "csvrg"
    options = problem_options(settings)
    trains_layer = bool(options.get("hidden")) and options.get("model") != "network"
    return name_of(default_method(trains_layer, method_options(settings)))


def _first_stream(settings: FitSettings, inputs: Inputs) -> RunStream:
    source = str(settings.data)
    training = inputs.training
    held_out = inputs.held_out
    parts = [Part.of(source, inputs.streamed, start=0)]
    if held_out and isinstance(settings.held_out, str):
        parts.append(Part.of(settings.held_out, held_out, start=0, held_out=True))
    elif held_out:
        parts.append(Part.of(source, held_out, start=len(training), held_out=True))
    rows = len(inputs.streamed)
    counts = {"new": rows, "replaced": 0, "unchanged": 0, **inputs.skipped} if inputs.id_column else {}
    return RunStream(parts, inputs.streamed, settings.stages_for(rows), counts=counts)
