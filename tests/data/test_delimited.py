import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest

from torch_cminimax.data import DataError, Encoding, read

HEADER = "age,pay,city,ok\n"
BODY = "30,1200.5,Zürich,yes\n41,-3.25,Köln,no\n25,980,Zürich,no\n"
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(**members):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as writer:
        for name, content in members.items():
            writer.writestr(name.replace("_", "."), content)
    return archive.getvalue()


SPELLINGS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "decimal commas without a header": EUROPEAN.partition("\n")[2],
    "quoted decimal commas": CLEAN.replace("1200.5", '"1200,5"').replace("-3.25", '"-3,25"'),
    "thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "currency": CLEAN.replace("1200.5", '"$1,200.50"').replace("-3.25", "($3.25)"),
    "percent": CLEAN.replace("-3.25", "-325%"),
    "trailing minus": CLEAN.replace("-3.25", "3.25-"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Loans, 2024\n\n" + CLEAN,
    "padded title": "Loans,,,\n,,,\n" + CLEAN,
    "no header": BODY,
    "title and no header": "|1x3 Cross validator\n" + BODY,
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n,,,\n"),
    "spaces around cells": CLEAN.replace(",", " , "),
    "single quotes": CLEAN.replace("30", "'30'").replace("Köln", "'Köln'").replace("age", "'age'"),
    "a delimiter in single quotes": CLEAN.replace("Köln", "'Köln, Rhein'"),
    "upper case": CLEAN.upper(),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters on rows only": HEADER + BODY.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\n41", f"\n{HEADER}41"),
    "row index": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "gz": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(a_csv=CLEAN),
    "zip in a zip": zipped(inner_zip=zipped(a_csv=CLEAN)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_rows(write, spelling):
    table = read(write(SPELLINGS[spelling]))
    rows = Encoding.fit(table, task="binary", scale=False).encode(table)
    assert rows.features.tolist() == [[30, 1200.5, 0, 1], [41, -3.25, 1, 0], [25, 980, 0, 1]]
    assert rows.target.tolist() == [1, -1, -1]


@pytest.mark.parametrize(
    ("spelling", "note"),
    [
        ("title", "line 1 skipped as a title"),
        ("no header", "named by number"),
        ("windows-1252", "Windows-1252"),
        ("decimal commas", "decimal commas"),
        ("repeated header", "1 repeat of the header skipped: line 3"),
        ("padded title", "line 1 skipped as a title"),
        ("blank rows", "7 empty rows left out: lines 3 to 4, 6 to 7, 9 to 10, 13"),
    ],
)
def test_what_the_reader_decided_is_shown(write, spelling, note):
    assert note in str(read(write(SPELLINGS[spelling])))


@pytest.mark.parametrize(
    ("content", "message", "option", "cells"),
    [
        ('a,b\n"1,234",x\n', "line 2, column 'a'.* --decimal", {"decimal": "."}, ["1234"]),
        ("a;b\n1,234;x\n", "line 2, column 'a'.* --decimal", {"decimal": ","}, ["1.234"]),
        ("a,2020,2021\n1,2,3\n", "line 1 may be a header.* --header", {"header": True}, ["1"]),
        ("x,y\n", "no rows.* --header false", {"header": False}, ["x"]),
        (
            "by,me,today\na,b\n1,2\n",
            "line 2: 2 cells.* --skip-lines",
            {"skip_lines": 1, "header": True},
            ["1"],
        ),
        ("a,b\nŤ,1\n".encode("cp1250"), "line 2: .* --charset", {"charset": "cp1250"}, ["Ť"]),
        (zipped(a_csv="a,b\n1,2\n", b_csv="a,b\n3,4\n"), "several .* --member", {"member": "b.csv"}, ["3"]),
    ],
    ids=["thousands", "decimals", "header", "row", "title", "charset", "member"],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(write, content, message, option, cells):
    with pytest.raises(DataError, match=message):
        read(write(content)).cells(1)
    assert read(write(content), **option).cells(1) == cells


def test_other_numbers_settle_a_three_digit_group(write):
    assert read(write("a;b\n1.234;0,5\n")).cells("a") == ["1234"]
    assert read(write("a;b\n1.234;0.5\n")).cells("a") == ["1.234"]


def test_options_name_columns_delimiter_and_missing_cells(write):
    table = read(write("1~-\n2~5\n"), delimiter="~", columns="id,pay", missing="-", header=False)
    assert table.columns == ["id", "pay"]
    assert table.cells("PAY") == ["", "5"]


def test_repeated_names_are_made_distinct(write):
    table = read(write("a,a,a.1,A,a\n1,2,3,4,5\n"))
    assert table.columns == ["a", "a.2", "a.1", "A", "a.3"]
    assert [table.cells(name) for name in table.columns] == [["1"], ["2"], ["3"], ["4"], ["5"]]
    assert "'a.2', 'a.3'" in str(table)


def test_cells_can_be_had_as_written(write):
    cells = ["555 123", "12%", "NA", "007", " 1,001", "'3'", ""]
    table = read(write("x;id\n" + "".join(f"1;{cell}\n" for cell in cells)))
    assert table.cells("id", as_written=True) == cells


def test_times_are_not_taken_for_libsvm(write):
    assert read(write("a,2024-01-01 12:30\na,2024-01-02 13:30\n")).columns == ["1", "2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        (",,\n,,\n", "has no rows"),
        (CLEAN + "1,2", "line 5: 2 cells, where line 1 has 4. The file seems cut off"),
        (CLEAN + "1,2,x,no,5\n", "line 5: 5 cells"),
        ('a,b\n"two\nlines",1\n\n3,4,5\n', "line 5: 3 cells"),
        ('a,b\n1,"open\n2,x\n', "line 2: a quote is never closed"),
        (CLEAN.encode() + b"1,2,\xff,no\n", "line 5: binary data, or not utf-8"),
        (np.random.default_rng(0).bytes(2000), "binary data"),
        (bytes(100), "binary data"),
        (gzip.compress(CLEAN.encode())[:-9], "cut off"),
        (zipped(a_csv=CLEAN)[:-30], "cut off"),
        ("<!DOCTYPE html><p>Not found</p>", "HTML"),
        ('[{"a": 1, "b": 2}]', "JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "Save it as .xlsx"),
        ("1," * 100_001 + "1", "past the limit of 100,000"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_named_with_the_cause(write, content, message):
    with pytest.raises(DataError, match=f"rows.txt.*{message}"):
        read(write(content))


@pytest.mark.parametrize(
    "option",
    [
        {"format": "json"},
        {"delimiter": ";;"},
        {"decimal": ";"},
        {"date_order": "ydm"},
        {"charset": "klingon"},
        {"skip_lines": -1},
        {"columns": "a,b"},
        {"sheet": 1},
        {"member": "a.csv"},
    ],
    ids=str,
)
def test_a_bad_or_idle_option_is_refused_by_its_command_line_name(write, option):
    with pytest.raises(DataError, match="--" + next(iter(option)).replace("_", "-")):
        read(write(CLEAN), **option)


def test_a_wrong_path_gets_the_nearest_file_or_data_set(write, tmp_path):
    write(CLEAN, "loans.csv")
    with pytest.raises(DataError, match=r"Nearest: 'loans\.csv'"):
        read(tmp_path / "loan.csv")
    with pytest.raises(DataError, match="Nearest: 'phishing'"):
        read("fishing")
    with pytest.raises(DataError, match="is a folder"):
        read(tmp_path)
