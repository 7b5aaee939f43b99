"""Turn what a user passes into arrays, and refuse what is wrong by the argument's name."""

import gc
import numbers
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxfw._core import compiling, devices, trees
from jaxfw._core.aliases import DType, Numbers
from jaxfw._core.trees import Tree

_ALIGNMENT = 64  # XLA's CPU runtime adopts a buffer aligned like this without copying it.
_THREADS = min(os.cpu_count() or 1, 8)  # A copy is bound by memory, which more cannot speed up.
_SMALL_BYTES = 1 << 16  # A second copy of so little costs less than aligning the first.
_COPY_BYTES = 1 << 20  # A piece that is still in the cache when it is checked.


def float_dtype(dtype: DType | None = None) -> np.dtype:
    """The dtype to compute in: floats stay as wide as JAX allows, and at least float32."""
    narrow = dtype is not None and jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))


def as_numbers(value: object, name: str) -> Any:
    """A NumPy view of ``value``, or a JAX array if it is one already or is being traced."""
    array: Any
    if isinstance(value, jax.Array) or trees.is_traced(value):
        array = jnp.asarray(value) if not isinstance(value, jax.Array) else value
        array = devices.left_to_xla(array)
    else:
        require(not np.ma.is_masked(value), f"{name} has masked entries. Fill or drop them.")
        try:
            array = np.asarray(value)
            if array.dtype == object:
                array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" and not trees.is_float(array):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that ``jax.device_put`` takes over, which is faster than JAX's own copy."""
    length = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if length > _COPY_BYTES:
        gc.collect(0)  # JAX lets go of an array that it took over only at the next collection.
    raw = np.empty(length + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + length].view(dtype).reshape(shape)


def to_device(owned: Tree) -> Tree:
    """Hand over arrays that nobody else holds. They stay concrete under jit."""
    with jax.ensure_compile_time_eval():
        is_small = isinstance(owned, np.ndarray) and owned.nbytes <= _SMALL_BYTES
        return jnp.asarray(owned) if is_small else jax.device_put(owned)  # Whichever is quicker.


def _copy_checked(source: np.ndarray, target: np.ndarray, shift: Any) -> bool:
    """Copy, and say if all is finite. Each piece is checked while it is in the cache."""
    source, target = np.atleast_1d(source, target)
    rows = max(1, _COPY_BYTES * len(target) // max(1, target.nbytes))

    def copy_rows(start: int, stop: int) -> bool:
        finite = True
        with np.errstate(over="ignore", invalid="ignore"):
            for row in range(start, stop, rows):
                piece = slice(row, min(row + rows, stop))
                target[piece] = source[piece] if shift is None else source[piece] - shift
                finite &= bool(np.isfinite(target[piece]).all())
        return finite

    workers = min(_THREADS, len(target) // (16 * rows))
    if workers < 2:
        return copy_rows(0, len(target))
    cuts = np.linspace(0, len(target), workers + 1).astype(int)
    with ThreadPoolExecutor(workers) as pool:
        return all(list(pool.map(copy_rows, cuts[:-1], cuts[1:])))


def not_finite(name: str, dtype: DTypeLike) -> str:
    return f"{name} has NaN or infinite entries as {np.dtype(dtype)}. Replace or drop them."


def as_floats(value: object, name: str, dtype: DTypeLike | None = None, shift: Any = None) -> Any:
    """A finite floating array that later changes to ``value`` do not reach.

    From a NumPy array's rows, ``shift`` is subtracted on the way.
    """
    array = as_numbers(value, name)
    dtype = float_dtype(array.dtype) if dtype is None else dtype
    if trees.is_traced(array):
        return jnp.asarray(array, dtype)
    if isinstance(array, jax.Array):
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(array, dtype)
            require(_all_finite(array), not_finite(name, dtype))
        return array
    if array.nbytes <= _SMALL_BYTES:
        with np.errstate(over="ignore", invalid="ignore"):
            owned = np.array(array if shift is None else array - shift, dtype, order="C")
        is_finite = bool(np.isfinite(owned).all())
    else:
        is_finite = _copy_checked(array, owned := aligned_empty(array.shape, dtype), shift)
    if not is_finite:
        raise ValueError(not_finite(name, dtype))
    return to_device(owned) if owned.ndim else owned  # A compiled call moves a scalar faster.


@compiling.jit
def _all_finite(array: Array) -> Array:
    if array.nbytes <= _COPY_BYTES:
        return jnp.all(jnp.isfinite(array))
    # A sum is several times as fast, and a finite one settles it.
    is_finite = jnp.isfinite(jnp.sum(array))
    return jax.lax.cond(is_finite, lambda: is_finite, lambda: jnp.isfinite(jnp.sum(0 * array)))


def as_data(tree: Tree, name: str) -> Tree:
    """Convert the leaves of a user's pytree. Integers stay integers, as they may be indices."""

    def convert(path: jax.tree_util.KeyPath, leaf: Any) -> Array:
        if isinstance(leaf, jax.Array) and not trees.is_float(leaf):
            return devices.left_to_xla(leaf)
        leaf_name = name + jax.tree_util.keystr(path)
        array = as_numbers(leaf, leaf_name)
        if not trees.is_float(array):
            return to_device(np.array(array))
        checked = as_floats(array, leaf_name)
        # Python floats stay weakly typed, so that they do not widen float32 data.
        return jnp.asarray(leaf) if type(leaf) is float or is_weak(leaf) else checked

    return jax.tree.map_with_path(convert, tree, is_leaf=is_number_list)


def is_weak(value: object) -> bool:
    return bool(getattr(value, "weak_type", False))


def is_number_list(value: object) -> bool:
    """Whether a pytree node is an array written as nested lists."""
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number | np.bool_) or is_number_list(item) for item in value
    )


