"""The frailty law of Sharef et al. (2010): a B-spline density, with fixed or free knots, alone or in a mixture.

`_spline_density` defines the density, and `_spline_integral` integrates over it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._errors import DataError, check_choice, listing
from frailtyzoo._prior_table import Priors, shrunk
from frailtyzoo._quantities import Parameters, Quantity, quantity
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.hazards._part import Sampling
from frailtyzoo.laws._clusters import NOTHING, Moments
from frailtyzoo.laws._law import LAWS, FittedFrailty, FittedLaw, SharedLaw
from frailtyzoo.laws._mixture import FlexibleLaw, Mixture
from frailtyzoo.laws._spline_density import SCORE_BOUND, mass_polynomials, place_knots, pull_back
from frailtyzoo.laws._table import LawTable, even_grid
from frailtyzoo.laws.integrals._quadrature import Nodes, Reach
from frailtyzoo.laws.integrals._spline_integral import panel_nodes, spline_draws, spline_moments
from frailtyzoo.terms._penalties import Block, Coordinates, mode_deviations
from frailtyzoo.terms._splines import AdaptiveSpline, Spline, centred_free_spline, describe
from frailtyzoo.terms.bases._bspline import penalty_modes, scipy_basis

# The deviation of the proper part of the prior on each direction of the weights.
_REACH = 2.0
_TAPER = 1.8
# Free knots leave the tails of the scores thin, and one wide function out there would rule the variance.
_FREE_BOUND = 3.0
_SMOOTHING = 2.0
# Of the centre: where its humps stand, their log height over its middle, and ρ for a variance of a quarter.
_HUMP_SCORE = 2.6
_HUMP_HEIGHT = 16.0
_ROOT_SPREAD = 0.16
_CENTRE_PRIORS = {
    "frailty_humps": (priors.LogNormal(-2, 3), "positive or zero", "the density's centre: one hump at 0, two at 1"),
    "frailty_skew": (priors.Beta(3, 1), "share or zero", "a centre of one hump: a gamma at 0, near a lognormal at 1"),
}
# A cluster's D events tell of the law's first D moments, so with fewer than this on average the centre is a gamma.
_LEAST_EVENTS = 2.0
_SCORES = np.linspace(-SCORE_BOUND, SCORE_BOUND, 201)
# These hold of a hazard's free knots too.
FREE_KNOT_DRAWS = 2500
FREE_KNOT_TUNE = 400
NO_FREE_KNOT_ESTIMATE = (
    "Free knots have a posterior but no estimate. Use sample(), or 'penalized' in place of 'adaptive'."
)


class SplineDensity(FlexibleLaw):
    """`p` is the variance, then the shape, then the knots as normal scores."""

    name = "spline"

    def __init__(self, order: int) -> None:
        self.order = order

    def _split(self, p: Array) -> tuple[float, Array, Array]:
        """The variance, the scores and the shape."""
        size = (len(p) + self.order - 3) // 2
        p = p.copy()
        return p[0], p[1 + size :], p[1 : 1 + size]

    def _placed(self, p: Array) -> tuple[Array, Array, Array, Array, float, float]:
        variance, scores, shape = self._split(p)
        return place_knots(scores, shape, self.order, variance)

    def moments(self, p: Array, events: Array, sums: Array, weights: Array | None = None) -> Moments:
        weights = NOTHING if weights is None else weights
        return Moments(*spline_moments(events, sums, weights, *self._split(p), self.order))

    def draw_given(self, p: Array, events: Array, sums: Array, count: int, rng: np.random.Generator) -> Array:
        drawn = np.full((count, len(events)), np.nan)
        knots, weights, *_, slope = self._placed(p)
        if slope < 0:
            order = np.argsort(events - 1 / (2 + sums))
            spline_draws(events, sums, order, knots, mass_polynomials(knots, weights, self.order)[1], drawn, rng)
        return drawn

    def reach(self, p: Array) -> Reach:
        """Panels end at the knots, so the density itself needs no small steps."""
        knots, *_, slope = self._placed(p)
        return Reach(np.log(knots[0].real), np.log(knots[-1].real), np.inf if slope < 0 else 0.0, closed=True)

    def nodes(self, p: Array, ranges: Array) -> Nodes:
        placed = self._placed(p)
        knots = placed[0].real.copy()
        pieces, mixture = mass_polynomials(placed[0], placed[1], self.order)
        interval, place, weight, ends = panel_nodes(knots, *ranges)
        powers = np.vander(place, self.order, increasing=True)
        density = np.maximum(np.einsum("nr,nr->n", mixture.real[interval], powers), 1e-300)
        u = knots[interval] + place * np.diff(knots)[interval]

        def gradient(by_mass: Array, by_place: Array) -> Array:
            by_mixture = np.zeros(mixture.shape)
            np.add.at(by_mixture, interval, (by_mass / density)[:, None] * powers)
            by_knots = np.bincount(interval, by_place / u * (1 - place), len(knots))
            by_knots += np.bincount(interval + 1, by_place / u * place, len(knots))
            by_variance, by_shape = pull_back(p[0], placed, pieces, mixture, by_mixture, by_knots)
            return np.concatenate([[by_variance], by_shape, np.zeros(len(p) - 1 - len(by_shape))])

        return Nodes(np.log(u), np.log(density * weight), ends, gradient)

    def possible(self, ps: Array) -> Array:
        """Very few knots cannot reach every variance."""
        return np.array([self._placed(p)[-1] < 0 for p in ps])

    def table(self, ps: Array) -> LawTable:
        placed = [self._placed(p)[:2] for p in ps]
        grid = even_grid(*np.log([[knots[0].real, knots[-1].real] for knots, _ in placed]).T)
        cdf = np.empty(grid.shape)
        for draw, (complex_knots, weights) in enumerate(placed):
            integrals = mass_polynomials(complex_knots, weights, self.order)[1].real / np.arange(1, self.order + 1)
            knots = complex_knots.real
            u = np.exp(grid[draw]).clip(knots[0], knots[-1])
            interval = np.searchsorted(knots[1:-1], u)
            place = (u - knots[interval]) / np.diff(knots)[interval]
            within = place * np.polynomial.polynomial.polyval(place, integrals[interval].T, tensor=False)
            cdf[draw] = np.append(0.0, np.cumsum(integrals.sum(axis=1)))[interval] + within
        return LawTable(grid, cdf)

    def fitted(self) -> FittedFrailty:
        return FittedLaw(None, self.order)

    def restored(self, family: str | None, order: int) -> SharedLaw:
        return SplineDensity(order) if family is None else Mixture(SplineDensity(order), LAWS[family](), order)

    def parameters(self, ps: Array) -> Parameters:
        size = (ps.shape[1] + self.order - 3) // 2
        return {"frailty_law": ps[:, :1], "frailty_shape": ps[:, 1 : 1 + size], "frailty_scores": ps[:, 1 + size :]}

    def stacked(self, parameters: Parameters) -> Array:
        shape = parameters["frailty_shape"]
        scores = parameters["frailty_scores"]
        if shape.shape[1] != scores.shape[1] + self.order - 2:
            raise DataError("The fit is damaged: its knots and weights do not match.")
        return np.hstack([parameters["frailty_law"][:, :1], shape, scores])


def _place(asked: int | Sequence[float] | None, bound: float) -> Array:
    """The breaks as normal scores. Knots that are given stand there when the law is a unit exponential."""
    if not isinstance(asked, Sequence):
        if asked is not None and asked < 3:
            raise ValueError(f"A frailty density needs 3 or more knots to reach its variance, not {asked}.")
        return np.linspace(-bound, bound, (15 if asked is None else asked) + 2)
    scores = -special.ndtri(np.exp(-np.array(asked)))
    if len(scores) < 3 or np.abs(scores).max() >= bound:
        raise ValueError(f"A frailty density needs 3 or more knots, between 0.002 and 6.5, not {listing(asked)}.")
    return np.array([-bound, *scores, bound])


def _middles(scores: Array | TensorVariable, count: int, order: int) -> Array:
    """The middle of each basis function, for `count` breaks."""
    functions = np.arange(count + order - 2)
    left = scores[np.clip(functions + 1 - order, 0, count - 1)]
    right = scores[np.clip(functions + 1, 0, count - 1)]
    return (left + right) / 2


def _taper(scores: Array | TensorVariable, count: int, order: int) -> Array:
    """A bell. The far tails hold no cluster but much of the variance, so it keeps them near the centre's."""
    return np.exp(-(_middles(scores, count, order) ** 2) / (2 * _TAPER**2))


