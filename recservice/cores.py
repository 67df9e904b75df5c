"""How many cores this process may use. Every pool of threads or processes is sized by it."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from recservice.errors import InvalidInputError

_VARIABLE = "RECSERVICE_CORES"
_OWN_PROC = Path("/proc/self")


def usable_cores(chosen: int | None = None) -> int:
    """The number `chosen` by a flag or a setting, else RECSERVICE_CORES, else the system's limit.

    That limit is the smallest of the affinity mask's size and the cgroups' CPU quotas. A quota is
    rounded up, so that all of it can be used.
    """
    if chosen:
        return chosen
    if given := os.environ.get(_VARIABLE, "").strip():
        if not given.isdecimal() or int(given) < 1:
            raise InvalidInputError(
                f"{_VARIABLE} is {given!r}. Set it to a whole number of at least 1, or unset it."
            )
        return int(given)
    has_mask = hasattr(os, "sched_getaffinity")  # macOS has none.
    allowed = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    return min([allowed, *filter(None, map(_quota_in_cores, _own_cgroups()))])


def _own_cgroups() -> Iterator[Path]:
    """The folders of this process's CPU cgroups, and of the groups above them that are mounted."""
    try:
        memberships, mounts = (
            os.fsdecode((_OWN_PROC / name).read_bytes()).splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return
    groups: dict[str, Path] = {}
    for line in memberships:  # Such as "3:cpu,cpuacct:/pods/a" in version 1, or "0::/pods/a".
        controllers, _, group = line.partition(":")[2].partition(":")
        groups |= dict.fromkeys(controllers.split(","), Path(group))
    for line in mounts:  # See proc_pid_mountinfo(5).
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == "cgroup2":
            own = groups.get("")
        elif system[0] == "cgroup" and "cpu" in system[-1].split(","):
            own = groups.get("cpu")
        else:
            continue
        # A container mounts only its own part of the hierarchy, which begins at `root`.
        root, mount_point = map(_unescaped, mount[3:5])
        if own and own.is_relative_to(root) and ".." not in own.parts:
            below = own.relative_to(root)
            yield from (mount_point / each for each in (below, *below.parents))


def _unescaped(field: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field))


def _quota_in_cores(group: Path) -> int | None:
    """None if the group has no quota, which version 2 writes as "max" and version 1 as -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota_us, period_us = map(int, " ".join((group / n).read_text() for n in names).split())
            if quota_us > 0 and period_us > 0:
                return math.ceil(quota_us / period_us)
    return None
