"""Du, Jiang and Wang (2011), Biometrics 67, 1330-1339."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from frailtyzoo._errors import check_between, check_choice, reject_keywords
from frailtyzoo._jit import Array
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._marginal import MarginalPoint
from frailtyzoo.estimators._penalized import Point, Problem, Variances, find_mode
from frailtyzoo.estimators._variances import LARGEST_DEVIATION
from frailtyzoo.models._base import Draws
from frailtyzoo.models._diagnosis import variance_at_bound, variance_at_zero
from frailtyzoo.models._effects import split_effects
from frailtyzoo.models._estimated import variance_draws
from frailtyzoo.models._gap_algorithm import Smoother, by_quadrature
from frailtyzoo.models._gap_stochastic import CompleteAlgorithm
from frailtyzoo.models._mixed import Mode, add_frailty_draws
from frailtyzoo.models._shared_integral import SharedIntegral
from frailtyzoo.models._surface_model import SurfaceModel
from frailtyzoo.results._fit import Fit
from frailtyzoo.samplers._stochastic import Schedule


class GapTimeFrailty(SurfaceModel):
    """Recurrent events whose log hazard is any smooth function of the time since the last one, and of covariates.

    Parameters
    ----------
    formula : str
        As in ``"Surv(start, stop, event) ~ time() * treatment + s(x) + (1 | id)"``, in calendar time. A
        subject's clock restarts at the first row after each of its events.
    data : data frame
    frailty : "lognormal", "gamma" or function
        A function takes a variance and gives a PyMC distribution with mean one and that variance, as
        ``lambda v: pm.Wald.dist(mu=1, lam=1 / v)`` does. All but "lognormal" need a single ``(1 | g)``.
    subject : str, optional
        By default the innermost grouping.
    covariance, knots, priors, missing
        As for `AnovaFrailty`.

    Examples
    --------
    >>> import frailtyzoo as fz
    >>> cgd = fz.datasets.load("cgd")
    >>> fit = fz.GapTimeFrailty("Surv(tstart, tstop, status) ~ treat + (1 | id)", cgd).estimate(method="quadrature")
    >>> print(fit.summary().loc["treat[rIFN-g]", "estimate"].round())
    -1.0
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        frailty: str | Callable[[Any], Any] = "lognormal",
        covariance: Mapping[str, Any] | None = None,
        knots: int | None = None,
        priors: Mapping[str, Any] | None = None,
        missing: str = "drop",
        subject: str | None = None,
        **unknown: Any,
    ) -> None:
        reject_keywords(GapTimeFrailty.__init__, unknown)
        self._read(formula, data, frailty, covariance, missing=missing, subject=subject, clock="gap")
        self._make_basis(knots, priors)

    def estimate(
        self,
        *,
        method: str = "stochastic",
        criterion: str = "cv",
        alpha: float = 1.4,
        restricted: bool = True,
        initial_sd: float | None = None,
        schedule: str | Schedule = "adaptive",
        tolerance: float = 0.02,
        max_iterations: int = 1000,
        draws: int = 1000,
        bootstrap: int | None = None,
        executor: Executor | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        **unknown: Any,
    ) -> Fit:
        """Maximise the penalised marginal likelihood.

        Parameters
        ----------
        method : {"stochastic", "quadrature"}
            The paper's stochastic approximation; or, for a single ``(1 | g)``, the same maximum without Monte
            Carlo, which is also how a bootstrap refits such a model.
        criterion : {"cv", "reml"}
            What chooses the smoothing: the paper's score (13), or the Laplace marginal likelihood.
        alpha : float
            The score's guard against undersmoothing.
        restricted : bool
            Allow for the log hazard's degrees of freedom in the frailty's likelihood, as REML does. Without
            that, as in the paper, the variance is too small.
        initial_sd : float, optional
            Where the frailty's standard deviation σ starts.
        schedule, tolerance, max_iterations
            As in `samplers.StochasticApproximation`.
        draws, bootstrap, executor, random_seed, progressbar
            As in `AdditiveFrailty.estimate`.
        """
        reject_keywords(GapTimeFrailty.estimate, unknown)
        check_choice("method", method, ("stochastic", "quadrature"))
        check_choice("criterion", criterion, ("cv", "reml"))
        check_between("alpha", alpha, 0, 100)
        if initial_sd is not None:
            check_between("initial_sd", initial_sd, 0, LARGEST_DEVIATION)
        if method == "quadrature" and self._structures and not SharedIntegral.applies(self._effects):
            raise ValueError(
                "method='quadrature' needs one independent frailty a cluster, (1 | g). Use method='stochastic'."
            )
        settings = {"schedule": schedule, "tolerance": tolerance, "max_iterations": max_iterations}
        options = {
            "method": method,
            "criterion": criterion,
            "alpha": alpha,
            "restricted": bool(restricted),
            "start": initial_sd,
            "settings": settings,
        }
        return self._estimate(options, draws, bootstrap, executor, random_seed, progressbar)

    def _solve(self, data: SurvivalData, options: dict[str, Any], draws: int, rng: np.random.Generator) -> Draws:
        problem, shared = self._problem(data), SharedIntegral.applies(self._effects)
        smoother = Smoother(problem, options, data.spells)
        found = Draws(
            self._hazard, self._effects.law, {}, info={"criterion": options["criterion"], "method": options["method"]}
        )
        integral, log_frailty = SharedIntegral(self._effects), np.zeros(len(data))
        if not problem.structures:
            smoother.choose(log_frailty)
            smoother.u = find_mode(smoother.point(log_frailty).variances, smoother.point(log_frailty)).x
            found.info["converged"] = smoother.converged
            self._from_laplace(found, smoother.point(log_frailty), np.zeros(0), np.zeros((0, 0)), draws, rng)
        elif shared and (options["method"] == "quadrature" or not draws):
            point, found.info["iterations"] = by_quadrature(problem, smoother, integral, options["start"])
            found.info["converged"], log_frailty = bool(point.converged), np.log(point.means)[data.units]
            self._from_marginal(found, problem, point, draws, rng)
        else:
            result = CompleteAlgorithm(
                problem, smoother, self._effects, data, options["start"], options["settings"]
            ).run(options.get("progressbar", False), rng)
            found.info |= result.info | {
                "mcse": dict(zip(self._effects.variance_names(), np.sqrt(np.diag(result.error)).tolist(), strict=True))
            }
            log_frailty = result.log_frailty
            if shared:
                self._from_marginal(
                    found,
                    problem,
                    MarginalPoint(problem, integral, smoother.scale, np.append(smoother.u, result.variances)),
                    draws,
                    rng,
                )
            else:
                variances = Variances(problem, np.append(smoother.deviations, result.variances))
                self._from_laplace(
                    found,
                    find_mode(variances),
                    result.effects,
                    result.covariance,
                    draws,
                    rng,
                    smoother.scale * smoother.u,
                )
        if not found.info["converged"]:
            found.problems.append(
                "The estimator did not converge. Try criterion='reml', more max_iterations, fewer terms, or sample()."
            )
        if draws:
            here = smoother.point(log_frailty)
            found.info["cv_score"] = float(-(smoother.score(here, here) - data.event @ log_frailty) / data.spells)
            self._add_smoothing(found, here)
        return found

    def _from_marginal(
        self, found: Draws, problem: Problem, point: MarginalPoint, draws: int, rng: np.random.Generator
    ) -> None:
        (covariance, slope, variance), name = point.covariance(), self._effects.variance_names()[0]
        coefficients, deviation = (
            point.scale * point.x[:-1],
            point.x[-1:] * (point.x[-1] ** 2 > 0.005 * min(variance, 1.0)),
        )
        found.point = (
            self._parameters(coefficients[None])
            | self._effects.from_variances(deviation[None])
            | split_effects(problem.structures, np.log(point.means)[None])
        )
        found.info |= {
            "log_marginal_likelihood": point.log_likelihood,
            "sigma": float(deviation[0]),
            "sigma_sd": float(np.sqrt(variance)),
        }
        if not deviation[0]:
            found.notes.append(variance_at_zero(name))
        elif deviation[0] >= LARGEST_DEVIATION:
            found.problems.append(variance_at_bound(name))
        if not draws:
            return
        deviations, nudged = variance_draws(deviation, np.array([[variance]]), np.array(["deviation"]), draws, rng)
        values, vectors = np.linalg.eigh(covariance)
        shifts = (
            rng.standard_normal((draws, len(values))) @ (vectors * np.sqrt(values.clip(0))).T
            + (deviations - deviation) * slope
        )
        found.parameters, found.nudged = (
            self._parameters(coefficients + shifts) | self._effects.from_variances(deviations),
            self._effects.from_variances(nudged),
        )
        sums = point.sums * np.exp((shifts @ point.derivatives[2].T).clip(-30, 30))
        found.parameters["effects_0"] = SharedIntegral(self._effects).draw(
            found.parameters, problem.events_by_effect, sums, rng
        )
        found.errors = self._errors(covariance + variance * np.outer(slope, slope))

    def _from_laplace(
        self,
        found: Draws,
        point: Point,
        effects: Array,
        covariance: Array,
        draws: int,
        rng: np.random.Generator,
        coefficients: Array | None = None,
    ) -> None:
        """The curvature is that of the joint mode `point`, carried to the marginal estimate."""
        coefficients = point.coefficients if coefficients is None else coefficients
        variances, scale = point.variances.parameters[len(point.problem.blocks) :], point.variances.scale
        spread = Mode.of(point, self._effects).spread
        effects = effects + spread / 2 * self._effects.sloped(point.problem.structures)
        found.point = (
            self._parameters(coefficients[None])
            | self._effects.from_variances(variances[None])
            | split_effects(point.problem.structures, effects[None])
        )
        for name, role, value, spread in zip(
            self._effects.variance_names(),
            point.problem.roles[len(point.problem.blocks) :],
            variances,
            np.diag(covariance),
            strict=True,
        ):
            if role == "deviation" and value**2 < 0.005 * spread:
                found.notes.append(variance_at_zero(name))
        if draws:
            drawn = Mode(point, effects, spread, 0.0).draw(draws, rng)
            found.parameters = self._parameters(drawn[0].T - point.coefficients + coefficients)
            found.errors = self._errors(point.factor.covariance() * scale * scale[:, None])
            add_frailty_draws(found, self._effects, variances, covariance, drawn[1], rng)
