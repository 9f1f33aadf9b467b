"""The compile engine's steps as Triton kernels for sm_80, built without a GPU. ``make test-kernels`` runs this file.

With CMINIMAX_KERNELS set to a folder, the generated code is left there to be read.
"""

import os
import re
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, stream
from tests.losses.streams import TERMS, Model, batches, feed, table

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),  # From within torch.compile.
    pytest.mark.skipif(
        not (torch.version.cuda and find_spec("triton")) and "CMINIMAX_REQUIRE_KERNELS" not in os.environ,
        reason="This needs a CUDA build of torch, with Triton.",
    ),
]

SHORT = {"lr": 0.02, "inner_steps": 2, "batch_size": 8}
SIGNS = {
    "float64 arithmetic": r"\b(add|sub|mul|div|fma|sqrt|rcp|min|max)(\.\w+)*\.f64\b",
    "atomics": r"\b(atom|red)\.global",
    "the host": r"\.item\(\)|empty_strided_cpu\w*\(|cpp_fused",
    "a table's copy": r"empty_strided_cuda\(\([^)]*\bs\d",  # Only a table has a symbolic height.
    "an unfused operator": r"= torch\.ops\.cminimax\.",
}


@pytest.fixture(scope="module", autouse=True)
def empty_caches(tmp_path_factory):
    with pytest.MonkeyPatch.context() as monkeypatch:
        for name in ("TORCHINDUCTOR_CACHE_DIR", "TRITON_CACHE_DIR"):
            monkeypatch.setenv(name, str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def builds(monkeypatch, request):
    from tests.devices import absent_gpu

    builds = []
    monkeypatch.delenv("CMINIMAX_CUDA_GRAPHS", raising=False)
    monkeypatch.setattr(torch, "compile", absent_gpu.compiler(builds))
    yield builds
    if folder := os.environ.get("CMINIMAX_KERNELS"):
        Path(folder).mkdir(parents=True, exist_ok=True)
        for number, build in enumerate(builds):
            Path(folder, f"{request.node.name}-{number}.py").write_text(build.source)


def found_in(builds):
    assert builds
    for build in builds:
        assert len(build.ptx) == build.source.count("async_compile.triton(") > 0
        assert all(".target sm_80" in ptx for ptx in build.ptx)
    code = "\n".join(text for build in builds for text in (build.source, *build.ptx))
    return {name for name, sign in SIGNS.items() if re.search(sign, code)}


def with_a_term(method, term, constraint, **options):
    model = Model(TERMS[term](), torch.float32)
    groups = [{"params": [model.weight], "constraint": constraint}, *model.term.param_groups()]
    feed(method(groups, model.loss, engine="compile", seed=0, **options), batches(table(60), 30))


def classifier(method, constraint=None, **options):
    torch.manual_seed(0)
    words, head = nn.Embedding(50, 8), nn.Linear(8, 4, bias=False)
    optimizer = method(
        [{"params": [words.weight]}, {"params": [head.weight], "constraint": constraint}],
        lambda batch: cross_entropy(head(words(batch[0]).mean(1).tanh()), batch[1]),
        engine="compile",
        seed=0,
        **options,
    )
    stream(optimizer, (torch.randint(50, (64, 5)), torch.randint(4, (64,))), 0, 64, rows_per_stage=32)


def test_csvrg_with_fairness_in_an_l1_ball(builds):
    with_a_term(cm.CSVRG, "fairness", cm.L1Ball(1.0), **SHORT)
    assert found_in(builds) == {"atomics"}
    assert not any(build.cuda_graphs for build in builds)


def test_csvre_with_group_dro_in_a_box_has_no_atomics_if_torch_is_deterministic(builds):
    torch.use_deterministic_algorithms(True)
    try:
        with_a_term(cm.CSVRE, "group_dro", cm.Box(-torch.ones(6), 1.0), **SHORT)
    finally:
        torch.use_deterministic_algorithms(False)
    assert found_in(builds) == set()


def test_auto_saddle_with_cvar_in_an_l2_ball_as_cuda_graphs(builds, monkeypatch):
    monkeypatch.setenv("CMINIMAX_CUDA_GRAPHS", "1")
    with_a_term(cm.AutoSaddle, "cvar", cm.L2Ball(1.0), budget=10, batch_size=8)
    assert found_in(builds) == set()
    assert {build.cuda_graphs for build in builds} == {1}


def test_csagas_table_is_changed_in_place_and_by_no_cuda_graph(builds, monkeypatch):
    monkeypatch.setenv("CMINIMAX_CUDA_GRAPHS", "1")
    stream(Game(cm.CSAGA).optimizer(engine="compile"), rows(64), 0, 64, rows_per_stage=8)
    assert found_in(builds) == {"float64 arithmetic"}  # The table's total must not drift.
    assert not any(build.cuda_graphs for build in builds)
    assert len(builds) == 4  # Two steps, each for the table's first height and then for any.


def test_replay_adams_weighted_step_with_an_embedding(builds):
    classifier(cm.ReplayAdam, budget=2, batch_size=16)
    assert found_in(builds) == {"atomics"}


def test_cuda_graphs_leave_out_the_nuclear_projection_which_waits(builds, monkeypatch):
    monkeypatch.setenv("CMINIMAX_CUDA_GRAPHS", "1")
    classifier(cm.SGDA, cm.NuclearBall(5.0), **SHORT)
    assert found_in(builds) == {"atomics", "an unfused operator"}
    (build,) = builds
    assert build.cuda_graphs == 2
    assert "singular_factors.default(" not in "".join(
        re.findall(r"(?ms)^def partition_.*?^    return", build.source)
    )


def test_a_long_simplex_is_left_to_torch_and_so_has_no_atomics(builds):
    weight = nn.Parameter(torch.zeros(50_000))
    groups = [{"params": [weight], "constraint": cm.Simplex()}]
    optimizer = cm.SGDA(groups, lambda a: (a @ weight).square().mean(), engine="compile", **SHORT)
    feed(optimizer, [torch.ones(2, len(weight))])
    assert found_in(builds) == {"an unfused operator"}


def test_planted_faults_are_found(builds):
    def step(table, x):
        return table * 2, (x.double() / 3).exp().float(), torch.ops.aten._to_copy(x, device="cpu")

    table = torch.ones(5, 3)
    torch._dynamo.mark_dynamic(table, 0)
    torch.compile(step)(table, torch.ones(3))
    assert found_in(builds) == {"float64 arithmetic", "a table's copy", "the host"}


def test_a_kernel_that_triton_refuses_fails_the_step(builds, monkeypatch):
    from torch._inductor.codegen.triton import TritonOverrides

    monkeypatch.setattr(TritonOverrides, "mul", staticmethod(lambda a, b: f"tl.dot({a}, {b})"))
    with pytest.raises(cm.EngineError) as caught:
        stream(Game(cm.SGDA).optimizer(engine="compile"), rows(8), 0, 8, rows_per_stage=8)
    assert "CompilationError" in str(caught.value.__cause__.__cause__)
