"""The bootstrap over independent clusters, on any executor."""

import dataclasses
import multiprocessing
import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from typing import Any

import cloudpickle
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from frailtyzoo._errors import DataError
from frailtyzoo._jit import Array
from frailtyzoo._progress import progress
from frailtyzoo._resources import available_cores
from frailtyzoo.data._survival import SurvivalData

_MOST_TASKS = 100


def independent_units(data: SurvivalData) -> Array:
    """Each row's code among the smallest sets of rows that share no frailty and no subject."""
    codes = [*data.rows.clusters, *([] if data.subject is None else [data.subject])] or [np.arange(len(data))]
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
    )


def _run_batch(job: bytes, seeds: list[np.random.SeedSequence]) -> list[Any]:
    return list(map(pickle.loads(job), seeds))


def refit_all(
    refit: Callable[[np.random.SeedSequence], Any],
    seeds: list[np.random.SeedSequence],
    executor: Any,
    progressbar: bool,
) -> list[Any]:
    """One result for each seed, whatever runs them. An interrupt keeps those that are done."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}.")
    # cloudpickle also carries a frailty law that was written in a notebook.
    job, size = cloudpickle.dumps(refit), -(-len(seeds) // _MOST_TASKS)
    batches = [seeds[first : first + size] for first in range(0, len(seeds), size)]
    done: dict[int, list[Any]] = {}
    with ExitStack() as stack, progress("Bootstrap", len(seeds), progressbar) as update:
        if executor is None and available_cores() > 1 and not multiprocessing.current_process().daemon:
            context = multiprocessing.get_context(
                "fork" if "fork" in multiprocessing.get_all_start_methods() else "spawn"
            )
            executor = stack.enter_context(
                ProcessPoolExecutor(min(available_cores(), len(batches)), mp_context=context)
            )
        futures = {}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=".*use of fork", category=DeprecationWarning)
                futures = {
                    executor.submit(_run_batch, job, batch): k for k, batch in enumerate(batches if executor else [])
                }
            finished = (
                ((futures[f], f.result()) for f in as_completed(futures))
                if executor
                else enumerate(_run_batch(job, b) for b in batches)
            )
            for k, results in finished:
                done[k] = results
                update(sum(map(len, done.values())))
        except KeyboardInterrupt:
            if not done:
                raise
        finally:
            for future in futures:
                future.cancel()
    return [result for k, batch in enumerate(batches) for result in done.get(k, ["interrupted"] * len(batch))]
