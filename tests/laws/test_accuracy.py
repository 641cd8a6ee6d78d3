import itertools

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.interpolate import BSpline

from frailtyzoo.laws._clusters import Clusters
from frailtyzoo.laws._law import FittedLaw
from frailtyzoo.laws._spline_density import place_knots
from frailtyzoo.likelihoods import frailty_integral, lognormal_law

EVENTS = [0, 1, 2, 7, 40, 300, 5000]
VARIANCES = [1e-6, 1e-3, 0.25, 1.0, 10.0]
SCORES = np.linspace(-4, 4, 17)


def clusters():
    pairs = [(d, ratio * max(d, 1)) for d in EVENTS for ratio in (0.01, 0.3, 1.0, 3.0, 50.0)]
    return np.array(pairs, dtype=float).T.copy()


def vector(variance, family, shape, order, share):
    return np.r_[variance, shape, SCORES, [share] * bool(family)] if order else np.array([variance])


def moments(events, sums, variance, family=None, shape=None, order=0, share=1.0):
    """The values, and the derivatives by A, the variance, the share and the shape."""
    p = vector(variance, family, shape, order, share)
    value, mean, gradient = FittedLaw(family, order).law.moments(p, events, sums, np.ones(len(events)))
    size = 0 if shape is None else len(shape)
    return value, -mean, gradient[0], gradient[-1] * bool(order), gradient[1 : 1 + size] if order else np.zeros(size)


def scipy_density(shape, order, variance, scores=SCORES):
    knots, weights, *_ = place_knots(scores, shape, order, variance)
    full = np.r_[[knots[0].real] * (order - 1), knots.real, [knots[-1].real] * (order - 1)]
    return BSpline(full, weights * order / (full[order:] - full[:-order]), order - 1), knots.real


def slow_spline_moment(density, knots, count, total):
    mode = np.clip(count / total, knots[0], knots[-1])
    peak = count * np.log(mode) - total * mode
    reach = 1 / max(abs(count / mode - total), np.sqrt(count) / mode)
    cuts = np.unique(np.clip(np.r_[knots, mode + reach * np.r_[-60:61:3]], knots[0], knots[-1]))
    x, w = np.polynomial.legendre.leggauss(200)
    u = cuts[:-1, None] + np.diff(cuts)[:, None] * (x + 1) / 2
    return peak + np.log(
        np.sum(np.diff(cuts)[:, None] * w / 2 * density(u) * np.exp(count * np.log(u) - total * u - peak))
    )


