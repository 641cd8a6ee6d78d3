"""Simulators of the models in which death ends follow-up. Each frame has the true parameters in ``attrs["truth"]``."""

from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import check_between, check_choice, check_count
from frailtyzoo.datasets._simulators import _frame, _lognormal, require_rows


def _frailties(law: str, variance: float, count: int, rng: np.random.Generator) -> Array:
    check_choice("frailty", law, ("gamma", "lognormal"))
    check_between("variance", variance, -1e-300, 100)
    if law == "lognormal" or not variance:
        return _lognormal(1.0, variance, rng.normal(size=count))
    return rng.gamma(1 / variance, variance, count).clip(1e-100)


def _weibull_after(since: Array | float, rate: Array, shape: float, rng: np.random.Generator) -> Array:
    """The next event under the cumulative hazard rate × t^shape."""
    return (since**shape + rng.exponential(size=len(rate)) / rate) ** (1 / shape)


def simulate_joint(
    subjects: int = 400,
    variance: float = 1.0,
    power: float = 1.0,
    *,
    clock: str = "calendar",
    frailty: str = "gamma",
    random_seed: Any = None,
) -> pd.DataFrame:
    """Recurrences and death, for `JointFrailty` with ``Surv(start, stop, event) ~ x + (1 | id)``.

    The cumulative hazards are 0.8 U t^1.2 exp(-0.5 x) and 0.15 U^α t^1.3 exp(0.5 x), with x 0 or 1. Censoring is
    uniform from 1 to 4.

    Parameters
    ----------
    subjects : int
        How many subjects.
    variance, power : float
        Of the frailty U, and α.
    clock : {"calendar", "gap"}
        That of the recurrences.
    frailty : {"gamma", "lognormal"}
        The frailty's law.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        `id`, `x`, `start`, `stop`, `event`, `death`, and the true `frailty`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> fz.datasets.simulate_joint(50, random_seed=1)["id"].nunique()
    50
    """
    check_count("subjects", subjects)
    require_rows(4.0 * subjects)
    check_between("power", power, -3, 3, reach=True)
    check_choice("clock", clock, ("calendar", "gap"))
    rng = np.random.default_rng(random_seed)
    u = _frailties(frailty, variance, subjects, rng)
    x = rng.integers(0, 2, subjects)
    # Under a negative power, the least frail would die within the rounding of time 0.
    death = _weibull_after(0.0, 0.15 * u**power * np.exp(0.5 * x), 1.3, rng).clip(1e-6)
    end = np.minimum(death, rng.uniform(1, 4, subjects))
    who = np.arange(subjects)
    now = np.zeros(subjects)
    pieces = []
    while len(who):
        origin = now * (clock == "gap")
        time = origin + _weibull_after(now - origin, 0.8 * u[who] * np.exp(-0.5 * x[who]), 1.2, rng)
        time = np.maximum(time, now + 1e-6)
        recurs = time < end[who] - 1e-6
        pieces.append((who, now, np.where(recurs, time, end[who]), recurs))
        who = who[recurs]
        now = time[recurs]
    columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
    who, start, stop, event = (column[np.argsort(columns[0], kind="stable")] for column in columns)
    truth = {"recurrence.x": -0.5, "terminal.x": 0.5, "frailty_var[id]": variance, "frailty_power[id]": power}
    died = (stop == death[who]) * 1
    return _frame(truth, id=who + 1, x=x[who], start=start, stop=stop, event=event * 1, death=died, frailty=u[who])


