"""Cox's partial likelihood, in time linear in the rows.

The distinct event times of all strata stand in one sequence, and a row is at risk for those numbered from
its `entry` up to, but without, its `leaving`.
"""

from typing import Any, NamedTuple

import numpy as np

from frailtyzoo._errors import check_choice
from frailtyzoo._jit import Array, exponentials, kernel, logarithms, vector_kernel
from frailtyzoo.likelihoods._membership import Membership, add_effects, sum_by_effect
from frailtyzoo.likelihoods._op import KernelOp
from frailtyzoo.likelihoods._shared_frailty import add_product, checked_rows, row_vector, transposed_product

# Rows of the table of event times. With f = k / d over Efron's d denominators s_k, JUMP sums 1 / s, SPARED
# sums f / s, and the BENDs sum 1, f and f² over s².
JUMP, SPARED, BEND, BEND_F, BEND_FF = range(5)


class RiskSets(NamedTuple):
    """`opens` is 1 at the first time of each stratum;
    `tied` is the deaths under Efron's rule, and inf under Breslow's."""

    entry: Array
    leaving: Array
    event: Array
    deaths: Array
    tied: Array
    opens: Array


def index_risk_sets(
    start: Array, stop: Array, event: Array, stratum: Array, ties: str
) -> tuple[RiskSets, Array, Array]:
    """The risk sets, and the time and the stratum of each."""
    check_choice("ties", ties, ("efron", "breslow"))
    values = np.unique(stop[event == 1])
    span = len(values) + 1
    # A row that starts at zero is at risk for an event at zero.
    entered = stratum * span + np.searchsorted(values, start, side="right") * (start > 0)
    left = stratum * span + np.searchsorted(values, stop, side="right")
    keys, deaths = np.unique(left[event == 1], return_counts=True)
    owners = keys // span
    tied = deaths * 1.0 if ties == "efron" else np.full(len(deaths), np.inf)
    entry, leaving = (np.searchsorted(keys, side, side="right") for side in (entered, left))
    return (
        RiskSets(entry, leaving, event, deaths, tied, np.diff(owners, prepend=-1).clip(0, 1)),
        values[keys % span - 1],
        owners,
    )


@kernel
def partial_likelihood(
    eta: Array, entry: Array, leaving: Array, event: Array, deaths: Array, tied: Array, opens: Array
) -> tuple[float, Array, Array, Array]:
    """The log likelihood, each row's risk and expected events, and the table. Risks are over exp(max eta)."""
    top, count = eta.max(), len(deaths)
    risk, joining, dying, value = exponentials(eta - top), np.zeros(count), np.zeros(count), 0.0
    for i in range(len(eta)):
        if leaving[i] > entry[i]:
            joining[leaving[i] - 1] += risk[i]
            if not opens[entry[i]]:
                joining[entry[i] - 1] -= risk[i]
        if event[i]:
            value += eta[i] - top
            dying[leaving[i] - 1] += risk[i]
    table, inverses, at_risk, done = np.zeros((5, count)), np.ones(deaths.sum() + 1), 0.0, 0
    for t in range(count - 1, -1, -1):
        at_risk += joining[t]
        for k in range(deaths[t]):
            f = k / tied[t]
            inverse = 1.0 / (max(at_risk, dying[t]) - f * dying[t])
            inverses[done], done = inverse, done + 1
            table[JUMP, t] += inverse
            table[SPARED, t] += f * inverse
            table[BEND, t] += inverse * inverse
            table[BEND_F, t] += f * inverse * inverse
            table[BEND_FF, t] += f * f * inverse * inverse
        if opens[t]:
            at_risk = 0.0
    cumulative, expected = np.empty(count), np.zeros(len(eta))
    for t in range(count):
        cumulative[t] = table[JUMP, t] + (0.0 if opens[t] else cumulative[t - 1])
    for i in range(len(eta)):
        if leaving[i] > entry[i]:
            met = cumulative[leaving[i] - 1] - (0.0 if opens[entry[i]] else cumulative[entry[i] - 1])
            expected[i] = risk[i] * (met - event[i] * table[SPARED, leaving[i] - 1])
    value += logarithms(inverses).sum()
    return value if value < np.inf and inverses.max() < 1e150 else -np.inf, risk, expected, table


