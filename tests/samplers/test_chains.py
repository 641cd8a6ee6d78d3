import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytensor
import pytest
from helpers import SHORT

import frailtyzoo as fz
from frailtyzoo._backend import _compat
from frailtyzoo.samplers import _chains, _density, _recording

FORMULA = "Surv(futime, status) ~ trt + (1 | id)"


@pytest.mark.parametrize("hazard", ["weibull", "adaptive"])
def test_one_seed_gives_the_same_draws_on_one_core_and_two(eyes, lenient, hazard):
    model = fz.SplineFrailty(FORMULA, eyes, hazard=hazard, frailty="gamma")
    one, two, other = (
        model.sample(**SHORT | {"draws": 30, "tune": 60} | more).idata.posterior["coef"]
        for more in ({}, {"cores": 2}, {"random_seed": 2})
    )
    np.testing.assert_array_equal(one, two)
    assert not np.array_equal(one, other) and not np.array_equal(one[0], one[1])


@pytest.mark.parametrize("hazard", ["weibull", "adaptive"])
def test_workers_that_are_not_forked_give_the_same_draws(eyes, lenient, no_fork, workers_first, hazard):
    model = fz.SplineFrailty(FORMULA, eyes, hazard=hazard, frailty="gamma")
    short = SHORT | {"draws": 30, "tune": 60}
    alone = model.sample(**short).idata.posterior
    workers_first()
    helped = model.sample(**short | {"cores": 2}).idata.posterior
    np.testing.assert_array_equal(alone["coef"], helped["coef"])


def test_single_precision_settings_change_nothing(eyes, lenient):
    def draws():
        return fz.SplineFrailty(FORMULA, eyes, hazard="weibull", frailty="gamma").sample(**SHORT).idata.posterior

    with pytensor.config.change_flags(floatX="float32"):
        single = draws()
        assert pytensor.config.floatX == "float32"
    np.testing.assert_array_equal(single["coef"], draws()["coef"])


def test_a_compiler_without_python_headers_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setattr("pytensor.link.c.cmodule.std_include_dirs", lambda: [tmp_path])
    monkeypatch.setattr(_compat, "_has_python_headers", _compat._has_python_headers.__wrapped__)
    x = pytensor.tensor.dscalar()
    function = _compat.fast_function([x], [x + 1])
    assert type(function.maker.linker).__name__ == "NumbaLinker" and function(1.0) == [2.0]


@pytest.mark.parametrize(("hazard", "cores"), [("weibull", 1), ("weibull", 2), ("adaptive", 1)])
def test_an_interrupt_keeps_the_draws(eyes, monkeypatch, lenient, hazard, cores):
    progress, sent = _chains.progress, threading.Event()

    class Interrupting:
        def __init__(self, *arguments):
            self.inner = progress(*arguments)

        def __enter__(self):
            self.inner.__enter__()

            def update(done):
                if done > 700 and not sent.is_set():
                    sent.set()
                    os.kill(os.getpid(), signal.SIGINT)

            return update

        def __exit__(self, *error):
            return self.inner.__exit__(*error)

    monkeypatch.setattr(_chains, "progress", Interrupting)
    model = fz.SplineFrailty(FORMULA, eyes, hazard=hazard, frailty="gamma")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        fit = model.sample(**SHORT | {"draws": 50_000, "tune": 100, "cores": cores})
    finally:
        signal.signal(signal.SIGINT, previous)
    assert 100 < fit.idata.posterior.sizes["draw"] < 50_000
    assert any("interrupted" in message for message in fit.warnings)


def test_off_the_tape_a_second_model_of_the_same_shape_compiles_nothing(eyes, monkeypatch):
    monkeypatch.setattr(_recording, "_MOST_EDGES", 0)
    first, second = (
        fz.SplineFrailty(FORMULA, rows, hazard="exponential", frailty="gamma")
        for rows in (eyes, eyes.assign(futime=np.ceil(eyes["futime"])))
    )
    _, density, x = first._posterior.compiled
    monkeypatch.setattr(_density, "compile_function", None)
    point = dict(second._posterior.compiled[0].unflatten(x))
    assert second._posterior.compiled[1](x)[0] == pytest.approx(
        second.pymc_model.compile_logp(mode=_compat.python_mode())(point)
    )
    assert density(x)[0] != second._posterior.compiled[1](x)[0]


def test_progress_is_shown(eyes, lenient, capsys):
    fz.SplineFrailty(FORMULA, eyes, hazard="weibull", frailty="gamma").sample(**SHORT | {"progressbar": True})
    assert "600/600" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["absent", "failing"])
def test_it_fits_without_a_working_cxx_compiler(compiler, tmp_path):
    """For a model that no tape serves. The failing one is g++ with no headers to find."""
    flags = {"absent": "cxx=", "failing": f"gcc__cxxflags=-nostdinc,base_compiledir={tmp_path}"}[compiler]
    code = (
        "import frailtyzoo as fz;"
        "from frailtyzoo.samplers import _recording; _recording._MOST_EDGES = 0;"
        f"model = fz.AdditiveFrailty({FORMULA!r}, fz.datasets.load('retinopathy'));"
        "print(model.sample(150, tune=150, chains=1, random_seed=1).summary().loc['trt', 'estimate'])"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"PYTENSOR_FLAGS": flags}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.splitlines()[-1]) == pytest.approx(-0.9, abs=0.15)
    assert done.stderr.count("does not work") == (compiler == "failing")
