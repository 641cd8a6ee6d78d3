"""The bootstrap over independent clusters, on any executor."""

import dataclasses
import pickle
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from copy import deepcopy
from typing import Any

import cloudpickle
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from frailtyzoo._backend._interrupts import Interrupts, handling_interrupts, is_interrupt, on_interrupt
from frailtyzoo._backend._jit import Array
from frailtyzoo._backend._progress import progress
from frailtyzoo._backend._resources import available_cores
from frailtyzoo._backend._workers import Watch, side_by_side
from frailtyzoo._errors import DataError
from frailtyzoo.data._survival import SurvivalData

_MOST_TASKS = 100
_WORKER_DIED = "a worker process died"
_INTERRUPTED = "interrupted"

Seeds = list[np.random.SeedSequence]
# A resample's parameters by name, or why it failed.
Refit = dict[str, Array] | str


def independent_units(data: SurvivalData) -> Array:
    """Each row's code among the smallest sets of rows that share no frailty, no subject and no ``cluster()``."""
    codes = [own for own in (*data.rows.clusters, data.subject, data.robust) if own is not None] or [
        np.arange(len(data))
    ]
    firsts = np.cumsum([0, *(own.max() + 1 for own in codes)])
    links = (
        np.tile(codes[0], len(codes)),
        np.concatenate([own + first for own, first in zip(codes, firsts, strict=False)]),
    )
    count, labels = connected_components(
        sparse.coo_array((np.ones(len(links[0])), links), shape=(firsts[-1],) * 2), directed=False
    )
    if count < 2:
        raise DataError(
            "The bootstrap resamples independent clusters, and these crossed frailties link all rows. Use sample()."
        )
    return np.unique(labels[codes[0]], return_inverse=True)[1]


def resample(data: SurvivalData, units: Array, rng: np.random.Generator) -> SurvivalData:
    """A unit that is drawn twice becomes two units."""
    if data.rows_are_counted_units:
        counts = rng.multinomial(int(data.weight.sum()), data.weight / data.weight.sum())
        return dataclasses.replace(data, weight=counts * 1.0).take(np.flatnonzero(counts))
    sizes = np.bincount(units)
    drawn = rng.integers(len(sizes), size=len(sizes))
    copy = np.repeat(np.arange(len(drawn)), sizes[drawn])
    within = np.arange(len(copy)) - (np.cumsum(sizes[drawn]) - sizes[drawn])[copy]
    taken = data.take(np.argsort(units, kind="stable")[(np.cumsum(sizes) - sizes)[drawn][copy] + within])

    def renumbered(codes: Array) -> Array:
        return np.unique(copy * (codes.max() + 1) + codes, return_inverse=True)[1]

    clusters = tuple(map(renumbered, taken.rows.clusters))
    groupings = tuple(
        dataclasses.replace(g, levels=("",) * (codes.max() + 1))
        for g, codes in zip(data.design.groupings, clusters, strict=True)
    )
    return dataclasses.replace(
        taken,
        design=dataclasses.replace(data.design, groupings=groupings),
        rows=dataclasses.replace(taken.rows, clusters=clusters),
        subject=None if taken.subject is None else renumbered(taken.subject),
        robust=None if taken.robust is None else renumbered(taken.robust),
    )


@dataclasses.dataclass(frozen=True)
class _Refits:
    """The task of refitting a batch of resamples. `trial` is the seed on which a new worker is checked."""

    refit: Callable[[np.random.SeedSequence], Refit]
    trial: np.random.SeedSequence

    def prepare(self) -> None:
        """The fit to the data themselves has compiled the kernels."""

    def fingerprint(self) -> Array:
        # A copy, since a seed remembers the generators spawned from it.
        found = self.refit(deepcopy(self.trial))
        return np.empty(0) if isinstance(found, str) else np.concatenate([np.ravel(item) for item in found.values()])

    def __call__(self, seeds: Seeds, watch: Watch) -> list[Refit]:
        results = []
        with on_interrupt(watch.stop):
            for seed in seeds:
                results.append(self.refit(seed))
                watch.tick()
                if watch.stopped():
                    break
        return results


def _run_batch(job: bytes, seeds: Seeds) -> list[Refit]:
    return list(map(pickle.loads(job), seeds))


def _on_executor(
    executor: Executor, job: bytes, batches: list[Seeds], update: Callable[[int], None], interrupts: Interrupts
) -> dict[int, list[Refit]]:
    """The results by batch. The user's executor is not ours to mend, so the batches of a dead worker are lost."""
    futures: dict[Future[list[Refit]], int] = {}
    done: dict[int, list[Refit]] = {}
    interrupts.defer()
    try:
        with on_interrupt(lambda: None):
            for index, batch in enumerate(batches):
                try:
                    futures[executor.submit(_run_batch, job, batch)] = index
                except BrokenExecutor:
                    done[index] = [_WORKER_DIED] * len(batch)
            waiting = set(futures)
            while waiting:
                # After an interrupt, one more look collects what has finished.
                last_look = interrupts.requested
                finished, waiting = wait(waiting, 0 if last_look else 0.1, FIRST_COMPLETED)
                for future in finished:
                    done[futures[future]] = _outcome(future, len(batches[futures[future]]))
                update(sum(map(len, done.values())))
                if last_look:
                    break
    finally:
        for future in futures:
            future.cancel()
    return done


def _outcome(future: Future[list[Refit]], count: int) -> list[Refit]:
    error = future.exception()
    # A terminal sends its interrupt to an executor's processes too.
    if is_interrupt(error):
        return []
    # Dask's error is known by name, as Dask need not be installed.
    died = isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"
    return [_WORKER_DIED] * count if died else future.result()


def refit_all(
    refit: Callable[[np.random.SeedSequence], Refit], seeds: Seeds, executor: Any, progressbar: bool
) -> list[Refit]:
    """One result for each seed, whatever runs them. An interrupt keeps those that are done."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}.")
    size = -(-len(seeds) // _MOST_TASKS)
    batches = [seeds[first : first + size] for first in range(0, len(seeds), size)]
    with handling_interrupts() as interrupts, progress("Bootstrap", len(seeds), progressbar) as update:
        if executor is None:
            task = _Refits(refit, deepcopy(seeds[0]))
            done = side_by_side(task, batches, available_cores(), update)
        else:
            # cloudpickle also carries a frailty law that was written in a notebook.
            done = _on_executor(executor, cloudpickle.dumps(refit), batches, update, interrupts)
    refits: list[Refit] = []
    for index, batch in enumerate(batches):
        finished = done.get(index, [])
        refits += finished + [_INTERRUPTED] * (len(batch) - len(finished))
    interrupts.obeyed = _INTERRUPTED in refits
    if interrupts.obeyed and sum(not isinstance(item, str) for item in refits) < 2:
        raise KeyboardInterrupt("Interrupted before two refits were done, so there is no bootstrap to keep.")
    return refits
