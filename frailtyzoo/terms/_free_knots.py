"""A B-spline whose knots are a random variable."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.gradient import disconnected_grad
from pytensor.tensor.random.op import RandomVariable
from scipy import special, stats

from frailtyzoo import priors
from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import check_count


def count_log_prior(prior: priors.Prior, most: int) -> Array:
    """log P(number of knots = 0, ..., most)."""
    counts = np.arange(most + 1)
    match prior:
        case priors.Poisson(mu=mu):
            log_mass = stats.poisson.logpmf(counts, mu)
        case priors.Geometric(p=p):
            log_mass = counts * np.log1p(-p)
        case priors.NegativeBinomial(mu=mu, alpha=alpha):
            log_mass = stats.nbinom.logpmf(counts, alpha, alpha / (alpha + mu))
        case _:
            raise ValueError(
                f"A number of knots takes Poisson, Geometric or NegativeBinomial from fz.priors, not {prior!r}."
            )
    return log_mass - special.logsumexp(log_mass)


def log_set_counts(candidates: int, most: int) -> Array:
    """log C(candidates, n) for n = 0, ..., most."""
    counts = np.arange(most + 1)
    return special.gammaln(candidates + 1) - special.gammaln(counts + 1) - special.gammaln(candidates - counts + 1)


class FreeKnotsRV(RandomVariable):
    """One vector: the breaks padded with the upper bound, then the weights padded with zeros.

    `places` holds the lower bound, the candidates and the upper bound. `template` gives the vector's length.
    """

    name = "free_knots"
    signature = "(),(),(m),(c),(n)->(n)"
    dtype = "float64"
    _print_name = ("FreeKnotSpline", "\\operatorname{FreeKnotSpline}")

    @classmethod
    def rng_fn(cls, rng: Any, mu: Any, sigma: Any, places: Any, log_prior: Any, template: Any, size: Any) -> Array:
        most = len(log_prior) - 1
        count = rng.choice(most + 1, p=np.exp(log_prior))
        value = np.zeros(len(template))
        value[: most + 2] = places[-1]
        value[: count + 1] = [places[0], *np.sort(rng.choice(places[1:-1], count, replace=False))]
        used = count + len(template) - 2 * most - 2
        value[most + 2 : most + 2 + used] = rng.normal(mu, sigma, used)
        return value


class _FreeKnots(Continuous):
    rv_op = FreeKnotsRV()

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor_variable(parameter).astype("float64") for parameter in parameters], **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, sigma: Any, places: Any, log_prior: Any, template: Any) -> Any:
        most = log_prior.type.shape[0] - 1
        _, used = _weights_in_use(template, places, log_prior)
        return pt.concatenate([template[: most + 2], pt.switch(used, mu, 0.0)])

    def logp(value: Any, mu: Any, sigma: Any, places: Any, log_prior: Any, template: Any) -> Any:
        most = log_prior.type.shape[0] - 1
        log_sets = log_set_counts(places.type.shape[0] - 2, most)
        count, used = _weights_in_use(pt.specify_shape(value, template.type.shape), places, log_prior)
        normal = -0.5 * ((value[most + 2 :] - mu) / sigma) ** 2 - pt.log(sigma) - 0.5 * np.log(2 * np.pi)
        return (log_prior - log_sets)[count] + pt.sum(used * normal)


def _weights_in_use(value: Any, places: Any, log_prior: Any) -> tuple[Any, Any]:
    most = log_prior.type.shape[0] - 1
    size = value.type.shape[0] - most - 2
    count = pt.sum(disconnected_grad(value[1 : most + 1]) < places[-1])
    return count, np.arange(size) < count + (size - most)


class FreeKnotSpline:
    """A B-spline with a random number of knots, each on one of some candidate places.

    Make it inside a ``pm.Model``; ``pm.sample()`` then gives it the `ReversibleJump` step by itself. The
    model gains the padded vector `name` and the number of interior knots, ``name + "_knots"``.

    Parameters
    ----------
    name : str
        Of the random variable.
    bounds : (float, float)
        The ends of the spline's range.
    order : int
        1 is a step function, 2 a broken line, 4 a cubic spline.
    candidates : int or array
        The places where a knot may stand, or how many equally spaced ones.
    max_knots : int
        The most interior knots.
    knot_prior : Poisson, Geometric or NegativeBinomial
        For the number of knots; ``Poisson(10)`` by default. All sets of one size are equally likely.
    mu, sigma : float or tensor
        The weights are independent and normal with this mean and standard deviation.

    Attributes
    ----------
    breaks : tensor
        The lower bound and the knots, padded with the upper bound, as `likelihoods.spline_hazard` takes them.
    weights : tensor
        Padded with zeros.
    count : tensor
    variable : tensor
        The random variable itself.

    Examples
    --------
    >>> import numpy as np, pymc as pm
    >>> from frailtyzoo.samplers import FreeKnotSpline
    >>> x = np.linspace(0, 1, 50)
    >>> with pm.Model():
    ...     curve = FreeKnotSpline("curve", bounds=(0, 1))
    ...     y = pm.Normal("y", curve(x), 0.1, observed=np.sin(6 * x))
    """

    def __init__(
        self,
        name: str,
        bounds: tuple[float, float],
        *,
        order: int = 4,
        candidates: Any = 100,
        max_knots: int = 35,
        knot_prior: priors.Prior | None = None,
        mu: Any = 0.0,
        sigma: Any = 1.0,
    ) -> None:
        check_count("order", order)
        check_count("max_knots", max_knots)
        if np.ndim(candidates) == 0:
            check_count("candidates", candidates)
            candidates = np.linspace(*bounds, candidates + 2)[1:-1]
        places = np.array([bounds[0], *candidates, bounds[1]], dtype=float)
        if len(places) < 3 or not np.isfinite(places).all() or (np.diff(places) <= 0).any():
            raise ValueError(f"The candidates must increase and lie strictly inside bounds={bounds!r}.")
        most = min(max_knots, len(places) - 2)
        log_prior = count_log_prior(knot_prior or priors.Poisson(), most)
        typical = round(float(np.exp(log_prior) @ np.arange(most + 1)))
        template = np.concatenate([np.full(most + 2, places[-1]), np.zeros(most + order)])
        template[: typical + 1] = places[np.arange(typical + 1) * (len(places) - 1) // (typical + 1)]
        self._order = order
        self._places = places
        self.variable = _FreeKnots(name, mu, sigma, places, log_prior, template)
        self.breaks = disconnected_grad(self.variable[: most + 2])
        self.weights = self.variable[most + 2 :]
        self.count = pm.Deterministic(f"{name}_knots", pt.sum(self.breaks[1:] < places[-1]))

    def __call__(self, x: Any) -> Any:
        """The spline at the points `x`; constant outside the bounds."""
        return (self.basis(x) * self.weights).sum(axis=-1)

    def basis(self, x: Any) -> Any:
        """The basis functions at `x`: one row a point, one column a weight.

        Parameters
        ----------
        x : array or tensor
            The points. Outside the bounds they count as the nearer bound.
        """
        x = pt.clip(
            pt.as_tensor_variable(np.asarray(x) if not hasattr(x, "owner") else x),
            self._places[0],
            np.nextafter(self._places[-1], -np.inf),
        )[..., None]
        knots = pt.concatenate(
            [np.full(self._order - 1, self._places[0]), self.breaks, np.full(self._order - 1, self._places[-1])]
        )
        values = ((knots[:-1] <= x) & (x < knots[1:])).astype("float64")
        for degree in range(1, self._order):
            spans = knots[degree:] - knots[:-degree]
            rising = (x - knots[:-degree]) / pt.switch(spans > 0, spans, 1.0) * values
            values = rising[..., :-1] + (values - rising)[..., 1:]
        return values

    def _spans(self) -> Any:
        """Each basis function's share of the candidates, which sums to one."""
        ranks = pt.searchsorted(self._places, self.breaks)
        full = pt.concatenate([np.zeros(self._order - 1), ranks, np.full(self._order - 1, len(self._places) - 1.0)])
        return (full[self._order :] - full[: -self._order]) / (self._order * (len(self._places) - 1.0))
