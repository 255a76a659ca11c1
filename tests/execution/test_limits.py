import os

import pytest

from shdprep.execution import limits
from shdprep.execution.limits import Plan, plan_lanes


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A node with 64 cores, outside Slurm, whose control groups the test writes."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)
    for name in limits.CORE_VARIABLES:
        monkeypatch.delenv(name, raising=False)

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)

    return write


@pytest.mark.parametrize(
    "files",
    [
        {
            "membership": "0::/job/step\n",
            "job/memory.max": str(2**30),
            "job/step/memory.max": "max",
            "job/step/cpu.max": "300000 100000",
        },
        {
            "membership": "4:memory:/job\n3:cpu,cpuacct:/job\n",
            "memory/job/memory.limit_in_bytes": str(2**30),
            "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        },
    ],
    ids=["cgroup2", "cgroup1"],
)
def test_the_defaults_are_the_jobs_limits(node, files):
    assert limits.available_cores() == 64
    node(files)
    assert (limits.available_cores(), limits.available_memory_gb()) == (3, 1)


@pytest.mark.parametrize("listed", ["cpu", "cpu,cpuacct", "cpuacct,cpu"])
@pytest.mark.parametrize("mounted", ["cpu", "cpu,cpuacct", "cpuacct,cpu"])
@pytest.mark.parametrize("group", ["docker/a", "."], ids=["host", "container"])
def test_a_version_1_quota_is_found_however_it_is_named(node, listed, mounted, group):
    node(
        {
            "membership": f"5:cpuset:/\n3:{listed}:/docker/a\n1:name=systemd:/\n0::/\n",
            f"{mounted}/{group}/cpu.cfs_quota_us": "250000",
            f"{mounted}/{group}/cpu.cfs_period_us": "100000",
        }
    )
    assert limits.available_cores() == 3


@pytest.mark.parametrize(
    "files",
    [
        {"membership": "0::/a", "a/memory.max": "max", "a/memory.high": str(2**29)},
        {"membership": "4:memory,hugetlb:/a", "memory/a/memory.limit_in_bytes": str(2**29)},
        {
            "membership": "4:memory:/job/step",
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "memory/memory.stat": f"cache 0\nhierarchical_memory_limit {2**29}\n",
        },
    ],
    ids=["throttled", "mounted_together", "above_a_container"],
)
def test_other_forms_of_a_memory_limit_count(node, files):
    node(files)
    assert limits.available_memory_gb() == 0.5


@pytest.mark.parametrize("name", ["SLURM_CPUS_ON_NODE", "NSLOTS", "NCPUS", "LSB_DJOB_NUMPROC"])
def test_a_jobs_own_cores_beat_those_it_inherited(node, monkeypatch, name):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "16")
    monkeypatch.setenv(name, "2")
    assert limits.available_cores() == 2


def test_slurms_allocation_counts_without_control_groups(node, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    assert (limits.available_cores(), limits.available_memory_gb()) == (4, 1)


@pytest.mark.parametrize(
    ("scans", "threads", "memory_gb", "expected"),
    [
        (1, None, 64, (1, 8)),
        (99, None, 64, (8, 1)),
        (99, None, 5, (2, 4)),
        (99, 3, 64, (2, 3)),
        (9, 99, 1, (1, 8)),
    ],
)
def test_eight_cores_are_shared_as_far_as_memory_allows(scans, threads, memory_gb, expected):
    assert plan_lanes(scans, 8, threads, memory_gb, scan_gb=2) == Plan(*expected)
