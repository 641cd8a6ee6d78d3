"""Frailties of any structure: their priors, explicit PyMC variables, parameters and summary rows."""

import copy
import dataclasses
import itertools
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pm, pt
from frailtyzoo._backend._linear_algebra import cholesky
from frailtyzoo._prior_table import Priors, shrunk
from frailtyzoo._quantities import Parameters, Quantity, count_draws, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.data.formula._design import Grouping, Rows
from frailtyzoo.laws._law import FittedFrailty, SharedLaw
from frailtyzoo.laws._lognormal import NormalEffects
from frailtyzoo.laws._none import NoFrailty
from frailtyzoo.laws._structures import Root, Structure, split_parameters
from frailtyzoo.terms._membership import Membership


class Frailty(Protocol):
    """A model's frailties. If they are `shared`, one to a cluster or none at all, their `law` can be integrated out.

    If they are `separable`, they are independent between clusters and their record holds their whole law.
    """

    shared: bool
    separable: bool
    law: SharedLaw
    structures: tuple[Structure, ...]

    def declare(self, table: Priors) -> None: ...

    def build(self, table: Priors, data: SurvivalData) -> dict[str, TensorVariable]:
        """Add them to the open PyMC model as explicit variables. The tensor "effects" is the vector of their logs."""

    def from_values(self, values: Parameters, posterior: bool, rng: np.random.Generator) -> tuple[Array, Parameters]:
        """From the draws of those tensors: (draw, effect), and what their record reads."""

    def fitted(self) -> FittedFrailty: ...

    def quantities(self, parameters: Parameters) -> list[Quantity]: ...

    def variance_priors(self, declared: dict[str, Array]) -> dict[str, Array]:
        """From prior draws of the declared variances, to those of the summary's rows."""


def column_labels(grouping: Grouping) -> list[str]:
    return [f"{column.name}|{grouping.name}" if column.variables else grouping.name for column in grouping.columns]


def known_log_frailty(parameters: Parameters, rows: Rows) -> Array:
    """(draw, row): the log frailty that each row has from the clusters that the fit has seen."""
    total = np.zeros((count_draws(parameters), len(rows)))
    for g, (codes, z) in enumerate(zip(rows.clusters, rows.slopes, strict=True)):
        if (codes >= 0).any():
            total += np.einsum("srk,rk->sr", parameters[f"effects_{g}"][:, codes], z * (codes >= 0)[:, None])
    return total


def split_effects(groupings: tuple[Grouping, ...], effects: Array) -> Parameters:
    """(draw, effect) as ``effects_g``."""
    found = {}
    for g, grouping in enumerate(groupings):
        own, effects = np.split(effects, [len(grouping.levels) * len(grouping.columns)], axis=1)
        found[f"effects_{g}"] = own.astype(np.float32, copy=False).reshape(len(own), len(grouping.levels), -1)
    return found


def normal_effects(
    name: str,
    item: Structure,
    deviations: list[Any],
    partial: dict[tuple[int, int], Any],
    decay: Any,
    information: Array,
) -> tuple[Any, Any]:
    """One grouping's effects as (cluster, column), and their covariance over the columns.

    `partial` holds the partial correlation of each column with each earlier one.
    """
    root = [[pt.constant(0.0, dtype="float64")] * item.width for _ in range(item.width)]
    for i, rest in enumerate(deviations):
        for j in range(i if item.correlated else 0):
            root[i][j] = rest * partial[i, j]
            rest = rest * pt.sqrt(1 - partial[i, j] ** 2)
        root[i][i] = rest
    mixing = None
    if item.series is not None:
        information = 0 * information + 1e-3
    elif item.known is not None:
        mixing = item.known_root.toarray()
        information = mixing.T**2 @ information
    elif item.decay is not None:
        mixing = pt.linalg.cholesky(item.correlation(decay))
        information = 0 * information + 1e-3
    own = [shrunk(name if item.width == 1 else f"{name}_{j}", root[j][j], information[:, j]) for j in range(item.width)]
    own = [column if mixing is None else pt.sum(mixing * column, axis=1) for column in own]
    if item.series is not None:
        own = [item.series.mixed(item.series.correlation if decay is None else decay, column) for column in own]
    columns = [
        sum((own[j] * (root[i][j] / root[j][j]) for j in range(i if item.correlated else 0)), own[i])
        for i in range(item.width)
    ]
    effects = pt.stack(columns, axis=1)
    matrix = pt.stack([pt.stack(row) for row in root])
    if not np.array_equal(item.standardize, np.eye(item.width)):
        effects = pt.sum(effects[:, None, :] * item.standardize, axis=2)
        matrix = pt.dot(item.standardize, matrix)
    return effects, pt.dot(matrix, matrix.T)


