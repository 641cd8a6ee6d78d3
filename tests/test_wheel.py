"""The README's example from a wheel, outside the checkout, as a script with no guard, on a system without fork."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]
WITHOUT_FORK = """
import multiprocessing, os
del os.fork
multiprocessing.get_all_start_methods = lambda: ["spawn"]
"""
AFTERWARDS = """
import psutil
again = model.sample(random_seed=1, cores=2)
assert again.summary().equals(fit.summary())
assert any("LokyProcess" in " ".join(child.cmdline()) for child in psutil.Process().children())
fz.AdditiveFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes).estimate(bootstrap=100, random_seed=1)
print(fit.summary()["estimate"].tolist(), fz.__file__)
"""


@pytest.mark.wheel
def test_the_readme_runs_from_a_wheel_without_fork(tmp_path):
    """The first run compiles the kernels and the second reads them, and one seed gives both the same draws."""
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    example = re.search(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.MULTILINE | re.DOTALL)[1]
    (tmp_path / "script.py").write_text(WITHOUT_FORK + example + AFTERWARDS)

    def run():
        environment = os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "Agg"}
        done = subprocess.run(
            [sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0 and "worker process" not in done.stderr, done.stderr
        return done

    cold = run()
    warm = run()
    assert cold.stdout == warm.stdout and cold.stdout.count("SplineFrailty: Surv") == 1 and str(site) in cold.stdout
    assert cold.stderr.count("compiling") == 1 and "compiling" not in warm.stderr
