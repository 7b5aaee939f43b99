"""Matrices in the layout in which a CPU kernel multiplies them fast.

XLA takes a row a vector register at a time, and what is left of it one entry at a time. So a
product with ten columns can take ten times as long as one with their transpose.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxfw._core import jaxprs, precision, trees

_REGISTER_BYTES = 32
_LEFTOVER_COST = 16  # Of an entry that is left over, in entries of a whole register.
_FEWEST_LEFTOVERS = 64  # In all rows. Fewer cost less than padding the vector.


@dataclasses.dataclass(frozen=True)
class Layout:
    """A matrix with its rows along its longer side, and padded to whole registers."""

    transposes: bool
    padding: int

    @classmethod
    def of(cls, matrix: Any) -> "Layout":
        """It changes nothing where the gain would be small."""
        (rows, columns), lanes = matrix.shape, max(_REGISTER_BYTES // matrix.dtype.itemsize, 1)
        left = columns % lanes
        if _LEFTOVER_COST * left <= columns or rows * left < _FEWEST_LEFTOVERS:
            return cls(False, 0)
        return cls(rows > columns, -max(rows, columns) % lanes)

    def applied(self, matrices: Array) -> Array:
        return self._padded(matrices.mT if self.transposes else matrices, -1)

    def product(self, laid_out: Array, summed: int, other: Array, other_summed: int) -> Array:
        """The sum over an axis of the plain matrix and one of ``other``, whose rest comes first."""
        summed ^= self.transposes
        other = self._padded(other, other_summed) if summed == 1 else other
        axes = (((other_summed,), (summed,)), ((), ()))
        result = lax.dot_general(other, laid_out, axes, precision.of_dtype(other.dtype))
        return result if summed == 1 else result[..., : result.shape[-1] - self.padding]

    def _padded(self, array: Array, axis: int) -> Array:
        widths = [(0, 0, 0)] * array.ndim
        widths[axis] = (0, self.padding, 0)
        return lax.pad(array, array.dtype.type(0), widths) if self.padding else array


@dataclasses.dataclass(frozen=True)
class Argument:
    """One of a program's arguments, in another layout."""

    place: int
    layout: Layout
    aval: Any


def with_laid_out_arguments(jaxpr: Any) -> tuple[Any, list[Argument]]:
    """A program whose products read its matrix arguments from further ones, and what those are.

    They come before its own. Each is laid out once, however deep in loops its products are.
    """

    def laid_out(place: int, aval: Any) -> Argument | None:
        if aval.ndim != 2 or not trees.is_float(aval) or not isinstance(aval.size, int):
            return None
        layout = Layout.of(aval)
        shape = jax.eval_shape(layout.applied, aval).shape
        is_changed = layout.transposes or layout.padding
        return Argument(place, layout, aval.update(shape=shape)) if is_changed else None

    return _rewritten(jaxpr, [laid_out(i, u.aval) for i, u in enumerate(jaxpr.invars)])


def _rewritten(program: Any, given: Sequence[Argument | None]) -> tuple[Any, list[Argument]]:
    jaxpr = program if isinstance(program, core.Jaxpr) else program.jaxpr
    if jaxpr.constvars:
        return program, []
    known = dict(zip(map(id, jaxpr.invars), given, strict=True))
    equations, variables = [], dict[Argument, Any]()
    for equation in jaxpr.eqns:
        inputs = [known.get(id(u)) for u in equation.invars]
        own, read = list[Any](), list[Argument]()
        if any(inputs) and equation.primitive.name == "dot_general":
            equation, own, read = _product(equation, inputs)
        elif any(inputs):
            equation, own, read = jaxprs.with_more_arguments(equation, inputs, _rewritten)
        same = {id(u): variables.setdefault(which, u) for u, which in zip(own, read, strict=True)}
        equations.append(equation.replace(invars=[same.get(id(u), u) for u in equation.invars]))
    if not variables:
        return program, []
    arguments = [*variables.values(), *jaxpr.invars]
    return jaxprs.program(arguments, jaxpr.outvars, equations, jaxpr), list(variables)


def _product(equation: Any, inputs: Sequence[Any]) -> tuple[Any, list[Any], list[Argument]]:
    summed, (batches, _) = equation.params["dimension_numbers"]
    avals = [u.aval for u in (*equation.invars, *equation.outvars)]
    side = int(avals[1].size > avals[0].size)  # A kernel loops over the smaller one.
    argument, is_mixed = inputs[side], len({u.dtype for u in avals}) > 1
    if argument is None or batches or len(summed[0]) != 1 or is_mixed:
        return equation, [], []

    @jax.make_jaxpr
    def product(laid_out: Array, other: Array) -> Array:
        result = argument.layout.product(laid_out, summed[side][0], other, summed[1 - side][0])
        return result if side else jnp.moveaxis(result, -1, 0)

    variable, other = core.Var(argument.aval), equation.invars[1 - side]
    new = jaxprs.as_call(
        equation.replace(invars=[variable, other]), product(argument.aval, other.aval)
    )
    return new, [variable], [argument]
