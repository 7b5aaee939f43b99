"""Any object with ``shape`` and ``lmo``, as a set."""

import copy
import numbers
from typing import Any

import jax
from jax import Array

from jaxfw import inputs
from jaxfw.sets.base import Set
from jaxfw.trees import Tree


@jax.tree_util.register_static
class _Snapshot:
    """An object that is no pytree. Each snapshot compiles anew, as the object may have changed."""

    def __init__(self, original: Any) -> None:
        self.original = copy.copy(original)


class Foreign(Set):
    held: Any

    @property
    def shape(self) -> Any:
        shape = self._inner.shape
        return (shape,) if isinstance(shape, numbers.Integral) else shape

    @property
    def _inner(self) -> Any:
        return self.held.original if isinstance(self.held, _Snapshot) else self.held

    def offers(self, method: str) -> bool:
        return hasattr(self, method) and hasattr(self._inner, method)

    def lmo(self, g: Tree) -> Tree:
        return self._inner.lmo(g)

    def contains(self, x: Tree) -> Array:
        return self._inner.contains(x)

    def project(self, x: Tree) -> Tree:
        return self._inner.project(x)

    def diameter(self) -> Array:
        return self._inner.diameter()


def as_set(value: Any, name: str) -> Set:
    inputs.require(
        hasattr(value, "shape") and hasattr(value, "lmo"),
        f"{name} must be one of fw.sets, or have a shape and a method lmo(g), "
        f"which {type(value).__name__} lacks.",
    )
    if isinstance(value, Set):
        return jax.tree.map(lambda u: inputs.as_data(u, name) if type(u) is float else u, value)
    is_pytree = not isinstance(value, tuple) and not jax.tree_util.all_leaves([value])
    return Foreign(value if is_pytree else _Snapshot(value))
