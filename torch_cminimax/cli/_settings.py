"""Every command's flags. Each class is one group of them in ``--help``, titled by its docstring."""

# ruff: noqa: RUF009  # flag() gives a dataclasses.field.

from dataclasses import dataclass, fields

from torch_cminimax._runs.schedule import Schedule
from torch_cminimax.cli import _flags as kinds
from torch_cminimax.cli._flags import Options, flag, switch, text, texts, truth


@dataclass(frozen=True)
class Reading:
    """Reading a file (all is detected unless given)."""

    format: str | None = flag(text, "csv, libsvm, arff, jsonl, npz, parquet or excel.")
    delimiter: str | None = flag(text, "The character between cells, or tab or space.", metavar="CHARACTER")
    decimal: str | None = flag(text, "The decimal mark, a point or a comma.", metavar="MARK")
    date_order: str | None = flag(text, "How to read 01/02/03.", metavar="dmy|mdy|ymd")
    charset: str | None = flag(text, "The character set, such as cp1250.", metavar="NAME")
    header: bool | None = flag(truth, "Whether the first row names the columns.", metavar="true|false")
    skip_lines: int | None = flag(kinds.whole_number, "Lines above the table.", metavar="N")
    columns: str | list[str] | None = flag(texts, "Names for all columns, in order.", metavar="A,B")
    missing: str | list[str] | None = flag(texts, "More spellings of a missing cell.", metavar="A,B")
    keep_totals: bool | None = switch("Keep rows that seem to be the totals or averages of others.")
    sheet: str | None = flag(text, "A workbook's sheet, by name or number.")
    member: str | None = flag(text, "The file to take from a zip archive.", metavar="NAME")


@dataclass(frozen=True)
class Columns:
    """Columns, by name or number."""

    target: str | None = flag(
        text, "What to predict. By default label, target, class, y or the last.", None, "A"
    )
    positive: str | list[str] | None = flag(
        texts, "The target's +1 side, such as yes or '>=40'.", None, "VALUE"
    )
    protected: str | list[str] | None = flag(
        texts, "The protected attribute, or several, which are then not features.", metavar="A,B"
    )
    protected_group: str | list[str] | None = flag(texts, "Its +1 side, as for --positive.", metavar="VALUE")
    weight: str | None = flag(text, "How much each row counts, which is then not a feature.", metavar="A")
    drop: str | list[str] | None = flag(texts, "Columns to leave out.", metavar="A,B")
    categorical: str | list[str] | None = flag(texts, "Columns to one-hot encode in any case.", metavar="A,B")
    scale: bool | None = flag(truth, "Whether to standardize. By default, tables only.", metavar="true|false")


@dataclass(frozen=True)
class Task(Schedule):
    """The stream and the problem."""

    data: str | None = flag(
        text,
        "A file, or a data set's name such as adult. By default sklearn-diabetes, which works offline.",
        metavar="DATA",
        nargs="?",
        positional=True,
    )
    problem: str = flag(
        text,
        "classification, regression, a paper's (fairness, auc, ...), or a class's dotted path.",
        "robust-regression",
        "NAME",
    )
    problem_options: Options = flag(Options, "Its own options, such as '{beta: 0.3, lam: 0.01}'.", {}, "YAML")
    samples_per_stage: int = flag(kinds.count, "Rows in each stage. 10 or 100 is quicker.", 1, "N")
    first_stage_samples: int | None = flag(kinds.count, "Rows in the first stage, if more.", metavar="N")
    stages: int | None = flag(kinds.count, "Stop when the run has this many stages.", metavar="N")
    extra_stages: int = flag(kinds.whole_number, "Stages after the last row, to solve further.", 0, "N")
    held_out: float | str | None = flag(
        kinds.share_or_file,
        "Rows to measure on: a share, from the file's end, or a file.",
        None,
        "SHARE|FILE",
    )
    new_groups: bool | None = switch(
        "A later file's protected values are all new groups, and no new spellings."
    )
    seed: int = flag(kinds.whole_number, "Seeds every random choice.", 0, "N")


@dataclass(frozen=True)
class Model:
    """Options of the problems classification and regression."""

    model: str | None = flag(
        kinds.one_of("linear", "trees", "network"), "linear (the default), trees or network."
    )
    fairness: str | None = flag(
        kinds.one_of("demographic_parity", "equal_opportunity", "equalized_odds"),
        "demographic_parity, equal_opportunity or equalized_odds, among the groups of --protected.",
        metavar="CRITERION",
    )
    bound: float | None = flag(
        kinds.number, "The largest gap between two groups' rates. Default: 0.01.", metavar="GAP"
    )
    ratio_bound: float | None = flag(
        kinds.number, "Or the least ratio of two groups' rates, such as 0.8.", metavar="RATIO"
    )
    threshold: float | None = flag(
        kinds.number, "Say yes above this probability. Default: 0.5.", metavar="PROBABILITY"
    )
    positive_rate: float | None = flag(
        kinds.number, "Or say yes to this share of the rows held.", metavar="SHARE"
    )
    class_weight: str | dict[str, float] | None = flag(
        kinds.class_weights, "balanced, or weights by label such as yes=5,no=1.", metavar="WEIGHTS"
    )
    objective: str | None = flag(
        kinds.one_of("mean", "worst_group", "cvar"),
        "The loss to lower: mean (the default), worst_group of --protected, or cvar.",
    )
    tail: float | None = flag(kinds.number, "The share of worst rows that cvar counts.", metavar="SHARE")
    hidden: int | None = flag(
        kinds.whole_number,
        "Units of --model network, or else of a layer that is trained on every row.",
        metavar="N",
    )
    penalty: float | str | None = flag(kinds.number_or_auto, "The weights' L2 penalty. Default: auto.")


