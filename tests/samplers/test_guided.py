"""A guide may change how fast the knots mix, and never where they go."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import z_score
from scipy import special, stats
from scipy.interpolate import BSpline

import frailtyzoo as fz
from frailtyzoo._backend._compat import give_generator
from frailtyzoo.samplers import FreeKnotSpline, _guided
from frailtyzoo.terms._guides import NO_COUNTS, Guide, counts_of

PLACES = np.array([0.2, 0.4, 0.6, 0.8])
X = np.linspace(0.01, 0.99, 25)
Y = np.abs(X - 0.55) * 2 + np.random.default_rng(1).normal(0, 0.3, 25)
SETS = [own for size in range(5) for own in itertools.combinations(PLACES, size)]


def foreign_counts():
    """Events that have nothing to do with Y."""
    stop = np.random.default_rng(2).beta(2, 4, 24)
    return counts_of(np.zeros(24), stop, np.ones(24), np.ones(24))


def misses(counts, monkeypatch):
    """z scores of the visits to each likely set of knots, and of the first weight's mean, against the enumeration."""
    monkeypatch.setattr(_guided, "_LEAST_CHANGES", 0.0)
    log_posterior, first_weights = [], []
    for own in SETS:
        design = BSpline.design_matrix(X, np.r_[[0] * 3, own, [1] * 3], 2).toarray()
        covariance = design @ design.T + 0.09 * np.eye(25)
        evidence = stats.multivariate_normal.logpdf(Y, cov=covariance)
        log_posterior.append(evidence + stats.poisson.logpmf(len(own), 2) - np.log(special.comb(4, len(own))))
        first_weights.append(design[:, 0] @ np.linalg.solve(covariance, Y))
    chances = special.softmax(log_posterior)
    with pm.Model() as model:
        curve = FreeKnotSpline("curve", (0, 1), order=3, candidates=PLACES, knot_prior=fz.priors.Poisson(2))
        pm.Normal("y", curve(X), 0.3, observed=Y)
    curve.variable.tag.guide = Guide(counts, pt.constant(0.8, dtype="float64"))
    point = model.initial_point()
    step, kept = _guided.GuidedJumps(model=model, jumps=[12], point=point, target_accept=0.85), []
    give_generator(step, np.random.default_rng(0), 200, 2400)
    for iteration in range(2600):
        if iteration == 200:
            step.stop_tuning()
        point = step.step(point)[0]
        kept.append(point["curve"])
    draws = np.array(kept[200:])
    present = (draws[:, 1:5, None] == PLACES).any(axis=1)
    visits = [(present == np.isin(PLACES, own)).all(axis=1) for own in SETS]
    scores = [z_score(own, chance) for own, chance in zip(visits, chances, strict=True) if chance > 0.01]
    return np.abs([*scores, z_score(draws[:, 6], chances @ first_weights)])


@pytest.mark.parametrize(
    "counts", [pytest.param(NO_COUNTS, marks=pytest.mark.slow), foreign_counts()], ids=["prior", "wrong guide"]
)
def test_visits_match_the_enumerated_posterior(counts, monkeypatch):
    assert misses(counts, monkeypatch).max() < 4.5


@pytest.mark.slow
def test_that_test_fails_if_the_guide_is_not_taken_out(monkeypatch):
    walk = _guided.walk
    monkeypatch.setattr(_guided, "walk", lambda *arguments: 0 * walk(*arguments))
    assert misses(foreign_counts(), monkeypatch).max() > 6


def test_counts_keep_the_events_and_the_time_at_risk():
    rng = np.random.default_rng(0)
    for rows in (1, 7, 2000):
        start = rng.uniform(0, 1, rows)
        stop = start + rng.exponential(size=rows).round(3) + 0.001
        event, weight = np.append(1.0, rng.integers(2, size=rows - 1)), rng.integers(1, 4, rows).astype(float)
        counts = counts_of(start, stop, event, weight)
        assert len(counts.times) <= 302 and (counts.totals > 0).all()
        assert counts.totals.sum() == event @ weight
        assert counts.events @ counts.times == pytest.approx((event * weight) @ stop)
        for j in rng.integers(1, len(counts.times), 5):
            low, high = counts.times[j - 1 : j + 1]
            exposure = weight @ (stop.clip(low, high) - start.clip(low, high))
            assert counts.at_risk[j] * (high - low) == pytest.approx(exposure, abs=1e-8)


def test_a_hazards_guide_is_good_enough_for_long_walks():
    """With a guide out of step with the model, the draws stay right and only this would tell."""
    model = fz.SplineFrailty(
        "Surv(futime, status) ~ trt + (1 | id)", fz.datasets.load("retinopathy"), hazard="adaptive"
    )
    built = model.pymc_model
    point = built.initial_point()
    step = _guided.GuidedJumps(model=built, jumps=[22], point=point, target_accept=0.9)
    give_generator(step, np.random.default_rng(0), 200, 0)
    for _ in range(200):
        point = step.step(point)[0]
    assert step.tuning.walk[0] > 50 and step.tuning.changes[0] > _guided._LEAST_CHANGES
