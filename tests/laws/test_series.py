"""AR1(within=): a series of frailties for each subject."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from helpers import numeric_gradient, value_and_gradient

import frailtyzoo as fz
from frailtyzoo.laws._series import Series

FORMULA = "Surv(start, stop, event) ~ x + (1 | id:k)"
WITHIN = {"id:k": fz.AR1(within="id")}
QUICK = {"draws": 50, "random_seed": 1}
PERIODS = np.array([0, 1, 2, 4])


def dense(owner, steps, correlation):
    return (owner[:, None] == owner) * correlation ** np.abs(steps[:, None] - steps)


@pytest.fixture(scope="module")
def rows():
    """Poisson recurrences in four periods of length 1, one step being skipped, in shuffled rows."""
    rng = np.random.default_rng(1)
    spells = []
    for subject, frailties in enumerate(rng.multivariate_normal(np.zeros(4), dense(0 * PERIODS, PERIODS, 0.7), 30)):
        for k, frailty in zip(PERIODS, frailties, strict=True):
            edges = k + np.concatenate([[0], np.sort(rng.random(rng.poisson(2 * np.exp(frailty)))), [1]])
            spells += [(subject, k, edges[j], edges[j + 1], j < len(edges) - 2) for j in range(len(edges) - 1)]
    table = pd.DataFrame(spells, columns=["id", "k", "start", "stop", "event"])
    return table.assign(x=table["id"] % 2).sample(frac=1, random_state=1)


@pytest.fixture(scope="module")
def fit(rows):
    return fz.AdditiveFrailty(FORMULA, rows, covariance=WITHIN).estimate(**QUICK)


def with_matrix(rows, correlation):
    clusters = rows[["id", "k"]].drop_duplicates()
    labels = clusters["id"].astype(str) + ":" + clusters["k"].astype(str)
    matrix = pd.DataFrame(dense(*clusters.to_numpy().T, correlation), labels, labels)
    return fz.AdditiveFrailty(FORMULA, rows, covariance={"id:k": matrix}).estimate(**QUICK)


@pytest.mark.parametrize("correlation", [-0.8, 0.0, 0.6])
def test_the_root_and_its_graph_are_those_of_the_dense_matrix(correlation):
    owner = np.array([2, 0, 2, 2, 1, 0, 2, 2, 2])
    steps = np.array([7, 3, 1, 2, 5, 0, 9, 4, 10])
    series = Series("id", owner, steps)
    root = series.root(correlation).toarray()
    np.testing.assert_allclose(root @ root.T, dense(owner, steps, correlation), atol=1e-10)
    at = np.append(correlation, np.linspace(-1, 2, 9))

    def slow(x):
        return np.sin(series.root(x[0]) @ x[1:]).sum()

    value, gradient = value_and_gradient(lambda x: pt.sin(series.mixed(x[0], x[1:])).sum(), 10)(at)
    assert value == pytest.approx(slow(at))
    np.testing.assert_allclose(gradient, numeric_gradient(slow, at), atol=1e-6)


def test_a_given_correlation_is_a_known_matrix(rows):
    given = fz.AdditiveFrailty(FORMULA, rows, covariance={"id:k": fz.AR1(0.5, within="id")}).estimate(**QUICK)
    np.testing.assert_allclose(given.summary()["estimate"], with_matrix(rows, 0.5).summary()["estimate"], rtol=1e-4)


def test_the_estimate_maximises_the_likelihood_over_known_matrices(rows, fit):
    correlation = fit.summary().loc["ar1_corr[id:k]", "estimate"]
    below, at, above = (
        with_matrix(rows, correlation + step).info["log_marginal_likelihood"] for step in (-0.05, 0, 0.05)
    )
    assert fit.info["log_marginal_likelihood"] == pytest.approx(at, abs=1e-3) and at > max(below, above)


def test_the_prior_correlates_a_subjects_frailties_and_no_others(rows):
    priors = {"ar1_corr[id:k]": fz.priors.Beta(800, 200)}
    prior = fz.AdditiveFrailty(FORMULA, rows, covariance=WITHIN, priors=priors).sample_prior(2000, random_seed=1)
    drawn = prior._state.parameters
    standard = drawn["effects_0"][:, :8, 0] / np.sqrt(drawn["covariance_0"][:, 0])
    np.testing.assert_allclose(np.cov(standard.T), dense(np.repeat([0, 1], 4), np.tile(PERIODS, 2), 0.6), atol=0.1)


def test_a_loaded_fit_answers_alike_and_simulates_series(rows, fit, tmp_path, lenient):
    fit.save(tmp_path / "fit.nc")
    loaded = fz.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert "Correlation of neighbouring log frailties (id:k)" in loaded.table()
    simulated = loaded.simulate(10, data=rows, random_seed=1)
    counts = np.log1p(simulated.pivot_table("sim_event", ["sim_draw", "id"], "k", "sum"))
    # Independent frailties would give 0, with a standard error of 0.06.
    assert counts[0].corr(counts[1]) > 0.25


def test_the_subject_is_the_owner_of_the_series(rows, fit):
    """Subjects count once, from their entry, and a gap clock runs on when a period ends."""
    np.testing.assert_allclose(
        fit.standardize([0.5])["estimate"], fit.predict({"x": [0, 1]}, 0.5)["estimate"].mean(), rtol=1e-3
    )
    paper = {"id": [1, 1, 1, 2, 2], "k": [1, 2, 2, 1, 2], "start": [0, 4, 6, 0, 4], "stop": [4, 6, 8, 4, 8]}
    paper |= {"event": [0, 1, 0, 1, 1]}
    model = fz.Model("Surv(start, stop, event) ~ (1 | id:k)", paper, "cox", "lognormal", clock="gap", covariance=WITHIN)
    np.testing.assert_array_equal([model._data.start, model._data.stop], [[0, 4, 0, 0, 0], [4, 6, 2, 4, 4]])


@pytest.mark.parametrize(
    ("grouping", "within"), [("k:id", "id"), ("centre:number:k", "number"), ("id:week", "id"), ("serial", "id")]
)
def test_other_spellings_of_the_series_give_the_same_fit(rows, fit, grouping, within):
    rows = rows.assign(centre=rows["id"] // 10, number=rows["id"] % 10, week="wk" + (rows["k"] + 8).astype(str))
    model = fz.AdditiveFrailty(
        f"Surv(start, stop, event) ~ x + (1 | {grouping})",
        rows.assign(serial=5 * rows["id"] + rows["k"]),
        covariance={grouping: fz.AR1(within=within)},
    )
    np.testing.assert_allclose(model.estimate(**QUICK).summary()["estimate"], fit.summary()["estimate"], rtol=1e-3)


def test_a_frailty_for_each_gap_is_no_cluster_of_one_row(table):
    covariance = {"id:enum": fz.AR1(within="id")}
    model = fz.GapTimeFrailty("Surv(tstart, tstop, status) ~ (1 | id:enum)", table("cgd"), covariance=covariance)
    assert "id:enum AR(1) within id" in repr(model) and not model._data.notes


def test_one_series_through_several_subjects_warns(rows):
    with pytest.warns(fz.DataWarning, match=r"'0:4' is followed by '1:0'.*AR1\(within='id'\)"):
        fz.AdditiveFrailty(FORMULA, rows, covariance={"id:k": fz.AR1()})
    rows = rows.assign(serial=5 * rows["id"] + rows["k"])
    with pytest.warns(fz.DataWarning, match="'4' is followed by '5'"):
        fz.AdditiveFrailty(
            "Surv(start, stop, event) ~ (1 | serial)", rows, subject="id", covariance={"serial": fz.AR1()}
        )
    fz.AdditiveFrailty("Surv(start, stop, event) ~ (1 | k)", rows, subject="id", covariance={"k": fz.AR1()})


@pytest.mark.parametrize(
    ("grouping", "within", "message"),
    [
        ("id", "id", r"Write \(1 \| id:k\)"),
        ("id:k", "ID_", "no column 'ID_'"),
        ("k", "id", "id must be the same throughout a cluster of k"),
        ("id:x", "id", "Each id has one cluster"),
        ("id:k", "partly", "partly is missing in rows"),
        ("id:k", ["id"], "must name one column"),
    ],
)
def test_a_series_that_cannot_be_is_refused(rows, grouping, within, message):
    rows = rows.assign(partly=rows["id"].where(rows["id"] > 0))
    with pytest.raises(ValueError, match=message):
        covariance = {grouping: fz.AR1(within=within)}
        fz.AdditiveFrailty(f"Surv(start, stop, event) ~ (1 | {grouping})", rows, covariance=covariance)
