import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import suppress

import numpy as np
import psutil
import pytest

from frailtyzoo._backend import _workers
from frailtyzoo._backend._workers import side_by_side


def run(function, seeds, cores=2, fingerprint=lambda: 0.0, update=lambda done: None):
    """The task is local, so it travels by value, as one written in a notebook does."""

    class Task:
        def prepare(self):
            pass

        def fingerprint(self):
            return np.array([fingerprint()])

        def __call__(self, seed, watch):
            return function(seed, watch)

    return side_by_side(Task(), seeds, cores, update)


@pytest.fixture(params=["forked", "afresh"])
def either_way(request, workers_first):
    if request.param == "afresh":
        request.getfixturevalue("no_fork")
    workers_first()


@pytest.mark.parametrize(("platform", "forks"), [("linux", True), ("darwin", False), ("win32", False)])
def test_only_linux_forks(monkeypatch, platform, forks):
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: None)
    monkeypatch.setattr(sys, "platform", platform)
    assert _workers._may_fork() == forks


def test_tasks_run_at_the_same_time(either_way, tmp_path):
    def meet(seed, watch):
        (tmp_path / str(seed)).touch()
        while len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.01)
        watch.tick()
        return os.getpid()

    seen = []
    found = run(meet, [0, 1], update=seen.append)
    assert found[0] != found[1] == os.getpid() and seen[-1] == 2


def test_a_second_run_reuses_the_worker(no_fork, workers_first):
    workers_first()
    first, second = (run(lambda seed, watch: os.getpid(), [0, 1])[0] for _ in range(2))
    assert first == second != os.getpid()


def test_a_short_run_does_not_wait_for_workers_to_start(no_fork, monkeypatch):
    monkeypatch.setattr(_workers, "_SPARE", {})
    assert set(run(lambda seed, watch: os.getpid(), range(4)).values()) == {os.getpid()}
    (unused,) = _workers._SPARE[os.getpid()]
    unused.end()


def test_an_interrupt_stops_the_workers_and_keeps_what_they_have(either_way):
    parent = os.getpid()

    def until_stopped(seed, watch):
        if os.getpid() == parent:
            raise KeyboardInterrupt
        while not watch.stopped():
            watch.tick()
        return "part"

    assert run(until_stopped, range(3)) == {0: "part"}


def test_the_seed_of_a_killed_worker_is_run_again(either_way):
    parent = os.getpid()

    def square(seed, watch):
        if os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return seed**2

    with pytest.warns(RuntimeWarning, match="killed"):
        assert run(square, range(4)) == {0: 0, 1: 1, 2: 4, 3: 9}


def test_an_error_in_a_worker_is_raised_as_itself(workers_first):
    workers_first()
    with pytest.raises(ZeroDivisionError):
        run(lambda seed, watch: 1 / seed, [0, 1])


def test_a_worker_with_other_code_takes_no_part(no_fork, workers_first, tmp_path, monkeypatch):
    monkeypatch.setattr(_workers, "_SPARE", {})
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_law.py").write_text("def variance(): return 1.0")
    variance = importlib.import_module("my_law").variance
    (tmp_path / "my_law.py").write_text("def variance(): return 20.0")
    workers_first()
    with pytest.warns(RuntimeWarning, match="other numbers"):
        assert run(lambda seed, watch: variance(), [0, 1], fingerprint=variance) == {0: 1.0, 1: 1.0}


def test_a_task_that_cannot_travel_runs_here(no_fork):
    lock = threading.Lock()
    with pytest.warns(RuntimeWarning, match="could not be started"):
        assert run(lambda seed, watch: lock.locked(), [0, 1]) == {0: False, 1: False}


@pytest.mark.parametrize("method", [None, "fork", "forkserver", "spawn"])
def test_a_program_that_chose_another_start_method_is_not_forked(monkeypatch, method):
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: method)
    assert _workers._may_fork() == (sys.platform == "linux" and method in (None, "fork"))


def test_pythons_warning_of_a_fork_among_threads_is_not_hidden(monkeypatch):
    def start(process):
        warnings.warn("This process is multi-threaded, use of fork() may lead to deadlocks.", DeprecationWarning, 2)
        raise OSError("no fork")

    monkeypatch.setattr(_workers, "_may_fork", lambda: True)
    monkeypatch.setattr(multiprocessing.process.BaseProcess, "start", start)
    with pytest.warns(RuntimeWarning, match="no fork"), pytest.warns(DeprecationWarning, match="use of fork"):
        run(lambda seed, watch: seed, [0, 1])


UNGUARDED = """
import multiprocessing, os, sys, time
import numpy as np
from frailtyzoo._backend._workers import side_by_side

class Sleep:
    def prepare(self): pass
    def fingerprint(self): return np.zeros(1)
    def __call__(self, seed, watch):
        os.write(1, b"%d\\n" % os.getpid())
        time.sleep(600)

multiprocessing.set_start_method(sys.argv[1])
side_by_side(Sleep(), [0, 1], 2, print)
"""


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_of_an_unguarded_script_die_with_it(tmp_path, method):
    (tmp_path / "script.py").write_text(UNGUARDED)
    with psutil.Popen([sys.executable, tmp_path / "script.py", method], stdout=subprocess.PIPE) as parent:
        try:
            (other,) = {int(parent.stdout.readline()) for _ in range(2)} - {parent.pid}
            worker = psutil.Process(other)
            assert (worker.cmdline() == parent.cmdline()) == (method == "fork")
        finally:
            parent.kill()
    deadline = time.monotonic() + 30
    with suppress(psutil.NoSuchProcess):
        while worker.status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                worker.kill()
                pytest.fail("The worker outlived its parent.")
            time.sleep(0.1)
