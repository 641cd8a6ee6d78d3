"""DIC, and leave-one-cluster-out cross-validation of several fits."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from frailtyzoo._compat import loo
from frailtyzoo.results._state import FitState

if TYPE_CHECKING:
    from frailtyzoo.results._fit import Fit


def _pointwise(state: FitState) -> np.ndarray:
    if state.log_likelihood is None:
        raise ValueError(
            "DIC and LOO need the likelihood of each independent cluster, from sample() on SplineFrailty, "
            "or on AnovaFrailty or GapTimeFrailty with one shared frailty or none."
        )
    return state.log_likelihood


def dic(fit: "Fit") -> float:
    """Mean deviance plus half its variance, (5.1) of Sharef et al. (2010), with frailties integrated out."""
    deviance = -2 * _pointwise(fit._state).sum(axis=1)
    return float(deviance.mean() + deviance.var(ddof=1) / 2)


def _same_outcomes(one: FitState, other: FitState) -> bool:
    if _pointwise(one).shape[1] != _pointwise(other).shape[1]:
        return False
    if one.follow.digest and other.follow.digest:
        return one.follow.digest == other.follow.digest
    # An older file has only these marks of its data.
    counts = [re.findall(r"([\d,]+) rows, ([\d,]+) events", state.description)[-1:] for state in (one, other)]
    clusters = {(g.name, g.levels) for state in (one, other) for g in state.design.groupings[:1]}
    times = [np.append(state.landmarks, state.horizon) for state in (one, other)]
    return counts[0] == counts[1] and len(clusters) <= 1 and np.allclose(times[0], times[1])


def comparison(fits: Mapping[str, "Fit"]) -> pd.DataFrame:
    first, *others = fits
    for name in others:
        if not _same_outcomes(fits[first]._state, fits[name]._state):
            raise ValueError(
                f"{first!r} and {name!r} differ in their clusters, rows or unit of time, so their likelihoods cannot "
                "be compared. Fit both to the rows that are complete for both, and give a model without frailty "
                "the same clusters with subject=."
            )
    results = {name: loo(fit.idata) for name, fit in fits.items()}
    ordered = all(fit._state.follow.unit_order is not None for fit in fits.values())
    scores = {
        name: np.asarray(results[name][0])[fit._state.follow.unit_order if ordered else slice(None)]
        for name, fit in fits.items()
    }
    best = max(scores.values(), key=np.sum)
    rows = {
        name: {
            "elpd_loo": scores[name].sum(),
            "elpd_diff": (scores[name] - best).sum(),
            "diff_se": np.sqrt(len(best) * np.var(scores[name] - best)),
            "p_loo": size,
            "high_pareto_k": int(np.sum(pareto_k > 0.7)),
            "dic": fits[name].dic(),
        }
        for name, (_, size, pareto_k) in results.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd_loo", ascending=False)
