"""What the flags of ``--resume`` make of a saved run."""

from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_cminimax._learner.corrections import NoRowLeftError
from torch_cminimax._learner.methods import parameter_count
from torch_cminimax._learner.tables import later_encoding, later_sizes
from torch_cminimax._lookup import find_method, find_problem, keywords, name_of
from torch_cminimax._runs.ids import NamedTable, digests_held, revised
from torch_cminimax._runs.rows import Rows
from torch_cminimax._runs.run import OF_ONE_COMMAND, RunRecord
from torch_cminimax._runs.stream import Part
from torch_cminimax.cli._flags import Options, spelled
from torch_cminimax.cli._inputs import encode, located, read_later_table, say, say_what_joins, tally
from torch_cminimax.cli._models import (
    METHOD_FLAGS,
    RIVALS,
    check_rule_flags,
    find_device,
    leaves_method_open,
    method_keywords,
    method_options,
    new_problem,
    require_room,
)
from torch_cminimax.cli._settings import FitSettings, Model, Reading, options_of
from torch_cminimax.data import Encoding, Table
from torch_cminimax.data._encoding.encoding import learned_rows
from torch_cminimax.data._encoding.later import with_units_noted
from torch_cminimax.data._errors import counted, listing
from torch_cminimax.data._raw import fold
from torch_cminimax.optim._newton.continual_newton import MOST_PARAMETERS
from torch_cminimax.problems import Classification
from torch_cminimax.problems._classification import RULE

_FREE_TO_CHANGE = ("engine", "device", "checkpoint_seconds")
_OF_THIS_COMMAND = ("data", "stages", *OF_ONE_COMMAND, *(field.name for field in fields(Reading)))


def resumed(run: RunRecord[FitSettings], given: Options) -> RunRecord[FitSettings]:
    """The run with the rows that the flags add, and the rule that they change. Nothing is written."""
    asked = FitSettings(**given)
    if asked.out and Path(asked.out).expanduser().resolve() != run.folder.path.resolve():
        raise ValueError(
            "--resume writes into the run's own folder. Leave out --out, or copy the folder first."
        )
    named = asked.optimizer and _meaning("optimizer", asked.optimizer)
    method = run.method
    # Earlier releases chose auto here, and programs name it or its options.
    if run.settings.optimizer is None and named in (None, "auto") and not leaves_method_open(asked):
        method = "auto"
    first = run.settings.optimizer or "newton"
    _refuse_contradictions(replace(run.settings, optimizer=first if named == first else method), given)
    settings = replace(run.settings, **{name: given[name] for name in _FREE_TO_CHANGE if name in given})
    find_device(settings.device)
    rows_before = len(run.stream)
    run = _extended(replace(run, stream=replace(run.stream, counts={})), asked)
    stream = run.stream
    if asked.stages or len(stream) > rows_before:
        stream = replace(stream, stages=replace(settings, stages=asked.stages).stages_for(len(stream)))
    if rule := _changed_rule(run, asked):
        stream = replace(stream, rule=rule, rows_before_rule=rows_before)
    require_room(settings, run.sizes, len(stream))
    sizes = run.sizes | later_sizes(find_problem(settings.problem), run.encoding, settings.problem_options)
    run = replace(run, settings=settings, sizes=sizes, stream=stream).widened()
    problem = new_problem(settings, run.sizes, stream.rule)  # It refuses a rule that cannot work.
    is_outgrown = method == "newton" and parameter_count(problem) > MOST_PARAMETERS
    return replace(run, method="auto" if is_outgrown else method)


def _rule_names(settings: FitSettings) -> tuple[str, ...]:
    return RULE if find_problem(settings.problem) is Classification else ()


def _changed_rule(run: RunRecord[FitSettings], asked: FitSettings) -> Options:
    """Empty if it stays. A setting replaces its rival."""
    if not (names := _rule_names(run.settings)):
        return {}
    flags = options_of(Model, asked)
    options = run.settings.problem_options | run.stream.rule
    check_rule_flags(flags, options)
    usual = {name: keywords(Classification)[name] for name in RULE}
    before = {name: options.get(name, usual[name]) for name in RULE}
    given = {name: value for name, value in (asked.problem_options | flags).items() if name in names}
    replaced = {name: usual[name] for pair in RIVALS.items() if given.keys() & pair for name in pair}
    rule = before | replaced | given
    return {} if rule == before else rule


