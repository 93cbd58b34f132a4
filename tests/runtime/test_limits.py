"""Limits of control groups, in folders laid out as the kernel shows them."""

import os

import psutil
import pytest

from coverblip_dist.runtime import limits
from coverblip_dist.runtime.connect import connect
from coverblip_dist.sizes import GIB

UNLIMITED = str(2**63 - 4096)
# The memberships, the mounts as (root, folder, type and options), and the groups' files.
LAYOUTS = {
    "SLURM, version 2": (
        "0::/slurm/job_7/step_0/task_0",
        [("/", "all", "cgroup2 cgroup2 rw")],
        {
            "all/slurm/memory.max": str(8 * GIB),
            "all/slurm/job_7/memory.max": str(GIB),
            "all/slurm/job_7/cpu.max": "250000 100000",
            "all/slurm/job_7/step_0/task_0/memory.max": "max",
            "all/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "all/slurm/job_8/memory.max": "4096",
        },
    ),
    "SLURM, version 1": (
        "5:cpuset:/other\n4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/job_7/step_0\n0::/",
        [
            ("/", "mem ory", "cgroup cgroup rw,memory"),
            ("/", "cpu", "cgroup cgroup rw,cpu,cpuacct"),
        ],
        {
            "mem ory/slurm/job_7/memory.limit_in_bytes": str(GIB),
            "mem ory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            "cpu/job_7/cpu.cfs_quota_us": "150000",
            "cpu/job_7/cpu.cfs_period_us": "50000",
            "cpu/job_7/step_0/cpu.cfs_quota_us": "-1",
            "cpu/job_7/step_0/cpu.cfs_period_us": "100000",
        },
    ),
    "a container that sees its own group as the root": (
        "0::/docker/abc",
        [("/docker/abc", "all", "cgroup2 cgroup2 rw")],
        {"all/memory.high": str(GIB), "all/memory.max": "max", "all/cpu.max": "300000 100000"},
    ),
}


@pytest.fixture(autouse=True)
def many_cores(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(limits, "PROCESS", tmp_path)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_run_keeps_to_the_tightest_group_above_it(tmp_path, layout):
    memberships, mounts, files = LAYOUTS[layout]
    (tmp_path / "cgroup").write_text(memberships + "\n")
    lines = ["20 1 8:1 / / rw shared:1 - ext4 /dev/sda rw"]
    for root, folder, system in mounts:
        escaped = str(tmp_path / folder).replace(" ", "\\040")
        lines.append(f"30 20 0:25 {root} {escaped} rw shared:4 - {system}")
    (tmp_path / "mountinfo").write_text("\n".join(lines) + "\n")
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert limits.memory_limit().size_bytes == GIB
    with connect() as pool:
        assert pool.slots == 3
        assert GIB / 4 < pool.memory_bytes < 0.8 * GIB


def test_without_control_groups_the_machine_is_the_limit():
    assert (limits.memory_limit().size_bytes, limits.cores()) == (psutil.virtual_memory().total, 64)
