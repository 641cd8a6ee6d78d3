"""The terms of a proportional hazard: η = (x - centre) β + Σ f_j(x_j) + offset.

Their columns run through the smooth terms' wiggles, then those terms' lines, then the standardised linear terms.
"""

import dataclasses

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import FormulaError
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Rows
from frailtyzoo.data.formula._formula import Formula
from frailtyzoo.terms._penalties import LOG_HAZARD_REACH, Block, Coordinates, WeakPrior, penalised_variables, ridge_for
from frailtyzoo.terms.bases._natural import NaturalSpline, natural_spline

# Under the prior, a smooth term strays from its line by about this much on the log hazard.
_WIGGLE = 0.5
# The best smoothing for the estimate flattens peaks by about a standard error, so a band about it misses them. Under a
# fifth of the penalty little of that bias is left, and a cubic spline's band is 5 ** (1 / 8) = 1.22 times as wide.
_UNDERSMOOTHING = 5.0


def check_proportional(formula: Formula) -> None:
    remedy = "AnovaFrailty or GapTimeFrailty, or Model with hazard='anova'."
    if formula.has("time"):
        raise FormulaError(
            f"Hazards are proportional here, so {formula.text!r} cannot be fitted. time() needs {remedy}"
        )
    if any(len(term) > 1 and any(atom.role == "s" for atom in term) for term in formula.terms):
        raise FormulaError(f"Smooth terms stand alone here. An interaction with s() needs {remedy}")


def _centres_by_process(data: SurvivalData) -> tuple[Array, Array]:
    """Each column's centre, as (stratum, column), and its scale, from the rows of its own process."""
    design = data.design
    centre = np.zeros((len(design.strata), len(design.columns)))
    scale = np.zeros(len(design.columns))
    for code in np.unique(data.process):
        part = data.take(np.flatnonzero(data.process == code))
        columns = np.flatnonzero([code in column.owners for column in design.columns])
        means, scales = part.centre_and_scale(part.rows.x[:, columns])
        centre[np.ix_(np.unique(part.rows.stratum), columns)] = means
        scale[columns] = np.maximum(scale[columns], scales)
    return centre, scale


def _centred_in_their_strata(data: SurvivalData, centre: Array, scale: Array) -> tuple[Array, Array]:
    """A column c × r, where c is constant within strata, has the centre c × (the mean of r where c is not zero).

    So ``k:strata(g)`` does not depend on the origin of k, even where a baseline cannot absorb a factor.
    """
    design = data.design
    rows = data.rows
    present, first, place = np.unique(rows.stratum, return_index=True, return_inverse=True)
    of_strata = {
        label
        for label, values in rows.variables.items()
        if label != design.process and len(present) > 1 and (values == values[first][place]).all()
    }
    for j, column in enumerate(design.columns):
        if not of_strata & set(column.variables) or column.also:
            continue
        factors = [
            rows.variables[label] if level < 0 else rows.variables[label] == level
            for label, level in zip(column.variables, column.levels, strict=True)
            if label in of_strata or label == design.process
        ]
        constant = np.prod(factors, axis=0, dtype=float)
        weights = data.weight * (constant != 0) if not data.information @ constant**2 else data.information
        means = constant * (weights @ (constant * rows.x[:, j])) / (weights @ constant**2)
        centre = np.array(np.broadcast_to(centre, (len(design.strata), len(scale))))
        centre[present, j] = means[first]
        scale[j] = np.sqrt(weights @ (rows.x[:, j] - means) ** 2 / (weights @ (constant != 0))) or scale[j]
    return centre, scale


def _smooths(data: SurvivalData) -> list[NaturalSpline]:
    """One for each smooth term, and for each process that has it."""
    design = data.design
    found = []
    for label in [term[0] for term in design.terms if design.variables[term[0]].kind == "smooth"]:
        knots = design.variables[label].knots
        if design.process is None:
            found.append(natural_spline(label, data.rows.variables[label], data.information, knots))
            continue
        for code, name in enumerate(design.variables[design.process].levels):
            if (label, code) not in design.unused:
                own = data.take(np.flatnonzero(data.process == code))
                spline = natural_spline(label, own.rows.variables[label], own.information, knots)
                found.append(dataclasses.replace(spline, process=design.process, level=code, prefix=f"{name}."))
    return found


def _weak_prior(columns: Array, information: Array) -> WeakPrior:
    """For standardised columns. An indicator's two values lie √(kurtosis + 3) apart, however rare one of them is."""
    squares = columns**2
    kurtosis = information @ squares**2 / (information @ squares).clip(1e-300)
    # Another process's rows are zero.
    two_values = (columns == columns.max(axis=0)) | (columns == columns.min(axis=0)) | (columns == 0)
    return WeakPrior(LOG_HAZARD_REACH / np.sqrt(kurtosis + 3), two_values.all(axis=0))


