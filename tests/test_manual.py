"""The README, the docs and the examples run as they stand, from an empty folder."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import torch

from benchmarks.__main__ import summaries
from torch_cminimax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
TUTORIAL = ROOT / "docs/first-hour.md"
EXTRAS = {"torchvision": pytest.mark.vision, "from_pretrained(": pytest.mark.pretrained}
EXAMPLES = [
    pytest.param(
        path, id=path.name, marks=[EXTRAS[sign] for sign in EXTRAS if sign in path.read_text("utf-8")]
    )
    for path in sorted(ROOT.glob("examples/*.py"))
]

# A reader sees other libraries' warnings and goes on, but a slow engine in the manual is a fault.
pytestmark = pytest.mark.filterwarnings("ignore", "error::torch_cminimax.EngineWarning")


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page) and page != TUTORIAL], ids=lambda page: page.name
)
def test_a_pages_code_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(python_blocks(page)), "utf-8")
    assert runpy.run_path(str(script), run_name="__main__")


def test_the_tutorial_ends_with_a_fair_model_of_the_rows_that_remain(real_data):
    real_data("tables/adult.data")
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", TUTORIAL.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    for language, block in blocks:
        if language == "python":
            exec(block, {})
        else:
            assert main(shlex.split(block.replace("\\\n", "").removeprefix("cminimax"))) == 0
    plain, fair = (json.loads(Path(f"runs/{run}/summary.json").read_text()) for run in ("plain", "fair"))
    assert plain["held_out_demographic_parity_difference"] > 0.15
    assert (fair["samples"], fair["fairness/gap"] < 0.015) == (16_000 + 11_000 - 50, True)
    assert fair["held_out_accuracy"] > plain["held_out_accuracy"] - 0.02
    assert len(Path("decisions.csv").read_text().splitlines()) == 1 + 561
    assert "after learning from 26,950 rows" in " ".join(
        Path("runs/fair/report.html").read_text("utf-8").split()
    )


def test_the_manual_has_every_benchmark():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/benchmarks/*.md"))
    assert set(re.findall(r"python -m benchmarks\.(\w+)", pages)) == set(summaries())


@pytest.mark.parametrize("example", EXAMPLES)
def test_an_example_runs_and_reports(example, request, monkeypatch, capsys):
    if request.node.get_closest_marker("vision"):
        pytest.importorskip("torchvision")
    if request.node.get_closest_marker("pretrained") and request.config.getoption("markexpr") != "pretrained":
        pytest.skip("It downloads a model, so only `make test-pretrained` runs it.")
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"(gradient.mapping|accuracy|loss)\W+\d", printed, re.IGNORECASE), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
