"""The contract of the parts: each against its slow twin, and every cell of the table of hazards by frailties."""

from pathlib import Path

import cells
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import twins
from helpers import numeric_gradient
from scipy import integrate

from frailtyzoo._backend._compat import python_mode
from frailtyzoo.laws._choice import law_of
from frailtyzoo.laws._clusters import Clusters
from frailtyzoo.samplers._density import central_point

ROWS = cells.patients()
PAIRS = cells.patients(size=12).assign(centre=lambda rows: rows["centre"] * 3 + rows["ward"])
# tests/laws/test_accuracy.py holds the spline densities to their twin, and tests/samplers the free knots.
SPLINES = {"penalized", "adaptive"}
PARAMETERS = {
    "gamma": [[0.02], [1.5]],
    "lognormal": [[0.02], [4.0]],
    "inverse_gaussian": [[0.02], [1.0], [20.0]],
    "stable": [[0.3], [0.8], [0.99]],
    "pvf": [[0.02, 0.5], [2.0, 0.8], [0.8, -0.5], [0.5, -6.0]],
    "Law": [[0.05], [3.0]],
}
EVERY_LAW = [(name, np.array(p)) for name in cells.SHARED.keys() - SPLINES for p in PARAMETERS[name]]
every_law = pytest.mark.parametrize(("name", "p"), sorted(EVERY_LAW, key=str), ids=str)


@every_law
def test_a_laws_moments_with_hundreds_of_events(name, p):
    law, twin = law_of(cells.SHARED[name]), twins.LAWS[name](*p)
    events, sums = np.array([0.0, 0, 1, 2, 30, 500]), np.array([0.01, 9.0, 0.4, 30.0, 12.0, 700.0])
    found = law.moments(p, events, sums, np.ones(6))
    expected = np.array(list(map(twin, events, sums)))
    np.testing.assert_allclose(found.value, expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(found.mean, np.exp(list(map(twin, events + 1, sums)) - expected), rtol=1e-6)
    numeric = numeric_gradient(lambda own: law.moments(own, events, sums).value.sum(), p)
    np.testing.assert_allclose(found.gradient, numeric, rtol=1e-4, atol=1e-4)


@every_law
def test_a_laws_draws_and_quantiles_have_its_transform(name, p):
    law, twin = law_of(cells.SHARED[name]), twins.LAWS[name](*p)
    given = Clusters(np.array([[0.0, 3.0, 200.0]]), np.array([[0.5, 2.0, 150.0]]))
    survival = np.exp(-np.exp(law.draw(p, given, 4000, np.random.default_rng(0))))
    expected = [np.exp(twin(d, a + 1) - twin(d, a)) for d, a in zip(given.events[0], given.sums[0], strict=True)]
    assert np.all(np.abs(survival.mean(axis=0) - expected) < 4 * survival.std(axis=0) / np.sqrt(4000))
    quantiles = np.exp(law.table(p[None]).log_quantiles((np.arange(2000) + 0.5) / 2000))
    assert np.exp(-quantiles).mean() == pytest.approx(np.exp(twin(0, 1.0)), abs=2e-3)


def at_own_times(fit, rows, kind):
    curves = fit.predict(rows, np.unique(rows["time"]), kind, frailty="none")
    return curves[curves["time"].to_numpy() == rows["time"].to_numpy()[curves["row"]]]["estimate"].to_numpy()


def twin_likelihood(fit, rows, log_moment):
    totals = rows.assign(met=at_own_times(fit, rows, "cumulative_hazard")).groupby("centre")[["event", "met"]].sum()
    return at_own_times(fit, rows, "log_hazard") @ rows["event"] + sum(map(log_moment, totals["event"], totals["met"]))


@pytest.mark.parametrize("name", sorted(cells.SHARED.keys() - SPLINES))
def test_a_fit_has_its_laws_likelihood_and_curves(name, lenient):
    fit = cells.model("weibull", name, PAIRS, "x").estimate(draws=10, random_seed=0)
    twin = twins.LAWS[name](*fit.summary()["estimate"][1:])
    assert fit.info["log_marginal_likelihood"] == pytest.approx(twin_likelihood(fit, PAIRS, twin), abs=1e-5)
    met = fit.predict({"x": 1}, [0.3, 3.0], "cumulative_hazard", frailty="none")["estimate"]
    np.testing.assert_allclose(fit.predict({"x": 1}, [0.3, 3.0])["estimate"], np.exp([twin(0, a) for a in met]), 1e-6)


@pytest.mark.parametrize("name", [name for name in cells.HAZARDS if name not in ("adaptive", "cox")])
def test_a_fit_has_its_hazards_likelihood_and_curves(name, lenient):
    """Cox's baseline is held to R instead, in tests/models."""
    fit = cells.model(name, "gamma", ROWS, "1").estimate(draws=2, random_seed=0)
    row = fit.summary()["estimate"]
    expected = twin_likelihood(fit, ROWS, twins.LAWS["gamma"](row["frailty_var[centre]"]))
    assert fit.info["log_marginal_likelihood"] == pytest.approx(expected, abs=1e-4)
    times = np.linspace(0.1, 4, 4000)
    hazard, cumulative = (
        fit.predict(ROWS[:1], times, kind, "none")["estimate"] for kind in ("hazard", "cumulative_hazard")
    )
    area = integrate.cumulative_trapezoid(hazard, times, initial=0)
    np.testing.assert_allclose(cumulative - cumulative[0], area, atol=2e-4)
    if name not in ("penalized", "piecewise", "anova"):
        np.testing.assert_allclose(cumulative, twins.HAZARDS[name](times, row), rtol=1e-6)


def log_density_and_gradient(model):
    value = model.logp()
    return pytensor.function(model.value_vars, [value, *pt.grad(value, model.value_vars)], mode=python_mode())


@pytest.mark.slow
@pytest.mark.parametrize("hazard", cells.HAZARDS)
def test_every_cell_does_what_the_manual_says(hazard, lenient):
    effects = []
    for frailty in cells.FRAILTIES:
        offered = cells.methods(hazard, frailty)
        if not offered:
            with pytest.raises(ValueError, match="Use "):
                cells.model(hazard, frailty, ROWS)
            continue
        model = cells.model(hazard, frailty, ROWS)
        for method in {"sample", "estimate"}.difference(offered):
            with pytest.raises(ValueError, match="Use "):
                getattr(model, method)()
        if "sample" in offered:
            point = central_point(model.pymc_model)
            found = log_density_and_gradient(model.pymc_model)(**point)
            assert all(np.isfinite(part).all() for part in found), frailty
        if "estimate" in offered:
            fit = model.estimate(draws=10, random_seed=0)
            assert fit.info["converged"], frailty
            effects.append(fit.summary().loc["x"])
    # x is independent of the frailties, so their law moves its coefficient by much less than its error.
    assert all(abs(own["estimate"] - effects[0]["estimate"]) < own["sd"] / 2 for own in effects)


def test_the_manual_has_the_table():
    assert cells.markdown() in (Path(__file__).parents[1] / "docs" / "parts.md").read_text(encoding="utf-8")
