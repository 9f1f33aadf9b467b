import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from torch_cminimax.data import DataError, Encoding, read

X = np.array([[0.5, 0.0], [2.0, -3.0], [0.0, 1.0]])
FRAME = pd.DataFrame({"pay": [1.234, None, 3.0], "city": ["a", None, "b"], "ok": [True, False, True]})


@pytest.mark.parametrize("dtype", ["f2", ">f8"])
def test_npz_has_numbered_features_and_named_columns(tmp_path, dtype):
    np.savez(tmp_path / "a.npz", X=X.astype(dtype), y=np.array([2, 4, 2], dtype), sex=[b"F", b"M", b"M"])
    table = read(tmp_path / "a.npz")
    rows = Encoding.fit(table, task="binary", protected="sex", protected_group="F").encode(table)
    assert rows.features.tolist() == X.tolist()
    assert rows.target.tolist() == [-1, 1, -1]
    assert rows.protected.tolist() == [1, -1, -1]


def test_a_sparse_npz_without_a_target_can_be_predicted(tmp_path):
    np.savez(tmp_path / "train.npz", X, [0.1, 0.2, 0.3])
    scipy.sparse.save_npz(tmp_path / "new.npz", scipy.sparse.csr_array(X))
    encoding = Encoding.fit(read(tmp_path / "train.npz"), task="regression")
    rows = encoding.encode(read(tmp_path / "new.npz"), targets=False, dtype=torch.float64)
    assert rows.features.tolist() == X.tolist()
    with pytest.raises(DataError, match="no column 'arr_1'"):
        encoding.encode(read(tmp_path / "new.npz"))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"y": [1, 2]}, "needs one array of rows by features"),
        ({"X": X, "y": [1, 2]}, r"'y' has shape \(2,\)"),
        ({"X": np.where(X < 0, np.nan, X)}, "row 2, feature 2: the value is NaN"),
        ({"X": X * 1j}, "not real numbers"),
        ({"X": X[:0]}, "is empty"),
        ({"X": X.astype(object)}, "plain arrays"),
    ],
)
def test_a_bad_npz_is_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(DataError, match=message):
        read(tmp_path / "a.npz")


def test_an_npz_of_another_width_is_refused(tmp_path):
    np.savez(tmp_path / "train.npz", X=X, y=[1, 2, 3])
    np.savez(tmp_path / "new.npz", X=X[:, :1], y=[1, 2, 3])
    with pytest.raises(DataError, match="1 feature, where training had 2"):
        Encoding.fit(read(tmp_path / "train.npz"), task="regression").encode(read(tmp_path / "new.npz"))


@pytest.mark.parametrize(("writer", "name"), [("to_parquet", "a.parquet"), ("to_excel", "a.xlsx")])
def test_parquet_and_excel_match_csv_whatever_their_name(tmp_path, writer, name):
    FRAME.to_csv(tmp_path / "a.csv", index=False)
    getattr(FRAME, writer)(tmp_path / name, index=False)
    table = read((tmp_path / name).rename(tmp_path / "download"))
    assert table.columns == ["pay", "city", "ok"]
    assert table.cells("pay", as_written=True)[:2] == ["1.234", ""]
    expected = read(tmp_path / "a.csv")
    encoding = Encoding.fit(expected, task="binary")
    found, wanted = encoding.encode(table), encoding.encode(expected)
    assert (found.features.tolist(), found.target.tolist()) == (
        wanted.features.tolist(),
        wanted.target.tolist(),
    )


def test_a_parquet_column_of_lists_can_be_dropped(tmp_path):
    FRAME.assign(tags=[[1], [2, 3], []]).to_parquet(tmp_path / "a.parquet")
    encoding = Encoding.fit(read(tmp_path / "a.parquet"), task="binary", target="ok", drop="tags")
    assert encoding.feature_names == ["pay", "city=a", "city=b", "city=?"]


def test_sheets_are_chosen_and_their_rows_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Read me": ["Loans by month"]}).to_excel(book, sheet_name="Cover", index=False)
        FRAME.to_excel(book, sheet_name="May", index=False)
    assert read(tmp_path / "a.xlsx").cells("city") == ["a", "", "b"]

    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        FRAME.assign(pay=[1, 2, "oops"]).to_excel(
            book, sheet_name="June", index=False, startrow=2, startcol=1
        )
    with pytest.raises(DataError, match=r"'May', 'June'\. Choose one with --sheet"):
        read(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match="row 6, column 'pay': 'oops'"):
        Encoding.fit(read(tmp_path / "a.xlsx", sheet="june"), task="binary")


def test_a_damaged_workbook_and_a_missing_extra_are_explained(write, monkeypatch):
    with pytest.raises(DataError, match="cannot be read as"):
        read(write("junk"), format="excel")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match=r'pip install "torch-cminimax\[excel\]"'):
        read(write("junk"), format="excel")


def test_a_cut_off_parquet_file_is_explained(write):
    with pytest.raises(DataError, match="cannot be read as Parquet"):
        read(write(FRAME.to_parquet()[:-20]))
