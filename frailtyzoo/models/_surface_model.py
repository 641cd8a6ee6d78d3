"""What `AnovaFrailty` and `GapTimeFrailty` share: the log hazard's basis, its posterior and its selection."""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from frailtyzoo import priors as distributions
from frailtyzoo._errors import DataWarning, FormulaError, check_between, check_choice, check_count, listing
from frailtyzoo._jit import Array
from frailtyzoo.bases._anova import STRATA, TIME
from frailtyzoo.data._formula import term_label
from frailtyzoo.data._survival import SurvivalData, read_survival
from frailtyzoo.estimators._anova import AnovaLikelihood
from frailtyzoo.estimators._penalized import Point, Problem
from frailtyzoo.likelihoods._membership import Membership
from frailtyzoo.likelihoods._surface import surface_value
from frailtyzoo.models._anova_design import anova_hazard, coefficient_map, free_names, with_hierarchy
from frailtyzoo.models._base import Draws, is_shared
from frailtyzoo.models._covariances import structures_of, with_group_variances
from frailtyzoo.models._effects import Effects, split_effects
from frailtyzoo.models._estimated import Estimated
from frailtyzoo.models._mixed import block_slices, degrees_of_freedom, penalised_variables
from frailtyzoo.models._priors import Priors
from frailtyzoo.models._shared_integral import SharedIntegral
from frailtyzoo.results._fit import Fit
from frailtyzoo.results._hazards import Parameters
from frailtyzoo.results._state import Quantity, quantity


class Selection(NamedTuple):
    """What `select` returns: each step's ratios, and the fit of the chosen terms."""

    table: pd.DataFrame
    fit: Fit


