"""Matrix completion under a bound on the nuclear norm."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._core import DType, MatrixLike, Node, Numbers, compiling, devices, inputs, trees
from jaxfw._numerics import matrices
from jaxfw._numerics.curvature import Curvature
from jaxfw._numerics.matrices.pattern import Pattern
from jaxfw._parts.active_set import ActiveSet
from jaxfw.objectives.abilities import Traits
from jaxfw.objectives.base import Objective
from jaxfw.problem import Problem
from jaxfw.sets.observed import ObservedBall

_PREDICTED_AT_ONCE = 1 << 12  # Their rows of the factors stay in the cache.


class _Misfit(Objective):
    """``½‖x − observed‖²``."""

    observed: Array

    is_quadratic = True
    traits = Traits(has_unit_hessian=True)

    @property
    def dimension(self) -> int:
        return len(self.observed)

    @property
    def dtype(self) -> DType:
        return self.observed.dtype

    def value(self, x: Array) -> Array:
        return jnp.sum((x - self.observed) ** 2) / 2

    def hessian_times(self, x: Array, image: None, vector: Array) -> Array:
        return vector

    def curvature(self, x: Array, image: None) -> Curvature:
        # A prediction sums products of factors, so a small one has the rounding of a large one.
        return Curvature(jnp.ones_like(x), jnp.full_like(x, jnp.max(jnp.abs(self.observed))))

    def lipschitz(self, reach: Array | None = None) -> Array:
        return jnp.ones((), self.dtype)

    def lower_bound(self) -> Array:
        return jnp.zeros((), self.dtype)


def matrix_completion(observed: MatrixLike, radius: Numbers) -> Problem:
    """Minimise ``½ Σ (Xᵢⱼ − observedᵢⱼ)²`` over the stored entries, with ``‖X‖* <= radius``.

    X is never formed. x is (entries,), its values at the stored entries in order of rows and then
    of columns, and ``low_rank_model`` gives its factors. For an intercept, centre the values first.

    Args:
        observed: a SciPy or JAX sparse (m, n) matrix. A stored zero is an observation. Its dtype is
            that of the problem.
        radius: at least 0.

    >>> import scipy.sparse, jaxfw as fw
    >>> seen = scipy.sparse.coo_array(([2.0, 2.0, 2.0], ([0, 0, 1], [0, 1, 0])))
    >>> problem = fw.applications.matrix_completion(seen, radius=1)
    >>> model = fw.applications.low_rank_model(problem, fw.solve(problem))
    >>> model.singular_values.round(3).tolist()
    [1.0]
    """
    stored = _stored_entries(observed)
    values = inputs.as_floats(stored.data[: stored.nnz], "observed")
    domain = ObservedBall((stored.nnz,), inputs.as_radius(radius), Pattern.of(stored))
    return Problem(_Misfit(values), domain)


def _stored_entries(observed: Any) -> Any:
    from scipy import sparse

    given = matrices.as_scipy(observed, "observed")
    inputs.require(
        given is not None and not hasattr(observed, "iloc"),
        "observed must be a sparse matrix, as a dense one cannot say which entries were seen. Pass "
        "scipy.sparse.coo_array((values, (rows, columns)), shape).",
    )
    inputs.require(
        given.format not in ("dia", "bsr"),
        f"observed has the format {given.format}, whose padding would count as zeros that were "
        "seen. Pass a coo_array or a csr_array.",
    )
    inputs.require(
        given.ndim == 2 and given.nnz,
        f"observed must be a matrix with at least one stored entry, not {given!r}.",
    )
    inputs.require(given.dtype.kind in "biuf", f"observed must be real, not {given.dtype}.")
    if given.format == "csr" and given.has_canonical_format:
        return given
    listed = sparse.coo_array(given)
    stored = sparse.csr_array(listed, copy=True)
    stored.sum_duplicates()
    if stored.nnz < listed.nnz:
        places = np.sort(listed.row.astype(np.int64) * listed.shape[1] + listed.col)
        row, column = divmod(int(places[np.argmax(np.diff(places) == 0)]), listed.shape[1])
        raise ValueError(
            f"observed has entry ({row}, {column}) more than once. Pass one, such as the mean."
        )
    return stored


class LowRankModel(Node):
    """The matrix ``left @ diag(singular_values) @ right.T``.

    Under jit the rank is the capacity, and the singular values that are not needed are 0.

    Attributes:
        left: (m, rank), with orthonormal columns.
        singular_values: (rank,), the largest first.
        right: (n, rank), with orthonormal columns.
    """

    left: Array
    singular_values: Array
    right: Array

    def predict(self, rows: Numbers, columns: Numbers) -> Array:
        """The entries at integer ``rows`` and ``columns``, which broadcast against each other.

        A traced index that is out of range gives NaN.
        """
        rows = _as_indices(rows, "rows", self.left.shape[-2])
        columns = _as_indices(columns, "columns", self.right.shape[-2])
        try:
            np.broadcast_shapes(rows.shape, columns.shape)
        except ValueError:
            raise ValueError(
                f"rows has shape {rows.shape} and columns {columns.shape}. Pass one of each for "
                "every entry."
            ) from None
        if (
            known := inputs.concrete(self.left, self.singular_values, self.right, rows, columns)
        ) is None:
            return _entries(self, rows, columns)
        return jax.device_put(_entries_on_host(*known))


def _as_indices(given: Numbers, name: str, count: int) -> Any:
    indices = inputs.as_numbers(given, name)
    inputs.require(
        indices.dtype.kind in "iu" or not indices.size,
        f"{name} must be integers, not {indices.dtype}.",
    )
    if known := inputs.concrete(indices):
        wrong = known[0][(known[0] < 0) | (known[0] >= count)]
        inputs.require(
            not len(wrong), f"{name} has {wrong[:5]}. Pass indices from 0 to {count - 1}."
        )
        return known[0].astype(np.int32)
    return indices


def _entries_on_host(left: Any, values: Any, right: Any, *indices: Any) -> np.ndarray:
    """In NumPy, as each rank and each number of entries would compile anew."""
    rows, columns = np.broadcast_arrays(*indices)
    left, right, out = left * values, np.ascontiguousarray(right), np.empty(rows.size, left.dtype)
    places = rows.ravel(), columns.ravel()
    for start in range(0, rows.size, _PREDICTED_AT_ONCE):
        part = slice(start, start + _PREDICTED_AT_ONCE)
        out[part] = np.einsum(
            "ij,ij->i", left.take(places[0][part], 0), right.take(places[1][part], 0)
        )
    return out.reshape(rows.shape)


@compiling.jit
def _entries(model: LowRankModel, rows: Array, columns: Array) -> Array:
    def entry(place: tuple[Array, Array]) -> Array:
        left, right = (
            factor.at[index].get(mode="fill", wrap_negative_indices=False)
            for factor, index in zip((model.left, model.right), place, strict=True)
        )
        return jnp.sum(left * model.singular_values * right)

    rows, columns = jnp.broadcast_arrays(rows, columns)
    if not rows.size or not len(model.singular_values):
        return jnp.zeros(rows.shape, model.left.dtype)
    places = rows.ravel(), columns.ravel()
    return jax.lax.map(entry, places, batch_size=_PREDICTED_AT_ONCE).reshape(rows.shape)


def low_rank_model(problem: Problem, result: Any) -> LowRankModel:
    """The factors of the answer to a ``matrix_completion``. They have no derivatives.

    >>> import scipy.sparse, jaxfw as fw
    >>> seen = scipy.sparse.coo_array(([3.0], ([0], [1])), shape=(2, 2))
    >>> problem = fw.applications.matrix_completion(seen, radius=2)
    >>> model = fw.applications.low_rank_model(problem, fw.solve(problem))
    >>> model.predict([0, 1], [1, 1]).round(3).tolist()
    [2.0, 0.0]
    """
    inputs.require(
        isinstance(problem, Problem) and isinstance(problem.domain, ObservedBall),
        "problem must be from fw.applications.matrix_completion.",
    )
    active = getattr(getattr(result, "state", None), "active", None)
    inputs.require(
        isinstance(active, ActiveSet) and active.kind == problem.domain.kind,
        "result must be what fw.solve returned, by a method that keeps atoms, as the default.",
    )
    assert isinstance(active, ActiveSet) and isinstance(problem.domain, ObservedBall)
    inputs.require(
        active.weights.ndim == 1,
        "result is a batch. Take one point of it with jax.tree.map, or use jax.vmap.",
    )
    sides = tuple(u.shape[1] for u in active.atoms)
    inputs.require(
        sides == problem.domain.sides and result.x.shape == problem.domain.shape,
        "result is from another problem. Pass the one that was solved.",
    )
    tuning = devices.Tuning(is_small=True) if devices.is_outermost() else None
    given, fits = compiling.Jitted(_checked, (), tuning)(problem.domain, active, result.x)
    if trees.is_traced(given):
        model = _decomposed(jnp, *given)
        values = _without_derivative(model.singular_values, result.x)
        return model.replace(singular_values=jnp.where(fits, values, jnp.nan))
    inputs.require(
        fits,
        "result's atoms do not add up to its x. Pass the problem that was solved, at the same "
        "radius. If a method ran out of room for atoms, raise its capacity.",
    )
    # In NumPy the work follows the rank, and no rank compiles.
    (lefts, rights), sizes, are_used = jax.tree.map(np.asarray, (active.atoms, *given[1:]))
    kept = (sizes > 0) | (np.arange(len(sizes)) == 0)
    model = _decomposed(np, (lefts[kept], rights[kept]), sizes[kept], are_used)
    rank = np.count_nonzero(model.singular_values)
    return jax.device_put(jax.tree.map(lambda u: u[..., :rank], model))


@jax.custom_jvp
def _without_derivative(values: Array, x: Array) -> Array:
    return values


@_without_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise NotImplementedError(
        "low_rank_model has no derivative. Wrap its inputs in jax.lax.stop_gradient."
    )


def _checked(domain: ObservedBall, active: ActiveSet, x: Array) -> tuple[tuple, Array]:
    """The atoms, their sizes and the rows that have entries, and whether the atoms are all of x."""
    domain, active, x = jax.lax.stop_gradient((trees.cast(domain, x.dtype), active, x))
    weights, pattern = active.weights[:-1], domain.pattern
    error = trees.norm(domain.mix(active.atoms, weights) - x)
    given = (
        active.atoms,
        domain.radius * weights,
        (pattern.by_rows.is_used, pattern.by_columns.is_used),
    )
    return given, error <= trees.epsilon(x) ** 0.5 * trees.norm(x)


@compiling.at_full_precision
def _decomposed(numpy: ModuleType, atoms: tuple, sizes: Any, are_used: tuple) -> LowRankModel:
    """The singular value decomposition of the atoms' sum."""
    (left, lower), (right, upper) = (numpy.linalg.qr(vectors.T) for vectors in atoms)
    u, values, vt = numpy.linalg.svd((lower * sizes[None]) @ upper.T, full_matrices=False)
    values = numpy.where(values > len(values) * trees.epsilon(values) * values[0], values, 0)
    # Rounding leaves traces in a row that has no entry.
    left, right = map(
        numpy.where, [own[:, None] for own in are_used], (left @ u, right @ vt.T), (0, 0)
    )
    return LowRankModel(left, values, right)
