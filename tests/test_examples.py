"""The docstrings' examples, the notebooks and the demo run. `make docs` runs those of the manual."""

import doctest
import importlib
import json
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import frailtyzoo as fz

pytestmark = pytest.mark.examples
ROOT = Path(__file__).parents[1]
MODULES = [
    item.name for item in pkgutil.walk_packages(fz.__path__, "frailtyzoo.") if not item.name.endswith("__main__")
]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_docstrings(lenient):
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.failed for result in results) == 0 and sum(result.attempted for result in results) > 40


def test_the_readme_has_one_example_and_no_broken_link():
    """`test_wheel.py` runs that example."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    assert text.count("```python") == 1
    assert [link for link in re.findall(r"\]\(([^)#:]+)[)#]", text) if not (ROOT / link).exists()] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, monkeypatch):
    """The first cell sets the sizes, and lines added to it make them small."""
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code) and any(cell.outputs for cell in code)
    code[0].source += "\nSAMPLING = dict(draws=100, tune=100, chains=2, random_seed=1, progressbar=False)"
    code[0].source += "\nRESAMPLES = 10"
    monkeypatch.setenv("PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    nbclient.NotebookClient(notebook, timeout=900, kernel_name="python3").execute()


def test_the_demo(tmp_path):
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / "retinopathy.py", "out"], capture_output=True, text=True, check=True
    )
    assert "frailty_var[id]" in done.stdout and len(list(tmp_path.glob("out/*.png"))) == 6


def test_the_study_runner_resumes(tmp_path):
    def run(count, folder):
        command = [
            sys.executable,
            ROOT / "benchmarks" / "study.py",
            "run",
            "additive-estimate-pairs-5",
            f"--replicates={count}",
            f"--folder={folder}",
            "--workers=1",
        ]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[2:]

    run(2, "stopped")
    assert run(4, "stopped") == run(4, "whole") and len(next(tmp_path.glob("stopped/*")).read_text().splitlines()) == 4


def test_the_speed_benchmark_records_a_larger_size(tmp_path):
    command = [ROOT / "benchmarks" / "speed.py", "gap-time-quadrature", "--scales=2", "--no-peers", "--out=speed.json"]
    subprocess.run([sys.executable, *command], capture_output=True, check=True)
    found = json.loads((tmp_path / "speed.json").read_text())["gap-time-quadrature x2"]
    assert found["rows"] == 2 * 208 and found["ours"]["seconds"] > 0