def _centre(humps: TensorVariable, skew: TensorVariable, z: Array) -> TensorVariable:
    """The shape that the penalty shrinks toward: h × two humps + k (1 - h)⁴ × lognormal.

    `humps` is the odds h / (1 - h), and `skew` is k. With both at 0 the law is a gamma. A small h takes its tails away,
    and from h = 0.1 on its middle sinks between two humps. The clusters show the middle, and so tell whether the tails
    that they cannot show are there.
    """
    h = humps / (1 + humps)
    two_humps = _HUMP_HEIGHT * (2 * (z / _HUMP_SCORE) ** 2 - (z / _HUMP_SCORE) ** 4)
    # The cube root of U is proportional to 1 + ρz. This is its lognormal log density, less its normal one.
    log_root = np.log1p(_ROOT_SPREAD * z)
    lognormal = z**2 / 2 - (log_root / _ROOT_SPREAD) ** 2 / 2 - log_root
    return h * two_humps + skew * (1 - h) ** 4 * lognormal


def _information(functions: Array, data: SurvivalData) -> Array:
    """Roughly what the clusters say of each function of the score, given at `_SCORES`.

    A cluster of D events sees its own normal score with the reliability ρ = D / (D + 2). By Mehler's formula, the
    information on a tilt of the density along the Hermite polynomial of degree k is then ρ^k. Degrees up to 2 only
    move the total, the mean and the variance, which are set apart.
    """
    degrees = np.arange(3, 16)
    hermite = np.polynomial.hermite_e.hermevander(_SCORES, 15)[:, 3:] / np.sqrt(special.factorial(degrees))
    coefficients = hermite.T @ (special.softmax(-(_SCORES**2) / 2)[:, None] * functions)
    events, clusters = np.unique(np.bincount(data.rows.clusters[0], data.event * data.weight), return_counts=True)
    reliability = events / (events + 2.0)
    return clusters @ reliability[:, None] ** degrees @ coefficients**2


