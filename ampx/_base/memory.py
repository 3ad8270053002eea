"""Refusing a job that cannot fit, before any of it is done."""

import os
from pathlib import Path

_SURELY_FITS = 2**28


def free_host_bytes() -> int | None:
    """The memory this process can still take; None where the system does not say."""
    limits = []
    try:
        for line in Path("/proc/meminfo").read_text().splitlines():
            if line.startswith("MemAvailable:"):
                limits.append(int(line.split()[1]) * 1024)
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # not Linux, or no limit on the container
        pass
    if not limits and hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=None)


def require(size: int, what: str, way_out: str, free: int | None = None) -> None:
    """Raise MemoryError unless `size` bytes are free, by default on the host."""
    if free is None and size > _SURELY_FITS:
        free = free_host_bytes()
    if free is not None and size > free:
        raise MemoryError(
            f"{what} would take {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free: {way_out}"
        )
