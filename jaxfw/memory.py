"""Refuse an allocation that cannot fit, before it is made."""

import functools
import math
import os
import pathlib

import jax

_CONTAINER_LIMIT = pathlib.Path("/sys/fs/cgroup/memory.max")


@functools.cache
def limit() -> float:
    """Bytes of memory on the default device, or infinity where the system does not say."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return math.inf
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return physical


def require_room(nbytes: float, option: str, value: object) -> None:
    if nbytes > limit():
        raise ValueError(
            f"{option}={value} needs {nbytes / 1e9:,.1f} GB, and the device has "
            f"{limit() / 1e9:,.1f} GB. Lower {option}."
        )
