"""Run and summarise the simulation studies of the *designs.py files.

    python benchmarks/study.py list
    python benchmarks/study.py run 'additive-estimate-*' --workers 2
    python benchmarks/study.py record 'additive-estimate-*'
    python benchmarks/study.py report '*'
    python benchmarks/study.py plot

`run` writes each replicate as one line of replicates/<study>.jsonl, so it can be stopped and resumed. `record` puts
their summary in place of those studies' rows of results/summary.csv, which is what the repository keeps and `report`
shows. A replicate's seed depends only on its study, its number and --round; another round gives fresh seeds.
Without --round, each study uses the latest that it has, or else the recorded one.
"""

import argparse
import fnmatch
import json
import os
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import calibration_designs
import death_designs
import designs
import interval_designs
import numpy as np
import observed_designs
import pandas as pd
import spline_designs
from scipy import stats

MODULES = (spline_designs, designs, observed_designs, death_designs, interval_designs, calibration_designs)
STUDIES = {name: study for module in MODULES for name, study in module.STUDIES.items()}
REPLICATES = Path(__file__).parent / "replicates"
SUMMARY = Path(__file__).parent / "results" / "summary.csv"
PICTURE = Path(__file__).parent.parent / "docs" / "coverage.png"


def run_replicate(study, round_, number):
    seed = np.random.SeedSequence([zlib.crc32(study.encode()), round_], spawn_key=(number,))
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            values = STUDIES[study].replicate(np.random.default_rng(seed))
        except (ValueError, ArithmeticError) as error:
            return {"round": round_, "replicate": number, "failure": str(error)}
    values = {name: np.round(np.asarray(value, dtype=float), 5).tolist() for name, value in values.items()}
    return {"round": round_, "replicate": number, "seconds": round(time.process_time() - began, 2), "values": values}


def recorded():
    return pd.read_csv(SUMMARY)


def read(study, round_=None, folder=REPLICATES):
    """The round, and its records by replicate."""
    path = folder / f"{study}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    # A run that was killed may have left half a line.
    records = [json.loads(line) for line in lines if line.endswith("}") and line.count("{") == line.count("}")]
    if round_ is None:
        rounds = [record["round"] for record in records] or recorded().query("study == @study")["round"]
        round_ = int(max(rounds, default=1))
    return round_, {record["replicate"]: record for record in records if record["round"] == round_}


def run(study, executor, round_=None, replicates=None, folder=REPLICATES, deadline=np.inf):
    """Run the replicates that are still missing, on any concurrent.futures.Executor, until the `deadline`."""
    round_, done = read(study, round_, folder)
    missing = sorted(set(range(replicates or STUDIES[study].replicates)) - set(done))
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / f"{study}.jsonl", "a+") as file:
        file.seek(0)
        if file.read()[-1:] not in ("", "\n"):
            file.write("\n")
        for future in as_completed([executor.submit(run_replicate, study, round_, number) for number in missing]):
            file.write(json.dumps(future.result(), separators=(",", ":")) + "\n")
            file.flush()
            if time.monotonic() > deadline:
                return


def mean_with_error(values):
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))


def quantile_with_error(values, share):
    """The error is half the distance between the quantiles one binomial standard error away."""
    step = np.sqrt(share * (1 - share) / len(values))
    low, middle, high = np.quantile(values, np.clip([share - step, share, share + step], 0, 1))
    return middle, (high - low) / 2


def figures_of(name, values):
    """By measure, a figure and its Monte Carlo error. A value is one number, or (estimate, lower, upper, truth)."""
    if name.startswith("rank of"):
        counts = np.histogram(values, np.linspace(0, 1, 6))[0]
        return {
            "mean": mean_with_error(values),
            "uniform p": (stats.kstest(values, "uniform").pvalue, np.nan),
        } | {f"fifth {k}": (count, np.nan) for k, count in enumerate(counts, 1)}
    if values.ndim == 1:
        quartiles = () if np.isin(values, (0, 1)).all() or "covered" in name else (1, 2, 3)
        return {"mean": mean_with_error(values)} | {
            f"quartile {k}": quantile_with_error(values, k / 4) for k in quartiles
        }
    estimate, lower, upper, truth = values.T
    square, error = mean_with_error((estimate - truth) ** 2)
    figures = {
        "truth": (truth.mean(), np.nan),
        "bias": mean_with_error(estimate - truth),
        "rmse": (np.sqrt(square), error / max(2 * np.sqrt(square), 1e-300)),
    }
    if np.isfinite(lower).all():
        figures["coverage"] = mean_with_error((lower <= truth) & (truth <= upper))
        figures["width"] = mean_with_error(upper - lower)
    return figures