def _declare_smoothing(table: Priors) -> None:
    default = priors.OnSD(priors.Exponential(1 / _SMOOTHING))
    table.declare("frailty_smoothing_var", default, "variance", "how far the log density strays from its centre")


class PenalisedDensity(SplineDensity):
    """The shape is a sum of the penalty's modes, about a centre."""

    _few_events = False

    def __init__(self, spec: Spline) -> None:
        super().__init__(spec.order)
        self._spec = spec
        self._breaks = _place(spec.knots, SCORE_BOUND)
        modes, strengths = penalty_modes(self._breaks, self.order, spec.penalty)
        # A tilt is no shape: mean and variance are set apart.
        self._modes = modes[:, strengths > 0] * _taper(self._breaks, len(self._breaks), self.order)[:, None]
        self._strengths = strengths[strengths > 0]

    def __str__(self) -> str:
        return describe(self._spec, len(self._breaks) - 2)

    def declare(self, table: Priors, grouping: str) -> None:
        super().declare(table, grouping)
        _declare_smoothing(table)
        # A user's own prior on the shape is about a gamma, unless they say otherwise.
        plain = table.is_replaced("frailty_smoothing_var") or self._few_events
        for name, (prior, kind, meaning) in _CENTRE_PRIORS.items():
            table.declare(name, priors.Fixed(0) if plain else prior, kind, meaning)

    def learn(self, data: SurvivalData) -> None:
        clusters = np.unique(data.rows.clusters[0]) if data.design.groupings else ()
        self._few_events = bool(data.event @ data.weight < _LEAST_EVENTS * len(clusters))

    def build(self, table: Priors, grouping: str, data: SurvivalData) -> TensorVariable:
        variance = super().build(table, grouping, data)
        deviations = mode_deviations(table.deviation("frailty_smoothing_var"), self._strengths, _REACH)
        information = _information(scipy_basis(self._breaks, self.order)(_SCORES) @ self._modes, data)
        shape = pt.sum(shrunk("frailty", deviations, information) * self._modes, axis=1)
        middles = _middles(self._breaks, len(self._breaks), self.order)
        shape += _centre(table.variable("frailty_humps"), table.variable("frailty_skew"), middles)
        return pt.concatenate([variance, shape, self._breaks])

    @property
    def coordinates(self) -> Coordinates:
        count = len(self._strengths)
        ridge = np.append(1 / (self._strengths * _REACH**2), 0.0)
        return Coordinates(np.append(np.zeros(count), 0.7), ridge, (Block("frailty", "frailty", count, _SMOOTHING),))

    def natural(self, xs: Array) -> Array:
        shape = xs[:, :-1] / np.sqrt(self._strengths) @ self._modes.T
        return np.hstack([xs[:, -1:] ** 2, shape, np.tile(self._breaks, (len(xs), 1))])


