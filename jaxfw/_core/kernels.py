"""Which programs XLA can compile as one CPU kernel, and how to ask for that.

XLA gives a call that has the attribute ``xla_cpu_small_call`` one kernel, with all its loops and
branches. The attribute is undocumented, and on jax 0.10 a call with an operation that this emitter
lacks fails to compile. So a program is read first, and only known operations pass.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import mlir

from jaxfw._core import cells, jaxprs
from jaxfw._core.layouts import Layout

Flat = Callable[..., Sequence[Array]]

# Whether XLA runs a call the ordinary way if it cannot make one kernel of it.
_FALLS_BACK = jax.__version_info__ >= (0, 12)

_MOST_REDUCED = 4095  # Entries. XLA hands a longer sum to a library, which a kernel cannot call.
_MOST_MULTIPLIED = 1 << 19  # Terms of a matrix product, beyond which that library is far faster.
_MOST_ENTRIES = 1 << 20  # Of an array. A larger one gains more from a second core.

_FEW_ENTRIES = 4095  # Of an array whose cells XLA would not read on a second core.

_CALLS = frozenset(["closed_call", "cond", "eval_jaxpr", "jit", "scan", "while"])
# What else a kernel takes as it is: more calls, operations on entries, layouts, and searches.
_KNOWN = """
    custom_jvp_call custom_vjp_call custom_vmap_call

    abs add add_any and atan2 bitcast_convert_type ceil clamp clz convert_element_type copy cos div
    eq erf exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne
    neg not or pow reduce_precision rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sqrt square stop_gradient sub tanh xor

    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather iota pad platform_index
    random_seed reshape rev slice split squeeze stack transpose unstack

    argmax argmin
