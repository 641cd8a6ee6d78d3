"""Tests and profile likelihood intervals for the variances of explicit frailties, of any structure.

Each variance has a profile of its own, in which the other variances and correlations are chosen anew. Normal draws of
all the parameters give the correlations and the ranks; each deviation is then read off its profile at its rank.

Beside a slope, the covariance's draws follow the level's profile at the covariate's mean, so that no prediction depends
on where the covariate's zero lies. The level's variance at zero, which the summary shows, has a profile of its own.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from frailtyzoo._backend._jit import Array
from frailtyzoo.estimators._criteria import Laplace
from frailtyzoo.estimators._draws import Draws, delta_errors, normal_scores
from frailtyzoo.estimators._penalized import Point, Variances, find_mode
from frailtyzoo.estimators._profile import Pace, Profile, Stop, deviation_profile
from frailtyzoo.estimators._variances import LARGEST_DEVIATION, Optimum, Search, boundary_test
from frailtyzoo.laws._effects import Effects
from frailtyzoo.laws._structures import Structure, split_parameters

# Each stop of a profile costs a factorisation or a search, so they lie further apart than the exact likelihood's.
_STRIDE = 1.15
_LONG_STRIDE = 1.75
# A stop's search ends when twice what it could still gain is below this.
_ROUGHLY = 0.04


@dataclass(frozen=True)
class _Deviation:
    """That of one `column` of the `g`th structure, whose parameters begin at `first` among the frailty's.

    With `at_zero`, it is the level's where the slopes' covariates are zero, and not where they are at their means.
    """

    g: int
    item: Structure
    column: int
    first: int
    at_zero: bool = False

    @property
    def alone(self) -> bool:
        """Whether it is a parameter by itself, and no row of a Cholesky factor."""
        return self.item.width == 1 or not self.item.correlated

    @property
    def place(self) -> int:
        """Of the parameter that it is, once `turned`."""
        return self.first + self.column * self.alone

    @property
    def weights(self) -> Array:
        """On the standardised columns."""
        return self.item.standardize[0] if self.at_zero else np.eye(self.item.width)[self.column]

    @property
    def is_shown(self) -> bool:
        return self.at_zero or self.column > 0 or not _is_centred(self.item)

    def test(self, gain: float) -> dict[str, float]:
        """Against zero. Its k correlations vanish with it, which makes the statistic χ²(k) or χ²(k + 1) by halves."""
        others = (0 if self.alone else self.item.width - 1) + (self.item.decay is not None)
        if not others:
            return boundary_test(gain, np.array(["deviation"]))
        statistic = max(2 * float(gain), 0.0)
        return {"statistic": statistic, "p_value": float(stats.chi2.sf(statistic, [others, others + 1]).mean())}

    def of(self, parameters: Array) -> Array:
        """From (..., frailty's parameter), for `weights` of length one."""
        root = np.linalg.inv(self.item.standardize) @ self.item.column_root(parameters[..., self.first :])
        return np.linalg.norm(self.weights @ root, axis=-1) / np.linalg.norm(self.weights)

    def of_draws(self, normal: Array, estimate: Array) -> Array:
        """One that is `alone` keeps its sign, so that draws beyond zero rank lowest."""
        return normal[:, self.place] * np.copysign(1.0, estimate[self.place]) if self.alone else self.of(normal)

    def turned(self, parameters: Array) -> tuple[Structure, Array]:
        """The same covariance with the axes turned, so that this deviation is the factor's first entry."""
        item = self.item
        turned = parameters.copy()
        if self.alone:
            turned[self.place] = abs(turned[self.place])
            return item, turned
        axes = np.linalg.qr(self.weights[:, None], mode="complete")[0]
        item = dataclasses.replace(item, standardize=item.standardize @ axes)
        root = np.linalg.solve(item.standardize, self.item.column_root(parameters[self.first :]))
        lower = np.linalg.qr(root.T, mode="r").T
        entries = (lower * np.where(np.diag(lower) < 0, -1.0, 1.0))[item.entries]
        turned[self.first : self.first + len(entries)] = entries
        return item, turned


def _is_centred(item: Structure) -> bool:
    return item.correlated and bool(item.standardize[0, 1:].any())


def _deviations(structures: tuple[Structure, ...]) -> list[_Deviation]:
    count = sum(len(item.roles) for item in structures)
    places = split_parameters(structures, np.arange(count))
    return [
        _Deviation(g, item, column, int(entries[0]), at_zero)
        for g, (item, entries) in enumerate(zip(structures, places, strict=True))
        for column in range(item.width)
        for at_zero in ((False, True) if column == 0 and _is_centred(item) else (False,))
    ]


class _Slice:
    """The criterion as a function of one deviation, with the smoothing held and the rest at their best."""

    def __init__(self, search: Search, optimum: Optimum, deviation: _Deviation) -> None:
        problem = search.problem
        variances = optimum.point.variances
        item, turned = deviation.turned(variances.frailty)
        structures = tuple(item if g == deviation.g else other for g, other in enumerate(problem.structures))
        if not deviation.alone:
            search = Search(dataclasses.replace(problem, structures=structures), search.criterion, search.units)
        self._search = search
        self._anchor = optimum.point
        self._place = len(problem.blocks) + deviation.place
        self._held = (problem.roles == "smoothing") | (np.arange(len(problem.roles)) == self._place)
        parameters = np.append(variances.smoothing, turned)
        same = deviation.alone and np.array_equal(parameters, optimum.parameters)
        self.top = self._stop(
            optimum.point if same else find_mode(Variances(search.problem, parameters), optimum.point)
        )

    def _stop(self, point: Point) -> Stop[Point]:
        parameters = point.variances.parameters
        return Stop(float(parameters[self._place]), self._search.criterion(point, self._anchor), np.zeros(0), point)

    def at(self, deviation: float, last: Stop[Point], before: Stop[Point] | None = None) -> Stop[Point]:
        parameters = last.point.variances.parameters.copy()
        if before is not None:
            change = parameters - before.point.variances.parameters
            parameters += change * min((deviation - last.position) / (last.position - before.position), 1.0)
        parameters[self._place] = deviation
        try:
            return self._stop(self._best(parameters, last.point))._replace(position=deviation)
        except np.linalg.LinAlgError:
            return last._replace(position=deviation, value=-np.inf)

    def _best(self, parameters: Array, near: Point) -> Point:
        """Only a test, or a deviation that may have to leave zero, needs the whole search."""
        search = self._search
        free = ~self._held
        w = search.place(parameters)
        if not parameters[self._place]:
            return search.run(parameters, self._held, near, 1e-3).point
        if (free & (search.problem.roles == "deviation") & (np.abs(w) < 0.2)).any():
            return search.run(parameters, self._held, near, _ROUGHLY).point
        point = find_mode(Variances(search.problem, search.parameters(w)), near, 1e-5)
        return search.climb(w, point, free, _ROUGHLY)[1]


def _recentred(deviations: Array, centre: float, estimate: float) -> Array:
    """The variances below `centre` scaled and those above it shifted, so that it falls on `estimate` and zero stays."""
    below = deviations <= centre
    scaled = deviations * estimate / max(centre, 1e-150)
    return np.where(below, scaled, np.sqrt((deviations**2 + estimate**2 - centre**2).clip(0)))


@dataclass(frozen=True)
class VarianceIntervals:
    """Those of the marginal likelihood of this `search`, which is highest at `optimum`.

    With `resmooth`, the test of no frailty chooses the smoothing anew. With `recentre` the likelihood only approximates
    the estimate's own, and the intervals move to the estimate.
    """

    search: Search
    optimum: Optimum
    resmooth: bool = False
    recentre: bool = False

    def _no_frailty(self) -> Point:
        frailty = self.search.problem.roles != "smoothing"
        start = np.where(frailty, 0.0, self.optimum.parameters)
        if self.resmooth and not frailty.all():
            return self.search.run(start, frailty, self.optimum.point, 1e-4).point
        return find_mode(Variances(self.search.problem, start), self.optimum.point)

    def _profiles(self, fit: Draws, names: list[str], errors: list[float]) -> Iterator[Profile]:
        """Of each deviation. The tests that their lower ends agree with go into the `fit`."""
        problem = self.search.problem
        likelihood = Laplace(getattr(self.search.criterion, "profiled", 0))
        highest = likelihood(self.optimum.point, self.optimum.point)
        none = self._no_frailty()
        null = Stop(0.0, likelihood(none, none), np.zeros(0), none)
        test = overall = fit.info["frailty_test"] = boundary_test(highest - null.value, problem.roles)
        shown = iter(names)
        for deviation, error in zip(_deviations(problem.structures), errors, strict=True):
            line = _Slice(self.search, self.optimum, deviation)
            if len(names) > 1:
                null = line.at(0.0, line.top) if line.top.position else line.top
                test = deviation.test(highest - likelihood(null.point, null.point))
                if deviation.is_shown:
                    fit.info.setdefault("variance_tests", {})[next(shown)] = test
            # No interval may leave out zero at a level at which the test of all the variances together finds nothing.
            p_value = max(test["p_value"], overall["p_value"] / 2)
            # Far from zero a profile is nearly straight on the scale on which it is interpolated.
            pace = Pace(_LONG_STRIDE if p_value < 1e-4 else _STRIDE)
            yield deviation_profile(line.top, null, p_value, error, LARGEST_DEVIATION, line.at, pace)

    def add(
        self, fit: Draws, effects: Effects, estimate: Array, covariance: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Give the `fit` the tests, and the draws and standard errors of an estimate with this covariance.

        The draws are also returned, as (draw, parameter of the structures).
        """
        values, vectors = np.linalg.eigh(covariance)
        axes = (vectors * np.sqrt(values.clip(0))).T
        fit.errors |= delta_errors(lambda points: effects.quantities(effects.from_variances(points)), estimate, axes)

        scores = normal_scores(count)
        normal = estimate + rng.permuted(np.tile(scores, (len(estimate), 1)), axis=1).T @ axes
        deviations = _deviations(self.search.problem.structures)
        roles = self.search.problem.roles[len(self.search.problem.blocks) :]
        names = [name for name, role in zip(effects.variance_names(), roles, strict=True) if role == "deviation"]
        sizes = [deviation.of_draws(normal, estimate) for deviation in deviations]
        errors = [float(np.clip(size.std(), 1e-4, 1.0)) for size in sizes]
        profiles = self._profiles(fit, names, errors)

        drawn = []
        for deviation, size, profile in zip(deviations, sizes, profiles, strict=True):
            values = profile.at(scores[np.argsort(np.argsort(size))])[0]
            if self.recentre:
                centre = deviation.of(self.optimum.point.variances.frailty)
                values = _recentred(values, float(centre), float(deviation.of(estimate)))
            drawn.append(values)
            if deviation.alone:
                normal[:, deviation.place] = values
        parameters = effects.from_variances(normal)
        for deviation, size, values in zip(deviations, sizes, drawn, strict=True):
            if deviation.at_zero:
                parameters[f"level_variance_{deviation.g}"] = values**2 * (deviation.weights @ deviation.weights)
            elif not deviation.alone:
                ratios = np.where(deviation.weights == 1, (values / size.clip(1e-300))[:, None], 1.0)
                stretch = (deviation.item.standardize * ratios[:, None, :]) @ np.linalg.inv(deviation.item.standardize)
                name = f"covariance_{deviation.g}"
                parameters[name] = stretch @ parameters[name] @ stretch.transpose(0, 2, 1)
        fit.parameters |= parameters
        for deviation in deviations:
            if not deviation.alone and not deviation.column and not deviation.at_zero:
                inverse = np.linalg.inv(deviation.item.standardize)
                standardised = inverse @ parameters[f"covariance_{deviation.g}"] @ inverse.T
                jitter = 1e-10 * (1 + np.abs(standardised).max()) * np.eye(deviation.item.width)
                entries = np.linalg.cholesky(standardised + jitter)[:, *deviation.item.entries]
                normal[:, deviation.first : deviation.first + entries.shape[1]] = entries
        return normal
