"""Time `estimate()` on tidy data against another checkout, in turns within one run.

    git worktree add ../released 2a03958
    python benchmarks/against_release.py ../released

Each figure is the least CPU time of several warm fits, with the model's construction and its summary.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

ROUNDS = 2
REPEATS = 4


def timings():
    import cases

    import frailtyzoo as fz

    names = ("cox-one", "cox", "additive", "anova", "gap-time-quadrature", "bivariate", "spline-estimate")
    fits = {name: (cases.CASES[name].fit, cases.CASES[name].data(1)) for name in names}
    eyes = cases.eyes(1)
    for hazard in ("penalized", "weibull", "cox"):
        fits[f"eyes-{hazard}"] = (cases.estimator(fz.Model, cases.EYES, {"hazard": hazard}), eyes)
    fits["eyes-laplace"] = (cases.estimator(fz.AdditiveFrailty, cases.EYES), eyes)
    fits["eyes-sandwich"] = (cases.estimator(fz.AdditiveFrailty, cases.EYES.replace("(1 | id)", "cluster(id)")), eyes)
    centres = pd.read_csv(cases.FILES / "multicentre.csv")
    for name, term in (("slope", "(1 + trt | centre)"), ("nested", "(1 | centre / ward)")):
        fits[name] = (cases.estimator(fz.AdditiveFrailty, f"Surv(months, died) ~ trt + age + {term}"), centres)

    def seconds(fit, rows):
        began = time.process_time()
        fit(rows, 1)
        return time.process_time() - began

    warnings.simplefilter("ignore")
    return {name: min(seconds(*case) for _ in range(REPEATS)) for name, case in fits.items()}


def in_checkout(folder):
    settings = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=settings))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        print(json.dumps(timings()))
    else:
        folders = {"other": Path(sys.argv[1]).resolve(), "this": Path(__file__).parents[1]}
        rounds = [pd.DataFrame({name: in_checkout(folder) for name, folder in folders.items()}) for _ in range(ROUNDS)]
        table = pd.concat(rounds).groupby(level=0, sort=False).min()
        print(table.assign(ratio=table["this"] / table["other"]).round(3).to_string())
