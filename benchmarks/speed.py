"""Time every model beside an earlier release, and beside each peer that is installed.

    python benchmarks/speed.py --baseline PATH          every case; PATH is a checkout of the release to compare with
    python benchmarks/speed.py cox --scales 0.02 0.2    some of it, at multiples of the usual size
    python benchmarks/speed.py cold gradient            the first fit's compiling; one gradient beside a bare pass
    python benchmarks/speed.py growth --seeds 1         each model and method, at ten times the rows
    python benchmarks/speed.py --report                 what has been measured

Each side of each case runs alone in a fresh process. Seconds are CPU seconds of a process and its children, from the
data frame to the summary, warm-up included. A short fit comes first, so they hold no import and no compiling. Every
seed is kept in results/speed-pymc<version>.json, and is not run again: delete that file to measure afresh.
"""

import argparse
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.metadata import version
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
            time.sleep(0.25)
        output.seek(0)
        return process.returncode, ["", *output.read().strip().splitlines()][-1], peak / 2**30


def timed(work, *arguments):
    began = cpu_seconds()
    clock = time.monotonic()
    found = work(*arguments)
    return found | {"seconds": cpu_seconds() - began, "wall": time.monotonic() - clock}


def fits(name, scale, side, seeds):
    """Runs in the child."""
    from cases import CASES

    warnings.simplefilter("ignore")
    case = CASES[name]
    fit = next((peer for peer in case.peers if getattr(peer, "__name__", "") == side), case.fit)
    rows = case.data(scale)
    fit(case.data(min(scale, 0.05 if len(rows) > 5000 else 1)), 0)
    return [timed(fit, rows, seed) | {"rows": len(rows)} for seed in seeds]


def cold(name, scale, side, seeds):
    """Runs in the child, with empty caches: building the default model, and twenty draws."""
    from cases import CASES

    warnings.simplefilter("ignore")
    return [timed(lambda rows: CASES["spline"].fit(rows, 0) and {}, CASES["spline"].data(1))]


def gradient(name, scale, side, seeds):
    """Runs in the child: nanoseconds a row for the default model's gradient, and for one exponential."""
    from cases import CASES, ONE_COVARIATE

    import frailtyzoo as fz
    from frailtyzoo._backend._jit import exponentials
    from frailtyzoo._backend._resources import keep_freed_memory

    keep_freed_memory()
    rows = CASES["spline-100k"].data(scale)
    _, density, x = fz.SplineFrailty(ONE_COVARIATE, rows)._posterior.compiled
    z = rows["z"].to_numpy(copy=True)
    exponentials(z)

    def for_each_row(work, argument):
        began = time.process_time()
        for _ in range(50):
            work(argument)
        return (time.process_time() - began) / 50 / len(rows) * 1e9

    return [{"gradient ns": for_each_row(density, x), "bare ns": for_each_row(exponentials, z)} for _ in seeds]


def python_side(name, scale, side, seeds, options):
    """One result a seed, or a reason why there are none."""
    call = f"{name if name in ('cold', 'gradient') else 'fits'}({name!r}, {scale}, {side!r}, {seeds})"
    command = [sys.executable, "-c", f"import json, speed; print(json.dumps(speed.{call}, default=float))"]
    environment = {"PYTHONPATH": str((options.baseline if side == "baseline" else HERE.parent).resolve())}
    with tempfile.TemporaryDirectory() as folder:
        if name == "cold":
            environment |= {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        status, line, memory = watched(command, options.own_limit, environment, cwd=HERE)
    if status != 0:
        return "failed" if status else f"stopped after {options.own_limit:g} s"
    return [run | {"GiB": memory} for run in json.loads(line)]


def r_side(name, scale, side, seeds, options):
    """A process for each seed, which splinesurv needs."""
    import arviz as az
    import pandas as pd
    from cases import CASES

    def limit_memory():
        resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)

    if not shutil.which("Rscript"):
        return "not installed"
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        CASES[name].for_peer(CASES[name].data(scale)).to_csv(f"{folder}/rows.csv", index=False)
        for seed in seeds:
            command = ["Rscript", HERE / "peers.R", side, f"{folder}/rows.csv", str(seed), f"{folder}/draws.csv"]
            status, line, memory = watched(command, options.limit, stderr=subprocess.DEVNULL, preexec_fn=limit_memory)
            if status != 0:
                return {None: f"stopped after {options.limit:g} s", 3: "not installed"}.get(status, "failed")
            runs.append({"seconds": float(line), "GiB": memory})
            if side.startswith("splinesurv"):
                draws = pd.read_csv(f"{folder}/draws.csv").to_numpy().T
                runs[-1]["ess"] = min(float(az.ess(column[None])) for column in draws)
    return runs


