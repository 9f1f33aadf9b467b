"""The command where the locale is not UTF-8 and line breaks are translated, as on Windows."""

import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.helpers import QUICK

NARROW = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONIOENCODING": "cp1252"}
AS_ON_WINDOWS = """
import sys
from torch_cminimax.cli import main
sys.stdout.reconfigure(newline="\\r\\n")
sys.exit(main())
"""


def narrowly(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run(
        [sys.executable, "-c", AS_ON_WINDOWS, *arguments], env=os.environ | NARROW, **options
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_configuration_is_utf_8_and_so_is_a_message(folder, encoding):
    Path("a.yaml").write_text("dtype: Łódź größe\n", encoding)
    assert "got 'Łódź größe'" in narrowly("fit", "--config", "a.yaml").stderr.decode()


def test_a_piped_configuration_is_utf_8():
    assert "got 'Łódź'" in narrowly("fit", "--config", "-", input="dtype: Łódź".encode()).stderr.decode()


def test_a_configuration_in_another_encoding_is_named(refused):
    Path("a.yaml").write_text("target: größe\n", "cp1252")
    assert "a.yaml is not UTF-8" in refused("fit", "--config", "a.yaml")


def test_an_argument_that_the_locale_cannot_read_is_shown_as_it_was_typed():
    assert "Łódź" in narrowly("fit", "--target", "Łódź", "--target", "b").stderr.decode()


def test_a_terminal_keeps_its_encoding_and_gets_escapes(folder):
    screen, terminal = pytest.importorskip("pty").openpty()
    Path("a.yaml").write_text("dtype: Łódź\n", "utf-8")
    narrowly("fit", "--config", "a.yaml", stderr=terminal)
    shown = os.read(screen, 4096).decode("cp1252")
    os.close(terminal)
    os.close(screen)
    assert r"\u0141ód\u017a" in shown


def test_piped_predictions_are_utf_8_with_their_line_breaks_as_they_were(folder):
    labels = ["Łódź", "東京\nTokyo"]
    with open("towns.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(
            [("x", "miejscowość"), *((k % 2 + k / 100, labels[k % 2]) for k in range(12))]
        )
    Path("a.yaml").write_text("target: miejscowość\nproblem: classification\n", "utf-8")
    fitted = narrowly("fit", "towns.csv", "--config", "a.yaml", *QUICK, "--out", "run")
    assert fitted.returncode == 0, fitted.stderr
    written = narrowly("predict", "run", "towns.csv", "--keep", "2").stdout.decode()
    assert [row[0] for row in csv.reader(io.StringIO(written, newline=""))][1:] == labels * 6
