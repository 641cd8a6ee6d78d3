"""Run chains side by side, show their progress, and keep their draws through an interrupt."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyzoo._backend._compat import (
    give_generator,
    nutpie_columns,
    pytensor_settings,
    start_nutpie,
    working_compiler,
)
from frailtyzoo._backend._interrupts import handling_interrupts, on_interrupt
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._progress import progress
from frailtyzoo._backend._workers import Watch, side_by_side
from frailtyzoo.samplers._density import Density, Layout
from frailtyzoo.samplers._hamiltonian import Hamiltonian, Transition
from frailtyzoo.samplers._start import Start, near_mode

Trace = dict[str, Array]
_NUTPIE_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
}
_JITTER = 0.5


@dataclass(frozen=True)
class Chain:
    """`run` gives the draws of one seed. `fingerprint` gives a few numbers that depend on the whole density."""

    run: Callable[[np.random.SeedSequence, Watch], Trace]
    fingerprint: Callable[[], Array]


class ChainRecipe:
    """The task of running a chain. Compiled functions do not travel, so each process calls `make` for its own."""

    layout: Layout
    _chain: Chain

    def __init__(self, make: Callable[[], tuple[Layout, Chain]]) -> None:
        self._make = make
        self._compiler = working_compiler()

    def __getstate__(self) -> dict[str, Any]:
        return {"_make": self._make, "_compiler": self._compiler}

    def prepare(self) -> None:
        if not hasattr(self, "_chain"):
            # The two back ends round differently, so a worker takes the one that its parent has.
            with pytensor_settings(self._compiler):
                self.layout, self._chain = self._make()

    def fingerprint(self) -> Array:
        return self._chain.fingerprint()

    def __call__(self, seed: np.random.SeedSequence, watch: Watch) -> Trace:
        return self._chain.run(seed, watch)


@dataclass(frozen=True)
class Gradients:
    """Chains on a density of one vector: Hamiltonian Monte Carlo where warm-up finds that easy, and else NUTS.

    If the density `has_mode`, each chain climbs to it and takes its curvature. Otherwise the metric is diagonal. With
    `low_rank` the correlations matter, so NUTS learns them, and runs from the outset if there is no mode.
    """

    density: Density
    centre: Array
    tune: int
    draws: int
    target_accept: float
    has_mode: bool
    low_rank: bool

    def _jittered(self, rng: np.random.Generator) -> Array:
        """A user's prior may leave a coefficient in units where a half is huge, so the jitter shrinks as needed."""
        at_centre = self.density(self.centre)[0]
        floor = at_centre - 3 * abs(at_centre) - 1000 if np.isfinite(at_centre) else -np.inf
        for k in range(100):
            start = self.centre + rng.uniform(-_JITTER, _JITTER, len(self.centre)) * 0.8**k
            value, gradient = self.density(start)
            if floor < value < np.inf and np.isfinite(gradient).all():
                return start
        raise ValueError("The posterior density is not finite at any start. Check the priors against the data.")

    def fingerprint(self) -> Array:
        return np.append(*self.density(self._jittered(np.random.default_rng(0))))

    def run(self, seed: np.random.SeedSequence, watch: Watch) -> Trace:
        rng = np.random.default_rng(seed)
        points: list[Array] = []
        kept: list[Transition] = []

        def unless_stopped(x: Array) -> tuple[float, Array]:
            if watch.stopped():
                raise KeyboardInterrupt
            return self.density(x)

        with on_interrupt(watch.stop), np.errstate(all="ignore"):
            x = self._jittered(rng)
            if self.low_rank and not self.has_mode:
                return self._nuts(x, rng, watch, counted=0)
            start = near_mode(unless_stopped, x, rng) if self.has_mode else Start(x, np.ones(len(x)))
            chain = Hamiltonian(self.density, start, self.tune, self.target_accept, rng)
            for iteration in range(self.tune + self.draws):
                if iteration < self.tune:
                    chain.warm_up()
                elif iteration == self.tune and not chain.is_easy:
                    return self._nuts(chain.x, rng, watch, counted=self.tune)
                else:
                    kept.append(chain.step())
                    points.append(chain.x)
                watch.tick()
                if watch.stopped():
                    break
        kept = kept[: len(points)]
        columns = {name: np.array([row[k] for row in kept]) for k, name in enumerate(Transition._fields)}
        return columns | {"tree_depth": np.zeros(len(kept), dtype=np.int64), "x": np.array(points)}

    def _nuts(self, start: Array, rng: np.random.Generator, watch: Watch, counted: int) -> Trace:
        """With a warm-up of its own. The progress has `counted` so many iterations already."""
        iterations = itertools.count(1)

        def tick() -> None:
            if next(iterations) > counted:
                watch.tick()

        sampler = start_nutpie(
            self.density,
            lambda _: start,
            len(start),
            tick,
            low_rank=self.low_rank,
            tune=self.tune,
            draws=self.draws,
            target_accept=self.target_accept,
            seed=int(rng.integers(2**32)),
        )
        trace = None
        while trace is None:
            with on_interrupt(watch.stop), suppress(TimeoutError):
                trace = sampler.abort() if watch.stopped() else sampler.wait(timeout=0.1)
        columns = nutpie_columns(trace, list(_NUTPIE_STATISTICS))
        found = {_NUTPIE_STATISTICS.get(name, name): column[self.tune :] for name, column in columns.items()}
        return found | {name: found[name].astype(np.int64) for name in ("n_steps", "tree_depth")}


