"""Compile the driver's loop with options that suit it, where JAX allows any."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_SMALL_BYTES = 64 << 20


@functools.cache
def _jitted(function: Callable[..., Any], small: bool, scatters: bool) -> Callable[..., Any]:
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        if small:  # Kernels this short lose more by waking a thread than they gain from it.
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
            options["xla_cpu_multi_thread_eigen"] = False
        # The older emitters take a third less time and memory to compile, but scatter slowly.
        if jax.__version_info__ < (0, 11) and not scatters:
            options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=options)


def compiled(function: Callable[..., Any], step_bytes: int, scatters: bool) -> Callable[..., Any]:
    """``function``, to be called outside any other transformation. No global setting changes.

    Args:
        step_bytes: about what one turn of its loop reads.
        scatters: whether writing to scattered places is much of the work.
    """
    return _jitted(function, step_bytes < _SMALL_BYTES, scatters)
