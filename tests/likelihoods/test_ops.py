"""Each public likelihood against a slow, obvious twin, and at home in a user's own model."""

import warnings

import numpy as np
import pymc as pm
import pytest
from helpers import numeric_gradient, value_and_gradient, weibull_gamma
from scipy import integrate, stats
from scipy.interpolate import BSpline

from frailtyzoo import likelihoods as lk
from frailtyzoo._backend._jit import exponentials, logarithms

BREAKS = np.array([0.0, 0.4, 0.9, 1.3, 2.0])


def random_rows(rng, count=14):
    stop = np.round(rng.uniform(0.3, 2.4, count), 1)
    start = np.where(rng.random(count) < 0.4, np.round(stop * rng.uniform(0.1, 0.6, count), 1), 0.0)
    return start, stop, (rng.random(count) < 0.7) * 1, rng.integers(0, 2, count)


def test_likelihood_worked_on_paper():
    # Rates 1 on (0, 1] and 2 beyond. One cluster: an event at 1.5 with exp(eta) = 2, and a row censored at 0.5.
    # A = 2 (1 + 2 × 0.5) + 0.5 = 4.5, D = 1, and for a gamma of variance 1, E[U exp(-UA)] = (1 + A) ** -2.
    hazard = lk.piecewise_hazard([0, 1, 2], np.log([1.0, 2.0]))
    total = lk.shared_frailty_loglik([1.5, 0.5], [1, 0], np.log([2.0, 1.0]), hazard, lk.gamma_law(1.0), cluster=[7, 7])
    assert total.eval(mode="FAST_COMPILE") == pytest.approx(np.log(2 * 2 / 5.5**2), abs=1e-12)


def spline_twin(x, order):
    spline = BSpline(np.r_[[0] * (order - 1), BREAKS, [2] * (order - 1)], np.exp(x[: 3 + order]), order - 1)
    return lambda t: float(spline(np.clip(t - 1e-13, 0, 2)))


def lognormal_twin(x):
    law = stats.lognorm(np.exp(x[1]), scale=np.exp(x[0]))
    return lambda t: np.exp(law.logpdf(t) - law.logsf(t))


def weibull_twin(x):
    return lambda t: np.exp(x[0] + x[1]) * t ** (np.exp(x[1]) - 1)


HAZARDS = {
    **{
        f"order {k}": (lambda x, k=k: lk.spline_hazard(BREAKS, x[: 3 + k], k), lambda x, k=k: spline_twin(x, k))
        for k in (1, 2, 3, 4, 5)
    },
    "exponential": (lambda x: lk.exponential_hazard(x[0]), lambda x: lambda t: np.exp(x[0])),
    "weibull": (lambda x: lk.weibull_hazard(x[0], x[1]), weibull_twin),
    "lognormal": (lambda x: lk.lognormal_hazard(x[0], x[1]), lognormal_twin),
    "mixed": (
        lambda x: lk.mixed_hazard(lk.spline_hazard(BREAKS, x[:7]), lk.weibull_hazard(x[0], x[1]), 0.4 + 0.1 * x[7]),
        lambda x: lambda t: (0.4 + 0.1 * x[7]) * spline_twin(x, 4)(t) + (0.6 - 0.1 * x[7]) * weibull_twin(x)(t),
    ),
}


@pytest.mark.parametrize("name", HAZARDS)
def test_hazard_matches_its_twin(name):
    rng = np.random.default_rng(len(name))
    (start, stop, event, z), cluster, x = random_rows(rng), np.arange(14) % 4, rng.normal(0, 0.4, 10)
    build, twin = HAZARDS[name]
    function = value_and_gradient(
        lambda x: lk.shared_frailty_loglik(
            stop, event, x[8] * z, build(x), lk.gamma_law(1 + x[9]), cluster=cluster, start=start
        ),
        10,
    )

    hazard, variance = twin(x), 1 + x[9]
    met = np.exp(x[8] * z) * [
        integrate.quad(hazard, a, b, points=BREAKS[(a < BREAKS) & (b > BREAKS)], epsabs=1e-11)[0]
        for a, b in zip(start, stop, strict=True)
    ]
    events, sums = np.bincount(cluster, event), np.bincount(cluster, met)
    # A gamma mixture of Poisson counts is negative binomial.
    mixed = (
        stats.nbinom.logpmf(events, 1 / variance, 1 / (1 + variance * sums)) - stats.poisson.logpmf(events, sums) - sums
    )
    expected = event @ (np.log([hazard(t) for t in stop]) + x[8] * z) + mixed.sum()
    assert function(x)[0] == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(function(x)[1], numeric_gradient(lambda x: function(x)[0], x), atol=1e-6)


def test_a_baseline_hazard_has_two_names():
    assert isinstance(lk.exponential_hazard(0.0), lk.BaselineHazard)
    assert lk.Hazard is lk.BaselineHazard


def test_strata_add_up():
    start, stop, event, stratum = random_rows(np.random.default_rng(1))
    weights = np.random.default_rng(2).normal(size=(2, 7))
    together = lk.shared_frailty_loglik(
        stop, event, 0.0, lk.spline_hazard(BREAKS, weights), start=start, strata=stratum
    )
    apart = sum(
        lk.shared_frailty_loglik(stop[own], event[own], 0.0, lk.spline_hazard(BREAKS, weights[s]), start=start[own])
        for s, own in enumerate([stratum == 0, stratum == 1])
    )
    assert together.eval(mode="FAST_COMPILE") == pytest.approx(apart.eval(mode="FAST_COMPILE"))


