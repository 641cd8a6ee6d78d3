"""A user's own baseline, known through its cumulative hazard. A fit keeps it as a table of numbers."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from frailtyzoo import priors as distributions
from frailtyzoo._backend._compat import fast_function
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._lazy import TensorVariable, pt
from frailtyzoo._errors import DataError, listing, nearest
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters, Quantity
from frailtyzoo._records import record
from frailtyzoo.hazards._baseline import Baseline, FittedBaseline, Scope, Times, require_coordinates
from frailtyzoo.hazards._parametric import Formula, Link, ParametricCurve
from frailtyzoo.terms._penalties import Coordinates, WeakPrior

_EXAMPLE = "Hazard(lambda t, rate, shape: rate * t**shape)"
_DEFAULT_PRIOR = distributions.LogNormal(0, 2.5)


class Hazard:
    """A baseline hazard of your own, for ``hazard=``.

    It holds at the covariates' event-weighted mean, in your unit of time. The fit predicts, saves and opens without
    your code.

    Parameters
    ----------
    cumulative : function
        ``cumulative(t, a, b, ...)`` gives the cumulative hazard, which is zero at time 0. Write it with arithmetic and
        ``pm.math``, element by element; the hazard is found as its derivative.
    priors : dict, optional
        By the function's argument names, from `frailtyzoo.priors` or unnamed PyMC distributions. A parameter keeps to
        its prior's range, and `estimate` starts at its median. The default is ``LogNormal(0, 2.5)``.
    **more
        Priors as keywords.

    Examples
    --------
    >>> import frailtyzoo as fz, pymc as pm
    >>> lomax = fz.Hazard(lambda t, rate, fading: rate * pm.math.log(1 + fading * t) / fading)
    >>> eyes = fz.datasets.load("retinopathy")
    >>> fit = fz.Model("Surv(futime / 12, status) ~ trt", eyes, hazard=lomax).estimate()
    >>> list(fit.summary().index)
    ['trt', 'hazard_rate', 'hazard_fading']
    """

    def __init__(
        self, cumulative: Callable[..., TensorVariable], priors: Mapping[str, Any] | None = None, **more: Any
    ) -> None:
        names = list(inspect.signature(cumulative).parameters)[1:] if callable(cumulative) else []
        if not names:
            raise ValueError(f"Hazard takes a function of time and of one or more parameters, as in {_EXAMPLE}.")
        given = dict(priors or {}) | more
        for name in given:
            if name not in names:
                raise ValueError(f"The cumulative hazard has no parameter {name!r}. {nearest(name, names)}")
        self._cumulative = cumulative
        self._priors = {name: given.get(name, _DEFAULT_PRIOR) for name in names}

    def __repr__(self) -> str:
        return f"Hazard with the parameters {listing(self._priors, 20)}"


class _OwnCurve(ParametricCurve):
    """`p` holds the linked parameters."""

    def __init__(self, cumulative: Callable[..., TensorVariable], links: dict[str, Link]) -> None:
        self._cumulative = cumulative
        self._links = links

    def __getstate__(self) -> dict[str, Any]:
        return {"_cumulative": self._cumulative, "_links": self._links}

    @cached_property
    def _function(self) -> Callable[..., list[Array]]:
        t = pt.dvector()
        p = [pt.dvector() for _ in self._links]
        values = {name: link.inverse(x, pt.sigmoid) for x, (name, link) in zip(p, self._links.items(), strict=True)}
        try:
            cumulative = self._cumulative(t, **values)
            log_hazard = pt.log(pt.grad(cumulative.sum(), t))
            gradients = pt.grad(log_hazard.sum(), p, disconnected_inputs="ignore")
            gradients += pt.grad(cumulative.sum(), p, disconnected_inputs="ignore")
        except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
            raise ValueError(
                "The cumulative hazard must be a smooth function of t, written with arithmetic and pm.math, as in "
                f"{_EXAMPLE}: {error}"
            ) from None
        return fast_function([t, *p], [log_hazard, cumulative, *gradients])

    def formula(self, p: Array, t: Array) -> Formula:
        log_hazard, cumulative, *gradients = self._function(t, *np.broadcast_to(p, (len(p), len(t))).copy())
        return Formula(log_hazard, cumulative.copy(), tuple(gradients[: len(p)]), tuple(gradients[len(p) :]))


class OwnBaseline(Baseline):
    def __init__(self, scope: Scope, hazard: Hazard) -> None:
        super().__init__(scope, 1.0)
        self.log_scale = 0.0
        self._hazard = hazard
        self.width = len(hazard._priors)
        require_coordinates(self.strata * self.width, self.strata)
        table = Priors(None)
        self.declare(table)
        table.require_draws("a fit starts at the median of its draws")
        names = {name: f"{scope.prefix}hazard_{name}" for name in hazard._priors}
        self._links = {name: Link(*table.support(prior_name)) for name, prior_name in names.items()}
        self.curve: _OwnCurve = _OwnCurve(hazard._cumulative, self._links)
        rng = np.random.default_rng(0)
        quartiles = [
            link(np.quantile(table.draws(names[name], rng), [0.25, 0.5, 0.75])) for name, link in self._links.items()
        ]
        lower, medians, upper = np.transpose(quartiles)
        self.origin = np.tile(medians, self.strata)
        estimated = [not isinstance(prior, distributions.Fixed) for prior in hazard._priors.values()]
        self.mapping = np.kron(np.eye(self.strata), np.eye(len(names))[:, estimated])
        # The deviation of a normal law with the prior's quartiles.
        reach = np.tile((upper - lower)[estimated] / 1.349, self.strata)
        self.coordinates = Coordinates.free(np.zeros(len(reach)), WeakPrior(reach, np.zeros(len(reach), dtype=bool)))
        times = scope.data.stop[scope.data.stop > 0]
        # Even in log time, even in time, and by the events.
        even = [np.geomspace(times.min() / 100, times.max(), 120), np.linspace(0, times.max(), 61)[1:]]
        nodes = np.unique(np.concatenate([*even, scope.data.landmarks.clip(times.min())]))
        self._nodes = nodes[np.append(np.diff(nodes) > 1e-3 * nodes[1:], True)]
        self._check(np.array([medians]))

    def _check(self, p: Array) -> None:
        with np.errstate(all="ignore"):
            log_hazard, cumulative, *_ = self.curve.formula(p.T, np.append(1e-300, self._nodes))
        if not (np.isfinite(log_hazard[1:]).all() and np.isfinite(cumulative[1:]).all()) or abs(cumulative[0]) > 1e-3:
            raise DataError(
                "At its priors' medians, the cumulative hazard must start at zero, rise and stay finite up to time "
                f"{self._nodes[-1]:g}. Check the function, or give priors that suit your unit of time."
            )

    def __str__(self) -> str:
        return "your own"

    def declare(self, table: Priors) -> None:
        for name, prior in self._hazard._priors.items():
            self._declare(table, f"hazard_{name}", prior, "real", "a parameter of your own hazard")

    def build(self, table: Priors) -> TensorVariable:
        return pt.stack([link(self._variable(table, f"hazard_{name}")) for name, link in self._links.items()], axis=1)

    def record(self) -> FittedBaseline:
        return TabulatedBaseline(self._nodes)

    def parameters(self, ps: Array) -> Parameters:
        flat = ps.reshape(-1, ps.shape[2])
        log_hazard, cumulative, _ = self.curve.at(flat, Times.repeated(self._nodes, len(flat)))
        shape = (*ps.shape[:2], len(self._nodes))
        return {
            "hazard_parameters": ps,
            "hazard_logs": log_hazard.reshape(shape),
            "hazard_sums": cumulative.reshape(shape),
        }

    def quantities(self, parameters: Parameters) -> list[Quantity]:
        p = np.moveaxis(parameters["hazard_parameters"], 2, 0)
        return [self._row(f"hazard_{name}", link.inverse(p[k])) for k, (name, link) in enumerate(self._links.items())]


@record("tabulated-baseline")
class TabulatedBaseline(FittedBaseline):
    """``hazard_logs`` and ``hazard_sums`` hold the log hazard and the cumulative hazard at the `nodes`.

    log H is a cubic in log t between them, and a line before the first: exact for every power of time.
    """

    nodes: Array

    @property
    def parametric(self) -> bool:
        return True

    def curves(self, parameters: Parameters, stratum: int, times: Array) -> tuple[Array, Array]:
        log_nodes = np.log(self.nodes)
        log_sums = np.log(np.nan_to_num(parameters["hazard_sums"][:, stratum]).clip(1e-300, 1e300))
        slopes = np.exp(np.nan_to_num(parameters["hazard_logs"][:, stratum] + log_nodes - log_sums).clip(-700, 10))
        spline = CubicHermiteSpline(log_nodes, log_sums, slopes, axis=1)
        log_t = np.log(times.clip(1e-300))
        inside = log_t.clip(log_nodes[0], log_nodes[-1])
        slope = spline(inside, 1).clip(1e-300)
        log_cumulative = spline(inside) + slope * (log_t - inside)
        return log_cumulative + np.log(slope) - log_t, np.exp(log_cumulative) * (times > 0)
