"""The designs of Sharef et al. (2010): what is read off a fit, under the spline law and under wrong ones."""

from functools import cache, partial

import numpy as np
from designs import CHAIN, Study, against_truth, divergent

import frailtyzoo as fz

FORMULA = "Surv(time, event) ~ z + (1 | id)"
COLUMNS = ["estimate", "lower", "upper"]
GRID = np.linspace(0, 1, 501)


@cache
def true_parts(scenario):
    """The cumulative baseline on `GRID`, and 2,000 quantiles of the frailty, from one very large simulated study."""
    rows = fz.datasets.simulate_spline(scenario, 2_000_000, 1, random_seed=0).sort_values("time")
    hazard = np.interp((GRID[1:] + GRID[:-1]) / 2, rows["time"], rows["hazard"])
    frailties = np.sort(rows["frailty"].to_numpy()).reshape(2000, -1).mean(axis=1)
    return np.append(0.0, np.cumsum(hazard) * GRID[1]), frailties


@cache
def true_survival(scenario, z):
    """E[exp(-U H(t) exp(z))] on `GRID`."""
    cumulative, frailties = true_parts(scenario)
    return np.exp(-np.outer(cumulative * np.exp(z), frailties)).mean(axis=1)


def published(fit, data, scenario):
    areas = [np.trapezoid(true_survival(scenario, z), GRID) for z in (0, 1)]
    difference = fit.contrast(1.0, {"z": 1}, {"z": 0}, population=data[:1], kind="restricted_mean")
    return {
        "marginal survival": [*fit.predict({"z": 0}, 0.5).loc[0, COLUMNS], true_survival(scenario, 0)[250]],
        "restricted mean": [*fit.restricted_mean({"z": 0}, 1.0).loc[0, COLUMNS], areas[0]],
        "its contrast": [*difference.loc[0, COLUMNS], areas[1] - areas[0]],
    }


def clusters(fit, data):
    found = fit.frailties()
    truth = data.groupby("id")["frailty"].first()[found["cluster"]].to_numpy()
    return {
        "clusters' frailties covered": np.mean((found["lower"] <= truth) & (truth <= found["upper"])),
        "clusters' frailties width": np.mean(found["upper"] - found["lower"]),
        "clusters' frailties error": np.sqrt(np.mean((found["estimate"] - truth) ** 2)),
    }


def spline(scenario, size, rng):
    data = fz.datasets.simulate_spline(scenario, 50, size, random_seed=rng)
    fit = fz.SplineFrailty(FORMULA, data).sample(**CHAIN, random_seed=rng)
    return against_truth(fit, data) | published(fit, data, scenario) | clusters(fit, data) | divergent(fit)


def wrong_law(scenario, rng):
    """The same spline hazard under three laws. A subject with z = 2 soon leaves only the least frail at risk."""
    data = fz.datasets.simulate_spline(scenario, 200, 10, random_seed=rng)
    cumulative, _ = true_parts(scenario)
    first = data.groupby("id").first().reset_index()[["id", "frailty"]].assign(z=0)
    own_survival = np.exp(-first["frailty"] * cumulative[250])
    found = {}
    for law in ("gamma", "lognormal", "penalized"):
        fit = fz.Model(FORMULA, data, frailty=law).estimate(draws=300, random_seed=rng)
        own = fit.predict(first, 0.5, frailty="cluster")
        values = {
            "z": [*fit.summary().loc["z", COLUMNS], 1.0],
            "marginal survival": [*fit.predict({"z": 0}, 0.5).loc[0, COLUMNS], true_survival(scenario, 0)[250]],
            "marginal survival at z = 2": [
                *fit.predict({"z": 2}, 0.5).loc[0, COLUMNS],
                true_survival(scenario, 2)[250],
            ],
            "survival in a cluster covered": own_survival.between(own["lower"], own["upper"]).mean(),
            "survival in a cluster width": np.mean(own["upper"] - own["lower"]),
            "survival in a cluster error": np.sqrt(np.mean((own["estimate"] - own_survival) ** 2)),
        }
        found |= {f"{law}: {name}": value for name, value in values.items()}
    return found


STUDIES = {
    **{
        f"spline-{name}-50x{size}": Study(partial(spline, name, size))
        for size in (10, 50)
        for name in ("parametric", "smooth", "step")
    },
    "wrong-law": Study(partial(wrong_law, "step"), 400),
}
