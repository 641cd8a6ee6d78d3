"""A slow, obvious twin of the models of several transitions: Weibull hazards, one covariate, a sum over log U."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

LOG_U = np.arange(-22, 5, 0.25)


def log_mass(law, variance):
    if law == "gamma":
        density = stats.loggamma.logpdf(LOG_U, 1 / variance, loc=np.log(variance))
    else:
        density = stats.norm.logpdf(LOG_U, -np.log1p(variance) / 2, np.sqrt(np.log1p(variance)))
    return density + np.log(0.25)


def spells(cluster, x, start, stop, event):
    return np.broadcast_arrays(cluster, x, start, stop, event)


def joint_spells(rows, gap=False):
    origin = rows["start"] * gap
    return [
        spells(rows["id"], rows["x"], rows["start"] - origin, rows["stop"] - origin, rows["event"]),
        spells(rows["id"], rows["x"], rows["start"], rows["stop"], rows["death"]),
    ]


def illness_spells(rows, restart=False):
    ill = rows[rows["ill"] == 1]
    entry = rows.get("entry", 0.0)
    return [
        spells(rows["id"], rows["x"], entry, rows["t1"], rows["ill"]),
        spells(rows["id"], rows["x"], entry, rows["t1"], rows["died"] * (1 - rows["ill"])),
        spells(ill["id"], ill["x"], ill["t1"] * (not restart), ill["t2"] - ill["t1"] * restart, ill["died"]),
    ]


@dataclass
class Twin:
    """Transition k has the cumulative hazard U^powers[k] exp(levels[k] + slopes[k] x) t^shapes[k]."""

    levels: np.ndarray
    slopes: np.ndarray
    shapes: np.ndarray
    powers: np.ndarray
    variance: float
    law: str
    log_likelihood: float = np.nan

    def cumulative(self, k, x, t):
        return np.exp(self.levels[k] + self.slopes[k] * x) * t ** self.shapes[k]

    def multipliers(self, k):
        return np.exp(self.powers[k] * LOG_U)

    def value(self, by_transition, truncated):
        count = by_transition[0][0].max() + 1
        given = np.tile(log_mass(self.law, self.variance), (count, 1))
        seen = given.copy()
        total = 0.0
        for k, (cluster, x, start, stop, event) in enumerate(by_transition):
            total += event @ np.log(self.cumulative(k, x, stop) * self.shapes[k] / stop)
            met = np.bincount(cluster, self.cumulative(k, x, stop) - self.cumulative(k, x, start), count)
            given += np.outer(np.bincount(cluster, event, count), self.powers[k] * LOG_U)
            if k in truncated:
                first = np.unique(cluster, return_index=True)[1]
                before = np.bincount(cluster[first], self.cumulative(k, x, start)[first], count)
                seen -= np.outer(before, self.multipliers(k))
                met += before
            given -= np.outer(met, self.multipliers(k))
        return total + np.sum(special.logsumexp(given, axis=1) - special.logsumexp(seen, axis=1))


def maximise(by_transition, powers, law="gamma", truncated=()):
    """NaN in `powers` is one to estimate. With `truncated` transitions, a cluster is one subject."""
    count = len(by_transition)
    free = np.isnan(powers)

    def twin(theta):
        own = np.array(powers, dtype=float)
        own[free] = theta[3 * count + 1 :]
        levels, slopes, log_shapes = theta[: 3 * count].reshape(3, count)
        return Twin(levels, slopes, np.exp(log_shapes), own, np.exp(theta[3 * count]), law)

    start = np.concatenate([np.full(count, -1.0), np.zeros(2 * count + 1), np.full(free.sum(), 0.3)])
    with np.errstate(all="ignore"):
        found = optimize.minimize(lambda theta: -twin(theta).value(by_transition, truncated), start, tol=2e-3)
    best = twin(found.x)
    best.log_likelihood = -found.fun
    return best