"""
_ALWAYS = _CALLS.union(_KNOWN.split())
_SHORT_ONLY = frozenset({"reduce", "cumsum", "cummax", "cummin"})
_MERGES: dict[str, Any] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
_DTYPES = frozenset(
    ["bool", "int8", "int32", "int64", "uint32", "uint64", "float32", "float64", "key<fry>"]
)


class UnfitError(Exception):
    """A program cannot be one kernel. The argument says why."""


def as_one_kernel(function: Flat) -> Flat:
    """For a function whose program came from ``fitted``."""

    def first_entry(array: Array) -> Array:
        is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
        numbers = jax.random.key_data(array) if is_key else array
        return numbers[(0,) * numbers.ndim].astype(bool).astype(jnp.int32)

    def marked(*arrays: Array) -> Sequence[Array]:
        def kernel(never: Array, *given: Array) -> Sequence[Array]:
            rest = iter(given)
            own = [next(rest) if u.size else jnp.zeros(u.shape, u.dtype) for u in arrays]
            if _FALLS_BACK:
                return function(*own)
            # XLA would cut a long operation into tasks, and then fail, but not within a branch.
            # An argument that nothing reads would end the process, so the test reads them all.
            always = sum(map(first_entry, given)) != never
            blank = jax.eval_shape(traced := jax.jit(function), *own)
            return lax.cond(always, traced, functools.partial(_never_run, blank), *own)

        # The barrier keeps XLA from copying constants in, which would leave their arguments unread.
        given = lax.optimization_barrier([jnp.int32(-1), *(u for u in arrays if u.size)])
        outputs = jax.jit(kernel)(*given)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    return marked


def _never_run(blank: Sequence[Any], *arrays: Array) -> list[Array]:
    """The other branch. XLA updates an array in place only if this hands it on too."""
    large = {(u.shape, u.dtype): u for u in arrays if u.size > _MOST_ENTRIES}
    return [large.pop((u.shape, u.dtype), jnp.zeros_like(u)) for u in blank]


def fitted(jaxpr: Any, nested: Callable[[Any], Flat | None]) -> Any:
    """The same program in operations that a kernel has, or else an ``UnfitError``.

    ``nested`` maps an equation to a function that stands in for it, or to None.
    """

    @functools.cache
    def of_jaxpr(jaxpr: Any) -> Any:
        equations = list(map(of_equation, jaxprs.live(jaxpr.eqns, jaxpr.outvars)))
        return jaxprs.with_equations(jaxpr, equations)

    def of_equation(equation: Any) -> Any:
        if (function := nested(equation) or _replacement(equation)) is not None:
            return equation.replace(primitive=_stand_in, params={"function": function})
        return jaxprs.with_inner(equation, of_jaxpr)

    return of_jaxpr(jaxpr)


_stand_in = core.Primitive("jaxfw_stand_in")
_stand_in.multiple_results = True
_stand_in.def_impl(lambda *arrays, function: function(*arrays))
_stand_in.def_abstract_eval(
    lambda *avals, function: jax.make_jaxpr(function)(*avals).out_avals,
)
mlir.register_lowering(_stand_in, mlir.lower_fun(_stand_in.impl))


def _replacement(equation: Any) -> Flat | None:
    """None for an equation that a kernel takes as it is."""
    name, avals = equation.primitive.name, [u.aval for u in (*equation.invars, *equation.outvars)]
    for aval in avals:
        is_known = str(getattr(aval, "dtype", None)) in _DTYPES and isinstance(aval.size, int)
        if not is_known or (aval.size > _MOST_ENTRIES and name not in _CALLS):
            raise UnfitError(f"{name} has a {aval}")
    if name == "jit" and equation.params["name"] in cells.NAMES:
        return _apart(equation.params["jaxpr"], avals[0].size)
    if name in _ALWAYS or (name == "reduce" and len(equation.outvars) > 1):
        return None
    if name in _MERGES and 0 < avals[0].size <= _MOST_REDUCED * avals[1].size:
        return lambda array: [_reduced(array, name, tuple(equation.params["axes"]))]
    if (name in _MERGES or name in _SHORT_ONLY) and avals[0].size <= _MOST_REDUCED:
        return None
    if name == "dot_general" and len({aval.dtype for aval in avals}) == 1:
        left, right, result = (aval.shape for aval in avals)
        return _product(left, right, result, equation.params["dimension_numbers"])
    raise UnfitError(f"{name} of {avals[0]}")


def _apart(access: Any, size: int) -> Flat:
    """From jax 0.12 XLA makes no kernel of a loop with independent reads of large arrays.

    It counts the whole array's size, but does not compare operations in different calls.
    """
    call = core.jaxpr_as_fun(access)
    if not _FALLS_BACK or size <= _FEW_ENTRIES:
        return call
    return lambda *arrays: set_xla_metadata(jax.jit(call)(*arrays), inlineable="false")


def _reduced(array: Array, kind: str, axes: tuple[int, ...]) -> Array:
    """XLA cuts a lone reduction into several loops. One of a pair of arrays stays a single loop."""
    dtype, merge = array.dtype, _MERGES[kind]
    if dtype.kind == "f":
        least, most = -np.inf, np.inf
    else:
        least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    start = {"reduce_max": least, "reduce_min": most, "reduce_and": -1}.get(kind, 0)

    def merge_pairs(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, Array]:
        # The result reads the flags, which are all False, or XLA would drop them.
        return lax.select(b[1], a[0], merge(a[0], b[0])), a[1] | b[1]

    pair, starts = (array, lax.full(array.shape, False)), (np.array(start).astype(dtype), np.False_)
    return lax.reduce(pair, starts, merge_pairs, axes)[0]


def _product(left: tuple, right: tuple, result: tuple, dimensions: Any) -> Flat | None:
    """A kernel has products with a vector. One of two matrices becomes a loop of those."""
    if 0 in (*left, *right):
        return lambda a, _: [jnp.zeros(result, a.dtype)]
    summed, batches = dimensions
    count, length = (math.prod(left[axis] for axis in own[0]) for own in (batches, summed))
    rows, columns = (math.prod(own) // (count * length) for own in (left, right))

    def arranged(*arrays: Array) -> list[Array]:
        """Each as (count, length, rows or columns)."""
        leading = [(*first, *second) for first, second in zip(batches, summed, strict=True)]
        pairs = zip(arrays, leading, strict=True)
        return [
            jnp.moveaxis(u, own, range(len(own))).reshape(count, length, -1) for u, own in pairs
        ]

    def of_vectors(*arrays: Array) -> Sequence[Array]:
        return [_reduced(lax.mul(*arranged(*arrays)), "reduce_sum", (1,)).reshape(result)]

    def of_pair(pair: Sequence[Array]) -> Array:
        few, many = pair if rows <= columns else pair[::-1]
        laid_out = (layout := Layout.of(many)).applied(many)
        product = lax.map(lambda u: layout.product(laid_out, 0, u, 0), few.T)
        return product if rows <= columns else product.T

    if rows == columns == 1 and length <= _MOST_REDUCED:
        return of_vectors
    if count == 1 and min(rows, columns) == 1 < max(rows, columns):
        return None
    if max(rows, columns) == 1 or count * rows * length * columns > _MOST_MULTIPLIED:
        raise UnfitError(f"a product of {left} and {right}")
    return lambda *arrays: [lax.map(of_pair, arranged(*arrays)).reshape(result)]
