"""The sampler's short way through a few intervals, against the quadrature."""

import numpy as np
import pytest

from frailtyzoo.laws._choice import law_of
from frailtyzoo.laws._clusters import Clusters, Intervals
from frailtyzoo.laws.integrals._few_intervals import FewIntervals

LAWS = ["gamma", "lognormal", "inverse_gaussian"]


def clusters_of(count, rng):
    """Most have a few intervals. Some have many, fractional weights, or intervals so narrow that terms cancel."""
    sizes = rng.choice([0, 1, 2, 3, 30], count, p=[0.3, 0.3, 0.3, 0.08, 0.02])
    total = sizes.sum()
    hazards = rng.exponential(0.5, total) * rng.choice([1, 1e-9], total, p=[0.98, 0.02])
    intervals = Intervals(hazards, rng.choice([1, 2, 0.5], total, p=[0.9, 0.08, 0.02]), np.append(0, np.cumsum(sizes)))
    return Clusters(rng.poisson(0.3, (1, count)) * 1.0, rng.exponential(1, (1, count)), None, intervals)


@pytest.mark.parametrize("count", [12, 400])
@pytest.mark.parametrize("name", LAWS)
def test_the_sum_over_subsets_is_the_integral(name, count):
    rng = np.random.default_rng(count)
    law = law_of(name)
    clusters = clusters_of(count, rng)
    weights = rng.choice([1.0, -1.0], count)
    for variance in (0.1, 1.5):
        p = np.array([variance])
        with np.errstate(all="ignore"):
            found = FewIntervals(law.integrate, law.integral_for_events, clusters)(p, clusters, weights)
        expected = law.integrate(p, clusters, weights)
        np.testing.assert_allclose(found.value, expected.value, atol=1e-3)
        np.testing.assert_allclose(found.by_sums, expected.by_sums, rtol=1e-3)
        np.testing.assert_allclose(found.by_intervals, expected.by_intervals, rtol=1e-3, atol=1e-5)
        np.testing.assert_allclose(found.by_parameters, expected.by_parameters, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("hazards", [[0.3], [0.2, 3.0], [0.7] * 25])
@pytest.mark.parametrize("name", LAWS)
def test_drawn_frailties_have_the_conditional_mean(name, hazards):
    count = 4000 // len(hazards)
    law = law_of(name)
    p = np.array([1.2])
    ends = np.arange(count + 1) * len(hazards)
    intervals = Intervals(np.tile(hazards, count), np.ones(ends[-1]), ends)
    clusters = Clusters(np.zeros((1, count)), np.full((1, count), 1.5), None, intervals)
    drawn = np.exp(law.draw(p, clusters, 1, np.random.default_rng(1))[0])
    mean = -law.integrate(p, clusters).by_sums[0, 0]
    assert drawn.mean() == pytest.approx(mean, abs=4 * drawn.std() / np.sqrt(count))
