"""Every refusal names its cause, and the ``refused`` fixture checks that it changed nothing."""

from pathlib import Path

import pytest
import torch

from tests.cli.helpers import QUICK, loans, summary, without, write_libsvm, write_loans
from torch_cminimax import load_run
from torch_cminimax._runs.folder import RunFolder
from torch_cminimax.cli import main

pytestmark = pytest.mark.usefixtures("no_plot")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--lr -1", "above 0"),
        ("--lr nan", "above 0"),
        ("--stages 0", "1 or more"),
        ("--samples-per-stage 2.5", "whole number"),
        ("--alpha 3", "alpha must be"),
        ("--held-out 1", "share"),
        ("--held-out 0.99", "leaves no row"),
        ("--held-out nowhere.csv", "nowhere.csv"),
        ("--header maybe", "true or false"),
        ("--engine fast", "native, compile"),
        ("--device gpu", "cuda"),
        ("--learning-rate 1", "--learning-rate"),
        ("--problem fairnes", "Did you mean fairness"),
        ("--problem fairness", "--protected"),
        ("--problem matrix-game", "square matrix"),
        ("--problem wireless --held-out 0.2", "predicts nothing"),
        ("--problem no_such.Thing", "cannot be imported"),
        ("--problem pathlib.Path", "subclass of Problem"),
        ("--problem-options.gamma=1", "no option 'gamma'. Its options are lam, beta"),
        ("--problem-options.beta=-1", "beta must be"),
        ("--problem robust-logistic --problem-options.rows=3", "cannot take 10"),
        ("--model trees", "robust-regression takes no --model"),
        ("--problem classification --model trees --hidden 4", "Trees have no hidden layer"),
        ("--problem classification --model linear --hidden 4", "give --model network"),
        ("--problem network --problem-options.hidden=100000000000000000", "Out of memory"),
        ("--optimizer adam", "csvre"),
        ("--optimizer sgda --alpha 0.1", "sgda has no option 'alpha'"),
        ("--optimizer auto --lr 0.1", "auto has no option 'lr'"),
        ("--optimizer csvrg --optimizer-options.eta=1", "no option 'eta'"),
        ("--lr 1 --optimizer-options.lr=2", "twice"),
        ("--target aproved", "'approved'"),
        ("--config nowhere.yaml", "nowhere.yaml"),
        ("--out loans.csv", "is a file"),
        ("--out loans.csv/run", "loans.csv"),
    ],
)
def test_bad_flags(refused, flags, words):
    assert words in refused("fit", write_loans("loans.csv", loans(10)), *flags.split())


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("inner_step: 3", "inner_step"),
        ("lr: [", "config"),
        ("positive: yes", "quotes"),
        ("config: bad.yaml", "itself"),
    ],
)
def test_bad_configurations(refused, content, words):
    Path("bad.yaml").write_text(content)
    assert words in refused("fit", "--config", "bad.yaml")


@pytest.mark.parametrize(("content", "words"), [("", "empty"), ("1 1:1\n-1 2:x\n", "line 2")])
def test_bad_files(refused, content, words):
    Path("rows").write_text(content)
    assert words in refused("fit", "rows", "--out", "new/run")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_the_cuda_configuration_asks_for_a_gpu(refused):
    assert "--device cpu" in refused("fit", "--config", Path(__file__).parents[2] / "configs/cuda.yaml")


def test_a_failure_in_the_first_stage_leaves_no_folder(refused):
    flags = (
        *without(QUICK, "--lr"),
        "--problem",
        "ridge",
        "--lr",
        "1e18",
        "--history",
        "disk",
        "--out",
        "new/run",
    )
    assert "Stage 1 went non-finite" in refused("fit", write_libsvm("rows", range(5)), *flags)


def test_the_lock_is_let_go_before_it_is_deleted(folder, monkeypatch):
    unlink = Path.unlink

    def as_on_windows(path, **options):
        if path.name == ".cminimax.lock" and path.exists():
            with RunFolder(path.parent).locked():  # Raises while the lock is held.
                pass
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", as_on_windows)
    with RunFolder("new/run").created():
        pass
    assert not list(folder.iterdir())


