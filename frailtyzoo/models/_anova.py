"""Du and Ma (2010), Statistica Sinica 20, 561-580."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from frailtyzoo._errors import check_between, check_choice, reject_keywords
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._criteria import CrossValidation, Laplace
from frailtyzoo.estimators._variances import Search
from frailtyzoo.models._base import Draws
from frailtyzoo.models._effects import split_effects
from frailtyzoo.models._mixed import Mode, add_frailty_draws, report_search
from frailtyzoo.models._surface_model import SurfaceModel
from frailtyzoo.results._fit import Fit


class AnovaFrailty(SurfaceModel):
    """A log hazard that is any smooth function of time and covariates, as main effects and interactions.

    Parameters
    ----------
    formula : str
        As in ``"Surv(time, event) ~ time() * treatment + s(age) + (1 | centre)"``. The main effect of time,
        and every term that an interaction contains, are always in the model.
    data : data frame
    frailty : {"lognormal", "gamma"}
        Gamma needs a single ``(1 | g)``.
    covariance : dict, optional
        As for `AdditiveFrailty`.
    knots : int, optional
        For each smooth variable and each penalised subspace; by default ``10 * rows ** (2 / 9)``.
    priors : dict, optional
        For `sample`, by the names that the model prints.
    missing : {"drop", "raise"}
    subject : str, optional
        Without a frailty term, the column whose clusters LOO and the bootstrap take as independent.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> trial = fz.datasets.load("veteran")
    >>> fit = fz.AnovaFrailty("Surv(time, status) ~ time() * karno + (1 | celltype)", trial).estimate()
    >>> fit.projection_ratio(drop=["time():karno"]) > 0.05
    True
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        frailty: str = "lognormal",
        covariance: Mapping[str, Any] | None = None,
        knots: int | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "drop",
        subject: str | None = None,
        **unknown: Any,
    ) -> None:
        reject_keywords(AnovaFrailty.__init__, unknown)
        check_choice("frailty", frailty, ("lognormal", "gamma"))
        self._read(formula, data, frailty, covariance, missing=missing, subject=subject)
        self._make_basis(knots, priors)

    def estimate(
        self,
        *,
        criterion: str = "reml",
        alpha: float = 1.4,
        draws: int = 1000,
        bootstrap: int | None = None,
        executor: Executor | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        **unknown: Any,
    ) -> Fit:
        """Maximise the penalised joint likelihood.

        Parameters
        ----------
        criterion : {"reml", "cv"}
            What chooses the smoothing parameters and the frailty variance: the Laplace marginal likelihood, or
            the paper's cross-validation score (2.7), which barely determines the variance of a few clusters.
        alpha : float
            The score's guard against undersmoothing.
        draws, bootstrap, executor, random_seed, progressbar
            As in `AdditiveFrailty.estimate`.
        """
        reject_keywords(AnovaFrailty.estimate, unknown)
        check_choice("criterion", criterion, ("reml", "cv"))
        check_between("alpha", alpha, 0, 100)
        return self._estimate(
            {"criterion": criterion, "alpha": alpha}, draws, bootstrap, executor, random_seed, progressbar
        )

    def _solve(self, data: SurvivalData, options: dict[str, Any], draws: int, rng: np.random.Generator) -> Draws:
        problem, score = self._problem(data), CrossValidation(options["alpha"], data.spells)
        search = Search(problem, score if options["criterion"] == "cv" else Laplace())
        optimum = search.run_holding(options.get("held"))
        point, mode = optimum.point, Mode.of(optimum.point, self._effects)
        shift = mode.level * (np.arange(problem.size) == problem.size - 1)
        exact = self._parameters(point.coefficients[None] - shift) | split_effects(
            problem.structures, mode.effects[None]
        )
        found = Draws(self._hazard, self._effects.law, {}, exact)
        report_search(found, optimum, self._effects)
        if not draws:
            return found

        coefficients, effects = mode.draw(draws, rng)
        found.parameters, scale = self._parameters(coefficients.T - shift), point.variances.scale
        found.errors = self._errors(point.factor.covariance() * scale * scale[:, None])
        # The score is no likelihood, so its curvature is no information.
        frailty = problem.roles != "smoothing"
        covariance = Search(problem, Laplace(), search.units).covariance(optimum, frailty)
        add_frailty_draws(found, self._effects, optimum.parameters[frailty], covariance, effects, rng)
        found.info |= {
            "criterion": options["criterion"],
            "log_likelihood": point.evaluation.value,
            "cv_score": float(-score(point, point) / data.spells),
        }
        self._add_smoothing(found, point)
        return found
