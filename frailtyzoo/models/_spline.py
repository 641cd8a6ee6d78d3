"""Sharef, Strawderman, Ruppert, Cowen and Halasyamani (2010), Electronic Journal of Statistics 4, 606-642."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from frailtyzoo._errors import reject_keywords
from frailtyzoo._jit import Array
from frailtyzoo.data._survival import read_survival
from frailtyzoo.likelihoods._shared_frailty import (
    SHARED_FRAILTY,
    index_spells,
    shared_frailty_inputs,
    shared_frailty_kernel,
)
from frailtyzoo.likelihoods._spline_law import place_knots
from frailtyzoo.models._base import Draws, Model
from frailtyzoo.models._curves import FrailtyCurve, HazardCurve
from frailtyzoo.models._priors import Priors
from frailtyzoo.models._specifications import AdaptiveSpline, Spline
from frailtyzoo.results._frailties import SharedLaw
from frailtyzoo.results._hazards import Parameters, ProportionalHazard, SplineBaseline
from frailtyzoo.results._state import Quantity, quantity
from frailtyzoo.samplers._chains import Chain, step_chain
from frailtyzoo.samplers._density import Layout, central_point
from frailtyzoo.samplers._reversible_jump import ReversibleJump

_JUMPS = {"hazard": 22, "frailty": 8}
# The kernel's inputs that vary from draw to draw, by position.
_INPUTS = {
    0: "standardized",
    2: "hazard_log_weights",
    3: "hazard_parameters",
    4: "hazard_share",
    5: "frailty_law",
    6: "frailty_shape",
    7: "frailty_scores",
    9: "hazard_breaks",
}


class SplineFrailty(Model):
    """Proportional hazards with a shared frailty, where B-splines give the hazard and the frailty's density.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, event) ~ x + strata(g) + (1 | id)"``.
    data : data frame
    hazard : str, Spline or AdaptiveSpline
        "penalized", "adaptive", "piecewise", "exponential", "weibull" or "lognormal".
    frailty : str, Spline or AdaptiveSpline
        "penalized", "adaptive", "gamma" or "lognormal".
    priors : dict, optional
        By the names that the model prints.
    missing : {"drop", "raise"}
    subject : str, optional
        Without a frailty term, the column whose clusters LOO leaves out.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> eyes = fz.datasets.load("retinopathy")
    >>> model = fz.SplineFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes, frailty="gamma")
    >>> fit = model.sample(random_seed=1, progressbar=False)
    >>> list(fit.summary().index)
    ['trt', 'frailty_var[id]']
    """

    _can_fit = ()
    _tune, _low_rank = 400, True

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        hazard: str | Spline | AdaptiveSpline = "penalized",
        frailty: str | Spline | AdaptiveSpline = "penalized",
        priors: Mapping[str, Any] | None = None,
        missing: str = "drop",
        subject: str | None = None,
        **unknown: Any,
    ) -> None:
        reject_keywords(SplineFrailty.__init__, unknown)
        self._data = read = read_survival(self._parse(formula), data, missing=missing, subject=subject)
        self._priors = Priors(priors)
        centre, self._scale = read.centre_and_scale(read.rows.x)
        self._priors.declare_coefficients(read.design.names, self._scale)
        self._baseline = HazardCurve(hazard, read, self._priors, read.crude_rate)
        self._law = FrailtyCurve(frailty, read, self._priors)
        self._priors.check()
        unit = self._baseline.unit
        baseline = SplineBaseline(unit, self._baseline.order, self._baseline.family)
        self._hazard = ProportionalHazard(baseline, centre, read.offset_centre - np.log(read.crude_rate * unit))
        self._frailty = SharedLaw(self._law.family, self._law.order)
        if self._baseline.adaptive or self._law.adaptive:
            self._draws, self._tune = 2500, 250
        if self._law.order:
            self._target_accept = 0.93

    def _settings(self) -> dict[str, str]:
        return {"Hazard": str(self._baseline), "Frailty": str(self._law) if self._data.design.groupings else "none"}

    def _build(self) -> dict[str, Any]:
        data, hazard = self._data, self._hazard
        spells = index_spells(
            data.start / self._baseline.unit,
            data.stop / self._baseline.unit,
            data.event,
            data.units,
            data.rows.stratum,
        )
        standardized = self._priors.coefficients(data.design.names, self._scale)
        (baseline, free), (law, more) = self._baseline.build(), self._law.build()
        x, offset = (data.rows.x - hazard.centre) / self._scale, data.rows.offset - hazard.offset_centre
        self._inputs = shared_frailty_inputs(spells, x, standardized, offset, baseline, law)
        self._free = free + more
        pm.Potential("events", SHARED_FRAILTY.value(*self._inputs))
        return {name: self._inputs[position] for position, name in _INPUTS.items()} | {
            "coef": standardized / self._scale
        }

    def _chain(self, tune: int, draws: int, target_accept: float) -> tuple[Layout, Chain]:
        if not (self._baseline.adaptive or self._law.adaptive):
            return super()._chain(tune, draws, target_accept)
        model = self.pymc_model
        centre = central_point(model)
        # The data tell a hazard's knots apart far better than a density's, so those are slower to mix.
        jumps = [_JUMPS["frailty" if spline.variable.name == "frailty" else "hazard"] for spline in self._free]
        step = ReversibleJump(
            model.free_RVs, jumps=jumps, model=model, initial_point=centre, target_accept=target_accept
        )
        splines = {spline.variable.name for spline in self._free}
        step.step(centre)

        def start(rng: np.random.Generator) -> dict[str, Array]:
            return {
                name: value if name in splines else value + rng.uniform(-0.5, 0.5, value.shape)
                for name, value in centre.items()
            }

        return step._layout, step_chain(step, step._layout, start, tune, draws)

    def _prior_values(self, draws: int, rng: np.random.Generator) -> dict[str, Array]:
        """The prior has no mass where the knots are too few to reach the variance."""
        values = super()._prior_values(draws, rng)
        for _ in range(200 if self._law.order else 0):
            laws = zip(values["frailty_scores"], values["frailty_shape"], values["frailty_law"][:, 0], strict=True)
            again = np.array(
                [
                    not place_knots(np.array(scores), np.array(shape), self._law.order, variance)[-1] < 0
                    for scores, shape, variance in laws
                ]
            )
            if not again.any():
                break
            for name, fresh in super()._prior_values(int(again.sum()), rng).items():
                values[name][again] = fresh
        return values

    def _from_values(self, values: dict[str, Array], posterior: bool, rng: np.random.Generator) -> Draws:
        count, events = len(values["coef"]), self._inputs[-1]
        inputs = [
            None if position in _INPUTS else np.array(fixed, order="C") for position, fixed in enumerate(self._inputs)
        ]
        pointwise = np.empty((count, len(events))) if posterior else None
        effects = np.empty((count, len(events) if self._data.design.groupings else 0, 1), dtype=np.float32)
        for draw in range(count):
            sums = np.zeros(len(events))
            if pointwise is not None:
                for position, name in _INPUTS.items():
                    inputs[position] = np.array(values[name][draw], order="C")
                *_, pointwise[draw], sums = shared_frailty_kernel(*inputs)  # type: ignore[arg-type]
            if effects.size:
                own = {name: drawn[draw : draw + 1] for name, drawn in values.items()}
                effects[draw] = self._frailty.conditional_effects(own, events * posterior, sums[None], rng)[0]
        if pointwise is not None:
            pointwise -= events * np.log(self._baseline.unit)
        del values["standardized"]
        return Draws(
            self._hazard,
            self._frailty,
            values | ({"effects_0": effects} if effects.size else {}),
            log_likelihood=pointwise,
        )

    def _quantities(self, parameters: Parameters) -> list[Quantity]:
        design, baseline, law = self._data.design, self._baseline, self._law
        by_stratum = ("stratum", design.strata) if len(design.strata) > 1 else (None, ())
        found = []
        if design.groupings:
            variance, by_grouping = parameters["frailty_law"][:, 0], ("grouping", [design.groupings[0].name])
            found.append(quantity("frailty_var", variance, *by_grouping))
            if law.family == "lognormal" and not law.order:
                found.append(quantity("log_frailty_var", np.log1p(variance), *by_grouping))
        level, log_shape = np.moveaxis(parameters["hazard_parameters"], 2, 0)
        parametric = {
            "exponential": {"exponential_rate": baseline.rate * np.exp(level)},
            "weibull": {
                "weibull_shape": np.exp(log_shape),
                "weibull_scale": baseline.unit
                * np.exp(-(level + np.log(baseline.rate * baseline.unit)) / np.exp(log_shape)),
            },
            "lognormal": {"lognormal_mu": level + np.log(baseline.unit), "lognormal_sigma": np.exp(log_shape)},
        }.get(str(baseline.family), {})
        # In a mixture the parametric part alone describes nothing.
        found += [quantity(name, draws, *by_stratum) for name, draws in parametric.items() if not baseline.mixed]
        if baseline.mixed:
            found.append(quantity("hazard_spline_weight", parameters["hazard_share"]))
        if law.mixed:
            found.append(quantity("frailty_spline_weight", parameters["frailty_law"][:, 1]))
        if baseline.adaptive:
            breaks = parameters["hazard_breaks"]
            found.append(quantity("hazard_knots", np.sum(breaks[:, :, 1:] < breaks[:, :, -1:], axis=2), *by_stratum))
        if law.adaptive:
            scores = parameters["frailty_scores"]
            found.append(quantity("frailty_knots", np.sum(scores[:, 1:] < scores[:, -1:], axis=1)))
            laplace = self._frailty.moments(
                parameters, design.typical_rows(1), np.zeros(1), np.tile([1.0, 4.0], (len(scores), 1, 1))
            )[0]
            found.append(quantity("frailty_laplace", np.exp(laplace), "argument", ["1", "4"], hidden=True))
        if baseline.order:
            times = np.unique(np.quantile(self._data.event_times, [0.1, 0.5, 0.9], method="nearest"))
            curves = np.concatenate(
                [self._hazard.baseline.curves(parameters, s, times)[0] for s in range(len(design.strata))], axis=1
            )
            labels = [f"{name}, {time:.8g}" if name else f"{time:.8g}" for name in design.strata for time in times]
            found.append(
                quantity(
                    "log_hazard",
                    curves + np.log(baseline.rate * baseline.unit),
                    "time",
                    labels,
                    hidden=not baseline.adaptive,
                )
            )
        return found
