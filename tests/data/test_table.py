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


def test_pieces_encode_as_the_whole_does(write):
    table = read(write(MONDAY + "3,7,no\n"))
    encoding = Encoding.fit(table, task="binary")
    pieces = [encoding.encode(piece).features for piece in (table[:1], table[1:])]
    assert torch.equal(torch.cat(pieces), encoding.encode(table).features)


def test_full_width_letters_spell_the_same_category(write):
    table = read(write("city,y\nRome,1\nＲｏｍｅ,2\nOslo,3\n"))
    rows = Encoding.fit(table, task="regression").encode(table)
    assert rows.features.tolist() == [[0, 1], [0, 1], [1, 0]]
