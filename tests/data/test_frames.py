"""Typed columns, from Parquet and from pandas and Polars frames."""

import pickle
from datetime import date, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch

from torch_cminimax.data import DataError, Encoding, Table, read
from torch_cminimax.data._cells.column import Column
from torch_cminimax.data._formats.frames import as_pandas, table_from_frame

MOMENTS = [datetime(2024, 3, 16, 18, 30), None, datetime(2024, 7, 1, 6)]
IN_ROME = [moment and moment.replace(tzinfo=ZoneInfo("Europe/Rome")) for moment in MOMENTS]
TIMES = "2024-03-16 18:30,,2024-07-01 06:00"
ARROW = {
    "float32": (pa.array([0.1, None, 1.234], "float32"), "0.1,,1.234"),
    "int": (pa.array([1, None, 3], "int16"), "1,,3"),
    "decimal": (pa.array([Decimal("1.234"), None, Decimal("-2.500")]), "1.234,,-2.5"),
    "zone": (pa.array(IN_ROME), TIMES),
    "date": (pa.array([date(2024, 3, 16), None, date(2024, 7, 1)]), "2024-03-16,,2024-07-01"),
    "bool": (pa.array([True, None, False]), "True,,False"),
    "dictionary": (pa.array(["b", None, "a"]).dictionary_encode(), "b,,a"),
    "null": (pa.nulls(3), ",,"),
}
SERIES = {
    **{
        f"arrow {kind}": (pd.arrays.ArrowExtensionArray(cells), text) for kind, (cells, text) in ARROW.items()
    },
    "float16": (np.array([0.5, np.nan, 2], "float16"), "0.5,,2"),
    "nullable": (pd.array([1, None, 3], "Int64"), "1,,3"),
    "sparse": (pd.arrays.SparseArray([0.0, np.nan, 3]), "0,,3"),
    "category": (pd.Categorical(["b", None, "a"], ["a", "b", "unused"]), "b,,a"),
    "string": (pd.array(["b", None, "a"], "string"), "b,,a"),
    "boolean": (pd.array([True, None, False]), "True,,False"),
    "datetime": (pd.to_datetime(MOMENTS), TIMES),
    "datetime objects": (pd.Series(MOMENTS, dtype=object), TIMES),
    "float objects": (pd.Series([1.234, pd.NA, 3], dtype=object), "1.234,,3"),
    **{f"{blank}": (pd.Series(["b", blank, "a"], dtype=object), "b,,a") for blank in (None, np.nan, pd.NA)},
}
UNUSABLE = {
    "lists": pa.array([[1], None, [2, 3]]),
    "records": pa.array([{"a": 1}, None, {"a": 2}]),
    "binary data": pa.array([b"\xff", None, b"a"]),
    "durations": pa.array([timedelta(1), None, timedelta(2)]),
}


def table_of(frame, missing=()):
    return Table(table_from_frame("the frame", frame, [], missing))


def framed(cells):
    return table_of(pd.DataFrame({"x": [1, 2, 4], "v": cells, "y": [0, 1, 0]}))


def parquet(tmp_path, cells):
    pyarrow.parquet.write_table(pa.table({"x": [1, 2, 4], "v": cells, "y": [0, 1, 0]}), tmp_path / "a")
    return read(tmp_path / "a")


def assert_like_csv(write, table, text):
    expected = read(write("x,v,y\n1,{},0\n2,{},1\n4,{},0\n".format(*text.split(","))))
    found, wanted = (Encoding.fit(one, task="binary") for one in (table, expected))
    assert found.feature_names == wanted.feature_names
    assert torch.equal(
        found.encode(table, dtype=torch.float64).features,
        wanted.encode(expected, dtype=torch.float64).features,
    )
    assert "two ways" not in str(found)


@pytest.mark.parametrize("kind", ARROW)
def test_a_parquet_column_is_read_like_its_text(write, tmp_path, kind):
    cells, text = ARROW[kind]
    assert_like_csv(write, parquet(tmp_path, cells), text)


@pytest.mark.parametrize("kind", SERIES)
def test_a_frames_column_is_read_like_its_text(write, kind):
    cells, text = SERIES[kind]
    assert_like_csv(write, table := framed(cells), text)
    assert [bool(cell) for cell in table.cells("v")] == [bool(cell) for cell in text.split(",")]


@pytest.mark.parametrize("kind", UNUSABLE)
def test_a_column_that_cannot_be_used_is_named(tmp_path, kind):
    cells = UNUSABLE[kind]
    for table in (
        parquet(tmp_path, cells),
        framed(cells.to_pandas()),
        framed(pd.arrays.ArrowExtensionArray(cells)),
    ):
        with pytest.raises(DataError, match=f"column 'v' holds {kind}, .* --drop"):
            Encoding.fit(table, task="binary")
        with pytest.raises(DataError, match=f"column 'v' holds {kind}, .* another column"):
            Encoding.fit(table, task="binary", target="v")
        assert Encoding.fit(table, task="binary", drop="v").feature_names == ["x"]


def test_a_frames_numbers_are_encoded_without_being_spelled(monkeypatch):
    frame = pd.DataFrame({0: [1.234, -200, np.nan, 2.766], ("a", 1): [4, 3, 2, 1], "y": list("abab")})
    table = table_of(frame, missing=["-200"])
    frame.iloc[0, 0] = 9.0
    with monkeypatch.context() as patch:
        patch.setattr(Column, "coded", None)
        rows = Encoding.fit(table, task="binary", scale=False).encode(table[1:][1:], dtype=torch.float64)
    assert table.columns == ["0", "('a', 1)", "y"]
    assert rows.features.tolist() == [[2, 2], [2.766, 1]]
    assert "'0' ('' in 1 row)" in rows.notes[0]
    assert pickle.loads(pickle.dumps(table)).cells("0", as_written=True) == ["1.234", "-200.0", "", "2.766"]


def test_a_polars_frame_is_read_like_its_text(write):
    polars = pytest.importorskip("polars")
    for cells, text in ARROW.values():
        frame = polars.from_arrow(pa.table({"x": [1, 2, 4], "v": cells, "y": [0, 1, 0]}))
        assert_like_csv(write, table_of(as_pandas(frame)), text)
    with pytest.raises(DataError, match=r"not a LazyFrame\. Call its collect"):
        as_pandas(frame.lazy())
    assert as_pandas(pandas_frame := as_pandas(frame)) is pandas_frame
