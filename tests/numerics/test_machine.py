"""Memory and cores are those of the container, on stand-ins for its control groups."""

import os

import pytest

from nlpmix_jax.numerics import machine


@pytest.mark.parametrize(
    ("membership", "files", "memory", "cores"),
    [
        ("0::/", {"memory.max": "1000\n", "cpu.max": "150000 100000\n"}, 1000, 2),
        ("0::/", {"memory.max": "max\n", "cpu.max": "max 100000\n"}, 2**32, 64),
        (
            "0::/job/step",
            {"job/memory.max": "500", "job/step/memory.max": "900", "job/cpu.max": "1 9"},
            500,
            1,
        ),
        (
            "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc",
            {
                "memory/memory.limit_in_bytes": "2000\n",
                "cpu/cpu.cfs_quota_us": "400000\n",
                "cpu/cpu.cfs_period_us": "100000\n",
            },
            2000,
            4,
        ),
        (
            "4:memory:/\n2:cpu:/",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
            },
            2**32,
            64,
        ),
        (None, {}, 2**32, 64),
    ],
)
def test_limits(membership, files, memory, cores, tmp_path, monkeypatch):
    for name, text in (files | ({"cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_CONTROLLERS", tmp_path)
    monkeypatch.setattr(os, "sysconf", lambda _: 2**16, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.physical_memory(), machine.usable_cores()) == (memory, cores)
