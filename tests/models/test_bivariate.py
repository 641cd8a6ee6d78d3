import numpy as np
import pytest
from helpers import FULL, split_in_time

import frailtyzoo as fz

FORMULA = "Surv(start, stop, event) ~ z + (1 | centre/subject)"
# R's blupsurv 0.1-9 on paired_25x25.
BLUPSURV = {
    "a.z": 1.010,
    "b.z": 1.042,
    "a.frailty_var[centre]": 0.182,
    "a.frailty_var[centre:subject]": 0.218,
    "b.frailty_var[centre]": 0.447,
    "b.frailty_var[centre:subject]": 0.259,
    "frailty_cov[centre:subject]": 0.182,
}


@pytest.fixture
def paired(table):
    return table("paired_25x25")


def summary(rows, formula=FORMULA, building=None, **options):
    return (
        fz.BivariateFrailty(formula, rows, **{"process": "type"} | (building or {}))
        .estimate(random_seed=1, progressbar=False, **options)
        .summary()
    )


def test_it_agrees_with_blupsurv(paired):
    found = summary(paired, discretization=0.25, dispersion="pearson")
    assert (np.abs(found["estimate"][list(BLUPSURV)] - list(BLUPSURV.values())) < [0.02] * 2 + [0.05] * 5).all()
    np.testing.assert_allclose(found["sd"][:2], [0.067, 0.069], rtol=0.1)
    variances = found["estimate"].to_numpy()[2:6].reshape(2, 2).sum(axis=1)
    assert found["estimate"].iloc[-1] == pytest.approx(found["estimate"].iloc[-2] / np.sqrt(variances.prod()))


def test_rhdnase_agrees_with_the_thesis(table, lenient):
    found = summary(table("rhdnase_spells"), "Surv(start, stop, event) ~ trt + fev + (1 | id)", discretization=1)
    errors = np.array([0.137, 0.0029, 0.107, 0.0023])
    assert (np.abs(found["estimate"][:4] - [-0.317, -0.0203, 0.069, 0.0105]) < errors / 3).all()
    np.testing.assert_allclose(found["sd"][:4], errors, rtol=0.07)
    # R's coxph with a gamma frailty, on the onsets of this file alone.
    np.testing.assert_allclose(found["estimate"].iloc[[0, 1, 4]], [-0.362, -0.0212, 1.74], rtol=0.04)
    # The thesis's variances 1.456 and 0.065, with the correlation -0.42.
    assert found.loc["frailty_cov[id]", "estimate"] == pytest.approx(-0.129, abs=0.02)


@pytest.mark.parametrize("dispersion", ["pearson", "marginal"])
def test_swapping_the_processes_swaps_the_results(paired, lenient, dispersion):
    first, second = (
        summary(rows, dispersion=dispersion)[["estimate", "sd"]]
        for rows in (paired, paired.assign(type=paired["type"].map({"a": "b", "b": "a"})))
    )
    np.testing.assert_allclose(first, second.iloc[[1, 0, 4, 5, 2, 3, 6, 7]], atol=1e-8)


def test_units_order_and_splitting_do_not_matter(paired):
    other = split_in_time(
        paired.assign(start=paired["start"] * 365, stop=paired["stop"] * 365, z=paired["z"] + 7),
        "stop",
        "event",
        "start",
    )
    np.testing.assert_allclose(
        summary(other.sample(frac=1, random_state=0))[["estimate", "sd"]],
        summary(paired)[["estimate", "sd"]],
        atol=1e-6,
    )


def test_without_covariance_each_process_fits_alone(paired):
    both = summary(paired, zero=["frailty_cov[centre:subject]"])
    alone = summary(paired.query("type == 'b'"), building={"process": None})
    np.testing.assert_allclose(both.loc["b." + alone.index, ["estimate", "sd"]], alone[["estimate", "sd"]], atol=1e-7)


def test_with_no_dispersion_and_fine_pieces_it_is_near_cox(paired):
    names = [name for name in BLUPSURV if "frailty" in name]
    found = summary(
        paired.assign(late=paired["start"] > 0.4),
        FORMULA + " + strata(late)",
        {"clock": "calendar"},
        zero=names,
        discretization=1,
    )
    cox = (
        fz.AdditiveFrailty(
            "Surv(start, stop, event) ~ z + strata(late)",
            paired.assign(late=paired["start"] > 0.4).query("type == 'a'"),
        )
        .estimate()
        .summary()
    )
    np.testing.assert_allclose(found.loc["a.z", ["estimate", "sd"]], cox.loc["z", ["estimate", "sd"]], rtol=0.01)
    assert (found["estimate"][names] == 0).all()


def test_own_breaks_give_occurrences_over_exposure():
    rows = {"time": [1.0, 2, 3, 4, 6], "event": [1, 0, 1, 1, 1]}
    fit = fz.BivariateFrailty("Surv(time, event) ~ 1", rows, breaks=[2.5, 2.7]).estimate()
    np.testing.assert_allclose(fit.predict(rows, [1, 5], "hazard")["estimate"][:2], [1 / 10.5, 3 / 5.5])


