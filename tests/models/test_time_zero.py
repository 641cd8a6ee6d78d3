"""Under Cox's baseline only the order of the times counts, also where the first of them is 0."""

import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz

QUICK = {"draws": 20, "random_seed": 1}


@pytest.fixture(scope="module")
def rows():
    """Of 100 subjects, 30 have each cause at time 0 and 5 are censored then."""
    rng = np.random.default_rng(0)
    time = np.append(np.zeros(65), rng.integers(1, 8, 35))
    cause = np.concatenate([[1] * 30, [2] * 30, [0] * 5, rng.integers(0, 3, 35)])
    return pd.DataFrame({"time": time, "cause": cause, "x": rng.normal(size=100), "row": np.arange(100)})


def test_everybody_is_at_risk_of_every_cause_at_time_zero(rows):
    fit = fz.CompetingRisks("Surv(time, cause) ~ 1", rows, hazard="cox", ties="breslow").estimate(**QUICK)
    np.testing.assert_allclose(fit.predict({}, 0, kind="cumulative_hazard")["estimate"], [0.3, 0.3])
    np.testing.assert_allclose(fit.check_incidence(times=[0], draws=2)["observed"], [0.3, 0.3])


@pytest.mark.parametrize(
    "model",
    [
        lambda rows: fz.CompetingRisks("Surv(time, cause) ~ x", rows, hazard="cox"),
        lambda rows: fz.CompetingRisks("Surv(time, cause) ~ x", rows.query("row < 30 or row >= 60"), hazard="cox"),
        lambda rows: fz.Model("Surv(time, cause == 1) ~ x", rows, "cox"),
    ],
    ids=["both causes at 0", "one cause at 0", "one kind of event"],
)
def test_adding_one_to_every_time_changes_nothing(rows, model):
    early, late = (model(rows.assign(time=rows["time"] + shift)).estimate(**QUICK) for shift in (0, 1))
    np.testing.assert_allclose(early.summary(), late.summary())
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(early.predict({"x": 1}, [0, 3])[columns], late.predict({"x": 1}, [1, 4])[columns])
    assert early.residuals().shape == late.residuals().shape


def test_a_history_without_time_at_risk_is_refused_by_name(rows, lenient):
    fit = fz.Model("Surv(time + 1, cause == 1) ~ (1 | floor(row / 5))", rows, "cox").estimate(**QUICK)
    with pytest.raises(fz.DataError, match="history has no time at risk"):
        fit.predict({}, 3, history={"time": [-1], "cause": [0]})
