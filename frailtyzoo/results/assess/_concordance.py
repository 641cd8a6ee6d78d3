"""Harrell's concordance: of the pairs whose order of events is known, the share that the fit ranks rightly."""

from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, check_choice
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.results._state import FitState
from frailtyzoo.results.assess._assessed import (
    Units,
    assessed_rows,
    centre_of,
    changing_terms,
    log_risks,
    named_clusters,
    read_horizon,
    refuse_prior,
)
from frailtyzoo.results.predict._cumulative import cumulative_between, without_clusters
from frailtyzoo.results.predict._subjects import FRAILTIES


def _running(values: Array) -> Array:
    return np.append(0, np.cumsum(values))


def weight_below(ranks: Array, weights: Array, low: Array, high: Array, asked: Array) -> Array:
    """For each query, the weight of the entries in [low, high) whose rank is below `asked`, and half that of its ties.

    A wavelet matrix: each binary digit of the ranks splits the entries in two, keeping their order, and every range
    follows the half that has its own digit. That is log n passes over the arrays.
    """
    below = np.zeros(len(asked))
    for digit in reversed(range(int(max(ranks.max(initial=0), asked.max(initial=0))).bit_length())):
        small = (ranks >> digit) & 1 == 0
        large = (asked >> digit) & 1 == 1
        counts = _running(small)
        sums = _running(weights * small)
        below += large * (sums[high] - sums[low])
        low = np.where(large, counts[-1] + low - counts[low], counts[low])
        high = np.where(large, counts[-1] + high - counts[high], counts[high])
        order = np.append(np.flatnonzero(small), np.flatnonzero(~small))
        ranks = ranks[order]
        weights = weights[order]
    sums = _running(weights)
    return below + (sums[high] - sums[low]) / 2


def pair_counts(data: SurvivalData, ranks: Array, block: Array, horizon: float) -> Array:
    """(2, row): the weight of the rightly ranked pairs that each row is in, and of all its pairs.

    A pair is an event by `horizon`, and a row of its block that is at risk then and is known to outlast it.
    """
    # Each time has two places, so that a row censored at an event's time outlasts it and a tied event does not.
    places = 2 * np.unique(np.stack([data.start, data.lower, data.stop]), return_inverse=True)[1].reshape(3, -1)
    places += block * (places.max() + 2)
    opens = places[0] + (data.start > 0)
    closes = np.maximum(places[1] + ((data.event == 0) | data.intervals), opens)
    events = np.flatnonzero((data.event == 1) & (data.stop <= horizon))
    events = events[np.argsort(places[2, events], kind="stable")]
    when = places[2, events]
    weight = data.weight

    # Each row as the one who lasts: against the events while it is at risk.
    low = np.searchsorted(when, opens)
    high = np.searchsorted(when, closes)
    sums = _running(weight[events])
    pairs = sums[high] - sums[low]
    right = pairs - weight_below(ranks[events], weight[events], low, high, ranks)

    # Each event: against the rows that have entered, less those that have left.
    changes = np.append(opens, closes)
    order = np.argsort(changes, kind="stable")
    signed = np.append(weight, -weight)[order]
    high = np.searchsorted(changes[order], when, side="right")
    pairs[events] += _running(signed)[high]
    right[events] += weight_below(np.tile(ranks, 2)[order], signed, np.zeros_like(high), high, ranks[events])
    return weight * np.stack([right, pairs])


def _risk_ranks(fit: FitState, data: SurvivalData, frailty: str, horizon: float) -> Array:
    rows = data.rows if frailty == "cluster" else without_clusters(data.rows)
    if not (changing := changing_terms(fit)):
        risk = log_risks(fit, rows)
    elif horizon < np.inf:
        begins = fit.follow.first_entry[rows.stratum]
        risk = np.log(
            cumulative_between(fit, centre_of(fit), rows, begins, np.full(len(rows), horizon))[0].clip(1e-300)
        )
    else:
        raise ValueError(
            f"With {changing[0]}, the order of the risks changes with time. Pass horizon=, to rank by the risk of an "
            "event by then."
        )
    # Rows with equal covariates must tie, whatever the rounding.
    distinct, where = np.unique(risk, return_inverse=True)
    return _running(np.diff(distinct) > 1e-10)[where]


def concordance(
    fit: FitState,
    data: Any = None,
    *,
    frailty: str = "marginal",
    horizon: float | None = None,
    cluster: str | None = None,
) -> pd.DataFrame:
    """Harrell's C: how often, of two rows in one stratum, the one with the higher fitted risk has the event first.

    A tie in risk counts half. With intervals, a pair counts if the two do not overlap. The cost is O(n log n).

    Parameters
    ----------
    data : data frame, optional
        New rows with their outcomes. By default the fitted ones, on which the figure is a little optimistic.
    frailty : {"marginal", "cluster", "none"}
        "marginal" and "none" rank by the covariates alone, as for new clusters. "cluster" adds each known cluster's
        frailty, as R does; on the fitted rows that flatters, since the frailties come from the same outcomes.
    horizon : float, optional
        Count only events up to this time. A fit whose effects change with time needs it, and ranks by the risk by then.
    cluster : str, optional
        The column of independent groups, for `sd`. By default ``cluster()``, the coarsest frailty, or the subject.

    Returns
    -------
    DataFrame
        `estimate`, `sd` by the infinitesimal jackknife, and the number of `pairs`. The rows are "overall", then for
        each grouping g "within[g]" and "between[g]" its clusters, and then each process's "overall".

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fit = fz.AdditiveFrailty("Surv(time, status) ~ karno + age + trt", fz.datasets.load("veteran")).estimate()
    >>> print(fit.concordance().loc["overall", "estimate"].round(6))
    0.711949
    """
    refuse_prior(fit, "concordance()")
    check_choice("frailty", frailty, FRAILTIES)
    end = np.inf if horizon is None else read_horizon(horizon)
    observed = assessed_rows(fit, data, frailty)
    ranks = _risk_ranks(fit, observed, frailty, end)
    stratum = observed.rows.stratum
    counts = {"overall": pair_counts(observed, ranks, stratum, end)}
    if not counts["overall"][1].any():
        raise DataError("No pair of rows can be compared: concordance needs an event that another row outlasts.")
    for name, codes in named_clusters(observed).items():
        blocks = np.unique(stratum * (codes.max() + 1) + codes, return_inverse=True)[1]
        counts[f"within[{name}]"] = pair_counts(observed, ranks, blocks, end)
        counts[f"between[{name}]"] = counts["overall"] - counts[f"within[{name}]"]
    for code, name in enumerate(fit.design.processes):
        counts[f"{name}.overall"] = counts["overall"] * (observed.process == code)
    units = Units(observed, cluster)
    table = []
    for right, pairs in counts.values():
        if pairs.sum() <= 1e-12 * counts["overall"][1].sum():
            table.append((np.nan, np.nan, 0.0))
            continue
        share = right.sum() / pairs.sum()
        # Each pair is in the counts of two rows.
        total = pairs.sum() / 2
        table.append((share, units.sd((right - share * pairs) / total), total * (observed.weight_unit or 1) ** 2))
    return pd.DataFrame(table, pd.Index(list(counts), name="pairs_of"), ["estimate", "sd", "pairs"])
