"""What docs/from-r.md tells a user of R to type gives R's numbers."""

import re
from pathlib import Path

import numpy as np
import pytest

import frailtyzoo as fz

PAGE = (Path(__file__).parents[1] / "docs" / "from-r.md").read_text(encoding="utf-8")


def test_the_line_for_mgcv_gives_its_variance_on_tied_times(table):
    """gam.vcomp() of mgcv's fit gives 0.08314, and Efron's ties would give 0.39."""
    rows = table("additive_sim").rename(columns={"e": "event", "x1": "x"})
    rows["time"] = np.ceil(rows["t"].rank(method="min") / 150)
    call = re.search(r"cox\.ph\(\)\)` \| `(.*)` \|", PAGE)[1].replace("\\|", "|").replace("S ~", "Surv(time, event) ~")
    fit = eval(call, {"AdditiveFrailty": fz.AdditiveFrailty, "d": rows})
    assert fit.summary().loc["log_frailty_var[g]", "estimate"] == pytest.approx(0.08314, rel=0.01)


def test_the_advice_on_levels_gives_the_reference_of_r(table):
    rows = table("veteran").assign(arm=lambda rows: rows["trt"].map({1: "placebo", 2: "Treatment"}))
    advice = re.search(r"`(C\(arm, .*?\))`", PAGE)[1]
    names = [fz.AdditiveFrailty(f"Surv(time, status) ~ {term}", rows).priors.index[0] for term in ("arm", advice)]
    assert names == ["arm[placebo]", "C(arm)[Treatment]"]