class Effects:
    """Normal log frailties with mean zero; or one `multiplier` of another law."""

    def __init__(self, data: SurvivalData, structures: tuple[Structure, ...], law: SharedLaw) -> None:
        self.groupings = data.design.groupings
        self._process = data.design.process
        self.structures = structures
        self.law = law if structures else NoFrailty()
        self.multiplier = not self.law.is_normal
        self.shared = not structures or (
            len(structures) == 1 and self.groupings[0].is_intercept and structures[0].independent
        )
        self.separable = all(item.independent for item in structures)
        self.name = self.groupings[0].name if structures else ""

    def from_values(self, values: Parameters, posterior: bool, rng: np.random.Generator) -> tuple[Array, Parameters]:
        effects = values["effects"]
        parameters = {name: own for name, own in values.items() if name.startswith(("covariance_", "decay_"))}
        if self.multiplier:
            parameters = self.law.parameters(values["frailty_law"])
        if self.multiplier and not posterior:
            # A multiplier's law is partly a potential, which forward draws miss.
            effects = self.fitted().new_effects(parameters | {"coef": values["coef"]}, 0, effects.shape[1], rng)[
                :, :, 0
            ]
        return effects, parameters

    def fitted(self) -> FittedFrailty:
        return self.law.fitted() if self.shared else NormalEffects()

    def variance_priors(self, declared: dict[str, Array]) -> dict[str, Array]:
        return declared

    def structures_for(self, data: SurvivalData) -> tuple[Structure, ...]:
        """For a resample, which has another number of clusters."""
        counts = [len(grouping.levels) for grouping in data.design.groupings]
        return tuple(
            item if item.clusters == count else dataclasses.replace(item, clusters=count)
            for item, count in zip(self.structures, counts, strict=True)
        )

    def for_rows(self, data: SurvivalData) -> "Effects":
        other = copy.copy(self)
        other.structures = self.structures_for(data)
        return other

    def __str__(self) -> str:
        kinds = {"ar1": "AR(1)", "spatial": "spatial", None: "with a known correlation"}
        extras = [
            f", {g.name} {kinds[item.decay] if item.series is None else item.series}"
            for g, item in zip(self.groupings, self.structures, strict=True)
            if not item.independent
        ]
        return str(self.law) + "".join(extras)

    def prior_names(self, g: int) -> list[str]:
        if self.shared:
            return [self.law.strength_name(self.name)]
        labels = column_labels(self.groupings[g])
        if self.structures[g].standardize[0, 1:].any():
            labels[0] += ", at the mean"
        return [f"log_frailty_var[{label}]" for label in labels]

    def declare(self, table: Priors) -> None:
        if self.shared:
            self.law.declare(table, self.name)
            return
        for g, (grouping, item) in enumerate(zip(self.groupings, self.structures, strict=True)):
            for name, unit in zip(self.prior_names(g), np.diag(item.standardize), strict=True):
                table.declare(name, priors.OnSD(priors.HalfNormal(unit)), "variance", "the variance of the log frailty")
            if item.width > 1 and item.correlated:
                table.declare(
                    f"log_frailty_corr[{grouping.name}]",
                    priors.Beta(2, 2),
                    "share",
                    "(1 + r) / 2, for each partial correlation r",
                )
            if item.decay == "ar1":
                table.declare(
                    f"ar1_corr[{grouping.name}]",
                    priors.Beta(2, 2),
                    "share",
                    "(1 + r) / 2, for the correlation r of neighbours",
                )
            elif item.decay:
                table.declare(
                    f"spatial_range[{grouping.name}]",
                    priors.LogNormal(np.log(item.typical_range), 1),
                    "positive",
                    "the distance at correlation 1 / e",
                )

    def build(self, table: Priors, data: SurvivalData) -> dict[str, TensorVariable]:
        vectors = []
        tensors = {}
        for g, (grouping, item) in enumerate(zip(self.groupings, self.structures, strict=True)):
            squares = (data.rows.slopes[g] @ item.standardize) ** 2 * data.information[:, None] / 2
            information = np.column_stack(
                [np.bincount(data.rows.clusters[g], column, item.clusters) for column in squares.T]
            )
            information = self._beside_others(g, information)
            deviations = [table.deviation(name) for name in self.prior_names(g)]
            deviations = [
                own if unit == 1 else own / unit
                for own, unit in zip(deviations, np.diag(item.standardize), strict=True)
            ]
            pairs = [(i, j) for j, i in itertools.combinations(range(item.width if item.correlated else 0), 2)]
            partial = 2 * table.variable(f"log_frailty_corr[{grouping.name}]", (len(pairs),)) - 1 if pairs else []
            decay = None
            if item.decay is not None:
                decay = (
                    2 * table.variable(f"ar1_corr[{grouping.name}]") - 1
                    if item.decay == "ar1"
                    else table.variable(f"spatial_range[{grouping.name}]")
                )
                tensors[f"decay_{g}"] = decay
            effects, covariance = normal_effects(
                f"frailty_{g}", item, deviations, {pair: partial[k] for k, pair in enumerate(pairs)}, decay, information
            )
            vectors.append(effects.ravel())
            if self.multiplier:
                variance = deviations[0] ** 2
                tensors["frailty_law"] = variance[None]
                pm.Potential("law_over_normal", self.law.log_density_over_normal(vectors[0], variance).sum())
            else:
                tensors[f"covariance_{g}"] = covariance
        vector = pt.concatenate(vectors) if vectors else pt.as_tensor_variable(np.zeros(0))
        return tensors | {"effects": vector}

    def _beside_others(self, g: int, information: Array) -> Array:
        """A finer grouping, with a variance of about a quarter, hides part of what the data say of this one."""
        finest = max(item.clusters for item in self.structures)
        share = self.structures[g].clusters / finest
        return information / (1 + 0.25 * information * share) if share < 1 else information

    def from_variances(self, parameters: Array) -> Parameters:
        """From draws of the structures' parameters."""
        if self.multiplier:
            return self.law.parameters(self.law.natural(parameters))
        found = {}
        for g, (item, own) in enumerate(
            zip(self.structures, split_parameters(self.structures, parameters), strict=True)
        ):
            root = item.column_root(own)
            found[f"covariance_{g}"] = root @ root.transpose(0, 2, 1)
            if item.decay is not None:
                found[f"decay_{g}"] = item.decay_value(own[:, -1].clip(-8, 8))
        return found

    def to_variances(self, values: Parameters) -> Array:
        """The inverse of `from_variances`, for one draw without its leading dimension."""
        if self.multiplier:
            return np.sqrt(values["frailty_law"])
        found = []
        for g, item in enumerate(self.structures):
            inverse = np.linalg.inv(item.standardize)
            found.append(cholesky(inverse @ values[f"covariance_{g}"] @ inverse.T)[item.entries])
            if item.decay is not None:
                decay = values[f"decay_{g}"]
                found.append(
                    np.atleast_1d(np.arctanh(decay) if item.decay == "ar1" else np.log(decay / item.typical_range))
                )
        return np.concatenate(found)

    def variance_names(self) -> list[str]:
        """The summary row that each of the structures' parameters governs."""
        return [
            self.prior_names(g)[item.entries[0][k]].replace(", at the mean", "")
            if role != "decay"
            else f"{'ar1_corr' if item.decay == 'ar1' else 'spatial_range'}[{self.groupings[g].name}]"
            for g, item in enumerate(self.structures)
            for k, role in enumerate(item.roles)
        ]

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        if self.shared:
            return self.law.quantities(parameters, self.name)
        rows: dict[str, dict[str, Array]] = {
            name: {} for name in ("frailty_var", "log_frailty_var", "log_frailty_corr", "ar1_corr", "spatial_range")
        }
        for g, (grouping, item) in enumerate(zip(self.groupings, self.structures, strict=True)):
            covariance = parameters[f"covariance_{g}"]
            labels = column_labels(grouping)
            for j, label in enumerate(labels):
                # Beside a slope, an estimate has draws of the level's variance that follow its own profile.
                variance = covariance[:, j, j] if j else parameters.get(f"level_variance_{g}", covariance[:, 0, 0])
                rows["log_frailty_var"][label] = variance
                if self._levels(grouping)[j]:
                    rows["frailty_var"][label] = np.expm1(np.minimum(variance, 200.0))
            for i, j in itertools.combinations(range(item.width if item.correlated else 0), 2):
                spread = np.sqrt(covariance[:, i, i] * covariance[:, j, j]).clip(1e-300)
                rows["log_frailty_corr"][f"{grouping.columns[i].name},{labels[j]}"] = covariance[:, i, j] / spread
            if item.decay is not None:
                rows["ar1_corr" if item.decay == "ar1" else "spatial_range"][grouping.name] = parameters[f"decay_{g}"]
        dimensions = {"frailty_var": "grouping", "log_frailty_var": "effect"}
        return [
            quantity(name, np.column_stack(list(own.values())), dimensions.get(name, f"{name}_of"), own)
            for name, own in rows.items()
            if own
        ]

    def _levels(self, grouping: Grouping) -> Array:
        """Which of a grouping's columns are levels of the hazard, and no slopes."""
        levels = [column.variables in ((), (self._process,)) for column in grouping.columns]
        return np.array(levels) | (grouping.own_column is not None)

    def sloped(self, structures: tuple[Structure, ...]) -> Array:
        """Which effects belong to a grouping with slopes."""
        flags = np.array([not self._levels(grouping).all() for grouping in self.groupings], dtype=bool)
        return np.repeat(flags, [item.size for item in structures])

    def level_variances(self, structures: tuple[Structure, ...], root: Root, of_v: Array) -> Array:
        """Each level's variance with the slopes' covariates at their means, given those of v; zero for a slope."""
        variances = root.variances(of_v)
        first = 0
        for grouping, item in zip(self.groupings, structures, strict=True):
            own = slice(first, first + item.size)
            if item.standardize[0, 1:].any():
                at_mean = sparse.kron(sparse.eye_array(item.clusters), np.linalg.inv(item.standardize), format="csr")
                variances[own] = (at_mean @ root.as_sparse()[own]) ** 2 @ of_v
            variances[own] *= np.tile(self._levels(grouping), item.clusters)
            first += item.size
        return variances

    def mean_shifts(
        self, structures: tuple[Structure, ...], z: Membership, expected: Array, root: Root, of_v: Array
    ) -> Array:
        """What turns the effects' joint mode into the log of their posterior mean, on average.

        A baseline fitted beside modes is too high for new clusters, by a quarter on pairs of eyes. Moving this
        shift from the baseline to the effects leaves each cluster's own hazard as it was.
        """
        shifts = np.zeros(z.size)
        first = 0
        variances = root.variances(of_v)
        for grouping, item in zip(self.groupings, structures, strict=True):
            own = np.zeros(z.size)
            own[first : first + item.size] = variances[first : first + item.size]
            by_row = np.sum(z.value**2 * own[z.index], axis=1)
            if item.width > 1 and item.correlated:
                # A cluster's intercept and slopes covary, the more so the further the covariate's zero lies.
                columns = slice(first, first + item.size)
                by_row = (sparse.csr_array(z.matrix)[:, columns] @ root.as_sparse()[columns]) ** 2 @ of_v
            shifts[first : first + item.size] = np.tile(self._levels(grouping), item.clusters) * np.log(
                expected @ np.exp(by_row / 2) / expected.sum()
            )
            first += item.size
        return shifts * (not self.multiplier)