@vector_kernel
def information_times(
    x: Array, risk: Array, expected: Array, table: Array, entry: Array, leaving: Array, event: Array, opens: Array
) -> Array:
    """Minus the Hessian in the rows' linear predictors, times the columns of `x`."""
    count, width = table.shape[1], x.shape[1]
    joining, dying, result = np.zeros((count, width)), np.zeros((count, width)), np.zeros(x.shape)
    for i in range(len(x)):
        if leaving[i] > entry[i]:
            last, early, died = leaving[i] - 1, entry[i] - 1, event[i] * risk[i]
            for j in range(width):
                joining[last, j] += risk[i] * x[i, j]
                dying[last, j] += died * x[i, j]
            if not opens[entry[i]]:
                for j in range(width):
                    joining[early, j] -= risk[i] * x[i, j]
    for t in range(count - 2, -1, -1):
        if not opens[t + 1]:
            for j in range(width):
                joining[t, j] += joining[t + 1, j]
    for t in range(count):
        for j in range(width):
            at_risk, died = joining[t, j], dying[t, j]
            joining[t, j] = table[BEND, t] * at_risk - table[BEND_F, t] * died
            dying[t, j] = table[BEND_F, t] * at_risk - table[BEND_FF, t] * died
        if not opens[t]:
            for j in range(width):
                joining[t, j] += joining[t - 1, j]
    for i in range(len(x)):
        if leaving[i] > entry[i]:
            last, early, died = leaving[i] - 1, entry[i] - 1, event[i]
            for j in range(width):
                result[i, j] = expected[i] * x[i, j] - risk[i] * (joining[last, j] - died * dying[last, j])
            if not opens[entry[i]]:
                for j in range(width):
                    result[i, j] += risk[i] * joining[early, j]
    return result


@kernel
def partial_likelihood_kernel(
    coefficients: Array,
    effects: Array,
    eta: Array,
    columns: Array,
    index: Array,
    value: Array,
    entry: Array,
    leaving: Array,
    event: Array,
    deaths: Array,
    tied: Array,
    opens: Array,
) -> tuple[Array, Array, Array, Array]:
    total, _, expected, _ = partial_likelihood(
        add_effects(add_product(eta, columns, coefficients), index, value, effects),
        entry,
        leaving,
        event,
        deaths,
        tied,
        opens,
    )
    by_eta = event - expected
    return (
        np.full(1, total),
        transposed_product(columns, by_eta),
        sum_by_effect(index, value, len(effects), by_eta),
        by_eta,
    )


def partial_value(sets: RiskSets, x: Array, coefficients: Any, z: Membership, effects: Any, eta: Any) -> Any:
    return KernelOp(partial_likelihood_kernel, 3).value(coefficients, effects, eta, x.T, z.index, z.value, *sets)


def partial_loglik(
    time: Any, event: Any, eta: Any, *, start: Any = None, strata: Any = None, ties: str = "efron"
) -> Any:
    """Cox's log partial likelihood. The arguments are those of `shared_frailty_loglik`.

    `ties` is "efron" or "breslow". Put any frailties and offsets in `eta`.

    Examples
    --------
    >>> from frailtyzoo.likelihoods import partial_loglik
    >>> print(partial_loglik([1, 2, 3], [1, 1, 0], [0.0, 0.0, 0.0]).eval().round(4))  # log(1/3 × 1/2)
    -1.7918
    """
    start, stop, event, stratum = checked_rows(time, event, start, strata)
    if ((start == stop) & (start > 0) & (event == 1)).any():
        raise ValueError("An event needs time at risk: start must be before time in its row.")
    sets = index_risk_sets(start, stop, event, stratum, ties)[0]
    return partial_value(
        sets, np.zeros((len(stop), 0)), np.zeros(0), Membership.nobody(len(stop)), np.zeros(0), row_vector(eta, stop)
    )
