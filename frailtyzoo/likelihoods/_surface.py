"""The likelihood of a log hazard that is a surface over time and covariates, for a user's own PyMC model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from frailtyzoo._backend._jit import Array
from frailtyzoo.hazards.sums._anova_quadrature import panel_edges
from frailtyzoo.hazards.sums._anova_sums import SurfaceSums
from frailtyzoo.likelihoods._arguments import checked_spans, floats, row_vector
from frailtyzoo.likelihoods._conditional import FullLikelihood, GivenEffects
from frailtyzoo.likelihoods._op import log_likelihood
from frailtyzoo.terms._membership import Membership


def surface_loglik(
    time: Any,
    event: Any,
    basis: Callable[[Array], Array],
    x: Any,
    coefficients: Any,
    eta: Any = 0.0,
    *,
    start: Any = None,
    edges: Any = None,
) -> Any:
    """The log likelihood of the log hazard ``basis(t) @ coefficients @ x[i] + eta[i]``.

    Parameters
    ----------
    time, event, start : array
        As in `shared_frailty_loglik`.
    basis : function
        From an array of times to an array of (time, function).
    x : array of (row, covariate)
        With a column of ones for the main effect of time.
    coefficients : matrix of (function, covariate)
        The parameters of the log hazard.
    eta : vector
        Frailties and offsets.
    edges : array, optional
        From 0 to the last time: the panels of the quadrature, within which the basis must be smooth. By
        default about 35, by the times.

    Examples
    --------
    >>> import numpy as np
    >>> from frailtyzoo.likelihoods import surface_loglik
    >>> gompertz = surface_loglik([1.0], [1], lambda t: t[:, None], [[1.0]], [[1.0]])
    >>> print(gompertz.eval().round(4))  # 1 - (e - 1)
    -0.7183
    """
    spans = checked_spans(time, event, start)
    stop = spans.stop
    x = np.array(x, dtype=float)
    if x.ndim != 2 or len(x) != len(stop) or not np.isfinite(x).all() or not stop.any():
        raise ValueError(
            "x must be a matrix of finite numbers with a row for each time, and some time must be positive."
        )
    if edges is None:
        edges = panel_edges(np.quantile(stop, np.linspace(0, 1, 25)), stop.max(), stop.max())
    edges = np.array(edges, dtype=float)
    if edges.ndim != 1 or edges[0] != 0 or edges[-1] < stop.max() or not (np.diff(edges) > 0).all():
        raise ValueError("edges must increase from 0 to the last time or beyond.")
    at_events = np.asarray(basis(stop[spans.events]), dtype=float)
    if at_events.ndim != 2:
        raise ValueError("basis must give an array of (time, function).")
    shape = (at_events.shape[1], x.shape[1])
    patterns, pattern = np.unique(x, axis=0, return_inverse=True)
    columns = np.indices(shape).reshape(2, -1)
    sums = SurfaceSums(edges, lambda t: np.asarray(basis(t), dtype=float), patterns, pattern.ravel(), columns, spans)
    given = GivenEffects(FullLikelihood(sums, spans), np.zeros(len(spans)), Membership.each(spans.row))
    return log_likelihood(given, pt.specify_shape(floats(coefficients), shape).ravel(), row_vector(eta, len(spans)))
