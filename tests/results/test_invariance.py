"""Two properties of every model: no answer depends on how the table is kept, and curves follow Kaplan-Meier's."""

import functools
import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import SHORT, split_in_time

import frailtyzoo as fz

ESTIMATE = {"draws": 40, "random_seed": 1, "progressbar": False}
TERMS = "Surv(a, b, e) ~ x + arm + strata(site) + "
FITS = {
    "cox": lambda rows: fz.AdditiveFrailty(TERMS + "(1 + x | g)", rows).estimate(**ESTIMATE),
    "cox-gamma": lambda rows: fz.AdditiveFrailty(
        TERMS.replace("x", "s(x)") + "(1 | g)", rows, frailty="gamma"
    ).estimate(**ESTIMATE),
    "anova": lambda rows: fz.AnovaFrailty(TERMS + "time():arm + (1 + x | g)", rows).estimate(**ESTIMATE),
    "gap-time": lambda rows: fz.GapTimeFrailty(TERMS + "(1 | g)", rows, subject="id").estimate(
        method="quadrature", **ESTIMATE
    ),
    "bivariate": lambda rows: fz.BivariateFrailty(
        TERMS + "(1 | g)", rows, clock="calendar", breaks="equal", discretization=0.1
    ).estimate(**ESTIMATE),
    # Chains part at the first rounding error, but draws from the prior use every knot, unit and centre.
    "spline": lambda rows: fz.SplineFrailty(TERMS + "(1 | g)", rows, frailty="gamma").sample_prior(40, random_seed=1),
}


