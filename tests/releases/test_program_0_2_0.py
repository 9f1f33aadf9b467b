"""A program written against release 0.2.0 gives the results that it gave then, and its pickles go on."""

import gzip
import json
import pickle

import pytest

from tests.releases import program_0_2_0 as program
from torch_cminimax._learner.learner import Learner

THEN = json.loads(program.RESULTS.read_text("utf-8"))


@pytest.mark.parametrize("name", program.RUNS)
def test_a_run_takes_the_same_path(name):
    assert program.RUNS[name]() == pytest.approx(THEN["results"][name], rel=1e-6, abs=1e-9)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # From another release of scikit-learn.
def test_pickled_optimizers_and_estimators_go_on_as_they_would_have(monkeypatch):
    monkeypatch.setattr(Learner, "meet_bound", lambda *_: [])  # That release left a missed bound alone.
    learners = pickle.loads(gzip.decompress(program.PICKLES.read_bytes()))
    assert program.continued(*learners) == pytest.approx(THEN["results"]["pickles"], rel=1e-6, abs=1e-9)


def test_every_public_name_and_argument_is_still_there():
    now = program.interface()
    # A method is given its stage and could never build one, and these of its members were marked as no promise.
    internal = {f".optim.Stage{member}" for member in ("", ".argument", ".progress", ".sizes")}
    then = {name: arguments for name, arguments in THEN["interface"].items() if name not in internal}
    assert then.keys() - now.keys() == set()
    lost = {name: set(arguments.split()) - set(now[name].split()) for name, arguments in then.items()}
    assert {name: arguments for name, arguments in lost.items() if arguments} == {}
