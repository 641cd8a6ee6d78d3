"""What the sampler takes for speed, against the exact likelihood."""

import numpy as np
import pytest
from scipy import stats

import frailtyzoo as fz
from frailtyzoo.laws._clusters import Clusters
from frailtyzoo.laws.integrals._interpolation import Interpolant
from frailtyzoo.likelihoods._sampled import SampledLikelihood
from frailtyzoo.samplers._density import evaluate_draws

EYES = "Surv(futime, status) ~ trt + (1 | id)"


def law_at(eyes, name, variance, rng):
    law = fz.Model(EYES, eyes, "exponential", name)._parts.frailty.law
    return law, law.natural(np.append(rng.normal(0, 0.5, law.coordinates.size - 1), np.sqrt(variance))[None])[0]


@pytest.mark.parametrize("name", ["penalized", "lognormal", fz.Spline(parametric="gamma")], ids=str)
@pytest.mark.parametrize("variance", [0.01, 1.0, 4.0])
def test_the_interpolant_is_the_exact_integral(eyes, monkeypatch, name, variance):
    rng = np.random.default_rng(1)
    law, p = law_at(eyes, name, variance, rng)
    # Groups with a wide range, with zeros, with one value, and with too few clusters to interpolate.
    events = np.repeat([0.0, 1.0, 2.5, 12.0, 3.0, 200.0], [400, 400, 400, 400, 50, 3])
    sums = np.where(events == 3, 2.0, (events + 0.5) * rng.lognormal(0, 1, len(events)))
    sums[:5] = 0.0
    order = rng.permutation(len(events))
    clusters = Clusters(events[None, order], sums[None, order])
    weights = rng.choice([-1.0, 1.0], len(events))
    exact = law.integrate(p, clusters, weights)

    sizes = []
    moments = law.moments
    monkeypatch.setattr(law, "moments", lambda p, own, *rest: sizes.append(len(own)) or moments(p, own, *rest))
    found = law.integral_for_events(events[order])(p, clusters, weights)
    assert max(sizes) < len(events) / 2
    np.testing.assert_allclose(found.value, exact.value, rtol=0, atol=1e-6)
    # Coefficients move a sum in proportion to itself.
    np.testing.assert_allclose(found.by_sums * clusters.sums, exact.by_sums * clusters.sums, rtol=1e-5)
    np.testing.assert_allclose(found.by_parameters, exact.by_parameters, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("odd", [np.nan, np.inf, 1e200, 1e30])
def test_a_wild_sum_spoils_no_other_cluster(eyes, odd):
    law, p = law_at(eyes, "penalized", 1.0, np.random.default_rng(1))
    clusters = Clusters(np.ones((1, 100)), np.append(np.linspace(0.1, 3, 99), odd)[None])
    interpolant = law.integral_for_events(np.ones(100))
    assert isinstance(interpolant, Interpolant)
    found = interpolant(p, clusters)
    np.testing.assert_allclose(found.value, law.integrate(p, clusters).value, atol=1e-6)


def test_clusters_that_borrow_panels_draw_from_their_own_law(eyes):
    rng = np.random.default_rng(1)
    law, p = law_at(eyes, "penalized", 1.0, rng)
    events = np.repeat([0.0, 2.0, 40.0], 30)
    sums = np.tile(np.geomspace(0.3, 3, 30), 3) * (1 + events / 2)
    drawn = np.exp(law.draw_given(p, events, sums, 4000, rng))
    scores = (drawn.mean(axis=0) - law.moments(p, events, sums).mean) / stats.sem(drawn)
    assert abs(scores.mean()) < 4 / np.sqrt(90)
    assert 0.7 < scores.std() < 1.3


def with_options(eyes):
    rng = np.random.default_rng(1)
    return eyes.assign(
        entry=eyes["futime"] * rng.uniform(0, 0.5, len(eyes)) * (rng.random(len(eyes)) < 0.7),
        w=rng.choice([0.5, 1.0, 2.0], len(eyes)),
    )


MODELS = {
    "default": lambda rows: fz.SplineFrailty("Surv(futime, status) ~ type * trt + (1 | id)", rows),
    "no covariate": lambda rows: fz.Model("Surv(futime, status) ~ strata(trt)", rows, "weibull"),
    "weights": lambda rows: fz.Model(EYES + " + s(age) + offset(risk / 9)", rows, frailty="lognormal", weights="w"),
    "truncation": lambda rows: fz.Model(
        "Surv(entry, futime, status) ~ trt + (1 | id)", rows, "gompertz", "penalized", left_truncation=True
    ),
    "intervals": lambda rows: fz.Model("Surv(ceil(futime), status, resolution=1) ~ trt + (1 | id)", rows),
    "surface": lambda rows: fz.AnovaFrailty("Surv(futime, status) ~ time() * trt + (1 | id)", rows),
    "transitions": lambda rows: fz.CompetingRisks(
        "Surv(futime, cause) ~ age + (1 | id)", rows.assign(cause=rows["status"] * (1 + rows["trt"])), hazard="weibull"
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_samplers_likelihood_is_the_exact_one(eyes, lenient, name):
    posterior = MODELS[name](
        with_options(eyes).assign(futime=lambda rows: np.ceil(rows["futime"] * 50) / 50)
    )._posterior
    model, tensors = posterior.built
    rng = np.random.default_rng(2)
    point = {rv: rng.uniform(0.2, 0.6, (1, *rv.type.shape)) for rv in model.free_RVs}
    values = evaluate_draws(tensors, point)
    vectors = [values[key][0].astype(float) for key in ("coefficients", "law", "powers")]
    exact = posterior._parts.marginal(posterior._data)
    fast = SampledLikelihood(exact)
    expected = exact(*vectors)
    for found, wanted in zip(fast(*vectors), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-5)
    assert fast.value(*vectors) == pytest.approx(expected[0], abs=1e-5)
    hazards = exact.predictor.at(vectors[0], exact.offset)
    spans = exact.spans
    at_events = np.bincount(exact.cluster[spans.events], spans.event_weights * hazards.log_hazard, exact.count)
    pointwise = at_events + exact.integrate(exact.channels(hazards), *vectors[1:]).value
    np.testing.assert_allclose(fast.by_cluster(*vectors)[0], pointwise, rtol=0, atol=1e-6)
