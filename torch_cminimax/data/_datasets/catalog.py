"""The data sets known by name, and how to recognize a copy of one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType

from torch_cminimax.data._errors import counted
from torch_cminimax.data._raw import Defaults, RawTable, fold

_LABELLED = Defaults(target="label")


@dataclass(frozen=True)
class NamedDataset:
    """A data set that ``read`` knows by name.

    Attributes:
        name: What to pass to ``read``.
        credit: Who made it.
        task: ``"regression"``, ``"binary"`` or ``"multiclass"``.
        file: Its place under ``$CMINIMAX_DATA`` or the cache; None if it is synthetic or scikit-learn's.
        url: Where it is downloaded from; None if it needs no download, or torchvision provides it.
        tested: False for a set that the library has not been run on.
    """

    name: str
    credit: str
    task: str
    file: str | None = None
    url: str | None = None
    tested: bool = True
    _defaults: Defaults = field(default=_LABELLED, repr=False)
    _columns: tuple[str, ...] = field(default=(), repr=False)
    # Columns with all their categories, by which a copy without a header is known.
    _marks: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), repr=False)


_LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets"
_UCI = "https://archive.ics.uci.edu/static/public"
_SHORT_NAMES = {
    "dna.scale": "dna",
    "dna.scale.t": "dna.t",
    "sector.scale": "sector",
    "rcv1_train.binary": "rcv1",
}


def _libsvm(
    credit: str, *paths: str, tested: bool = True, defaults: Defaults = _LABELLED
) -> Iterator[NamedDataset]:
    for path in paths:
        task, *_, file = path.split("/")
        name = file.removesuffix(".bz2")
        url = f"{_LIBSVM}/{path}"
        yield NamedDataset(
            _SHORT_NAMES.get(name, name), credit, task, f"libsvm/{file}", url, tested, defaults
        )


_ADULT = NamedDataset(
    "adult",
    "Becker and Kohavi",
    "binary",
    "tables/adult.data",
    f"{_UCI}/2/adult.zip",
    _defaults=Defaults(target="income", protected="sex", protected_group="Female"),
    _columns=(
        *("age", "workclass", "fnlwgt", "education", "education-num", "marital-status", "occupation"),
        *("relationship", "race", "sex", "capital-gain", "capital-loss", "hours-per-week"),
        *("native-country", "income"),
    ),
    _marks=(
        ("race", ("White", "Black", "Asian-Pac-Islander", "Amer-Indian-Eskimo", "Other")),
        ("sex", ("Female", "Male")),
        ("income", ("<=50K", ">50K")),
    ),
)
_BANK = NamedDataset(
    "bank",
    "Moro, Rita and Cortez",
    "binary",
    "tables/bank-full.csv",
    f"{_UCI}/222/bank+marketing.zip",
    _defaults=Defaults(target="y", protected="marital", protected_group="married"),
    _columns=(
        *("age", "job", "marital", "education", "default", "balance", "housing", "loan", "contact", "day"),
        *("month", "duration", "campaign", "pdays", "previous", "poutcome", "y"),
    ),
)
_LAW_SCHOOL = NamedDataset(
    "law-school",
    "Wightman; prepared by Le Quy et al.",
    "binary",
    "tables/law_school_clean.csv",
    "https://raw.githubusercontent.com/tailequy/fairness_dataset/refs/heads/main/experiments/data/law_school_clean.csv",
    _defaults=Defaults(target="pass_bar", protected="male"),
    _columns=(
        *("decile1b", "decile3", "lsat", "ugpa", "zfygpa", "zgpa", "fulltime", "fam_inc", "male", "tier"),
        *("race", "pass_bar"),
    ),
)
_BUNDLED = Defaults(target="target")
_SYNTHETIC = "a random generator (synthetic)"
_MNIST = "LeCun, Cortes and Burges"

_ALL = [
    # 140.5 is the median, which gives the classification problems two classes of equal size.
    NamedDataset(
        "sklearn-diabetes",
        "Efron, Hastie, Johnstone and Tibshirani",
        "regression",
        _defaults=replace(_BUNDLED, positive=">140.5", protected="sex"),
    ),
    NamedDataset("sklearn-breast-cancer", "Wolberg, Street and Mangasarian", "binary", _defaults=_BUNDLED),
    NamedDataset("sklearn-wine", "Forina et al.", "multiclass", _defaults=_BUNDLED),
    NamedDataset("sklearn-digits", "Alpaydin and Kaynak", "multiclass", _defaults=_BUNDLED),
    *(
        NamedDataset(name, _SYNTHETIC, "regression")
        for name in ("wireless-500", "wireless-1000", "matrix-games")
    ),
    _ADULT,
    replace(_ADULT, name="adult.test", file="tables/adult.test"),
    _BANK,
    _LAW_SCHOOL,
    *_libsvm(
        "Becker and Kohavi (UCI Adult), encoded by Platt",
        "binary/a9a",
        "binary/a9a.t",
        # Feature 72 is female. 73 is male, which would give it away.
        defaults=replace(_LABELLED, protected="72", drop_with_protected=("73",)),
    ),
    *_libsvm("Platt", "binary/w8a"),
    *_libsvm("Mohammad and McCluskey", "binary/phishing"),
    *_libsvm("Hofmann", "binary/german.numer", "binary/german.numer_scale"),
    *_libsvm("Smith et al. (Pima)", "binary/diabetes", "binary/diabetes_scale"),
    *_libsvm("Towell, Noordewier and Shavlik", "binary/splice", "binary/splice.t"),
    *_libsvm("Wolberg", "binary/breast-cancer", defaults=replace(_LABELLED, drop=("1",))),  # An ID.
    *_libsvm("Statlog", "multiclass/dna.scale", "multiclass/dna.scale.t"),
    *_libsvm("Lang", "multiclass/news20.bz2"),
    *_libsvm("McCallum and Nigam", "multiclass/sector/sector.scale.bz2"),
    NamedDataset("mnist", _MNIST, "multiclass", "mnist/t10k-images-idx3-ubyte.gz"),
    NamedDataset("mnist-train", _MNIST, "multiclass", "mnist/train-images-idx3-ubyte.gz", tested=False),
    *_libsvm("Wang", "multiclass/protein.bz2", tested=False),
    *_libsvm("Lewis, Yang, Rose and Li", "binary/rcv1_train.binary.bz2", tested=False),
    *_libsvm("Uzilov, Keegan and Mathews", "binary/cod-rna", tested=False),
    *_libsvm("Bhatt and Dhall", "binary/skin_nonskin", tested=False),
]

DATASETS: Mapping[str, NamedDataset] = MappingProxyType({found.name: found for found in _ALL})
DEFAULT_DATASET = "sklearn-diabetes"
# The published rows and features of each download. The publishers give no checksums. A set that has not been
# run goes by its rows alone, as a LIBSVM file shows only the highest feature that it uses.
SHAPES: Mapping[str, tuple[int, int | None]] = {
    "adult": (32_561, 14),
    "adult.test": (16_281, 14),
    "bank": (45_211, 16),
    "law-school": (20_798, 11),
    "a9a": (32_561, 123),
    "a9a.t": (16_281, 122),  # No row of it has feature 123.
    "w8a": (49_749, 300),
    "phishing": (11_055, 68),
    "german.numer": (1000, 24),
    "german.numer_scale": (1000, 24),
    "diabetes": (768, 8),
    "diabetes_scale": (768, 8),
    "splice": (1000, 60),
    "splice.t": (2175, 60),
    "breast-cancer": (683, 10),
    "dna": (2000, 180),
    "dna.t": (1186, 180),
    "news20": (15_935, 62_061),
    "sector": (6412, 55_197),
    "protein": (17_766, None),
    "rcv1": (20_242, None),
    "cod-rna": (59_535, None),
    "skin_nonskin": (245_057, None),
}
# What to take from the official Adult and Bank Marketing archives, which hold several files.
MAIN_MEMBERS = ("adult.data", "bank-full.csv")


def lookup(name: str) -> NamedDataset | None:
    """The data set of this name, or with a file of this name."""
    names = {fold(found.file.split("/")[-1].removesuffix(".bz2")): found for found in _ALL if found.file}
    names |= {fold(found.name): found for found in _ALL} | {"bank marketing": _BANK}
    return names.get(fold(name.removesuffix(".bz2")))


def misfit(table: RawTable, dataset: NamedDataset) -> str | None:
    """How the table differs from the set's published shape, if it does."""
    rows, features = SHAPES[dataset.name]
    found = len(table.features) + len(table.columns) - 1  # One column is the target.
    if len(table) != rows:
        return f"it has {counted(len(table), 'row')}, not {rows:,}"
    return None if features in (None, found) else f"it has {counted(found, 'feature')}, not {features:,}"