@pytest.mark.parametrize("variance", VARIANCES)
def test_gamma_matches_high_precision(variance):
    events, sums = clusters()
    with mpmath.workdps(40):
        a = 1 / mpmath.mpf(variance)
        expected = [
            float(mpmath.loggamma(a + d) - mpmath.loggamma(a) + a * mpmath.log(a) - (a + d) * mpmath.log(a + s))
            for d, s in zip(events, sums, strict=True)
        ]
    np.testing.assert_allclose(moments(events, sums, variance, "gamma")[0], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("variance", [*VARIANCES, np.expm1(10.0)])
def test_lognormal_matches_high_precision(variance):
    events, sums = clusters()
    expected = []
    with mpmath.workdps(20):
        v = mpmath.log1p(variance)
        for d, s in zip(events, sums, strict=True):

            def log_integrand(y, d=d, s=s):
                return d * y - s * mpmath.exp(y) - (y + v / 2) ** 2 / (2 * v)

            low, high = -100.0, 100.0
            for _ in range(60):
                mode = (low + high) / 2
                low, high = (mode, high) if d - s * np.exp(mode) - (mode + v / 2) / v > 0 else (low, mode)
            sd, peak = 1 / mpmath.sqrt(s * np.exp(mode) + 1 / v), log_integrand(mpmath.mpf(mode))
            cuts = [mode + sd * k for k in (-40, -10, -3, -1, 0, 1, 2, 4, 10)]
            area = mpmath.quad(lambda y, f=log_integrand, p=peak: mpmath.exp(f(y) - p), cuts, method="gauss-legendre")
            expected.append(float(peak + mpmath.log(area / mpmath.sqrt(2 * mpmath.pi * v))))
    np.testing.assert_allclose(moments(events, sums, variance, "lognormal")[0], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("variance", "order"), list(itertools.product(VARIANCES, [1, 2, 4, 6])))
def test_spline_matches_fine_quadrature_and_has_its_moments(variance, order):
    shape = np.random.default_rng(order).normal(0, 1.5, len(SCORES) + order - 2)
    density, knots = scipy_density(shape, order, variance)
    events, sums = clusters()
    expected = [slow_spline_moment(density, knots, d, s) for d, s in zip(events, sums, strict=True)]
    for chosen in (events >= 0, events <= 2):  # The shared grid depends on the clusters present.
        found = moments(events[chosen], sums[chosen], variance, None, shape, order)[0]
        np.testing.assert_allclose(found, np.array(expected)[chosen], rtol=0, atol=1e-6)
    for power, moment in enumerate([1.0, 0.0, variance]):
        pieces = [
            integrate.fixed_quad(lambda u, p=power: (u - 1) ** p * density(u), *ab, n=8)[0]
            for ab in itertools.pairwise(knots)
        ]
        assert sum(pieces) == pytest.approx(moment, rel=1e-7, abs=1e-12)


def test_spline_without_departures_is_nearly_gamma():
    events, sums = np.array([0.0, 1, 2, 2]), np.array([1.0, 0.5, 1, 3])
    for variance in (0.1, 0.5, 1.0):
        spline = moments(events, sums, variance, None, np.zeros(19), 4)[0]
        np.testing.assert_allclose(spline, moments(events, sums, variance, "gamma")[0], atol=0.03)


LAWS = {
    "gamma": ("gamma", 0),
    "lognormal": ("lognormal", 0),
    "spline": (None, 4),
    "steps": (None, 1),
    "mixed": ("lognormal", 4),
}


@pytest.mark.parametrize("variance", [1e-3, 0.7, 6.0])
@pytest.mark.parametrize("law", LAWS)
def test_gradients_match_finite_differences(law, variance):
    family, order = LAWS[law]
    rng = np.random.default_rng(0)
    events, sums = np.array([0.0, 1, 3, 20, 400]), np.array([0.7, 0.2, 5.0, 11.0, 600.0])
    shape = rng.normal(size=len(SCORES) + order - 2)
    towards = rng.normal(size=len(shape))

    def total(sums=sums, variance=variance, share=0.4, shape=shape):
        return moments(events, sums, variance, family, shape, order, share)[0]

    _, by_sums, by_variance, by_share, by_shape = moments(events, sums, variance, family, shape, order, 0.4)
    h = 1e-5
    close = {"rtol": 2e-5, "atol": 2e-6}
    np.testing.assert_allclose(
        by_sums * sums, (total(sums=sums * (1 + h)) - total(sums=sums * (1 - h))) / (2 * h), **close
    )
    change = total(variance=variance * (1 + h)) - total(variance=variance * (1 - h))
    np.testing.assert_allclose(by_variance * variance, change.sum() / (2 * h), **close)
    np.testing.assert_allclose(by_share, (total(share=0.4 + h) - total(share=0.4 - h)).sum() / (2 * h), **close)
    change = total(shape=shape + h * towards) - total(shape=shape - h * towards)
    np.testing.assert_allclose(by_shape @ towards, change.sum() / (2 * h), **close)


@pytest.mark.parametrize(("count", "total"), [(0, 0.0), (2, 0.8), (200, 150.0)])
@pytest.mark.parametrize("law", ["gamma", "lognormal", "spline", "mixed"])
def test_frailties_are_drawn_from_their_conditional_law(law, count, total):
    family, order = LAWS[law]
    rng = np.random.default_rng(1)
    shape = rng.normal(size=19)
    cluster = Clusters(np.full((1, 1), float(count)), np.full((1, 1), total))
    drawn = FittedLaw(family, order).law.draw(vector(0.8, family, shape, order, 0.4), cluster, 4000, rng)[:, 0]
    u = np.exp(np.linspace(-18, 7, 100_000))
    spline, knots = scipy_density(shape, 4, 0.8)
    densities = {
        "gamma": stats.gamma(1 / 0.8, scale=0.8).pdf(u),
        "lognormal": stats.lognorm(np.sqrt(np.log(1.8)), scale=1.8**-0.5).pdf(u),
        "spline": spline(u) * (u > knots[0]) * (u < knots[-1]),
    }
    densities["mixed"] = 0.4 * densities["spline"] + 0.6 * densities["lognormal"]
    tilt = (count + 1) * np.log(u) - total * u
    cdf = np.cumsum(densities[law] * np.exp(tilt - tilt.max()))
    assert stats.kstest(drawn, lambda y: np.interp(y, np.log(u), cdf / cdf[-1])).pvalue > 1e-3


@pytest.mark.parametrize("total", [1e9, 1e11, 1e100])
@pytest.mark.parametrize("variance", [0.0, 1e-12, 1e-3])
def test_lognormal_integral_for_a_huge_hazard_and_a_tiny_variance(total, variance):
    # Laplace's method by Lambert's W, whose error is below that of rounding here. No variance is taken as 1e-30.
    log_variance = max(np.log1p(variance), 1e-30)
    w = float(mpmath.lambertw(total * log_variance * np.exp(-log_variance / 2)).real)
    value = frailty_integral([0], [total], lognormal_law(variance)).eval(mode="FAST_COMPILE")
    assert value == pytest.approx(-(w**2 + 2 * w) / (2 * log_variance) - np.log1p(w) / 2, rel=1e-8)
