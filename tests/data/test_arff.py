"""ARFF by its specification."""

import pytest
import torch

from torch_cminimax.data import DataError, Encoding, read


def arff(write, kind, *cells):
    rows = "".join(f"{cell},{i % 2}\n" for i, cell in enumerate(cells))
    return read(write(f"@Relation t\n@ATTRIBUTE v {kind}\n@attribute y Numeric\n@Data\n{rows}"))


@pytest.mark.parametrize(
    ("format", "cell", "moment"),
    [
        ("", "2024-02-01T18:30:00", "2024-02-01 18:30"),
        ("", "2024-02-01", "2024-02-01"),
        ('"dd/MM/yyyy"', "01/02/2024", "2024-02-01"),
        ("MM/dd/yy", "01/02/24", "2024-01-02"),
        ("'yyyy-dd-MM'", "2024-01-02", "2024-02-01"),
        ("ddMMyyyy", "01022024", "2024-02-01"),
        ("yyyy", "2024", "2024-01-01"),
        ("yyyy-DDD", "2024-032", "2024-02-01"),
        ("HHmm", "1830", "18:30"),
        ('"d MMMM yyyy h:mm a"', '"1 February 2024 6:30 PM"', "2024-02-01 18:30"),
        ("\"yyyy.MM.dd 'at' HH'h'mm\"", "'2024.02.01 at 18h30'", "2024-02-01 18:30"),
        (r"'yyyy-MM-dd\'T\'HH:mm:ss.SSSZ'", "2024-02-01T18:30:00.250+0100", "2024-02-01 18:30:00.25"),
        ('"dd/MM/yyyy HH:mm z"', "'01/02/2024 18:30 PST'", "2024-02-01 18:30"),
    ],
)
def test_a_date_is_read_by_its_declared_format(write, format, cell, moment):
    table = arff(write, f"DATE {format} % When.", cell, "?")
    encoding = Encoding.fit(table, task="binary")
    expected = read(write(f"v,y\n{moment},0\n,1\n"))
    assert encoding.feature_names == Encoding.fit(expected, task="binary").feature_names
    assert torch.equal(encoding.encode(table).features, encoding.encode(expected).features)
    assert table.cells("v", as_written=True)[0] == cell.strip("'\"")


@pytest.mark.parametrize("kind", ["{a,A,NA,null,'?'}", "string"])
def test_case_counts_and_only_a_bare_question_mark_is_missing(write, kind):
    table = arff(write, kind, "'?'", "A", "NA", "a", "'null'", "?")
    rows = Encoding.fit(table, task="binary").encode(table)
    assert torch.equal(rows.features, torch.eye(6))
    assert rows.missing_rows == 1
    assert Encoding.fit(table, task="multiclass", target="v").classes == ["?", "A", "NA", "a", "null"]


@pytest.mark.parametrize("labels", ["a,'b, 5%'", "a 'b, 5%'", '\ta,\t"b, 5%" '])
@pytest.mark.parametrize(
    "row",
    [
        "007,'b, 5%',1",
        "7\t'b, 5%'\t1",
        "7,\t 'b, 5%',\t1",
        '7 "b, 5%"  1',
        "7, 'b, 5%' 1",
        "7,'b, 5%',1%It's a comment, {2}",
        "{0 7,1 'b, 5%',2 1} % A comment.",
    ],
)
def test_separators_and_comments(write, labels, row):
    head = f"@relation t\n@attribute x real%{{}}\n@attribute v {{{labels}}} % {{c}}\n@attribute y real\n"
    table = read(write(f"{head}@data % Rows.\n  % Indented.\n{row}\n8,a,0\n"))
    encoding = Encoding.fit(table, task="binary", scale=False)
    assert encoding.feature_names == ["x", "v=a", "v=b, 5%"]
    assert encoding.encode(table).features.tolist() == [[7, 0, 1], [8, 1, 0]]


@pytest.mark.parametrize(
    ("kind", "cell", "message"),
    [
        ("{yes,no}", "Yes", "'Yes' is none of the declared values 'yes', 'no'"),
        ("date MM/dd/yyyy", "13/01/2024", "'13/01/2024' is no date of the format 'MM/dd/yyyy'"),
    ],
)
def test_a_cell_that_is_not_as_declared_is_refused(write, kind, cell, message):
    with pytest.raises(DataError, match=f"line 5, column 'v': {message}"):
        arff(write, kind, cell)