def credited(table: RawTable, dataset: NamedDataset, *, renamed: bool) -> RawTable:
    # Under the user's own column names, the set's defaults would name columns that are not there.
    defaults = table.defaults if renamed else dataset._defaults
    return replace(table, notes=(f"data by {dataset.credit}", *table.notes), defaults=defaults)


def recognize(table: RawTable) -> RawTable:
    """Give a copy or a part of a known table that table's defaults and, if it has none, its column names."""
    for known in (_ADULT, _BANK, _LAW_SCHOOL):
        if len(table.columns) != len(known._columns):
            continue
        if table.has_header and set(map(fold, table.columns)) == set(map(fold, known._columns)):
            return replace(table, defaults=replace(known._defaults, categorical=table.defaults.categorical))
        if not table.has_header and known._marks:
            cells = dict(zip(known._columns, table.cells.values(), strict=True))
            if all((cells[name].positions(values) >= 0).mean() > 0.5 for name, values in known._marks):
                note = f"no header; the rows are those of {known.name!r}, so its column names are used"
                return replace(table, cells=cells, defaults=known._defaults, notes=(*table.notes, note))
    if not table.has_header:
        note = "no header, so the columns are named by number (see --header and --columns)"
        return replace(table, notes=(*table.notes, note))
    return table