def test_far_tail_of_the_lognormal_hazard():
    total = lk.shared_frailty_loglik([np.exp(60.0)], [0], 0.0, lk.lognormal_hazard(0.0, 0.0))
    assert total.eval(mode="FAST_COMPILE") == pytest.approx(stats.norm.logsf(60.0), rel=1e-12)


def test_inlined_exp_and_log():
    x = np.random.default_rng(0).uniform(-690, 690, 5000)
    np.testing.assert_allclose(exponentials(x), np.exp(x), rtol=1e-12)
    np.testing.assert_allclose(logarithms(np.exp(x)), x, rtol=0, atol=1e-12)


def partial_twin(start, stop, event, stratum, eta, ties):
    total = 0.0
    for s, time in set(zip(stratum[event == 1], stop[event == 1], strict=True)):
        at_risk, died = (stratum == s) & (start < time) & (time <= stop), (stratum == s) & (stop == time) & (event == 1)
        for k in range(died.sum()):
            total -= np.log(np.exp(eta[at_risk]).sum() - (ties == "efron") * k / died.sum() * np.exp(eta[died]).sum())
    return total + eta @ event


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("seed", range(4))
def test_partial_likelihood_matches_its_twin(ties, seed):
    rng = np.random.default_rng(seed)
    (start, stop, event, stratum), eta = random_rows(rng, 40), rng.normal(size=40)
    value, gradient = value_and_gradient(
        lambda x: lk.partial_loglik(stop, event, x, start=start, strata=stratum, ties=ties), 40
    )(eta)
    assert value == pytest.approx(partial_twin(start, stop, event, stratum, eta, ties), abs=1e-10)
    np.testing.assert_allclose(
        gradient, numeric_gradient(lambda x: partial_twin(start, stop, event, stratum, x, ties), eta), atol=1e-6
    )


def test_surface_likelihood_matches_its_twin():
    rng = np.random.default_rng(3)
    (start, stop, event, z), point = random_rows(rng, 25), rng.normal(0, 0.6, 7)
    x, shift = np.column_stack([np.ones(25), z * rng.integers(1, 4, 25)]), rng.normal(size=25)

    def basis(t):
        return np.column_stack([np.ones(len(t)), np.sin(2 * t), np.exp(-t)])

    def log_hazard(t, i):
        return (basis(np.array([t])) @ point[:6].reshape(3, 2) @ x[i])[0] + point[6] * shift[i]

    function = value_and_gradient(
        lambda p: lk.surface_loglik(stop, event, basis, x, p[:6].reshape((3, 2)), p[6] * shift, start=start), 7
    )
    expected = sum(
        event[i] * log_hazard(stop[i], i)
        - integrate.quad(lambda t, i=i: np.exp(log_hazard(t, i)), start[i], stop[i])[0]
        for i in range(25)
    )
    assert function(point)[0] == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(function(point)[1], numeric_gradient(lambda p: function(p)[0], point), rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: lk.shared_frailty_loglik([1, 2], [1], 0.0, lk.exponential_hazard(0.0)),
        lambda: lk.shared_frailty_loglik([-1], [1], 0.0, lk.exponential_hazard(0.0)),
        lambda: lk.partial_loglik([1], [2], 0.0),
        lambda: lk.spline_hazard([0, 1, 2], np.zeros(3)),
        lambda: lk.spline_hazard([1, 2], np.zeros(4)),
        lambda: lk.surface_loglik([1.0], [1], lambda t: t[:, None], [[1.0]], [[1.0]], edges=[0, 0.5]),
    ],
)
def test_kernels_get_no_bad_arrays(call):
    with pytest.raises(ValueError, match=r"must|need"):
        call()


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_ops_in_a_users_model_sample_without_warnings(sampler):
    rows = weibull_gamma(100, 4, np.random.default_rng(0))
    with warnings.catch_warnings(record=True) as caught, pm.Model():
        warnings.simplefilter("always")
        slope, cox = pm.Normal("slope", 0, 2), pm.Normal("cox", 0, 2)
        hazard, law = (
            lk.weibull_hazard(pm.Normal("a", 0, 2), pm.Normal("b", 0, 1)),
            lk.gamma_law(pm.Exponential("variance", 1)),
        )
        pm.Potential(
            "full",
            lk.shared_frailty_loglik(
                rows["time"], rows["event"], slope * rows["x"].to_numpy(), hazard, law, cluster=rows["id"]
            ),
        )
        pm.Potential(
            "partial", lk.partial_loglik(rows["time"], rows["event"], cox * rows["x"].to_numpy(), strata=rows["id"])
        )
        trace = pm.sample(
            200,
            tune=200,
            chains=1,
            nuts_sampler=sampler,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    assert not [
        str(w.message)
        for w in caught
        if any(word in str(w.message) for word in ("object mode", "pullback", "L_op", "LikelihoodOp"))
    ]
    for name, truth in {"slope": 0.7, "cox": 0.7, "variance": 0.8, "b": np.log(1.5)}.items():
        assert abs(trace.posterior[name].mean() - truth) < 3.5 * trace.posterior[name].std()
