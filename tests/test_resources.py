import inspect
import os
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import frailtyzoo as fz
from frailtyzoo._backend import _resources

MIB = 2**20


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sixteen cores, under the control groups that a test writes."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(_resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_resources, "_MEMBERSHIP", tmp_path / "own")

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000"}, 16),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "10000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 16),
        ({"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000}, 2),
        ({"own": "0::/job/step", "job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ({"own": "3:cpu,cpuacct:/job", "cpu/job/cpu.cfs_quota_us": 500000, "cpu/job/cpu.cfs_period_us": 100000}, 5),
    ],
)
def test_a_cpu_quota_limits_the_cores(machine, files, cores):
    machine(files)
    assert _resources.available_cores() == cores


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": 64 * MIB},
        {"memory.max": 100 * MIB, "memory.stat": f"anon {36 * MIB}\nfile {50 * MIB}"},
        {"memory/memory.limit_in_bytes": 70 * MIB, "memory/memory.stat": f"total_rss {6 * MIB}"},
        {"own": "0::/job/step", "job/memory.max": 64 * MIB, "job/step/memory.max": "max"},
        {"own": "5:memory:/job", "memory/memory.limit_in_bytes": 2**63, "memory/job/memory.limit_in_bytes": 64 * MIB},
    ],
)
def test_a_control_group_limits_the_memory(machine, files):
    machine(files)
    assert _resources.available_memory() == 64 * MIB


# Only Linux enforces these limits.
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")] * psutil.LINUX)
def test_ulimit_limits_this_process_but_not_its_workers(limit, used):
    process, limit = psutil.Process(), getattr(psutil, limit)
    before = process.rlimit(limit)
    process.rlimit(limit, (getattr(process.memory_info(), used) + 200 * MIB, before[1]))
    try:
        here, in_all = _resources.available_memory(), _resources.machine_memory()
    finally:
        process.rlimit(limit, before)
    assert 150 * MIB < here < 250 * MIB < in_all


def matched(sets):
    times = np.random.default_rng(1).exponential(size=2 * sets)
    return {"set": np.repeat(np.arange(sets), 2), "x": np.tile([0, 1], sets), "time": times, "cause": 1 + (times > 1)}


MATCHED = "Surv(time, cause > 0) ~ x + strata(set)"
HUGE = 10**10
TOO_LARGE = {
    "spline": (lambda fit: fz.Model(MATCHED, matched(1000)), "1,000 strata.*hazard='cox'"),
    "weibull": (lambda fit: fz.Model(MATCHED, matched(2000), "weibull"), "hazard='cox'"),
    "anova": (lambda fit: fz.Model(MATCHED, matched(3000), "anova"), "hazard='cox'"),
    "knots": (lambda fit: fz.Model(MATCHED, matched(5), "anova", knots=HUGE), "fewer knots"),
    "causes together": (
        lambda fit: fz.CompetingRisks("Surv(time, cause) ~ x + strata(set)", matched(600), hazard="weibull"),
        "1,200 strata.*hazard='cox'",
    ),
    "cox": (lambda fit: fz.Model(MATCHED, matched(1000), "cox").estimate(draws=6000), "6,000 draws.*fewer draws"),
    "simulate": (lambda fit: fit.simulate(HUGE), "fewer draws"),
    "check": (lambda fit: fit.check(draws=HUGE), "fewer draws"),
    "check_survival": (lambda fit: fit.check_survival(draws=HUGE), "fewer draws"),
}


@pytest.fixture(scope="module")
def fit():
    return fz.Model("Surv(time, cause > 0) ~ x", matched(20), "weibull").estimate(draws=10)


@pytest.mark.parametrize("name", TOO_LARGE)
def test_work_beyond_memory_is_refused_before_it_allocates(name, fit, monkeypatch, lenient):
    monkeypatch.setattr(_resources, "available_memory", lambda: 128 * MIB)
    call, remedy = TOO_LARGE[name]
    with pytest.raises(fz.DataError, match=remedy):
        call(fit)


@pytest.mark.parametrize("name", [name for name in dir(fz.datasets) if name.startswith("simulate_")])
def test_a_simulator_refuses_more_rows_than_fit(name):
    simulate = getattr(fz.datasets, name)
    count = next(
        key for key in inspect.signature(simulate).parameters if key in ("clusters", "rows", "subjects", "centres")
    )
    with pytest.raises(fz.DataError, match="GiB of memory"):
        simulate(**{count: 10**13})


@pytest.mark.parametrize("spline", [fz.Spline, fz.AdaptiveSpline])
def test_an_absurd_order_is_refused(spline):
    with pytest.raises(ValueError, match="100 or less"):
        spline(order=HUGE)


def test_overlapping_fits_give_blas_its_threads_back():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), ExitStack() as first, ExitStack() as second:
        before = threads()
        first.enter_context(_resources.one_blas_thread())
        second.enter_context(_resources.one_blas_thread())
        first.close()
        assert threads() <= {1}
        second.close()
        assert threads() == before
