"""Fit the diabetic retinopathy study with the default model, and write its plots to a folder."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import frailtyzoo as fz

plt.switch_backend("Agg")
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
folder.mkdir(parents=True, exist_ok=True)

eyes = fz.datasets.load("retinopathy")
model = fz.SplineFrailty("Surv(futime, status) ~ type * trt + (1 | id)", eyes)
print(model, "\n\nThe first fit on a machine pauses to compile.", flush=True)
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

words = {"trt": "Laser", "type": "Onset"}
figure = plt.figure(figsize=(11, 4.4), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=(4, 5), wspace=0.04)
top, bottom = right.subfigures(2, 1)
arm_names = {"trt": "Eye", "trt[0]": "Control", "trt[1]": "Laser"}
survival = fit.plot_survival_by("trt", range(0, 61, 12), kaplan_meier=True, labels=arm_names, ax=left.subplots())
survival.set(xlabel="Months", ylabel="Share of eyes with vision")
fit.plot_forest(labels=words, ax=top.subplots())
density = fit.plot_frailty_density(ax=bottom.subplots())
density.set(xlabel="A patient's frailty", ylabel="Density", xlim=(0, 4))
density.get_legend().remove()
density.spines[["top", "right"]].set_visible(False)
figure.savefig(folder / "retinopathy.png", dpi=90)

fit.report(folder / "report.html")
print(f"\nThe plots and report.html are in {folder}.")