def test_a_later_divergence_keeps_the_stages_before_it(folder, capsys):
    file = Path(write_libsvm("rows", range(3)))
    file.write_text(file.read_text() + "1 1:1e18\n1 1:1\n")
    assert main(["fit", "rows", *QUICK, "--problem", "ridge", "--out", "run"]) == 1
    assert "Stage 4 went non-finite" in capsys.readouterr().err
    assert load_run("run").problem.weight.norm() > 0


def test_out_overwrites_neither_a_run_nor_the_users_files(cminimax, refused):
    flags = ("fit", write_libsvm("rows", range(2)), *QUICK, "--out", ".")
    Path("config.yaml").write_text("mine")
    assert "config.yaml" in refused(*flags)
    Path("config.yaml").unlink()
    cminimax(*flags)
    assert "already holds a run" in refused(*flags)


class TestResuming:
    @pytest.fixture(autouse=True)
    def run(self, cminimax):
        flags = ("--problem", "ridge", "--samples-per-stage", 4, "--held-out", 0.2, "--out", "run")
        cminimax("fit", write_libsvm("rows", range(12)), *QUICK, *flags)
        write_libsvm("more", range(20, 30))

    def test_flags_must_agree_with_the_run(self, cminimax, refused):
        for flags in (
            *("--lr 0.1", "--alpha 0.5", "--problem auc", "--optimizer csvre", "--seed 1", "--drop 2"),
            *("--samples-per-stage 1", "--problem-options.lam=7", "--held-out 0.5", "--history disk"),
        ):
            assert "contradicts the saved run" in refused("fit", "more", "--resume", "run", *flags.split())
        assert "own folder" in refused("fit", "more", "--resume", "run", "--out", "other")
        assert "from the start" in refused("fit", "more", "--resume", "run", "--stages", 2)
        assert "Give DATA" in refused("fit", "--resume", "run", "--skip-lines", 1)
        same = ("--optimizer", "CSVRG", "--alpha", 0.1, "--target", "Label", "--out", "run")
        cminimax("fit", "more", "--resume", "run", *same)
        assert summary("run")["samples"] == 20

    def test_a_bad_file_leaves_the_run_untouched(self, refused):
        good = Path("more").read_text()
        for ending, words in (("1 1:x\n", "line 11"), ("7 1:1\n", "labels"), ("1 1:1e18\n", "non-finite")):
            Path("more").write_text(good + ending)
            assert words in refused("fit", "more", "--resume", "run")

    def test_a_file_with_edited_rows_is_not_counted_again(self, refused):
        for rows in ([40, *range(1, 20)], [*range(9), 40, *range(10, 20)], range(7)):
            assert "changed or removed" in refused("fit", write_libsvm("rows", rows), "--resume", "run")

    def test_a_second_writer_is_kept_out(self, refused):
        with RunFolder("run").locked():
            assert "Another process" in refused("fit", "more", "--resume", "run")

    def test_a_folder_without_a_run(self, refused):
        assert "holds no run" in refused("fit", "--resume", ".")
        assert "holds no run" in refused("predict", "nowhere", "more")

    def test_a_newer_run(self, refused):
        file = Path("run/run.json")
        file.write_text(file.read_text().replace('"format_version": 3', '"format_version": 4'))
        assert "Upgrade" in refused("fit", "--resume", "run")
        assert "Upgrade" in refused("predict", "run", "more")

    def test_damaged_and_missing_files(self, refused):
        for name in (
            "run.json",
            "encoding.json",
            "stream.pt",
            "held-out.pt",
            "checkpoint.ckpt",
            "last-full-stage.ckpt",
        ):
            file = Path("run", name)
            whole = file.read_bytes()
            file.write_bytes(whole[: len(whole) // 2])
            assert f"{name} is damaged" in refused("fit", "more", "--resume", "run")
            file.unlink()
            assert name in refused("fit", "more", "--resume", "run")
            file.write_bytes(whole)

    def test_one_changed_bit_in_the_weights(self, refused):
        file, weights = Path("run/checkpoint.ckpt"), load_run("run").problem.weight.detach().numpy().tobytes()
        file.write_bytes(file.read_bytes().replace(weights, bytes([weights[0] ^ 1]) + weights[1:], 1))
        assert "damaged" in refused("predict", "run", "more")


def test_a_table_past_its_limit_is_refused_in_csagas_own_words(refused):
    message = refused("fit", "--optimizer", "csaga", "--optimizer-options.max_table_bytes=8")
    assert "max_table_bytes is 8" in message
