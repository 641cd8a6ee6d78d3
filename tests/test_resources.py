import os

import pytest

from frailtyzoo import _resources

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
