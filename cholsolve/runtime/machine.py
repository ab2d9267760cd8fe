"""How many threads and how much memory this process may use."""

import math
import os
import sys
import time
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

if sys.platform != "win32":
    import resource

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
NEVER_CHECKED_BELOW = 32 << 20  # bytes; asking the system takes longer than a small factorization
UNLIMITED = 1 << 62


def default_threads() -> int:
    """The usable cores, or OMP_NUM_THREADS if that is less."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(usable_cores(), int(asked)) if asked.isdecimal() and int(asked) > 0 else usable_cores()


def usable_cores() -> int:
    """The least of the CPU affinity and any container quota."""
    return max(min([allowed_cores(), *_quotas(CGROUPS, MEMBERSHIP, int(time.monotonic()))]), 1)


def allowed_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@lru_cache(maxsize=1)
def _quotas(*moment: object) -> list[int]:
    """Reading them takes longer than a small factorization, so they are read at most once in each second."""
    quotas = []
    for group in _cgroups("cpu"):
        first_version = (group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        quota = _numbers(group / "cpu.max") or [number for path in first_version for number in _numbers(path)]
        if len(quota) == 2:
            quotas.append(math.ceil(quota[0] / quota[1]))
    return quotas


def available_bytes() -> float:
    """What can be allocated without being killed, as far as the system tells."""
    memory = _fields(Path("/proc/meminfo"))
    limits = [1024 * (memory["MemAvailable"] + memory.get("SwapFree", 0)) if "MemAvailable" in memory else _installed()]
    for group in _cgroups("memory"):
        for limit in _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes"):
            if limit >= UNLIMITED:  # asking for the usage can take milliseconds
                continue
            usage = _fields(group / "memory.stat")  # file pages give way, so only the others count
            shared = usage.get("total_shmem", usage.get("shmem", 0))
            limits.append(limit - usage.get("anon", usage.get("total_rss", 0)) - shared)
    for used, cap in address_caps().items():
        limits.append(cap - 1024 * _fields(Path("/proc/self/status")).get(used, 0))
    return max(min(limits), 0)


def address_caps() -> dict[str, int]:
    """The limits that `ulimit -v` and `ulimit -d` have set, by Linux's names for what they limit."""
    if sys.platform == "win32":
        return {}
    caps = {"VmSize": resource.getrlimit(resource.RLIMIT_AS)[0], "VmData": resource.getrlimit(resource.RLIMIT_DATA)[0]}
    return {name: cap for name, cap in caps.items() if cap != resource.RLIM_INFINITY}


def fits_in_memory(size: int) -> bool:
    return size < NEVER_CHECKED_BELOW or size <= available_bytes()


def readable_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def _installed() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and its ancestors, in version 2 or 1."""
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            # Some kernels list the controllers of a shared folder in another order than its name has them.
            for name in {controllers, ",".join(sorted(controllers.split(","))), controllers and controller}:
                yield from (CGROUPS / name / folder for folder in (group, *group.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    """The limits in a file, where "max" and -1 stand for none."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _fields(path: Path) -> dict[str, int]:
    lines = (line.split() for line in _text(path).splitlines())
    return {words[0].rstrip(":"): int(words[1]) for words in lines if len(words) > 1 and words[1].isdecimal()}
