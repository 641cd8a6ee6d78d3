"""Ctrl-C at chosen moments. benchmarks/interrupts.py takes random ones."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from helpers import FULL, SHORT

import frailtyzoo as fz

pytestmark = pytest.mark.usefixtures("lenient")
# The one Python function that runs inside a kernel's call, as it hands back an array.
IN_A_KERNEL = "_numba_unpickle"


@pytest.fixture
def model(eyes):
    return fz.Model("Surv(futime, status) ~ trt + (1 | id)", eyes, "weibull", "gamma")


@pytest.fixture(autouse=True)
def _usual_handler():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@contextmanager
def interrupted(function, call=1, times=1):
    """Press Ctrl-C as the function of this qualified name begins for the `call`-th time. Yields its calls so far."""
    calls = []

    def watch(frame, event, _):
        if event == "call" and frame.f_code.co_qualname == function:
            calls.append(None)
            for _ in range(times * (len(calls) == call)):
                signal.raise_signal(signal.SIGINT)

    sys.setprofile(watch)
    try:
        yield calls
    finally:
        sys.setprofile(None)


def coefficients(fit):
    return fit.idata.posterior["coef"].to_numpy().ravel()


def kept(call):
    try:
        return call()
    except KeyboardInterrupt:
        pytest.fail("The finished work was lost.")


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.parametrize("method", ["sample", "bootstrap"])
def test_an_interrupt_inside_a_kernel_keeps_the_finished_work(model, method, times, monkeypatch):
    monkeypatch.setattr("frailtyzoo.estimators._bootstrap.available_cores", lambda: 1)

    def run():
        if method == "sample":
            return model.sample(**SHORT | {"chains": 1, "tune": 50})
        return model.estimate(bootstrap=10, **FULL)

    whole = coefficients(run())
    with interrupted(IN_A_KERNEL, call=0) as calls:
        run()
    with interrupted(IN_A_KERNEL, call=len(calls) * 2 // 3, times=times):
        fit = kept(run)
    part = coefficients(fit)
    assert 2 <= len(part) < len(whole) and any("interrupted" in text for text in fit.warnings)
    np.testing.assert_allclose(part, whole[: len(part)], rtol=1e-12)


def test_with_nothing_to_keep_it_is_a_keyboard_interrupt(model):
    model.estimate()
    with pytest.raises(KeyboardInterrupt), interrupted(IN_A_KERNEL):
        model.estimate()


@pytest.mark.parametrize("options", [SHORT | {"chains": 1}, FULL | {"bootstrap": 4}], ids=["sample", "bootstrap"])
def test_an_interrupt_after_the_last_draw_keeps_them_all(model, options):
    method = model.estimate if "bootstrap" in options else model.sample
    with pytest.warns(RuntimeWarning, match="the fit is whole"), interrupted("Fit.__init__"):
        fit = kept(lambda: method(**options))
    assert len(coefficients(fit)) == options.get("bootstrap", options.get("draws"))


def test_an_executors_finished_refits_are_kept_before_they_are_collected(model):
    class Pool(ThreadPoolExecutor):
        count = 0

        def submit(self, function, *arguments):
            self.count += 1
            if self.count > 3:
                signal.raise_signal(signal.SIGINT)
                return super().submit(time.sleep, 0.5)
            future = super().submit(function, *arguments)
            future.result()
            return future

    with Pool(1) as pool:
        assert len(coefficients(kept(lambda: model.estimate(bootstrap=4, executor=pool, **FULL)))) == 3


def test_a_programs_own_handler_stays_in_charge(model):
    heard = []
    previous = signal.signal(signal.SIGINT, lambda *_: heard.append(None))
    with interrupted("Fit.__init__"):
        model.estimate()
    signal.signal(signal.SIGINT, previous)
    assert heard


def test_an_interrupt_of_a_fits_answer_is_a_keyboard_interrupt(eyes):
    fit = fz.Model("Surv(futime, status) ~ trt", eyes, "cox").estimate(draws=10)
    fit.residuals("score")
    with pytest.raises(KeyboardInterrupt), interrupted(IN_A_KERNEL):
        fit.residuals("score")


@pytest.mark.slow
def test_interrupts_at_random_moments_keep_the_finished_work():
    study = Path(__file__).parents[1] / "benchmarks" / "interrupts.py"
    done = subprocess.run([sys.executable, study, "4", "Cox"], capture_output=True, text=True)
    assert done.returncode == 0 and "0 of 4 lost work" in done.stdout, done.stdout + done.stderr
