"""A hazard of three parameters, added as docs/development.md says, works wherever a family does."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import SHORT, numeric_gradient, value_and_gradient
from scipy import optimize, special, stats

import frailtyzoo as fz
from frailtyzoo import likelihoods as lk
from frailtyzoo import priors
from frailtyzoo.hazards._parametric import FAMILIES, IDENTITY, LOG, LOGIT, Family, Formula, Shape, named_family
from frailtyzoo.likelihoods._shared_frailty import _parametric


class Burr(Family):
    """H(t) = exp(a) log(1 + (t / scale)^κ), with the shape κ = exp(b) and scale = exp(c)."""

    name = "burr"
    shapes = (
        Shape("burr_shape", priors.LogNormal(0, 1), LOG),
        Shape("burr_relative_scale", priors.LogNormal(0, 1), LOG, "the scale over the median event time"),
    )

    def formula(self, p, t):
        a, b, c = p
        shape = np.exp(b)
        log_odds = shape * (np.log(t) - c)
        share = special.expit(log_odds)
        cumulative = np.exp(a) * np.logaddexp(0.0, log_odds)
        at_zero = np.where(b == 0, a - c, (1 - shape) * np.inf)
        log_hazard = np.where(t > 0, a + b - np.log(t) + special.log_expit(log_odds), at_zero)
        log_hazard_gradient = (1.0, 1 + log_odds * (1 - share), -shape * (1 - share))
        cumulative_gradient = (cumulative, np.exp(a) * share * log_odds, -np.exp(a) * share * shape)
        return Formula(log_hazard, cumulative, log_hazard_gradient, cumulative_gradient)

    def rows(self, p, unit, log_scale):
        a, b, c = p
        return {"burr_power": np.exp(a + log_scale), "burr_shape": np.exp(b), "burr_scale": unit * np.exp(c)}


@pytest.fixture(scope="module", autouse=True)
def _offered():
    """Other tests run over every family, so this one is offered only here."""
    with mock.patch.dict(FAMILIES):
        named_family(Burr)
        yield


NAMES = ["burr_power", "burr_shape", "burr_scale"]
FORMULA = "Surv(time, event) ~ x + (1 | id)"
TIMES = np.array([5.0, 30.0, 150.0])


def burr(power, shape, scale):
    return stats.burr12(shape, power, scale=scale)


def simulate(seed, shape=2.5, clusters=200):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(clusters), 4)
    x = rng.integers(0, 2, len(cluster))
    multiplier = rng.gamma(2, 0.5, clusters)[cluster] * np.exp(0.6 * x)
    time = burr(0.4 * multiplier, shape, 20.0).rvs(random_state=rng)
    end = rng.uniform(100, 400, len(x))
    return pd.DataFrame({"id": cluster, "x": x, "time": np.minimum(time, end), "event": (time < end) * 1})


ROWS = simulate(0)


def log_likelihood(rows, slope, variance, *parameters):
    law = burr(*parameters)
    log_hazard = law.logpdf(rows["time"]) - law.logsf(rows["time"]) + slope * rows["x"]
    exposure = np.bincount(rows["id"], -law.logsf(rows["time"]) * np.exp(slope * rows["x"]))
    events = np.bincount(rows["id"], rows["event"])
    k = 1 / variance
    moments = special.gammaln(k + events) - special.gammaln(k) + k * np.log(k) - (k + events) * np.log(k + exposure)
    return rows["event"] @ log_hazard + moments.sum()


@pytest.fixture(scope="module")
def fit():
    return fz.Model(FORMULA, ROWS, "burr").estimate(draws=200, random_seed=0)


@pytest.fixture(scope="module")
def maximum():
    """The slope, the variance and the three parameters at x = 0."""
    start = np.log([0.6, 0.5, 0.4, 2.5, 20.0])
    return np.exp(optimize.minimize(lambda x: -log_likelihood(ROWS, *np.exp(x)), start, jac="3-point").x)


def test_the_estimate_is_scipys_maximum(fit, maximum):
    estimate = fit.summary()["estimate"]
    assert list(estimate.index) == ["x", "frailty_var[id]", *NAMES]
    # The power is that at the covariate's mean, so the curves check it.
    np.testing.assert_allclose(estimate.drop("burr_power"), np.delete(maximum, 2), rtol=1e-3)
    assert fit.info["log_marginal_likelihood"] == pytest.approx(log_likelihood(ROWS, *maximum), abs=1e-4)


def test_the_curves_are_scipys(fit, maximum):
    slope, variance, *parameters = maximum
    law = burr(*parameters)
    hazard = fit.predict({"x": 1}, TIMES, "hazard", frailty="none")["estimate"]
    np.testing.assert_allclose(hazard, np.exp(slope) * law.pdf(TIMES) / law.sf(TIMES), rtol=1e-3)
    survival = (1 - variance * law.logsf(TIMES)) ** (-1 / variance)
    np.testing.assert_allclose(fit.predict({"x": 0}, TIMES)["estimate"], survival, rtol=1e-3)


def test_a_saved_fit_opens(fit, tmp_path):
    fit.save(tmp_path / "burr.nc")
    opened = fz.load(tmp_path / "burr.nc")
    pd.testing.assert_frame_equal(opened.summary(), fit.summary())
    pd.testing.assert_frame_equal(opened.predict({"x": 1}, TIMES), fit.predict({"x": 1}, TIMES))


def plain_estimate(rows):
    return fz.Model("Surv(time, event) ~ 1", rows, "burr").estimate(draws=10).summary()["estimate"]


def test_each_stratum_has_three_parameters():
    groups = {"a": ROWS, "b": simulate(1, shape=1.5)}
    rows = pd.concat([part.assign(g=name) for name, part in groups.items()], ignore_index=True)
    together = fz.Model("Surv(time, event) ~ strata(g)", rows, "burr").estimate(draws=10).summary()["estimate"]
    for name, part in groups.items():
        np.testing.assert_allclose(together[[f"{row}[{name}]" for row in NAMES]], plain_estimate(part), rtol=2e-3)


def test_one_transition_has_it_beside_another_family():
    rows = ROWS.assign(cause=np.where(ROWS["event"] == 1, "a", np.where(ROWS["id"] % 2, "b", "no")))
    model = fz.CompetingRisks("Surv(time, cause) ~ 1", rows, censored="no", hazard={"a": "burr", "b": "weibull"})
    estimate = model.estimate(draws=10).summary()["estimate"]
    np.testing.assert_allclose(estimate[[f"a.{row}" for row in NAMES]], plain_estimate(ROWS), rtol=2e-3)


def test_a_spline_mixes_with_it(fit, lenient):
    mixed = fz.Model(FORMULA, ROWS, fz.Spline(3, parametric="burr")).estimate(draws=20, random_seed=0)
    alone = fit.predict({"x": 1}, TIMES)
    assert np.all(np.abs(mixed.predict({"x": 1}, TIMES)["estimate"] - alone["estimate"]) < 2 * alone["sd"])


def test_a_flat_likelihood_is_repaired(lenient):
    rows = pd.DataFrame({"time": [3.0, 7.0, 8.0, 12.0, 13.0, 15.0], "event": [1, 1, 1, 1, 0, 0]})
    few = fz.Model("Surv(time, event) ~ 1", rows, "burr").estimate(draws=100, random_seed=0)
    assert few.info["self_check"] == "repaired"
    assert np.isfinite(few.summary()[["estimate", "lower", "upper"]]).all(axis=None)


def test_each_shape_has_its_prior():
    chosen = {"burr_shape": priors.Fixed(2.5), "burr_relative_scale": priors.Uniform(1, 2)}
    drawn = fz.Model(FORMULA, ROWS, "burr", priors=chosen).sample_prior(draws=100, random_seed=0).summary()
    assert drawn.loc["burr_shape", "estimate"] == pytest.approx(2.5)
    assert 1.5 < drawn.loc["burr_scale", "upper"] / drawn.loc["burr_scale", "lower"] < 2
    with pytest.raises(ValueError, match="burr_relative_scale"):
        fz.Model(FORMULA, ROWS, "burr", priors={"burr_relative_scale": priors.Normal(0, 1)})


@pytest.mark.parametrize(("link", "inverse"), [(IDENTITY, np.positive), (LOG, np.exp), (LOGIT, special.expit)])
def test_a_link_and_its_inverse(link, inverse):
    x = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(link.inverse(x), inverse(x))
    np.testing.assert_allclose(link(inverse(x)), x, atol=1e-12)


def test_it_is_a_building_block_alone_and_mixed():
    rows = ROWS[:40]
    spline = lk.piecewise_hazard([0, 400], [-4.0])

    def total(hazard):
        return lk.shared_frailty_loglik(rows["time"], rows["event"], 0.0, hazard, lk.gamma_law(0.5), cluster=rows["id"])

    p = np.log([0.4, 2.5, 20.0])
    expected = log_likelihood(rows, 0.0, 0.5, *np.exp(p))
    assert total(_parametric("burr", *p)).eval(mode="FAST_COMPILE") == pytest.approx(expected)
    mixed = value_and_gradient(lambda x: total(lk.mixed_hazard(spline, _parametric("burr", x[0], x[1], x[2]), x[3])), 4)
    assert mixed(np.append(p, 1e-12))[0] == pytest.approx(expected)
    x = np.append(p, 0.3)
    np.testing.assert_allclose(mixed(x)[1], numeric_gradient(lambda x: mixed(x)[0], x), atol=1e-5)


@pytest.mark.slow
def test_the_posterior_lies_about_the_estimate(fit, lenient):
    posterior = fz.Model(FORMULA, ROWS, "burr").sample(**SHORT).summary()
    estimate = fit.summary()
    assert np.all(np.abs(posterior["estimate"] - estimate["estimate"]) < estimate["sd"])
    np.testing.assert_allclose(posterior["sd"], estimate["sd"], rtol=0.35)