class FreeKnotDensity(SplineDensity):
    def __init__(self, spec: AdaptiveSpline) -> None:
        super().__init__(spec.order)
        self._spec = spec
        self._places = _place(spec.candidates, _FREE_BOUND)

    def __str__(self) -> str:
        return describe(self._spec, len(self._places) - 2)

    def check_estimating(self) -> None:
        raise ValueError(NO_FREE_KNOT_ESTIMATE)

    def sampling(self, defaults: Sampling) -> Sampling:
        return super().sampling(defaults._replace(draws=FREE_KNOT_DRAWS, tune=FREE_KNOT_TUNE))

    def declare(self, table: Priors, grouping: str) -> None:
        super().declare(table, grouping)
        _declare_smoothing(table)
        table.declare("frailty_knots", self._spec.knot_prior, "count", "the number of knots")

    def build(self, table: Priors, grouping: str, data: SurvivalData) -> TensorVariable:
        variance = super().build(table, grouping, data)
        spread = mode_deviations(table.deviation("frailty_smoothing_var"), np.ones(1), _REACH / 2)[0]
        information = _information(np.exp(-2 * _SCORES**2)[:, None], data)[0]
        spline, shape = centred_free_spline(
            "frailty", self._spec, self._places, table["frailty_knots"], spread, information
        )
        shape = shape * _taper(spline.breaks, spline.breaks.type.shape[0], self.order)
        return pt.concatenate([variance, shape, spline.breaks])

    def quantities(self, parameters: Parameters, grouping: str) -> list[Quantity]:
        scores = parameters["frailty_scores"]
        transform = [self.moments(p, np.zeros(2), np.array([1.0, 4.0])).value for p in self.stacked(parameters)]
        return [
            *super().quantities(parameters, grouping),
            quantity("frailty_knots", np.sum(scores[:, 1:] < scores[:, -1:], axis=1)),
            quantity("frailty_laplace", np.exp(transform), "argument", ["1", "4"], hidden=True),
        ]


def spline_law(spec: Spline | AdaptiveSpline) -> SharedLaw:
    spline = PenalisedDensity(spec) if isinstance(spec, Spline) else FreeKnotDensity(spec)
    if spec.parametric is None:
        return spline
    partners = {name: part for name, make in LAWS.items() if (part := make().mixture_part())}
    check_choice("The frailty's parametric", spec.parametric, partners)
    return Mixture(spline, partners[spec.parametric], spec.order)


LAWS["penalized"] = lambda: spline_law(Spline())
LAWS["adaptive"] = lambda: spline_law(AdaptiveSpline())
