"""How far Laplace's variance lies below that of the exact likelihood, in the data at hand.

A cluster with few events has a skewed likelihood, which Laplace's approximation takes as normal.
"""

import numpy as np

from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._draws import Draws
from frailtyzoo.estimators._marginal import MarginalPoint, MarginalProblem, Setting, maximise
from frailtyzoo.estimators._mode import Mode
from frailtyzoo.laws._effects import Effects
from frailtyzoo.likelihoods._parts import Parts

# With more events a cluster, the two variances differ by less than about `_NEGLIGIBLE`.
_FEW_EVENTS = 3.0
_NEGLIGIBLE = 0.05


def remark_on_small_clusters(fit: Draws, parts: Parts[Effects], data: SurvivalData, mode: Mode) -> None:
    effects = parts.frailty
    for g, (grouping, item) in enumerate(zip(effects.groupings, effects.structures, strict=True)):
        if data.event_count >= _FEW_EVENTS * item.clusters or not fit.point[f"covariance_{g}"].any():
            continue
        few = f"The clusters of {grouping.name} have {data.event_count / item.clusters:.2g} events on average."
        exact = _exact_variance(parts, data, mode) if effects.shared else np.nan
        shortfall = 1 - fit.point[f"covariance_{g}"][0, 0, 0] / exact
        if np.isnan(exact):
            fit.remark(
                f"{few} With so few, Laplace's approximation makes their variance too low, and the more so the larger "
                "it is. To report that variance, use sample()."
            )
        elif abs(shortfall) > _NEGLIGIBLE:
            fit.remark(
                f"{few} Here Laplace's approximation puts log_frailty_var {abs(shortfall):.0%} "
                f"{'below' if shortfall > 0 else 'above'} the exact likelihood's, which is about {exact:.2g}. To "
                "report that variance, use estimate(criterion='exact') or sample()."
            )


def _exact_variance(parts: Parts[Effects], data: SurvivalData, mode: Mode) -> float:
    """With the smoothing held, and only as closely as the remark needs. NaN if the search fails."""
    problem = MarginalProblem(parts, data)
    variances = mode.point.variances
    setting = Setting(problem, problem.scale(variances.smoothing))
    start = problem.start.copy()
    size = mode.point.problem.size
    start[:size] = mode.point.x[:size]
    start[-1] = abs(variances.frailty[-1])
    point = maximise(MarginalPoint(setting, start), 1e-3)
    return max(float(point.x[-1]) ** 2, 1e-12) if point.converged else np.nan
