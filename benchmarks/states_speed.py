"""Time MultiState on myeloid beside R's survival, in CPU seconds: Cox's fit, and both arms' states to day 730.

    python benchmarks/states_speed.py

Each figure is the least of five warm runs. survival gives the curves at every event time and without intervals, so ours
are timed with the fewest draws too.
"""

import shutil
import subprocess
import time
from importlib import resources

import numpy as np
import pandas as pd

import frailtyzoo as fz

PEER = """
if (!requireNamespace("survival", quietly = TRUE)) quit(status = 3)
library(survival)
d <- read.csv(commandArgs(trailingOnly = TRUE)[1])
d$to <- factor(d$to, c("censored", "response", "transplant", "relapse", "death"))
d$from <- factor(d$from, c("entry", "response", "transplant", "relapse"))
both <- function() {
  fit <- coxph(Surv(start, stop, to) ~ trt, d, id = id, istate = from, ties = "breslow")
  survfit(fit, data.frame(trt = c("A", "B")))
}
cat(min(replicate(6, sum(system.time(both())[1:2]))))
"""


def ours(rows, draws, repeats=5):
    seconds = []
    for _ in range(repeats + 1):
        began = time.process_time()
        model = fz.MultiState("Surv(start, stop, to) ~ trt", rows, hazard="cox", ties="breslow")
        model.estimate(draws=draws, random_seed=1).predict({"trt": ["A", "B"]}, np.linspace(0, 730, 25), "state")
        seconds.append(time.process_time() - began)
    return round(min(seconds), 3)


def peer():
    if shutil.which("Rscript") is None:
        return "R is not installed"
    file = resources.files("frailtyzoo.datasets") / "files" / "myeloid.csv"
    done = subprocess.run(["Rscript", "-", str(file)], input=PEER, capture_output=True, text=True, timeout=120)
    return "survival is not installed" if done.returncode else float(done.stdout.split()[-1])


def copies(rows, count):
    """Each copy's times are stretched a little, so that it adds event times too."""
    stretched = (rows[["start", "stop"]] * (1 + copy / 1000) for copy in range(count))
    return pd.concat(rows.assign(id=rows["id"] + 1000 * copy, **times) for copy, times in enumerate(stretched))


if __name__ == "__main__":
    myeloid = fz.datasets.load("myeloid")
    print("survival:", peer())
    for draws in (2, 200, 1000):
        print(f"{draws} draws:", ours(myeloid, draws))
    print("ten times the subjects, 1000 draws:", ours(copies(myeloid, 10), 1000, repeats=2))