def _extended(run: RunRecord[FitSettings], asked: FitSettings) -> RunRecord[FitSettings]:
    stream, settings, source, room = run.stream, run.settings, asked.data, None
    if (asked.add_all or asked.trust_units) and source is None:
        raise ValueError(
            f"{'--add-all' if asked.add_all else '--trust-units'} applies to a file. Give DATA too."
        )
    if asked.stages is not None:
        room = settings.rows_in(asked.stages) - len(stream)
        if asked.stages < stream.stages:
            raise ValueError(
                f"--stages counts from the start of the run, which already goes to {stream.stages:,}. "
                "Give a larger number, or none."
            )
        if source is None and asked.stages > stream.stages:
            if len(stream.void):
                raise ValueError(
                    "Rows of this run were replaced or forgotten, and its last file would bring them back. "
                    "Give DATA too, as a file without them."
                )
            source = [part.source for part in stream.parts if not part.held_out][-1]
    if source is None:
        if unused := options_of(Reading, asked).items() - options_of(Reading, settings).items():
            raise ValueError(f"{spelled(min(unused)[0])} applies to a file. Give DATA too.")
        return run
    table = read_later_table(source, run.encoding, run.read_options, asked)
    if settings.id:
        return _revised(run, asked, NamedTable.of(table, run.encoding, settings.id), located(source), room)
    file, encoding_with = _encoded(run, asked, table)
    unseen, lookalikes = (torch.arange(len(file)), 0) if asked.add_all else stream.unseen(file, source)
    new = unseen[:room]
    encoding = encoding_with(new)
    known = "in the run already" + " or held out" * bool(run.held_out)
    counts = {"new": len(new), known: len(file) - len(unseen), "past --stages": len(unseen) - len(new)}
    say(f"  rows: {tally(counts)}" + " (--add-all takes known rows too)" * bool(counts[known]))
    if lookalikes:
        columns = listing(sorted(filter(None, file.marks))) or "what encoding leaves out"
        say(f"  taken as new: {counted(lookalikes, 'row')}, known already in all but {columns}")
    return replace(run, stream=stream.extended(file, new, located(source)), encoding=encoding)


def _revised(
    run: RunRecord[FitSettings], asked: FitSettings, file: NamedTable, source: str, room: int | None
) -> RunRecord[FitSettings]:
    """The ids say which rows are new."""
    if asked.add_all:
        raise ValueError("In a run with --id, the ids say which rows are new. Leave out --add-all.")
    held = digests_held(run.stream, file.named.rows)
    rows = None
    digests = {}
    if len(file.table):
        rows, encoding_with = _encoded(run, asked, file.table)
        rows = file.marked(rows)
        digests = dict(enumerate(Part.of(source, rows, start=0).digests.tolist()))
    revision = file.named.against(held, digests)
    if waiting := set(list(revision.fresh)[room:] if room is not None else ()):
        in_time = {name: row for name, row in file.named.rows.items() if name not in waiting}
        revision = replace(file.named, rows=in_time).against(held, digests)
    if rows:
        fresh = torch.tensor(list(revision.fresh.values()), dtype=torch.int64)
        run = replace(run, encoding=encoding_with(fresh)).widened()
        rows = rows[fresh]
    run = revised(run, rows, revision.outdated, source)
    if not run.stream.rows_left:
        raise NoRowLeftError(len(revision.outdated))
    counts = revision.counts | ({"past --stages": len(waiting)} if waiting else {})
    say(f"  rows: {tally(counts)}")
    return replace(run, stream=replace(run.stream, counts=counts))


def _encoded(
    run: RunRecord[FitSettings], asked: FitSettings, table: Table
) -> tuple[Rows, Callable[[Tensor], Encoding]]:
    """The rows, and a function that gives the run's encoding once it has taken some of them."""
    encoding = run.encoding.extended(table, new_groups=True)
    cells = learned_rows(encoding, table)
    wider = later_encoding(encoding, cells, find_problem(run.settings.problem))

    def encoding_with(new: Tensor) -> Encoding:
        if not len(new):
            return run.encoding
        # Groups and units are judged only now, so that a file which the run has is never refused.
        if encoding != run.encoding:
            run.encoding.extended(table, new_groups=bool(asked.new_groups))
        remedy = None if asked.trust_units else "give --trust-units"
        noted = with_units_noted(wider, cells, remedy, among=new.numpy())
        say_what_joins(run.encoding, noted)
        return noted

    return encode(table, wider, run.settings.dtype), encoding_with


def _refuse_contradictions(saved: FitSettings, given: Options) -> None:
    asked, method = FitSettings(**given), find_method(str(saved.optimizer))
    separate = (*_FREE_TO_CHANGE, *_OF_THIS_COMMAND, *METHOD_FLAGS, "problem_options", "optimizer_options")
    flags = options_of(Model, asked)
    for name in (name for name in given if name not in separate and name not in flags):
        if _meaning(name, given[name]) != _meaning(name, getattr(saved, name)):
            raise _contradiction(spelled(name), given[name], getattr(saved, name))
    for kind, ours, theirs in (
        ("problem", asked.problem_options | flags, {"model": "linear"} | saved.problem_options),
        ("optimizer", method_options(asked), method_keywords(method) | method_options(saved)),
    ):
        for name, value in ours.items():
            if name not in _rule_names(saved) and (name not in theirs or value != theirs[name]):
                is_flag = name in (METHOD_FLAGS if kind == "optimizer" else flags)
                flag = spelled(name) if is_flag else f"--{kind}-options.{name}"
                raise _contradiction(flag, value, theirs.get(name))


def _meaning(name: str, value: Any) -> Any:
    """What the spellings of one setting share."""
    if name in ("problem", "optimizer"):
        return name_of(find_problem(value) if name == "problem" else find_method(value))
    if name == "held_out":
        return located(value) if isinstance(value, str) else value or None
    if isinstance(value, str | list):
        return {fold(item) for item in (value.split(",") if isinstance(value, str) else value)}
    return value


def _contradiction(flag: str, value: Any, saved: Any) -> ValueError:
    has = "none" if saved is None else saved
    return ValueError(
        f"{flag} {value} contradicts the saved run, which has {has}. Leave it out, or start a new run."
    )
