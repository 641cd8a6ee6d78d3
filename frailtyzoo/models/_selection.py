"""What `AnovaFrailty` and `GapTimeFrailty` share: choosing terms by projection, section 2.5 of Du and Ma (2010)."""

import copy
import dataclasses
import itertools
import warnings
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataWarning, check_between
from frailtyzoo.data.formula._formula import parse_formula, term_label
from frailtyzoo.models._model import Model
from frailtyzoo.results._fit import Fit
from frailtyzoo.results.predict._terms import ratio_without
from frailtyzoo.terms.bases._anova import TIME


class Selection(NamedTuple):
    """What `select` returns: each step's ratios, and the fit of the chosen terms."""

    table: pd.DataFrame
    fit: Fit


class SurfaceModel(Model):
    def select(self, threshold: float = 0.05, **options: Any) -> Selection:
        """Remove terms in turn while the fit's Kullback-Leibler projection loses little.

        Each step tries every term that no remaining interaction contains, together with those already removed,
        and removes the one with the smallest `Fit.projection_ratio` if that is below `threshold`. The main
        effect of time stays. `options` go to `estimate`, and any bootstrap runs on the chosen model only.

        Parameters
        ----------
        threshold : float
            The largest ratio at which a term can go.
        **options
            Those of `estimate`.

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
            briefly: dict[str, Any] = options | {"bootstrap": None, "executor": None, "draws": 2}
            full = self.estimate(**briefly)
        remaining = list(self._data.design.terms)
        dropped = list[tuple[str, ...]]()
        rows = []
        for step in range(1, len(remaining) + 1):
            candidates = [
                term for term in remaining if term != (TIME,) and not any(set(term) < set(other) for other in remaining)
            ]
            ratios = {term: ratio_without(full._state, [*dropped, term], self._data) for term in candidates}
            best = min(ratios, key=ratios.__getitem__, default=None)
            rows += [
                (step, ":".join(term), ratio, term == best and ratio < threshold) for term, ratio in ratios.items()
            ]
            if best is None or ratios[best] >= threshold:
                break
            remaining.remove(best)
            dropped.append(best)
        chosen = self._reduced(remaining) if dropped else self
        return Selection(pd.DataFrame(rows, columns=["step", "term", "ratio", "dropped"]), chosen.estimate(**options))

    def _reduced(self, terms: list[tuple[str, ...]]) -> Self:
        """The same model with fewer terms, on the same rows and clocks."""
        data = self._data
        design = data.design
        formula = self._parts.hazard.prepare(parse_formula(design.formula))
        labels = set(map(":".join, terms))
        kept = set(map(frozenset, terms))
        used = {label for term in terms for label in term}
        used |= {label for grouping in design.groupings for column in grouping.columns for label in column.variables}
        columns = np.array([frozenset(column.variables) in kept for column in design.columns], dtype=bool)
        design = dataclasses.replace(
            design,
            formula=formula.spelt_with([term for term in formula.terms if term_label(term) in labels]),
            variables={label: item for label, item in design.variables.items() if label in used},
            terms=tuple(terms),
            columns=tuple(itertools.compress(design.columns, columns)),
        )
        data = dataclasses.replace(data, design=design, rows=dataclasses.replace(data.rows, x=data.rows.x[:, columns]))
        model = copy.copy(self)
        model._assemble(data, copy.copy(self._parts.hazard), self._parts.frailty, None, survived=self._parts.survived)
        return model
