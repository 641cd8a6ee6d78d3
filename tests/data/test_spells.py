import numpy as np
import pandas as pd
import pytest

import frailtyzoo as fz


def test_rhdnase_episodes_give_the_reference_spells(table):
    made = fz.spells_from_episodes(
        table("rhdnase"), subject="id", begin="ivstart", finish="ivstop", end="end.dt - entry.dt", washout=6
    )
    columns, reference = (
        ["id", "inst", "trt", "fev", "process", "start", "stop", "event"],
        table("rhdnase_spells").rename(columns={"type": "process"}),
    )
    pd.testing.assert_frame_equal(
        *(own[columns].sort_values(["id", "start"], ignore_index=True) for own in (made, reference)), check_dtype=False
    )


def test_episodes_that_overlap_or_come_late_are_reported():
    episodes = {"id": [1, 1, 1, 1], "on": [10, 22, 40, 70], "off": [20, 25, np.nan, 75], "last": 60}
    with pytest.warns(fz.DataWarning) as caught:
        made = fz.spells_from_episodes(episodes, subject="id", begin="on", finish="off", end="last", washout=5)
    assert [str(w.message)[-6:] for w in caught] == ["row 1.", "row 3."]
    assert made[["start", "stop", "event"]].to_numpy().tolist() == [[0, 10, 1], [10, 25, 1], [30, 40, 1], [40, 60, 0]]


def test_an_event_log_gives_back_its_spells():
    spells = fz.datasets.simulate_bivariate(centres=3, size=4, random_seed=1)
    keys = ["centre", "subject"]
    people = spells.groupby(keys, as_index=False).agg(z=("z", "first"), last=("stop", "max"))
    log = people.merge(spells.query("event == 1")[[*keys, "type", "stop"]], how="left").rename(columns={"stop": "day"})
    made = fz.spells_from_events(
        log.sample(frac=1, random_state=0), subject=keys, time="day", process="type", end="last"
    )
    pd.testing.assert_frame_equal(made.rename(columns={"process": "type"})[spells.columns], spells, check_dtype=False)


@pytest.mark.parametrize(
    ("days", "message"), [([3, 3], "two 'fall' events at one time"), ([3, 12], "row 1"), ([3, None], "needs both")]
)
def test_impossible_logs(days, message):
    with pytest.raises(fz.DataError, match=message):
        fz.spells_from_events(
            {"id": 1, "day": days, "kind": "fall", "last": 9}, subject="id", time="day", process="kind", end="last"
        )
