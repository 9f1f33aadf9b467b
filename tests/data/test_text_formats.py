"""ARFF and JSON Lines."""

import gzip
import io

import pandas as pd
import pytest
import scipy.io.arff

from torch_cminimax.data import DataError, Encoding, read

HEAD = """% Loans
@RELATION 'some loans'

@attribute 'pay rate' REAL % By the hour.
@attribute grade {'1','2', '3'}
@attribute city\t{Oslo,'New York, NY'}
@attribute class{no,yes}
@data
"""
DENSE = "1.125,'3','New York, NY',yes\n0,'1',Oslo,no\n% A comment.\n?,2,Oslo,no\n"
ROWS = {
    "dense": DENSE,
    "double quotes": DENSE.replace("'", '"'),
    "from MOA": DENSE.replace("yes\n", "yes,\n").replace("no\n", "no,\n"),
    "spaces and a comment": DENSE.replace(",'", " , '").replace("yes", "yes % Good."),
    "sparse": "{0 1.125, 1 '3', 2 'New York, NY', 3 yes}\n{}\n{0 ?,1 2}\n",
}


def features(table, **choices):
    encoding = Encoding.fit(table, task="binary", scale=False, **choices)
    return dict(zip(encoding.feature_names, encoding.encode(table).features.T.tolist(), strict=True))


@pytest.mark.parametrize("rows", ROWS)
def test_arff_keeps_its_names_and_nominal_values(write, rows):
    table = read(write(HEAD + ROWS[rows]))
    assert features(table) == {
        "pay rate": [1.125, 0, 0.5625],
        **{"grade=1": [0, 1, 0], "grade=2": [0, 0, 1], "grade=3": [1, 0, 0]},
        **{"city=New York, NY": [1, 0, 0], "city=Oslo": [0, 1, 1]},
    }
    assert table.cells("class") == ["yes", "no", "no"]
    assert table.cells("grade", as_written=True) == ["3", "1", "2"]


def test_arff_agrees_with_scipy(write):
    text = "@relation t\n@attribute x numeric\n@attribute y {a,'b c'}\n@data\n-2.500,'b c'\n1e-3,a\n"
    theirs, table = scipy.io.arff.loadarff(io.StringIO(text))[0], read(write(gzip.compress(text.encode())))
    assert [*map(float, table.cells("x"))] == theirs["x"].tolist()
    assert table.cells("y") == [label.decode() for label in theirs["y"]]


def test_arff_has_strings_and_dates(write):
    head = (
        '@relation t\n@attribute s string\n@attribute d date "yyyy-MM-dd HH:mm"\n@attribute y real\n@data\n'
    )
    table = read(write(head + "'it\\'s 5%',\"2024-01-05 10:00\",0\nplain,'2024-01-06 11:00',1\n"))
    assert list(features(table))[:3] == ["s=it's 5%", "s=plain", "d: day sin"]


def test_json_lines_match_csv(write):
    frame = pd.DataFrame({"pay": [1.234, None, 3.0], "city": ["a/ü", None, "b"], "ok": [True, False, True]})
    expected = features(read(write(frame.to_csv(index=False))))
    assert features(read(write(frame.to_json(orient="records", lines=True)))) == expected
    assert (
        features(read(write('["pay","city","ok"]\n[1.234,"a/ü",true]\n[null,null,false]\n[3,"b",true]\n')))
        == expected
    )


def test_json_lines_may_nest_reorder_and_omit(write):
    table = read(
        write('{"u": {"age": 3}, "v": [1, 2.50], "y": 0}\n\n{"y": 1, "v": [3, 4], "u": null, "k": "x"}\n')
    )
    assert features(table) == {"u.age": [3, 3], "v.0": [1, 3], "v.1": [2.5, 4], "k=x": [0, 1], "k=?": [1, 0]}
    assert table.cells("v.1", as_written=True) == ["2.50", "4"]
    assert table.gaps == ("1 empty line left out: line 2",)

    encoding = Encoding.fit(table, task="binary", scale=False)
    rows = encoding.encode(read(write('{"v": [5, 6]}')), targets=False)
    assert (rows.features.tolist(), rows.missing_rows) == ([[3, 5, 6, 0, 1]], 1)
    with pytest.raises(DataError, match=r"Nearest: 'u\.aeg'"):
        encoding.encode(read(write('{"u": {"aeg": 3}, "v": [5, 6]}')), targets=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD, "no rows after @data"),
        (HEAD + "1,2,Oslo\n", "line 9: 3 cells, for 4 attributes"),
        (HEAD + "1,2,Oslo,no,{5}\n", "line 9 ends in a weight"),
        (HEAD + "{4 1}\n", "line 9: '4 1' is not an attribute's number"),
        (HEAD.replace("REAL", "relational") + DENSE, "line 4: attributes of type 'relational'"),
        (HEAD.replace("@data\n", DENSE), "line 8: .* neither @attribute nor @data"),
        ('{"a": 1}\n{"a": 2\n', "line 2 is not a whole JSON record"),
        ('{"a": 1}\n[2]\n', "line 2 is not an object"),
        ('# Loans\n{"a": 1}\n{"a": 2}\n', "line 1 is not a whole JSON record"),
        ("{}\n", "only empty records"),
        ('{\n "a": 1\n}\n', "not one record on each line"),
        ('{"a": [1, 2], "y": [0, 1]}', "one JSON object of whole columns"),
    ],
    ids=range(12),
)
def test_a_bad_file_is_named_with_the_cause(write, content, message):
    with pytest.raises(DataError, match=f"rows.txt.*{message}"):
        read(write(content))
