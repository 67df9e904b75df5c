"""The usable cores, under made-up cgroups and a real affinity mask."""

import os

import pytest

from recservice import InvalidInputError, cores
from recservice.cores import usable_cores
from recservice.settings.loading import load_settings

V2 = "cgroup2 cgroup2 rw"
V1 = "cgroup cgroup rw,cpu,cpuacct"


def v1(group, quota_us):
    return {f"{group}/cpu.cfs_quota_us": quota_us, f"{group}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("membership", "root", "system", "files", "expected"),
    [
        ("0::/", "/", V2, {"cpu.max": "max 100000"}, 64),
        ("0::/", "/", V2, {"cpu.max": "250000 100000"}, 3),
        ("0::/", "/", V2, {"cpu.max": "1000 100000"}, 1),
        ("0::/", "/", V2, {"cpu.max": "9900000 100000"}, 64),
        ("0::/", "/", V2, {"cpu.max": "nonsense"}, 64),
        ("0::/a/b/c", "/", V2, {"a/cpu.max": "200 100", "a/b/c/cpu.max": "800 100"}, 2),
        ("0::/a/b", "/", V2, {"a/b/cpu.max": "400 100", "a/other/cpu.max": "100 100"}, 4),
        ("0::/../elsewhere", "/", V2, {"cpu.max": "100 100"}, 64),
        (
            "4:cpu,cpuacct:/a:b/c\n3:cpuset:/\n0::/",
            "/",
            V1,
            v1("a:b", 500_000) | v1("a:b/c", -1),
            5,
        ),
        ("4:cpu,cpuacct:/docker/id/a", "/docker/id", V1, v1(".", 600_000) | v1("a", 300_000), 3),
        ("4:cpu,cpuacct:/docker/id", "/docker/other", V1, v1(".", 100_000), 64),
        ("4:cpu:/\n3:cpuset:/", "/", "cgroup cgroup rw,cpuset", v1(".", 100_000), 64),
    ],
)
def test_the_tightest_quota_counts(
    tmp_path, monkeypatch, membership, root, system, files, expected
):
    monkeypatch.setattr(cores, "_OWN_PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    (tmp_path / "cgroup").write_text(membership + "\n")
    (tmp_path / "mountinfo").write_text(
        "1 0 8:1 / / rw - ext4 /dev/sda rw\n"
        f"2 1 0:9 {root} {tmp_path}/the\\040groups rw shared:4 - {system}\n"
    )
    for name, content in files.items():
        file = tmp_path / "the groups" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{content}\n")
    assert usable_cores() == expected


def test_a_system_without_masks_or_cgroups_has_all_its_cores(tmp_path, monkeypatch):
    monkeypatch.setattr(cores, "_OWN_PROC", tmp_path)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    assert usable_cores() == os.cpu_count()


def test_the_affinity_mask_counts():
    if hasattr(os, "sched_getaffinity"):
        allowed = os.sched_getaffinity(0)
        os.sched_setaffinity(0, [min(allowed)])
        try:
            assert usable_cores() == 1
        finally:
            os.sched_setaffinity(0, allowed)


def test_a_choice_wins_over_the_variable_which_wins_over_the_system(monkeypatch):
    monkeypatch.setenv("RECSERVICE_CORES", "300")
    assert (usable_cores(), usable_cores(7)) == (300, 7)
    assert load_settings({}, os.environ, None).cores == 300
    for wrong in ("0", "-1", "1.5", "all"):
        monkeypatch.setenv("RECSERVICE_CORES", wrong)
        with pytest.raises(InvalidInputError, match=r"RECSERVICE_CORES is .* at least 1"):
            usable_cores()
