"""The stable and power variance laws, whose cost is quadratic in a cluster's events."""

import numpy as np
import pytest
from scipy import special

import frailtyzoo as fz
from frailtyzoo.laws._tempered import _recurse


def by_logarithms(events, index):
    """log c(D, j), from c(n + 1, j) = c(n, j - 1) + (n - jγ) c(n, j)."""
    row = np.array([-np.inf, 0.0])
    for n in range(1, events):
        stays = row + np.log(n - np.arange(n + 1) * index)
        row = np.logaddexp(np.append(stays, -np.inf), np.append(-np.inf, row))
    return row


@pytest.mark.parametrize("index", [-6.0, -0.5, 1e-6, 0.5, 0.999])
def test_the_coefficients_and_their_slopes_hold_for_many_events(index):
    events, step = 600, 1e-7
    logs, slopes, begins = _recurse(np.array([0, 3, events]), index)
    np.testing.assert_allclose(logs[begins[2] :], by_logarithms(events, index), rtol=1e-11, atol=1e-9)
    differences = (by_logarithms(events, index + step)[1:] - by_logarithms(events, index - step)[1:]) / (2 * step)
    np.testing.assert_allclose(slopes[begins[2] + 1 :], differences, rtol=1e-4, atol=1e-3)
    # c(D, 1) = (1 - γ) (2 - γ) ... (D - 1 - γ).
    assert logs[begins[2] + 1] == pytest.approx(special.gammaln(events - index) - special.gammaln(1 - index))


@pytest.mark.parametrize("method", ["estimate", "sample"])
@pytest.mark.parametrize("law", ["stable", "pvf"])
def test_too_many_events_in_a_cluster_are_refused(eyes, law, method, lenient):
    model = fz.Model("Surv(futime, status) ~ trt + (1 | id)", eyes.assign(n=50_000), "weibull", law, weights="n")
    with pytest.raises(fz.DataError, match=r"at most 20,000 events.*100,000.*frailty='gamma'"):
        getattr(model, method)(progressbar=False)
