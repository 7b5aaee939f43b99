"""A problem: an objective over a set, and the Frank-Wolfe gap that certifies a point."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw import inputs, reductions, trees
from jaxfw.objectives import Objective, smooth
from jaxfw.sets.base import Atom, Set
from jaxfw.sets.foreign import as_set
from jaxfw.sets.free import Free
from jaxfw.sets.products import Product, factors_of
from jaxfw.trees import Node, Tree, static


class Linearisation(Node):
    """The objective at a point, with the oracle's answer to its gradient."""

    value: Array  # Without the set's penalty.
    gradient: Tree
    image: Tree
    atom: Atom
    gap: Array


class Problem(Node):
    """Minimise ``objective`` over ``domain``.

    The problem computes in the dtype of the objective's numbers, or of the set's if it has none.

    Args:
        objective: one of ``fw.objectives``, or a pure function of x that returns a scalar.
        domain: one of ``fw.sets``, any object with a ``shape`` and a method ``lmo(g)``, or a
            pytree of those. There, ``None`` stands for free variables.

    >>> import jax.numpy as jnp, jaxfw as fw
    >>> problem = fw.Problem(lambda x: jnp.sum(x**2), fw.sets.Simplex(2))
    >>> float(problem.value([1, 0])), float(problem.gap([1, 0]))
    (1.0, 2.0)
    """

    objective: Objective
    domain: Set
    dtype: Any = static()

    def __init__(self, objective: Any, domain: Any) -> None:
        if not isinstance(objective, Objective):
            inputs.require(
                callable(objective),
                "objective must be one of fw.objectives or a function of x, "
                f"not {type(objective).__name__}.",
            )
            objective = smooth(objective)
        domain = as_set(domain, "domain")
        dtype = objective.dtype or _dtype_of_function(objective, domain)
        entries = trees.size(point := domain.template(dtype))
        inputs.require(
            objective.dimension is None
            or (objective.dimension == entries and hasattr(point, "shape")),
            f"objective takes an array of {objective.dimension} entries, but domain has shape "
            f"{domain.shape}. Give the set one entry for each column of the data.",
        )
        self._fill(objective=objective, domain=domain.bind(objective), dtype=dtype)

    def shaped_like(self, x: Any, name: str = "x") -> "Problem":
        """The problem with the shapes of its ``None`` leaves taken from a point."""
        if not _lacks_shapes(self.domain):
            return self
        inputs.require(
            x is not None,
            f"{name} is needed, as the domain's None leaves have no shape. Or use fw.sets.Free.",
        )
        factors, structure = factors_of(self.domain)

        def shaped(factor: Set, part: Any) -> Any:
            if factor.shape is not None:
                return factor
            return jax.tree.map(lambda u: Free(np.shape(u)), part, is_leaf=inputs.is_number_list)

        shaped_factors = map(shaped, factors, self._cut(structure, x, name))
        return self.replace(domain=Product(structure.unflatten(shaped_factors)))

    def _cut(self, structure: Any, x: Any, name: str) -> list[Any]:
        try:
            return structure.flatten_up_to(x)
        except ValueError:
            raise ValueError(f"{name} must be a pytree like {self.domain.shape}.") from None

    def as_point(self, x: Any, name: str = "x") -> Tree:
        """A user's point as arrays of the set's shapes.

        Where no data fixes the dtype, a point given as floating arrays keeps its own.
        """
        template = self.domain.template(self.dtype)
        structure: Any = jax.tree.structure(template)
        leaves = self._cut(structure, x, name)
        own = trees.dtype_of([leaf for leaf in leaves if not inputs.is_weak(leaf)])
        dtype = self.dtype if self.objective.dtype or own is None else inputs.float_dtype(own)
        x = structure.unflatten([inputs.as_floats(leaf, name, dtype) for leaf in leaves])
        inputs.require(
            trees.shapes(x) == trees.shapes(template),
            f"{name} has shape {trees.shapes(x)}, but the set has shape {self.domain.shape}.",
        )
        return x

    def value(self, x: Any) -> Array:
        """The objective at ``x``, with the set's penalty if it has one."""
        problem, x = self._at(x)
        return problem.objective.value(x) + problem.domain.penalty(x)

    def gap(self, x: Any) -> Array:
        """``max ⟨∇f(x), x − s⟩`` over the set.

        At a feasible point of a convex problem, it bounds ``value − optimum`` from above.
        """
        problem, x = self._at(x)
        return problem.linearise(x).gap

    def _at(self, x: Any) -> tuple["Problem", Tree]:
        problem = self.shaped_like(x)
        x = problem.as_point(x)
        return trees.cast(problem, trees.dtype_of(x)), x

    def is_valid(self) -> Array:
        return jnp.logical_and(self.objective.is_valid(), self.domain.is_valid())

    @jax.jit
    def lipschitz(self) -> Array | None:
        """A Lipschitz constant of the gradient on the set, if the objective can find one."""
        problem = trees.cast(self, self.dtype)
        return problem.objective.lipschitz(problem.domain.reach(self.dtype))

    @functools.partial(jax.jit, static_argnames="everywhere")
    def row_lipschitz(self, everywhere: bool = False) -> tuple[Array, Any] | None:
        """The same for each row of a finite sum, and for the term that they share."""
        problem: Any = trees.cast(self, self.dtype)
        return problem.objective.row_lipschitz(
            None if everywhere else problem.domain.reach(self.dtype)
        )

    def linearise(self, x: Tree, image: Tree = None) -> Linearisation:
        """One full gradient and one call of the oracle."""
        at_x = self.objective.evaluate(x, image)
        atom, gap = gap_to(self.domain, x, at_x.gradient)
        return Linearisation(at_x.value, at_x.gradient, at_x.image, atom, gap)


def gap_to(domain: Set, x: Tree, gradient: Tree) -> tuple[Atom, Array]:
    """The oracle's atom, and the gap that it certifies."""
    atom, error = domain.oracle(gradient)
    vertex = domain.expand(atom)
    fall, size = reductions.dot_and_size(gradient, trees.subtract(x, vertex))
    gap = fall + (domain.penalty(x) - domain.penalty(vertex)) + error
    # A sum that cancels to less than its rounding error proves no more than that error.
    return atom, jnp.maximum(gap, trees.epsilon(x) * size)


def _lacks_shapes(domain: Set) -> bool:
    return any(factor.shape is None for factor in factors_of(domain)[0])


@jax.jit
def _value(objective: Objective, x: Tree) -> Array:
    return trees.cast(objective, trees.dtype_of(x)).value(x)


def _dtype_of_function(objective: Objective, domain: Set) -> Any:
    """Trace the function once, to check its shapes and to see what it closes over."""

    def dtype_of(tree: Tree) -> Any:
        return trees.dtype_of([u for u in jax.tree.leaves(tree) if not inputs.is_weak(u)])

    given = dtype_of(objective)
    dtype = inputs.float_dtype(given or dtype_of(domain))
    if _lacks_shapes(domain):
        return dtype
    try:
        with jax.numpy_dtype_promotion("standard"):
            traced = _value.trace(objective, domain.template(dtype))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"objective fails on a traced point of domain's shape {domain.shape}: {error}"
        ) from error
    return inputs.float_dtype(given or dtype_of(traced.jaxpr.consts) or dtype)
