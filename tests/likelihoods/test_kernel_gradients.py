"""Kernels that only the models call, against slow twins and their numerical gradients."""

import numpy as np
import pytest
from helpers import numeric_gradient
from scipy import integrate, stats

from frailtyzoo.likelihoods._exposure import exposure_in
from frailtyzoo.likelihoods._law_kernels import FAMILIES
from frailtyzoo.likelihoods._piecewise import integrated_rates_kernel
from frailtyzoo.likelihoods._quadrature import make_quadrature
from frailtyzoo.likelihoods._surface import surface_kernel

RNG = np.random.default_rng(0)
STOP = RNG.uniform(0.5, 2, 12)
START = STOP * RNG.choice([0, 0.4], 12)
EVENT = (RNG.random(12) < 0.7) * 1.0
X = RNG.normal(size=12)
GROUP = np.arange(12) % 3
# An intercept and a slope for each group.
INDEX = np.column_stack([2 * GROUP, 2 * GROUP + 1])
VALUE = np.column_stack([np.ones(12), X])


def test_integrated_rates():
    breaks = np.array([0.0, 0.7, 1.2, 2.0])
    exposure = exposure_in([breaks], START, STOP, np.zeros(12, dtype=int))
    shapes = 0.5 + np.histogram(STOP[EVENT == 1], breaks)[0]
    prior = np.array([0.3, 0.6, 0.9])
    at_risk = np.diff(np.clip(breaks, START[:, None], STOP[:, None]))

    def twin(p):
        eta = 0.1 + p[0] * X + np.sum(VALUE * p[1:][INDEX], axis=1)
        return EVENT @ eta - shapes @ np.log(prior + np.exp(eta) @ at_risk)

    p = np.random.default_rng(1).normal(0, 0.4, 7)
    value, *gradients = integrated_rates_kernel(
        p[:1], p[1:], np.full(12, 0.1), X[None], INDEX, VALUE, EVENT, shapes, prior, *exposure
    )
    assert value[0] == pytest.approx(twin(p))
    np.testing.assert_allclose(np.concatenate(gradients), numeric_gradient(twin, p), atol=1e-7)


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_the_surfaces_frailty_terms(family):
    """The log hazard is d[0] + d[1] t, plus effects, offsets and the log of an integrated frailty."""
    cluster = np.arange(12) // 3
    quadrature = make_quadrature(
        np.linspace(0, 2, 9),
        lambda t: np.column_stack([np.ones(len(t)), t]),
        np.ones((1, 1)),
        np.zeros(12, dtype=np.int64),
        np.array([[0, 1], [0, 0]]),
        START,
        STOP,
    )
    sums = np.array([EVENT.sum(), EVENT @ STOP])
    log_u = np.linspace(-25, 6, 4001)

    def twin(p):
        d, effects, offsets, (variance, shift) = np.split(p, [2, 8, 20])
        eta = d[0] + offsets + shift + np.sum(VALUE * effects[INDEX], axis=1)
        met = np.bincount(cluster, np.exp(eta) * (np.exp(d[1] * STOP) - np.exp(d[1] * START)) / d[1])
        law = stats.gamma(1 / variance, scale=variance)
        if family == "lognormal":
            law = stats.lognorm(np.sqrt(np.log1p(variance)), scale=(1 + variance) ** -0.5)
        tilts = np.outer(np.bincount(cluster, EVENT) + 1, log_u) - np.outer(met, np.exp(log_u))
        moments = integrate.trapezoid(np.exp(tilts + law.logpdf(np.exp(log_u))), log_u)
        return EVENT @ (eta + d[1] * STOP) + np.log(moments).sum()

    p = np.concatenate([[-0.3, 0.5], np.random.default_rng(2).normal(0, 0.3, 18), [0.7, 0.2]])
    fixed = (np.array([FAMILIES[family]]), np.eye(2), INDEX, VALUE, cluster, EVENT, sums, *quadrature)
    value, *gradients = surface_kernel(*np.split(p, [2, 8, 20]), *fixed)
    assert value[0] == pytest.approx(twin(p), abs=1e-6)
    np.testing.assert_allclose(np.concatenate(gradients), numeric_gradient(twin, p), atol=1e-5)
