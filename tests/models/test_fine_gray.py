"""FineGray against R, and against Cox's model on its risk sets written out."""

import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz

QUICK = {"draws": 20, "random_seed": 1}


@pytest.fixture(scope="module")
def mgus(table):
    rows = table("mgus2")
    return rows.assign(cause=rows["death"].map({0: "censored", 1: "death"}).mask(rows["pstat"] == 1, "progression"))


@pytest.fixture(scope="module")
def fit(mgus):
    return fz.FineGray("Surv(ptime, cause) ~ age + sex", mgus, event="progression").estimate(**QUICK)


def test_mgus2_matches_r(fit):
    expected = [[-0.017302, 0.005703], [-0.259757, 0.185635]]
    assert fit.summary().loc[["age", "sex[M]"], ["estimate", "sd"]].to_numpy() == pytest.approx(
        np.array(expected), abs=1e-6
    )
    assert "Subdistribution hazard ratio" in str(fit.table())


def test_without_covariates_it_is_aalen_and_johansens_incidence(mgus):
    plain = fz.FineGray("Surv(ptime, cause) ~ 1", mgus, "progression").estimate(**QUICK)
    check = plain.check_incidence(times=[60, 120, 240])
    assert check["observed"].to_numpy() == pytest.approx([0.0341, 0.0637, 0.0998], abs=6e-5)
    risks = plain.predict({}, [60, 120, 240], "cumulative_incidence")
    assert risks["estimate"].to_numpy() == pytest.approx([0.0341, 0.0637, 0.0998], abs=2e-4)


def test_it_is_coxs_model_on_every_weighted_risk_set(lenient):
    """With delayed entry, clusters, and too many weights to keep apart."""
    rows = fz.datasets.simulate_competing(40, random_seed=1)
    rows = rows.assign(entry=np.random.default_rng(0).uniform(-1, 1, len(rows)).clip(0)).query("time > entry")
    times = np.sort(rows.query("cause > 0")["time"])
    at_risk = np.array([((rows["entry"] < t) & (t <= rows["time"])).sum() for t in times])
    observed = pd.Series(at_risk / np.cumprod(np.append(1, 1 - 1 / at_risk[:-1])), times)
    events = np.sort(rows.query("cause == 1")["time"])
    further = [
        rows.query("cause == 2 and time < @t").assign(
            w=lambda left, t=t: observed[t] / observed[left["time"]].to_numpy(), entry=t - 1e-6, time=t
        )
        for t in events
    ]
    written = pd.concat([rows.assign(w=1.0), *further])
    twin = fz.Model("Surv(entry, time, cause == 1) ~ x + cluster(g)", written, "cox", weights="w").estimate(**QUICK)
    found = fz.FineGray("Surv(entry, time, cause) ~ x + cluster(g)", rows, event=1).estimate(**QUICK)
    assert found.summary().iloc[0, :2].to_numpy() == pytest.approx(twin.summary().iloc[0, :2].to_numpy(), abs=1e-3)


def test_its_checks_go_by_the_users_rows(fit, mgus, tmp_path):
    assert fit.numbers_at_risk(times=[0, 120]).to_numpy().tolist() == [[1384, (mgus["ptime"] >= 120).sum()]]
    assert fit.calibration(120, groups=1)["estimate"].item() == pytest.approx(0.0637, abs=6e-5)
    assert fit.residuals().index.equals(mgus.index) and fit.residuals().sum() == pytest.approx(0, abs=1e-6)
    assert np.linalg.norm(fit.residuals("dfbeta"), axis=0) == pytest.approx(fit.summary()["sd"].to_numpy())
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fz.load(tmp_path / "fit.nc").brier_score(120, mgus), fit.brier_score(120))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda rows, fit: fit.predict({"age": 70, "sex": "F"}, 60), "kind='cumulative_incidence'"),
        (lambda rows, fit: fit.simulate(), "cannot simulate"),
        (lambda rows, fit: fz.FineGray("Surv(ptime, cause) ~ age", rows, "progresion"), "Did you mean 'progression'"),
        (lambda rows, fit: fz.FineGray("Surv(ptime, cause) ~ (1 | sex)", rows, "death"), r"cluster\(g\)"),
        (lambda rows, fit: fz.FineGray("Surv(ptime, cause) ~ age", rows, "death").sample(), "no posterior"),
    ],
)
def test_refusals(mgus, fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(mgus, fit)
