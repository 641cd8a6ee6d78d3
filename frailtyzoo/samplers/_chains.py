"""Run chains side by side, show their progress, and keep their draws through an interrupt."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtyzoo._compat import give_generator, nutpie_columns, pytensor_settings, start_nutpie, working_compiler
from frailtyzoo._jit import Array
from frailtyzoo._progress import progress
from frailtyzoo._workers import Watch, side_by_side
from frailtyzoo.samplers._density import Layout

Trace = dict[str, Array]
_NUTPIE_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "depth": "tree_depth",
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


def nuts_chain(density: Any, centre: Array, tune: int, draws: int, target_accept: float, low_rank: bool) -> Chain:
    def value_and_gradient(x: Array) -> tuple[float, Array]:
        value, gradient = density(x)
        return float(value), gradient

    def start(seed: int) -> Array:
        return centre + np.random.default_rng(seed).uniform(-_JITTER, _JITTER, len(centre))

    def run(seed: np.random.SeedSequence, watch: Watch) -> Trace:
        settings = {
            "tune": tune,
            "draws": draws,
            "target_accept": target_accept,
            "seed": int(seed.generate_state(1)[0]),
        }
        sampler = start_nutpie(value_and_gradient, start, len(centre), watch.tick, low_rank=low_rank, **settings)
        trace = None
        while trace is None:
            try:
                trace = sampler.abort() if watch.stopped() else sampler.wait(timeout=0.1)
            except TimeoutError:
                continue
            except KeyboardInterrupt:
                watch.stop()
        columns = nutpie_columns(trace, list(_NUTPIE_STATISTICS))
        return {_NUTPIE_STATISTICS.get(name, name): column[tune:] for name, column in columns.items()}

    return Chain(run, lambda: np.append(*density(start(0))))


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
        try:
            for iteration in range(tune + draws):
                if iteration == tune:
                    step.stop_tuning()
                point, (statistics,) = step.step(point)
                if iteration >= tune:
                    kept.append(statistics | {"x": layout.flatten(point)})
                watch.tick()
                if watch.stopped():
                    break
        except KeyboardInterrupt:
            watch.stop()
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
    with progress("Sampling", len(seeds) * (tune + draws), progressbar) as update:
        found = side_by_side(recipe, seeds, cores, update, partial=True)
    traces = sorted((found[index] for index in sorted(found)), key=lambda trace: -len(trace["x"]))
    lengths = np.array([len(trace["x"]) for trace in traces])
    if not lengths.any():
        raise KeyboardInterrupt("Interrupted during warm-up, so there are no draws to keep.")
    count = int(np.argmax(lengths * np.arange(1, len(traces) + 1))) + 1
    return {name: np.stack([trace[name][: lengths[count - 1]] for trace in traces[:count]]) for name in traces[0]}
