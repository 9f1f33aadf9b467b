"""A later file is read like the first: its numbers, its dates and its header."""

import json
import math
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torch_cminimax.data import DataError, Encoding, read

COMMAS = "income;rate;y\n1.200;1,5;1\n950;2;0\n"
POINTS = "income;rate;y\n1,200;1.5;1\n950;2;0\n"


def fitted(write, content, **options):
    encoding = Encoding.fit(read(write(content), **options), task="binary", scale=False)
    return Encoding.from_dict(json.loads(json.dumps(encoding.to_dict())))


def encoded(write, encoding, content, **options):
    return encoding.encode(encoding.read(write(content), **options), targets=False, dtype=torch.float64)


@pytest.mark.parametrize(
    ("first", "row", "numbers", "note"),
    [
        (COMMAS, "2.400;2", [2400, 2], ""),
        (COMMAS, "2.400;2,0", [2400, 2], ""),
        (COMMAS, "2,400;2", [2.4, 2], ""),
        (POINTS, "2,400;2", [2400, 2], ""),
        (POINTS, "2.400;2", [2.4, 2], ""),
        (COMMAS, "2.400;2.5", [2.4, 2.5], "'income' ('2.400' in 1 row) is read with a decimal point"),
        (POINTS, "2.400;2,5", [2400, 2.5], "'income' ('2.400' in 1 row) is read with a decimal comma"),
        ("income;rate;y\n1.200;1;1\n950;2;0\n", "2,400;2", [2400, 2], ""),
    ],
)
def test_the_first_file_settles_what_a_later_one_leaves_open(write, first, row, numbers, note):
    rows = encoded(write, fitted(write, first), f"income;rate\n{row}\n")
    assert rows.features.tolist() == [numbers]
    assert note in rows.notes[0] if note else not rows.notes


def test_an_option_is_saved_like_an_inference_and_overrules_one(write):
    encoding = fitted(write, "a;y\n1.200;1\n950;0\n", decimal=",")
    assert encoded(write, encoding, "a\n2.400\n").features.item() == 2400
    assert encoded(write, encoding, "a\n2,5\n").features.item() == 2.5
    assert encoded(write, encoding, "a\n2.400\n", decimal=".").features.item() == 2.4


def test_a_guess_is_shown_and_a_later_file_can_settle_what_was_open(write):
    assert "'1.200' in 'a' could be read two ways" in str(fitted(write, "a;y\n1.200;1\n950;0\n"))
    encoding = fitted(write, "a;y\n1;1\n2;0\n").extended(read(write("a;y\n1,5;1\n")))
    assert encoded(write, encoding, "a\n2.400\n").features.item() == 2400


def test_a_dropped_column_has_no_say(write):
    table = read(write("a;version;y\n1.200;1,5;1\n3;2,5;0\n"))
    encoding = Encoding.fit(table, task="binary", scale=False, drop="version")
    assert encoding.encode(table, dtype=torch.float64).features.tolist() == [[1.2], [3]]


@pytest.mark.parametrize("writer", ["to_parquet", "to_excel", "to_json"])
def test_a_format_with_true_numbers_needs_no_notation(write, tmp_path, writer):
    options = {"orient": "records", "lines": True} if writer == "to_json" else {}
    getattr(pd.DataFrame({"income": [2.125], "rate": [2]}), writer)(
        tmp_path / "a.xlsx", index=False, **options
    )
    assert fitted(write, COMMAS).encode(read(tmp_path / "a.xlsx"), targets=False).features.tolist() == [
        [2.125, 2]
    ]


def test_a_category_is_not_made_a_number_by_a_later_file(write):
    encoding = fitted(write, "cut;y\nnone;0\nall;1\n5%;0\n")
    assert encoded(write, encoding, "cut\n5%\n").features.tolist() == [[1, 0, 0]]


def test_the_first_file_settles_whether_a_row_of_words_is_a_header(write):
    encoding = fitted(write, "red,big,yes\nred,small,no\nblue,big,no\n")
    assert len(encoded(write, encoding, "blue,small,yes\nred,big,no\n")) == 2
    assert (
        len(encoded(write, fitted(write, "a,2020,2021\n1,2,0\n2,3,1\n", header=True), "a,2020\n1,2\n")) == 1
    )


MOMENT = datetime(2024, 3, 16, 18, 30)  # A Saturday.
TRAINING = "when;y\n2023-03-16 06:00;0\n2023-03-16 06:00;1\n"


