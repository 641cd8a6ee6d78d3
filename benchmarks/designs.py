"""The simulation studies: each takes a generator, and gives one replicate's values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import frailtyzoo as fz

# One short chain a replicate: its Monte Carlo error is small beside the spread between data sets.
CHAIN = {"draws": 500, "tune": 250, "chains": 1, "progressbar": False}


@dataclass(frozen=True)
class Study:
    replicate: Callable
    replicates: int = 200


def against_truth(fit, data, prefix=""):
    table = fit.summary()
    return {
        prefix + name: [*table.loc[name, ["estimate", "lower", "upper"]], truth]
        for name, truth in data.attrs["truth"].items()
    }


def divergent(fit):
    return {"share of draws divergent": float(fit.idata["sample_stats"]["diverging"].mean())}


def curve_coverage(fit, data, prefix="", **options):
    """The share of the covariate's values at which the band holds the true curve, centred as the fit's is."""
    found = {}
    for k in (1, 2):
        truth = (
            (data[f"f{k}"] - np.average(data[f"f{k}"], weights=fit._state.data.information))
            .groupby(data[f"x{k}"])
            .mean()
        )
        band = fit.effect(f"s(x{k})", truth.index, **options)
        inside = (band["lower"] <= truth.to_numpy()) & (truth.to_numpy() <= band["upper"])
        found[f"{prefix}s(x{k}) covered"] = inside.all() if options.get("simultaneous") else inside.mean()
        found[f"{prefix}s(x{k}) width"] = np.mean(band["upper"] - band["lower"])
    return found


def additive(variance, method, rng):
    data = fz.datasets.simulate_additive(variance, random_seed=rng)
    model = fz.AdditiveFrailty("Surv(time, event) ~ s(x1) + s(x2) + w + (1 | id)", data)
    if method == "sample":
        fit = model.sample(**CHAIN, random_seed=rng)
        return against_truth(fit, data) | curve_coverage(fit, data) | divergent(fit)
    fit = model.estimate(random_seed=rng)
    found = against_truth(fit, data) | curve_coverage(fit, data)
    found |= curve_coverage(fit, data, "simultaneous: ", simultaneous=True)
    for band in ("bayesian", "frequentist"):
        found |= curve_coverage(fit, data, f"{band}: ", band=band)
    return found


def no_frailty(kind, rng):
    """Clusters that do not differ: 600 rows in 120 clusters of five, or in 24 centres of five such clusters."""
    data = fz.datasets.simulate_additive(0.0, random_seed=rng)
    data["centre"] = (data["id"] - 1) // 5
    cls, frailty, options = NO_FRAILTY[kind]
    model = cls(f"Surv(time, event) ~ offset(f1 + f2) + w + {frailty}", data)
    fit = model.estimate(draws=400, random_seed=rng, **options)
    lower = fit.summary()["lower"].filter(like="frailty_var[")
    if lower.index.str.startswith("log_").any():
        lower = lower.filter(like="log_")
    p_value = fit.info["frailty_test"]["p_value"]
    return {f"{name} leaves out zero": value > 0 for name, value in lower.items()} | {
        "test rejects at 5%": p_value < 0.05,
        "zero is left out though it does not": (lower > 0).any() and p_value >= 0.05,
    }


NO_FRAILTY = {
    "additive": (fz.AdditiveFrailty, "(1 | id)", {}),
    "nested": (fz.AdditiveFrailty, "(1 | centre/id)", {}),
    "slopes": (fz.AdditiveFrailty, "(1 + w | centre)", {}),
    "anova": (fz.AnovaFrailty, "(1 | id)", {}),
    "gap-time": (fz.GapTimeFrailty, "(1 | id)", {"method": "quadrature"}),
    "model": (fz.Model, "(1 | id)", {}),
}


def additive_pairs(end, criteria, rng):
    """Where the criteria differ most: clusters of two, with all rows censored at `end`."""
    data = fz.datasets.simulate_additive(1.0, 200, 2, random_seed=rng)
    data["event"], data["time"] = data["event"] * (data["time"] < end), data["time"].clip(upper=end)
    model = fz.AdditiveFrailty("Surv(time, event) ~ offset(f1 + f2) + w + (1 | id)", data)
    fits = {criterion: model.estimate(criterion=criterion, draws=200, random_seed=rng) for criterion in criteria}
    found = {"share censored": 1 - data["event"].mean()}
    for criterion, fit in fits.items():
        found |= against_truth(fit, data, f"{criterion}: ")
    return found


def anova_estimation(rng):
    """The Kullback-Leibler loss (2.6) of Du and Ma, and the coverage of the log hazard's intervals."""
    data = fz.datasets.simulate_anova("estimation", 200, censoring="heavy", random_seed=rng)
    model = fz.AnovaFrailty("Surv(time, event) ~ C(u) + (1 | id)", data)
    edges = np.linspace(0, np.sqrt(data["time"].max()), 201) ** 2
    times = (edges[1:] + edges[:-1]) / 2
    at_risk = np.clip(data["time"].to_numpy()[:, None] - edges[:-1], 0, np.diff(edges))
    truth = np.log(3 * data["frailty"] / data["scale"] ** 3).to_numpy()[:, None] + 2 * np.log(times)
    mass, found = at_risk * np.exp(truth), {}
    for criterion in ("reml", "cv"):
        curves = model.estimate(criterion=criterion, draws=300, random_seed=rng).predict(
            data, times, "log_hazard", "cluster"
        )
        estimate, lower, upper = (
            curves[name].to_numpy().reshape(truth.shape) for name in ("estimate", "lower", "upper")
        )
        found[f"{criterion}: KL loss"] = np.sum(mass * (truth - estimate - 1) + at_risk * np.exp(estimate)) / len(data)
        found[f"{criterion}: log hazard covered"] = np.sum(mass * ((lower <= truth) & (truth <= upper))) / mass.sum()
    return found


