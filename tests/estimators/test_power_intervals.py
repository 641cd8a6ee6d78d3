"""A power's interval is held against refits with that power fixed."""

import numpy as np
import pytest

import frailtyzoo as fz
from frailtyzoo.laws._powers import Powers

NAMES = ("death", "death_after_illness")


def illness_death(rows, power):
    model = fz.IllnessDeath("Surv(t1, ill) ~ x + (1 | id)", rows, "Surv(t2, died)", hazard="weibull", power=power)
    return model.estimate(random_seed=1)


@pytest.mark.parametrize("name", NAMES)
def test_the_likelihood_has_fallen_by_half_a_chi_square_at_each_end(lenient, name):
    rows = fz.datasets.simulate_illness_death(random_seed=1)
    others = dict.fromkeys(NAMES, "estimate")
    fit = illness_death(rows, others)
    row = fit.summary().loc[f"{name}.frailty_power[id]"]
    for end in row[["lower", "upper"]]:
        held = illness_death(rows, others | {name: float(end)})
        fall = fit.info["log_marginal_likelihood"] - held.info["log_marginal_likelihood"]
        assert np.sqrt(2 * fall) == pytest.approx(1.96, abs=0.25)


def test_a_power_without_a_limit_says_so(lenient, tmp_path):
    """With a frailty that the test cannot tell from none, any power fits."""
    rows = fz.datasets.simulate_illness_death(200, variance=0.3, random_seed=1)
    fit = illness_death(rows, "estimate")
    assert 0 < fit.info["frailty_test"]["statistic"] < 3.84
    assert any("no limit to death.frailty_power[id]" in text for text in fit.warnings)
    fit.save(tmp_path / "fit.nc")
    lower, upper = fz.load(tmp_path / "fit.nc").summary().loc["death.frailty_power[id]", ["lower", "upper"]]
    assert -8 < lower < -7 and 7 < upper < 8


def test_a_far_power_levels_off_with_the_right_slope():
    powers = Powers(np.array([1.0, np.nan, np.nan, np.nan]), ("a.", "b.", "c."))
    x = np.array([0.7, -6.5, 40.0])
    by_powers = np.array([9.0, 1.0, 2.0, 3.0])
    values = powers.natural(np.vstack([x, x + 1e-6 * np.eye(3)]))
    assert values[0, 1] == 0.7 and np.abs(values).max() <= 8
    np.testing.assert_allclose(powers.gradient(x, by_powers), (values[1:] - values[0]) @ by_powers / 1e-6, atol=1e-5)
