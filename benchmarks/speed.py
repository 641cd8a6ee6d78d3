"""Time every model beside each peer that is installed.

    python benchmarks/speed.py                        everything, at 1, 10 and 100 times the usual size
    python benchmarks/speed.py cox anova --scales 1   some of it
    python benchmarks/speed.py --waits                the wait for a first result, with cold and warm caches

Each measurement runs alone in a fresh process. Seconds are CPU seconds of a process and its children, from the
data frame to the summary. Ours follow a first fit, so they hold no import. Results go to results/speed.json.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import psutil

HERE = Path(__file__).parent
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def cpu_seconds():
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def watched(command, limit, environment=None, **options):
    """The exit status (None past `limit` CPU seconds), the last line printed, and its processes' peak memory."""
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, stdout=output, env=os.environ | ONE_THREAD | (environment or {}), **options)
        peak = 0
        while process.poll() is None:
            try:
                family = [process, *process.children(recursive=True)]
                # Forked workers share their parent's pages, which must count once.
                peak = max(peak, process.memory_info().rss + sum(child.memory_full_info().uss for child in family[1:]))
                if sum(sum(member.cpu_times()[:4]) for member in family) > limit:
                    for member in family:
                        member.kill()
                    process.wait()
                    return None, "", peak / 2**30
            except psutil.Error:
                pass
            time.sleep(0.1)
        output.seek(0)
        return process.returncode, ["", *output.read().strip().splitlines()][-1], peak / 2**30


def in_this_process(name, scale, who, seeds):
    """Runs in the child. A sampler's graph is rewritten and linked anew for each seed, as for a user's first model."""
    from cases import CASES

    from frailtyzoo.samplers import _density

    warnings.simplefilter("ignore")
    case = CASES[name]
    fit, rows, runs = case.fit if who == "ours" else case.peers[0], case.data(scale), []
    fit(case.data(1).head(1000) if name.endswith("large") else case.data(1), 0)
    for seed in range(1, seeds + 1):
        _density._COMPILED.clear()
        began, clock = cpu_seconds(), time.monotonic()
        size = fit(rows, seed)
        runs.append({"seconds": cpu_seconds() - began, "wall": time.monotonic() - clock, "ess": size})
    return runs


def first_result(name):
    """Runs in the child: wall seconds of each stage from a fresh interpreter."""
    warnings.simplefilter("ignore")
    marks = [time.monotonic()]
    import pymc  # noqa: F401

    marks.append(time.monotonic())
    from cases import CASES, EYES

    import frailtyzoo as fz

    rows = CASES[name].data(1)
    marks.append(time.monotonic())
    if name == "spline":
        assert fz.SplineFrailty(EYES, rows)._posterior.compiled
    marks.append(time.monotonic())
    CASES[name].fit(rows, 1)
    return dict(
        zip(
            ["import pymc", "import the rest", "build and compile", "fit"],
            np.diff([*marks, time.monotonic()]).round(2),
            strict=True,
        )
    )


def gradient_growth():
    """Runs in the child: microseconds for one gradient of the default spline model."""
    from cases import CASES

    import frailtyzoo as fz

    found = {}
    for scale in (1, 10):
        _, density, x = fz.SplineFrailty(
            "Surv(time, event) ~ z + (1 | id)", CASES["spline-large"].data(scale)
        )._posterior.compiled
        began = cpu_seconds()
        for _ in range(500):
            density(x)
        found[f"{scale * 10_000} rows"] = round((cpu_seconds() - began) / 500 * 1e6)
    return found


def child(call, limit, environment=None):
    status, line, memory = watched(
        [sys.executable, "-c", f"import json, speed; print(json.dumps(speed.{call}))"], limit, environment, cwd=HERE
    )
    if status:
        raise RuntimeError(f"{call} failed.")
    return (None if status is None else json.loads(line)), memory