def processor():
    """Its name, and its widest vector instructions."""
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    names = [line.split(":")[1].strip() for line in text.splitlines() if line.startswith("model name")]
    vectors = [flag for flag in ("avx512f", "avx2") if flag in text]
    return ", ".join([names[0] if names else platform.processor(), *vectors[:1]])


def read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def measure(name, scale, options):
    from cases import CASES

    peers = CASES[name].peers if name in CASES and not options.no_peers else ()
    sides = dict.fromkeys(["ours", "baseline"] if options.baseline and name != "gradient" else ["ours"], python_side)
    sides |= {getattr(peer, "__name__", peer): python_side if callable(peer) else r_side for peer in peers}
    key = f"{name} x{scale:g}"
    for side, run in sides.items():
        done = read(options.out).get(key, {}).get(side, {}).get("runs", [])
        seeds = list(range(len(done) + 1, (1 if name == "cold" else options.seeds) + 1))
        if not seeds:
            continue
        found = run(name, scale, side, seeds, options)
        record(options.out, key, side, found, done)


def growth(options):
    from cases import GROWTH

    alone = argparse.Namespace(**vars(options) | {"baseline": None, "no_peers": True})
    for name, scale in GROWTH.items():
        measure(name, scale, alone)
        measure(name, 10 * scale, alone)
    report_growth(read(options.out))


def report_growth(results):
    """Seconds and peak memory, wherever a case has been run at a scale and at ten times that."""
    for key, sides in results.items():
        name, scale = key.split(" x")
        small = sides.get("ours", {})
        large = results.get(f"{name} x{10 * float(scale):g}", {}).get("ours", {})
        if "seconds" in small and "seconds" in large:
            figures = [
                f"{what} {small[what]:.3g} to {large[what]:.3g} (x{large[what] / small[what]:.1f})"
                for what in ("seconds", "GiB")
            ]
            print(f"growth of {name} from {small['rows']:g} rows:", "; ".join(figures))


def record(path, key, side, found, done):
    """Add the runs that were `found`, or the reason for none, to those `done`."""
    results = read(path)
    entry = results.setdefault(key, {"processor": processor()})
    entry[side] = {"note": found} if isinstance(found, str) else {}
    runs = done + [{what: float(f"{value:.5g}") for what, value in own.items()} for own in found if not entry[side]]
    if runs:
        entry[side] |= {what: np.median([run[what] for run in runs]) for what in runs[0]} | {"runs": runs}
        entry["rows"] = runs[0].get("rows", entry.get("rows"))
    lines = [f"{json.dumps(own)}: {json.dumps(results[own])}" for own in sorted(results)]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    report({key: entry})


def report(results):
    """Medians over seeds, with their range. A ratio is of the medians of seconds, or of seconds an effective draw."""

    def spread(values):
        return f"{np.median(values):.4g}" + f" ({min(values):.4g}-{max(values):.4g})" * (len(values) > 1)

    def cost(runs):
        return np.median([run.get("seconds", np.nan) / run.get("ess", 1) for run in runs])

    for key, sides in results.items():
        print(key, flush=True)
        for side, entry in sides.items():
            runs = entry.get("runs") if isinstance(entry, dict) else None
            if not runs:
                print(f"  {side}: {entry}")
                continue
            figures = {what: spread([run[what] for run in runs]) for what in runs[0]}
            if "ess" in figures:
                figures["rate"] = spread([run["ess"] / run["seconds"] for run in runs])
            if side != "ours" and "runs" in sides.get("ours", {}):
                figures["ratio"] = f"{cost(runs) / cost(sides['ours']['runs']):.3g}"
            print(f"  {side}, {len(runs)} seed(s):", "; ".join(map(" ".join, figures.items())), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="cold, gradient, growth, or a name in cases.py")
    parser.add_argument("--scales", type=float, nargs="+", default=[1])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--limit", type=float, default=300, help="CPU seconds after which an R peer is stopped")
    parser.add_argument("--own-limit", type=float, default=7200)
    parser.add_argument("--report", action="store_true")
    parser.add_argument(
        "--out", type=Path, default=HERE / "results" / f"speed-pymc{version('pymc').split('.')[0]}.json"
    )
    options = parser.parse_args()
    if options.report:
        report(read(options.out))
        report_growth(read(options.out))
        return

    from cases import CASES

    known = ["cold", "gradient", *CASES, "growth"]
    if unknown := [name for name in options.cases if name not in known]:
        parser.error(f"there is no case {unknown[0]!r}. Choose from {', '.join(known)}.")
    for name in options.cases or known:
        if name == "growth":
            growth(options)
            continue
        for scale in options.scales:
            measure(name, scale, options)


if __name__ == "__main__":
    main()