def test_the_features_of_a_moment_by_hand(write):
    encoding = fitted(write, TRAINING)
    turns = [18.5 / 24, 5 / 7, (31 + 29 + 15 + 18.5 / 24) / 365.2425]
    waves = [wave(2 * math.pi * turn) for turn in turns for wave in (math.sin, math.cos)]
    trend = math.tanh((366 + 12.5 / 24) / 365.2425)
    np.testing.assert_allclose(encoded(write, encoding, f"when\n{MOMENT}\n").features[0], [*waves, 1, trend])
    assert encoding.feature_names[::3] == ["when: day sin", "when: week cos", "when: weekend"]
    assert encoded(write, encoding, "when\n9999-12-31\n1000-01-01\n").features.abs().max() <= 1


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S+02:00", "%Y-%m-%d %H:%M:%S UTC"),
        *("%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y, %H:%M", "%d/%m/%y %H:%M"),
        *("%d %b %Y %H:%M", "%B %dth, %Y at %I:%M%p", "%d-%b-%y %H:%M", "%a, %d %b %Y %H:%M:%S GMT"),
        *(
            "%a %b %d %H:%M:%S %Y",
            "%d/%b/%Y:%H:%M:%S -0700",
            "%Y%m%dT%H%M%S",
            "%Y%m%d%H%M",
            "%Y年%m月%d日 %H:%M",
        ),
        *("1710613800", "1710613800000"),
    ],
)
def test_every_spelling_gives_the_same_moment(write, spelling):
    later = MOMENT.replace(day=17)
    expected = encoded(write, fitted(write, TRAINING), f"when\n{MOMENT}\n").features
    cells = [MOMENT.strftime(spelling), later.strftime(spelling)]
    assert torch.equal(encoded(write, fitted(write, TRAINING), f"when\n{cells[0]}\n").features, expected)
    assert fitted(write, "created_at;y\n{};0\n{};1\n".format(*cells)).width == 8


@pytest.mark.parametrize(
    ("cells", "names"),
    [
        ("2024-01-05 2024-01-06", "week sin,week cos,year sin,year cos,weekend,trend"),
        ("20240105 20240106", "week sin,week cos,year sin,year cos,weekend,trend"),
        ("2024-01 2024-02", "year sin,year cos,trend"),
        ("Dec-2011 Jan-2012", "year sin,year cos,trend"),
        ("08:15 9pm", "day sin,day cos"),
    ],
)
def test_a_column_gets_the_features_that_it_can_show(write, cells, names):
    encoding = fitted(write, "v;y\n{};0\n{};1\n".format(*cells.split()))
    assert encoding.feature_names == [f"v: {name}" for name in names.split(",")]


@pytest.mark.parametrize(
    "cells", ["2011-12 2012-13", "1710613800 1710613900", "20240105 20241399", "10-14 15-19", "may june"]
)
def test_what_only_looks_like_a_date_is_none(write, cells):
    assert "dates" not in str(fitted(write, "v;y\n{};0\n{};1\n".format(*cells.split())))


def test_day_and_month_are_told_by_a_cell_a_column_the_option_or_the_first_file(write):
    def same(encoding, content, iso, **options):
        found = encoded(write, encoding, content, **options)
        assert torch.equal(found.features, encoded(write, encoding, iso).features)
        return found.notes

    with pytest.raises(DataError, match=r"line 2, column 'a': '01/02/2024' does not tell .* --date-order"):
        fitted(write, "a,y\n01/02/2024,0\n03/04/2024,1\n")
    by_option = fitted(write, "a,y\n01/02/2024,0\n03/04/2024,1\n", date_order="mdy")
    assert not same(by_option, "a\n05/06/2024\n", "a\n2024-05-06\n")
    by_cell = fitted(write, "a,y\n01/02/2024,0\n13/04/2024,1\n")
    assert not same(by_cell, "a\n05/06/2024\n", "a\n2024-06-05\n")
    (note,) = same(by_cell, "a\n05/06/2024\n05/13/2024\n", "a\n2024-05-06\n2024-05-13\n")
    assert "month first, as this file shows" in note
    by_column = fitted(write, "a,b,y\n01/02/2024,02/20/2024,0\n03/04/2024,03/05/2024,1\n")
    assert not same(by_column, "a,b\n05/06/2024,01/02/2024\n", "a,b\n2024-05-06,2024-01-02\n")
    assert "read day first (see --date-order)" in str(fitted(write, "a,y\n01.02.2024,0\n03.04.2024,1\n"))


def test_a_word_among_dates_is_a_missing_cell_and_a_file_of_words_is_refused(write):
    encoding = fitted(write, TRAINING)
    rows = encoded(write, encoding, f"when\n{MOMENT}\nnever\n")
    assert not rows.features[1].any()
    assert "'when' ('never' in 1 row)" in rows.notes[0]
    with pytest.raises(DataError, match="'45367' is no date"):
        encoded(write, encoding, "when\n45367\n")


@pytest.mark.parametrize("case", json.loads(Path(__file__).with_name("encodings-v1.json").read_text("utf-8")))
def test_an_encoding_of_version_1_gives_the_numbers_that_it_gave(write, case):
    """Release 0.1.0 wrote the encodings and the features in that file. Never rewrite it."""
    encoding = Encoding.from_dict(case["encoding"])
    for again in (encoding, Encoding.from_dict(encoding.extended(read(write(case["files"][0]))).to_dict())):
        for content, features in zip(case["files"], case["features"], strict=True):
            assert encoded(write, again, content).features.tolist() == features
