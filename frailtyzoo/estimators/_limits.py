"""What an estimate's intervals cannot allow for, in these data."""

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import listing
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._draws import Draws

# A smooth term may use this share of the clusters' degrees of freedom before the sandwich misses its error.
_MOST_ABSORBED = 0.1
# The share of a stratum's follow-up from which a stretch with nobody at risk is named.
_LONG_GAP = 0.15


def beyond_the_sandwich(fit: Draws, names: tuple[str, ...], data: SurvivalData) -> list[str]:
    """Terms that fit the clusters of ``cluster()`` so closely that the clusters' scores no longer show their error."""
    if data.robust is None or fit.few_clusters is None:
        return []
    groups = np.unique(data.robust, return_inverse=True)[1]
    count = groups.max() + 1
    if data.event.sum() < 2 * count:
        # Clusters with so few events are nearly independent rows, whose error the model gives.
        return []
    remedy = "Use a frailty, (1 | g), in place of cluster()."
    notes = []
    if (alone := fit.few_clusters.coefficients.of_model > 0.8).any():
        notes.append(
            f"No clusters are left to show the error of {listing(np.array(names, dtype=object)[alone])}. Those "
            f"intervals take the rows as independent, and are too narrow if the clusters differ. {remedy}"
        )
    for label, variable in data.design.variables.items():
        if variable.kind != "smooth":
            continue
        degrees = max((edf for term, edf in fit.info.get("edf", {}).items() if label in term), default=0.0)
        if degrees * _share_between(data.rows.variables[label], groups) > _MOST_ABSORBED * count:
            notes.append(
                f"{label} varies mostly between the {count} clusters, and its smoothing takes their rows as "
                f"independent. It follows chance differences between them, so its band and test mislead. {remedy}"
            )
    return notes


def _share_between(x: Array, groups: Array) -> float:
    """Of the variance of x; or zero, if that is under a half."""
    means = (np.bincount(groups, x) / np.bincount(groups))[groups]
    share = float(means.var() / x.var())
    return share if share > 0.5 else 0.0


def untold_stretches(data: SurvivalData, stepped: bool) -> list[str]:
    """Strata without events under a `stepped` baseline, and long stretches with nobody at risk."""
    strata = np.array(data.design.strata, dtype=object)
    stratum = data.rows.stratum
    remarks = []
    if stepped and (empty := np.bincount(stratum, data.event, len(strata)) == 0).any():
        remarks.append(
            f"There are no events in the stratum {listing(strata[empty])}. As in R, this baseline is then zero there, "
            "with no error. For a bound on that risk, use a smooth or parametric hazard."
        )
    if not data.start.any():
        return remarks
    # With each stratum's times laid after the last one's, one running maximum serves all.
    shift = stratum * 2 * data.stop.max()
    order = np.argsort(data.start + shift)
    reached = (np.maximum.accumulate((data.stop + shift)[order]) - shift[order])[:-1]
    entry = data.start[order][1:]
    gaps = (entry - reached) * (np.diff(stratum[order]) == 0)
    if gaps.max(initial=0.0) > _LONG_GAP * (data.stop.max() - data.start.min()):
        k = gaps.argmax()
        where = f" in the stratum {strata[stratum[order][k]]!r}" if len(strata) > 1 else ""
        remarks.append(
            f"Nobody is at risk from {reached[k]:g} to {entry[k]:g}{where}. The data say nothing of the hazard there, "
            "so a curve across that stretch rests on the model alone, and its band is too narrow."
        )
    return remarks
