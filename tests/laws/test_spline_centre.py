"""The shape that the spline law's prior shrinks toward."""

import numpy as np
import pytest
from scipy import stats

import frailtyzoo as fz
from frailtyzoo.priors import Beta, Fixed

FORMULA = "Surv(futime, status) ~ trt + (1 | id)"
U = np.linspace(0.005, 6, 1200)
GAMMA = stats.gamma(4, scale=0.25).pdf(U)
LOGNORMAL = stats.lognorm(np.sqrt(np.log(1.25)), scale=1.25**-0.5).pdf(U)


def centre(eyes, humps, skew):
    values = {"frailty_var": 0.25, "frailty_smoothing_var": 1e-10, "frailty_humps": humps, "frailty_skew": skew}
    model = fz.SplineFrailty(FORMULA, eyes, priors={name: Fixed(value) for name, value in values.items()})
    return model.sample_prior(4, random_seed=1).frailty_density(U)["estimate"].to_numpy()


def distance(first, second):
    return np.trapezoid(np.abs(first - second), U) / 2


@pytest.mark.parametrize("humps, skew, peaks", [(0, 0, 1), (0, 0.99, 1), (1, 0.5, 2), (1000, 0, 2)])
def test_every_centre_has_mean_one_and_the_variance(eyes, humps, skew, peaks):
    density = centre(eyes, humps, skew)
    np.testing.assert_allclose([np.trapezoid(U**k * density, U) for k in range(3)], [1, 1, 1.25], atol=2e-3)
    inner = density[1:-1]
    assert np.sum((inner > density[:-2]) & (inner > density[2:])) == peaks


def test_skew_leads_from_a_gamma_to_a_lognormal(eyes):
    apart = distance(GAMMA, LOGNORMAL)
    assert distance(centre(eyes, 0, 0), GAMMA) < apart / 3
    assert distance(centre(eyes, 0, 0.99), LOGNORMAL) < apart / 3


def held_at_zero(size, **priors):
    rows = fz.datasets.simulate_spline("step", 30, size, random_seed=1)
    return str(fz.SplineFrailty("Surv(time, event) ~ z + (1 | id)", rows, priors=priors)).count("Fixed(value=0)")


def test_the_centre_is_a_gamma_with_few_events_or_a_prior_on_the_smoothing():
    own = fz.priors.InverseGamma(2, 1)
    assert held_at_zero(10) == 0
    assert held_at_zero(2) == 2
    assert held_at_zero(10, frailty_smoothing_var=own) == 2
    assert held_at_zero(10, frailty_smoothing_var=own, frailty_skew=Beta(1, 1)) == 1
    with pytest.raises(ValueError, match="frailty_skew"):
        held_at_zero(10, frailty_skew=Fixed(1.5))
