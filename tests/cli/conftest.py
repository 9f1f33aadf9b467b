import sys
from typing import NamedTuple

import pytest

from tests.cli.helpers import contents
from torch_cminimax.cli import _report, main


class Output(NamedTuple):
    out: str
    err: str


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty current folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def cminimax(folder, capsys):
    """Runs a command that must succeed."""

    def cminimax(*arguments):
        status = main([str(argument) for argument in arguments])
        output = Output(*capsys.readouterr())
        assert status == 0, output.err
        return output

    return cminimax


@pytest.fixture
def refused(folder, capsys):
    """Runs a command that must fail and change nothing, and gives its message."""

    def refused(*arguments):
        before = contents(folder)
        assert main([str(argument) for argument in arguments]) in (1, 2)
        out, err = capsys.readouterr()
        assert contents(folder) == before
        assert not out
        return err[err.rindex("error: ") :]

    return refused


@pytest.fixture
def no_plot(monkeypatch):
    """Drawing takes longer than a small run."""
    monkeypatch.setattr(_report, "plot_progress", lambda *_: None)
