"""`Model.estimate()` on retinopathy against R's parfm, frailtyEM and frailtypack, where they are installed.

Both sides are warm, and are timed in CPU seconds from the table to the coefficients' and the variance's errors.
"""

import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import frailtyzoo as fz

# The peer, its name for the law, and our parts.
CASES = [
    ("parfm", "gamma", "weibull", "gamma"),
    ("parfm", "ingau", "weibull", "inverse_gaussian"),
    ("parfm", "possta", "weibull", "stable"),
    ("frailtyEM", "gamma", "cox", "gamma"),
    ("frailtyEM", "ingau", "cox", "inverse_gaussian"),
    ("frailtyEM", "stable", "cox", "stable"),
    ("frailtypack", "Gamma", "penalized", "gamma"),
    ("frailtypack", "Gamma", "penalized", "penalized"),
]


def ours(eyes, hazard, law):
    seconds = []
    for seed in range(6):
        start = time.process_time()
        ties = "breslow" if hazard == "cox" else None
        model = fz.Model("Surv(years, status) ~ adult + trt + both + (1 | id)", eyes, hazard, law, ties=ties)
        summary = model.estimate(random_seed=seed).summary()
        seconds.append(time.process_time() - start)
    return statistics.median(seconds[1:]), summary.loc["trt", "estimate"]


def theirs(peer, law, table):
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", Path(__file__).with_suffix(".R"), peer, law, table]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if "there is no package" in done.stderr:
        return None
    done.check_returncode()
    return tuple(map(float, done.stdout.split()[-2:]))


def main():
    eyes = fz.datasets.load("retinopathy")
    eyes = eyes.assign(years=eyes["futime"] / 12, adult=(eyes["type"] == "adult") * 1)
    eyes["both"] = eyes["adult"] * eyes["trt"]
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "eyes.csv"
        eyes.to_csv(table, index=False)
        for peer, their_law, hazard, law in CASES:
            seconds, coefficient = ours(eyes, hazard, law)
            line = f"{hazard}, {law}: {seconds:.3f} s, trt {coefficient:.3f}; {peer} "
            found = theirs(peer, their_law, table)
            if found is None:
                print(line + "is not installed")
            else:
                print(line + f"{found[0]:.2f} s, trt {found[1]:.3f}; {found[0] / seconds:.1f} times", flush=True)


if __name__ == "__main__":
    main()
