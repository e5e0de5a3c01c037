"""The cores and the memory that this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from ._errors import HogBatchError

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def _cgroup_values(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for our cgroup and each above it, in version 1 or 2."""
    if not _OWN_CGROUPS.exists():
        return
    for line in _OWN_CGROUPS.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = _CGROUP_ROOT / (controller if controllers else "") / group
            # A missing file, or "max", means no limit.
            with contextlib.suppress(OSError, ValueError):
                yield [int(word) for name in names for word in (folder / name).read_text().split()]


def default_threads() -> int:
    """This rank's part of the cores, by affinity and cgroup quota."""
    machine = os.cpu_count() or 1
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    quotas = [
        *_cgroup_values("cpu", "cpu.max"),
        *_cgroup_values("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    cores = min([allowed, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])
    return max(1, cores // ranks)


def memory_limit() -> int:
    """This rank's part of the machine's memory, or of the cgroup's if that is less."""
    limits = [
        *_cgroup_values("memory", "memory.max"),
        *_cgroup_values("memory", "memory.limit_in_bytes"),
        [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")],
    ]
    return min(limits)[0] // int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def require_memory(need: int, what: str, remedy: str) -> None:
    if need > (limit := memory_limit()):
        raise HogBatchError(
            f"{what} needs {need / 1e9:,.2f} GB of memory, and this process may use "
            f"{limit / 1e9:,.2f} GB. {remedy}"
        )


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
