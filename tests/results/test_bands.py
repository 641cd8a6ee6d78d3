"""Simultaneous bands, and the bands of smooth effects."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import frailtyzoo as fz
from frailtyzoo.results._bands import level_of
from frailtyzoo.results._summary import summarise

TIMES = np.linspace(0, 70, 36)
ENDS = ["lower", "upper"]


@pytest.fixture(scope="module")
def fit():
    eyes = fz.datasets.load("retinopathy")
    return fz.AdditiveFrailty("Surv(futime, status) ~ trt + s(age) + (1 | id)", eyes).estimate(random_seed=1)


@pytest.mark.parametrize(("kind", "scale"), [("difference", np.asarray), ("ratio", np.exp)])
def test_independent_points_get_sidaks_band(kind, scale):
    draws = scale(np.random.default_rng(0).normal(size=(40_000, 10)))
    band = summarise(draws, None, level_of(0.9, True, kind))[:, 2:]
    edge = stats.norm.ppf((1 + 0.9 ** (1 / 10)) / 2)
    np.testing.assert_allclose(band if kind == "difference" else np.log(band), [[-edge, edge]] * 10, atol=0.06)


def test_a_band_holds_fresh_skewed_curves():
    walks = np.random.default_rng(1).gamma(0.7, 0.1, size=(22_000, 3, 30)).cumsum(axis=2)
    band = summarise(np.exp(-walks[:2000]), None, level_of(0.95, True, "survival"))
    fresh = np.exp(-walks[2000:])
    np.testing.assert_allclose(
        ((band[..., 2] <= fresh) & (fresh <= band[..., 3])).all(axis=2).mean(axis=0), 0.95, atol=0.015
    )


def test_each_row_holds_that_share_of_its_drawn_curves(fit):
    new = {"trt": [0, 1], "age": 20}
    draws = fit.predict_draws(new, TIMES).to_numpy()[0]
    pointwise, band = (fit.predict(new, TIMES, simultaneous=whole) for whole in (False, True))
    lower, upper = band[ENDS].to_numpy().T.reshape(2, 2, -1)
    np.testing.assert_allclose(((lower <= draws) & (draws <= upper)).all(axis=2).mean(axis=0), 0.95, atol=0.002)
    assert band["lower"].between(0, pointwise["lower"]).all() and band["upper"].between(pointwise["upper"], 1).all()
    assert band.drop(columns=ENDS).equals(pointwise.drop(columns=ENDS))
    cumulative = fit.predict(new, TIMES, "cumulative_hazard", simultaneous=True)
    np.testing.assert_allclose(np.exp(-cumulative[ENDS[::-1]]), band[ENDS], atol=1e-4)


def test_a_constant_ratio_needs_no_wider_band(fit):
    sides = ({"trt": 1, "age": 20}, {"trt": 0, "age": 20}, TIMES[1:-5])
    np.testing.assert_allclose(fit.hazard_ratio(*sides, simultaneous=True), fit.hazard_ratio(*sides), rtol=0.01)


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("effect", ("s(age)",)),
        ("standardize", (TIMES[::4], {"trt": 1})),
        ("contrast", (TIMES[::4], {"trt": 1}, {"trt": 0})),
        ("predict_path", ({"start": [0, 20], "trt": [0, 1], "age": 20}, TIMES)),
        ("hazard_ratio", ({"trt": 1, "age": 20}, {"trt": 0, "age": 20}, TIMES[1:-5], "marginal")),
    ],
)
def test_every_curve_has_one(fit, method, arguments):
    pointwise, band = (getattr(fit, method)(*arguments, simultaneous=whole)[ENDS].to_numpy() for whole in (False, True))
    assert 1.03 < np.diff(band).sum() / np.diff(pointwise).sum() < 1.8


def test_plots_draw_it(fit):
    ax = fit.plot_effect("s(age)", simultaneous=True, ax=Figure().subplots())
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == fit.effect("s(age)", simultaneous=True)["upper"].max()
    for plot in (fit.plot_survival, fit.plot_hazard):
        narrow, wide = (plot(simultaneous=whole, ax=Figure().subplots()).collections[0] for whole in (False, True))
        assert wide.get_paths()[0].vertices[:, 1].min() < narrow.get_paths()[0].vertices[:, 1].min()
    with pytest.raises(ValueError, match="simultaneous='yes' must be True or False"):
        fit.predict({"trt": 0, "age": 20}, 10, simultaneous="yes")


def test_the_band_of_a_peaked_effect_covers_it():
    """The paper's band covers 0.82 of this curve, and one that only allows for the choice of smoothing 0.88."""
    covered = []
    for seed in range(25):
        rows = fz.datasets.simulate_additive(0.0, random_seed=seed)
        fit = fz.AdditiveFrailty("Surv(time, event) ~ offset(f1) + s(x2) + w", rows).estimate(random_seed=seed)
        truth = (rows["f2"] - np.average(rows["f2"], weights=rows["event"])).groupby(rows["x2"]).mean()
        band = fit.effect("s(x2)", truth.index)
        covered.append(truth.between(band["lower"].to_numpy(), band["upper"].to_numpy()).mean())
    assert np.mean(covered) > 0.92


@pytest.mark.parametrize(("cls", "options"), [(fz.AnovaFrailty, {}), (fz.GapTimeFrailty, {"method": "quadrature"})])
def test_an_anova_term_has_a_wider_band_than_the_papers(cls, options):
    rows = fz.datasets.simulate_additive(0.5, 60, random_seed=0)
    fit = cls("Surv(time, event) ~ s(x2) + (1 | id)", rows).estimate(random_seed=1, **options)
    ours, papers = (fit.effect("s(x2)", band=band) for band in (None, "bayesian"))
    # A term that comes out straight, as here under cross-validation, gains the most.
    assert ours["sd"].mean() > 1.1 * papers["sd"].mean()
    assert ours["estimate"].equals(papers["estimate"]) and ours["estimate"].between(ours["lower"], ours["upper"]).all()
