"""Refuse an allocation that cannot fit, before it is made."""

import contextlib
import functools
import math
import os
import pathlib

import jax

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def limit() -> float:
    """Bytes of memory on the default device, or infinity where the system does not say."""
    own, is_host = _device_limit()
    return min(own, _process_limit()) if is_host else own


@functools.cache
def _device_limit() -> tuple[float, bool]:
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"], False
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(pathlib.Path(path).read_text()))
    return min(limits), True


def _process_limit(used: tuple[int, int] = (0, 0)) -> float:
    """What ``ulimit`` allows, less the address space and the data that are ``used``."""
    try:
        import resource
    except ImportError:  # Windows has no such limit.
        return math.inf
    soft = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    left = (
        own - taken for own, taken in zip(soft, used, strict=True) if own != resource.RLIM_INFINITY
    )
    return min(left, default=math.inf)


def room() -> float:
    """``limit``, less what already counts against ``ulimit``. JAX alone maps over a gigabyte."""
    own = limit()
    if own < _device_limit()[0]:
        with contextlib.suppress(OSError):
            pages = pathlib.Path("/proc/self/statm").read_text().split()
            size = os.sysconf("SC_PAGE_SIZE")
            left = _process_limit((size * int(pages[0]), size * int(pages[5])))
            return left if left > 0 else own  # A process that is past it is not held to it.
    return own


def require_room(nbytes: float, option: str, value: object) -> None:
    if nbytes > (free := room()):
        raise ValueError(
            f"{option}={value} needs {nbytes / 1e9:,.1f} GB, and the device has "
            f"{free / 1e9:,.1f} GB. Lower {option}."
        )