def simulate_competing(
    clusters: int = 100,
    size: int = 8,
    variance: float = 0.5,
    *,
    frailty: str = "gamma",
    correlation: float = 0.5,
    random_seed: Any = None,
) -> pd.DataFrame:
    """Two causes in clusters, for `CompetingRisks` with ``Surv(time, cause) ~ x + (1 | g)``.

    The cumulative hazards of causes 1 and 2 are 0.3 U t^0.9 exp(-0.5 x) and 0.15 U t^1.5 exp(0.5 x), with x 0 or 1.
    Censoring, coded 0, is uniform from 1 to 4.

    Parameters
    ----------
    clusters, size : int
        How many clusters, and the rows in each.
    variance : float
        Of the frailty; for "correlated", of each cause's log frailty.
    frailty : {"gamma", "lognormal", "correlated"}
        The frailty's law.
    correlation : float
        Of the two log frailties, for "correlated".
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        `g`, `x`, `time` and `cause`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> sorted(set(fz.datasets.simulate_competing(random_seed=1)["cause"]))
    [0, 1, 2]
    """
    check_count("clusters", clusters)
    check_count("size", size)
    require_rows(float(clusters) * size)
    check_choice("frailty", frailty, ("gamma", "lognormal", "correlated"))
    rng = np.random.default_rng(random_seed)
    truth = {"1.x": -0.5, "2.x": 0.5}
    if frailty == "correlated":
        check_between("variance", variance, -1e-300, 100)
        check_between("correlation", correlation, -1, 1)
        covariance = variance * np.array([[1, correlation], [correlation, 1]])
        u = np.exp(rng.multivariate_normal(np.zeros(2), covariance, clusters)).T
        truth |= {"log_frailty_var[1|g]": variance, "log_frailty_var[2|g]": variance}
        truth["log_frailty_corr[1,2|g]"] = correlation
    else:
        u = np.tile(_frailties(frailty, variance, clusters, rng), (2, 1))
        truth["frailty_var[g]"] = variance
    g = np.repeat(np.arange(clusters), size)
    x = rng.integers(0, 2, len(g))
    times = np.array(
        [
            rng.uniform(1, 4, len(g)),
            _weibull_after(0.0, 0.3 * u[0, g] * np.exp(-0.5 * x), 0.9, rng),
            _weibull_after(0.0, 0.15 * u[1, g] * np.exp(0.5 * x), 1.5, rng),
        ]
    )
    return _frame(truth, g=g + 1, x=x, time=times.min(axis=0), cause=times.argmin(axis=0))


def simulate_illness_death(
    subjects: int = 600,
    variance: float = 0.8,
    power: float = 1.0,
    *,
    clock: str = "markov",
    frailty: str = "gamma",
    random_seed: Any = None,
) -> pd.DataFrame:
    """For `IllnessDeath` with ``Surv(t1, ill) ~ x + (1 | id)`` and ``terminal="Surv(t2, died)"``.

    The cumulative hazards are 0.4 U t^1.2 exp(-0.5 x) of illness, 0.1 U^α t^1.5 exp(0.5 x) of death, and
    0.5 U^α t^1.1 exp(0.3 x) of death after illness, with x 0 or 1. Censoring is uniform from 2 to 6.

    Parameters
    ----------
    subjects : int
        How many subjects.
    variance, power : float
        Of the frailty U, and α.
    clock : {"markov", "restart"}
        That of death after illness.
    frailty : {"gamma", "lognormal"}
        The frailty's law.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        `id`, `x`, `t1`, `ill`, `t2`, `died`, and the true `frailty`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> rows = fz.datasets.simulate_illness_death(random_seed=1)
    >>> print((rows["t1"] <= rows["t2"]).all())
    True
    """
    check_count("subjects", subjects)
    require_rows(subjects)
    check_between("power", power, -3, 3, reach=True)
    check_choice("clock", clock, ("markov", "restart"))
    rng = np.random.default_rng(random_seed)
    u = _frailties(frailty, variance, subjects, rng)
    x = rng.integers(0, 2, subjects)
    censoring = rng.uniform(2, 6, subjects)
    illness = _weibull_after(0.0, 0.4 * u * np.exp(-0.5 * x), 1.2, rng).clip(1e-6)
    direct = _weibull_after(0.0, 0.1 * u**power * np.exp(0.5 * x), 1.5, rng).clip(1e-6)
    ill = illness < np.minimum(direct, censoring)
    onset = np.where(ill, illness, 0.0)
    origin = onset * (clock == "restart")
    later = origin + _weibull_after(onset - origin, 0.5 * u**power * np.exp(0.3 * x), 1.1, rng)
    death = np.where(ill, np.maximum(later, onset + 1e-6), direct)
    end = np.minimum(death, censoring)
    return _frame(
        {"illness.x": -0.5, "death.x": 0.5, "death_after_illness.x": 0.3, "frailty_var[id]": variance},
        id=np.arange(subjects) + 1,
        x=x,
        t1=np.where(ill, illness, end),
        ill=ill * 1,
        t2=end,
        died=(death < censoring) * 1,
        frailty=u,
    )
