"""What speed.py times: each case's data at a multiple of its usual size, our fit, and its peers."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import frailtyzoo as fz

FILES = Path(__file__).parents[1] / "tests" / "files"
EYES = "Surv(futime, status) ~ adult + trt + both + (1 | id)"
ONE_COVARIATE = "Surv(time, event) ~ z + (1 | id)"
BLADDER = "Surv(start, stop, event) ~ time() * treatment + s(number) + (1 | id)"
SHORT = {"tune": 300, "draws": 200}


def copies(rows, scale, cluster, times):
    """The table so many times over. Each copy has its own clusters, and its times are stretched at random."""
    rng = np.random.default_rng(0)
    parts = [rows]
    for copy in range(1, round(scale)):
        part = rows.copy()
        part[cluster] = (
            rows[cluster] + copy * (rows[cluster].max() + 1)
            if rows[cluster].dtype.kind == "i"
            else rows[cluster] + str(copy)
        )
        part[times] = rows[times] * rng.lognormal(0, 0.3, (len(rows), 1) if len(times) == 1 else None)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def eyes(scale):
    rows = fz.datasets.load("retinopathy").assign(adult=lambda own: (own["type"] == "adult") * 1)
    return copies(rows.assign(both=rows["adult"] * rows["trt"]), scale, "id", ["futime"])


def veteran(scale):
    rows = fz.datasets.load("veteran")
    return copies(
        rows.assign(performance=pd.cut(rows["karno"], [0, 30, 60, 100], labels=list("abc")).astype(str)),
        scale,
        "celltype",
        ["time"],
    )


def bladder(scale):
    rows = fz.datasets.load("bladder").query("treatment != 'pyridoxine' and stop > start")
    return copies(
        rows.assign(event=(rows["status"] == 1) * 1, gap=rows["stop"] - rows["start"]),
        scale,
        "id",
        ["start", "stop", "gap"],
    )


def paired(scale):
    return copies(pd.read_csv(FILES / "paired_25x25.csv"), scale, "centre", ["start", "stop"])


def for_blupsurv(rows):
    """One row for each stretch between a subject's events of either process."""
    wide = rows.pivot_table(
        index=["centre", "subject", "z", "stop"], columns="type", values="event", fill_value=0
    ).reset_index()
    return wide.assign(start=wide.groupby(["centre", "subject"])["stop"].shift(fill_value=0)).rename(
        columns={"a": "delta", "b": "Delta"}
    )


def sampler(cls, formula, rows_judged, building=None, **options):
    """One chain with the default warm-up and draws, unless `options` say otherwise. Seed 0 only fills the caches."""

    def fit(rows, seed):
        settings = {"chains": 1} | options if seed else {"chains": 1, "tune": 20, "draws": 20}
        found = cls(formula, rows, **building or {}).sample(cores=1, random_seed=seed, progressbar=False, **settings)
        summary = found.summary()
        statistics = found.idata.sample_stats
        return {
            "ess": summary["ess_bulk"][:rows_judged].min(),
            "tail ess": summary["ess_tail"][:rows_judged].min(),
            "r_hat": summary["r_hat"].max(),
            "steps": statistics["n_steps"].mean().item(),
            "divergences": statistics["diverging"].sum().item(),
        }

    return fit


def spline(**building):
    return sampler(fz.SplineFrailty, EYES, 4, building)


def two_humps(clusters, size):
    return lambda scale: fz.datasets.simulate_spline("smooth", round(clusters * scale), size, random_seed=1)


def plain_pymc(rows, seed):
    """The gamma frailty model as one writes it without this library: a Poisson count for each row and piece.

    These priors suit it: with a random walk on the rates it diverges, and with more mass near a zero sd it is slower.
    """
    import arviz as az

    breaks = np.r_[0, np.quantile(rows.query("status == 1")["futime"], np.arange(1, 21) / 21), rows["futime"].max()]
    exposure = np.clip(rows["futime"].to_numpy()[:, None] - breaks[:-1], 0, np.diff(breaks))
    piece, patient = np.searchsorted(breaks[1:], rows["futime"]), pd.factorize(rows["id"])[0]
    with pm.Model():
        beta, variance = pm.Normal("beta", 0, 5, shape=3), pm.LogNormal("sd", 0, 1) ** 2
        log_rates = pm.Normal("level", -4.4, 2.5, shape=21)
        frailty = pm.Gamma("frailty", 1 / variance, 1 / variance, shape=(patient.max() + 1,))
        eta = pm.math.dot(rows[["adult", "trt", "both"]].to_numpy(), beta) + pm.math.log(frailty)[patient]
        pm.Potential(
            "events",
            (
                rows["status"].to_numpy() * (eta + log_rates[piece])
                - pm.math.exp(eta) * pm.math.dot(exposure, pm.math.exp(log_rates))
            ).sum(),
        )
        trace = pm.sample(1000, tune=600, chains=1, nuts_sampler="nutpie", random_seed=seed, progressbar=False)
    sizes = az.ess(trace, var_names=["beta", "sd"])
    return {"ess": min(float(sizes[name].min()) for name in ("beta", "sd"))}


def estimator(cls, formula, building=None, **options):
    def fit(rows, seed):
        cls(formula, rows, **building or {}).estimate(random_seed=seed, progressbar=False, **options).summary()
        return {}

    return fit


