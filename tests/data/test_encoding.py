import json

import numpy as np
import pytest
import torch

from torch_cminimax.data import DataError, Encoding, read

LOANS = "age,city,sex,approved\n20,Oslo,F,yes\n40,Rome,M,no\n?,Oslo,M,yes\n60,NA,F,no\n"


@pytest.fixture
def loans(write):
    return read(write(LOANS, "loans.csv"))


@pytest.fixture
def encoding(loans):
    return Encoding.fit(loans, task="binary", target="Approved", protected="sex", protected_group="f")


def column_of(write, cells):
    """A table with a feature, and the cells as its last column, `v`."""
    return read(write("x,v\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells))))


def test_rows_match_the_rules_worked_by_hand(loans, encoding):
    rows = encoding.encode(loans)
    z = 20 / np.std([20, 40, 60])
    np.testing.assert_allclose(rows.features, [[-z, 1, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [z, 0, 0, 1]], 1e-6)
    assert encoding.feature_names == ["age", "city=Oslo", "city=Rome", "city=?"]
    assert (rows.target.tolist(), rows.protected.tolist()) == ([1, -1, 1, -1], [1, -1, -1, 1])
    assert rows.features.dtype == rows.target.dtype == rows.protected.dtype == torch.float32
    assert rows.missing_rows == 2
    assert rows.notes[0].startswith("2 rows with missing cells")
    assert str(encoding).splitlines() == [
        "target 'approved': 'yes' as +1, 'no' as -1",
        "protected 'sex': 'F' as +1, 'M' as -1",
        "4 features: 1 column of numbers, standardized; one-hot 'city'",
    ]


def test_only_the_training_rows_are_fitted(loans):
    rows = Encoding.fit(loans[:2], task="binary", drop="sex").encode(loans[3:])
    assert rows.features.tolist() == [[3, 0, 0]]


def test_a_later_file_may_differ_in_order_case_and_categories(write, encoding):
    rows = encoding.encode(read(write("SEX,note,Approved,City,age\nM,a,YES,rome,40\nF,b,no,Bern,40\n")))
    assert rows.features.tolist() == [[0, 0, 1, 0], [0, 0, 0, 0]]
    assert (rows.target.tolist(), rows.unseen_rows) == ([1, -1], 1)
    assert "'note'" in rows.notes[-1]


@pytest.mark.parametrize(
    "content", ["city,age\nRome,40\n", "40,Rome,M\n", "40,Rome,M,maybe\n", "40,Rome,M,\n"]
)
def test_prediction_needs_neither_target_nor_header(write, encoding, content):
    rows = encoding.encode(read(write(content)), targets=False)
    assert (rows.features.tolist(), rows.target, rows.protected) == ([[0, 0, 1, 0]], None, None)


def test_a_header_may_follow_training_without_one(write):
    table = read(write(LOANS.partition("\n")[2]))
    encoding = Encoding.fit(table, task="binary", target=4, protected="3")
    assert torch.equal(encoding.encode(read(write(LOANS))).features, encoding.encode(table).features)


def test_rows_without_a_target_are_left_out_and_counted(write, encoding):
    table = read(write(LOANS.replace("M,no", "M,").replace("F,no", "?,no")))
    rows = encoding.encode(table)
    assert (len(rows), rows.skipped_rows, rows.target.tolist()) == (2, 2, [1, 1])
    assert len(encoding.encode(table, targets=False)) == 4


def test_no_rows_give_empty_tensors(loans, encoding):
    rows = encoding.encode(loans[4:])
    assert (rows.features.shape, rows.target.shape) == ((0, 4), (0,))


@pytest.mark.parametrize("task", ["binary", "regression"])
@pytest.mark.parametrize(
    "labels",
    [
        "0 1 1.0",
        "1 2 2",
        "2 4 4",
        "9 10 10",
        "-1 +1 1",
        "no yes Yes",
        "<=50K >50K >50K.",
        "denied approved approved",
    ],
)
def test_two_classes_become_signs_and_come_back(write, task, labels):
    negative, positive, respelled = labels.split()
    table = column_of(write, [positive, negative, respelled])
    encoding = Encoding.fit(table, task=task)
    assert encoding.encode(table).target.tolist() == [1, -1, 1]
    assert encoding.decode(torch.tensor([[0.3], [-2.0]])).tolist() == [positive, negative]
    assert f"'{positive}' as +1, '{negative}' as -1" in str(encoding)


@pytest.mark.parametrize(
    ("choice", "signs"), [(2, [-1, 1, -1]), ("1,3", [1, -1, 1]), ([1, 3], [1, -1, 1]), (">=2", [-1, 1, 1])]
)
def test_a_side_is_a_value_a_list_or_a_rule(write, choice, signs):
    table = column_of(write, [1, 2, 3])
    assert Encoding.fit(table, task="binary", positive=choice).encode(table).target.tolist() == signs


def test_a_first_file_may_hold_one_class(write):
    encoding = Encoding.fit(column_of(write, ["no", "no"]), task="binary", positive="yes")
    assert encoding.encode(column_of(write, ["yes", "no"])).target.tolist() == [1, -1]


def test_a_numeric_target_is_standardized_invertibly(write):
    table = column_of(write, [100, 200, 600])
    encoding = Encoding.fit(table, task="regression")
    target = encoding.encode(table, dtype=torch.float64).target
    np.testing.assert_allclose(target, (np.array([100, 200, 600]) - 300) / np.std([100, 200, 600]))
    np.testing.assert_allclose(encoding.decode(target.requires_grad_()), [100, 200, 600])


def test_classes_are_numbered_in_order_and_come_back(write):
    table = column_of(write, [10, 9, 30, 9])
    encoding = Encoding.fit(table[:2], task="multiclass")
    target = encoding.encode(table).target
    assert (target.tolist(), target.dtype) == ([1, 0, 2, 0], torch.int64)
    assert (
        encoding.decode(target).tolist() == encoding.decode(torch.eye(3)[target]).tolist() == table.cells("v")
    )
    with pytest.raises(DataError, match="3 scores"):
        encoding.decode(torch.zeros(4, 2))


@pytest.mark.parametrize("task", ["regression", "binary", "multiclass"])
@pytest.mark.parametrize("content", [LOANS, "1 1:2 3:1\n2 2:5\n2 1:1\n"])
def test_a_saved_encoding_is_json_and_encodes_alike(write, tmp_path, task, content):
    table = read(write(content))
    encoding = Encoding.fit(table, task=task, protected=3, scale=True)
    encoding.save(tmp_path / "encoding.json")
    assert json.loads((tmp_path / "encoding.json").read_text())["version"] == 3
    loaded = Encoding.load(tmp_path / "encoding.json")
    assert loaded == encoding
    assert torch.equal(loaded.encode(table).features, encoding.encode(table).features)


@pytest.mark.parametrize("content", ["", "[]", '{"version": 3}', '{"version": 1}'])
def test_a_damaged_or_newer_encoding_is_refused(write, content):
    with pytest.raises(DataError, match="cannot be loaded as an encoding"):
        Encoding.load(write(content))


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"target": "aproved"}, "no column 'aproved' for --target. Nearest: 'approved'"),
        ({"drop": "city,zzz"}, "no column 'zzz' for --drop. Choose from 'age'"),
        ({"target": "age"}, "not two values. Say which is \\+1 with --positive"),
        ({"protected": "age"}, "--protected-group"),
        ({"positive": "yess"}, "no 'yess' for --positive. Nearest: 'yes'"),
        ({"protected": "approved"}, "both --target and --protected"),
        ({"protected_group": "F"}, "needs --protected"),
        ({"fairness": True}, "Name it with --protected"),
        ({"drop": "approved"}, "which is the target"),
        ({"drop": [1, 2, 3]}, "no columns left"),
        ({"task": "ranking"}, "'ranking' is unknown"),
        ({"task": "multiclass", "positive": "yes"}, "does not apply"),
    ],
)
def test_a_bad_choice_is_explained(loans, choices, message):
    with pytest.raises(DataError, match=message):
        Encoding.fit(loans, **{"task": "binary"} | choices)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LOANS.replace("40", "forty"), "line 3, column 'age': 'forty' is not a number"),
        (LOANS.replace("40", "-inf"), "line 3, column 'age': '-inf' is infinite"),
        (LOANS.replace("40", "1e39"), "line 3, column 'age': .* too large for float32"),
        (LOANS.replace("M,no", "M,maybe"), "line 3, column 'approved': 'maybe' is none of the labels"),
        (LOANS.replace("city", "citty"), "no column 'city', which training used. Nearest: 'citty'"),
        ("1,2\n3,4\n", "2 columns, where training had 4"),
        ("1 1:2\n", "another kind"),
    ],
)
def test_a_bad_later_file_is_explained(write, encoding, content, message):
    with pytest.raises(DataError, match=message):
        encoding.encode(read(write(content)))


