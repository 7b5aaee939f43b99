"""Save a state with orbax, and go on from it in another process."""

import os
import pathlib
from typing import Any

import jax
import numpy as np

from jaxfw import extras, inputs, methods, trees
from jaxfw.problem import Problem
from jaxfw.solvers.base import Solver, State

__all__ = ["restore", "save"]

FORMAT = 1


def _orbax() -> Any:
    return extras.need("orbax.checkpoint", "checkpoints", "fw.checkpoints")


def _names(state: State) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(state))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def _kind(state: State) -> str:
    return type(state).__name__


def save(path: str | os.PathLike[str], state: State) -> None:
    """Write ``result.state`` to a new folder. It holds none of the problem's data.

    The folder is an orbax checkpoint of the state's arrays by name. Its metadata has the format's
    version and the capacity, which a run may have grown.

    >>> import tempfile, jaxfw as fw
    >>> solver = fw.pairwise(fw.Problem(lambda x: x @ x, fw.sets.Simplex(3)))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fw.checkpoints.save(f"{folder}/run", solver.step(solver.init()))
    ...     int(fw.checkpoints.restore(f"{folder}/run", solver).steps)
    1
    """
    inputs.require(
        isinstance(state, State), f"state must be a result.state, not {type(state).__name__}."
    )
    folder = pathlib.Path(path).absolute()
    inputs.require(not folder.exists(), f"path {folder} exists. Name a new folder.")
    arrays = dict(zip(_names(state), jax.tree.leaves(state), strict=True))
    facts = {"format": FORMAT, "kind": _kind(state), "capacity": state.capacity}
    facts["dtype"] = np.dtype(state.scale.dtype).name
    with _orbax().StandardCheckpointer() as checkpointer:
        stored = {name: u for name, u in arrays.items() if u.size}  # Orbax refuses empty arrays.
        checkpointer.save(folder, stored, custom_metadata={"jaxfw": facts})


def restore(path: str | os.PathLike[str], solver: Problem | Solver, x0: Any = None) -> State:
    """Read a state that ``save`` wrote, to pass as ``state=`` or ``warm_start=``.

    Args:
        path: its folder.
        solver: the problem or method that made it, built again.
        x0: any point, needed only if the domain has ``None`` leaves.
    """
    folder = pathlib.Path(path).absolute()
    inputs.require(folder.is_dir(), f"path {folder} is no folder. Pass the one given to save.")
    solver, relay = methods.solver_for(solver)
    solver = solver.shaped_like(x0)
    with _orbax().StandardCheckpointer() as checkpointer:
        found: Any = (folder / "_CHECKPOINT_METADATA").exists() and checkpointer.metadata(folder)
        facts: Any = found and (found.custom_metadata or {}).get("jaxfw")
        inputs.require(facts, f"path {folder} was not written by fw.checkpoints.save.")
        inputs.require(
            facts["format"] <= FORMAT, f"path has format {facts['format']}. Upgrade jaxfw."
        )
        dtype = np.dtype(facts["dtype"])
        inputs.require(
            inputs.float_dtype(dtype) == dtype,
            "path holds float64. Call jax.config.update('jax_enable_x64', True) first.",
        )
        if relay and facts["capacity"] is None:
            solver = relay.steps
        blank = solver.blank_state(dtype, solver.capacity_for(facts["capacity"] or 0))
        wanted = dict(zip(_names(blank), jax.tree.leaves(blank), strict=True))
        stored = found.item_metadata.tree
        inputs.require(
            (facts["kind"], facts["capacity"]) == (_kind(blank), blank.capacity)
            and _layout(stored) == _layout(wanted),
            "solver differs in method, options or shapes from the one whose state is at path.",
        )
        arrays = checkpointer.restore(folder, {name: _target(u) for name, u in stored.items()})
    leaves = (arrays.get(name, np.zeros(u.shape, u.dtype)) for name, u in wanted.items())
    return jax.tree.unflatten(jax.tree.structure(blank), leaves)


def _layout(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (tuple(u.shape), u.dtype) for name, u in arrays.items() if trees.size(u)}


def _target(stored: Any) -> jax.ShapeDtypeStruct:
    """Where an array goes: in the same pieces if it had any and the devices are there."""
    sharding = jax.device_put(0).sharding
    mesh_shape = getattr(stored.sharding, "shape", None)
    if mesh_shape is not None and np.prod(mesh_shape) == jax.device_count():
        sharding = stored.sharding.to_jax_sharding()
    return jax.ShapeDtypeStruct(stored.shape, stored.dtype, sharding=sharding)
