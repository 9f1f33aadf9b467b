"""Tables as people export them: with short rows, footnotes and totals."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torch_cminimax.data import DataError, Encoding, read

HEADER = "shop,x,y\n"
ROWS = "A,1.5,10\nB,2.25,25\nA,4,31\nC,3,14\n"
CLEAN = HEADER + ROWS
NUMBERS = "x,y\n1.5,10\n2.25,25\n4,31\n3,14\n"


def cells(table):
    return [table.cells(name) for name in table.columns]


def sheet(text):
    book = openpyxl.Workbook()
    for row in csv.reader(io.StringIO(text)):
        book.active.append([float(cell) if cell.replace(".", "", 1).isdigit() else cell for cell in row])
    book.save(content := io.BytesIO())
    return content.getvalue()


def padded(text):
    rows = list(csv.reader(io.StringIO(text)))
    width = max(map(len, rows))
    csv.writer(content := io.StringIO()).writerows(row + [""] * (width - len(row)) for row in rows)
    return content.getvalue()


@pytest.mark.parametrize("form", [str, padded, sheet])
@pytest.mark.parametrize("clean", [CLEAN, NUMBERS, ROWS], ids=["shops", "numbers", "no header"])
@pytest.mark.parametrize(
    "footer",
    [
        '\n"---"\n"Source: a yearly survey, second edition."\n"Figures are rounded."\n',
        "Source: a survey, 2024, second edition, page 3\n",
        "Figures are rounded, and may not add up.",
        "* provisional\n(1) Without tax\n",
        "(4 rows)\n",
        "Rows:,4\n",
        "\nConfidential\n",
        "=====,=====\nInternal\n",
    ],
)
def test_footnotes_are_no_rows(write, form, clean, footer):
    table = read(write(form(clean + footer)))
    assert "skipped as footnotes" in str(table)
    assert cells(table) == cells(read(write(clean)))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN + "D,,\n",
        CLEAN + "Star Wars: A New Hope,1,2\n",
        CLEAN + "A very long name indeed,1,\n",
        NUMBERS + "oops,3\n",
        "review,y\n" + "It was a good film.,1\n" * 4 + "I did not like it.,\n",
        "name\n" + "Ann\n" * 4 + "John Paul Smith the second\n",
    ],
)
def test_an_odd_last_row_is_no_footnote(write, content):
    assert len(read(write(content), header=True)) == 5


def test_separators_among_the_rows_are_skipped(write):
    table = read(write(HEADER + "----,---,---\n" + ROWS.replace("C", "=======\nC")))
    assert table.gaps == ("2 separators skipped: lines 2, 6",)
    assert cells(table) == cells(read(write(CLEAN)))


@pytest.mark.parametrize(
    "full",
    [
        "y,x,z\n1,2,\n2,3,4\n3,,\n4,5,6\n",
        "y,x,z\n1,2,\n2,3,\n3,4,\n4,5,6\n",
        "y;x;z\n1;2,5;\n2;3,5;4\n3;1,5;\n4;5,5;6\n5;6,5;7\n",
        "1,2,\n2,3,4\n3,4,5\n",
        "y,when,z,w\n1,2024-01-05 10:00,,\n2,2024-01-05 11:00,3,\n3,2024-01-05 12:00,4,5\n4,,,\n1,2024-01-05 10:00,,\n",
    ],
)
def test_cells_left_off_a_rows_end_are_missing(write, full):
    table = read(write("".join(f"{line.rstrip(',;')}\n" for line in full.splitlines())))
    assert "whose last cells count as missing" in str(table)
    assert cells(table) == cells(read(write(full)))


def test_a_short_last_row_raises_a_doubt(write):
    assert read(write(CLEAN + "D,1\n")).notes[0].endswith("line 6. Was the file cut off?")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "D,1", "line 6: 2 cells.* cut off"),
        (CLEAN + "D", "line 6: 1 cell.* cut off"),
        (CLEAN + "D;1;2\n", "line 6: 1 cell.* ';' between its cells"),
        (CLEAN + "D;1,5;2\nA,1,2\n", "line 6: 2 cells.* ';' between its cells"),
        (CLEAN + "Big shop in town\t1\t2\n", r"line 6: 1 cell.* '\\t' between its cells"),
        ("shop,weight, kg,y\n" + ROWS, "line 2: 3 cells.* No row has them all"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "line 3: 2 cells"),
    ],
)
def test_a_short_row_that_may_be_damage_is_refused(write, content, message):
    with pytest.raises(DataError, match=message):
        read(write(content))


SECTIONS = "A,1.5,10\nB,2.25,25\n{},3.75,35\nA,4,31\nC,3,14\n{},7,45\n"
TOTALS = {
    "last": CLEAN + "Total,10.75,80\n",
    "first": HEADER + "Summe,10.75,80\n" + ROWS,
    "both ends": HEADER + "TOTAL:,10.75,80\n" + ROWS + "Grand total,10.75,80\n",
    "several": CLEAN + "Total,10.75,80\nAverage,2.69,20\nMax,4,31\nCount,4,4\n",
    "one column": CLEAN + "Total,,80\n",
    "beside a mean": CLEAN + "Total,2.7,80\n",
    "rounded": CLEAN + "Total,10.8,80\n",
    "dressed": CLEAN + "Total,$10.75,$80.00\n",
    "no label": CLEAN + ",10.75,80\n",
    "an unknown label": CLEAN + "Yhteensä,10.75,80\n",
    "set apart, with a footnote": CLEAN + "\n---\nTotal,10.75,80\n\nSource: the tills\n",
    "subtotals": HEADER + SECTIONS.format("Subtotal", "Subtotal") + "Total,10.75,80\n",
    "named subtotals": HEADER + SECTIONS.format("North Total", "South Total") + "Grand Total,10.75,80\n",
    "subtotals without labels": HEADER + SECTIONS.format("", "") + ",10.75,80\n",
    "subtotals above": HEADER + "Total N,3.75,35\nA,1.5,10\nB,2.25,25\nTotal S,7,45\nA,4,31\nC,3,14\n",
    "of rows that a filter hides": CLEAN + "Total,15.75,120\n",
}


@pytest.mark.parametrize("form", [str, sheet, lambda text: text.replace(",", ";").replace(".", ",")])
@pytest.mark.parametrize("kind", TOTALS)
def test_totals_are_no_rows(write, form, kind):
    table = read(write(form(TOTALS[kind])))
    assert "of totals or averages left out" in table.gaps[-1]
    assert table.cells("shop") == list("ABAC")
    assert [*map(float, table.cells("x") + table.cells("y"))] == [1.5, 2.25, 4, 3, 10, 25, 31, 14]


@pytest.mark.parametrize("last", ["Total,80", "Average,20", "Total,", "10.75,80"])
def test_a_table_of_numbers_has_totals_too(write, last):
    assert cells(read(write(f"{NUMBERS}{last}\n"))) == cells(read(write(NUMBERS)))


def test_subtotals_may_be_nested(write):
    shops = ["A,1.5,10", "A,2,25", "A Total,3.5,35", "B,4,31", "B,3,14", "B Total,7,45"]
    region = "".join(f"{{0}},{shop}\n" for shop in shops) + "{0} Total,,10.5,80\n"
    table = read(
        write("region,shop,x,y\n" + region.format("N") + region.format("S") + "Grand Total,,21,160\n")
    )
    assert table.cells("shop") == list("AABBAABB")


def test_typed_formats_have_totals_too(write):
    frame = pd.read_csv(io.StringIO(TOTALS["last"]))
    for content in (frame.to_parquet(), frame.to_json(orient="records", lines=True)):
        table = read(write(content))
        assert table.cells("shop") == list("ABAC")
        assert Encoding.fit(table, task="multiclass", target="shop").classes == list("ABC")


def test_a_company_called_total_stays_beside_a_true_total(write):
    rows = "Total,1.5,10\nShell,2.25,25\nBP,4,31\nTotal,3,14\n"
    for content in (rows, f"{rows}Total,10.75,80\n"):
        assert read(write(HEADER + content)).cells("shop") == ["Total", "Shell", "BP", "Total"]
    table = read(write(CLEAN + "Total,5,40\n"))
    assert len(table) == 5
    assert table.notes == ("line 6 is labelled like a total, but is kept: it is not the others' sum",)


def test_ordinary_rows_are_not_taken_for_totals_by_chance(write):
    random = np.random.default_rng(0)
    for _ in range(100):
        rows = random.integers(8, 40)
        frame = pd.DataFrame(
            {
                "firm": random.choice(["Total", "Shell", "Max", ""], rows),
                "rating": random.choice(["Poor", "Average", "Good"], rows),
                "stars": random.integers(5, size=rows),
                "change": random.normal(size=rows).round(1),
                "y": random.choice([-1, 1], rows),
            }
        )
        assert len(read(write(frame.to_csv(index=False)))) == rows
