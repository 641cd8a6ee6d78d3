"""Time JointFrailty beside frailtypack, in CPU seconds.

    python benchmarks/death_speed.py readmission.csv

The file is frailtypack's readmission data, which we do not ship, with the columns id, start, stop (days), event, death,
chemo, sex and dukes. Without a file, the data are simulated at that size. Results go to results/death-speed.json.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from speed import HERE, cpu_seconds

import frailtyzoo as fz

FORMULA = "Surv(start, stop, event) ~ chemo + sex + dukes + (1 | id)"
HAZARDS = {"weibull": "weibull", "splines": "penalized"}


def simulated(subjects):
    rows = fz.datasets.simulate_joint(subjects, 1.25, random_seed=1)
    days = {name: rows[name] * 550 for name in ("start", "stop")}
    return rows.assign(**days, chemo=rows["x"], sex=rows["id"] % 2, dukes=np.array(["A-B", "C", "D"])[rows["id"] % 3])


def timed(fit, repeats):
    """The median CPU seconds from the data frame to the summary, and the last summary."""
    seconds = []
    for _ in range(repeats):
        began = cpu_seconds()
        summary = fit().summary()
        seconds.append(cpu_seconds() - began)
    return round(float(np.median(seconds)), 3), summary


def estimate(rows, hazard, repeats=5):
    return timed(lambda: fz.JointFrailty(FORMULA, rows, hazard=HAZARDS[hazard]).estimate(random_seed=1), repeats)


def peer(rows, hazard):
    if shutil.which("Rscript") is None:
        return "R is not installed"
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(file := Path(folder) / "rows.csv", index=False)
        done = subprocess.run(["Rscript", HERE / "death_peer.R", file, hazard], capture_output=True, text=True)
    if done.returncode:
        return "frailtypack is not installed" if done.returncode == 3 else f"frailtypack failed: {done.stderr[-200:]}"
    return dict(zip(("seconds", "variance", "power"), map(float, done.stdout.split()[-3:]), strict=True))


def sample(rows):
    fz.JointFrailty(FORMULA, rows).sample(10, tune=10, chains=1, progressbar=False)
    fits = []

    def fit():
        fits.append(fz.JointFrailty(FORMULA, rows).sample(random_seed=1, cores=1, progressbar=False))
        return fits[0]

    seconds, summary = timed(fit, 1)
    return {
        "seconds": seconds,
        "least ess": round(summary["ess_bulk"].min()),
        "largest r_hat": round(summary["r_hat"].max(), 4),
        "divergent": int(fits[0].idata["sample_stats"]["diverging"].sum()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", nargs="?", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = simulated(403) if options.file is None else pd.read_csv(options.file)
    found = {"data": "simulated" if options.file is None else options.file.name, "rows": len(rows)}
    for hazard in HAZARDS:
        seconds, summary = estimate(rows, hazard)
        variance, power = summary.loc[["frailty_var[id]", "frailty_power[id]"], "estimate"].round(4)
        found[hazard] = {"seconds": seconds, "variance": variance, "power": power, "frailtypack": peer(rows, hazard)}
        found[hazard]["seconds by subjects"] = {n: estimate(simulated(n), hazard, 3)[0] for n in (400, 4000)}
    found["sample"] = sample(rows)
    (HERE / "results" / "death-speed.json").write_text(json.dumps(found, indent=1) + "\n")
    print(json.dumps(found, indent=1))


if __name__ == "__main__":
    main()
