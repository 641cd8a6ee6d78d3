"""The step is tested by what it must preserve."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import z_score
from scipy import special, stats
from scipy.interpolate import BSpline

from frailtyzoo import priors
from frailtyzoo._backend._compat import give_generator
from frailtyzoo.samplers import FreeKnotSpline, ReversibleJump, _reversible_jump

MOST, CANDIDATES = 6, 12
COUNTS = np.arange(MOST + 1)
PRIORS = {
    "poisson": (priors.Poisson(3), 3.0**COUNTS / special.factorial(COUNTS)),
    "geometric": (priors.Geometric(0.3), 0.7**COUNTS),
    "negative binomial": (priors.NegativeBinomial(3, 2), (COUNTS + 1) * 0.6**COUNTS),
}


def run(model, draws, seed=0, **options):
    step, point, kept = ReversibleJump(model=model, **options), model.initial_point(), []
    give_generator(step, np.random.default_rng(seed), 200, draws)
    for iteration in range(200 + draws):
        if iteration == 200:
            step.stop_tuning()
        point = step.step(point)[0]
        kept.append(point["curve"])
    return np.array(kept[200:])


def departures_from_prior(name, order, **options):
    prior, mass = PRIORS[name]
    mass = mass / mass.sum()
    with pm.Model() as model:
        FreeKnotSpline(
            "curve", (0, 1), order=order, candidates=CANDIDATES, max_knots=MOST, knot_prior=prior, mu=0.5, sigma=0.8
        )
    draws = run(model, 2400, **options)
    knots, weights = draws[:, 1 : MOST + 1], draws[:, MOST + 2 :]
    count = (knots < 1).sum(axis=1)
    last = weights[np.arange(len(count)), count + order - 1]
    assert (weights[np.arange(weights.shape[1]) >= (count + order)[:, None]] == 0).all()
    return np.abs(
        [
            z_score(count, mass @ COUNTS),
            *(z_score(count == k, mass[k]) for k in COUNTS),
            *(z_score(np.isclose(knots, k / 13).any(axis=1), mass @ COUNTS / CANDIDATES) for k in (1, 4, 7, 12)),
            *(z_score(own, 0.5) for own in (weights[:, 0], last)),
            *(z_score((own - 0.5) ** 2, 0.64) for own in (weights[:, 0], last)),
        ]
    )


@pytest.mark.parametrize(("name", "order"), list(itertools.product(PRIORS, (1, 2, 4))))
def test_without_a_likelihood_it_returns_the_prior(name, order):
    assert departures_from_prior(name, order).max() < 4.5


@pytest.mark.parametrize("order", [2, 4])
def test_the_papers_birth_returns_the_prior_too(order):
    assert departures_from_prior("poisson", order, birth="paper", jumps=20).max() < 4.5


@pytest.mark.parametrize("birth", ["orthogonal", "paper"])
def test_that_test_fails_without_the_jacobian(monkeypatch, birth):
    propose = _reversible_jump.propose

    def without_jacobian(*arguments):
        kind, log_ratio, _, offset = propose(*arguments)
        return kind, log_ratio, 0.0, offset

    monkeypatch.setattr(_reversible_jump, "propose", without_jacobian)
    assert departures_from_prior("poisson", 4, birth=birth).max() > 6


@pytest.mark.parametrize("order", [1, 3])
def test_visits_match_the_enumerated_posterior(order):
    x, places = np.linspace(0.01, 0.99, 25), np.array([0.2, 0.4, 0.6, 0.8])
    y = np.abs(x - 0.55) * 2 + np.random.default_rng(1).normal(0, 0.3, 25)
    sets = [own for size in range(5) for own in itertools.combinations(places, size)]
    log_posterior = []
    for own in sets:
        design = BSpline.design_matrix(x, np.r_[[0] * order, own, [1] * order], order - 1).toarray()
        evidence = stats.multivariate_normal.logpdf(y, cov=design @ design.T + 0.09 * np.eye(25))
        log_posterior.append(evidence + stats.poisson.logpmf(len(own), 2) - np.log(special.comb(4, len(own))))
    with pm.Model() as model:
        curve = FreeKnotSpline("curve", (0, 1), order=order, candidates=places, knot_prior=priors.Poisson(2))
        pm.Normal("y", curve(x), 0.3, observed=y)
    present = (run(model, 3000)[:, 1:5, None] == places).any(axis=1)
    for own, probability in zip(sets, special.softmax(log_posterior), strict=True):
        visits = (present == np.isin(places, own)).all(axis=1)
        assert abs(z_score(visits, probability)) < 4.5 if probability > 0.01 else visits.mean() < 0.025


def test_plain_pm_sample_picks_the_step_and_cores_do_not_matter():
    x = np.linspace(0, 1, 60)
    y = (x > 0.5) * 2 + np.random.default_rng(0).normal(0, 0.2, 60)
    with pm.Model():
        curve = FreeKnotSpline(
            "curve", (0, 1), order=1, candidates=19, max_knots=8, knot_prior=priors.Poisson(2), sigma=2
        )
        pm.Normal("y", curve(x), pm.HalfNormal("noise"), observed=y)
        one, two = (
            pm.sample(
                100, tune=150, chains=2, cores=cores, random_seed=3, progressbar=False, compute_convergence_checks=False
            )
            for cores in (1, 2)
        )
    np.testing.assert_array_equal(one.posterior["curve"], two.posterior["curve"])
    assert {"move", "accepted", "n_knots"} <= set(one.sample_stats.data_vars)
    np.testing.assert_array_equal(one.sample_stats["n_knots"], one.posterior["curve_knots"])
    assert np.isclose(one.posterior["curve"][..., 1:9], 0.5).any(axis=-1).mean() > 0.95
    assert float(az.summary(one, var_names=["noise"])["mean"].iloc[0]) == pytest.approx(0.2, abs=0.06)


def test_proposals_tune_in_warm_up_only():
    with pm.Model() as model:
        FreeKnotSpline("curve", (0, 1), candidates=CANDIDATES, max_knots=MOST)
        step, point = ReversibleJump(rng=0), model.initial_point()
    states = []
    for tune in (True, True, False, False):
        step.tune = tune
        for _ in range(30):
            point = step.step(point)[0]
        states.append(repr(step.tuning))
    assert states[0] != states[1] == states[2] == states[3]