def test_a_value_that_overflows_once_scaled_is_refused(write):
    encoding = Encoding.fit(read(write("a,y\n0,1\n1e-9,0\n")), task="binary")
    with pytest.raises(DataError, match="line 2, column 'a': too large"):
        encoding.encode(read(write("a,y\n1e38,1\n")))


def test_many_categories_are_sparse_up_to_the_limit(write):
    table = column_of(write, [f"c{i}" for i in range(50_001)])
    choices = {"task": "regression", "target": "x", "categorical": "v"}
    assert Encoding.fit(table[:2000], **choices).encode(table[:5]).features.layout == torch.sparse_csr
    with pytest.raises(DataError, match="50,001 categories, past the limit"):
        Encoding.fit(table, **choices)


def test_classification_numbers_the_positive_class_1_and_groups_from_0(write):
    table = read(write("x,race,w,y\n1,c,1,approved\n2,a,3,denied\n3,b,,denied\n4,b,2,denied\n"))
    encoding = Encoding.fit(table, task="classification", protected="race", weight="w")
    fields = {name: field.tolist() for name, field in encoding.encode(table).fields.items()}
    assert list(fields) == ["features", "target", "group", "weight"]
    assert (fields["target"], fields["group"], fields["weight"]) == ([1, 0, 0], [2, 0, 1], [0.5, 1.5, 1])
    assert encoding.decode(torch.eye(2)).tolist() == encoding.classes == ["denied", "approved"]

    chosen = Encoding.fit(
        table, task="classification", positive="denied", protected="race", protected_group="b"
    )
    rows = chosen.encode(table)
    assert (rows.target.tolist(), rows.group.tolist(), rows.protected) == ([0, 1, 1, 1], [0, 0, 1, 1], None)
    by_rule = Encoding.fit(table, task="classification", target="x", positive=">2")
    assert by_rule.decode(torch.eye(2)[by_rule.encode(table).target]).tolist() == ["not >2"] * 2 + [">2"] * 2


def test_new_classes_and_groups_get_the_next_numbers(write):
    first = Encoding.fit(read(write("x,g,y\n1,m,no\n2,n,yes\n")), task="classification", protected="g")
    table = read(write("x,g,y\n1,a,maybe\n2,N,Yes\n"))
    with pytest.raises(DataError, match=r"(?s)'maybe' is none .*'a' is none .*extended"):
        first.encode(table)
    later = Encoding.from_dict(first.extended(table).to_dict())
    rows = later.encode(table)
    assert (rows.target.tolist(), rows.group.tolist()) == ([2, 1], [2, 1])
    assert later.extends(first)
    assert not first.extends(later)


@pytest.mark.parametrize(
    ("weights", "message"), [("1 -1", "'-1' is negative"), ("0 0", "every --weight is 0")]
)
def test_bad_weights_are_refused(write, weights, message):
    with pytest.raises(DataError, match=message):
        Encoding.fit(
            read(write("x,w,y\n1,{},0\n2,{},1\n".format(*weights.split()))), task="binary", weight="w"
        )
