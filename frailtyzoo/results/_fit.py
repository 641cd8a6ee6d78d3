"""The one result type, and comparing and loading fits."""

import os
from collections.abc import Mapping
from html import escape

import numpy as np
import pandas as pd

from frailtyzoo._compat import loo
from frailtyzoo.results import _storage
from frailtyzoo.results._hazards import count_draws
from frailtyzoo.results._plots import Plotting
from frailtyzoo.results._report import number, report_html, table_html, warnings_html


class Fit(Plotting):
    """What `sample()`, `estimate()` and `load` return.

    An estimate carries draws from its normal approximation or its bootstrap, so every method works on both.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> eyes = fz.datasets.load("retinopathy")
    >>> fit = fz.AdditiveFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes).estimate(random_seed=1)
    >>> print(fit.summary(exponentiate=True).loc["trt", "estimate"].round(1))
    0.4
    """

    def _heading(self) -> str:
        count, chains = count_draws(self._state.parameters), self._state.chains
        return {
            "posterior": f"Posterior medians from {chains} chains of {count // chains} draws.",
            "prior": f"Prior medians from {count} draws.",
        }.get(self.method, f"Estimates, with {count} draws from their {self.method}.")

    def __repr__(self) -> str:
        table = (
            self.summary().to_string(float_format=number, index_names=False)
            if len(self.summary())
            else "No coefficients."
        )
        lines = [f"{self._state.model}: {self.formula}", self._heading(), "", table]
        return "\n".join(lines + [f"\nWarning: {message}" for message in self.warnings])

    def _repr_html_(self) -> str:
        title = f"<p><b>{escape(self._state.model)}</b> <code>{escape(self.formula)}</code><br>{self._heading()}</p>"
        return f"<div>{title}{table_html(self.summary())}{warnings_html(self.warnings)}</div>"

    def _pointwise(self) -> np.ndarray:
        if self._state.log_likelihood is None:
            raise ValueError(
                "DIC and LOO need the likelihood of each independent cluster, from sample() on SplineFrailty, "
                "or on AnovaFrailty or GapTimeFrailty with one shared frailty or none."
            )
        return self._state.log_likelihood

    def dic(self) -> float:
        """Mean deviance plus half its variance, (5.1) of Sharef et al. (2010), with frailties integrated out."""
        deviance = -2 * self._pointwise().sum(axis=1)
        return float(deviance.mean() + deviance.var(ddof=1) / 2)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file that `load` opens. It holds the clusters' labels, but none of your rows."""
        for_arviz = ("posterior", "prior", "sample_stats", "log_likelihood")
        readable = {name: group for name, group in self._groups().items() if name in for_arviz}
        _storage.save(self._state, readable, path)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the summary, plots and checks as one HTML file that needs no other."""
        with _storage.replacing(path) as scratch:
            scratch.write_text(
                report_html(self, self._state, self._heading(), self._data is not None), encoding="utf-8"
            )


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is run."""
    return Fit(_storage.read(path))


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """DIC and leave-one-cluster-out cross-validation for fits to the same data, best first.

    Returns
    -------
    DataFrame
        `elpd_loo` (higher is better), its difference from the best with that difference's standard error,
        `p_loo`, the count of clusters whose Pareto k is above 0.7, and `dic` (lower is better).
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ValueError("compare takes a dict of fits, as in compare({'gamma': one, 'spline': another}).")
    shapes = {
        name: (fit._pointwise().shape[1], fit._state.horizon, *fit._state.landmarks) for name, fit in fits.items()
    }
    first, *others = shapes
    for name in others:
        if not np.allclose(shapes[name], shapes[first]):
            raise ValueError(
                f"{first!r} and {name!r} differ in their clusters, rows or unit of time, so their likelihoods cannot "
                "be compared. Give a model without frailty the same clusters with subject=."
            )
    results = {name: loo(fit.idata) for name, fit in fits.items()}
    best = max((result[0] for result in results.values()), key=np.sum)
    rows = {
        name: {
            "elpd_loo": pointwise.sum(),
            "elpd_diff": (pointwise - best).sum(),
            "diff_se": np.sqrt(len(best) * np.var(pointwise - best)),
            "p_loo": size,
            "high_pareto_k": int(np.sum(pareto_k > 0.7)),
            "dic": fits[name].dic(),
        }
        for name, (pointwise, size, pareto_k) in results.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd_loo", ascending=False)
