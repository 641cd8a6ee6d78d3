"""Simulation-based calibration: the rank of a draw from the prior, among the posterior draws of its own data.

If a sampler is right, every rank is uniform. The priors are narrower than the defaults, so that the data look like a
study's. A model centres its priors on the data's crude rate and covariate means, and here they must not move with the
data. So each refit keeps the parts of a model that was built on a fixed template. Follow-up ends at time 1.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd
from designs import Study

import frailtyzoo as fz
from frailtyzoo import priors

GRID = np.linspace(0, 1, 2001)
RANKED = ("coef", "frailty_var", "frailty_power", "frailty_corr", "hazard_knots", "frailty_knots")
EFFECT = priors.Normal(0, 0.5)
VARIANCE = priors.OnSD(priors.HalfNormal(0.8))
SHAPE = priors.LogNormal(0, 0.25)
ROWS = pd.DataFrame(
    {
        "id": np.arange(150) // 5,
        "z": np.tile([-1.0, 1.0], 75),
        "x": np.arange(150) * 7 % 25 / 24,
        "time": np.arange(1, 151) / 150,
        "event": 1,
    }
)


@dataclass
class Calibration:
    """`make` builds the model of some rows, `simulate` draws rows from a prior draw, and `curves` are more to rank."""

    make: Callable
    template: pd.DataFrame
    simulate: Callable
    curves: Callable = lambda fit, time: {}
    chain: dict = field(default_factory=lambda: {"draws": 200, "tune": 150})

    @cached_property
    def model(self):
        return self.make(self.template)

    def features(self, fit, group, time):
        found = {}
        for name, variable in fit.idata[group].data_vars.items():
            if name in RANKED:
                columns = variable.to_numpy().reshape(variable.sizes["draw"], -1).T
                found |= {f"{name} {k + 1}" if len(columns) > 1 else name: own for k, own in enumerate(columns)}
        frailties = list(fit.idata["frailties"].data_vars.values())[-1]
        found["a cluster's frailty"] = frailties.to_numpy().reshape(frailties.sizes["draw"], -1)[:, 0]
        return found | {name: draws.to_numpy().ravel() for name, draws in self.curves(fit, time).items()}

    def __call__(self, rng):
        truth = self.model.sample_prior(2, random_seed=rng)
        refit = copy.copy(self.model)
        refit._data = self.make(self.simulate(truth, self.template, rng))._data
        fit = refit.sample(**self.chain, chains=1, progressbar=False, random_seed=rng)
        time = min(0.3, fit._state.horizon)
        true = self.features(truth, "prior", time)
        ranks = {}
        for name, drawn in self.features(fit, "posterior", time).items():
            # Ties, which counts of knots have, are broken at random.
            ties = np.sum(drawn == true[name][0])
            ranks[f"rank of {name}"] = (np.sum(drawn < true[name][0]) + rng.random() * (ties + 1)) / (len(drawn) + 1)
        return ranks


def first_events(truth, rows, rng):
    """Each row's time of event, or 1 if it has none by then."""
    cumulative = truth.predict_draws(rows, GRID, "cumulative_hazard", "cluster")[0, 0].to_numpy()
    return np.array([np.interp(rng.exponential(), curve, GRID) for curve in cumulative])


def exact_times(truth, rows, rng):
    time = first_events(truth, rows, rng)
    return rows.assign(time=time, event=time < 1)


def at_visits(truth, rows, rng):
    """Three visits at random, and one at the end."""
    time = first_events(truth, rows, rng)
    visits = np.sort(rng.random((len(rows), 3)), axis=1)
    visits = np.column_stack([np.zeros(len(rows)), visits, np.ones(len(rows)), np.full(len(rows), np.nan)])
    upcoming = np.sum(visits <= time[:, None], axis=1)
    return rows.assign(lower=visits[rows.index, upcoming - 1], upper=visits[rows.index, upcoming])


def uncensored(truth, rows, rng):
    """Without censoring, Cox's partial likelihood is the probability of the times' order, so its posterior is exact."""
    risk = truth.predict_draws(rows, 0.5, "cumulative_hazard", "cluster")[0, 0, :, 0].to_numpy()
    order = np.argsort(np.argsort(rng.exponential(size=len(rows)) / risk))
    return rows.assign(time=(order + 1) / len(rows))


def until_death(truth, rows, rng):
    """Recurrences at U r(t) and death at U^α h(t), both Weibull."""
    drawn = truth.idata["prior"].to_dataset().isel(chain=0, draw=0)
    shape = drawn["weibull_shape"].to_numpy()
    scale = drawn["weibull_scale"].to_numpy()
    powers = np.array([1.0, drawn["frailty_power"].item()])
    frailties = truth.idata["frailties"]["frailty"].to_numpy()[0, 0].astype(float)
    found = []
    for (subject, z), frailty in zip(rows.groupby("id")["z"].first().items(), frailties, strict=True):
        at_one = frailty**powers * np.exp(drawn["coef"].to_numpy() * z) / scale**shape
        end = min((rng.exponential() / at_one[1]) ** (1 / shape[1]), 1.0)
        count = rng.poisson(at_one[0] * end ** shape[0])
        times = np.append(np.sort(end * rng.random(count) ** (1 / shape[0])), end)
        for start, stop in zip(np.append(0.0, times[:-1]), times, strict=True):
            found.append((subject, z, start, stop, stop < end, stop == end < 1))
    return pd.DataFrame(found, columns=rows.columns)