def shaped_as_vector(value: object, name: str, length: int, each: str) -> Any:
    """(length,) numbers, from a row or a column. ``each`` says what an entry belongs to."""
    array = as_numbers(value, name)
    require(
        array.shape in ((length,), (length, 1), (1, length)) or (length, array.ndim) == (1, 0),
        f"{name} has shape {array.shape}, but needs {length} entries: one for each {each}.",
    )
    return array if array.ndim == 1 else array.reshape(length)


def as_vector(
    value: object, name: str, length: int, each: str, dtype: DTypeLike | None = None
) -> Array:
    return as_floats(shaped_as_vector(value, name, length, each), name, dtype)


def as_scalar(
    value: object,
    name: str,
    dtype: DTypeLike | None = None,
    *,
    at_least: float | None = None,
    strict: bool = False,
) -> Array:
    """One finite number, optionally bounded below."""
    array = as_numbers(value, name)
    require(array.ndim == 0, f"{name} must be one number, not shape {array.shape}. Use jax.vmap.")
    scalar = as_floats(array, name, dtype)
    if at_least is not None and not trees.is_traced(scalar):
        number = float(scalar)
        require(
            number > at_least if strict else number >= at_least,
            f"{name} must be {'above' if strict else 'at least'} {at_least:g}, not {number:g}.",
        )
    return scalar


def require_bounds(**bounds: Numbers) -> None:
    """Refuse an infinite bound with the advice that mends it."""
    for name, bound in bounds.items():
        if known := concrete(as_numbers(bound, name)):
            require(
                not np.isinf(known[0]).any(),
                f"{name} is infinite, but a set must be bounded. Give a large bound, such as 1e9.",
            )


def as_radius(radius: Numbers) -> Array:
    require_bounds(radius=radius)
    return as_scalar(radius, "radius", at_least=0)


def as_count(value: Any, name: str, at_least: int = 1) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    require(
        whole and value >= at_least,
        f"{name} must be a Python integer of at least {at_least}, not {value!r}.",
    )
    return int(value)


def as_flag(value: Any, name: str) -> bool:
    require(isinstance(value, bool | np.bool_), f"{name} must be a bool, not {value!r}.")
    return bool(value)


def as_shape(value: Any, name: str) -> tuple[int, ...]:
    return tuple(as_count(n, name) for n in (value if isinstance(value, tuple) else (value,)))


def require(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)


def concrete(*arrays: Any) -> list[np.ndarray] | None:
    """NumPy views for a check on the host. None when traced or sharded: a status reports then."""
    unseen = trees.is_traced(arrays) or devices.is_sharded(arrays)
    return None if unseen else [np.asarray(array) for array in arrays]
