"""Run and summarise the simulation studies of designs.py.

    python benchmarks/study.py list
    python benchmarks/study.py run 'additive-estimate-*' --workers 2
    python benchmarks/study.py report '*'

Each replicate is one line of results/<study>.jsonl, written as it finishes, so a run can be stopped and resumed.
A replicate's seed depends only on its study, its number and --round; another round gives fresh seeds.
Without --round, each study uses the latest that it has.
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

import numpy as np
import pandas as pd
from designs import STUDIES
from scipy import stats

RESULTS = Path(__file__).parent / "results"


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


def read(study, round_=None, folder=RESULTS):
    """The round, and its records by replicate."""
    path = folder / f"{study}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    # A run that was killed may have left half a line.
    records = [json.loads(line) for line in lines if line.endswith("}") and line.count("{") == line.count("}")]
    if round_ is None:
        round_ = max((record["round"] for record in records), default=1)
    return round_, {record["replicate"]: record for record in records if record["round"] == round_}


def run(study, executor, round_=None, replicates=None, folder=RESULTS):
    """Run the replicates that are still missing, on any concurrent.futures.Executor."""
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


def with_error(values):
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.3f}"


def summarise(records):
    """A value is one number, or (estimate, lower, upper, truth). Figures come with their Monte Carlo errors."""
    done = [record["values"] for record in records.values() if "values" in record]
    rows = {}
    for name in done[0]:
        values = np.array([own[name] for own in done])
        if name.startswith("rank of"):
            counts = np.histogram(values, np.linspace(0, 1, 6))[0]
            rows[name] = {
                "mean": with_error(values),
                "fifths": " ".join(map(str, counts)),
                "uniform p": f"{stats.kstest(values, 'uniform').pvalue:.2f}",
            }
        elif values.ndim == 1:
            spread = (
                {}
                if np.isin(values, (0, 1)).all()
                else {"quartiles": " ".join(f"{q:.3f}" for q in np.quantile(values, [0.25, 0.5, 0.75]))}
            )
            rows[name] = {"mean": with_error(values)} | spread
        else:
            estimate, lower, upper, truth = values.T
            rows[name] = {"truth": f"{truth.mean():.3f}", "bias": with_error(estimate - truth)}
            if np.isfinite(lower).all():
                rows[name] |= {
                    "coverage": with_error((lower <= truth) & (truth <= upper)),
                    "width": with_error(upper - lower),
                }
    return pd.DataFrame.from_dict(rows, orient="index").fillna("")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["list", "run", "report"])
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--round", type=int)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler whose workers can import this folder")
    parser.add_argument("--folder", type=Path, default=RESULTS)
    options = parser.parse_args()
    chosen = list(dict.fromkeys(name for pattern in options.patterns for name in fnmatch.filter(STUDIES, pattern)))
    if options.action == "list":
        print("\n".join(f"{name}: {STUDIES[name].replicates} replicates" for name in chosen))
        return
    if options.action == "run":
        if options.dask:
            from distributed import Client

            executor = Client(options.dask).get_executor()
        else:
            executor = ProcessPoolExecutor(options.workers)
        try:
            for name in chosen:
                run(name, executor, options.round, options.replicates, options.folder)
        finally:
            executor.shutdown(**{} if options.dask else {"cancel_futures": True})
    for name in chosen:
        records = read(name, options.round, options.folder)[1]
        seconds = [record["seconds"] for record in records.values() if "values" in record]
        if len(seconds) > 1:
            print(
                f"\n{name}: {len(seconds)} replicates of {np.mean(seconds):.2f} s, {len(records) - len(seconds)} failed"
            )
            print(summarise(records).to_string())


if __name__ == "__main__":
    main()
