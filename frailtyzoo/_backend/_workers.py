"""Run one task for each of many seeds, in this process and in workers beside it.

On Linux the workers are forked, and inherit the task ready to run. Elsewhere forking is unsafe or impossible, so
they are new interpreters: each imports the package, makes the task for itself, and stays for the next fit. That
takes seconds. A worker is given a seed only once it is ready, so this process never waits for one to start.

An executor would not serve: it cannot ask a running task for what it has, and one killed worker ends all its tasks.
"""

import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Generic, Literal, NamedTuple, NoReturn, Protocol, TypeVar

import cloudpickle
import loky.backend
import numpy as np
import psutil
from numpy.typing import NDArray

from frailtyzoo._backend._interrupts import Interrupts, handling_interrupts, on_interrupt
from frailtyzoo._backend._resources import machine_memory, one_blas_thread
from frailtyzoo._errors import warn

Seed = TypeVar("Seed", contravariant=True)
Result = TypeVar("Result", covariant=True)

_POLL_SECONDS = 0.1
_IDLE_SECONDS = 300.0
_INTERPRETER_BYTES = 2**29
_MOST_ON_WINDOWS = 61


class Watch(Protocol):
    """What a running task reports to."""

    def tick(self) -> None:
        """Count one unit of progress."""

    def stop(self) -> None:
        """Pass on an interrupt that the task caught."""

    def stopped(self) -> bool:
        """Whether the task should return what it has."""


class Task(Protocol[Seed, Result]):
    """Work whose result depends on its seed alone. It reaches a new interpreter through cloudpickle."""

    def prepare(self) -> None:
        """Compile. This process does it first, so that workers find the caches on disk full."""

    def fingerprint(self) -> NDArray[np.float64]:
        """Numbers that a new interpreter must reproduce. It may have read a user's module as edited since."""

    def __call__(self, seed: Seed, watch: Watch, /) -> Result: ...


class _Message(NamedTuple):
    """The first four kinds go to a worker, and the rest come from it."""

    kind: Literal["task", "seed", "stop", "release", "ticks", "answer", "failure"]
    content: Any = None


class _RemoteWatch:
    def __init__(self, connection: Connection) -> None:
        self.ticks = 0
        self._connection = connection
        self._reported_at = time.monotonic()
        self._stopped = False

    def tick(self) -> None:
        self.ticks += 1

    def stop(self) -> None:
        self._stopped = True

    def stopped(self) -> bool:
        if time.monotonic() - self._reported_at > _POLL_SECONDS:
            self._reported_at = time.monotonic()
            self._connection.send(_Message("ticks", self.ticks))
            # While a seed is running, the only message that can come is "stop".
            self._stopped |= self._connection.poll()
        return self._stopped


def _exit_with(parent_id: int) -> None:
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