class Terms:
    """Unless `pooled`, a column of one process or stratum is centred and scaled on the rows there."""

    def __init__(self, data: SurvivalData, pooled: bool = False) -> None:
        design = data.design
        self.names = design.names
        together = pooled or design.process is None
        self.centre, self.scale = data.centre_and_scale(data.rows.x) if together else _centres_by_process(data)
        if not pooled:
            self.centre, self.scale = _centred_in_their_strata(data, self.centre, self.scale)
        self.offset_centre = data.offset_centre
        width = len(self.scale) + sum(item.knots or 30 for item in design.variables.values() if item.kind == "smooth")
        require_memory(
            6.0 * width * (len(data) + width), "This model", "Use fewer knots, as in s(x, k=10), or fewer terms."
        )
        self.smooths = tuple(_smooths(data))
        lines = np.cumsum([0, *(item.size for item in self.smooths)])
        self._order = np.concatenate([np.setdiff1d(np.arange(lines[-1]), lines), lines[:-1]]).astype(int)
        blocks = tuple(
            Block(item.name, item.name, item.size - 1, _WIGGLE, item.wiggle, 1, _UNDERSMOOTHING)
            for item in self.smooths
        )
        size = len(self._order) + len(self.scale)
        ridge = np.full(size, ridge_for(design.least_remainder))
        penalised = sum(block.size for block in blocks)
        free = _weak_prior(self.matrix(data.rows)[:, penalised:], data.information)
        if_flat = WeakPrior.joined([WeakPrior.none(penalised), free])
        self.coordinates = Coordinates(np.zeros(size), ridge, blocks, if_flat)

    def __str__(self) -> str:
        return "".join(f"; {item.name} has {len(item.knots)} knots" for item in self.smooths)

    def matrix(self, rows: Rows) -> Array:
        x = (rows.x - (self.centre if self.centre.ndim == 1 else self.centre[rows.stratum])) / self.scale
        if not self.smooths:
            return x
        smooth = np.hstack([item.columns(rows.variables) for item in self.smooths])
        return np.hstack([smooth[:, self._order], x])

    def offset(self, rows: Rows) -> Array:
        return rows.offset - self.offset_centre

    def declare(self, table: Priors) -> None:
        table.declare_coefficients(self.names, self.scale)
        line = priors.Normal(0, 2.5)
        wiggle = priors.OnSD(priors.Exponential(1 / _WIGGLE))
        for item in self.smooths:
            table.declare(f"slope[{item.name}]", line, "real", "the term's line, for one deviation of its covariate")
            table.declare(f"smoothing_var[{item.name}]", wiggle, "variance", "how far the term strays from its line")

    def build(self, table: Priors, information: Array) -> tuple[TensorVariable, dict[str, TensorVariable]]:
        """The columns' coefficients, and what else a fit needs. `information` is roughly the data's on them."""
        if not self.smooths:
            return table.coefficients(self.names, self.scale), {}
        blocks = self.coordinates.blocks
        deviations = [table.deviation(f"smoothing_var[{block.name}]") for block in blocks]
        scales = np.ones(len(information))
        scales[: self.coordinates.penalised] = np.repeat([1 / block.unit for block in blocks], self.coordinates.sizes)
        scaled = information * scales * scales[:, None]
        wiggles, rotation = penalised_variables(scaled, self.coordinates.sizes, deviations)
        lines = [table.variable(f"slope[{block.name}]", (1,)) for block in blocks]
        variables = pt.concatenate([*wiggles, *lines, table.coefficients(self.names, self.scale)])
        return pt.dot(scales[:, None] * rotation, variables), {"smoothing": pt.stack(deviations) ** 2}

    def linear(self, coefficients: Array) -> Array:
        """β in the user's units, from (..., column), for NumPy and PyTensor alike."""
        return coefficients[..., len(self._order) :] / self.scale

    def parameters(self, coefficients: Array) -> Parameters:
        """From (draw, column)."""
        smooth = {"smooth": coefficients[:, np.argsort(self._order)]} if self.smooths else {}
        return {"coef": self.linear(coefficients)} | smooth

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        if "smoothing" not in parameters:
            return []
        names = [item.name for item in self.smooths]
        own = np.split(parameters["smooth"], np.cumsum([item.size for item in self.smooths])[:-1], axis=1)
        middles = [draws @ item.heights[len(item.knots) // 2] for item, draws in zip(self.smooths, own, strict=True)]
        return [
            quantity("smoothing_var", parameters["smoothing"], "smooth", names),
            quantity("smooth_at_middle", np.column_stack(middles), "smooth", names, hidden=True),
        ]
