"""What becomes of each column of a first file, and what the user is told about a later one."""

import pytest

from torch_cminimax.data import DataError, Encoding, read


def table_of(write, **columns):
    """With a column of numbers, x, before these, and a target, y, after them."""
    rows = len(next(iter(columns.values())))
    columns = {"x": [i * i for i in range(rows)], **columns, "y": [i % 2 for i in range(rows)]}
    lines = [columns, *zip(*columns.values(), strict=True)]
    return read(write("".join(";".join(map(str, line)) + "\n" for line in lines)))


def fit(table, **choices):
    return Encoding.fit(table, task="binary", **choices)


def test_ids_names_and_text_are_left_out_in_one_note_and_can_be_kept(write):
    tickets = [f"PC {i}" if i % 3 == 0 else 1000 + 7 * i for i in range(30)]
    table = table_of(write, case=[f"C-{i}" for i in range(30)], ticket=tickets, plan=["a", "b"] * 15)
    encoding = fit(table)
    assert encoding.feature_names == ["x", "plan=a", "plan=b"]
    assert str(encoding).endswith("--categorical): 'case' ('C-0', ...), 'ticket' ('PC 0', ...)")
    assert fit(table, categorical="case,ticket").width == 63
    assert len(encoding.encode(table_of(write, plan=["a"]))) == 1


def test_an_empty_column_is_named_then_and_when_it_is_filled(write):
    encoding = fit(table_of(write, z=["", "NA"]))
    assert encoding.feature_names == ["x"]
    assert "never used even if a later file fills them: 'z'" in str(encoding)
    (note,) = encoding.encode(table_of(write, z=[10, 99])).notes
    assert note == "not used, as training had no values in them: 'z' ('10', '99' in every row)"


def test_a_second_copy_of_the_target_is_no_feature(write):
    table = read(write("x,score,y,score,y\n1,4,0,4,0\n2,3,1,5,1\n"))
    assert fit(table).feature_names == ["x", "score", "score.1"]
    table = read(write("x,ok,ok\n1,0,0\n2,1,1\n"))
    assert fit(table).feature_names == fit(table, target="ok").feature_names == ["x"]


def test_names_that_differ_only_in_case_are_matched_exactly(write):
    encoding = fit(read(write("a,A,y\n1,2,0\n3,4,1\n")), scale=False)
    assert encoding.encode(read(write("A,a,y\n2,1,0\n"))).features.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "name", ["PassengerId", "loan_id", "customerID", "ID", "id number", "userid", "index"]
)
def test_a_numeric_id_is_pointed_out(write, name):
    assert f"named like IDs (see --drop): '{name}'" in str(fit(table_of(write, **{name: [1, 2, 5]})))


@pytest.mark.parametrize("name", ["paid", "width", "Idaho", "amount_paid"])
def test_other_names_are_not(write, name):
    assert "IDs" not in str(fit(table_of(write, **{name: [1, 2, 5]})))


def test_a_column_that_counts_the_rows_is_pointed_out_whatever_its_name(write):
    assert "like IDs (see --drop): 'No'" in str(fit(table_of(write, No=range(1, 30))))


def test_all_that_is_refused_is_listed_at_once(write):
    bad = {
        "a": [1, 2, 3, "3+", "n.d."],
        "b": ["1,234"] * 5,
        "c": ["01/02/2024"] * 5,
        "d": [1, 2, 3, 4, "inf"],
    }
    with pytest.raises(DataError, match="4 columns") as refusal:
        fit(table_of(write, **bad))
    for words in ("'a': '3+'", "Likewise 'n.d.'", "--categorical", "--decimal", "--date-order", "'d': 'inf'"):
        assert words in str(refusal.value)
    assert fit(table_of(write, **bad), drop="a,b,c,d").feature_names == ["x"]
    assert fit(table_of(write, **bad), categorical="a,b,c,d").width == 13

    encoding = fit(table_of(write, a=[1, 2], b=[3, 4]))
    with pytest.raises(DataError, match=r"(?s)2 columns.*'a': 'one'.*'b': 'two'"):
        encoding.encode(table_of(write, a=["one"], b=["two"]))


@pytest.mark.parametrize(
    ("first", "later", "words"),
    [
        (
            ["a", "b"],
            ["A", "c", "d"],
            "not seen in training: 'v' ('c', 'd' in 2 rows). Training had 'a', 'b'",
        ),
        ([1, 2], [1, "?", "NA"], "2 rows with missing cells: 'v' ('?', 'NA' in 2 rows)"),
        ([1, 2], [1000, 2000], "'v' ('1000', '2000' in every row) is far from training's numbers"),
        ([1, 2], [1, "45%"], "'v' mixes units: '1' (line 2), '45%' (line 3)"),
        (["40%", "90%"], [0.5], "'v' mixes units: '0.5' (line 2), where training had numbers in %"),
        (["$1", "$2"], ["€1"], "where training had numbers in $; currencies are not converted"),
    ],
)
def test_a_note_names_the_column_and_some_values(write, first, later, words):
    (note,) = fit(table_of(write, v=first)).encode(table_of(write, v=later)).notes
    assert words in note


def test_units_that_agree_need_no_note(write):
    table = table_of(write, share=["5%", "0", "7%"], pay=["$5", "6", "7"])
    assert not fit(table).encode(table).notes


def test_rows_that_are_left_out_are_named_by_line(write):
    table = read(write("x,y\n1,0\n2,\n3,?\n4,1\n5,\n"))
    assert fit(table).encode(table).notes == ("3 rows left out for want of 'y': lines 3 to 4, 6",)


def test_a_respelt_protected_column_is_refused_unless_its_groups_are_new(write):
    encoding = fit(table_of(write, sex="FM"), protected="sex")
    respelt = table_of(write, sex=["Female", "Male"])
    for use in (encoding.encode, encoding.extended):
        with pytest.raises(DataError, match=r"'sex' holds 'Female', 'Male', and none of .*'F'.*--new-groups"):
            use(respelt)
    assert encoding.extended(respelt, new_groups=True).encode(respelt).protected.tolist() == [-1, -1]
    assert len(encoding.encode(respelt, targets=False)) == 2
    assert "'sex' ('X' in 1 row)" in encoding.encode(table_of(write, sex="MX")).notes[0]