def _serve(connection: Connection, parent_id: int, task: Any = None) -> None:
    """A worker's whole life."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with, args=(parent_id,), daemon=True).start()
    with suppress(EOFError, OSError), one_blas_thread():
        connection.send(_Message("answer"))
        while connection.poll(_IDLE_SECONDS if task is None else None):
            message = connection.recv()
            try:
                if message.kind == "task":
                    task = pickle.loads(message.content)
                    task.prepare()
                    connection.send(_Message("answer", task.fingerprint()))
                elif message.kind == "seed":
                    watch = _RemoteWatch(connection)
                    result = task(message.content, watch)
                    connection.send(_Message("ticks", watch.ticks))
                    connection.send(_Message("answer", result))
                elif message.kind == "release":
                    task = None
            except Exception as error:
                connection.send(_Message("failure", traceback.format_exception_only(error)[0].strip()))


class _Run(Generic[Seed, Result]):
    """The seeds that wait and the results that are in. It is also the `Watch` of this process's own tasks."""

    def __init__(self, seeds: Sequence[Seed], update: Callable[[int], None], interrupts: Interrupts) -> None:
        self.seeds = seeds
        self.results: dict[int, Result] = {}
        self.ticks = [0] * len(seeds)
        self.troubles: list[str] = []
        self.pickled: bytes | None = None
        self.fingerprint = np.empty(0)
        self.changed = threading.Condition()
        self._waiting = deque(range(len(seeds)))
        self._running: set[int] = set()
        self._current = 0
        self._stopped = False
        self._update = update
        self.interrupts = interrupts

    def claim(self) -> int | None:
        with self.changed:
            if self.stopped() or not self._waiting:
                return None
            self._running.add(self._waiting[0])
            return self._waiting.popleft()

    def finish(self, index: int) -> None:
        """A seed without a result goes back to wait for another process."""
        with self.changed:
            self._running.discard(index)
            if index not in self.results:
                self.ticks[index] = 0
                self._waiting.appendleft(index)
            self.changed.notify_all()

    def dismiss(self, reason: str) -> NoReturn:
        self.troubles.append(reason)
        raise _Unfit

    def tick(self) -> None:
        self.ticks[self._current] += 1
        self._update(sum(self.ticks))

    def stop(self) -> None:
        self._stopped = True

    def stopped(self) -> bool:
        return self._stopped or self.interrupts.requested

    def work(self, task: Task[Seed, Result]) -> None:
        """Take seeds until every one has its result, or the run is stopped and no worker is busy."""
        while True:
            if (index := self.claim()) is not None:
                self._current = index
                try:
                    self.results[index] = task(self.seeds[index], self)
                finally:
                    self.finish(index)
                continue
            self._update(sum(self.ticks))
            with self.changed:
                if not self._running and (self.stopped() or not self._waiting):
                    return
                self.changed.wait(_POLL_SECONDS)


class _Unfit(Exception):
    """A worker cannot do the task. The reason is among the run's `troubles`."""


class _Worker:
    """A process, and the thread of this one that hands it seeds."""

    def __init__(self, inherited: Task[Any, Any] | None = None) -> None:
        parent_id = os.getpid()

        # Being local, this travels by value: an interrupt is ignored before the long import, not after it.
        def start_afresh(connection: Connection) -> None:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            warnings.simplefilter("ignore")
            from frailtyzoo._backend._workers import _serve

            _serve(connection, parent_id)

        self._connection, theirs = multiprocessing.Pipe()
        if inherited is None:
            # Unlike multiprocessing's own, loky's processes do not run the user's script again.
            self._process = loky.backend.get_context("loky").Process(target=start_afresh, args=(theirs,), daemon=True)
        else:
            self._process = multiprocessing.get_context("fork").Process(
                target=_serve, args=(theirs, parent_id, inherited), daemon=True
            )
        with theirs:
            self._process.start()
        self.forked = inherited is not None
        self.busy = False
        self._runs: queue.SimpleQueue[_Run[Any, Any] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._attend, daemon=True)

    def join_in(self, run: _Run[Any, Any]) -> None:
        self._runs.put(run)
        if self._thread.ident is None:
            self._thread.start()

    def alive(self) -> bool:
        return bool(self._process.is_alive())

    def end(self) -> None:
        with suppress(OSError):
            self._process.terminate()
        self._process.join()
        self._runs.put(None)

    def _attend(self) -> None:
        # Whatever ends a worker, another process runs its seed, and raises in full an error of the task itself.
        with self._connection, suppress(Exception):
            self._connection.recv()
            for run in iter(self._runs.get, None):
                self._take_part(run)
                # An idle worker must not keep a finished run's results in memory.
                del run
        with suppress(OSError):
            self._process.terminate()

    def _take_part(self, run: _Run[Any, Any]) -> None:
        if run.stopped():
            return
        if run.pickled is not None:
            theirs = self._ask(run, _Message("task", run.pickled))
            if theirs.shape != run.fingerprint.shape or not np.allclose(theirs, run.fingerprint, 1e-9, 1e-12, True):
                run.dismiss("it computed other numbers, as when a module has been edited since it was imported")
        while (index := run.claim()) is not None:
            self.busy = True
            try:
                run.results[index] = self._ask(run, _Message("seed", run.seeds[index]), index)
            except (EOFError, OSError):
                run.dismiss("it was killed, perhaps for lack of memory")
            finally:
                self.busy = False
                run.finish(index)
        self._connection.send(_Message("release"))

    def _ask(self, run: _Run[Any, Any], request: _Message, index: int = 0) -> Any:
        """The worker's answer. Its ticks meanwhile count toward the seed at this index."""
        self._connection.send(request)
        told = False
        while True:
            if run.stopped() and not told:
                self._connection.send(_Message("stop"))
                told = True
            if self._connection.poll(_POLL_SECONDS):
                kind, content = self._connection.recv()
                if kind == "answer":
                    return content
                if kind == "failure":
                    run.dismiss(content)
                run.ticks[index] = content