def share_covered(fit, term, truth, **options):
    """For an ANOVA term, which averages zero over its range. `truth` is a series on an even grid."""
    band = fit.effect(term, truth.index, **options)
    inside = (truth - truth.mean()).between(band["lower"].to_numpy(), band["upper"].to_numpy())
    prefix = "".join(f"{value}: " for value in options.values())
    return {f"{prefix}{term} covered": inside.mean(), f"{prefix}{term} width": np.mean(band["upper"] - band["lower"])}


def anova_effects(rng):
    data = fz.datasets.simulate_additive(0.25, random_seed=rng)
    fit = fz.AnovaFrailty("Surv(time, event) ~ s(x1) + s(x2) + w + (1 | id)", data).estimate(random_seed=rng)
    found = against_truth(fit, data)
    for k in (1, 2):
        truth = data.groupby(f"x{k}")[f"f{k}"].mean()
        found |= share_covered(fit, f"s(x{k})", truth) | share_covered(fit, f"s(x{k})", truth, band="bayesian")
    return found


def anova_selection(design, rows, censoring, rng):
    data = fz.datasets.simulate_anova(design, rows, censoring=censoring, random_seed=rng)
    model = fz.AnovaFrailty("Surv(entry, time, event) ~ time() * C(u) + (1 | id)", data)
    dropped = list(model.select(draws=2).table.query("dropped")["term"])
    return {
        "interaction kept": not dropped,
        "true structure found": dropped == ["time():C(u)"] * (design == "additive"),
    }


def gap_time(design, rng):
    data = fz.datasets.simulate_gap_time(design, 50, random_seed=rng)
    model, found = fz.GapTimeFrailty("Surv(start, stop, event) ~ time() * s(x) + (1 | id)", data), {}
    true = model if design == "interaction" else fz.GapTimeFrailty("Surv(start, stop, event) ~ s(x) + (1 | id)", data)
    options = {"method": "quadrature", "draws": 200, "random_seed": rng}
    full = model.estimate(**options)
    fit = full if true is model else true.estimate(**options)
    found["right selection"] = (full.projection_ratio("time():s(x)") >= 0.05) == (design == "interaction")
    found["unrestricted: sigma"] = true.estimate(restricted=False, **options).info["sigma"]
    return (
        found
        | {"sigma": fit.info["sigma"], "converged": fit.info["converged"] and full.info["converged"]}
        | against_truth(fit, data)
    )