def step_chain(
    step: Any, layout: Layout, start: Callable[[np.random.Generator], dict[str, Array]], tune: int, draws: int
) -> Chain:
    def begin(seed: np.random.SeedSequence | int) -> dict[str, Array]:
        rng = np.random.default_rng(seed)
        point = start(rng)
        give_generator(step, rng, tune, draws)
        step.tune = True
        step.reset_tuning()
        return point

    def run(seed: np.random.SeedSequence, watch: Watch) -> Trace:
        point = begin(seed)
        kept: list[dict[str, Any]] = []
        with on_interrupt(watch.stop):
            for iteration in range(tune + draws):
                if iteration == tune:
                    step.stop_tuning()
                point, (statistics,) = step.step(point)
                if iteration >= tune:
                    kept.append(statistics | {"x": layout.flatten(point)})
                watch.tick()
                if watch.stopped():
                    break
        return {name: np.array([row[name] for row in kept]) for name in (kept[0] if kept else ["x"])}

    def fingerprint() -> Array:
        point, (statistics,) = step.step(begin(0))
        return np.append(layout.flatten(point), list(statistics.values()))

    return Chain(run, fingerprint)


def run_chains(
    recipe: ChainRecipe, seeds: list[np.random.SeedSequence], cores: int, tune: int, draws: int, progressbar: bool
) -> Trace:
    """Each column with dimensions (chain, draw, ...).

    The result does not depend on `cores`. After an interrupt it is the largest block of whole chains and draws.
    """
    total = len(seeds) * (tune + draws)
    with handling_interrupts() as interrupts, progress("Sampling", total, progressbar) as update:
        found = side_by_side(recipe, seeds, cores, update)
    traces = sorted((found[index] for index in sorted(found)), key=lambda trace: -len(trace["x"]))
    lengths = np.array([len(trace["x"]) for trace in traces])
    if not lengths.any():
        raise KeyboardInterrupt("Interrupted during warm-up, so there are no draws to keep.")
    interrupts.obeyed = lengths.sum() < len(seeds) * draws
    count = int(np.argmax(lengths * np.arange(1, len(traces) + 1))) + 1
    return {name: np.stack([trace[name][: lengths[count - 1]] for trace in traces[:count]]) for name in traces[0]}