# New interpreters that wait for the next fit, by the process that owns them.
_SPARE: dict[int, list[_Worker]] = {}


def _may_fork() -> bool:
    """On macOS a forked process can crash in Accelerate. Anywhere, it can inherit a lock that another thread holds."""
    return (
        sys.platform == "linux"
        and hasattr(os, "fork")
        and "fork" in multiprocessing.get_all_start_methods()
        and multiprocessing.get_start_method(allow_none=True) in (None, "fork")
        and threading.current_thread() is threading.main_thread()
    )


def _hire(count: int, workers: list[_Worker]) -> None:
    """Fill `workers` with spare interpreters, then with as many new ones as memory allows."""
    spare = _SPARE.setdefault(os.getpid(), [])
    with suppress(IndexError):
        while len(workers) < count:
            worker = spare.pop()
            if worker.alive():
                workers.append(worker)
            else:
                worker.end()
    for _ in range(min(count - len(workers), machine_memory() // _INTERPRETER_BYTES)):
        workers.append(_Worker())


def _start(task: Task[Any, Any], run: _Run[Any, Any], count: int, workers: list[_Worker]) -> None:
    """Prepare the task, and set up to `count` workers to it."""
    if not (forking := _may_fork()) and count:
        try:
            run.pickled = cloudpickle.dumps(task)
            # They import while this process compiles.
            _hire(count, workers)
        except (pickle.PicklingError, TypeError, ValueError, RecursionError, OSError) as error:
            run.troubles.append(f"it could not be started: {error}")
    task.prepare()
    run.interrupts.defer()
    if forking:
        try:
            for _ in range(count):
                workers.append(_Worker(task))
        except OSError as error:
            run.troubles.append(f"it could not be started: {error}")
    elif workers:
        run.fingerprint = task.fingerprint()
    for worker in workers:
        worker.join_in(run)


def side_by_side(
    task: Task[Seed, Result], seeds: Sequence[Seed], cores: int, update: Callable[[int], None]
) -> dict[int, Result]:
    """The results by the position of their seeds, the same on any number of cores. `update` takes the ticks so far.

    An interrupt waits for the running tasks to return what they have, and a second returns those that are in.
    The seed of a worker that dies is run again by another process.
    """
    if sys.platform == "win32":
        cores = min(cores, _MOST_ON_WINDOWS)
    # Python allows a daemon process no children.
    count = 0 if multiprocessing.current_process().daemon else min(cores, len(seeds)) - 1
    workers: list[_Worker] = []
    with handling_interrupts() as interrupts, one_blas_thread():
        run: _Run[Seed, Result] = _Run(seeds, update, interrupts)
        try:
            _start(task, run, count, workers)
            with on_interrupt(run.stop):
                run.work(task)
            with on_interrupt(run.stop):
                # Under a handler that the user has set, the first interrupt is raised with the workers yet to answer.
                if run.stopped() and not interrupts.requested:
                    run.work(task)
        finally:
            with run.changed:
                run.stop()
            troubles = list(dict.fromkeys(run.troubles))
            for worker in workers:
                if worker.forked or worker.busy or troubles:
                    worker.end()
                else:
                    _SPARE[os.getpid()].append(worker)
    if troubles:
        warn(f"A worker process was lost ({'; '.join(troubles)}). The others did its share.", RuntimeWarning)
    return dict(run.results)
