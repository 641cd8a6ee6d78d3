"""What every model does: read its data, show itself, and sample."""

import dataclasses
import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, partial
from html import escape
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from frailtyzoo._compat import python_mode, under_pytensor_settings
from frailtyzoo._errors import ConvergenceWarning, FormulaError, check_between, check_count, reject_keywords, warn
from frailtyzoo._jit import Array
from frailtyzoo._resources import available_cores, one_blas_thread, require_memory
from frailtyzoo.data._formula import Formula, parse_formula
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.models._diagnosis import sampling_problems, unlearnt_variances
from frailtyzoo.models._priors import Priors
from frailtyzoo.results._fit import Fit
from frailtyzoo.results._follow_up import follow_up_of
from frailtyzoo.results._hazards import Parameters
from frailtyzoo.results._report import table_html, warnings_html
from frailtyzoo.results._state import FitState, Quantity, huge_variances, quantity
from frailtyzoo.results._summary import diagnose
from frailtyzoo.samplers._chains import Chain, ChainRecipe, nuts_chain, run_chains
from frailtyzoo.samplers._density import Layout, central_point, compile_density, evaluate_draws
from frailtyzoo.samplers._trapped import restart_trapped

_WHO_CAN = {
    "s": "s() needs AdditiveFrailty, AnovaFrailty or GapTimeFrailty.",
    "time": "time() needs AnovaFrailty or GapTimeFrailty.",
    "structures": "Nested, crossed and sloped frailties need AdditiveFrailty, AnovaFrailty or GapTimeFrailty.",
}


@dataclass
class Draws:
    """A model's draws in the form that `Fit` takes, and for an estimator its exact `point` as one draw.

    An estimator also gives `errors` by variable, or `nudged`: the point moved a little along each principal
    axis of its variance parameters, from which their standard errors follow.
    """

    hazard: Any
    frailty: Any
    parameters: Parameters
    point: Parameters | None = None
    log_likelihood: Array | None = None
    errors: dict[str, Array] = field(default_factory=dict)
    nudged: Parameters | None = None
    info: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def is_shared(formula: Formula) -> bool:
    return len(formula.random) <= 1 and not any(term.slopes for term in formula.random)


def spawn(random_seed: Any, count: int) -> list[np.random.SeedSequence]:
    if isinstance(random_seed, np.random.Generator):
        random_seed = random_seed.integers(2**63)
    try:
        return np.random.SeedSequence(random_seed).spawn(count)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed={random_seed!r} must be a whole number, 0 or more, or a NumPy generator."
        ) from None