@dataclass(frozen=True)
class Machine:
    """Where it runs."""

    engine: str = flag(
        kinds.one_of("auto", "native", "compile", "eager"), "native, compile or eager.", "auto"
    )
    device: str = flag(text, "cpu, cuda, cuda:1, ...", "cpu")
    dtype: str = flag(kinds.one_of("float32", "float64"), "float32 or float64.", "float32")


@dataclass(frozen=True)
class StreamSettings(Task, Model, Machine, Columns, Reading):
    """What every command that trains has."""


@dataclass(frozen=True)
class Method:
    """The optimizer."""

    optimizer: str | None = flag(
        text,
        "newton, auto, csvrg, ..., or a class's dotted path. Default: newton for a small classification or "
        "regression, replay-adam with a hidden layer, csvrg with --lr, --inner-steps or --alpha, or else auto.",
        metavar="NAME",
    )
    lr: float | str | None = flag(kinds.step_size, "The step size, or auto.")
    inner_steps: int | None = flag(kinds.count, "Steps in each stage.", metavar="N")
    alpha: float | None = flag(kinds.number, "Refresh when this share of all rows is new.", metavar="SHARE")
    batch_size: int | None = flag(kinds.count, "Old rows drawn for each inner step.", metavar="N")
    window: int | None = flag(kinds.count, "Fit only the latest N rows, and keep no older ones.", metavar="N")
    memory: int | None = flag(kinds.count, "Keep and fit only N rows, a uniform sample of all.", metavar="N")
    optimizer_options: Options = flag(Options, "Its other options, such as '{budget: 1000}'.", {}, "YAML")


@dataclass(frozen=True)
class Saving:
    """The run's folder."""

    out: str | None = flag(text, "Where to write a new run. By default a new folder in runs/.", metavar="DIR")
    resume: str | None = flag(text, "Go on with this run, and add the new rows of DATA.", metavar="DIR")
    id: str | None = flag(
        text, "The column of the rows' ids, by which a later row replaces an earlier one.", metavar="COLUMN"
    )
    add_all: bool | None = switch(
        "With --resume: add every row of DATA, even those that the run seems to have."
    )
    trust_units: bool | None = switch(
        "With --resume: learn DATA even if a column seems to be in other units."
    )
    predictions: str | None = flag(
        text, "Write each new row's prediction, made just before it is learned.", metavar="FILE"
    )
    history: str = flag(
        kinds.one_of("memory", "disk"), "Keep old rows in memory or on disk.", "memory", "PLACE"
    )
    checkpoint_seconds: float = flag(kinds.number, "The least time between checkpoints.", 5.0, "S")


@dataclass(frozen=True)
class FitSettings(Saving, Method, StreamSettings):
    """The flags of ``cminimax fit``."""


@dataclass(frozen=True)
class PredictSettings(Reading):
    """Input and output."""

    run: str = flag(text, "A folder that cminimax fit wrote.", metavar="DIR", positional=True)
    data: str = flag(text, "A file or a data set's name. It needs no target.", None, "DATA", positional=True)
    out: str | None = flag(text, "The file to write. By default, standard output.", metavar="FILE")
    keep: str | list[str] | None = flag(texts, "Columns of DATA to copy, such as an ID.", metavar="A,B")
    reasons: int | None = flag(
        kinds.count, "Name the K columns that counted most against a yes.", metavar="K"
    )


@dataclass(frozen=True)
class ExportSettings:
    """Input and output."""

    run: str = flag(text, "A folder that cminimax fit wrote.", metavar="DIR", positional=True)
    file: str = flag(text, "The file to write, such as model.onnx.", metavar="FILE", positional=True)


@dataclass(frozen=True)
class ReviewSettings:
    """Input."""

    run: str = flag(text, "A folder that cminimax fit wrote.", metavar="DIR", positional=True)


@dataclass(frozen=True)
class RollbackSettings:
    """The run."""

    run: str = flag(text, "A folder that cminimax fit --resume has changed.", metavar="DIR", positional=True)


@dataclass(frozen=True)
class ForgetSettings(Reading):
    """The run and the ids."""

    run: str = flag(text, "A folder that cminimax fit --id wrote.", metavar="DIR", positional=True)
    file: str = flag(
        text, "A table with the run's id column, or a list of ids.", None, "FILE", positional=True
    )


def options_of(group: type, settings: object) -> Options:
    """The flags of one group that are set, as keyword arguments."""
    values = {field.name: getattr(settings, field.name) for field in fields(group)}
    return {name: value for name, value in values.items() if value is not None}
