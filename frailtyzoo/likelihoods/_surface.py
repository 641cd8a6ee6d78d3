"""The full likelihood of a log hazard that is a surface over time and covariates, (2.1) of Du and Ma (2010)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from frailtyzoo._jit import Array, kernel
from frailtyzoo.likelihoods._law_kernels import parametric_moments
from frailtyzoo.likelihoods._laws import floats
from frailtyzoo.likelihoods._membership import Membership, add_effects, sum_by_effect
from frailtyzoo.likelihoods._op import KernelOp
from frailtyzoo.likelihoods._quadrature import (
    Quadrature,
    column_means,
    integrate,
    make_quadrature,
    panel_edges,
    weigh_nodes,
)
from frailtyzoo.likelihoods._shared_frailty import add_product, checked_rows, row_vector, transposed_product


@kernel
def surface_kernel(
    variables: Array,
    effects: Array,
    eta: Array,
    law: Array,
    family: Array,
    rotation: Array,
    index: Array,
    value: Array,
    cluster: Array,
    event: Array,
    event_sums: Array,
    in_time: Array,
    x: Array,
    columns: Array,
    varying: Array,
    widths: Array,
    places: Array,
    ends: Array,
    reach: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The coefficients are ``variables @ rotation``. Each cluster has a frailty of the `family` integrated out,
    whose `law` is its variance at mean one and the log of its mean."""
    d = add_product(np.zeros(len(variables)), rotation, variables)
    integrals, mass, parts = integrate(d, in_time, x, columns, varying, widths, places, ends, reach)
    risk, total = add_effects(eta, index, value, effects), np.sum(d * event_sums)
    events, sums = np.zeros(cluster.max() + 1), np.zeros(cluster.max() + 1)
    for i in range(len(risk)):
        total += event[i] * (risk[i] + law[1])
        risk[i] = math.exp(risk[i] + law[1])
        events[cluster[i]] += event[i]
        sums[cluster[i]] += risk[i] * integrals[i]
    moments = parametric_moments(events, sums, law[0], family[0])
    for i in range(len(risk)):
        risk[i] *= -moments[1, cluster[i]]
    by_eta = event - risk * integrals
    by_d = event_sums - column_means(weigh_nodes(risk, mass, parts, places, ends), in_time, x, columns, varying, reach)
    by_law = np.array([moments[2].sum(), by_eta.sum()])
    return (
        np.full(1, total + moments[0].sum()),
        transposed_product(rotation, by_d),
        sum_by_effect(index, value, len(effects), by_eta),
        by_eta,
        by_law,
    )


def surface_value(
    quadrature: Quadrature,
    event: Array,
    event_sums: Array,
    variables: Any,
    rotation: Array,
    eta: Any,
    z: Membership,
    effects: Any,
    cluster: Array,
    family: int = 0,
    law: Any = None,
) -> Any:
    data = (np.array([family]), rotation.T, z.index, z.value, cluster, event, event_sums, *quadrature)
    return KernelOp(surface_kernel, 4).value(variables, effects, eta, np.zeros(2) if law is None else law, *data)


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
    start, stop, event, _ = checked_rows(time, event, start, None)
    x = np.array(x, dtype=float)
    if x.ndim != 2 or len(x) != len(stop) or not np.isfinite(x).all() or not stop.any():
        raise ValueError(
            "x must be a matrix of finite numbers with a row for each time, and some time must be positive."
        )
    edges = (
        panel_edges(np.quantile(stop, np.linspace(0, 1, 25)), stop.max(), stop.max())
        if edges is None
        else np.array(edges, dtype=float)
    )
    if edges.ndim != 1 or edges[0] != 0 or edges[-1] < stop.max() or not (np.diff(edges) > 0).all():
        raise ValueError("edges must increase from 0 to the last time or beyond.")
    at_events = np.asarray(basis(stop[event == 1]), dtype=float)
    if at_events.ndim != 2:
        raise ValueError("basis must give an array of (time, function).")
    shape = (at_events.shape[1], x.shape[1])
    patterns, pattern = np.unique(x, axis=0, return_inverse=True)
    quadrature = make_quadrature(
        edges,
        lambda t: np.asarray(basis(t), dtype=float),
        patterns,
        pattern.ravel(),
        np.indices(shape).reshape(2, -1),
        start,
        stop,
    )
    variables, sums = pt.specify_shape(floats(coefficients), shape).ravel(), (at_events.T @ x[event == 1]).ravel()
    return surface_value(
        quadrature,
        event,
        sums,
        variables,
        np.eye(len(sums)),
        row_vector(eta, stop),
        Membership.nobody(len(stop)),
        np.zeros(0),
        np.zeros(len(stop), dtype=np.int64),
    )