class Model(ABC):
    """A subclass reads `_data`, declares its `_priors`, and says how draws become a fit."""

    _can_fit: ClassVar[tuple[str, ...]]
    _data: SurvivalData
    _priors: Priors
    # Defaults of sample().
    _draws, _tune, _target_accept, _low_rank = 1000, 600, 0.9, False

    def _parse(self, text: str) -> Formula:
        formula = parse_formula(text)
        for need, present in (
            ("s", formula.has("s")),
            ("time", formula.has("time")),
            ("structures", not is_shared(formula)),
        ):
            if present and need not in self._can_fit:
                raise FormulaError(f"{type(self).__name__} cannot fit {text!r}. {_WHO_CAN[need]}")
        return formula

    @abstractmethod
    def _build(self) -> dict[str, Any]:
        """Add the variables and the likelihood to the open PyMC model; return the tensors that a fit needs."""

    @abstractmethod
    def _from_values(self, values: dict[str, Array], posterior: bool, rng: np.random.Generator) -> Draws:
        """From the draws of those tensors."""

    @abstractmethod
    def _quantities(self, parameters: Parameters) -> list[Quantity]:
        """The rows of the summary after the coefficients."""

    @abstractmethod
    def _settings(self) -> dict[str, str]:
        """The model's own lines of its description."""

    @cached_property
    def _built(self) -> tuple[Any, dict[str, Any]]:
        coordinates = {"term": self._data.design.names} if self._data.design.columns else {}
        with pm.Model(coords=coordinates, model=None, check_bounds=False) as model, one_blas_thread():
            tensors = {name: pt.as_tensor_variable(tensor) for name, tensor in self._build().items()}
            if coordinates:
                pm.Deterministic("coef", tensors["coef"], dims="term")
        return model, tensors

    @property
    def pymc_model(self) -> Any:
        """An ordinary ``pm.Model``, on which ``pm.sample`` works."""
        return self._built[0]

    @property
    def priors(self) -> pd.DataFrame:
        """Every prior, by the name under which ``priors=`` replaces it."""
        return self._priors.table()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_built", "_compiled")}

    def _overview(self) -> dict[str, str]:
        data, design = self._data, self._data.design
        clock = "gap time" if design.clock == "gap" else "time"
        lines = {"Data": f"{len(data):,} rows, {int(data.event.sum()):,} events, {clock} up to {data.stop.max():g}"}
        if design.groupings:
            lines["Clusters"] = ", ".join(f"{len(g.levels):,} of {g.name}" for g in design.groupings)
        if design.strata_sources:
            lines["Strata"] = f"{len(design.strata)} of {', '.join(design.strata_sources).replace('`', '')}"
        lines["Terms"] = ", ".join(":".join(term) for term in design.terms) or "none"
        factors = {
            label: item.levels[0] for label, item in design.variables.items() if item.levels and label != design.process
        }
        if factors:
            lines["Reference"] = ", ".join(f"{label} = {level}" for label, level in factors.items())
        return lines | self._settings()

    def __repr__(self) -> str:
        lines = [
            f"{type(self).__name__}: {self._data.design.formula}",
            *(f"  {key:10} {text}" for key, text in self._overview().items()),
        ]
        table = self.priors
        if len(table):
            widths = [max(map(len, column)) for column in (table.index, table["prior"])]
            lines += [
                "Priors of sample()",
                *(f"  {name:{widths[0]}}  {prior:{widths[1]}}  {of}" for name, prior, of in table.itertuples()),
            ]
        return "\n".join(lines + [f"Note: {note}" for note in self._data.notes])

    def _repr_html_(self) -> str:
        overview = "".join(f"<br><b>{escape(key)}</b> {escape(text)}" for key, text in self._overview().items())
        title = f"<b>{type(self).__name__}</b> <code>{escape(self._data.design.formula)}</code>"
        return f"<div><p>{title}{overview}</p>{table_html(self.priors)}{warnings_html(self._data.notes)}</div>"

    @cached_property
    def _compiled(self) -> tuple[Layout, Any, Array]:
        model = self.pymc_model
        if not model.free_RVs:
            raise ValueError("This model has no parameter to sample. Add a covariate or a frailty.")
        point = central_point(model)
        layout = Layout(model, model.value_vars, point)
        density = compile_density(model, layout)
        # Compiles the kernels once, for the workers too.
        density(layout.flatten(point))
        return layout, density, layout.flatten(point)

    def _chain(self, tune: int, draws: int, target_accept: float) -> tuple[Layout, Chain]:
        layout, density, centre = self._compiled
        return layout, nuts_chain(density, centre, tune, draws, target_accept, self._low_rank)

    @under_pytensor_settings
    def sample(
        self,
        draws: int | None = None,
        *,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        target_accept: float | None = None,
        **unknown: Any,
    ) -> Fit:
        """Draw from the posterior. An interrupt keeps the draws made so far.

        Parameters
        ----------
        draws, tune : int, optional
            Draws kept, and warm-up iterations, in each chain. The defaults depend on the model.
        chains : int
        cores : int, optional
            By default all, up to one a chain. The draws do not depend on it.
        random_seed : int or Generator, optional
        progressbar : bool
        target_accept : float, optional
            Nearer to 1 gives smaller steps and fewer divergences.
        """
        reject_keywords(inspect.unwrap(Model.sample), unknown)
        draws, tune = self._draws if draws is None else draws, self._tune if tune is None else tune
        cores = available_cores() if cores is None else cores
        target_accept = self._target_accept if target_accept is None else target_accept
        for name, value in (("draws", draws), ("tune", tune), ("chains", chains), ("cores", cores)):
            check_count(name, value)
        check_between("target_accept", target_accept, 0, 1)
        self._require_room(draws * chains)
        *seeds, last = spawn(random_seed, chains + 1)
        recipe = ChainRecipe(partial(self._chain, tune, draws, target_accept))
        run = partial(run_chains, recipe, cores=cores, tune=tune, draws=draws, progressbar=progressbar)
        trace = run(seeds)
        restarts = restart_trapped(trace, seeds, run) if trace["x"].shape[:2] == (chains, draws) else []
        asked, (chains, draws) = chains * draws, trace["x"].shape[:2]
        flat = {name: column.reshape(-1, *column.shape[2:]) for name, column in trace.items()}
        rng = np.random.default_rng(last)
        with one_blas_thread():
            found = self._from_values(evaluate_draws(*self._built, recipe.layout.unflatten(flat.pop("x"))), True, rng)
        quantities = tuple(self._with_prior(item, rng) for item in self._rows(found.parameters))
        diagnostics = diagnose(quantities, chains)
        if chains * draws < asked:
            found.problems.append(f"Sampling was interrupted. The fit keeps {chains} chains of {draws} draws.")
        found.problems += restarts + sampling_problems(diagnostics, flat["diverging"], chains, target_accept)
        found.notes += unlearnt_variances(quantities)
        return Fit(self._state(found, "posterior", quantities, chains, flat), self._data, diagnostics)

    def sample_prior(self, draws: int = 500, *, random_seed: Any = None) -> Fit:
        """Draw from the prior. The result predicts, plots and simulates data like any fit."""
        check_count("draws", draws)
        self._require_room(draws)
        rng = np.random.default_rng(spawn(random_seed, 1)[0])
        with np.errstate(all="ignore"):
            found = self._from_values(self._prior_values(draws, rng), False, rng)
            return Fit(self._state(found, "prior", self._rows(found.parameters)), self._data)

    def _prior_values(self, draws: int, rng: np.random.Generator) -> dict[str, Array]:
        tensors = self._built[1]
        drawn = pm.draw(list(tensors.values()), draws=max(draws, 2), random_seed=rng, mode=python_mode())
        return {name: values[:draws] for name, values in zip(tensors, drawn, strict=True)}

    def _require_room(self, draws: int) -> None:
        design = self._data.design
        width = sum(len(g.levels) * len(g.columns) for g in design.groupings) or len(self._data) / 3
        require_memory(draws * (3.0 * width + 200), f"Keeping {draws:,} draws", "Ask for fewer draws or chains.")

    def _rows(self, parameters: Parameters) -> tuple[Quantity, ...]:
        names = self._data.design.names
        return (
            *([quantity("coef", parameters["coef"], "term", names)] if names else []),
            *self._quantities(parameters),
        )

    def _with_prior(self, item: Quantity, rng: np.random.Generator) -> Quantity:
        known = self._variance_priors(rng) if item.variable.endswith("frailty_var") else {}
        if not any(name in known for name in item.names):
            return item
        absent = np.nan * next(iter(known.values()))
        return dataclasses.replace(item, prior=np.column_stack([known.get(name, absent) for name in item.names]))

    def _variance_priors(self, rng: np.random.Generator) -> dict[str, Array]:
        """Draws from the prior of each frailty variance, by its row in the summary."""
        return {name: self._priors.draws(name, rng) for name in self.priors.index if "frailty_var[" in name}

    def _state(
        self,
        found: Draws,
        method: str,
        quantities: tuple[Quantity, ...],
        chains: int = 1,
        statistics: dict[str, Array] | None = None,
    ) -> FitState:
        found.notes += huge_variances(quantities) if method != "prior" else []
        for note in found.notes:
            warn(note)
        for problem in found.problems:
            warn(problem, ConvergenceWarning)
        data = self._data
        return FitState(
            model=type(self).__name__,
            description=repr(self),
            method=method,
            design=data.design,
            hazard=found.hazard,
            frailty=found.frailty,
            horizon=float(data.stop.max()),
            landmarks=data.landmarks,
            chains=chains,
            quantities=quantities,
            parameters=found.parameters,
            point=found.point,
            statistics=statistics,
            log_likelihood=found.log_likelihood,
            info=found.info,
            warnings=(*data.notes, *found.notes, *found.problems),
            follow_up=follow_up_of(data),
        )
