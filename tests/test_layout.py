"""No files import each other in a circle, and the heavy libraries wait until they are needed."""

import graphlib
import subprocess
import sys

import grimp
import pytest


def test_no_files_import_each_other_in_a_circle():
    """Imports for typing, and those inside functions, count too."""
    graph = grimp.build_graph("frailtyzoo", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) - {module} for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 200


def test_an_estimate_and_its_answers_import_no_sampler_and_no_plots():
    code = """
import sys, frailtyzoo as fz
fit = fz.SplineFrailty("Surv(futime, status) ~ trt + (1 | id)", fz.datasets.load("retinopathy")).estimate(draws=20)
print(fit, fit.table(), fit.predict({"trt": 1}, 12), file=sys.stderr)
print([name for name in ("pymc", "pytensor", "arviz", "matplotlib") if name in sys.modules])
print(fz.samplers.ReversibleJump.__name__, "pymc" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-X", "utf8", "-c", code], capture_output=True, encoding="utf-8")
    assert done.stdout.splitlines() == ["[]", "ReversibleJump True"], done.stderr


@pytest.mark.slow
def test_own_parts_work_in_a_process_that_has_imported_nothing_else():
    code = (
        "import frailtyzoo as fz, pymc as pm; own = fz.Hazard(lambda t, rate, shape: (rate * t) ** shape);"
        "priors = {'coef': pm.Normal.dist(0, 1)};"
        "model = fz.Model('Surv(time, status) ~ karno', fz.datasets.load('veteran'), own, priors=priors);"
        "print(model); model.estimate(draws=2)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "Rewrite failure" not in done.stderr, done.stderr
