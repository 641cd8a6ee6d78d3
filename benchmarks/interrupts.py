"""Whether Ctrl-C at a random moment of `sample` or of the bootstrap keeps the finished work.

    python benchmarks/interrupts.py [interrupts] [a word in the names of the cases to run]

A child process makes one fit after another, and gets each interrupt as from a terminal, together with its workers. So
this needs Linux or macOS. The line of progress says how much was done. A fit must hold that much, say that it was
interrupted, and have the very draws of an undisturbed run. Only where nothing was done may the call raise.
"""

import contextlib
import io
import json
import os
import re
import signal
import subprocess
import sys
import time
import warnings
from collections import Counter

import numpy as np

TUNE, DRAWS, CHAINS, REFITS = 100, 500, 2, 120
QUIET = {"random_seed": 1, "progressbar": True}


def cases():
    import frailtyzoo as fz

    rng = np.random.default_rng(1)
    cluster = np.repeat(np.arange(1000), 5)
    trt = rng.integers(2, size=5000)
    times = (rng.exponential(size=5000) / np.exp(rng.normal(0, 0.7, 1000)[cluster] + 0.5 * trt)) ** (1 / 1.5)
    rows = {"id": cluster, "trt": trt, "futime": times.clip(max=1.5), "status": times < 1.5}
    eyes = fz.datasets.load("retinopathy")
    formula = "Surv(futime, status) ~ trt + (1 | id)"
    large = fz.Model(formula, rows, "weibull", "lognormal")
    cox = fz.Model(formula, eyes, "cox", "lognormal")
    knots = fz.Model(formula, eyes, "adaptive", "gamma")
    small = fz.Model(formula, eyes, "weibull", "lognormal")
    chains = {"draws": DRAWS, "tune": TUNE, "chains": CHAINS} | QUIET
    return {
        "sample, Weibull, 5,000 rows": lambda: large.sample(**chains),
        "sample, Cox's baseline": lambda: cox.sample(**chains),
        "sample, free knots": lambda: knots.sample(**chains | {"cores": 1}),
        "bootstrap, Weibull": lambda: small.estimate(bootstrap=REFITS, **QUIET),
        "bootstrap, Cox's baseline": lambda: cox.estimate(bootstrap=REFITS, **QUIET),
    }


def draws_of(fit):
    """(chain, draw) of the treatment's coefficient."""
    return fit.idata.posterior["coef"].to_numpy()[:, :, 0]


def verdict(name, outcome, done, whole):
    sampled = name.startswith("sample")
    # Chains of unequal lengths are cut to the largest block, which of two chains is two thirds or more.
    finished = (done - CHAINS * TUNE) * 2 / 3 if sampled else done - (REFITS - whole.size)
    if isinstance(outcome, KeyboardInterrupt):
        return "nothing was done yet" if finished < (1 if sampled else 2) else f"LOST {finished:.0f}"
    if isinstance(outcome, Exception):
        return f"LOST to {outcome!r}"
    kept = draws_of(outcome)
    if kept.size < finished or not np.isclose(kept.reshape(-1, 1), whole.ravel(), rtol=1e-12, atol=0).any(axis=1).all():
        return f"LOST: {kept.size} draws of {finished:.0f}, or other draws"
    if kept.size == whole.size:
        return "kept all"
    return "kept a part" if any("interrupted" in text for text in outcome.warnings) else "LOST in silence"


def child(word):
    warnings.simplefilter("ignore")
    calls = {name: call for name, call in cases().items() if word in name}
    wholes, seconds = {}, {}
    for name, call in calls.items():
        with contextlib.redirect_stderr(io.StringIO()):
            call()
            began = time.monotonic()
            wholes[name] = draws_of(call())
        seconds[name] = time.monotonic() - began
    print(json.dumps(seconds), flush=True)
    while name := sys.stdin.readline().strip():
        log = io.StringIO()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            with contextlib.redirect_stderr(log):
                try:
                    print("begun", flush=True)
                    outcome = calls[name]()
                except (KeyboardInterrupt, Exception) as error:
                    outcome = error
            ended = time.time()
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        except KeyboardInterrupt:
            ended = 0.0
        sent = float(sys.stdin.readline())
        if ended < sent:
            print(json.dumps(None), flush=True)
            continue
        done = re.search(r": (\d+)/", log.getvalue())
        print(json.dumps([verdict(name, outcome, int(done[1]) if done else 0, wholes[name]), ended - sent]), flush=True)


def main(count=100, word=""):
    count = int(count)
    rng = np.random.default_rng(1)
    verdicts, waits = Counter(), []
    command = [sys.executable, __file__, "child", word]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        seconds = json.loads(process.stdout.readline())
        while len(waits) < count:
            name = list(seconds)[len(waits) % len(seconds)]
            print(name, file=process.stdin, flush=True)
            process.stdout.readline()
            time.sleep(rng.uniform(0, seconds[name]))
            sent = time.time()
            os.killpg(process.pid, signal.SIGINT)
            print(sent, file=process.stdin, flush=True)
            # One that came after the call had returned does not count.
            if (answer := json.loads(process.stdout.readline())) is not None:
                verdicts[name, answer[0]] += 1
                waits.append(answer[1])
                print(f"{len(waits)}/{count} {name}: {answer[0]}", file=sys.stderr)
    for (name, text), times in sorted(verdicts.items()):
        print(f"{name:30}{times:4}  {text}")
    lost = sum(times for (_, text), times in verdicts.items() if text.startswith("LOST"))
    print(f"{lost} of {count} lost work. Seconds to return: median {np.median(waits):.2f}, most {max(waits):.2f}.")
    return bool(lost)


if __name__ == "__main__":
    sys.exit(child(sys.argv[2]) if sys.argv[1:2] == ["child"] else main(*sys.argv[1:]))
