"""The frailties of `BivariateFrailty`: their names, their moments and their lognormal form."""

from typing import Any

import numpy as np

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._errors import FormulaError, check_choice
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.laws._effects import normal_effects
from frailtyzoo.laws._law import FittedFrailty, SharedLaw
from frailtyzoo.laws._lognormal import Lognormal, NormalEffects
from frailtyzoo.laws._structures import Structure

# The patterns of a 2 × 2 covariance, of which a dispersion is an amount.
FIRST, SECOND, CROSS, BOTH = np.array(
    [[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 1], [1, 1]]], dtype=float
)
STRUCTURES = ("constant", "scaled", "shared")


def _held_covariance(xp: Any, log_covariance: Any, spread: Any, own_spread: Any, parents: Any) -> Any:
    """The covariance of a subject's pair over the product `parents` of its cluster's, in NumPy or PyTensor (`xp`).

    (3.4) has the same covariance in every cluster. Small frailties cannot hold it, so it gives way smoothly as it nears
    the most that lognormals can have. `log_covariance` and `spread`, the product of the logs' sds, are those about
    frailties of 1, and `own_spread` is the cluster's.
    """
    sign = xp.where(log_covariance < 0, -1.0, 1.0)
    covariance = xp.expm1(log_covariance)
    usual = covariance / xp.expm1(sign * spread)
    own = covariance / parents / xp.expm1(sign * own_spread)
    # `usual` and `own` are the covariance as a share of that most. Dividing by a smooth maximum of 1 and `own` keeps
    # the share below 1. The eighth power makes the maximum sharp enough to leave a share of 0.7 within 1%, yet smooth
    # enough for NUTS; and taking `usual` out leaves the covariance exact about frailties of 1.
    excess = (1 + 1e-9 - xp.minimum(usual, 1.0) ** 8 + own**8) ** (1 / 8)
    return covariance / parents / excess


