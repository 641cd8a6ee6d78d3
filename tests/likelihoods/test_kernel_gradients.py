"""Kernels that only the models call, against slow twins and their numerical gradients."""

import numpy as np
import pytest
from helpers import numeric_gradient

import frailtyzoo as fz
from frailtyzoo.hazards._piecewise import IntegratedRates
from frailtyzoo.hazards.sums._exposure import exposure_in
from frailtyzoo.likelihoods._conditional import GivenEffects
from frailtyzoo.terms._membership import Membership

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
    rates = IntegratedRates(exposure, X[:, None], EVENT, shapes - 0.5, np.full(3, 0.5), prior)
    value, *gradients = GivenEffects(rates, np.full(12, 0.1), Membership(INDEX, VALUE, 6))(p[:1], p[1:])
    assert value == pytest.approx(twin(p))
    np.testing.assert_allclose(np.concatenate(gradients), numeric_gradient(twin, p), atol=1e-7)


@pytest.mark.parametrize(
    ("law", "term"), [("gamma", "(1 | id)"), ("lognormal", "(1 | id)"), ("lognormal", "(1 + trt | id)")]
)
def test_the_gradients_of_the_surfaces_frailty_terms(eyes, law, term):
    model = fz.AnovaFrailty(f"Surv(futime, status) ~ time() * trt + {term}", eyes[:60], frailty=law)
    parts, data = model._parts, model._data
    rng = np.random.default_rng(2)
    coefficients = rng.normal(0, 0.1, parts.hazard.coordinates.size)
    if parts.integrated:
        marginal, rest = parts.marginal(data), np.array([0.7])

        def likelihood(own, p):
            return marginal(own, p, np.zeros(0))[:3]
    else:
        z = Membership.of(data.design.groupings, data.rows)
        likelihood, rest = (
            GivenEffects(parts.conditional(data, z.size), parts.hazard.offset(data), z),
            rng.normal(0, 0.3, z.size),
        )
    numeric = numeric_gradient(
        lambda p: likelihood(*np.split(p, [len(coefficients)]))[0], np.append(coefficients, rest)
    )
    np.testing.assert_allclose(np.concatenate(likelihood(coefficients, rest)[1:]), numeric, atol=1e-5)