def summarise(study, round_=None, folder=REPLICATES):
    """The study's rows of the summary; none if it has under two replicates."""
    round_, records = read(study, round_, folder)
    done = [records[number] for number in sorted(records) if "values" in records[number]]
    if len(done) < 2:
        return []
    about = {
        "study": study,
        "round": round_,
        "replicates": len(done),
        "failed": len(records) - len(done),
        "seconds": round(np.median([record["seconds"] for record in done]), 2),
    }
    return [
        about | {"value": name, "measure": measure, "figure": round(figure, 4), "error": round(error, 4)}
        for name in done[0]["values"]
        for measure, (figure, error) in figures_of(name, np.array([own["values"][name] for own in done])).items()
    ]


def record(table):
    """Put these studies' rows in place of the recorded ones."""
    old = recorded()
    new = pd.concat([old[~old["study"].isin(table["study"])], table])
    new.sort_values("study", kind="stable").to_csv(SUMMARY, index=False)


def show(table):
    for (name, count, failed, seconds), rows in table.groupby(["study", "replicates", "failed", "seconds"], sort=False):
        cells = {}
        for row in rows.itertuples():
            text = f"{row.figure:.3g}" if np.isnan(row.error) else f"{row.figure:.3f} ± {row.error:.3f}"
            cells.setdefault(row.value, {})[row.measure] = text
        print(f"\n{name}: {count} replicates of {seconds:.2f} s, {failed} failed")
        print(pd.DataFrame.from_dict(cells, orient="index").fillna("").to_string())


def plot(table):
    """Every recorded coverage of a default method, with two Monte Carlo errors each way."""
    from matplotlib.figure import Figure

    of_curves = table["value"].str.endswith("covered") & (table["measure"] == "mean")
    # Options are named before a colon.
    rows = table[((table["measure"] == "coverage") | of_curves) & ~table["value"].str.contains(": ")]
    studies = list(rows["study"].unique())
    figure = Figure(figsize=(7.5, 1.2 + 0.27 * len(studies)), layout="constrained")
    ax = figure.subplots()
    ax.axvline(0.95, color="grey", linewidth=0.8)
    kinds = np.select(
        [rows["value"].str.endswith("covered"), rows["value"].str.contains("frailty_|sigma")],
        ["curves", "variances"],
        "coefficients",
    )
    within = rows.groupby("study")["value"]
    heights = rows["study"].map(studies.index) + 0.7 * ((within.cumcount() + 0.5) / within.transform("size") - 0.5)
    for kind, marker in (("coefficients", "o"), ("variances", "s"), ("curves", "^")):
        own = rows[kinds == kind]
        ax.errorbar(own["figure"], heights[own.index], xerr=2 * own["error"], fmt=marker, ms=3.5, lw=0.6, label=kind)
    ax.set_yticks(range(len(studies)), studies)
    ax.set(ylim=(len(studies) - 0.4, -0.6), xlabel="share of 95% intervals that hold the truth")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(PICTURE, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["list", "run", "record", "report", "plot"])
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--round", type=int)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler whose workers can import this folder")
    parser.add_argument("--folder", type=Path, default=REPLICATES, help="of the replicates")
    parser.add_argument("--minutes", type=float, default=np.inf, help="after which a run stops")
    options = parser.parse_args()
    chosen = list(dict.fromkeys(name for pattern in options.patterns for name in fnmatch.filter(STUDIES, pattern)))
    if options.action == "list":
        print("\n".join(f"{name}: {STUDIES[name].replicates} replicates" for name in chosen))
        return
    if options.action == "plot":
        plot(recorded())
        return
    if options.action == "run":
        if options.dask:
            from distributed import Client

            executor = Client(options.dask).get_executor()
        else:
            executor = ProcessPoolExecutor(options.workers)
        try:
            deadline = time.monotonic() + 60 * options.minutes
            for name in chosen:
                if time.monotonic() < deadline:
                    run(name, executor, options.round, options.replicates, options.folder, deadline)
        finally:
            executor.shutdown(**{} if options.dask else {"cancel_futures": True})
    if options.action == "report":
        show(recorded().query("study in @chosen"))
        return
    table = pd.DataFrame([row for name in chosen for row in summarise(name, options.round, options.folder)])
    if table.empty:
        raise SystemExit(f"{options.folder} has no replicates of these studies. Run them first; `list` names them.")
    if options.action == "record":
        record(table)
    show(table)


if __name__ == "__main__":
    main()
