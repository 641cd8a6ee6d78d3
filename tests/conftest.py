import time
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import frailtyzoo as fz
from frailtyzoo._backend import _workers

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def table():
    """A fresh copy of an example data set, or of a file of tests/files."""

    def load(name):
        if name in fz.datasets.names():
            return fz.datasets.load(name)
        return pd.read_csv(Path(__file__).parent / "files" / f"{name}.csv")

    return load


@pytest.fixture
def eyes(table):
    return table("retinopathy").assign(adult=lambda rows: (rows["type"] == "adult") * 1)


@pytest.fixture
def bladder(table):
    return table("bladder").query("treatment != 'pyridoxine' and stop > start")


@pytest.fixture
def lenient():
    """For short chains and small samples, whose warnings are not what the test is about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fz.ConvergenceWarning)
        warnings.simplefilter("ignore", fz.DataWarning)
        yield


@pytest.fixture
def no_fork(monkeypatch):
    """Workers start as on macOS and Windows."""
    monkeypatch.setattr(_workers, "_may_fork", lambda: False)
    monkeypatch.delattr("os.fork")


@pytest.fixture
def workers_first(monkeypatch):
    """This process takes no seed until a worker has one, so that a short run cannot end before the workers start."""
    work = _workers._Run.work

    def wait_then_work(run, task):
        deadline = time.monotonic() + 600
        while len(run._waiting) == len(run.seeds) and not run.troubles:
            assert time.monotonic() < deadline, "No worker took a seed."
            time.sleep(0.01)
        work(run, task)

    return lambda: monkeypatch.setattr(_workers._Run, "work", wait_then_work)
