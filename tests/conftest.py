import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest

import frailtyzoo as fz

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
