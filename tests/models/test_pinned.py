"""Each paper's model keeps its answers, by each method. `tests/files/pinned.json` holds them.

A posterior is pinned by its log density, which unlike its draws does not depend on rounding. After a deliberate change,
run this file as a script to write the answers again, and give the reason in the commit.
"""

import json
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import frailtyzoo as fz
from frailtyzoo._backend._compat import python_mode
from frailtyzoo.samplers._density import central_point

FILES = Path(__file__).parent.parent / "files"
EYES = "Surv(futime, status) ~ type * trt + (1 | id)"
CENTRES = "Surv(months, died) ~ trt + age + "
BLADDER = "Surv(start, stop, status == 1) ~ time() * treatment + number + (1 | id)"
VETERAN = "Surv(time, status) ~ time() * karno + trt + (1 | celltype)"
PAIRED = "Surv(start, stop, event) ~ z + (1 | centre/subject)"


def wald(variance):
    return pm.Wald.dist(mu=1, lam=1 / variance)


# The class, the formula, the data, the model's options, and those of estimate() if it is pinned.
CASES = {
    "spline": (fz.SplineFrailty, EYES, "retinopathy", {}, None),
    "spline weibull": (fz.SplineFrailty, EYES, "retinopathy", {"hazard": "weibull", "frailty": "lognormal"}, None),
    "spline lognormal": (fz.SplineFrailty, EYES, "retinopathy", {"hazard": "lognormal", "frailty": "gamma"}, None),
    "spline free": (fz.SplineFrailty, EYES, "retinopathy", {"hazard": "adaptive", "frailty": "adaptive"}, None),
    "spline mixed": (
        fz.SplineFrailty,
        "Surv(futime, status) ~ trt + strata(type) + (1 | id)",
        "retinopathy",
        {"hazard": fz.Spline(6, penalty="derivative", parametric="weibull"), "frailty": fz.Spline(parametric="gamma")},
        None,
    ),
    "cox": (fz.AdditiveFrailty, "Surv(tstart, tstop, status) ~ treat + age + strata(hos.cat)", "cgd", {}, {}),
    "cox gamma": (fz.AdditiveFrailty, EYES, "retinopathy", {"frailty": "gamma"}, {}),
    "cox smooth": (fz.AdditiveFrailty, "Surv(t, e) ~ s(x1) + s(x2) + w + (1 | g)", "additive_sim", {}, {}),
    "cox paper": (fz.AdditiveFrailty, EYES, "retinopathy", {"ties": "breslow"}, {"criterion": "paper"}),
    "cox nested": (fz.AdditiveFrailty, CENTRES + "(1 | centre/ward)", "multicentre", {}, {"criterion": "reml"}),
    "cox slopes": (fz.AdditiveFrailty, CENTRES + "(1 + trt | centre)", "multicentre", {}, {}),
    "cox ar1": (
        fz.AdditiveFrailty,
        CENTRES + "(1 | surgeon)",
        "multicentre",
        {"covariance": {"surgeon": fz.AR1()}},
        {},
    ),
    "anova": (fz.AnovaFrailty, VETERAN, "veteran", {}, {}),
    "anova gamma": (fz.AnovaFrailty, VETERAN, "veteran", {"frailty": "gamma"}, {}),
    "anova score": (
        fz.AnovaFrailty,
        "Surv(time, status) ~ time() * trt + s(karno)",
        "veteran",
        {},
        {"criterion": "cv"},
    ),
    "gap": (fz.GapTimeFrailty, BLADDER, "bladder", {}, {"method": "quadrature"}),
    "gap gamma": (
        fz.GapTimeFrailty,
        BLADDER,
        "bladder",
        {"frailty": "gamma"},
        {"method": "quadrature", "criterion": "reml"},
    ),
    "gap stochastic": (fz.GapTimeFrailty, BLADDER, "bladder", {}, {"tolerance": 0.1, "progressbar": False}),
    "gap own law": (fz.GapTimeFrailty, BLADDER, "bladder", {"frailty": wald}, {"method": "quadrature"}),
    "paired": (fz.BivariateFrailty, PAIRED, "paired_25x25", {"process": "type"}, {}),
    "paired scaled": (
        fz.BivariateFrailty,
        PAIRED,
        "paired_25x25",
        {"process": "type", "structure": "scaled"},
        {"dispersion": "marginal"},
    ),
}


def rows_of(name):
    rows = fz.datasets.load(name) if name in fz.datasets.names() else pd.read_csv(FILES / f"{name}.csv")
    return rows.query("treatment != 'pyridoxine' and stop > start") if name == "bladder" else rows


def log_densities(model):
    """About the central point, with each variable moved by its own fixed amounts. Free knots stay where they are."""
    function = model.compile_logp(mode=python_mode())
    found = []
    for size in (0.0, 0.3):
        point = central_point(model)
        for name, value in point.items():
            moves = size * np.random.default_rng(zlib.crc32(name.encode())).uniform(-1, 1, value.shape)
            if name in ("hazard", "frailty"):
                moves[: (len(moves) + 1) // 2 - 1] = 0.0
            # PyMC 5 finds a lognormal's mean in single precision, so its 0.5 is 0.49999997.
            point[name] = np.where(np.abs(value - 0.5) < 1e-7, 0.5, value) + moves
        found.append(float(function(point)))
    return found


def answers(name):
    cls, formula, data, options, estimating = CASES[name]
    rows = rows_of(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = cls(formula, rows, **options)
        found = {"priors": model.priors["prior"].to_dict()}
        if name != "gap own law":
            found["log densities"] = log_densities(model.pymc_model)
        if estimating is not None:
            fit = model.estimate(draws=200, random_seed=1, **estimating)
            summary = fit.summary()
            times = fit._state.landmarks[[16, 48]]
            found["rows"] = list(summary.index)
            found["estimates"] = summary["estimate"].tolist()
            found["errors"] = summary["sd"].fillna(0).tolist()
            found["curves"] = [
                fit.predict(rows.iloc[[0, -1]], times, frailty=frailty)["estimate"].tolist()
                for frailty in ("marginal", "cluster")
            ]
    return found


@pytest.mark.parametrize("name", CASES)
def test_answers_are_the_pinned_ones(name):
    pinned = json.loads((FILES / "pinned.json").read_text())[name]
    found = answers(name)
    assert found.keys() == pinned.keys()
    for key, expected in pinned.items():
        if key in ("priors", "rows"):
            assert found[key] == expected
        elif key == "log densities":
            np.testing.assert_allclose(found[key], expected, rtol=1e-9)
        else:
            # The searches stop within about a thousandth of a standard error; Monte Carlo within a tenth.
            tolerance = 0.05 if "stochastic" in name else 2e-3
            np.testing.assert_allclose(found[key], expected, rtol=tolerance, atol=tolerance / 10, err_msg=key)


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(answers(name))}" for name in CASES]
    (FILES / "pinned.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