def gap_time_sigma(rng):
    """σ by the default, and by a fit that is told that the gaps are Weibull and what x does, but for one factor."""
    data = fz.datasets.simulate_gap_time("additive", 50, random_seed=rng)
    model = fz.GapTimeFrailty("Surv(start, stop, event) ~ s(x) + (1 | id)", data)
    told = fz.Model("Surv(start, stop, event) ~ log(scale) + (1 | id)", data, "weibull", "lognormal", clock="gap")
    fits = {
        "": model.estimate(method="quadrature", draws=200, random_seed=rng),
        "Weibull: ": told.estimate(draws=200, random_seed=rng),
    }
    found = share_covered(fits[""], "s(x)", -3 * np.log(data.groupby("x")["scale"].mean()))
    for prefix, fit in fits.items():
        sigma, lower, upper = np.sqrt(fit.summary().loc["log_frailty_var[id]", ["estimate", "lower", "upper"]])
        found[f"{prefix}sigma"] = [sigma, lower, upper, 0.5]
        found[f"{prefix}its estimate"] = sigma
        found[f"{prefix}its absolute error"] = abs(sigma - 0.5)
    return found


def large_centres(rng):
    data = fz.datasets.simulate_bivariate("I", 10, 200, random_seed=rng)
    model = fz.BivariateFrailty("Surv(start, stop, event) ~ z + (1 | centre/subject)", data, process="type")
    fit = model.estimate(draws=2)
    return against_truth(fit, data) | {name: fit.info[name] for name in ("converged", "anchored")}


def bivariate(centres, size, method, rng):
    data = fz.datasets.simulate_bivariate("I", centres, size, random_seed=rng)
    model = fz.BivariateFrailty("Surv(start, stop, event) ~ z + (1 | centre/subject)", data, process="type")
    if method == "sample":
        fit = model.sample(**CHAIN, random_seed=rng)
        return against_truth(fit, data) | divergent(fit)
    thesis, exposure = (model.estimate(auxiliary=name, draws=2) for name in ("thesis", "exposure"))
    return (
        against_truth(thesis, data)
        | {"converged": thesis.info["converged"]}
        | against_truth(exposure, data, "exposure: ")
    )


STUDIES = {
    **{
        f"additive-{method}-{variance}": Study(
            partial(additive, variance, method), 400 if method == "estimate" else 200
        )
        for method in ("estimate", "sample")
        for variance in (0.25, 0.5)
    },
    **{
        f"additive-estimate-pairs-{end}": Study(partial(additive_pairs, end, ("ml", "reml", "paper")))
        for end in (5, 0.4, 0.15)
    },
    **{
        f"additive-exact-pairs-{end}": Study(partial(additive_pairs, end, ("ml", "exact")), 400)
        for end in (5, 0.4, 0.15)
    },
    **{f"no-frailty-{kind}": Study(partial(no_frailty, kind), 400) for kind in NO_FRAILTY},
    "anova-effects": Study(anova_effects, 400),
    "anova-estimation": Study(anova_estimation),
    **{
        f"anova-selection-{design}-{rows}-{censoring}": Study(
            partial(anova_selection, design, rows, censoring), 500 if design == "additive" else 200
        )
        for design in ("additive", "interaction")
        for rows in (100, 400)
        for censoring in ("heavy", "light")
    },
    **{f"gap-time-{design}": Study(partial(gap_time, design)) for design in ("additive", "interaction")},
    **{
        f"bivariate-{method}-{centres}x{size}": Study(
            partial(bivariate, centres, size, method), 100 if (method, size) == ("sample", 25) else 200
        )
        for method in ("estimate", "sample")
        for centres, size in ((10, 5), (25, 25))
    },
    "bivariate-estimate-10x200": Study(large_centres, 400),
    "gap-time-sigma": Study(gap_time_sigma, 400),
}
