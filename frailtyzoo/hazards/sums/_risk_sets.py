"""Cox's partial likelihood, in time linear in the rows.

The distinct event times of all strata stand in one sequence, and a row is at risk for those numbered from its `entry`
up to, but without, its `leaving`. At a time with d events of mean weight m, where the risks of all at risk sum to S and
those of the dying to S', Efron's denominators are s_k = S - (k / d) S' for k < d, and

    log likelihood = Σ_events weight × η - Σ_times m Σ_k log s_k.
"""

from typing import NamedTuple

import numpy as np

from frailtyzoo._backend._jit import Array, exponentials, kernel, logarithms, vector_kernel
from frailtyzoo._errors import check_choice
from frailtyzoo.data._survival import SurvivalData

# Rows of the table of event times, each times m. With f = k / d, JUMP sums 1 / s, SPARED sums f / s, and the
# CURVATUREs sum 1, f and f² over s².
JUMP, SPARED, CURVATURE, CURVATURE_F, CURVATURE_FF = range(5)


class RiskSets(NamedTuple):
    """`event` is 1 or 0. By time, `opens` is 1 at the first of each stratum, `tied` is the deaths under Efron's rule
    and inf under Breslow's, and `share` is m."""

    entry: Array
    leaving: Array
    event: Array
    deaths: Array
    tied: Array
    opens: Array
    share: Array

    @property
    def weighted_deaths(self) -> Array:
        return self.deaths * self.share


def index_risk_sets(
    start: Array, stop: Array, event: Array, stratum: Array, ties: str
) -> tuple[RiskSets, Array, Array]:
    """The risk sets, and the time and the stratum of each. `event` is a row's weight if it has one."""
    check_choice("ties", ties, ("efron", "breslow"))
    died = event > 0
    values = np.unique(stop[died])
    span = len(values) + 1
    # A row that starts at zero is at risk for an event at zero.
    entered = stratum * span + np.searchsorted(values, start, side="right") * (start > 0)
    left = stratum * span + np.searchsorted(values, stop, side="right")
    keys, deaths = np.unique(left[died], return_counts=True)
    owners = keys // span
    leaving = np.searchsorted(keys, left, side="right")
    sets = RiskSets(
        entry=np.searchsorted(keys, entered, side="right"),
        leaving=leaving,
        event=died * 1.0,
        deaths=deaths,
        tied=deaths * 1.0 if ties == "efron" else np.full(len(deaths), np.inf),
        opens=np.diff(owners, prepend=-1).clip(0, 1),
        share=np.bincount(leaving[died] - 1, event[died], len(keys)) / deaths,
    )
    return sets, values[keys % span - 1], owners


def risk_sets_of(data: SurvivalData, ties: str) -> tuple[RiskSets, Array, Array]:
    return index_risk_sets(data.start, data.stop, data.event * data.weight, data.rows.stratum, ties)


@kernel
def denominators(eta: Array, weight: Array, sets: RiskSets) -> tuple[float, Array, Array, Array]:
    """-Σ m Σ log s; each row's risk, which is weight × exp(η - max η), and its expected events; and the table."""
    entry, leaving, event, deaths, tied, opens, share = sets
    top = eta.max()
    count = len(deaths)
    risk = exponentials(eta - top)
    joining = np.zeros(count)
    dying = np.zeros(count)
    for i in range(len(eta)):
        risk[i] *= weight[i]
        if leaving[i] > entry[i]:
            joining[leaving[i] - 1] += risk[i]
            if not opens[entry[i]]:
                joining[entry[i] - 1] -= risk[i]
        if event[i]:
            dying[leaving[i] - 1] += risk[i]
    table = np.zeros((5, count))
    inverses = np.ones(deaths.sum() + 1)
    shares = np.zeros(len(inverses))
    at_risk = 0.0
    done = 0
    for t in range(count - 1, -1, -1):
        at_risk += joining[t]
        for k in range(deaths[t]):
            f = k / tied[t]
            inverse = 1.0 / (max(at_risk, dying[t]) - f * dying[t])
            inverses[done] = inverse
            shares[done] = share[t]
            done += 1
            jump = share[t] * inverse
            table[JUMP, t] += jump
            table[SPARED, t] += f * jump
            table[CURVATURE, t] += jump * inverse
            table[CURVATURE_F, t] += f * jump * inverse
            table[CURVATURE_FF, t] += f * f * jump * inverse
        if opens[t]:
            at_risk = 0.0
    cumulative = np.empty(count)
    for t in range(count):
        cumulative[t] = table[JUMP, t] + (0.0 if opens[t] else cumulative[t - 1])
    expected = np.zeros(len(eta))
    for i in range(len(eta)):
        if leaving[i] > entry[i]:
            hazard = cumulative[leaving[i] - 1] - (0.0 if opens[entry[i]] else cumulative[entry[i] - 1])
            expected[i] = risk[i] * (hazard - event[i] * table[SPARED, leaving[i] - 1])
    logs = logarithms(inverses)
    value = 0.0
    for k in range(done):
        value += shares[k] * (logs[k] - top)
    return value if value < np.inf and inverses.max() < 1e150 else -np.inf, risk, expected, table


@vector_kernel
def risk_set_sums(x: Array, risk: Array, sets: RiskSets) -> tuple[Array, Array]:
    """(time, column): Σ risk × x over those at risk, and over the dying."""
    entry, leaving, event, _, _, opens, _ = sets
    count = len(opens)
    width = x.shape[1]
    at_risk = np.zeros((count, width))
    dying = np.zeros((count, width))
    for i in range(len(x)):
        if leaving[i] > entry[i]:
            last = leaving[i] - 1
            died = event[i] * risk[i]
            for j in range(width):
                at_risk[last, j] += risk[i] * x[i, j]
                dying[last, j] += died * x[i, j]
            if not opens[entry[i]]:
                early = entry[i] - 1
                for j in range(width):
                    at_risk[early, j] -= risk[i] * x[i, j]
    for t in range(count - 2, -1, -1):
        if not opens[t + 1]:
            for j in range(width):
                at_risk[t, j] += at_risk[t + 1, j]
    return at_risk, dying


@vector_kernel
def information_times(x: Array, risk: Array, expected: Array, table: Array, sets: RiskSets) -> Array:
    """Minus the Hessian in the rows' linear predictors, times the columns of `x`.

    For row i that is its risk times Σ (x_i - the risk set's mean of x) × jump, over the times that it meets.
    """
    entry, leaving, event, _, _, opens, _ = sets
    width = x.shape[1]
    accrued, spared = risk_set_sums(x, risk, sets)
    for t in range(len(accrued)):
        for j in range(width):
            at_risk = accrued[t, j]
            died = spared[t, j]
            accrued[t, j] = table[CURVATURE, t] * at_risk - table[CURVATURE_F, t] * died
            spared[t, j] = table[CURVATURE_F, t] * at_risk - table[CURVATURE_FF, t] * died
        if not opens[t]:
            for j in range(width):
                accrued[t, j] += accrued[t - 1, j]
    result = np.zeros(x.shape)
    for i in range(len(x)):
        if leaving[i] > entry[i]:
            last = leaving[i] - 1
            for j in range(width):
                result[i, j] = expected[i] * x[i, j] - risk[i] * (accrued[last, j] - event[i] * spared[last, j])
            if not opens[entry[i]]:
                early = entry[i] - 1
                for j in range(width):
                    result[i, j] += risk[i] * accrued[early, j]
    return result
