"""One contract for every class under each of its methods."""

import pickle
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import SHORT

import frailtyzoo as fz

CGD = "Surv(tstart, tstop, status) ~ treat + {} + (1 | id)"
NEW = pd.DataFrame({"treat": ["rIFN-g", "placebo"], "age": [10, 20], "id": [2, 1], "inherit": "X-linked"})
MODELS = {
    "spline": lambda rows: fz.SplineFrailty(CGD.format("age"), rows),
    "additive": lambda rows: fz.AdditiveFrailty(CGD.format("s(age)"), rows),
    "anova": lambda rows: fz.AnovaFrailty(CGD.format("time() * age"), rows),
    "gap-time": lambda rows: fz.GapTimeFrailty(CGD.format("s(age)"), rows),
    "bivariate": lambda rows: fz.BivariateFrailty(CGD.format("age"), rows, process="inherit"),
}
METHODS = {
    "sample": lambda model: model.sample(**SHORT | {"draws": 100}),
    "estimate": lambda model: model.estimate(draws=200, random_seed=1, progressbar=False),
    "bootstrap": lambda model: model.estimate(
        bootstrap=40,
        random_seed=1,
        progressbar=False,
        **{"method": "quadrature"} if isinstance(model, fz.GapTimeFrailty) else {},
    ),
}
CASES = [(name, method) for name in MODELS for method in METHODS if name != "spline" or method == "sample"]


