import re

import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz
from frailtyzoo import datasets


@pytest.mark.parametrize("name", datasets.names())
def test_every_column_is_explained_and_the_source_credited(name):
    lines = datasets.describe(name).splitlines()
    assert [line.split()[0] for line in lines[3:]] == list(datasets.load(name).columns)
    assert re.search(r"\((19|20)\d\d\)", lines[0])
    assert ("R package survival" in lines[1]) == (name != "cosmesis")


@pytest.mark.parametrize(
    ("name", "column", "rows", "present"),
    [("cosmesis", "upper", 94, 56), ("mgus2", "pstat", 1384, 115), ("rotterdam", "recur", 2982, 1518)],
)
def test_the_studies_have_their_published_counts(name, column, rows, present):
    frame = datasets.load(name)
    assert len(frame) == rows
    assert (frame[column] > 0).sum() == present


@pytest.mark.parametrize(
    "simulate", [getattr(datasets, name) for name in datasets.__all__ if name.startswith("simulate")]
)
def test_a_seed_gives_one_data_set(simulate):
    pd.testing.assert_frame_equal(simulate(random_seed=1), simulate(random_seed=1))
    assert not simulate(random_seed=1).equals(simulate(random_seed=2))


@pytest.mark.parametrize("scenario", ["parametric", "smooth", "step"])
def test_spline_scenarios_have_their_stated_moments_and_censoring(scenario):
    rows = datasets.simulate_spline(scenario, 40_000, 1, random_seed=0)
    np.testing.assert_allclose(
        [rows["frailty"].mean(), rows["frailty"].var()], [1, rows.attrs["truth"]["frailty_var[id]"]], atol=0.012
    )
    assert 1 - rows["event"].mean() == pytest.approx(0.2, abs=0.025)


@pytest.mark.parametrize("design", ["additive", "interaction"])
def test_simulated_events_match_their_true_hazards(design):
    rows = datasets.simulate_anova(design, 20_000, censoring="heavy", random_seed=0)
    gaps = datasets.simulate_gap_time(design, 5000, random_seed=0).assign(
        entry=0.0, time=lambda own: own["stop"] - own["start"]
    )
    for own in (rows, gaps):
        met = own["frailty"] * (
            (own["time"] / own["scale"]) ** own["shape"] - (own["entry"] / own["scale"]) ** own["shape"]
        )
        assert met.sum() == pytest.approx(own["event"].sum(), rel=0.025)
    assert 2.5 < gaps["event"].sum() / 5000 < 3.5


def test_additive_design_is_that_of_the_reference_file(table):
    rows = datasets.simulate_additive(random_seed=0)
    np.testing.assert_allclose(rows[["x1", "x2"]], table("additive_sim")[["x1", "x2"]])


def test_bivariate_settings():
    rows = datasets.simulate_bivariate("II", 40, 20, random_seed=0)
    table = (
        fz.BivariateFrailty("Surv(start, stop, event) ~ z + (1 | centre/subject)", rows, process="type")
        .estimate(draws=2)
        .summary()
    )
    assert (np.abs(table["estimate"][:2] - [1, 2]) < 3 * table["sd"][:2]).all()
    assert 0.11 < rows.attrs["truth"]["frailty_cov[centre:subject]"] < 0.125
