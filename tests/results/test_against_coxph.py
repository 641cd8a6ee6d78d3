"""Tests, residuals and scores against R's survival 3.5-3, whose figures are written here."""

import functools

import numpy as np
import pytest

import frailtyzoo as fz

MODELS = {
    "veteran": ("veteran", "Surv(time, status) ~ celltype + karno + age", {}),
    "breslow": ("veteran", "Surv(time, status) ~ karno + trt + strata(celltype)", {"ties": "breslow"}),
    "basis": ("veteran", "Surv(time, status) ~ ns(karno, 3) + age", {}),
    "spells": ("cgd", "Surv(tstart, tstop, status) ~ treat + age + strata(inherit)", {}),
    "weights": ("retinopathy", "Surv(futime, status) ~ trt + age + cluster(id)", {"weights": "w"}),
    "gamma": ("retinopathy", "Surv(futime, status) ~ trt + age + (1 | id)", {"frailty": "gamma"}),
    "plain": ("retinopathy", "Surv(futime, status) ~ trt + age", {}),
}


@functools.cache
def fitted(name):
    source, formula, options = MODELS[name]
    rows = fz.datasets.load(source)
    rows = rows.assign(w=rows["risk"] / 10) if "weights" in options else rows
    return fz.AdditiveFrailty(formula, rows, **options).estimate(draws=50, random_seed=1)


def test_the_veterans_figures_to_their_printed_digits(table):
    fit = fz.AdditiveFrailty("Surv(time, status) ~ karno + age + trt", table("veteran")).estimate(draws=2)
    found = fit.proportional_hazards_test()
    assert list(found.index) == ["karno", "age", "trt", "GLOBAL"] and list(found) == ["statistic", "df", "p_value"]
    assert found["statistic"].round(3).tolist() == [12.003, 2.100, 0.284, 19.102]
    assert found["df"].tolist() == [1, 1, 1, 3] and found["p_value"].round(5).tolist()[::3] == [0.00053, 0.00026]
    assert round(fit.concordance()["estimate"].iloc[0], 6) == 0.711949


ZPH = {
    ("veteran", "km"): [14.1473, 14.77035, 1.991072, 30.18489],
    ("veteran", "rank"): [14.32764, 15.38566, 1.933446, 30.5629],
    ("veteran", "identity"): [18.00057, 7.422524, 0.8236428, 25.05609],
    ("veteran", "log"): [12.84075, 11.63048, 3.432656, 29.72085],
    ("veteran", np.log): [12.84075, 11.63048, 3.432656, 29.72085],
    ("breslow", "km"): [6.50901, 0.05216508, 6.894396],
    ("breslow", "rank"): [6.88792, 0.0547322, 7.301661],
    ("basis", "km"): [16.90695, 2.933162, 21.31422],
    ("spells", "km"): [0.1753316, 0.0001619729, 0.1763197],
    ("spells", "rank"): [0.005376144, 0.04335434, 0.05069808],
    ("spells", "log"): [1.640612, 0.03927755, 1.675587],
    ("weights", "km"): [0.4852322, 0.4696987, 1.023387],
    ("weights", "rank"): [0.7991356, 0.5350821, 1.48287],
    ("gamma", "km"): [1.273252, 0.5503105, 2.007466],
    ("gamma", "identity"): [1.657515, 0.654697, 2.649928],
}


@pytest.mark.parametrize(("name", "transform"), ZPH)
def test_cox_zph(name, transform):
    found = fitted(name).proportional_hazards_test(transform, robust=False)["statistic"]
    # The two programs stop their searches for the frailty's variance at slightly different values.
    np.testing.assert_allclose(found, ZPH[name, transform], rtol=1e-3 if name == "gamma" else 2e-5)


def test_cox_zph_by_column():
    found = fitted("veteran").proportional_hazards_test(terms=False)
    np.testing.assert_allclose(found["statistic"][:3], [4.985719, 4.688451, 2.247722], rtol=1e-5)
    assert fitted("veteran").proportional_hazards_test()["df"].tolist() == [3, 1, 1, 5]


# Each column's sum of absolute values.
RESIDUALS = {
    ("veteran", "schoenfeld"): [38.26839, 55.3417, 40.63507, 1725.115, 1082.29],
    ("veteran", "scaled_schoenfeld"): [326.9563, 308.3745, 360.9342, 7.268382, 11.28628],
    ("veteran", "score"): [27.50896, 47.18105, 35.68343, 1422.6, 878.6396],
    ("veteran", "dfbeta"): [1.653541, 1.780614, 2.170851, 0.04077578, 0.06819303],
    ("veteran", "dfbetas"): [5.626015, 6.953874, 7.390429, 7.544874, 7.531898],
    ("breslow", "scaled_schoenfeld"): [7.214858, 265.9034],
    ("breslow", "dfbeta"): [0.0405725, 1.692078],
    ("spells", "schoenfeld"): [29.07064, 538.329],
    ("spells", "score"): [43.29862, 755.6264],
    ("spells", "dfbeta"): [2.993545, 0.1435942],
    ("weights", "schoenfeld"): [70.25991, 1950.105],
    ("weights", "score"): [106.2935, 2822.863],
    ("weights", "dfbeta"): [2.991823, 0.08363746],
    ("weights", "dfbetas"): [17.59714, 15.23345],
    ("gamma", "schoenfeld"): [70.37445, 1947.154],
    ("gamma", "score"): [87.11095, 2285.23],
}