def simulated(clusters, size, seed, slope=0.4, spread=0.7):
    """Weibull-like hazards on the scale of age, with entry from 1 to 3 and the frailty's law holding at entry."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size)
    x = rng.choice([-1.0, -0.5, 0.0, 0.5, 1.0, 1.5], len(g))
    arm, site = rng.integers(2, size=(2, len(g)))
    effects = rng.normal(size=(clusters, 2)) * [spread, slope]
    rate = 0.2 * np.exp(0.4 * x - 0.4 * arm + 0.5 * site + effects[g, 0] + effects[g, 1] * x)
    a = np.maximum(rng.uniform(0.6, 3, len(g)), 1)
    time = (a**1.5 + rng.exponential(size=len(g)) / rate) ** (1 / 1.5)
    end = a + rng.uniform(1.5, 2.5, len(g))
    columns = {"id": np.arange(len(g)), "g": g, "x": x, "arm": np.array(["p", "q"])[arm], "site": site}
    return pd.DataFrame(columns | {"a": a, "b": np.minimum(time, end), "e": (time < end) * 1})


def relabelled(rows):
    return rows.assign(
        g=rows["g"].map("ward {:03}".format), site=rows["site"].map({0: "east", 1: "west"}), arm=rows["arm"].str.upper()
    )


def retyped(rows):
    return rows.astype({"g": float, "site": "category", "arm": "category", "x": "float32", "e": bool})


# Each has its change to any rows, the shift of the clock, and whether it cuts the fitted rows in two.
CHANGES = {
    "split": (lambda rows: rows, 0, True),
    "clock": (lambda rows: rows.assign(a=rows["a"] + 60, b=rows["b"] + 60), 60, False),
    "covariate": (lambda rows: rows.assign(x=1990 + 8 * rows["x"]), 0, False),
    "labels": (relabelled, 0, False),
    "types": (retyped, 0, False),
}


@functools.cache
def answers(model, change=None):
    """Every answer as an array, with times moved back to the first clock."""
    recode, shift, cut = CHANGES.get(change, (lambda rows: rows, 0, False))
    whole = simulated(30, 12, 0)
    rows = recode(whole)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fz.DataWarning)
        fit = FITS[model](split_in_time(rows, "b", "e", "a") if cut else rows)
    on_gaps = model == "gap-time"
    zero = -1 if on_gaps else shift
    times = zero + np.array([2.2, 2.9])
    new = rows.iloc[[0, 13, 30]]
    path = new.iloc[[0, 0]].assign(arm=list(new["arm"].iloc[:1]) * 2, start=zero + np.array([1.0, 2.0]))
    arms = [{"arm": arm} for arm in sorted(set(rows["arm"]))]
    history = rows.iloc[[0]]

    def by_subject(residuals):
        return residuals.to_numpy().reshape(-1, len(whole)).sum(axis=0)

    found = {
        "summary": fit.summary().filter(regex=r"^arm", axis=0),
        "predict": pd.concat(
            [
                fit.predict(new, times, kind, frailty)
                for kind in ("survival", "hazard")
                for frailty in ("marginal", "cluster", "none")
            ]
            + [fit.predict(new, times, entry=zero + 1.5, given=zero + 2)]
            + [fit.predict(new[:1], times, entry=zero + 1.5, given=zero + 2, history=history)]
        ),
        "predict_draws": fit.predict_draws(new, times).mean("draw"),
        "predict_path": fit.predict_path(path, times),
        "hazard_ratio": fit.hazard_ratio(new, new[:1], times, "marginal"),
        "median_survival": fit.median_survival(new, quantile=0.2)["estimate"] - zero,
        "restricted_mean": fit.restricted_mean(new, times[-1]),
        "time_in_states": fit.time_in_states(new, times[-1]),
        "expected_events": fit.expected_events(new, times - zero * on_gaps - on_gaps),
        "standardize": pd.concat([fit.standardize(times, kind=kind) for kind in ("survival", "restricted_mean")]),
        "contrast": fit.contrast(times, *arms),
        "heterogeneity": fit.heterogeneity(),
        "frailty_density": fit.frailty_density([0.5, 1, 2]),
        "residuals": [by_subject(fit.residuals(kind)) for kind in ("martingale", "cox_snell")],
        "check_survival": fit.check_survival(draws=2, random_seed=1)["kaplan_meier"],
        "check": fit.check(draws=2, random_seed=1)["observed"].iloc[1:],
        "plot_survival": fit.plot_survival().lines[0].get_xydata() - [zero, 0],
        "plot_hazard": fit.plot_hazard().lines[0].get_ydata(),
        "plot_residuals": fit.plot_residuals().lines[0].get_xydata(),
    }
    found["table"] = [
        float(word) for word in re.findall(r"\d+\.\d+", fit.table(terms="arm", digits=5, p_values=False))[:3]
    ]
    found["numbers_at_risk"] = fit.numbers_at_risk("arm", times).to_numpy()
    if fit.method != "prior":
        found["test"] = fit.test()["p_value"]
        found["concordance"] = fit.concordance(horizon=times[-1])
        found["brier_score"] = fit.brier_score(times[-1], given=times[0])
        found["calibration"] = fit.calibration(times[-1], given=times[0], groups=2)
    if model not in ("spline", "anova"):
        found["proportional_hazards_test"] = fit.proportional_hazards_test()["p_value"]
        found["influence"] = fit.influence(scaled=True).to_numpy()
    if "(1 | g)" in fit.formula or change != "covariate":
        # Beside a slope, a cluster's intercept is by definition that at the covariate's zero.
        found["frailties"] = fit.frailties()
    if model == "cox-gamma":
        found["effect"] = fit.effect("s(x)")
    if model == "anova":
        found["effect"] = fit.effect("time():arm")
        found["projection_ratio"] = fit.projection_ratio("time():arm")
    return {
        name: np.asarray(table[["estimate", "sd"]] if isinstance(table, pd.DataFrame) else table, dtype=float)
        for name, table in found.items()
    }


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("model", FITS)
def test_no_answer_depends_on_how_the_table_is_kept(model, change):
    expected = answers(model)
    wrong = {
        name: np.nanmax(np.abs(found - expected[name]))
        for name, found in answers(model, change).items()
        if not np.allclose(found, expected[name], rtol=2e-3, atol=5e-4, equal_nan=True)
    }
    assert not wrong


def test_that_property_covers_every_answer():
    methods = {name for name, _ in inspect.getmembers(fz.Fit, inspect.isfunction) if not name.startswith(("_", "plot"))}
    # These are random, need a chain, write a file, or need several kinds of event.
    others = {"simulate", "dic", "knots", "save", "report", "check_incidence"}
    assert methods - {*answers("anova"), *answers("cox")} == others


def product_limit(rows, since, times):
    """Kaplan-Meier's curve given survival to `since`, and Greenwood's standard error."""
    events = np.sort(rows["b"][(rows["e"] == 1) & (rows["b"] > since)])
    at_risk = np.array([np.sum((rows["a"].to_numpy() < time) & (rows["b"].to_numpy() >= time)) for time in events])
    place = np.searchsorted(events, times, side="right") - 1
    curve = np.cumprod(1 - 1 / at_risk)[place]
    return curve, curve * np.sqrt(np.cumsum(1 / at_risk**2))[place]


LARGE = {
    "cox": (0.5, lambda rows: fz.AdditiveFrailty(TERMS + "(1 + x | g)", rows).estimate(**ESTIMATE)),
    "anova": (0.5, lambda rows: fz.AnovaFrailty(TERMS + "(1 + x | g)", rows).estimate(**ESTIMATE)),
    "bivariate": (0.0, FITS["bivariate"]),
    "gap-time": (0.0, FITS["gap-time"]),
    "spline": (0.0, lambda rows: fz.SplineFrailty(TERMS + "(1 | g)", rows, frailty="lognormal").sample(**SHORT)),
}


@pytest.mark.parametrize("model", LARGE)
def test_marginal_curves_follow_kaplan_meier(lenient, model):
    slope, fitted = LARGE[model]
    # The thesis's linear predictors are too blunt for a frailty as skewed as the others get.
    rows = simulated(800, 10, 1, slope, spread=0.5 if model == "bivariate" else 1.0)
    rows = rows.assign(x=60 + 10 * rows["x"])
    fit = fitted(rows)
    times = np.array([2.0, 2.6, 3.3])
    if model == "gap-time":
        rows = rows.assign(a=0.0, b=rows["b"] - rows["a"])
        times = times - 1.5
    begin = rows["a"].min()

    def check(found, group, since):
        curve, error = product_limit(group, since, times)
        assert (np.abs(found["estimate"] - curve) < 3.5 * error).all(), (found["estimate"], curve, error)

    for site, own in rows.groupby("site"):
        check(fit.standardize(times, population=own[["x", "arm", "site"]]), own, begin)
        for x in (50, 75):
            new = {"x": x, "arm": "p", "site": site}
            group = own[(own["x"] == x) & (own["arm"] == "p")]
            check(fit.predict(new, times), group, begin)
            check(fit.predict(new, times, given=begin + 0.3), group, begin + 0.3)
    first = rows[rows["a"] == begin]
    check(fit.standardize(times, population=first[["x", "arm", "site"]], entry=begin), first, begin)
    residuals = pd.DataFrame({"a": 0.0, "b": fit.residuals("cox_snell"), "e": rows["e"]})
    curve, error = product_limit(residuals, 0.0, [0.2, 0.5, 1.0])
    assert (np.abs(curve - np.exp([-0.2, -0.5, -1.0])) < 3.5 * error).all()
