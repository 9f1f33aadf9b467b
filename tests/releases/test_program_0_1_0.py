"""A program written against release 0.1.0 still runs, and gives the results that it gave then."""

import json
from pathlib import Path

import pytest

from tests.releases import program_0_1_0 as program

THEN = json.loads(Path(__file__).with_name("program_0_1_0.json").read_text("utf-8"))


@pytest.mark.filterwarnings("ignore")  # Lightning's advice on workers and loggers.
def test_its_results_are_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert program.results() == {
        name: pytest.approx(then, rel=1e-6) for name, then in THEN["results"].items()
    }


def test_every_public_name_and_argument_is_still_there():
    now = program.interface()
    assert THEN["interface"].keys() - now.keys() == set()
    lost = {name: set(then.split()) - set(now[name].split()) for name, then in THEN["interface"].items()}
    del lost[".optim.Stage"]  # A method is given its stage, and could never build one.
    assert {name: arguments for name, arguments in lost.items() if arguments} == {}
