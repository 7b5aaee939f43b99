"""Compile the driver's loop with options that suit it, where JAX allows any."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxfw import trees

_SMALL_BYTES = 64 << 20


@functools.cache
def _jitted(function: Callable[..., Any], small: bool) -> Callable[..., Any]:
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        if small:  # Kernels this short lose more by waking a thread than they gain from it.
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
            options["xla_cpu_multi_thread_eigen"] = False
        if jax.__version_info__ < (0, 11):  # A third less time and memory to compile.
            options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(function, compiler_options=options)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` compiled, outside any other transformation. No global setting changes."""
    return _jitted(function, trees.nbytes(arguments) < _SMALL_BYTES)(*arguments)