def test_covariates_may_differ_by_process(paired):
    rows = paired.assign(w=np.where(paired["type"] == "a", paired["subject"] % 2, np.nan))
    fit = fz.BivariateFrailty(FORMULA + " + w", rows, process="type", covariates={"b": "z"}).estimate()
    assert list(fit.summary().index[:3]) == ["a.z", "a.w", "b.z"]
    hazards = fit.predict(
        {"type": ["a", "a", "b", "b"], "z": [0, 1, 0, 1], "w": [0, 0, None, None]}, 0.2, "log_hazard", "none"
    )["estimate"]
    np.testing.assert_allclose(np.diff(hazards)[::2], fit.summary()["estimate"][["a.z", "b.z"]])


def test_the_other_structures(paired):
    constant, scaled, shared = (
        summary(paired, building={"structure": name})["estimate"] for name in ("constant", "scaled", "shared")
    )
    assert scaled["a.frailty_var[centre:subject]"] * (1 + scaled["a.frailty_var[centre]"]) == pytest.approx(
        constant["a.frailty_var[centre:subject]"]
    )
    assert list(shared.index) == ["a.z", "b.z", "frailty_var[centre]", "frailty_var[centre:subject]"]
    with pytest.raises(fz.DataError, match="more clusters than coefficients"):
        summary(paired.query("centre <= 2"), df_correction=True)


def test_boundaries_are_reported(paired):
    with pytest.warns(fz.DataWarning, match="beyond what the variances allow"):
        found = summary(paired, dispersion="marginal")["estimate"]
    assert found.iloc[6] ** 2 == pytest.approx(found.iloc[3] * found.iloc[5])
    twins = (
        paired.query("centre == 1")
        .drop(columns="centre")
        .merge(paired[["centre"]].drop_duplicates().head(4), how="cross")
    )
    with pytest.warns(fz.DataWarning) as caught:
        assert summary(twins).loc["a.frailty_var[centre]", "estimate"] == 0
    assert "a.frailty_var[centre] came out negative" in str(caught[0].message)


def test_the_bootstrap_gives_the_dispersions_intervals(paired, lenient):
    rows = paired.query("subject % 25 < 10")
    plain, resampled = summary(rows), summary(rows, bootstrap=30)
    assert (
        plain["lower"][2:].isna().all() and resampled["estimate"].between(resampled["lower"], resampled["upper"]).all()
    )


@pytest.mark.parametrize(("structure", "power"), [("constant", 1), ("scaled", 2), ("shared", 1)])
def test_lognormal_frailties_have_the_reported_moments(paired, structure, power):
    laws = {"log_frailty_var": fz.priors.Fixed(0.25)}
    laws |= {} if structure == "shared" else {"log_frailty_corr": fz.priors.Fixed(0.8)}
    model = fz.BivariateFrailty(FORMULA, paired, process="type", structure=structure, priors=laws)
    prior = model.sample_prior(600, random_seed=1)
    centres, relative = (own.to_numpy()[0] for own in prior.idata["frailties"].data_vars.values())
    parents, found = np.repeat(centres, 25, axis=1), prior.summary()["estimate"]
    departures = parents * (relative - 1)
    stated = found.filter(like="frailty_var[centre:subject]").iloc[0]
    for half in (parents < 1, parents > 1):
        assert np.mean(departures[half] ** 2 / parents[half] ** power) == pytest.approx(stated, rel=0.03)
    covariance = found.get("frailty_cov[centre:subject]", stated)
    assert departures.prod(axis=2).mean() == pytest.approx(covariance, rel=0.03)


@pytest.mark.parametrize("share", [0.35, 0.65])
def test_the_covariance_is_the_same_in_every_centre_that_can_hold_it(paired, share):
    laws = {"log_frailty_var": fz.priors.Fixed(0.1), "log_frailty_corr": fz.priors.Fixed(share)}
    prior = fz.BivariateFrailty(FORMULA, paired, process="type", priors=laws).sample_prior(1500, random_seed=1)
    centres, relative = (own.to_numpy()[0] for own in prior.idata["frailties"].data_vars.values())
    parents = np.repeat(centres, 25, axis=1)
    products, large = (parents * (relative - 1)).prod(axis=2), parents.prod(axis=2) > 1
    for half in (large, ~large):
        assert products[half].mean() == pytest.approx(np.expm1(0.1 * (2 * share - 1)), rel=0.03)


def test_the_posterior_covers_the_truth(lenient):
    rows = fz.datasets.simulate_bivariate("I", 15, 8, random_seed=0)
    fit = fz.BivariateFrailty(FORMULA, rows, process="type").sample(300, tune=300, chains=2, **FULL)
    found, truth = fit.summary(0.995).loc[list(rows.attrs["truth"])], list(rows.attrs["truth"].values())
    assert ((found["lower"] < truth) & (found["upper"] > truth) & (found["r_hat"] < 1.05)).all()
    assert len(fit.plot_frailty_pairs().collections[0].get_offsets()) == 120


def test_mistakes_name_their_remedy(paired):
    with pytest.raises(fz.DataError, match="process="):
        fz.BivariateFrailty(FORMULA, paired)
    with pytest.raises(ValueError, match="at most 1"):
        fz.BivariateFrailty(FORMULA, paired, process="type", discretization=1.5)
