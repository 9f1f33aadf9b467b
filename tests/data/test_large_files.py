"""A large file is read in passages, by Arrow and into bare numbers. That must change nothing."""

import gzip
import io
import pickle
import zipfile

import numpy as np
import pytest
import torch

from torch_cminimax.data import DataError, Encoding, read
from torch_cminimax.data._cells.number_column import NumberColumn
from torch_cminimax.data._encoding.encoding import row_marks
from torch_cminimax.data._formats import body, delimited, files, gathering
from torch_cminimax.data._table import unwrapped

ROWS = 150
COLUMNS = {
    "normal": lambda random, _: f"{random.normal():.2f}",
    "long": lambda random, _: repr(random.normal() * 10.0 ** random.integers(-9, 9)),
    "growing": lambda random, row: f"{random.normal():.{1 + row // 20}f}",
    "whole": lambda random, _: str(random.integers(-500, 500)),
    "thousands or not": lambda random, _: f"{random.uniform(1, 900):.3f}",
    "count": lambda _, row: str(row),
    "huge id": lambda random, row: str(random.integers(2**62 if row > 99 else 2**40)),
    "zip": lambda random, row: f"{random.integers(50) + 10_000 * (row < 99):05}",
    "created at": lambda _, row: str(1_710_613_800 + 5_000 * row),
    "day": lambda _, row: f"{row % 28 + 1}/02/2024",
    "price": lambda random, row: "$" * (row == 99) + f"{random.uniform(0, 99):.2f}",
    "few": lambda random, _: str(random.integers(3)),
    "city": lambda random, _: random.choice(["Oslo", "Zürich", '"New York, NY"', '"say ""hi"""', '5" nail']),
}
ODD_CELLS = [
    "",
    "NA",
    "?",
    "-200",
    "-200.0",
    "-0.0",
    "+5",
    ".5",
    "5.",
    "1e3",
    " 7 ",
    '"8"',
    '"two\nlines"',
    "oops",
]


def zipped(text):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", text)
    return content.getvalue()


PACKINGS = [
    str.encode,
    lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    lambda text: text.encode("utf-16"),
    lambda text: text.encode("cp1252"),
    lambda text: gzip.compress(text.encode()),
    zipped,
]


def varied(seed):
    """Some of the columns, with some of the things that exports have."""
    random = np.random.default_rng(seed)
    names = ["normal", *random.choice(list(COLUMNS)[1:], 4, replace=False)]
    rows = [[COLUMNS[name](random, row) for name in names] + [str(row % 2)] for row in range(ROWS)]
    for cell in random.choice(ODD_CELLS, 3):
        rows[random.integers(ROWS)][random.integers(5)] = cell
    header = [*names, "y"]
    odd_rows = [[], [""] * 6, ["---"] * 6, header, rows[0][:3], [*rows[0], ""], [*rows[0], "too long"]]
    for kind in random.integers(2 * len(odd_rows), size=2):
        if kind < len(odd_rows):
            rows.insert(random.integers(1, ROWS), odd_rows[kind])
    rows += [["Total", "", "", "", "", "75"]] * (random.random() < 0.3)
    rows += [["Source: a survey", *[""] * random.choice([0, 5])]] * (random.random() < 0.3)
    delimiter = random.choice([",", ";", "\t"])
    text = "A title\n" * (random.random() < 0.3) + "".join(
        delimiter.join(row) + "\n" for row in [header, *rows]
    )
    return PACKINGS[seed % len(PACKINGS)](text.replace(".", ",") if delimiter == ";" else text)


@pytest.fixture
def as_if_large(monkeypatch):
    def shrink():
        monkeypatch.setattr(files, "PASSAGE_SIZE", 200)
        monkeypatch.setattr(files, "PASSAGE_LINES", 10)
        monkeypatch.setattr(gathering, "_FEW_CELLS", 0)
        monkeypatch.setattr(gathering, "_KEPT_BYTES", 3000)

    monkeypatch.setattr(body, "SAMPLE_ROWS", 30)
    return shrink


def outcome(path, seed):
    """All that can be seen of a file."""
    seen = []
    try:
        table = read(path, missing="-200" if seed % 2 else None)
        seen.append(str(table))
        # A space before a quote strips the leading spaces of all cells in its passage.
        seen += [[cell.lstrip() for cell in table.cells(name, as_written=True)] for name in table.columns]
        encoding = Encoding.fit(table[:120], task="binary", drop=table.columns[1 : 1 + seed % 3])
        rows = encoding.encode(table[10:], dtype=torch.float64)
        marks = {name: hashes.tolist() for name, hashes in row_marks(encoding, table).items()}
        seen += [encoding.to_dict(), rows.features.numpy().tobytes(), rows.notes, marks]
        seen += [table[5:].cells(name) for name in table.columns]
    except DataError as error:
        seen.append(str(error))
    return seen


@pytest.mark.parametrize("seed", range(36))
def test_a_large_file_gives_what_a_small_one_does(write, as_if_large, seed):
    path = write(varied(seed))
    expected = outcome(path, seed)
    as_if_large()
    assert outcome(path, seed) == expected


PRICES = "price,y\n" + "".join(f"{row / 4:.2f},{row % 2}\n" for row in range(600))


def test_regular_passages_go_to_arrow_and_their_numbers_need_no_text(write, as_if_large, monkeypatch):
    as_if_large()
    split, lines = delimited._split, []
    monkeypatch.setattr(delimited, "_split", lambda *given: lines.extend(given[0]) or split(*given))
    table = read(path := write(PRICES.replace("9.00", "") + "Total,300\nSource: the tills\n"))
    assert len(lines) < 100
    assert isinstance(unwrapped(table).cells["price"], NumberColumn)
    path.unlink()
    encoding = Encoding.fit(table, task="binary", scale=False)
    assert encoding.encode(table).features[-2:].tolist() == [[149.5], [149.75]]
    assert len(row_marks(encoding, table)[""]) == 600


def test_spellings_are_read_again_from_a_file_that_has_only_grown(write, as_if_large):
    as_if_large()
    table = read(write(PRICES))
    copy = pickle.loads(pickle.dumps(table))
    write(PRICES + "7,1\n")
    assert table.cells("price", as_written=True)[-2:] == ["149.50", "149.75"]
    write(PRICES.replace("149.50", "1"))
    with pytest.raises(DataError, match="has changed since it was read"):
        copy.cells("price", as_written=True)


def test_a_later_large_file_is_told_that_its_notation_differs(write, as_if_large):
    encoding = Encoding.fit(read(write("price;y\n1,5;0\n2,5;1\n")), task="binary", scale=False)
    as_if_large()
    rows = encoding.encode(read(write(PRICES + "2.125,0\n")))
    assert rows.features[-1].item() == 2.125
    assert "is read with a decimal point, as this file shows" in rows.notes[0]