def r_peer(name, rows, seeds, limit):
    import arviz as az
    import pandas as pd

    def limit_memory():
        resource.setrlimit(resource.RLIMIT_AS, (8 * 2**30,) * 2)

    runs, memory = [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(f"{folder}/rows.csv", index=False)
        for seed in range(1, seeds + 1):
            if not shutil.which("Rscript"):
                return "not installed", 0.0
            command = ["Rscript", HERE / "peers.R", name, f"{folder}/rows.csv", str(seed), f"{folder}/draws.csv"]
            status, line, memory = watched(command, limit, stderr=subprocess.DEVNULL, preexec_fn=limit_memory)
            if status != 0:
                return {None: None, 3: "not installed"}.get(status, "failed"), memory
            draws = pd.read_csv(f"{folder}/draws.csv").to_numpy().T if name.startswith("splinesurv") else []
            runs.append(
                {"seconds": float(line), "ess": min((float(az.ess(column[None])) for column in draws), default=None)}
            )
    return runs, memory


def condensed(runs, memory, limit):
    """Medians over seeds. `cost` is seconds, or seconds for each effective draw."""
    if runs is None:
        return {"stopped after": limit, "GiB": round(memory, 2)}
    if isinstance(runs, str):
        return {"note": runs}
    found = {key: float(f"{np.median([run[key] for run in runs]):.4g}") for key in runs[0] if runs[0][key] is not None}
    return found | {
        "cost": float(f"{np.median([run['seconds'] / (run['ess'] or 1) for run in runs]):.4g}"),
        "GiB": round(memory, 2),
    }


def measure(name, scale, options, known):
    from cases import CASES

    case, seeds = CASES[name], options.seeds if scale == 1 and not name.endswith("large") else 1
    ours = condensed(
        *child(f"in_this_process({name!r}, {scale}, 'ours', {seeds})", options.own_limit), options.own_limit
    )
    found = {"rows": len(case.data(scale)), "ours": ours}
    for peer in () if options.alone else case.peers:
        label = getattr(peer, "__name__", peer)
        if any(key[0] == label and key[1] < scale and "stopped after" in result for key, result in known.items()):
            known[label, scale] = {"note": "not run: it did not finish a smaller size"}
        elif callable(peer):
            known[label, scale] = condensed(
                *child(f"in_this_process({name!r}, {scale}, 'peer', {seeds})", options.limit * 2), options.limit * 2
            )
        elif (label, scale) not in known:
            known[label, scale] = condensed(
                *r_peer(peer, case.for_peer(case.data(scale)), seeds, options.limit), options.limit
            )
        found[label] = theirs = dict(known[label, scale])
        if "cost" in ours and ("cost" in theirs or ("stopped after" in theirs and "ess" not in ours)):
            theirs["ratio" if "cost" in theirs else "ratio at least"] = round(
                theirs.get("cost", options.limit) / ours["cost"], 1
            )
    return found


def main():
    from cases import CASES

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--scales", type=int, nargs="+", default=[1, 10, 100])
    parser.add_argument("--seeds", type=int, default=3, help="at the usual size; one beyond it")
    parser.add_argument("--limit", type=float, default=120, help="CPU seconds after which a peer is stopped")
    parser.add_argument("--own-limit", type=float, default=1800)
    parser.add_argument("--alone", action="store_true", help="without the peers")
    parser.add_argument("--waits", action="store_true")
    parser.add_argument("--out", type=Path, default=HERE / "results" / "speed.json")
    options, known = parser.parse_args(), {}

    def record(key, value):
        print(key, json.dumps(value), flush=True)
        results = json.loads(options.out.read_text()) if options.out.exists() else {}
        options.out.write_text(json.dumps(results | {key: value}, indent=1, sort_keys=True) + "\n")

    if options.waits:
        for name in options.cases or ["spline", "additive", "anova", "gap-time", "bivariate"]:
            with tempfile.TemporaryDirectory() as folder:
                caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
                record(
                    f"wait: {name}",
                    {
                        state: child(f"first_result({name!r})", options.own_limit, caches)[0]
                        for state in ("cold", "warm")
                    },
                )
        return
    for name in options.cases or CASES:
        for scale in options.scales:
            if scale <= 10 or not name.endswith("large"):
                record(f"{name} x{scale}", measure(name, scale, options, known))
        if name == "spline-large":
            record("spline gradient, microseconds", child("gradient_growth()", options.own_limit)[0])


if __name__ == "__main__":
    main()
