"""Yu, Lin and Tu (2012), Biometrics 68, 429-436."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from frailtyzoo import priors as distributions
from frailtyzoo._errors import FormulaError, check_choice, reject_keywords
from frailtyzoo._jit import Array
from frailtyzoo._resources import require_memory
from frailtyzoo.bases._natural import natural_spline
from frailtyzoo.data._survival import SurvivalData, read_survival
from frailtyzoo.estimators._cox import CoxLikelihood, block_starts
from frailtyzoo.estimators._criteria import Laplace
from frailtyzoo.estimators._penalized import Problem
from frailtyzoo.estimators._variances import Search
from frailtyzoo.likelihoods._exposure import by_piece_and_draw
from frailtyzoo.likelihoods._membership import Membership
from frailtyzoo.likelihoods._partial import index_risk_sets, partial_value
from frailtyzoo.models._base import Draws, is_shared
from frailtyzoo.models._covariances import structures_of, with_group_variances
from frailtyzoo.models._effects import Effects, split_effects
from frailtyzoo.models._estimated import Estimated
from frailtyzoo.models._mixed import (
    Mode,
    add_frailty_draws,
    degrees_of_freedom,
    frailty_test,
    over_smoothing,
    penalised_variables,
    report_search,
)
from frailtyzoo.models._priors import Priors
from frailtyzoo.results._fit import Fit
from frailtyzoo.results._hazards import Parameters, ProportionalHazard, StepBaseline
from frailtyzoo.results._state import Quantity, quantity

# Under the prior, a smooth term strays from its line by about this much on the log hazard.
_WIGGLE = 0.5


@dataclass(frozen=True)
class _Sorted:
    """A problem on rows sorted by time, with the time and stratum of each risk set."""

    problem: Problem
    times: Array
    owners: Array
    ends: Array


class AdditiveFrailty(Estimated):
    """Cox's model with smooth covariate effects and frailties.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, event) ~ s(age) + trt + (1 | centre/ward)"``.
    data : data frame
    frailty : {"lognormal", "gamma"}
        Gamma needs a single ``(1 | g)``.
    ties : {"efron", "breslow"}
    covariance : dict, optional
        For a grouping: its correlation matrix as a labelled data frame, `AR1`, `Spatial` or `GroupVariances`.
    priors : dict, optional
        For `sample`, by the names that the model prints.
    missing : {"drop", "raise"}
    subject : str, optional
        Without a frailty term, the column whose clusters the bootstrap resamples.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> cgd = fz.datasets.load("cgd")
    >>> fit = fz.AdditiveFrailty("Surv(tstart, tstop, status) ~ treat + s(age) + (1 | id)", cgd).estimate()
    >>> fit.info["frailty_test"]["p_value"] < 0.05
    True
    """

    _can_fit = ("s", "structures")
    _target_accept = 0.95

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        frailty: str = "lognormal",
        ties: str = "efron",
        covariance: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "drop",
        subject: str | None = None,
        **unknown: Any,
    ) -> None:
        reject_keywords(AdditiveFrailty.__init__, unknown)
        check_choice("frailty", frailty, ("lognormal", "gamma"))
        check_choice("ties", ties, ("efron", "breslow"))
        parsed = self._parse(formula)
        if any(len(term) > 1 and any(atom.role == "s" for atom in term) for term in parsed.terms):
            raise FormulaError(
                "AdditiveFrailty's smooth terms stand alone. An interaction with s() needs AnovaFrailty."
            )
        if frailty == "gamma" and (covariance or not is_shared(parsed)):
            raise FormulaError(
                "A gamma frailty is shared by one grouping, (1 | g). Other structures need frailty='lognormal'."
            )
        parsed = with_group_variances(parsed, covariance)
        read = read_survival(parsed, data, missing=missing, subject=subject, risk_sets=True)
        self._data, self._structures = structures_of(read, covariance)
        self._ties, self._effects = ties, Effects(self._data, self._structures, frailty)
        self._centre, self._scale = read.centre_and_scale(read.rows.x)
        smooth = [
            read.design.variables[term[0]]
            for term in read.design.terms
            if read.design.variables[term[0]].kind == "smooth"
        ]
        width = len(self._scale) + sum(item.knots or 30 for item in smooth)
        require_memory(
            6.0 * width * (len(read) + width), "This model", "Use fewer knots, as in s(x, k=10), or fewer terms."
        )
        self._smooths = tuple(
            natural_spline(item.label, read.rows.variables[item.label], read.information, item.knots) for item in smooth
        )
        self._blocks = tuple(item.size - 1 for item in self._smooths)
        # The smooth terms' columns, with the wiggles of all before their lines.
        firsts = np.cumsum([0, *(item.size for item in self._smooths)])
        self._order = np.concatenate([np.setdiff1d(np.arange(firsts[-1]), firsts), firsts[:-1]]).astype(int)
        self._wiggles = np.array([np.sqrt(np.mean(np.sum(item.heights[:, 1:] ** 2, axis=1))) for item in self._smooths])

        self._priors = Priors(priors)
        self._priors.declare_coefficients(read.design.names, self._scale)
        for item in self._smooths:
            self._priors.declare(
                f"slope[{item.label}]",
                distributions.Normal(0, 2.5),
                "real",
                "the term's line, for one deviation of its covariate",
            )
            self._priors.declare(
                f"smoothing_var[{item.label}]",
                distributions.OnSD(distributions.Exponential(1 / _WIGGLE)),
                "variance",
                "how far the term strays from its line",
            )
        self._effects.declare(self._priors)
        self._priors.check()

    def _settings(self) -> dict[str, str]:
        knots = "".join(f"; {item.label} has {len(item.knots)} knots" for item in self._smooths)
        return {"Hazard": f"unspecified, {self._ties.capitalize()}'s ties{knots}", "Frailty": str(self._effects)}

    def _sorted(self, data: SurvivalData) -> _Sorted:
        order = np.lexsort((data.stop, data.rows.stratum))
        rows = data.rows.take(order)
        sets, times, owners = index_risk_sets(
            data.start[order], data.stop[order], data.event[order], rows.stratum, self._ties
        )
        x = (rows.x - self._centre) / self._scale
        if self._smooths:
            x = np.hstack(
                [np.hstack([item.design(rows.variables[item.label]) for item in self._smooths])[:, self._order], x]
            )
        z, offset = Membership.of(data.design.groupings, rows), rows.offset - self._data.offset_centre
        problem = Problem(
            CoxLikelihood(sets, x, z.size),
            offset,
            self._blocks,
            x.shape[1] - sum(self._blocks),
            z,
            self._effects.structures_for(data),
            self._effects.multiplier,
            data.design.least_remainder,
        )
        ends = np.zeros(len(data.design.strata))
        np.maximum.at(ends, rows.stratum, data.stop[order])
        return _Sorted(problem, times, owners, ends)

    def _parameters(self, coefficients: Array) -> Parameters:
        """From (coefficient, draw)."""
        smooth = len(self._order)
        return {"coef": coefficients[smooth:].T / self._scale} | (
            {"smooth": coefficients[np.argsort(self._order)].T} if smooth else {}
        )

    def _breslow(
        self,
        own: _Sorted,
        coefficients: Array,
        effects: Array,
        draws: tuple[Array, Array] | None,
        rng: np.random.Generator,
    ) -> tuple[ProportionalHazard, Array]:
        """The baseline at these parameters, and each draw's factors on its blocks of events.

        Given a draw, a block's increment is a gamma variable over the block's weighted exposure.
        """
        problem, cox = own.problem, own.problem.likelihood
        eta = problem.z.add(problem.offset, effects)
        evaluation, starts = cox.at(coefficients, eta), block_starts(cox.sets.deaths, cox.sets.opens, 48, early=True)
        baseline = StepBaseline.from_jumps(own.times, own.owners, evaluation.jumps, cox.sets.deaths, starts, own.ends)
        baseline = replace(baseline, efron=self._ties == "efron")
        factors = np.ones((1, len(starts)))
        if draws is not None:
            exposure = evaluation.exposure(starts, cox.locate(starts), np.exp(-(eta + cox.x @ coefficients).max()))
            totals = by_piece_and_draw(
                problem.offset,
                cox.x,
                np.ascontiguousarray(draws[0]),
                problem.z.index,
                problem.z.value,
                draws[1],
                *exposure,
            )
            factors = (
                rng.gamma(np.add.reduceat(cox.sets.deaths, starts)[:, None], size=totals.shape)
                / np.maximum(totals, 1e-100)
            ).T
        return ProportionalHazard(baseline, self._centre, self._data.offset_centre, self._smooths), factors

    def estimate(
        self,
        *,
        criterion: str = "ml",
        draws: int = 1000,
        bootstrap: int | None = None,
        executor: Executor | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        **unknown: Any,
    ) -> Fit:
        """Maximise the doubly penalised partial likelihood.

        Parameters
        ----------
        criterion : {"ml", "reml", "paper"}
            What chooses the smoothing parameters and variance components: the Laplace marginal likelihood,
            which is exact for a gamma frailty; the same with the linear coefficients integrated out too; or
            the paper's equations (11) and (12).
        draws : int
            From the normal approximation, for predictions.
        bootstrap : int, optional
            Refit so many resamples of the independent clusters, and use those as the draws.
        executor : concurrent.futures.Executor or Dask client, optional
            For the refits; by default, local processes. The result does not depend on it.
        random_seed : int or Generator, optional
        progressbar : bool
        """
        reject_keywords(AdditiveFrailty.estimate, unknown)
        check_choice("criterion", criterion, ("ml", "reml", "paper"))
        return self._estimate({"criterion": criterion}, draws, bootstrap, executor, random_seed, progressbar)

    def _solve(self, data: SurvivalData, options: dict[str, Any], draws: int, rng: np.random.Generator) -> Draws:
        own = self._sorted(data)
        criteria = {"ml": Laplace(len(self._scale)), "reml": Laplace(), "paper": Laplace(own.problem.free, frozen=True)}
        search = Search(own.problem, criteria[options["criterion"]])
        optimum = search.run()
        point, mode = optimum.point, Mode.of(optimum.point, self._effects)
        drawn = mode.draw(draws, rng) if draws else None
        at_estimate = drawn
        if drawn is not None and self._smooths:
            drawn = (over_smoothing(point, _WIGGLE / self._wiggles, *drawn, rng), drawn[1])
        hazard, factors = self._breslow(own, point.coefficients, mode.effects, drawn, rng)
        exact = self._parameters(point.coefficients[:, None]) | {"baseline_factors": np.ones((1, factors.shape[1]))}
        found = Draws(hazard, self._effects.law, {}, exact | split_effects(own.problem.structures, mode.effects[None]))
        report_search(found, optimum, self._effects)
        if drawn is None or at_estimate is None:
            return found

        found.parameters = self._parameters(drawn[0]) | {"baseline_factors": factors}
        covariance, smooth, frailty = point.factor.covariance(), len(self._order), own.problem.roles != "smoothing"
        found.errors["coef"] = np.sqrt(np.diag(covariance)[smooth:]) / self._scale
        add_frailty_draws(
            found, self._effects, optimum.parameters[frailty], search.covariance(optimum, frailty), drawn[1], rng
        )
        edf = degrees_of_freedom(point, [item.label for item in self._smooths], self._effects)
        found.info |= {
            "criterion": options["criterion"],
            "log_partial_likelihood": point.evaluation.value,
            "log_marginal_likelihood": float(criteria["ml"](point, point)),
            "edf": edf | {item.label: edf[item.label] + 1 for item in self._smooths},
        }
        if frailty.any():
            found.info["frailty_test"] = frailty_test(search, optimum)
        if smooth:
            found.parameters["smooth_bayesian"] = self._parameters(at_estimate[0])["smooth"]
            # The paper's frequentist covariance leaves out what the penalty adds.
            values, vectors = np.linalg.eigh(covariance - (covariance * own.problem.precision) @ covariance)
            noise = (vectors * np.sqrt(values.clip(0))) @ rng.standard_normal((len(values), draws))
            found.parameters["smooth_frequentist"] = self._parameters(
                point.coefficients[:, None] + point.variances.scale[:, None] * noise
            )["smooth"]
            found.info["smoothing_var"] = {
                item.label: float(value)
                for item, value in zip(self._smooths, (optimum.parameters[~frailty] * self._wiggles) ** 2, strict=True)
            }
        return found

    def _build(self) -> dict[str, Any]:
        table, problem = self._priors, self._sorted(self._data).problem
        cox = problem.likelihood
        dense = cox.at(np.zeros(problem.size), problem.offset).information(Membership.nobody(len(cox.x))).dense
        deviations = [table.deviation(f"smoothing_var[{item.label}]") for item in self._smooths]
        scales = np.append(np.repeat(1 / self._wiggles, self._blocks), np.ones(problem.free))
        wiggles, rotation = penalised_variables(dense * scales * scales[:, None], self._blocks, deviations)
        rotation = scales[:, None] * rotation
        lines = [table.variable(f"slope[{item.label}]", (1,)) for item in self._smooths]
        variables = pt.concatenate([*wiggles, *lines, table.coefficients(self._data.design.names, self._scale)])
        effects, tensors = self._effects.build(table, self._data)
        pm.Potential("events", partial_value(cox.sets, cox.x @ rotation, variables, problem.z, effects, problem.offset))
        coefficients = pt.dot(rotation, variables) if self._smooths else variables
        tensors |= {"smoothing": pt.stack(deviations) ** 2} if deviations else {}
        return tensors | {"coefficients": coefficients, "coef": variables[len(self._order) :] / self._scale}

    def _from_values(self, values: dict[str, Array], posterior: bool, rng: np.random.Generator) -> Draws:
        coefficients, effects = values.pop("coefficients").T, values.pop("effects").astype(np.float32)
        effects = effects if posterior else self._effects.prior_effects(values, effects, rng)
        draws = (coefficients, np.ascontiguousarray(effects.T))
        hazard, factors = self._breslow(
            self._sorted(self._data), coefficients.mean(axis=1), effects.mean(axis=0, dtype=float), draws, rng
        )
        parameters = (
            values
            | self._parameters(coefficients)
            | split_effects(self._structures, effects)
            | {"baseline_factors": factors}
        )
        return Draws(hazard, self._effects.law, parameters)

    def _quantities(self, parameters: Parameters) -> list[Quantity]:
        found = self._effects.quantities(parameters)
        if "smoothing" in parameters:
            labels = [item.label for item in self._smooths]
            ends = np.cumsum([item.size for item in self._smooths])
            middles = [
                parameters["smooth"][:, end - item.size : end] @ item.heights[len(item.knots) // 2]
                for item, end in zip(self._smooths, ends, strict=True)
            ]
            found += [
                quantity("smoothing_var", parameters["smoothing"], "smooth", labels),
                quantity("smooth_at_middle", np.column_stack(middles), "smooth", labels, hidden=True),
            ]
        return found
