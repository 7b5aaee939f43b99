"""The one place where the platform chooses a schedule. The algorithms are the same on all.

A CPU wants narrow work. There a small function is one kernel, under vmap its instances take turns,
and large arrays are read in pieces. An accelerator wants wide work, as its host waits at each trip
of a loop. A direct call knows its platform from its data. Under the caller's jit both schedules
are traced, and the platform that the program is lowered for keeps its own.
"""

import functools
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from jaxfw._core import jaxprs, kernels, layouts, precision, trees
from jaxfw._core.instances import Levels, at_once, in_chunks, in_turn, over
from jaxfw._core.kernels import Flat
from jaxfw._core.trees import Tree

_CACHE_BYTES = 128 << 10  # Of a chunk's own arrays, which then fit a core's cache.
_LARGE_BYTES = 256 << 10  # Of an instance, whose kernels are then long enough by themselves.
_FEWEST, _MOST = 16, 256  # Instances: enough to vectorise, and few to wait for the slowest.

WIDE_BYTES = 256 << 20  # Of a piece of wide work: it fills any accelerator, and fits in any.

_NARROW, _WIDE = "narrow", "wide"
if (_asked := os.environ.get("JAXFW_SCHEDULE") or None) not in (None, _WIDE):
    raise ValueError(f"JAXFW_SCHEDULE is {_asked!r}. Set it to {_WIDE!r}, or unset it.")
# The schedule, where it is known while tracing. JAX keeps the traces of each value apart.
_known = jax.make_user_context(_asked)


def as_on_accelerator() -> AbstractContextManager[None]:
    """Take an accelerator's schedules on any device, as ``JAXFW_SCHEDULE=wide`` does throughout."""
    return _known(_WIDE)


def platform_of(tree: Tree) -> str:
    """Where a jitted call on concrete arguments runs: with a committed array, or by default."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not trees.is_traced(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform
    default = jax.default_device.value
    return getattr(default, "platform", default) or jax.default_backend()


def known_to_run_on(platform: str) -> AbstractContextManager[None]:
    """For tracing a program whose platform is known, so that only its schedule is traced."""
    return _known(_known.value or (_NARROW if platform == "cpu" else _WIDE))


def runs_wide(tree: Tree) -> bool:
    """Whether a call on these arrays takes an accelerator's schedule, as far as can be told now."""
    return _known.value == _WIDE if _known.value else platform_of(tree) != "cpu"


def by_platform(narrow: Callable[[], Tree], wide: Callable[[], Tree]) -> Tree:
    """One result in two ways: in pieces that suit a CPU's cache, or in few trips of any loop."""
    if _known.value is None:
        return lax.platform_dependent(cpu=narrow, default=wide)
    return wide() if _known.value == _WIDE else narrow()


def by_float64(has_bits: Callable[[], Tree], is_a_pair: Callable[[], Tree]) -> Tree:
    """A TPU holds a float64 as a pair of float32, whose bits it cannot read as one integer."""
    if _known.value == _NARROW:
        return has_bits()
    return lax.platform_dependent(tpu=is_a_pair, default=has_bits)


