"""Time fits to intervals: against frailtypack if it is installed, against exact times, and on ten times the rows.

    python benchmarks/observed.py [estimate] [growth] [sample] [--data areds.csv]

The table has the columns id, lower, upper (empty if censored), severity, age and allele, as AREDS has in R's
CopulaCenR. Without --data one like it is simulated. All times are warm CPU seconds from the table to the summary.
"""

import argparse
import shutil
import statistics
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import frailtyzoo as fz

TERMS = " ~ severity + decades + allele + (1 | id)"
INTERVALS = "Surv(lower, upper, type='interval2')" + TERMS
EXACT = "Surv(time, event)" + TERMS


def simulated(patients, rng):
    patient = np.repeat(np.arange(patients), 2)
    eyes = pd.DataFrame({"id": patient, "severity": rng.integers(4, 9, len(patient))})
    eyes["age"] = rng.normal(70, 5, patients)[patient]
    eyes["allele"] = rng.integers(3, size=patients)[patient]
    risk = rng.gamma(1 / 1.2, 1.2, patients)[patient]
    risk *= np.exp(0.76 * (eyes["severity"] - 6) + 0.043 * (eyes["age"] - 70) + 0.39 * (eyes["allele"] - 1))
    times = 8 * (rng.exponential(size=len(eyes)) / risk.to_numpy()) ** (1 / 1.84)
    visits = np.cumsum(rng.uniform(0.6, 1.8, (patients, 9)), axis=1).round(1)
    visits = np.column_stack([np.zeros(patients), visits, np.full(patients, np.nan)])[patient]
    upcoming = np.sum(visits < times[:, None], axis=1)
    return eyes.assign(lower=visits[eyes.index, upcoming - 1], upper=visits[eyes.index, upcoming])


def timed(fit, repeats):
    """The median seconds, and the last summary."""
    seconds = []
    for seed in range(repeats):
        start = time.process_time()
        summary = fit(seed).summary()
        seconds.append(time.process_time() - start)
    return statistics.median(seconds), summary


def our_estimate(eyes, hazard, repeats=7):
    return timed(lambda seed: fz.Model(INTERVALS, eyes, hazard).estimate(random_seed=seed), repeats)


def their_estimate(eyes, hazard):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "eyes.csv"
        eyes.to_csv(table, index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), hazard, table]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if "there is no package" in done.stderr:
        return None
    done.check_returncode()
    return np.array(done.stdout.split()[-5:], dtype=float)


def estimate(eyes):
    for hazard in ("weibull", "penalized"):
        seconds, summary = our_estimate(eyes, hazard)
        print(f"{hazard}: {seconds:.3f} s, {summary['estimate'][:4].to_numpy().round(4)}")
        found = their_estimate(eyes, hazard)
        if found is None:
            print("  frailtypack is not installed")
        else:
            print(f"  frailtypack: {found[0]:.2f} s, {found[1:].round(4)}; {found[0] / seconds:.1f} times")


def growth(eyes):
    """The copies' times are stretched a little, so that they are distinct."""
    larger = pd.concat(
        eyes.assign(id=f"{k}-" + eyes["id"].astype(str), lower=eyes["lower"] * stretch, upper=eyes["upper"] * stretch)
        for k, stretch in enumerate(np.linspace(0.95, 1.05, 10))
    )
    for hazard in ("weibull", "penalized"):
        small = our_estimate(eyes, hazard)[0]
        large = our_estimate(larger, hazard, 3)[0]
        print(f"{hazard}: {small:.3f} s, and {large:.2f} s on ten times the rows; {large / small:.1f} times")


def sample(eyes):
    """The exact times are drawn evenly within the intervals."""
    within = (eyes["upper"] - eyes["lower"]).fillna(0) * np.random.default_rng(0).random(len(eyes))
    eyes = eyes.assign(time=eyes["lower"] + within, event=eyes["upper"].notna())
    for model in (fz.Model, fz.SplineFrailty):
        seconds = []
        for formula in (EXACT, INTERVALS):

            def fit(seed, formula=formula, model=model, **options):
                return model(formula, eyes).sample(cores=1, random_seed=seed, progressbar=False, **options)

            fit(0, draws=10, tune=10, chains=1)
            seconds.append(timed(fit, 1)[0])
        print(f"{model.__name__}: {seconds[0]:.1f} s exact, {seconds[1]:.1f} s; {seconds[1] / seconds[0]:.1f} times")


def main():
    parts = {part.__name__: part for part in (estimate, growth, sample)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    eyes = pd.read_csv(options.data) if options.data else simulated(629, np.random.default_rng(0))
    for name in options.parts or parts:
        parts[name](eyes.assign(decades=eyes["age"] / 10))


if __name__ == "__main__":
    main()
