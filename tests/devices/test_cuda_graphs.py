"""All of CMINIMAX_CUDA_GRAPHS that runs without a GPU. ``kernels.py`` shows what Inductor would record."""

import math

import pytest
import torch
from torch._inductor import list_options

import torch_cminimax as cm
from benchmarks import devices
from tests.conformance.methods import unbroken

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From within torch.compile.


@pytest.fixture
def replays(monkeypatch):
    """Steps run uncompiled. As under CUDA graphs, a new step spoils the outputs of the replay before it."""
    replays = []
    outputs = []
    mark = torch.compiler.cudagraph_mark_step_begin

    def begin():
        mark()
        while outputs:
            outputs.pop().fill_(math.nan)

    def compiled(function, options, **_):
        def replay(*inputs):
            assert not outputs, "The step's beginning was not marked."
            outputs.extend(tensor.clone() for tensor in function(*inputs))
            replays.append(function)
            return tuple(outputs)

        assert set(options) <= set(list_options())
        return replay if options["triton.cudagraphs"] else function

    monkeypatch.delenv("CMINIMAX_CUDA_GRAPHS", raising=False)
    monkeypatch.setattr(torch.compiler, "cudagraph_mark_step_begin", begin)
    monkeypatch.setattr(torch, "compile", compiled)
    return replays


@pytest.mark.parametrize(("method", "has_a_table"), [(cm.CSVRE, False), (cm.CSAGA, True)])
def test_graphs_are_opt_in_and_keep_the_trajectory(method, has_a_table, replays, monkeypatch):
    plain, _ = unbroken(method, 3, engine="compile")
    assert not replays
    monkeypatch.setenv("CMINIMAX_CUDA_GRAPHS", "1")
    replayed, _ = unbroken(method, 3, engine="compile")
    assert bool(replays) != has_a_table
    assert torch.equal(replayed.point(), plain.point())


def test_the_benchmark_gives_a_ratio(replays):
    assert "× the time" in devices.compare_cuda_graphs("cpu", features=3, steps=2)
    assert replays


@pytest.mark.usefixtures("replays")
def test_the_benchmark_fails_if_graphs_change_the_trajectory(monkeypatch):
    monkeypatch.setattr(
        "torch_cminimax._engine.compiled._replay", lambda step, *inputs: [1.1 * x for x in inputs[:1]]
    )
    with pytest.raises(AssertionError, match="trajectory"):
        devices.compare_cuda_graphs("cpu", features=3, steps=2)