def map_rows(function: Callable[[Tree], Tree], stack: Tree, bytes_each: int) -> Tree:
    """``lax.map``. An accelerator takes as many rows at once as fit, at ``bytes_each`` of work."""

    def wide() -> Tree:
        if (count := max(WIDE_BYTES // max(bytes_each, 1), 1)) >= trees.length(stack):
            return jax.vmap(function)(stack)
        return lax.map(function, stack, batch_size=count)

    return by_platform(lambda: lax.map(function, stack), wide)


def scheduled(
    compute: Callable[[], Tree],
    wide: Callable[[], Tree] | None = None,
    together: bool = False,
    frozen: bool = False,
) -> Tree:
    """``compute()``. Under a derivative it runs the plain way.

    Args:
        compute: what a CPU runs. Its instances can branch, and loop for as long as each needs.
        wide: the same result by few operations on whole arrays, for any other device.
        together: whether on a CPU instances gain from plain vmap, if they cannot be one kernel.
        frozen: whether to stop the derivatives in all that it reads.
    """
    if is_wide := _known.value == _WIDE:
        compute, wide = wide or compute, None
    traced, (shapes, _) = jax.make_jaxpr(lambda: (compute(), wide and wide()), return_shape=True)()
    arrays, structure, whole = traced.consts, jax.tree.structure(shapes), traced.jaxpr
    count, inputs = len(jax.tree.leaves(shapes)), [*whole.constvars, *whole.invars]
    narrow, broad = (
        jaxprs.program(inputs, outputs, whole.eqns, whole)
        for outputs in (whole.outvars[:count], whole.outvars[len(whole.outvars) - count :])
    )
    arrays = lax.stop_gradient(arrays) if frozen else arrays
    if is_wide or whole.effects:  # Such as a print in a user's function.
        return jax.tree.unflatten(structure, jaxprs.evaluate(broad, *arrays))
    options = {"jaxpr": narrow, "wide": broad if wide else narrow, "together": together}
    return jax.tree.unflatten(structure, _scheduled.bind(*arrays, levels=(), **options))


def in_sequence(scalar: Callable[[], Tree], wide: Callable[[], Tree]) -> Tree:
    """``by_platform`` for ``scheduled`` scalar loops, which only a kernel runs fast."""
    may_be_plain = trees.may_be_sharded() or not _makes_kernels()
    return (scheduled if may_be_plain else by_platform)(scalar, wide)


def _makes_kernels() -> bool:
    return os.environ.get("JAXFW_ONE_KERNEL") != "0"


def _plain(*arrays: Array, wide: Any, levels: Levels, **_: Any) -> Sequence[Array]:
    return over(wide, levels, at_once)(*arrays)


def _on_one_cpu(
    *given: Array, jaxpr: Any, levels: Levels, together: bool, **_: Any
) -> Sequence[Array]:
    jaxpr, levels, arrays = _after_shared_work(jaxpr, levels, given)
    own = [u for u, *owners in zip(jaxpr.invars, *levels, strict=True) if any(owners)]
    each, results = (trees.nbytes([u.aval for u in some]) for some in (own, jaxpr.outvars))
    shared = trees.nbytes([u.aval for u in jaxpr.invars]) - each
    try:
        whole = _as_kernel(jaxpr, levels[-1:])
        length = _CACHE_BYTES // max(each + results, 1)
    except kernels.UnfitError:
        if not (levels and together) or each > max(_LARGE_BYTES, shared):
            return over(jaxpr, levels, in_turn)(*arrays)
        # Shared data is read once for each chunk, so much of it asks for long ones.
        length = np.clip(max(_CACHE_BYTES, shared) // max(each + results, 1), _FEWEST, _MOST)
        whole = over(jaxpr, levels[-1:], at_once)
    if levels:
        whole = in_chunks(whole, levels[-1], max(int(length), 1))
    return functools.reduce(in_turn, reversed(levels[:-1]), whole)(*arrays)


def _as_kernel(jaxpr: Any, levels: Levels) -> Flat:
    """For at most one vmap. It raises an ``UnfitError`` if the program cannot be a kernel."""
    jaxpr, extra = layouts.with_laid_out_arguments(_inlined(jaxpr))
    levels = tuple((*(owners[u.place] for u in extra), *owners) for owners in levels)
    kernel = kernels.as_one_kernel(over(kernels.fitted(jaxpr, _within_kernel), levels, in_turn))
    return lambda *arrays: kernel(*(u.layout.applied(arrays[u.place]) for u in extra), *arrays)


def _inlined(jaxpr: Any) -> Any:
    """Within a kernel, a scheduled function that no vmap divides is a plain call."""

    def of_equation(equation: Any) -> Any:
        if equation.primitive is not _scheduled or equation.params["levels"]:
            return jaxprs.with_inner(equation, _inlined)
        return jaxprs.as_call(equation, core.ClosedJaxpr(_inlined(equation.params["jaxpr"]), ()))

    return jaxprs.with_equations(jaxpr, list(map(of_equation, jaxpr.eqns)))


def _lower_for_cpu(context: Any, *arrays: Any, **options: Any) -> Any:
    """XLA could not divide a loop over the instances among several devices."""
    axes = context.module_context.axis_context
    mesh = getattr(axes, "mesh", None)
    is_manual = mesh is not None and set(mesh.axis_names) <= set(axes.manual_axes)
    is_alone = is_manual or getattr(axes, "num_devices", None) == 1
    schedule = _on_one_cpu if is_alone and _makes_kernels() else _plain
    name = "wide" if schedule is _plain else "jaxpr"
    options[name] = precision.jaxpr_for_cpu(_narrow_branches(options[name]))
    return mlir.lower_fun(schedule)(context, *arrays, **options)


def _narrow_branches(jaxpr: Any) -> Any:
    """The program without other platforms' branches, which could keep it from being a kernel."""

    @functools.cache
    def of_jaxpr(jaxpr: Any) -> Any:
        return jaxprs.with_equations(jaxpr, list(map(of_equation, jaxpr.eqns)))

    def of_equation(equation: Any) -> Any:
        if platforms := equation.params.get("branches_platforms"):
            own = (i for i, names in enumerate(platforms) if names is None or "cpu" in names)
            if (index := next(own, None)) is not None:
                branch = equation.params["branches"][index]
                equation = jaxprs.as_call(equation.replace(invars=equation.invars[1:]), branch)
        return jaxprs.with_inner(equation, of_jaxpr)

    return of_jaxpr(jaxpr)


def _within_kernel(equation: Any) -> Flat | None:
    if equation.primitive is not _scheduled:
        return None
    jaxpr = kernels.fitted(equation.params["jaxpr"], _within_kernel)
    return over(jaxpr, equation.params["levels"], in_turn)


def _after_shared_work(
    jaxpr: Any, levels: Levels, arrays: Sequence[Array]
) -> tuple[Any, Levels, Sequence[Array]]:
    """Do once what no instance bears on. Returns the rest of the program, and its arguments."""
    if not levels:
        return jaxpr, levels, arrays

    def once(equation: Any) -> Any:
        if equation.primitive is not _scheduled:
            return equation
        return equation.replace(params=equation.params | {"jaxpr": equation.params["wide"]})

    given = [
        None if any(owners) else lambda u=u: u for u, *owners in zip(arrays, *levels, strict=True)
    ]
    rest, done = jaxprs.without_shared_work(jaxpr, given, once)
    return rest, tuple((False,) * len(done) + owners for owners in levels), [*done, *arrays]


def _eagerly(*arrays: Array, **options: Any) -> Sequence[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_scheduled.bind, **options))(*arrays)


def _shapes(*avals: Any, jaxpr: Any, levels: Levels, **_: Any) -> list[Any]:
    outputs = [u.aval for u in jaxpr.outvars]
    for depth, owners in reversed(list(enumerate(levels))):
        place = owners.index(True)
        size = avals[place].shape[sum(outer[place] for outer in levels[:depth])]
        outputs = [core.unmapped_aval(size, 0, aval) for aval in outputs]
    return outputs


def _batched(arrays: Sequence[Array], axes: Sequence[Any], *, levels: Levels, **rest: Any) -> Any:
    owners = tuple(axis is not None for axis in axes)
    pairs = zip(arrays, axes, strict=True)
    arrays = [u if axis is None else jnp.moveaxis(u, axis, 0) for u, axis in pairs]
    outputs = _scheduled.bind(*arrays, levels=(owners, *levels), **rest)
    return outputs, [0] * len(outputs)


def _derivative(arrays: Sequence[Array], changes: Sequence[Any], **options: Any) -> Any:
    moving = [place for place, u in enumerate(changes) if not isinstance(u, ad.Zero)]

    def of_moving(*own: Array) -> Sequence[Array]:
        given = dict(zip(moving, own, strict=True))
        return _plain(*(given.get(place, u) for place, u in enumerate(arrays)), **options)

    return jax.jvp(of_moving, [arrays[i] for i in moving], [changes[i] for i in moving])


def _pruned(used: list[bool], *given: Any) -> tuple[list[bool], Any]:
    """XLA keeps all of a kernel's results, and a batch of unused states is long to write."""
    equation = given[-1]  # From jax 0.12 there is another argument before it.
    if not any(used):
        return [False] * len(equation.invars), None

    def kept(variables: Sequence[Any]) -> list[Any]:
        return [u for u, is_used in zip(variables, used, strict=True) if is_used]

    programs = {name: equation.params[name] for name in ("jaxpr", "wide")}
    pruned = {
        name: jaxprs.program(u.invars, kept(u.outvars), u.eqns, u) for name, u in programs.items()
    }
    new = equation.replace(outvars=kept(equation.outvars), params=equation.params | pruned)
    return [True] * len(equation.invars), new


_scheduled = core.Primitive("jaxfw_scheduled")
_scheduled.multiple_results = True
_scheduled.def_impl(_eagerly)
_scheduled.def_abstract_eval(_shapes)
batching.primitive_batchers[_scheduled] = _batched
ad.primitive_jvps[_scheduled] = _derivative
pe.dce_rules[_scheduled] = _pruned
mlir.register_lowering(_scheduled, mlir.lower_fun(_plain))
mlir.register_lowering(_scheduled, _lower_for_cpu, platform="cpu")
