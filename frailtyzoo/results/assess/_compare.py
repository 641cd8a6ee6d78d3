"""Comparing fits: posteriors by DIC and leave-one-cluster-out cross-validation, and estimates by AIC."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from frailtyzoo._backend._compat import inference_data, loo
from frailtyzoo._backend._jit import Array
from frailtyzoo.results._state import FitState
from frailtyzoo.results._summary import arviz_groups
from frailtyzoo.results.assess._pointwise import Pointwise

_ESTIMATES = ("normal approximation", "bootstrap")


def _lacking(fit: FitState) -> str | None:
    """Why the fit has no likelihood for each cluster."""
    if fit.log_likelihood is not None:
        return None
    if fit.method != "posterior":
        return "this fit is not from sample()"
    if not fit.separable:
        return "this fit's clusters are linked, by their correlation or by the model, or an older version saved it"
    if fit.data is None:
        return "this fit was saved without it. Call dic() before save()"
    return Pointwise(fit, fit.data).obstacle


def with_pointwise(fit: FitState, if_quick: bool = False) -> FitState:
    """The fit's state with each cluster's log likelihood, which is worked out once if the sampler did not give it."""
    reason = _lacking(fit)
    if reason and not if_quick:
        raise ValueError(
            f"DIC and LOO need the posterior's likelihood of each independent cluster, but {reason}. "
            "compare also takes estimates, by AIC."
        )
    if not reason and fit.log_likelihood is None and fit.data is not None and "pointwise" not in fit.memo:
        pointwise = Pointwise(fit, fit.data)
        if pointwise.quick or not if_quick:
            fit.memo["pointwise"] = pointwise()
    return dataclasses.replace(fit, log_likelihood=fit.memo.get("pointwise", fit.log_likelihood))


def _pointwise(fit: FitState) -> Array:
    found = with_pointwise(fit).log_likelihood
    assert found is not None
    return found


def dic(fit: FitState) -> float:
    """Mean deviance plus half its variance, (5.1) of Sharef et al. (2010), with frailties integrated out."""
    deviance = -2 * _pointwise(fit).sum(axis=1)
    return float(deviance.mean() + deviance.var(ddof=1) / 2)


def _same_clusters(one: FitState, other: FitState) -> bool:
    if _pointwise(one).shape[1] != _pointwise(other).shape[1]:
        return False
    states = (one, other)
    if all(fit.follow.digest for fit in states):
        return states[0].follow.digest == states[1].follow.digest
    # An older file has only these marks of its data.
    counts = [re.findall(r"([\d,]+) rows, ([\d,]+) events", fit.description)[-1:] for fit in states]
    clusters = {(g.name, g.levels) for fit in states for g in fit.design.groupings[:1]}
    times = [np.append(fit.landmarks, fit.horizon) for fit in states]
    return counts[0] == counts[1] and len(clusters) <= 1 and np.allclose(times[0], times[1])


def _check_alike(first: str, second: str, one: FitState, other: FitState) -> None:
    """Refuse two likelihoods that are not on one scale."""
    if (one.method in _ESTIMATES) != (other.method in _ESTIMATES):
        raise ValueError(
            f"Only one of {first!r} and {second!r} is an estimate. Posteriors are compared by LOO and estimates by "
            "AIC, so fit all with sample() or all with estimate()."
        )
    causes = {fit.follow.causes for fit in (one, other)}
    recoded = "" not in causes and len(causes) > 1 and one.follow.outcomes == other.follow.outcomes
    if recoded or len(one.design.graph.moves) != len(other.design.graph.moves):
        raise ValueError(
            f"{first!r} and {second!r} do not code their events as the same causes or transitions, so their "
            "likelihoods are of different data. Fit both with one coding."
        )
    infos = [fit.info or {} for fit in (one, other)]
    kinds = [info.get("likelihood", "full") for info in infos]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"{first!r} has a {kinds[0]} likelihood and {second!r} a {kinds[1]} one, which cannot be compared. "
            "Use hazard='penalized' in place of Cox's baseline."
        )
    same_risk_sets = infos[0].get("ties") == infos[1].get("ties") and set(one.design.strata) == set(other.design.strata)
    if kinds[0] == "partial" and not same_risk_sets:
        raise ValueError(
            f"{first!r} and {second!r} have partial likelihoods with different strata or rules for ties, which cannot "
            "be compared. Use hazard='penalized' in place of Cox's baseline."
        )


def comparison(fits: Mapping[str, FitState]) -> pd.DataFrame:
    first, *others = fits
    for name in others:
        _check_alike(first, name, fits[first], fits[name])
    return _by_aic(fits) if fits[first].method in _ESTIMATES else _by_loo(fits)


def _by_aic(fits: Mapping[str, FitState]) -> pd.DataFrame:
    first = next(iter(fits))
    rows = {}
    for name, fit in fits.items():
        info = fit.info or {}
        if "aic" not in info:
            raise ValueError(
                f"{name!r} has no AIC: its estimator gives no likelihood, or an older version saved it. "
                "Fit it with Model(...).estimate()."
            )
        if fit.follow.outcomes != fits[first].follow.outcomes:
            raise ValueError(
                f"{first!r} and {name!r} differ in their rows or unit of time, or in their intervals or weights, so "
                "their likelihoods cannot be compared. Fit both to the rows that are complete for both."
            )
        degrees = info["degrees_of_freedom"]
        rows[name] = {"aic": info["aic"], "log_likelihood": degrees - info["aic"] / 2, "df": degrees}
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("aic")
    table.insert(1, "aic_diff", table["aic"] - table["aic"].min())
    return table


def _left_out(fit: FitState) -> tuple[Array, float, int]:
    """Each unit's log predictive density, the effective number of parameters, and how many Pareto k are high.

    Where a row counts several independent subjects, one of those is left out, and its score is repeated.
    """
    assert fit.log_likelihood is not None
    counts = fit.follow.unit_counts
    each = fit.log_likelihood if counts is None else fit.log_likelihood / counts
    scores, size, pareto_k = loo(inference_data(arviz_groups(dataclasses.replace(fit, log_likelihood=each))))
    if counts is not None:
        size = float(counts @ (special.logsumexp(each, axis=0) - np.log(len(each)) - scores))
    return scores, size, int(np.sum(pareto_k > 0.7))


def _by_loo(fits: Mapping[str, FitState]) -> pd.DataFrame:
    first, *others = fits
    for name in others:
        if not _same_clusters(fits[first], fits[name]):
            raise ValueError(
                f"{first!r} and {name!r} differ in their clusters, rows or unit of time, or in their intervals or "
                "weights, so their likelihoods cannot be compared. Fit both to the rows that are complete for both, "
                "and give a model without frailty the same clusters with subject=."
            )
    results = {name: _left_out(with_pointwise(fit)) for name, fit in fits.items()}
    ordered = all(fit.follow.unit_order is not None for fit in fits.values())
    orders = {name: fit.follow.unit_order if ordered else slice(None) for name, fit in fits.items()}
    scores = {name: results[name][0][orders[name]] for name in fits}
    counts = fits[first].follow.unit_counts
    counts = np.ones(len(scores[first])) if counts is None else counts[orders[first]]
    best = max(scores.values(), key=counts.dot)
    rows = {
        name: {
            "elpd_loo": counts @ scores[name],
            "elpd_diff": counts @ (scores[name] - best),
            "diff_se": np.sqrt(counts.sum() * np.cov(scores[name] - best, aweights=counts, ddof=0)),
            "p_loo": size,
            "high_pareto_k": high,
            "dic": dic(fits[name]),
        }
        for name, (_, size, high) in results.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd_loo", ascending=False)
