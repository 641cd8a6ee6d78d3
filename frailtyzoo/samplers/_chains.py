"""Run chains side by side, show their progress, and keep their draws through an interrupt."""

import multiprocessing
import signal
import warnings
from collections.abc import Callable
from multiprocessing.connection import wait
from typing import Any

import numpy as np

from frailtyzoo._compat import give_generator, nutpie_columns, start_nutpie
from frailtyzoo._jit import Array
from frailtyzoo._progress import progress
from frailtyzoo._resources import one_blas_thread
from frailtyzoo.samplers._density import Layout

Trace = dict[str, Array]
# A chain takes its seed, a function to call at each iteration, and a function that says when to stop.
Chain = Callable[[np.random.SeedSequence, Callable[[], None], Callable[[], bool]], Trace]
_NUTPIE_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "depth": "tree_depth",
}
_JITTER = 0.5


def nuts_chain(density: Any, centre: Array, tune: int, draws: int, target_accept: float, low_rank: bool) -> Chain:
    def value_and_gradient(x: Array) -> tuple[float, Array]:
        value, gradient = density(x)
        return float(value), gradient

    def start(seed: int) -> Array:
        return centre + np.random.default_rng(seed).uniform(-_JITTER, _JITTER, len(centre))

    def chain(seed: np.random.SeedSequence, tick: Callable[[], None], stopped: Callable[[], bool]) -> Trace:
        settings = {
            "tune": tune,
            "draws": draws,
            "target_accept": target_accept,
            "seed": int(seed.generate_state(1)[0]),
        }
        sampler = start_nutpie(value_and_gradient, start, len(centre), tick, low_rank=low_rank, **settings)
        interrupted, trace = False, None
        while trace is None:
            try:
                trace = sampler.abort() if interrupted or stopped() else sampler.wait(timeout=0.1)
            except TimeoutError:
                continue
            except KeyboardInterrupt:
                interrupted = True
        columns = nutpie_columns(trace, list(_NUTPIE_STATISTICS))
        return {_NUTPIE_STATISTICS.get(name, name): column[tune:] for name, column in columns.items()}

    return chain


def step_chain(
    step: Any, layout: Layout, start: Callable[[np.random.Generator], dict[str, Array]], tune: int, draws: int
) -> Chain:
    def chain(seed: np.random.SeedSequence, tick: Callable[[], None], stopped: Callable[[], bool]) -> Trace:
        rng = np.random.default_rng(seed)
        point = start(rng)
        give_generator(step, rng, tune, draws)
        step.tune = True
        step.reset_tuning()
        kept: list[dict[str, Any]] = []
        try:
            for iteration in range(tune + draws):
                if iteration == tune:
                    step.stop_tuning()
                point, (statistics,) = step.step(point)
                if iteration >= tune:
                    kept.append(statistics | {"x": layout.flatten(point)})
                tick()
                if stopped():
                    break
        except KeyboardInterrupt:
            pass
        return {name: np.array([row[name] for row in kept]) for name in (kept[0] if kept else ["x"])}

    return chain


def run_chains(
    chain: Chain, seeds: list[np.random.SeedSequence], cores: int, tune: int, draws: int, progressbar: bool
) -> Trace:
    """Each column with dimensions (chain, draw, ...).

    The result does not depend on `cores`, and is smaller after an interrupt.
    """
    can_fork = "fork" in multiprocessing.get_all_start_methods() and not multiprocessing.current_process().daemon
    with progress("Sampling", len(seeds) * (tune + draws), progressbar) as update, one_blas_thread():
        if can_fork and min(cores, len(seeds)) > 1:
            traces = _in_processes(chain, seeds, min(cores, len(seeds)), update)
        else:
            traces = _in_turn(chain, seeds, draws, update)
    traces.sort(key=lambda trace: -len(trace["x"]))
    lengths = np.array([len(trace["x"]) for trace in traces])
    if not lengths.any():
        raise KeyboardInterrupt("Interrupted during warm-up, so there are no draws to keep.")
    count = int(np.argmax(lengths * np.arange(1, len(traces) + 1))) + 1
    return {name: np.stack([trace[name][: lengths[count - 1]] for trace in traces[:count]]) for name in traces[0]}


def _in_turn(
    chain: Chain, seeds: list[np.random.SeedSequence], draws: int, update: Callable[[int], None]
) -> list[Trace]:
    done, traces = 0, []

    def tick() -> None:
        nonlocal done
        done += 1
        update(done)

    try:
        for seed in seeds:
            traces.append(chain(seed, tick, lambda: False))
            if len(traces[-1]["x"]) < draws:
                break
    except KeyboardInterrupt:
        pass
    return traces


def _in_processes(
    chain: Chain, seeds: list[np.random.SeedSequence], cores: int, update: Callable[[int], None]
) -> list[Trace]:
    """Forked workers inherit the compiled density. Threads would queue for Python's lock at every gradient."""
    context = multiprocessing.get_context("fork")
    counts, stop = context.RawArray("q", cores), context.RawValue("b", 0)

    def work(worker: int, pipe: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)

        def tick() -> None:
            counts[worker] += 1

        try:
            mine = range(worker, len(seeds), cores)
            pipe.send({i: chain(seeds[i], tick, lambda: bool(stop.value)) for i in mine if not stop.value})
        except Exception as error:
            pipe.send(RuntimeError(f"A chain failed: {error}"))

    workers, traces = {}, {}
    try:
        for worker in range(cores):
            receiver, sender = context.Pipe(duplex=False)
            workers[receiver] = context.Process(target=work, args=(worker, sender), daemon=True)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", message=".*use of fork", category=DeprecationWarning)
                workers[receiver].start()
            sender.close()
        waiting = list(workers)
        while waiting:
            try:
                ready: list[Any] = wait(waiting, timeout=0.1)
                update(sum(counts))
            except KeyboardInterrupt:
                if stop.value:
                    raise
                stop.value, ready = 1, []
            for pipe in ready:
                waiting.remove(pipe)
                try:
                    result = pipe.recv()
                except EOFError:
                    result = RuntimeError("A chain's process died, perhaps for lack of memory. Try cores=1.")
                if isinstance(result, Exception):
                    raise result
                traces.update(result)
    finally:
        for pipe, process in workers.items():
            process.terminate()
            process.join()
            pipe.close()
    return [traces[index] for index in sorted(traces)]