def hazard_and_survival(fit, time):
    return {
        "hazard at 0.3": fit.predict_draws({"z": 0, "x": 0.5}, time, "log_hazard", "none"),
        "marginal survival at 0.3": fit.predict_draws({"z": 1, "x": 0.2}, time),
    }


def smooth_effect(fit, time):
    ends = fit.predict_draws({"z": [0, 0], "x": [0.2, 0.6]}, 0.5, "cumulative_hazard", "none")
    return {"the smooth effect": ends.isel(row=1) / ends.isel(row=0)}


def spline_model(response, hazard, frailty, rows):
    chosen = {
        "z": EFFECT,
        "hazard_level": EFFECT,
        "hazard_smoothing_var": priors.OnSD(priors.HalfNormal(0.7)),
        "frailty_var": VARIANCE,
    }
    return fz.SplineFrailty(f"{response} ~ z + (1 | id)", rows, hazard=hazard, frailty=frailty, priors=chosen)


def joint_model(rows):
    chosen = {"coef": EFFECT, "frailty_var": priors.OnSD(priors.LogNormal(-0.4, 0.3)), "frailty_power": EFFECT}
    for transition in ("recurrence", "terminal"):
        chosen |= {f"{transition}.hazard_level": EFFECT, f"{transition}.weibull_shape": SHAPE}
    return fz.JointFrailty("Surv(start, stop, event) ~ z + (1 | id)", rows, hazard="weibull", priors=chosen)


def additive_model(rows):
    chosen = {"z": EFFECT, "slope": EFFECT, "log_frailty_var": VARIANCE}
    return fz.AdditiveFrailty("Surv(time, event) ~ z + s(x) + (1 | id)", rows, priors=chosen)


def anova_model(rows):
    chosen = {
        "coef": EFFECT,
        "hazard_level": EFFECT,
        "smoothing_var": priors.OnSD(priors.HalfNormal(0.5)),
        "log_frailty_var": VARIANCE,
    }
    return fz.AnovaFrailty("Surv(time, event) ~ z + (1 | id)", rows, knots=8, priors=chosen)


def bivariate_model(rows):
    chosen = {"coef": EFFECT, "hazard_rates": priors.Gamma(5, 5), "log_frailty_var": VARIANCE}
    formula = "Surv(time, event) ~ z + (1 | centre/subject)"
    return fz.BivariateFrailty(formula, rows, process="type", discretization=0.05, priors=chosen)


def joint_template():
    """Sixty subjects with two recurrences each, of whom half die."""
    subject = np.arange(180) // 3
    place = np.arange(180) % 3
    length = 0.2 + subject / 450
    columns = {"id": subject, "z": subject % 2 * 2.0 - 1, "start": place * length, "stop": (place + 1) * length}
    return pd.DataFrame(columns | {"event": place < 2, "death": (place == 2) & (subject % 4 < 2)})


EXACT = "Surv(time, event)"
EQUAL_KNOTS = fz.Spline(6, "equal")
FREE_KNOTS = fz.AdaptiveSpline(priors.Poisson(4), 20, 12, "equal")
PAIRED = ROWS.assign(centre=ROWS.index // 30, subject=ROWS.index // 2, type=["a", "b"] * 75, z=ROWS.index // 2 % 2)
DESIGNS = {
    "fixed": Calibration(
        partial(spline_model, EXACT, EQUAL_KNOTS, fz.Spline()), ROWS, exact_times, hazard_and_survival
    ),
    "adaptive": Calibration(
        partial(spline_model, EXACT, FREE_KNOTS, fz.AdaptiveSpline()), ROWS, exact_times, hazard_and_survival
    ),
    "visits": Calibration(
        partial(spline_model, "Surv(lower, upper, type='interval2')", EQUAL_KNOTS, "gamma"),
        ROWS.assign(lower=ROWS["time"], upper=ROWS["time"]),
        at_visits,
        hazard_and_survival,
    ),
    "joint": Calibration(joint_model, joint_template(), until_death),
    "additive": Calibration(additive_model, ROWS, uncensored, smooth_effect),
    "anova": Calibration(anova_model, ROWS, exact_times, hazard_and_survival),
    "bivariate": Calibration(bivariate_model, PAIRED, exact_times),
}
STUDIES = {f"calibration-{name}": Study(design, 1000 if name == "fixed" else 300) for name, design in DESIGNS.items()}
