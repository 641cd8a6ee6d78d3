"""What the models must get right before any curve is drawn: where a hazard begins, slopes, and resamples."""

import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz


@pytest.fixture(scope="module")
def slopes():
    rng = np.random.default_rng(3)
    g = np.repeat(range(40), 20)
    x = rng.normal(size=800)
    u = rng.normal(size=(40, 2)) * [0.5, 0.4]
    return pd.DataFrame({"g": g, "e": 1, "x": x, "t": rng.exponential(size=800) / np.exp(u[g, 0] + u[g, 1] * x)})


@pytest.mark.parametrize("model", [fz.AdditiveFrailty, fz.AnovaFrailty])
@pytest.mark.parametrize("frailty", ["marginal", "cluster"])
def test_a_random_slope_ignores_where_its_zero_lies(slopes, lenient, model, frailty):
    found = [
        model("Surv(t, e) ~ age + (1 + age | g)", slopes.assign(age=zero + unit * slopes["x"]))
        .estimate(random_seed=1, draws=200)
        .predict({"age": [zero, zero + unit], "g": 3}, 1, frailty=frailty)
        for zero, unit in ((0, 1), (60, 10))
    ]
    pd.testing.assert_frame_equal(*found, atol=2e-3)
    if frailty == "marginal":
        # E exp(-exp(b)) is 0.37 for a normal b with deviation 0.5.
        assert found[1]["estimate"][0] == pytest.approx(0.37, abs=0.04)
        assert found[1]["lower"][0] < 0.37 < found[1]["upper"][0] < 0.5


def test_a_huge_variance_gets_a_comment(slopes):
    with pytest.warns(fz.DataWarning, match=r"frailty_var\[g\] is [\d,]+\. So large"):
        fit = fz.AdditiveFrailty("Surv(t, e) ~ age + (1 + age | g)", slopes.assign(age=9 + slopes["x"])).estimate()
    assert "So large" in repr(fit)


def test_a_resample_without_a_level_is_a_failure(table):
    lung = table("lung").dropna(subset=["inst", "ph.ecog"])
    model = fz.AdditiveFrailty("Surv(time, status == 2) ~ C(ph.ecog)", lung)
    with pytest.warns(fz.ConvergenceWarning, match=r"says nothing of C\(ph.ecog\)\[3\]"):
        fit = model.estimate(bootstrap=60, random_seed=1, progressbar=False)
    # One patient has that level, and a resample misses him with probability 1 / e.
    assert 12 <= fit.info["bootstrap_failures"] <= 33
    assert (fit.idata.posterior["coef"][0, :, -1] > 0.5).all()


def test_a_resample_without_a_stratum_keeps_its_hazard(table):
    trial = table("veteran").assign(site=lambda rows: np.arange(len(rows)) == 0)
    model = fz.AdditiveFrailty("Surv(time, status) ~ karno + strata(site)", trial)
    fit = model.estimate(bootstrap=40, random_seed=1, progressbar=False)
    assert fit.info["bootstrap_failures"] == 0
    assert (fit.predict_draws({"karno": 60, "site": True}, 72, "cumulative_hazard") > 0).all()
