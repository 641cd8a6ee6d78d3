"""On a small package that has our way of compiling, and kernels of its own."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import frailtyzoo as fz

CALLER = """
from frailtyzoo._backend._jit import kernel
from frailtyzoo.hazards._part import inner

@kernel
def outer(x):
    return inner(x)
"""
CALLEE = """
from frailtyzoo._backend._jit import kernel
from frailtyzoo.numbers import SHIFT

@kernel
def inner(x):
    return 2 * x + SHIFT
"""
USE = """
from frailtyzoo._backend._progress import progress
from frailtyzoo.laws._part import outer
with progress("Work", 1):
    print(outer(10))
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "frailtyzoo"
    own = {"laws/_part.py": CALLER, "hazards/_part.py": CALLEE, "numbers.py": "SHIFT = 0", "__init__.py": ""}
    for name, text in own.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    source = Path(fz.__file__).parent
    shutil.copy(source / "_errors.py", folder)
    (folder / "_backend").mkdir()
    for name in ("__init__.py", "_jit.py", "_kernel_cache.py", "_numba_internals.py", "_progress.py", "_resources.py"):
        shutil.copy(source / "_backend" / name, folder / "_backend")
    return folder


def run(package, code=USE, **environment):
    """What it prints, and how often it says that it is compiling."""
    environment = os.environ | {"PYTHONPATH": str(package.parent), "NUMBA_CACHE_DIR": ""} | environment
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], cwd=package.parent, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr.count("compiling")


def test_a_change_to_a_callee_or_a_constant_reaches_the_caller_and_no_other_compiles(package):
    assert run(package) == ("20", 1)
    (package / "plots.py").write_text("WIDTH = 3")
    assert run(package) == ("20", 0)
    (package / "hazards/_part.py").write_text(CALLEE.replace("2 * x", "3 * x"))
    assert run(package) == ("30", 1)
    (package / "numbers.py").write_text("SHIFT = 1")
    assert run(package) == ("31", 1)
    assert len(list(package.rglob("*outer*.nbi"))) == 1


def test_kernels_run_where_no_folder_can_be_written(package, tmp_path):
    """A file in each folder's place stops even root."""
    blocked = tmp_path / "blocked"
    for file in (blocked, *(package / folder / "__pycache__" for folder in ("", "laws", "hazards"))):
        file.touch()
    assert run(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR=str(blocked)) == ("20", 1)
    assert not list(tmp_path.rglob("*.nbi"))


def test_plain_numba_serves_if_its_internals_have_moved(package):
    moved = "import numba.core.caching, numba.extending\ndel numba.core.caching._CacheLocator\n"
    assert run(package, moved + USE)[0] == "20"
    assert [file.parent for file in package.rglob("*outer*.nbi")] == [package / "laws" / "__pycache__"]


def zero_the_middle(file):
    content = file.read_bytes()
    file.write_bytes(content[:1000] + bytes(500) + content[1500:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "spoil"),
    [
        ("nbi", lambda file: file.write_bytes(b"")),
        ("nbc", zero_the_middle),
    ],
)
def test_a_damaged_file_is_a_miss_and_is_mended(package, ending, spoil):
    run(package)
    for file in package.rglob(f"*.{ending}"):
        spoil(file)
    assert [run(package), run(package)] == [("20", 1), ("20", 0)]


@pytest.mark.slow
def test_a_fit_without_the_compiler_is_the_same(eyes):
    model = 'fz.Model("Surv(futime, status) ~ trt + (1 | id)", eyes.head(60), "weibull", "lognormal")'
    estimate = f"{model}.estimate(draws=10).summary().loc['trt', 'estimate']"
    code = f"import frailtyzoo as fz; eyes = fz.datasets.load('retinopathy'); print({estimate})"
    interpreted = run(Path(fz.__file__).parent, code, NUMBA_DISABLE_JIT="1")[0]
    with warnings.catch_warnings(action="ignore"):
        assert float(interpreted) == pytest.approx(eval(estimate), rel=1e-5)
