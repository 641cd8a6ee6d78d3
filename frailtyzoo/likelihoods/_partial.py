"""Cox's partial likelihood, for a user's own PyMC model."""

from typing import Any

import numpy as np

from frailtyzoo.hazards._partial import PartialLikelihood
from frailtyzoo.hazards.sums._risk_sets import index_risk_sets
from frailtyzoo.likelihoods._arguments import checked_codes, checked_spans, row_vector
from frailtyzoo.likelihoods._conditional import GivenEffects
from frailtyzoo.likelihoods._op import log_likelihood
from frailtyzoo.terms._membership import Membership


def partial_loglik(
    time: Any, event: Any, eta: Any, *, start: Any = None, strata: Any = None, ties: str = "efron"
) -> Any:
    """Cox's log partial likelihood. Put any frailties and offsets in `eta`.

    Parameters
    ----------
    time, event, eta, start, strata
        As in `shared_frailty_loglik`.
    ties : {"efron", "breslow"}
        The rule for tied event times.

    Examples
    --------
    >>> from frailtyzoo.likelihoods import partial_loglik
    >>> print(partial_loglik([1, 2, 3], [1, 1, 0], [0.0, 0.0, 0.0]).eval().round(4))  # log(1/3 × 1/2)
    -1.7918
    """
    spans = checked_spans(time, event, start)
    if ((spans.start == spans.stop) & (spans.start > 0) & (spans.exact == 1)).any():
        raise ValueError("An event needs time at risk: start must be before time in its row.")
    stratum = checked_codes(strata, "strata", 0 * spans.row)
    sets = index_risk_sets(spans.start, spans.stop, spans.exact, stratum, ties)[0]
    likelihood = PartialLikelihood(sets, np.zeros((len(spans), 0)), spans.weight)
    given = GivenEffects(likelihood, np.zeros(len(spans)), Membership.each(spans.row))
    return log_likelihood(given, np.zeros(0), row_vector(eta, len(spans)))
