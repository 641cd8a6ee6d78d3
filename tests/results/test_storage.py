import dataclasses
import json
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import SHORT

import frailtyzoo as fz
from frailtyzoo._backend._compat import loo
from frailtyzoo._records import RECORDS

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = {name: own for path in sorted(SAVED.glob("*.json")) for name, own in json.loads(path.read_text()).items()}


@pytest.fixture
def fit(eyes):
    return fz.AdditiveFrailty("Surv(futime, status) ~ trt + log(age) + (1 | id)", eyes).estimate(
        draws=50, random_seed=1
    )


@pytest.mark.parametrize("name", EXPECTED)
def test_every_released_file_still_opens(name):
    """Some were saved under PyMC 5 and some under PyMC 6. Never write them again."""
    fit, expected = fz.load(SAVED / name), EXPECTED[name]
    np.testing.assert_allclose(
        fit.summary()["estimate"][list(expected["summary"])], list(expected["summary"].values()), rtol=1e-9
    )
    for frailty, values in expected["survival"].items():
        np.testing.assert_allclose(
            fit.predict(expected["new"], expected["times"], frailty=frailty)[["estimate", "upper"]], values, rtol=1e-6
        )
    assert len(fit.frailties()) and "frailty_var" in fit.idata.posterior


def test_every_record_of_a_released_file_is_still_known():
    layouts = b"".join(xr.open_dataset(SAVED / name, group="fit")["layout"].to_numpy().tobytes() for name in EXPECTED)
    tags = set(re.findall(r'"record": "([^"]+)"', layouts.decode()))
    assert tags and tags <= set(RECORDS)


def test_the_file_holds_no_rows_and_no_pickle(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        arrays = [array for node in tree.subtree for array in node.data_vars.values()]
        assert tree.attrs["format_version"] == 3 and "coef" in tree["posterior"]
        assert all(array.dtype.kind in "fiub" and 394 not in array.shape for array in arrays)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")

    def fail(tree, path, **_):
        path.write(b"half")
        raise OSError("The disk is full.")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk is full"):
        fit.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    pd.testing.assert_frame_equal(fz.load(tmp_path / "fit.nc").summary(), fit.summary())


NO_ROOM = """
import errno, resource, sys
import frailtyzoo as fz
from frailtyzoo.results import _storage

fit = fz.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
for memory in (2**40, 0):
    _storage.available_memory = lambda: memory
    try:
        fit.save(sys.argv[1])
    except OSError as error:
        print(error.errno == errno.EFBIG, error.filename == sys.argv[1])
print(fit.summary().index[0])
"""


@pytest.mark.slow
def test_a_save_without_room_raises_once_and_loses_nothing(fit, tmp_path):
    path = tmp_path.resolve() / "fit.nc"
    fit.save(path)
    saved = path.read_bytes()
    done = subprocess.run([sys.executable, "-Wignore", "-Bc", NO_ROOM, path], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split(), done.stderr) == (0, ["True"] * 4 + ["trt"], "")
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == saved


def test_a_fit_is_saved_without_the_memory_for_a_copy(fit, tmp_path, monkeypatch):
    monkeypatch.setattr("frailtyzoo.results._storage.available_memory", lambda: 0)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fz.load(tmp_path / "fit.nc").summary(), fit.summary())
    assert (tmp_path / "fit.nc").stat().st_size < 2**20


def test_a_file_that_another_program_has_locked_opens(fit, tmp_path):
    import fcntl

    fit.save(tmp_path / "fit.nc")
    with open(tmp_path / "fit.nc", "rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert fz.load(tmp_path / "fit.nc").formula == fit.formula


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(fit, tmp_path, mode):
    path = tmp_path / "fit.nc"
    path.touch()
    path.chmod(mode)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == mode and fz.load(path).formula == fit.formula


def test_arviz_cross_validates_a_saved_file(eyes, tmp_path, lenient):
    model = fz.SplineFrailty("Surv(futime, status) ~ trt + (1 | id)", eyes, hazard="weibull", frailty="gamma")
    fit = model.sample(**SHORT)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(loo(az.from_netcdf(tmp_path / "fit.nc"))[0], loo(fit.idata)[0])


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "cut short"),
        (lambda path: path.write_text("id,time\n"), "not a saved frailtyzoo fit"),
        (lambda path: xr.Dataset({"x": ("x", [1])}).to_netcdf(path, engine="h5netcdf"), "not a saved frailtyzoo fit"),
        (newer, "newer format 4"),
    ],
)
def test_a_bad_file_is_named(fit, tmp_path, spoil, message):
    fit.save(tmp_path / "mine.nc")
    spoil(tmp_path / "mine.nc")
    with pytest.raises(fz.DataError, match=f"mine.nc.*{message}"):
        fz.load(tmp_path / "mine.nc")


def test_a_formula_in_a_saved_fit_runs_no_code(fit, eyes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design, code = fit._state.design, "open('ran', 'w')"
    variables = design.variables | {"log(age)": dataclasses.replace(design.variables["log(age)"], source=code)}
    fz.Fit(
        dataclasses.replace(
            fit._state, design=dataclasses.replace(design, variables=variables, formula=f"Surv({code}, status) ~ trt")
        )
    ).save("fit.nc")
    for use in (lambda loaded: loaded.predict(eyes, 1), lambda loaded: loaded.residuals(data=eyes)):
        with pytest.raises(fz.FormulaError, match="not a function"):
            use(fz.load("fit.nc"))
    assert not Path("ran").exists()
