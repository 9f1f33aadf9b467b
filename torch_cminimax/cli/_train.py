"""A run's training as its flags ask for it, with a progress bar."""

import sys

from tqdm import tqdm

from torch_cminimax._history import InMemory, OnDisk
from torch_cminimax._learner.learner import Learner
from torch_cminimax._learner.methods import parameter_count
from torch_cminimax._lookup import find_method
from torch_cminimax._runs.files import read_tensors
from torch_cminimax._runs.folder import STATUS_KEY
from torch_cminimax._runs.run import RunRecord
from torch_cminimax._runs.training import Listener, Training
from torch_cminimax.cli._models import method_options, new_optimizer, new_problem
from torch_cminimax.cli._settings import FitSettings
from torch_cminimax.optim import CSVRE, CSVRG, AutoSaddle, ContinualNewton, ReplayAdam

_ROWS_PER_STEP = 1024
_SMALL_MODEL = 20_000
_WORK_PER_STEP = 10**9
"""Gradient calls times parameters: about a second."""
_LEAST_SIZE = 200
"""Below so many parameters, a call gets little cheaper."""
_USUAL_CALLS = 300
_OPEN_ENDED_CALLS = 300_000
_OF_FIXED_COST = (AutoSaddle, ContinualNewton, CSVRG, CSVRE, ReplayAdam)
_REDRAW_SECONDS = 0.2
_LOG_FILE_REDRAW_SECONDS = 30


def prepare(run: RunRecord[FitSettings], listener: Listener | None) -> Training:
    """From where the run's checkpoint left off, or from the start."""
    settings = run.settings
    start = run.rewind()
    checkpoint = read_tensors(start) if start else None
    sizes = checkpoint[STATUS_KEY].get("sizes", run.sizes) if checkpoint else run.sizes
    method = checkpoint[STATUS_KEY].get("method", run.method) if checkpoint else run.method
    rule = checkpoint[STATUS_KEY].get("rule") if checkpoint else run.stream.rule
    problem = new_problem(settings, sizes, rule).to(settings.device)
    optimizer = new_optimizer(
        find_method(method),
        problem.param_groups(),
        problem,
        engine=settings.engine,
        seed=settings.seed,
        history=OnDisk(run.folder.history) if settings.history == "disk" else InMemory(),
        **method_options(settings),
    )
    training = Training(run, Learner(problem, optimizer, sizes), checkpoint, listener)
    training.learner.set_rule(**run.stream.rule)
    if method != run.method:
        training.learner.give_up_curvature()
    return training


def train(run: RunRecord[FitSettings], training: Training) -> None:
    def show() -> None:
        if training.records:
            bar.set_postfix_str(
                f"gradient mapping {training.records[-1]['gradient_mapping']:.1e}", refresh=False
            )
        bar.update(training.stage - bar.n)

    with tqdm(
        initial=training.stage,
        total=run.stream.stages,
        unit=" stages",
        mininterval=_REDRAW_SECONDS if sys.stderr.isatty() else _LOG_FILE_REDRAW_SECONDS,
        maxinterval=_LOG_FILE_REDRAW_SECONDS,
    ) as bar:
        training.run(_stages_per_step(run.settings, training.learner), show)


def _stages_per_step(settings: FitSettings, learner: Learner) -> int:
    """Checkpoints and SIGTERM wait for a step's end, so the slower the stages, the fewer share one.

    Their cost is estimated and not timed, since the grouping shows in the last digits of the predictions.
    """
    size = parameter_count(learner.problem)
    options = method_options(settings)
    if settings.engine not in ("auto", "native") or settings.device != "cpu" or size > _SMALL_MODEL:
        return 1
    is_open_ended = (
        options.get("tol") or options.get("gap_epsilon") or type(learner.optimizer) not in _OF_FIXED_COST
    )
    calls = _OPEN_ENDED_CALLS if is_open_ended else options.get("budget") or options.get("inner_steps")
    work = max(size, _LEAST_SIZE) * (calls if isinstance(calls, int) else _USUAL_CALLS)
    return max(1, min(_ROWS_PER_STEP, _WORK_PER_STEP // work) // settings.samples_per_stage)
