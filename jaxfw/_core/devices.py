"""Options for XLA, and sharded arrays, whose work it partitions if nothing here prevents that."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxfw._core import trees
from jaxfw._core.trees import Tree


def is_sharded(tree: Tree) -> bool:
    """Whether some concrete array is sharded."""
    arrays = (u for u in jax.tree.leaves(tree) if isinstance(u, jax.Array))
    return any(not trees.is_traced(u) and not u.is_fully_replicated for u in arrays)


def _is_explicit(mesh: Any) -> bool:
    return AxisType.Explicit in getattr(mesh, "axis_types", ())


def _automatic_mesh(mesh: Any) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def _relabelled(tree: Tree, old: Callable[[Any], bool], new: Callable[[Any], Mesh]) -> Tree:
    def of_leaf(leaf: Any) -> Any:
        sharding = None if trees.is_traced(leaf) else getattr(leaf, "sharding", None)
        if not (isinstance(sharding, NamedSharding) and old(sharding.mesh)):
            return leaf
        return jax.device_put(leaf, NamedSharding(new(sharding.mesh), sharding.spec))

    leaves, structure = jax.tree.flatten(tree)
    moved = list(map(of_leaf, leaves))
    return tree if all(map(operator.is_, leaves, moved)) else jax.tree.unflatten(structure, moved)


def left_to_xla(tree: Tree) -> Tree:
    """The same pieces on a mesh with automatic axes, unless the caller has set an explicit one."""
    if _is_explicit(jax.sharding.get_abstract_mesh()):
        return tree
    return _relabelled(tree, _is_explicit, _automatic_mesh)


@contextlib.contextmanager
def automatic_axes() -> Iterator[Callable[[Tree], Tree]]:
    """Set aside the caller's explicit mesh. It yields what takes results back there."""
    if not _is_explicit(jax.sharding.get_abstract_mesh()):
        yield lambda tree: tree
        return
    mesh = jax.sharding.get_mesh()
    with jax.set_mesh(automatic := _automatic_mesh(mesh)):
        yield functools.partial(_relabelled, old=lambda m: m == automatic, new=lambda _: mesh)


def call_traced(function: Callable[..., Tree], *args: Tree) -> Tree:
    """``function(*args)`` with automatic axes. Under explicit ones its results are replicated."""
    meshes = [jax.typeof(u).sharding.mesh for u in jax.tree.leaves(args)]
    mesh = next(filter(_is_explicit, [jax.sharding.get_abstract_mesh(), *meshes]), None)
    if mesh is None:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)


def agreed(*numbers: float) -> list[Any]:
    """The largest of each number over the processes, so that they all decide alike."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(np.array(numbers, np.float32)).max(axis=0).tolist()


def is_outermost() -> bool:
    """Whether no jit, vmap or grad is at work, under which a closure could hold traced numbers."""
    state = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return state == core.get_opaque_trace_state()


class Tuning(NamedTuple):
    """What is known of a program that bears on how it is best compiled for a CPU."""

    is_small: bool  # Its kernels lose more by waking a thread than they gain from it.
    is_brief: bool = False  # It runs for so short a time that optimising it is never repaid.
    scatters: bool = False
    is_sequential: bool = False  # Nearly all of it is scalar loops on short vectors, in kernels.


def cpu_options(tuning: Tuning) -> dict[str, str | bool | int]:
    """XLA options that suit one program, which JAX allows only outside any other jit."""
    options: dict[str, str | bool | int] = {}
    skipped = []
    if tuning.is_small:
        skipped.append("cpu-parallel-task-assigner")
        options["xla_cpu_multi_thread_eigen"] = False
    # The older emitters take a third less time and memory to compile, but scatter slowly.
    if jax.__version_info__ < (0, 11) and not tuning.scatters:
        options["xla_cpu_use_fusion_emitters"] = False
    if tuning.is_brief or tuning.is_sequential:
        skipped += ["while-loop-invariant-code-motion", "simplify-while-loops"]
        options["xla_backend_optimization_level"] = 0 if tuning.is_brief else 1
    if tuning.is_sequential:  # Each loop within a kernel would also be compiled by itself.
        skipped += ["small-while-loop-hoisting", "while-loop-constant-sinking"]
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})