@dataclass(frozen=True)
class Case:
    """`fit` gives what it measures beside time, such as the least effective sample size. A peer is a function or an R
    name."""

    data: Callable
    fit: Callable
    peers: tuple = ()
    for_peer: Callable = pd.DataFrame


CASES = {
    "spline": Case(eyes, spline(), ("splinesurv-penalized",)),
    "spline-gamma": Case(eyes, spline(frailty="gamma"), (plain_pymc,)),
    "spline-adaptive": Case(eyes, spline(hazard="adaptive", frailty="adaptive"), ("splinesurv-adaptive",)),
    "spline-adaptive-chains": Case(
        eyes, sampler(fz.SplineFrailty, EYES, 4, {"hazard": "adaptive", "frailty": "adaptive"}, chains=4)
    ),
    "spline-14k": Case(two_humps(2800, 5), sampler(fz.SplineFrailty, ONE_COVARIATE, 2)),
    "spline-100k": Case(two_humps(10_000, 10), sampler(fz.SplineFrailty, ONE_COVARIATE, 2)),
    "bivariate-sample": Case(
        lambda scale: copies(pd.read_csv(FILES / "rhdnase_spells.csv"), scale, "id", ["start", "stop"]),
        sampler(fz.BivariateFrailty, "Surv(start, stop, event) ~ trt + fev + (1 | id)", 6, {"process": "type"}),
    ),
    "cox-one": Case(
        lambda scale: fz.datasets.simulate_additive(0.5, round(1000 * scale), 10, random_seed=1),
        estimator(fz.AdditiveFrailty, "Surv(time, event) ~ w + (1 | id)"),
        ("coxph-one",),
    ),
    "cox": Case(
        lambda scale: fz.datasets.simulate_additive(0.5, round(1000 * scale), 10, random_seed=1),
        estimator(fz.AdditiveFrailty, "Surv(time, event) ~ w + f1 + (1 | id)"),
        ("coxme", "coxph"),
    ),
    "additive": Case(
        lambda scale: copies(pd.read_csv(FILES / "additive_sim.csv"), scale, "g", ["t"]),
        estimator(fz.AdditiveFrailty, "Surv(t, e) ~ s(x1) + s(x2) + w + (1 | g)"),
        ("mgcv",),
    ),
    "anova": Case(
        veteran,
        estimator(fz.AnovaFrailty, "Surv(time, status) ~ time() * performance + time() * C(prior) + (1 | celltype)"),
        ("gss-veteran",),
    ),
    "gap-time": Case(bladder, estimator(fz.GapTimeFrailty, BLADDER), ("gss-bladder",)),
    "gap-time-quadrature": Case(bladder, estimator(fz.GapTimeFrailty, BLADDER, method="quadrature"), ("gss-bladder",)),
    "bivariate": Case(
        paired,
        estimator(fz.BivariateFrailty, "Surv(start, stop, event) ~ z + (1 | centre/subject)", {"process": "type"}),
        ("blupsurv",),
        for_blupsurv,
    ),
    # Growth and memory alone, on continuous times and covariates.
    "spline-estimate": Case(two_humps(1000, 10), estimator(fz.SplineFrailty, ONE_COVARIATE)),
    "additive-sample": Case(
        lambda scale: fz.datasets.simulate_additive(0.5, round(50 * scale), 10, random_seed=1),
        sampler(fz.AdditiveFrailty, "Surv(time, event) ~ w + s(f1) + (1 | id)", 1, **SHORT),
    ),
    "anova-sample": Case(
        two_humps(20, 10),
        sampler(fz.AnovaFrailty, "Surv(time, event) ~ time() * z + (1 | id)", 1, {"knots": 8}, **SHORT),
    ),
    "gap-time-sample": Case(bladder, sampler(fz.GapTimeFrailty, BLADDER, 1, **SHORT)),
    "anova-large": Case(
        two_humps(500, 10),
        estimator(fz.AnovaFrailty, "Surv(time, event) ~ time() * z + (1 | id)", {"knots": 20}),
    ),
    "gap-time-large": Case(
        lambda scale: fz.datasets.simulate_gap_time("additive", round(1000 * scale), random_seed=1),
        estimator(fz.GapTimeFrailty, "Surv(start, stop, event) ~ s(x) + (1 | id)"),
    ),
    "bivariate-large": Case(
        lambda scale: fz.datasets.simulate_bivariate("I", round(100 * scale), 100, random_seed=1),
        estimator(
            fz.BivariateFrailty,
            "Surv(start, stop, event) ~ z + (1 | centre/subject)",
            {"process": "type"},
            discretization=1,
        ),
    ),
}

# Each model and method: a case, and the scale that is set beside ten times itself.
GROWTH = {
    "spline-100k": 0.1,
    "spline-estimate": 1,
    "spline-adaptive": 1,
    "cox": 1,
    "additive": 1,
    "additive-sample": 1,
    "anova-large": 1,
    "anova-sample": 1,
    "gap-time-large": 1,
    "gap-time-quadrature": 1,
    "gap-time-sample": 1,
    "bivariate-large": 1,
    "bivariate-sample": 1,
}