@pytest.mark.parametrize(("name", "kind"), RESIDUALS)
def test_residuals(name, kind):
    found = fitted(name).residuals(kind).abs().sum()
    if (name, kind) == ("weights", "dfbetas"):
        # R divides by an error that takes the weights as counts. Ours takes Σw² / Σw of the events' weights as one.
        weights = fz.datasets.load("retinopathy").query("status == 1")["risk"] / 10
        found *= np.sqrt((weights**2).sum() / weights.sum())
    np.testing.assert_allclose(found, RESIDUALS[name, kind], rtol=1e-3 if name == "gamma" else 2e-5)


def test_influence_is_the_collapsed_dfbeta_and_gives_the_sandwich():
    fit = fitted("weights")
    found = fit.influence()
    np.testing.assert_allclose(found.loc[5], [0.001306346, -0.000198077], rtol=2e-5)
    np.testing.assert_allclose(found.abs().sum(), [1.585647, 0.06223247], rtol=2e-5)
    np.testing.assert_allclose(np.linalg.norm(found, axis=0), fit.summary()["sd"], rtol=1e-5)


def test_the_plot_shows_the_scaled_residuals_of_cox_zph():
    panels = fitted("veteran").plot_proportional_hazards()
    sums = [np.abs(ax.collections[0].get_offsets()[:, 1]).sum() for ax in panels]
    np.testing.assert_allclose(sums, [308.3218, 6.824897, 11.31002], rtol=2e-5)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("veteran", {}, [0.73495, 0.02216511, 8804]),
        ("veteran", {"horizon": 100}, [0.768636, 0.02517243]),
        ("breslow", {}, [0.6995203, 0.02507003, 2293]),
        ("spells", {"cluster": "id"}, [0.6628778, 0.04282521, 4003]),
        ("weights", {}, [0.5923116, 0.02369446, 42322.71]),
    ],
)
def test_concordance(name, options, expected):
    np.testing.assert_allclose(fitted(name).concordance(**options).iloc[0, : len(expected)], expected, rtol=1e-6)


def test_concordance_on_new_rows_and_with_frailties(table):
    rows = table("veteran")
    fit = fz.AdditiveFrailty("Surv(time, status) ~ karno + age", rows[::2]).estimate(draws=2)
    np.testing.assert_allclose(fit.concordance(rows[1::2]).iloc[0, :2], [0.7306034, 0.03050168], rtol=1e-6)
    paired = fitted("gamma")
    assert paired.concordance(frailty="cluster").iloc[0, 0] == pytest.approx(0.8476689, abs=1e-4)
    np.testing.assert_allclose(paired.concordance().loc["within[id]"][:2], [0.7477477, 0.08244486], rtol=1e-5)


def test_wald_tests():
    fit = fitted("veteran")
    np.testing.assert_allclose(fit.test("celltype").iloc[0, :2], [17.68689, 3], rtol=1e-5)
    assert fit.test(["celltype", "karno", "age"]).loc["together", "statistic"] == pytest.approx(60.32194, rel=1e-5)
    assert fitted("weights").test(["trt", "age"]).loc["together", "statistic"] == pytest.approx(27.8887, rel=1e-5)
    expected = [0.003827745, 0.08033999, 6.617624e-05, 3.143211e-09, 0.5051183]
    np.testing.assert_allclose(fit.summary(exponentiate=True, p_values=True)["p_value"], expected, rtol=1e-4)


def test_the_brier_score_under_the_weights_of_rttright():
    np.testing.assert_allclose(fitted("plain").brier_score([48, 24])["estimate"], [0.1938376, 0.2292312], rtol=1e-6)


def test_calibration_and_numbers_at_risk_are_those_of_survfit(eyes):
    fit = fz.AdditiveFrailty("Surv(futime, status) ~ trt", eyes).estimate(draws=2)
    expected = [[0.291338, 0.03466347, 0.2294838, 0.3655013], [0.5278584, 0.03870814, 0.4543775, 0.6053125]]
    np.testing.assert_allclose(fit.calibration(48).iloc[:, -4:], expected, rtol=1e-6)
    assert fit.numbers_at_risk("trt", [0, 24, 48, 60]).to_numpy().tolist() == [[197, 116, 53, 22], [197, 143, 75, 33]]
    by_type = fz.AdditiveFrailty("Surv(futime, status) ~ type + cluster(id)", eyes).estimate(draws=2).calibration(48)
    np.testing.assert_allclose(by_type["sd"].sort_values(), [0.04025782, 0.04047912], rtol=1e-6)
