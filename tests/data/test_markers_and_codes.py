"""Numbers that are no amounts: markers of a missing cell, and codes."""

import openpyxl
import pandas as pd
import pytest

from torch_cminimax.data import Encoding, read

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}


def saved(tmp_path, format, **columns):
    WRITERS[format](pd.DataFrame(columns), path := tmp_path / f"rows.{format}")
    return path


@pytest.mark.parametrize("marker", ["-200", -200, "-200.0", ["-200,0"]], ids=str)
@pytest.mark.parametrize(
    "cell", ["-200", "-200.0", "-200.00", "-200.000", "-2e2", "-200,0", "'-200.0'", "-$200"]
)
def test_a_numeric_marker_covers_every_spelling(write, marker, cell):
    table = read(write(f"x;y\n{cell};1\n-200.5;2\n200;3\n"), missing=marker)
    assert table.cells("x") == ["", "-200.5", "200"]


@pytest.mark.parametrize(
    ("cells", "plain"),
    [
        ("-200,000 1,5", ["", "1.5"]),
        ("-200,000 1.5", ["-200000", "1.5"]),
        ("-200.000 1,5", ["-200000", "1.5"]),
    ],
)
def test_the_notation_tells_a_marker_from_thousands(write, cells, plain):
    assert read(write("x;y\n{};1\n{};2\n".format(*cells.split())), missing="-200").cells("x") == plain


@pytest.mark.parametrize("format", WRITERS)
def test_a_numeric_marker_holds_in_every_format(tmp_path, format):
    table = read(saved(tmp_path, format, x=[1.5, -200.0, 2.5], y=[0, 1, 0]), missing="-200")
    rows = Encoding.fit(table, task="binary", scale=False).encode(table)
    assert rows.features.tolist() == [[1.5], [2], [2.5]]
    assert rows.missing_rows == 1


@pytest.mark.parametrize("format", WRITERS)
def test_codes_with_leading_zeros_are_categories(write, tmp_path, format):
    table = read(saved(tmp_path, format, zip=["00501", "10001", "00501"], y=[0, 1, 0]))
    encoding = Encoding.fit(table, task="binary")
    assert encoding.feature_names == ["zip=00501", "zip=10001"]
    assert "codes with leading zeros, so categories and not amounts: 'zip'" in str(encoding)
    assert encoding.encode(read(write("zip,y\n501,0\n10001,1\n"))).features.tolist() == [[1, 0], [0, 1]]


def test_a_sheet_may_show_the_zeros_by_a_format(tmp_path):
    book = openpyxl.load_workbook(path := saved(tmp_path, "xlsx", zip=[501, 10001], y=[0, 1]))
    for cell in book.active["A"]:
        cell.number_format = "00000"
    book.save(path)
    assert Encoding.fit(read(path), task="binary").feature_names == ["zip=00501", "zip=10001"]


@pytest.mark.parametrize("cells", ["0.5 3", "0 10", "007.50 012.25", "007 12.5", "-01 02"])
def test_amounts_stay_numbers(write, cells):
    table = read(write("v,y\n{},0\n{},1\n".format(*cells.split())))
    rows = Encoding.fit(table, task="binary", scale=False).encode(table)
    assert rows.features.tolist() == [[float(cell)] for cell in cells.split()]


def test_nearly_unique_codes_are_ids(write):
    table = read(write("account,x,y\n" + "".join(f"{7 * i:05},{i % 5},{i % 2}\n" for i in range(40))))
    encoding = Encoding.fit(table, task="binary")
    assert encoding.feature_names == ["x"]
    assert "left out as IDs" in str(encoding)
