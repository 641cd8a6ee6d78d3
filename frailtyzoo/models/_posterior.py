"""The PyMC model of some parts, its chains, and the way from its draws to a fit's."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from frailtyzoo._backend._compat import python_mode
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._resources import keep_freed_memory, one_blas_thread
from frailtyzoo._prior_table import Priors
from frailtyzoo._quantities import Parameters
from frailtyzoo.data._survival import SurvivalData
from frailtyzoo.estimators._draws import Draws
from frailtyzoo.hazards._part import Drawn, Sampling
from frailtyzoo.laws._clusters import NOTHING, Clusters
from frailtyzoo.laws._effects import Frailty, split_effects
from frailtyzoo.laws._spline import FREE_KNOT_DRAWS, FREE_KNOT_TUNE
from frailtyzoo.likelihoods._conditional import GivenEffects
from frailtyzoo.likelihoods._op import log_likelihood
from frailtyzoo.likelihoods._parts import Parts
from frailtyzoo.likelihoods._sampled import SampledLikelihood
from frailtyzoo.models._traces import read_trace
from frailtyzoo.samplers._chains import Chain, ChainRecipe, Gradients, run_chains, step_chain
from frailtyzoo.samplers._density import Density, Layout, central_point, compile_density, evaluate_draws
from frailtyzoo.samplers._guided import GuidedJumps
from frailtyzoo.terms._free_knots import FreeKnotsRV
from frailtyzoo.terms._membership import Membership

# Plain proposals an iteration. The data tell a hazard's knots apart better than a density's, so those mix slowly.
_HAZARD_JUMPS = 22
_FRAILTY_JUMPS = 8
# Parameters, for a metric that holds all their correlations.
_MOST_DENSE = 400
# Beyond half a GiB, the clusters' log likelihoods are kept to seven digits.
_MOST_DOUBLES = 2**26


class Posterior:
    """Only the parts, the data and the priors travel to another process, which builds and compiles for itself."""

    def __init__(self, parts: Parts[Frailty], data: SurvivalData, table: Priors) -> None:
        self._parts = parts
        self._data = parts.hazard.arranged(data)
        self._table = table

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("_parts", "_data", "_table")}

    @property
    def defaults(self) -> Sampling:
        defaults = self._parts.hazard.sampling
        if self._parts.powers is not None:
            # Each gradient takes a quadrature for every cluster, and the draws are nearly independent.
            defaults = defaults._replace(draws=700, tune=200, target_accept=0.85)
        if self._parts.hazard.has_free_knots:
            defaults = defaults._replace(draws=FREE_KNOT_DRAWS, tune=FREE_KNOT_TUNE)
        return self._parts.frailty.law.sampling(defaults)

    @cached_property
    def _integrated(self) -> SampledLikelihood:
        return SampledLikelihood(self._parts.marginal(self._data))

    @cached_property
    def built(self) -> tuple[pm.Model, dict[str, TensorVariable]]:
        """The model, and the tensors that a fit needs."""
        parts = self._parts
        data = self._data
        coordinates = {"term": list(parts.names)} if parts.names else {}
        with pm.Model(coords=coordinates, model=None, check_bounds=False) as model, one_blas_thread():
            tensors = parts.hazard.build(self._table, data)
            if parts.integrated:
                tensors["law"] = parts.frailty.law.build(self._table, parts.grouping, data)
                tensors["powers"] = NOTHING if parts.powers is None else parts.powers.build(self._table, parts.grouping)
                events = log_likelihood(self._integrated, tensors["coefficients"], tensors["law"], tensors["powers"])
            else:
                tensors |= parts.frailty.build(self._table, data)
                z = Membership.of(data.design.groupings, data.rows)
                given = GivenEffects(parts.conditional(data, z.size), parts.hazard.offset(data), z)
                events = log_likelihood(given, tensors["coefficients"], tensors["effects"])
            pm.Potential("events", events)
            if coordinates:
                pm.Deterministic("coef", tensors["coef"], dims="term")
        return model, {name: pt.as_tensor_variable(tensor) for name, tensor in tensors.items()}

    @cached_property
    def compiled(self) -> tuple[Layout, Density, Array]:
        """The layout of the variables, the log density with its gradient, and a central point."""
        model = self.built[0]
        if not model.free_RVs:
            raise ValueError("This model has no parameter to sample. Add a covariate or a frailty.")
        point = central_point(model)
        layout = Layout(model, model.value_vars, point)
        density = compile_density(model.logp(), layout)
        # Compiles the kernels once, for the workers too.
        density(layout.flatten(point))
        return layout, density, layout.flatten(point)

    def chain(self, tune: int, draws: int, target_accept: float) -> tuple[Layout, Chain]:
        keep_freed_memory()
        model = self.built[0]
        splines = [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, FreeKnotsRV)]
        if not splines:
            layout, density, centre = self.compiled
            # The joint mode of explicit frailties and their variance says little of the posterior.
            has_mode = (self._parts.integrated or not self._data.design.groupings) and layout.size <= _MOST_DENSE
            chains = Gradients(density, centre, tune, draws, target_accept, has_mode, self.defaults.low_rank)
            return layout, Chain(chains.run, chains.fingerprint)
        point = central_point(model)
        jumps = [_FRAILTY_JUMPS if name == "frailty" else _HAZARD_JUMPS for name in splines]
        step = GuidedJumps(model=model, jumps=jumps, point=point, target_accept=target_accept)
        step.step(point)

        def start(rng: np.random.Generator) -> dict[str, Array]:
            return {
                name: value if name in splines else value + rng.uniform(-0.5, 0.5, value.shape)
                for name, value in point.items()
            }

        return step._layout, step_chain(step, step._layout, start, tune, draws)

    def sample(
        self, seeds: list[np.random.SeedSequence], cores: int, tune: int, draws: int, target_accept: float, shown: bool
    ) -> tuple[Parameters, dict[str, Array], int]:
        """The tensors' draws, the sampler's statistics, and the number of chains that an interrupt has left."""
        recipe = ChainRecipe(partial(self.chain, tune, draws, target_accept))
        trace = run_chains(recipe, seeds, cores, tune, draws, shown)
        statistics = {name: column.reshape(-1, *column.shape[2:]) for name, column in trace.items()}
        model, tensors = self.built
        values = recipe.layout.unflatten(statistics.pop("x"))
        graphs = dict(zip(tensors, model.replace_rvs_by_values(list(tensors.values())), strict=True))
        with one_blas_thread():
            drawn = evaluate_draws(graphs, {variable: values[variable.name] for variable in model.value_vars})
        return drawn, statistics, len(trace["x"])

    def read(self, idata: Any, require_room: Callable[[int], None]) -> tuple[Parameters, dict[str, Array], int]:
        """The same from another sampler's trace."""
        model, tensors = self.built
        values, chains, statistics = read_trace(idata, model)
        require_room(len(next(iter(values.values()))))
        with one_blas_thread():
            return evaluate_draws(tensors, values), statistics, chains

    def prior_values(self, draws: int, rng: np.random.Generator) -> Parameters:
        """The tensors' draws from the prior, which has no mass where the law is impossible."""
        self._table.require_draws("sample_prior() has to")
        tensors = self.built[1]

        def forward(count: int) -> Parameters:
            drawn = pm.draw(list(tensors.values()), draws=max(count, 2), random_seed=rng, mode=python_mode())
            return {name: values[:count] for name, values in zip(tensors, drawn, strict=True)}

        values = forward(draws)
        for _ in range(200 if self._parts.integrated else 0):
            again = ~self._parts.frailty.law.possible(values["law"])
            if not again.any():
                break
            for name, fresh in forward(int(again.sum())).items():
                values[name][again] = fresh
        return values

    def draws(self, values: Parameters, posterior: bool, rng: np.random.Generator) -> Draws:
        """From the tensors' draws."""
        parts = self._parts
        data = self._data
        coefficients = values["coefficients"]
        pointwise = None
        if parts.integrated:
            effects, pointwise = (
                self._given_data(values, rng) if posterior else (self._given_nothing(values, rng), None)
            )
            frailty = parts.frailty.law.parameters(values["law"])
            frailty |= {} if parts.powers is None else {"frailty_power": values["powers"]}
        else:
            effects, frailty = parts.frailty.from_values(values, posterior, rng)
            effects = effects.astype(np.float32)
        centre = Drawn(coefficients.mean(axis=0)[None], effects.mean(axis=0, dtype=float)[None])
        record, _, parameters = parts.hazard.fitted(
            data, centre, Drawn(coefficients, effects), rng, posterior=posterior
        )
        parameters |= frailty | split_effects(data.design.groupings, effects)
        parameters |= {"smoothing": values["smoothing"]} if "smoothing" in values else {}
        return Draws(record, parts.frailty.fitted(), parameters, log_likelihood=pointwise)

    def _given_data(self, values: Parameters, rng: np.random.Generator) -> tuple[Array, Array]:
        """(draw, cluster): the log frailties from their conditional laws, and each cluster's log likelihood."""
        likelihood = self._integrated
        count = len(values["law"])
        effects = np.empty((count, likelihood.count * len(self._parts.frailty.structures)), dtype=np.float32)
        precision = float if count * likelihood.count <= _MOST_DOUBLES else np.float32
        pointwise = np.empty((count, likelihood.count), dtype=precision)
        with np.errstate(all="ignore"):
            for draw, (coefficients, p, powers) in enumerate(
                zip(values["coefficients"], values["law"], values["powers"], strict=True)
            ):
                pointwise[draw], clusters = likelihood.by_cluster(coefficients, p, powers)
                if effects.size:
                    effects[draw] = self._parts.frailty.law.draw(p, clusters, 1, rng)[0]
        return effects, pointwise

    def _given_nothing(self, values: Parameters, rng: np.random.Generator) -> Array:
        clusters = sum(item.clusters for item in self._parts.frailty.structures)
        effects = np.empty((len(values["law"]), clusters), dtype=np.float32)
        nobody = Clusters(np.zeros((1, 1)), np.zeros((1, 1)))
        for draw, p in enumerate(values["law"] if clusters else ()):
            effects[draw] = self._parts.frailty.law.draw(p, nobody, clusters, rng)[:, 0]
        return effects
