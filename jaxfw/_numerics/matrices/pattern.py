"""Some entries of a matrix that is never formed, and its products with thin factors."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import UNCHECKED, Node, inputs, reductions, static, trees
from jaxfw._core.scheduling import by_platform
from jaxfw._numerics.matrices.slabs import SLAB, cut_into_slabs

_SLABS_AT_ONCE = 1024  # Their rows of a factor stay in the cache.


def _gathered(values: Array, entries: Array) -> Array:
    return jnp.where(entries > 0, values.at[jnp.maximum(entries - 1, 0)].get(**UNCHECKED), 0)


def _joined(pieces: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(u.reshape(-1, *u.shape[2:]) for u in pieces)


class _Slabs(Node):
    """The entries of each row, or of each column, in slabs. A CPU reads a piece at a time."""

    count: int = static()  # Of rows, or columns.
    entries: Array  # (pieces, slabs, SLAB), counting from 1. Padding is 0.
    others: Array  # The same shape: each entry's column, or row.
    owners: Array  # (pieces, slabs)

    @classmethod
    def of(cls, numbered: Any) -> Self:
        *arrays, starts = map(np.asarray, cut_into_slabs(numbered, np.dtype(np.int32), "observed"))
        pieces = -(-len(arrays[0]) // _SLABS_AT_ONCE)
        padding = -len(arrays[0]) % pieces

        def in_pieces(u: np.ndarray) -> np.ndarray:
            padded = np.concatenate([u, np.zeros_like(u[:padding])])
            return padded.reshape(pieces, -1, *u.shape[1:])

        return cls(len(starts) - 1, *inputs.to_device(list(map(in_pieces, arrays))))

    @property
    def is_used(self) -> Array:
        """Which rows have an entry."""
        return jnp.zeros(self.count, bool).at[self.owners].max(self.entries[..., 0] > 0)

    def spread(self, values: Array) -> Array:
        """The entries' values in slabs, which repays itself over many products."""
        return _gathered(values, self.entries)

    def times(self, values: Array, factor: Array) -> Array:
        """The product with a vector or a thin matrix. ``values`` is (entries,), or ``spread``."""

        def add(out: Array, piece: tuple[Array, ...]) -> tuple[Array, None]:
            own, others, owners = piece
            own = lax.optimization_barrier(own if values.ndim > 1 else _gathered(values, own))
            own = own.reshape(*own.shape, *[1] * (factor.ndim - 1))
            terms = [own[:, i] * factor.at[others[:, i]].get(**UNCHECKED) for i in range(SLAB)]
            return out.at[owners].add(trees.total(terms), **UNCHECKED), None

        pieces = (values if values.ndim > 1 else self.entries, self.others, self.owners)
        zero = jnp.zeros((self.count, *factor.shape[1:]), factor.dtype)
        return by_platform(
            lambda: lax.scan(add, zero, pieces)[0], lambda: add(zero, _joined(pieces))[0]
        )


class Pattern(Node):
    """The places of the entries, which are in order of rows and then of columns."""

    by_rows: _Slabs
    by_columns: _Slabs
    places: Array  # (entries,) where each is among the slabs of the rows.

    @classmethod
    def of(cls, rows: Any) -> Self:
        """From a SciPy CSR matrix in canonical form."""
        numbers = np.arange(1, rows.nnz + 1, dtype=np.int32)
        numbered = type(rows)((numbers, rows.indices[: rows.nnz], rows.indptr), rows.shape)
        by_rows = _Slabs.of(numbered)
        places = np.flatnonzero(np.asarray(by_rows.entries)).astype(np.int32)
        return cls(by_rows, _Slabs.of(numbered.tocsc()), inputs.to_device(places))

    def of_product(self, left: Array, right: Array) -> Array:
        """The entries of ``left @ right.T``."""

        def of_piece(piece: tuple[Array, ...]) -> Array:
            own = left.at[piece[0]].get(**UNCHECKED)
            terms = [own * right.at[piece[1][:, i]].get(**UNCHECKED) for i in range(SLAB)]
            return jnp.stack(reductions.reduce_together(terms), axis=1)

        pieces = self.by_rows.owners, self.by_rows.others
        slabs = by_platform(
            lambda: lax.map(of_piece, pieces).ravel(), lambda: of_piece(_joined(pieces)).ravel()
        )
        return slabs.at[self.places].get(**UNCHECKED)
