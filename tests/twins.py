"""Slow, obvious versions of the laws and hazards, from the rows of a summary."""

import numpy as np
from scipy import special, stats

LOG_U = np.linspace(-40, 12, 26_001)


def by_density(law):
    """log E[U^D exp(-UA)] as a sum over a fine grid."""
    log_mass = law.logpdf(np.exp(LOG_U)) + LOG_U + np.log(LOG_U[1] - LOG_U[0])
    return lambda events, total: special.logsumexp(log_mass + events * LOG_U - total * np.exp(LOG_U))


def by_cumulants(log_transform, log_cumulant):
    """The same from the cumulants κ of the law tilted by exp(-UA): m_n = Σ_k C(n - 1, k) κ_(k + 1) m_(n - 1 - k)."""

    def log_moment(events, total):
        cumulants = log_cumulant(np.arange(1, events + 1), total)
        moments = [0.0]
        for n in range(1, int(events) + 1):
            k = np.arange(n)
            choose = special.gammaln(n) - special.gammaln(k + 1) - special.gammaln(n - k)
            moments.append(special.logsumexp(choose + cumulants[:n] + moments[::-1]))
        return log_transform(total) + moments[-1]

    return log_moment


def rising(index, j):
    """log of (1 - γ) (2 - γ) ... (j - 1 - γ)."""
    return special.gammaln(j - index) - special.gammaln(1 - index)


def stable(index):
    return by_cumulants(lambda s: -(s**index), lambda j, s: np.log(index) + rising(index, j) + (index - j) * np.log(s))


def power_variance(variance, index):
    rate = (1 - index) / variance
    return by_cumulants(
        lambda s: -rate * ((1 + s / rate) ** index - 1) / index,
        lambda j, s: rising(index, j) + (1 - j) * np.log(rate) + (index - j) * np.log1p(s / rate),
    )


# Each takes the law's rows of the summary, in order.
LAWS = {
    "gamma": lambda v, *_: by_density(stats.gamma(1 / v, scale=v)),
    "lognormal": lambda v, *_: by_density(stats.lognorm(np.sqrt(np.log1p(v)), scale=(1 + v) ** -0.5)),
    "inverse_gaussian": lambda v, *_: by_density(stats.invgauss(v, scale=1 / v)),
    "stable": lambda index, *_: stable(index),
    "pvf": lambda v, index, *_: power_variance(v, index),
    "Law": lambda v, *_: by_density(stats.invgamma(2 + 1 / v, scale=1 + 1 / v)),
}

# The cumulative hazard at t, from the summary's estimates.
HAZARDS = {
    "exponential": lambda t, row: row["exponential_rate"] * t,
    "weibull": lambda t, row: -stats.weibull_min(row["weibull_shape"], scale=row["weibull_scale"]).logsf(t),
    "gompertz": lambda t, row: row["gompertz_rate"] * np.expm1(row["gompertz_shape"] * t) / row["gompertz_shape"],
    "lognormal": lambda t, row: -stats.norm(row["lognormal_mu"], row["lognormal_sigma"]).logsf(np.log(t)),
    "loglogistic": lambda t, row: -stats.fisk(row["loglogistic_shape"], scale=row["loglogistic_scale"]).logsf(t),
    "Hazard": lambda t, row: row["hazard_rate"] * np.log1p(row["hazard_fading"] * t) / row["hazard_fading"],
}