class SurfaceModel(Estimated):
    _can_fit = ("s", "time", "structures")
    _draws, _tune, _target_accept, _low_rank = 1500, 800, 0.97, True
    estimate: Any

    def _read(
        self, formula: str, data: Any, frailty: Any, covariance: Mapping[str, Any] | None, **reading: Any
    ) -> None:
        if not callable(frailty):
            check_choice("frailty", frailty, ("lognormal", "gamma"))
        self._formula = with_hierarchy(self._parse(formula))
        if frailty != "lognormal" and (covariance or not is_shared(self._formula)):
            raise FormulaError(
                "This frailty law is shared by one grouping, (1 | g). Other structures need frailty='lognormal'."
            )
        read = read_survival(with_group_variances(self._formula, covariance), data, **reading)
        self._formula = with_hierarchy(self._parse(read.design.formula))
        self._data, self._structures = structures_of(read, covariance)
        self._effects = Effects(self._data, self._structures, frailty)
        if self._effects.custom is not None:
            self._effects.tabulate(1.0)

    def _make_basis(self, knots: int | None, priors: Mapping[str, Any] | None) -> None:
        if knots is not None:
            check_count("knots", knots, 3)
        read = self._data
        self._knots, self._hazard = knots, anova_hazard(read, knots)
        basis = self._hazard.basis
        self._to_coefficients, self._free = coefficient_map(basis, read), free_names(basis, read)
        spelling = {frozenset(term): ":".join(term) for term in read.design.terms}
        self._block_terms = [
            spelling.get(basis.term_of(own.start), f"{TIME}:{STRATA}") for own in block_slices(basis.blocks)
        ]
        # A term with several penalised subspaces numbers them.
        self._block_names = [
            name if self._block_terms.count(name) == 1 else f"{name}, {self._block_terms[: k + 1].count(name)}"
            for k, name in enumerate(self._block_terms)
        ]
        self._priors = table = Priors(priors)
        table.declare(
            "hazard_level",
            distributions.Normal(0, 2.5),
            "real",
            f"log of the hazard over the crude rate, {read.crude_rate:.3g}",
        )
        table.declare_coefficients(*self._free)
        for name in self._block_names:
            scale = distributions.Exponential(0.5 if name == TIME else 1)
            table.declare(
                f"smoothing_var[{name}]",
                distributions.OnSD(scale),
                "variance",
                "the mean square of the term's penalised part",
            )
        self._effects.declare(table)
        table.check()

    def _settings(self) -> dict[str, str]:
        basis = self._hazard.basis
        hazard = f"ANOVA with {basis.size} basis functions, {len(basis.blocks)} smoothing parameters"
        return {"Hazard": hazard, "Frailty": str(self._effects)}

    def _problem(self, data: SurvivalData) -> Problem:
        basis, z = self._hazard.basis, Membership.of(data.design.groupings, data.rows)
        likelihood, offset = AnovaLikelihood(basis, self._hazard.edges, data), data.rows.offset + self._hazard.level
        return Problem(
            likelihood,
            offset,
            basis.blocks,
            basis.size - sum(basis.blocks),
            z,
            self._effects.structures_for(data),
            self._effects.multiplier,
            data.design.least_remainder,
        )

    def _parameters(self, coefficients: Array) -> Parameters:
        """From (draw, column)."""
        return {"smooth": coefficients, "coef": coefficients @ self._to_coefficients}

    def _refit_options(self, options: dict[str, Any], found: Draws) -> dict[str, Any]:
        """A resample repeats rows, which defeats cross-validation, so refits keep its choice of smoothing."""
        return options | (
            {"held": np.sqrt(list(found.info["smoothing_var"].values()))} if options["criterion"] == "cv" else {}
        )

    def _errors(self, covariance: Array) -> dict[str, Array]:
        return {
            "coef": np.sqrt(np.einsum("jk,jk->k", self._to_coefficients, covariance @ self._to_coefficients).clip(0))
        }

    def _add_smoothing(self, found: Draws, point: Point) -> None:
        """Report the smoothing at `point`, where the coefficients have been drawn."""
        deviations = point.variances.parameters[: len(self._block_names)]
        found.info |= {
            "edf": degrees_of_freedom(point, self._block_terms, self._effects),
            "smoothing_var": dict(zip(self._block_names, (deviations**2).tolist(), strict=True)),
        }
        if gone := [
            name
            for name, error in zip(self._data.design.names, found.errors["coef"], strict=True)
            if error < 1e-10 * found.errors["coef"].max(initial=0.0) + 1e-14
        ]:
            found.notes.append(
                f"The penalty has shrunk {listing(gone)} to exactly zero, so those intervals say nothing. "
                "sample() gives honest ones."
            )

    @property
    def _integrated(self) -> bool:
        return not self._structures or (SharedIntegral.applies(self._effects) and self._effects.custom is None)

    def _build(self) -> dict[str, Any]:
        table, data, problem = self._priors, self._data, self._problem(self._data)
        likelihood, nobody = problem.likelihood, Membership.nobody(len(data))
        dense = (
            likelihood.at(
                np.zeros(problem.size),
                problem.offset
                + np.log(data.event.sum() / likelihood.at(np.zeros(problem.size), problem.offset).expected.sum()),
            )
            .information(nobody)
            .dense
        )
        events = likelihood.at_events.T @ likelihood.at_events
        deviations = [table.deviation(f"smoothing_var[{name}]") for name in self._block_names]
        # The smoothing variances mix best in coordinates more centred than the information alone suggests.
        wiggles, rotation = penalised_variables(4 * (0.1 * dense + 0.9 * events), problem.blocks, deviations)
        # The level is the log hazard's mean over the events, which the data fix apart from the other terms.
        rotation[-1, :-1] = -(likelihood.at_events.mean(axis=0) @ rotation)[:-1]
        variables = pt.concatenate([*wiggles, table.coefficients(*self._free), table.variable("hazard_level", (1,))])
        shared = (likelihood.quadrature, data.event, likelihood.event_sums, variables, rotation, problem.offset)
        tensors: dict[str, Any] = {"smooth": pt.dot(rotation, variables), "smoothing": pt.stack(deviations) ** 2}
        if not self._integrated:
            effects, more = self._effects.build(table, data)
            pm.Potential("events", surface_value(*shared, problem.z, effects, np.zeros(len(data), dtype=np.int64)))
            tensors |= more
        elif self._structures:
            integral = SharedIntegral(self._effects)
            tensors["deviation"] = table.deviation(self._effects.prior_names(0)[0])
            pm.Potential(
                "events",
                surface_value(
                    *shared,
                    nobody,
                    np.zeros(0),
                    data.units,
                    integral.family,
                    pt.stack(integral.law(tensors["deviation"])),
                ),
            )
        else:
            pm.Potential("events", surface_value(*shared, nobody, np.zeros(0), np.zeros(len(data), dtype=np.int64)))
        return tensors | {"coef": pt.dot(self._to_coefficients.T @ rotation, variables)}

    def _from_values(self, values: dict[str, Array], posterior: bool, rng: np.random.Generator) -> Draws:
        found = Draws(self._hazard, self._effects.law, values)
        if not self._integrated:
            found.parameters = values = self._effects.with_tables(values)
            effects = values.pop("effects")
            values |= split_effects(
                self._structures, effects if posterior else self._effects.prior_effects(values, effects, rng)
            )
            return found
        data, integral, d = self._data, SharedIntegral(self._effects), values["smooth"]
        deviations = values.pop("deviation", np.zeros(len(d)))
        events = np.bincount(data.units, data.event)
        sums = np.zeros((len(d), len(events)))
        if posterior:
            problem, died = self._problem(data), data.event == 1
            by_unit = np.zeros((len(events), problem.size))
            np.add.at(by_unit, data.units[died], problem.likelihood.at_events)
            found.log_likelihood = d @ by_unit.T + np.bincount(data.units, data.event * problem.offset)
            for draw in range(len(d)):
                sums[draw] = np.bincount(data.units, problem.likelihood.at(d[draw], problem.offset).expected)
                found.log_likelihood[draw] += integral(deviations[draw], events, sums[draw])[0]
        if self._structures:
            values |= self._effects.from_variances(deviations[:, None])
            values["effects_0"] = integral.draw(values, events * posterior, sums, rng)
        return found

    def _quantities(self, parameters: Parameters) -> list[Quantity]:
        found = self._effects.quantities(parameters)
        if "smoothing" in parameters:
            times = np.unique(np.quantile(self._data.event_times, [0.1, 0.5, 0.9], method="nearest"))
            curve = self._hazard.curves(parameters, self._data.design.typical_rows(1), times[None])[0][:, 0]
            found.append(quantity("smoothing_var", parameters["smoothing"], "smooth", self._block_names))
            found.append(quantity("log_hazard", curve, "time", [f"{time:.8g}" for time in times], hidden=True))
        return found

    def select(self, threshold: float = 0.05, **options: Any) -> Selection:
        """Remove terms in turn while the fit's Kullback-Leibler projection loses little.

        Each step tries every term that no remaining interaction contains, together with those already removed,
        and removes the one with the smallest `Fit.projection_ratio` if that is below `threshold`. The main
        effect of time stays. `options` go to `estimate`, and any bootstrap runs on the chosen model only.

        Returns
        -------
        table : DataFrame
            `step`, `term`, `ratio` and `dropped`.
        fit : Fit
            The estimate with the chosen terms, which ``fit.formula`` shows.
        """
        check_between("threshold", threshold, 0, 1)
        with warnings.catch_warnings():
            # Terms that have shrunk to zero are about to be removed.
            warnings.simplefilter("ignore", DataWarning)
            full = self.estimate(**options | {"bootstrap": None, "executor": None, "draws": 2})
        remaining, dropped, rows = list(self._data.design.terms), list[tuple[str, ...]](), []
        for step in range(1, len(remaining) + 1):
            candidates = [
                term for term in remaining if term != (TIME,) and not any(set(term) < set(other) for other in remaining)
            ]
            ratios = {term: full._projection_ratio([*dropped, term], self._data) for term in candidates}
            best = min(ratios, key=ratios.__getitem__, default=None)
            rows += [
                (step, ":".join(term), ratio, term == best and ratio < threshold) for term, ratio in ratios.items()
            ]
            if best is None or ratios[best] >= threshold:
                break
            remaining.remove(best)
            dropped.append(best)
        labels = set(map(":".join, remaining))
        chosen = (
            self._reduced([term for term in self._formula.terms if term_label(term) in labels]) if dropped else self
        )
        return Selection(pd.DataFrame(rows, columns=["step", "term", "ratio", "dropped"]), chosen.estimate(**options))

    def _reduced(self, terms: list[Any]) -> "SurfaceModel":
        """The same model with fewer terms, on the same rows and clocks."""
        data, used = self._data, {atom.label for term in terms for atom in term}
        design, kept = data.design, {frozenset(atom.label for atom in term) for term in terms}
        used |= {label for grouping in design.groupings for column in grouping.columns for label in column.variables}
        columns = np.array([frozenset(column.variables) in kept for column in design.columns], dtype=bool)
        design = dataclasses.replace(
            design,
            formula=self._formula.spelt_with(terms),
            variables={label: item for label, item in design.variables.items() if label in used},
            terms=tuple(term for term in design.terms if frozenset(term) in kept),
            columns=tuple(itertools.compress(design.columns, columns)),
        )
        model = object.__new__(type(self))
        model._formula, model._structures, model._effects = self._formula, self._structures, self._effects
        model._data = dataclasses.replace(
            data, design=design, rows=dataclasses.replace(data.rows, x=data.rows.x[:, columns])
        )
        model._make_basis(self._knots, None)
        return model
