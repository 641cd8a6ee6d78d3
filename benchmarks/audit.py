"""Hold the answers of random studies against their known truth, and report by feature.

    python benchmarks/audit.py run --first 1000 --designs 300 --workers 2
    python benchmarks/audit.py run --first 10000 --designs 40 --replicates 5
    python benchmarks/audit.py report
    python benchmarks/audit.py record
    python benchmarks/audit.py show 1017 3

A design is drawn from its seed, and has ten studies; from seed 10,000 on it is one of `audit_graphs`. `run` adds each
study as one line of replicates/audit.jsonl, so it can be stopped and resumed.
`record` writes the report to results/audit.csv. `show` prints one study.

An interval is senseless if it is NaN or leaves out its estimate. A probability's is wide if it spans more than 0.6.
Coverage and width are over what the data identify. The width is the median, over each design's questions, of the median
width over 3.92 times the root mean square error of that design's estimates.
"""

import argparse
import json
import multiprocessing
import time
import traceback
import warnings
from multiprocessing.connection import wait
from pathlib import Path

import audit_designs
import audit_graphs
import audit_questions
import audit_simulators
import numpy as np
import pandas as pd

import frailtyzoo as fz

STUDIES = Path(__file__).parent / "replicates" / "audit.jsonl"
REPORT = Path(__file__).parent / "results" / "audit.csv"
HANG_SECONDS = 300
FAMILIES = ("curve", "restricted mean", "contrast", "coefficient", "heterogeneity", "other", "own lives")


def draw_design(seed):
    return (audit_designs if seed < audit_graphs.FIRST else audit_graphs).draw_design(seed)


def run_study(seed, replicate):
    """`outcome` is "fitted", "refused" in whole or part with one of the library's own errors, or "exception"."""
    design = draw_design(seed)
    simulator, asker = (audit_simulators, audit_questions) if seed < audit_graphs.FIRST else (audit_graphs,) * 2
    table, frailties = simulator.simulate(design, replicate)
    study = {"seed": seed, "replicate": replicate, "outcome": "fitted", "answers": []}
    asked = [*asker.questions(design), *audit_questions.frailty_question(design, frailties)]
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = asker.fitted(design, table, replicate)
            study |= {"self_check": fit.info.get("self_check"), "fit_seconds": time.process_time() - began}
            for question in asked:
                try:
                    row = question.ask(fit)
                except fz.DataError as error:
                    study |= {"outcome": "refused", "error": str(error)}
                    continue
                study["answers"].append(
                    {name: getattr(question, name) for name in ("family", "name", "identified", "probability")}
                    | {"truth": float(question.truth)}
                    | {name: float(row[name]) for name in ("estimate", "lower", "upper")}
                )
        except (fz.DataError, fz.FormulaError) as error:
            study |= {"outcome": "refused", "error": str(error)}
        except Exception:
            study |= {"outcome": "exception", "error": traceback.format_exc(-4)}
    messages = sorted({f"{item.category.__name__}: {item.message}" for item in caught})
    return study | {"warnings": messages, "seconds": time.process_time() - began}


def _serve(pipe):
    while (task := pipe.recv()) is not None:
        pipe.send(run_study(*task))


def run_studies(tasks, workers):
    """Yield each study as it ends. A worker that hangs or dies is replaced."""
    tasks = list(tasks)[::-1]
    busy = {}

    def start(pipe=None, process=None):
        if not tasks:
            return None if pipe is None else pipe.send(None)
        if pipe is None:
            pipe, other_end = multiprocessing.Pipe()
            process = multiprocessing.Process(target=_serve, args=(other_end,), daemon=True)
            process.start()
        pipe.send(tasks[-1])
        busy[pipe] = (process, tasks.pop(), time.monotonic())

    for _ in range(workers):
        start()
    while busy:
        ready = wait(list(busy), timeout=5)
        for pipe, (process, (seed, replicate), began) in list(busy.items()):
            if pipe in ready:
                del busy[pipe]
                yield pipe.recv()
                start(pipe, process)
            elif time.monotonic() - began > HANG_SECONDS or not process.is_alive():
                outcome = "hang" if process.is_alive() else "exception"
                process.kill()
                del busy[pipe]
                yield {"seed": seed, "replicate": replicate, "outcome": outcome, "answers": [], "warnings": []}
                start()


def answers_of(studies):
    """One row an answer, with its verdicts."""
    table = pd.DataFrame([{"seed": s["seed"], "replicate": s["replicate"]} | a for s in studies for a in s["answers"]])
    slack = 1e-5 * table["estimate"].abs() + 1e-9
    holds = {
        name: table[name].between(table["lower"] - slack, table["upper"] + slack) for name in ("estimate", "truth")
    }
    width = table["upper"] - table["lower"]
    wide = table["probability"] & table["identified"] & (width > 0.6)
    return table.assign(senseless=~holds["estimate"], covered=holds["truth"], width=width, wide=wide)


def _relative_width(answers):
    cells = answers.assign(square=(answers["estimate"] - answers["truth"]) ** 2).groupby(["seed", "name"])
    return (cells["width"].median() / (3.92 * np.sqrt(cells["square"].mean()))).median()


def report(studies):
    """One row a feature. Coverage is in percent."""
    answers = answers_of(studies)
    outcomes = pd.DataFrame(studies).reindex(columns=["seed", "outcome", "self_check"])
    seeds = {"all": set(outcomes["seed"])}
    for seed in seeds["all"]:
        for feature in draw_design(seed).features:
            seeds.setdefault(feature, set()).add(seed)
    rows = {}
    for feature in ["all", *sorted(seeds.keys() - {"all"})]:
        ran = outcomes[outcomes["seed"].isin(seeds[feature])]
        asked = answers[answers["seed"].isin(seeds[feature])]
        row = {"studies": len(ran), "repaired": (ran["self_check"] == "repaired").sum()}
        row |= {outcome: (ran["outcome"] == outcome).sum() for outcome in ("refused", "exception", "hang")}
        row |= {"senseless": asked["senseless"].sum(), "wide": asked["wide"].sum()}
        for family in FAMILIES:
            identified = asked[(asked["family"] == family) & asked["identified"]]
            row[family] = round(100 * identified["covered"].mean(), 1)
            if family in FAMILIES[:3]:
                row[f"{family} width"] = round(_relative_width(identified), 2)
        rows[feature] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("feature")


def _read(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["run", "report", "record", "show"])
    parser.add_argument("study", nargs="*", type=int, help="for show: the design's seed and the replicate")
    parser.add_argument("--first", type=int, default=0, help="the first design's seed")
    parser.add_argument("--designs", type=int, default=300)
    parser.add_argument("--replicates", type=int, default=audit_designs.REPLICATES)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--file", type=Path, default=STUDIES)
    options = parser.parse_args()
    if options.action == "show":
        study = run_study(*options.study)
        answers = pd.DataFrame(study.pop("answers"))
        print(draw_design(study["seed"]), *study.items(), answers.to_string(), sep="\n")
        return
    if options.action == "run":
        done = {(study["seed"], study["replicate"]) for study in _read(options.file)}
        seeds = range(options.first, options.first + options.designs)
        tasks = [(seed, k) for seed in seeds for k in range(options.replicates) if (seed, k) not in done]
        options.file.parent.mkdir(exist_ok=True)
        for study in run_studies(tasks, options.workers):
            with options.file.open("a") as file:
                file.write(json.dumps(study) + "\n")
    table = report(_read(options.file))
    if options.action == "record":
        table.to_csv(REPORT)
    print(table.to_string())


if __name__ == "__main__":
    main()
