"""The papers' simulation designs. Each frame has the true parameters in ``attrs["truth"]``."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import require_memory
from frailtyzoo._errors import check_between, check_choice, check_count


def _frame(truth: dict[str, float], **columns: Any) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    frame.attrs["truth"] = truth
    return frame


def require_rows(rows: float) -> None:
    require_memory(30.0 * rows, f"Simulating about {rows:,.0f} rows", "Ask for fewer.")


def _lognormal(mean: Any, variance: Any, normal: Array) -> Array:
    log_variance = np.log1p(variance / mean**2)
    return mean * np.exp(np.sqrt(log_variance) * normal - log_variance / 2)


_HAZARDS: dict[str, Callable[[Array], Array]] = {
    "parametric": lambda t: 1.8 * t**0.8,
    "smooth": lambda t: 0.5 + 1.5 * np.exp(-(((t - 0.5) / 0.2) ** 2)) + 1.5 * t**2 / (2 + t**2),
    "step": lambda t: np.select([t < 0.3, t < 0.6, t < 1.2], [0.5, 2.5, 0.5], 2.0),
}
# The scale of the Weibull censoring time that censors about a fifth of the rows.
_CENSORING = {"parametric": 2.8, "smooth": 3.3, "step": 3.3}


def simulate_spline(
    scenario: str = "parametric", clusters: int = 50, size: int = 10, *, random_seed: Any = None
) -> pd.DataFrame:
    """The three scenarios of Sharef et al. (2010), section 4, for ``Surv(time, event) ~ z + (1 | id)``.

    "parametric" is the paper's: a Weibull hazard and a lognormal frailty. The paper only draws the other two,
    so their curves are our own, made to its description. "smooth" has a hazard with a bump and a mixture of
    two lognormal frailties; "step" has a step hazard and a mixture of two uniform frailties.

    Parameters
    ----------
    scenario : {"parametric", "smooth", "step"}
        Which hazard and frailty law.
    clusters : int
        How many clusters.
    size : int
        Rows in each cluster.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        `id`, `z`, `time`, `event`, and the true `frailty` and baseline `hazard` at `time`.
    """
    check_choice("scenario", scenario, _HAZARDS)
    check_count("clusters", clusters)
    check_count("size", size)
    require_rows(float(clusters) * size)
    rng = np.random.default_rng(random_seed)
    side = np.where(rng.random(clusters) < 0.5, -1.0, 1.0)
    if scenario == "parametric":
        frailty = _lognormal(1.0, 0.25, rng.normal(size=clusters))
        variance = 0.25
    elif scenario == "smooth":
        frailty = _lognormal(1 + 0.6 * side, 0.04 + 0.025 * side, rng.normal(size=clusters))
        variance = 0.4
    else:
        frailty = 1 + 0.6 * side + rng.uniform(-0.25, 0.25, clusters)
        variance = 0.36 + 0.25 / 12
    cluster = np.repeat(np.arange(clusters), size)
    z = rng.normal(size=len(cluster))
    grid = np.linspace(0, 30, 60001)
    cumulative = np.append(0.0, np.cumsum(_HAZARDS[scenario]((grid[1:] + grid[:-1]) / 2)) * grid[1])
    time = np.interp(rng.exponential(size=len(z)) / (frailty[cluster] * np.exp(z)), cumulative, grid)
    censoring = _CENSORING[scenario] * rng.weibull(1.8, len(z))
    seen = np.minimum(time, censoring)
    return _frame(
        {"z": 1.0, "frailty_var[id]": variance},
        id=cluster + 1,
        z=z,
        time=seen,
        event=(time < censoring) * 1,
        frailty=frailty[cluster],
        hazard=_HAZARDS[scenario](seen),
    )


def simulate_additive(
    variance: float = 0.25, clusters: int = 120, size: int = 5, *, random_seed: Any = None
) -> pd.DataFrame:
    """The design of Yu, Lin and Tu (2012), for ``Surv(time, event) ~ s(x1) + s(x2) + w + (1 | id)``.

    Parameters
    ----------
    variance : float
        Of the normal log frailty.
    clusters : int
        How many clusters.
    size : int
        Rows in each cluster.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        `id`, `x1`, `x2`, `w`, `time`, `event`, and the true smooth terms `f1` and `f2`.
    """
    check_between("variance", variance, -1e-300, 100)
    check_count("clusters", clusters)
    check_count("size", size)
    require_rows(float(clusters) * size)
    rng = np.random.default_rng(random_seed)
    i = np.repeat(np.arange(1, clusters + 1), size)
    j = np.tile(np.arange(size), clusters)
    x1 = i % 100 / 10
    x2 = np.round(((i - 1) % 120 // 6 + 1) / 10 + 2 * (j % 5), 1)
    f1 = (2 * stats.beta.pdf(x1 / 10, 8, 8) + stats.beta.pdf(x1 / 10, 5, 5)) / 9
    f2 = (6 * stats.beta.pdf(x2 / 10, 30, 17) + 4 * stats.beta.pdf(x2 / 10, 3, 11)) / 40
    w = rng.integers(0, 2, len(i))
    time = rng.exponential(size=len(i)) / np.exp(f1 + f2 + 0.5 * w + rng.normal(0, np.sqrt(variance), clusters)[i - 1])
    censoring = np.minimum(rng.exponential(1 / 0.4, len(i)), 5.0)
    return _frame(
        {"w": 0.5, "log_frailty_var[id]": variance},
        id=i,
        x1=x1,
        x2=x2,
        w=w,
        time=np.minimum(time, censoring),
        event=(time < censoring) * 1,
        f1=f1,
        f2=f2,
    )


def simulate_anova(
    design: str = "additive", rows: int = 400, *, censoring: str = "light", random_seed: Any = None
) -> pd.DataFrame:
    """The designs of Du and Ma (2010), section 3, for ``Surv(entry, time, event) ~ time() * C(u) + (1 | id)``.

    Times are Weibull with a standard normal log frailty. In "additive" `u` sets the scale and in "interaction"
    the shape; both have 10 clusters. "estimation" has three scales and 8 clusters. "heavy" censoring adds
    delayed entry, but for "estimation".

    Parameters
    ----------
    design : {"additive", "interaction", "estimation"}
        Which of the paper's.
    rows : int
        In all.
    censoring : {"light", "heavy"}
        The paper's two levels.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        `id`, `u`, `entry`, `time`, `event`, and the true `shape`, `scale` and `frailty`.
    """
    levels = {"additive": [1.0, 1.5], "interaction": [1.5, 4.5], "estimation": [0.5, 1.0, 1.5]}
    check_choice("design", design, levels)
    check_choice("censoring", censoring, ("light", "heavy"))
    check_count("rows", rows, 20)
    require_rows(rows)
    rng = np.random.default_rng(random_seed)
    clusters = 8 if design == "estimation" else 10
    cluster = np.arange(rows) % clusters
    u = rng.choice(levels[design], rows)
    shape, scale = (u, np.ones(rows)) if design == "interaction" else (np.full(rows, 3.0), u)
    frailty = np.exp(rng.normal(size=clusters))[cluster]
    entry, time, end = np.zeros((3, rows))
    while (again := np.minimum(time, end) <= entry).any():
        time[again] = (scale * (rng.exponential(size=rows) / frailty) ** (1 / shape))[again]
        end[again] = (2.0 if censoring == "heavy" else 3.5) * rng.weibull(3, again.sum())
        if censoring == "heavy" and design != "estimation":
            entry[again] = 0.3 * rng.weibull(5, again.sum())
    return _frame(
        {"log_frailty_var[id]": 1.0},
        id=cluster + 1,
        u=u,
        entry=entry,
        time=np.minimum(time, end),
        event=(time < end) * 1,
        shape=shape,
        scale=scale,
        frailty=frailty,
    )


def _renewal_rows(shape: Array, scale: Array, end: Array, rng: np.random.Generator) -> tuple[Array, dict[str, Array]]:
    """Weibull gaps until each subject's `end`: every row's subject, and its start, stop and event."""
    subject = np.arange(len(end))
    now = np.zeros(len(end))
    pieces = []
    while len(subject):
        stop = now + scale[subject] * np.maximum(rng.weibull(shape[subject]), 1e-5)
        event = stop < end[subject]
        pieces.append((subject, now, np.minimum(stop, end[subject]), event * 1))
        subject = subject[event]
        now = stop[event]
    subject, start, stop, event = (np.concatenate(column) for column in zip(*pieces, strict=True))
    order = np.lexsort((start, subject))
    return subject[order], {"start": start[order], "stop": stop[order], "event": event[order]}


def simulate_gap_time(
    design: str = "additive", subjects: int = 50, *, follow_up: float | None = None, random_seed: Any = None
) -> pd.DataFrame:
    """The designs of Du, Jiang and Wang (2011), for ``Surv(start, stop, event) ~ time() * s(x) + (1 | id)``.

    Gaps are Weibull, with a normal log frailty whose deviation is 0.5. In "additive" `x` sets the scale, and in
    "interaction" the shape. `follow_up` scales the censoring time; the default gives about three events each.

    Parameters
    ----------
    design : {"additive", "interaction"}
        Which of the paper's.
    subjects : int
        How many subjects.
    follow_up : float, optional
        The scale of the censoring time, as a multiple of that of a gap.
    random_seed : int or Generator, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        `id`, `x`, `start`, `stop`, `event`, and the true `shape`, `scale` and `frailty`.
    """
    check_choice("design", design, ("additive", "interaction"))
    check_count("subjects", subjects, 2)
    follow_up = {"additive": 3.0, "interaction": 3.2}[design] if follow_up is None else follow_up
    check_between("follow_up", follow_up, 0, 1000)
    require_rows(subjects * (1.0 + follow_up))
    rng = np.random.default_rng(random_seed)
    x = np.arange(1, subjects + 1) / subjects
    shape = np.full(subjects, 3.0) if design == "additive" else 3 + 2 * np.sin(np.pi * (x + 1))
    scale = np.exp(6 * x * (1 - x)) if design == "additive" else np.ones(subjects)
    frailty = np.exp(rng.normal(0, 0.5, subjects))
    i, spells = _renewal_rows(shape, scale * frailty ** (-1 / shape), follow_up * scale * rng.weibull(shape), rng)
    return _frame(
        {"log_frailty_var[id]": 0.25}, id=i + 1, x=x[i], **spells, shape=shape[i], scale=scale[i], frailty=frailty[i]
    )


def simulate_bivariate(
    setting: str = "I", centres: int = 25, size: int = 25, *, random_seed: Any = None
) -> pd.DataFrame:
    """Settings "I" to "III" of Sharef (2008), chapter 3, with processes "a" and "b".

    For ``Surv(start, stop, event) ~ z + (1 | centre/subject)`` and ``process="type"``. Frailties are lognormal.
    Where a centre's frailties are too small to allow the covariance 0.125, its subjects get the largest that is
    possible, and the truth holds the covariance that results.

    Parameters
    ----------
    setting : {"I", "II", "III"}
        In "I" both coefficients are 1 and all variances 0.25. For process b, "II" doubles the coefficient and
        "III" the variances.
    centres : int
        How many centres.
    size : int
        Subjects in each centre.
    random_seed : int or Generator, optional
        Makes the result repeatable.
    """
    check_choice("setting", setting, ("I", "II", "III"))
    check_count("centres", centres, 2)
    check_count("size", size)
    require_rows(8.0 * centres * size)
    rng = np.random.default_rng(random_seed)
    slopes = np.array([1.0, 2.0 if setting == "II" else 1.0])
    variances = np.array([0.25, 0.5 if setting == "III" else 0.25])

    def log_correlation(centre: Array) -> tuple[Array, Array]:
        spread = np.sqrt(np.log1p(variances / centre).prod(axis=1))
        correlation = np.minimum(np.log1p(0.125 / centre.prod(axis=1)) / spread, 1.0)
        return correlation, centre.prod(axis=1) * np.expm1(correlation * spread)

    centre = np.repeat(_lognormal(1.0, variances, rng.normal(size=(centres, 2))), size, axis=0)
    correlation = log_correlation(centre)[0]
    normal = rng.normal(size=centre.shape)
    normal[:, 1] = correlation * normal[:, 0] + np.sqrt(1 - correlation**2) * normal[:, 1]
    frailty = _lognormal(centre, centre * variances, normal)
    z = rng.normal(0, 0.5, len(centre))
    end = rng.weibull(1.8, len(centre))
    scale = (10 * frailty * np.exp(z[:, None] * slopes)) ** (-1 / 1.8)
    unit, spells = _renewal_rows(np.full(scale.size, 1.8), scale.ravel(), np.repeat(end, 2), rng)

    scores = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    every = _lognormal(1.0, variances, np.stack(np.meshgrid(scores, scores), axis=-1).reshape(-1, 2))
    truth = {"frailty_cov[centre:subject]": float(log_correlation(every)[1].mean())}
    for name, slope, variance in zip("ab", slopes.tolist(), variances.tolist(), strict=True):
        truth |= {
            f"{name}.z": slope,
            f"{name}.frailty_var[centre]": variance,
            f"{name}.frailty_var[centre:subject]": variance,
        }
    i = unit // 2
    return _frame(
        truth, centre=i // size + 1, subject=i % size + 1, z=z[i], type=np.array(["a", "b"])[unit % 2], **spells
    )
