"""Run on a CPU as an accelerator would: its schedules, and its rounding of matrix products."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax._src.lax import lax as internal  # No public name gives a primitive's usual lowering.
from jax.interpreters import mlir

from jaxfw._core import scheduling

MANTISSA_BITS = {"tf32": 10, "bfloat16": 7}  # A recent GPU's default, and a TPU's.
_EXACT = ((lax.Precision.HIGHEST,) * 2, lax.DotAlgorithmPreset.F32_F32_F32)
_bits = jax.make_user_context(None)


@contextlib.contextmanager
def like(kind: str) -> Iterator[None]:
    """Within it, a float32 product rounds its operands unless its precision is the highest."""
    with scheduling.as_on_accelerator(), _bits(MANTISSA_BITS[kind]):
        yield


def called(kind: str | None, function: Callable[..., Any], *args: Any) -> Any:
    """For a process of its own."""
    with like(kind) if kind else contextlib.nullcontext():
        return function(*args)


def _lower_product(context: Any, *operands: Any, **options: Any) -> Any:
    is_single = all(aval.dtype == np.float32 for aval in context.avals_in)
    if (bits := _bits.value) is None or not is_single or options["precision"] in _EXACT:
        return internal._dot_general_lower(context, *operands, platform="cpu", **options)

    def rounded(*arrays: jax.Array) -> jax.Array:
        arrays = tuple(lax.reduce_precision(u, 8, bits) for u in arrays)
        return lax.dot_general_p.bind(*arrays, **options | {"precision": _EXACT[0]})

    return mlir.lower_fun(rounded, multiple_results=False)(context, *operands)


mlir.register_lowering(lax.dot_general_p, _lower_product, platform="cpu")