def _mean_covariance(outer: Array, inner: Array) -> Array:
    """θ, the covariance of a subject's pair averaged over clusters, from each level's covariance of the logs."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    log_covariance = inner[:, :1, 1:]
    outer, variances = (np.einsum("sdd->sd", own)[:, :, None].clip(1e-100) for own in (outer, inner))
    # Weighting by a frailty moves the mean of its log by the variance.
    frailties = np.exp(outer / 2 + np.sqrt(outer) * nodes)
    spreads = np.sqrt(np.log1p(np.expm1(variances) / frailties))
    with np.errstate(over="ignore"):
        shares = _held_covariance(
            np,
            log_covariance,
            np.sqrt(variances.prod(axis=1, keepdims=True)),
            spreads[:, 0, :, None] * spreads[:, 1, None, :],
            frailties[:, 0, :, None] * frailties[:, 1, None, :],
        )
    return shares @ weights @ weights / weights.sum() ** 2


def _about_parents(effects: Any, covariance: Any, parents: Any, cluster: Array) -> tuple[Any, Any]:
    """Subjects' normal effects and their variances, with the moments (3.3) and (3.4) about the log `parents`.

    About a frailty u the variance is uν², and the covariance is θ. `effects` have those about frailties of 1.
    """
    usual = pt.stack([covariance[d, d] for d in range(parents.type.shape[1])])
    variances = pt.softplus(pt.log(pt.expm1(usual)) - parents)
    scores = effects / pt.sqrt(usual)
    if parents.type.shape[1] == 2:
        spread = pt.sqrt(usual[0] * usual[1])
        own_spread = pt.sqrt(variances[:, 0] * variances[:, 1])
        held = _held_covariance(pt, covariance[0, 1], spread, own_spread, pt.exp(parents.sum(axis=1)))
        before = covariance[0, 1] / spread
        after = pt.log1p(held) / own_spread
        rest = pt.sqrt((1 + 1e-9 - after**2) / (1 + 1e-9 - before**2))
        second = (after - rest * before)[cluster] * scores[:, 0] + rest[cluster] * scores[:, 1]
        scores = pt.stack([scores[:, 0], second], axis=1)
    return scores * pt.sqrt(variances)[cluster], variances[cluster]


class PairedFrailties:
    """Up to two levels, the clusters' and the subjects', for one process or two.

    The parameters ``between`` and ``within`` are the 2 × 2 covariances of `estimators._blup`.
    """

    shared = False
    separable = False
    law: SharedLaw = Lognormal()
    structures: tuple[Structure, ...] = ()

    def __init__(self, data: SurvivalData, structure: str) -> None:
        check_choice("structure", structure, STRUCTURES)
        design = data.design
        self.structure = structure
        self.processes = () if design.process is None else design.variables[design.process].levels
        self.width = max(len(self.processes), 1)
        # Positions among the groupings, from the outer to the inner.
        self.levels = sorted(range(len(design.groupings)), key=lambda g: len(design.groupings[g].levels))
        self.names = [design.groupings[g].name for g in self.levels]
        if (
            len(self.levels) == 2
            and (self.cluster_of(data)[self.subject(data)] != data.rows.clusters[self.levels[0]]).any()
        ):
            raise FormulaError(
                "BivariateFrailty's frailties are nested. "
                f"Write (1 | {'/'.join(self.names)}), or use AdditiveFrailty for crossed ones."
            )

    def __str__(self) -> str:
        return f"{self.structure} covariance; lognormal in sample()"

    def fitted(self) -> FittedFrailty:
        return NormalEffects(mean_one=True)

    def subject(self, data: SurvivalData) -> Array:
        return data.rows.clusters[self.levels[-1]] if self.levels else np.zeros(len(data), dtype=np.int64)

    def cluster_of(self, data: SurvivalData) -> Array:
        cluster = np.arange(self.subject(data).max() + 1)
        if len(self.levels) == 2:
            cluster[self.subject(data)] = data.rows.clusters[self.levels[0]]
        return cluster

    @property
    def _prefixes(self) -> list[str]:
        return [""] if self.structure == "shared" or not self.processes else [f"{name}." for name in self.processes]

    def patterns(self) -> dict[str, tuple[bool, Array]]:
        """Each dispersion's name, whether it is the subjects', and its pattern."""
        shapes = [BOTH] if self.structure == "shared" and self.width == 2 else [FIRST, SECOND]
        found = {
            f"{prefix}frailty_var[{name}]": (name == self.names[-1], shape)
            for name in self.names
            for prefix, shape in zip(self._prefixes, shapes, strict=False)
        }
        return found | (
            {f"frailty_cov[{self.names[-1]}]": (True, CROSS)} if self.names and len(self._prefixes) == 2 else {}
        )

    def from_moments(self, between: Array, within: Array) -> Parameters:
        """With the covariances of the lognormal frailties that have these moments, which predictions assume."""
        logs = [np.log1p(between), np.log1p(np.maximum(within / (1 + between), -0.99))]
        spread = np.sqrt(logs[1][:, 0, 0] * logs[1][:, 1, 1])
        logs[1][:, 0, 1] = logs[1][:, 1, 0] = logs[1][:, 0, 1].clip(-spread, spread)
        own = {
            f"covariance_{g}": log[:, : self.width, : self.width]
            for g, log in zip(self.levels[::-1], logs[::-1], strict=False)
        }
        return own | {"between": between, "within": within}

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        if not self.names:
            return []
        between = parameters["between"]
        within = parameters["within"]
        total = np.einsum("sdd->sd", between + within)
        reported = within / (1 + between) if self.structure == "scaled" else within
        rows = [
            (prefix, name, (reported if name == self.names[-1] else between)[:, d, d])
            for d, prefix in enumerate(self._prefixes)
            for name in self.names
        ]
        prefixes, labels, draws = zip(*rows, strict=True)
        found = [quantity("frailty_var", np.column_stack(draws), "grouping", labels, prefixes=prefixes)]
        if len(self._prefixes) == 2:
            spread = np.sqrt((np.einsum("sdd->sd", reported) if self.structure == "scaled" else total).prod(axis=1))
            found.append(quantity("frailty_cov", within[:, 0, 1], "pair", self.names[-1:]))
            found.append(quantity("frailty_corr", within[:, 0, 1] / spread.clip(1e-300), "pair", self.names[-1:]))
        return found

    def declare(self, table: Priors) -> None:
        for name in self.names:
            for prefix in self._prefixes:
                table.declare(
                    f"{prefix}log_frailty_var[{name}]",
                    priors.OnSD(priors.HalfNormal(1)),
                    "variance",
                    "the variance of the log frailty",
                    "log_frailty_var",
                )
        if self.names and len(self._prefixes) == 2:
            table.declare(
                f"log_frailty_corr[{self.names[-1]}]",
                priors.Beta(1, 1),
                "share",
                "(1 + r) / 2, for the log frailties' correlation r",
            )

    def build(self, table: Priors, data: SurvivalData) -> dict[str, TensorVariable]:
        """Mean-one lognormal frailties: the vector of their logs, and their covariances about a parent of 1."""
        vectors = {}
        tensors = {}
        count = len(self._prefixes)
        parents = None
        for g, name in zip(self.levels, self.names, strict=True):
            inner = name == self.names[-1]
            clusters = len(data.design.groupings[g].levels)
            z = data.rows.slopes[g] if count == self.width else np.ones((len(data), 1))
            information = np.column_stack([np.bincount(self.subject(data), own * data.information / 2) for own in z.T])
            if not inner:
                information = np.column_stack(
                    [np.bincount(self.cluster_of(data), own / (1 + 0.25 * own)) for own in information.T]
                )
            deviations = [table.deviation(f"{prefix}log_frailty_var[{name}]") for prefix in self._prefixes]
            partial = {(1, 0): 2 * table.variable(f"log_frailty_corr[{name}]") - 1} if inner and count == 2 else {}
            effects, covariance = normal_effects(
                f"frailty_{g}", Structure(clusters, np.eye(count), inner), deviations, partial, None, information
            )
            variances = pt.stack(deviations) ** 2
            if parents is not None and self.structure != "scaled":
                effects, variances = _about_parents(effects, covariance, parents, self.cluster_of(data))
            parents = effects = effects - variances / 2
            vectors[g] = (effects if count == self.width else pt.repeat(effects, 2, axis=1)).ravel()
            tensors[f"log_covariance_{int(inner)}"] = covariance * np.ones((self.width, self.width))
        vector = (
            pt.concatenate([vectors[g] for g in sorted(vectors)]) if vectors else pt.as_tensor_variable(np.zeros(0))
        )
        return tensors | {"effects": vector}

    def from_values(self, values: Parameters, posterior: bool, rng: np.random.Generator) -> tuple[Array, Parameters]:
        return values["effects"], self._moments(values)

    def _moments(self, values: Parameters) -> Parameters:
        logs = np.zeros((2, len(values["effects"]), 2, 2))
        for level in range(2):
            logs[level, :, : self.width, : self.width] = np.minimum(values.get(f"log_covariance_{level}", 0.0), 100.0)
        between, within = np.expm1(logs)
        if self.structure == "scaled":
            within *= 1 + between
        elif len(self._prefixes) == 2 and logs[1, :, 0, 1].any():
            within[:, 0, 1] = within[:, 1, 0] = _mean_covariance(*logs)
        return self.from_moments(between, within)

    def variance_priors(self, declared: dict[str, Array]) -> dict[str, Array]:
        """From draws of the logs' variances to those of the variances that the summary shows."""
        values = {"effects": next(iter(declared.values()))}
        for name in self.names:
            own = np.column_stack([declared[f"{prefix}log_frailty_var[{name}]"] for prefix in self._prefixes])
            values[f"log_covariance_{int(name == self.names[-1])}"] = own[:, :, None] * np.eye(self.width)
        variances = self.quantities(self._moments(values))[0]
        return dict(zip(variances.names, variances.draws.T, strict=True))
