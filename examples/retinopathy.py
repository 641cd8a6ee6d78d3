"""Fit the diabetic retinopathy study with the default model, and write its plots to a folder."""

import sys
from pathlib import Path

import matplotlib

import frailtyzoo as fz

matplotlib.use("Agg")
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
folder.mkdir(parents=True, exist_ok=True)

eyes = fz.datasets.load("retinopathy")
model = fz.SplineFrailty("Surv(futime, status) ~ type * trt + (1 | id)", eyes)
print(model, "\n\nThe first fit on a machine compiles for a minute or two.", flush=True)
fit = model.sample(random_seed=1)
print(fit)

arms = {"type": "adult", "trt": [0, 1]}
plots = {
    "hazard": fit.plot_hazard(arms),
    "survival": fit.plot_survival(arms),
    "frailty-density": fit.plot_frailty_density(),
    "frailties": fit.plot_frailties(),
    "check": fit.plot_check("trt", random_seed=1),
}
for name, axes in plots.items():
    axes.figure.savefig(folder / f"{name}.png", dpi=130)
fit.report(folder / "report.html")
print(f"\nThe plots and report.html are in {folder}.")
