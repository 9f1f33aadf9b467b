import numpy as np
import pytest
import torch

from torch_cminimax.data import Encoding, read

MONDAY = "n,code,ok\n1,10,yes\n2,,no\n"


@pytest.mark.parametrize(
    "rows", [slice(None, None, 2), [0, 2], np.array([True, False, True]), torch.tensor([0, 2])]
)
def test_rows_are_selected(write, rows):
    assert read(write(MONDAY + "3,7,no\n"))[rows].cells("n") == ["1", "3"]


@pytest.mark.parametrize(
    ("first", "grown"),
    [
        (MONDAY, MONDAY + "3,11,no\n"),
        (MONDAY, MONDAY + "3.5,A7,maybe\n"),
        (MONDAY, "OK;code;n\r\nyes;10,0;1,0\r\nno;NA;2,0\r\nno;5;2,5\r\n"),
        ("1 1:1\n-1 2:3\n", "+1 1:1.0 2:0\r\n-1 2:3\r\n1 0:4 900:1\r\n"),
    ],
)
def test_a_grown_file_starts_with_the_digest_of_the_first(write, first, grown):
    before, after = read(write(first, "a")), read(write(grown, "b"))
    assert after.digest(len(before)) == before.digest() != after.digest()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (MONDAY, MONDAY.replace("10", "11")),
        (MONDAY, MONDAY.replace(",,", ",0,")),
        (MONDAY, "n,code,ok\n2,,no\n1,10,yes\n"),
        ("n,y\n9007199254740993,0\n", "n,y\n9007199254740992,0\n"),
        ("1 1:1\n", "1 2:1\n"),
        ("1 1:1\n", "0 1:1\n"),
        ("1 1:1 2:1\n1 3:1\n", "1 1:1\n1 2:1 3:1\n"),
    ],
)
def test_other_rows_have_another_digest(write, one, other):
    assert read(write(one)).digest() != read(write(other)).digest()


def test_a_digest_that_a_user_saved_stays_valid(write):
    assert read(write(MONDAY)).digest()[:16] == "c736695eaa5d4af1"


def test_pieces_encode_as_the_whole_does(write):
    table = read(write(MONDAY + "3,7,no\n"))
    encoding = Encoding.fit(table, task="binary")
    pieces = [encoding.encode(piece).features for piece in (table[:1], table[1:])]
    assert torch.equal(torch.cat(pieces), encoding.encode(table).features)


def test_full_width_letters_spell_the_same_category(write):
    table = read(write("city,y\nRome,1\nＲｏｍｅ,2\nOslo,3\n"))
    rows = Encoding.fit(table, task="regression").encode(table)
    assert rows.features.tolist() == [[0, 1], [0, 1], [1, 0]]