@pytest.fixture(scope="module", params=CASES, ids="-".join)
def fit(request, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return METHODS[request.param[1]](MODELS[request.param[0]](table("cgd")))


def is_ordered(frame):
    """The estimate lies in its interval, and by Chebyshev that holds 95% within 6.4 deviations each way."""
    inside = frame["estimate"].between(frame["lower"] - 1e-9, frame["upper"] + 1e-9)
    return (inside & (frame["upper"] - frame["lower"] <= 12.8 * frame["sd"] + 1e-9)).all()


def test_summary_and_arviz(fit):
    table, ratios, narrow = fit.summary(), fit.summary(exponentiate=True), fit.summary(0.5)
    row = next(name for name in table.index if name.endswith("treat[rIFN-g]"))
    assert list(table.columns) == ["estimate", "sd", "lower", "upper"] + ["ess_bulk", "ess_tail", "r_hat"] * (
        fit.method == "posterior"
    )
    assert table.loc[row, "lower"] < narrow.loc[row, "lower"] < table.loc[row, "estimate"] < 0
    assert ratios.loc[row, "upper"] == pytest.approx(np.exp(table.loc[row, "upper"]))
    assert fit.idata.posterior.attrs["draws_are"] == fit.method and row in fit.idata.posterior["term"]
    assert len(table) <= len(az.summary(fit.idata, kind="stats")) < 20
    assert row in repr(fit) and "<table" in fit._repr_html_()


def test_frailties_and_heterogeneity(fit, table):
    rows = table("cgd")
    frailties = fit.frailties().query("term != 'autosomal'").set_index("cluster")
    events = rows.query("inherit == 'X-linked'").groupby("id")["status"].sum()
    assert (
        frailties["estimate"][events.index[events > 1]].min() > frailties["estimate"][events.index[events == 0]].max()
    )
    found = fit.heterogeneity()
    assert is_ordered(found)
    # Two simulated clusters of the fitted law: their ratio's median, and the concordance of their members.
    point = fit._state.point
    if point is not None:
        log_ratio = np.sqrt(2 * point["covariance_0"][0, 0, 0]) * np.random.default_rng(0).normal(size=200_000)
        expected = [np.mean(np.tanh(log_ratio / 2) ** 2), np.exp(np.median(np.abs(log_ratio)))]
        np.testing.assert_allclose(found["estimate"][:2], expected, rtol=0.015)
    else:
        assert 0.02 < found["estimate"][0] < 0.45 and 1.2 < found["estimate"][1] < 5


@pytest.mark.parametrize("frailty", ["marginal", "cluster", "none"])
def test_predictions_are_consistent(fit, frailty):
    tidy = fit.predict(NEW, [200, 0, 50], frailty=frailty)
    assert list(tidy.columns) == ["row", "time", "estimate", "sd", "lower", "upper"] and is_ordered(tidy)
    assert tidy[["row", "time"]].to_numpy().tolist() == [[row, time] for row in (0, 1) for time in (0, 50, 200)]
    assert (tidy["estimate"][::3] == 1).all()
    # The treated patient's own frailty is high, so only the other curves must be in the treatment's order.
    assert frailty == "cluster" or tidy["estimate"][2] > tidy["estimate"][5]
    times = np.linspace(0, 300, 601)
    draws = {
        kind: fit.predict_draws(NEW, times, kind, frailty)
        for kind in ("survival", "cumulative_hazard", "hazard", "log_hazard")
    }
    assert (
        draws["survival"].dims == ("chain", "draw", "row", "time") and (draws["survival"].diff("time") <= 1e-12).all()
    )
    np.testing.assert_allclose(draws["survival"], np.exp(-draws["cumulative_hazard"]))
    np.testing.assert_allclose(draws["hazard"], np.exp(draws["log_hazard"]))
    np.testing.assert_allclose(
        draws["hazard"].integrate("time").median(("chain", "draw")),
        draws["cumulative_hazard"][..., -1].median(("chain", "draw")),
        rtol=0.15,
    )
    np.testing.assert_allclose(draws["survival"].sel(time=200).quantile(0.975, ("chain", "draw")), tidy["upper"][2::3])


def test_answers(fit):
    arms = [{"treat": "rIFN-g"}, {"treat": "placebo"}]
    assert (fit.contrast(200, *arms)["estimate"] > 0).all() and (
        fit.hazard_ratio(NEW[:1], NEW[1:], 100)["estimate"] < 1
    ).all()
    assert fit.restricted_mean(NEW, 300)["estimate"].between(100, 300).all() and is_ordered(
        fit.expected_events(NEW, [100, 300])
    )
    assert (fit.median_survival(NEW, quantile=0.1)["estimate"].diff().dropna() < 0).all()


def test_checks(fit, table):
    assert (fit.check(draws=40, random_seed=1).loc["survival", "p_value"] > 0.03) and len(
        fit.simulate(2, random_seed=1)
    ) > 200
    assert abs(fit.residuals().sum()) < 12 and fit.residuals("deviance").index.equals(table("cgd").index)


def test_plots_take_and_return_axes(fit):
    plots = [
        fit.plot_hazard,
        fit.plot_survival,
        fit.plot_frailty_density,
        fit.plot_frailties,
        fit.plot_residuals,
        lambda ax: fit.plot_check(draws=10, ax=ax),
    ]
    plots += [fit.plot_prior_posterior] * (fit.method == "posterior")
    plots += [lambda ax: fit.plot_effect("s(age)", ax=ax)] * ("s(age)" in fit.formula)
    for plot in plots:
        ax = plt.subplots()[1]
        assert plot(ax=ax) is ax and ax.has_data() and ax.get_xlabel()


def test_saving_and_loading(fit, table, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for again in (fz.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(again) == repr(fit) and again.info.keys() == fit.info.keys()
        pd.testing.assert_frame_equal(again.frailties(), fit.frailties())
        pd.testing.assert_frame_equal(
            again.predict(NEW, [30, 90], frailty="cluster"), fit.predict(NEW, [30, 90], frailty="cluster")
        )
        pd.testing.assert_series_equal(again.residuals(data=table("cgd")), fit.residuals())
    with pytest.raises(fz.DataError, match="none of your rows"):
        fz.load(tmp_path / "fit.nc").residuals()


@pytest.mark.parametrize("name", MODELS)
def test_models_show_themselves_and_simulate_from_the_prior(table, lenient, name):
    model = MODELS[name](table("cgd"))
    assert "203 rows, 76 events" in repr(model) and "<table" in model._repr_html_()
    narrow = model.sample_prior(50, random_seed=1)
    assert narrow.method == "prior" and narrow.predict(NEW, 100)["estimate"].between(0, 1).all()
    assert set(narrow.simulate(3, random_seed=1)["sim_draw"]) == {0, 1, 2}
