"""Some entries of a matrix that is never formed, and its products with thin factors."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import UNCHECKED, Node, control, inputs, reductions, static, trees
from jaxfw._core.scheduling import by_platform
from jaxfw._numerics.matrices.slabs import SLAB, cut_into_slabs, slab_sums

PANEL = 16  # Columns of a factor that are read together. All ranks then share their kernels.
_SLABS_AT_ONCE = 1024  # Their rows of a factor stay in the cache.


def _gathered(values: Array, entries: Array) -> Array:
    return jnp.where(entries > 0, values.at[jnp.maximum(entries - 1, 0)].get(**UNCHECKED), 0)


def _joined(pieces: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(u.reshape(-1, *u.shape[2:]) for u in pieces)


def _panels(factor: Array) -> Array:
    """(rows, k) as (panels, rows, PANEL), padded with zeros."""
    padded = jnp.pad(factor, ((0, 0), (0, -factor.shape[1] % PANEL)))
    return jnp.moveaxis(padded.reshape(len(factor), -1, PANEL), 1, 0)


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
        pieces += pieces % 2 * (pieces > 1)
        padding = -len(arrays[0]) % pieces

        def in_pieces(u: np.ndarray) -> np.ndarray:
            padded = np.concatenate([u, np.zeros_like(u[:padding])])
            return padded.reshape(pieces, -1, *u.shape[1:])

        return cls(len(starts) - 1, *inputs.to_device(list(map(in_pieces, arrays))))

    @property
    def is_used(self) -> Array:
        """Which rows have an entry."""
        firsts, zeros = self.entries[..., 0].ravel(), jnp.zeros(self.count, jnp.int32)
        return zeros.at[self.owners.ravel()].max(firsts, **UNCHECKED) > 0

    def spread(self, values: Array) -> Array:
        """The entries' values in slabs, which repays itself over many products."""
        return _gathered(values, self.entries)

    def times(self, values: Array, factor: Array) -> Array:
        """The product with a vector or a thin matrix. ``values`` is (entries,), or ``spread``."""

        def narrow() -> Array:
            if factor.ndim == 1 or factor.shape[1] <= PANEL:
                return self._in_pieces(values, factor)
            spread = values if values.ndim > 1 else self.spread(values)
            panels = lax.map(lambda own: self._in_pieces(spread, own), _panels(factor))
            return jnp.moveaxis(panels, 0, 1).reshape(self.count, -1)[:, : factor.shape[1]]

        return by_platform(
            narrow, lambda: self._plus(self._zeros(factor), _joined(self._pieces(values)), factor)
        )

    def _pieces(self, values: Array) -> tuple[Array, ...]:
        return self.spread(values) if values.ndim == 1 else values, self.others, self.owners

    def _zeros(self, factor: Array) -> Array:
        return jnp.zeros((self.count, *factor.shape[1:]), factor.dtype)

    @jax.jit  # Ranks of all sizes then share one trace.
    def _in_pieces(self, values: Array, factor: Array) -> Array:
        def add(out: Array, piece: tuple[Array, ...]) -> tuple[Array, None]:
            return self._plus(out, piece, factor), None

        pieces = self._pieces(values)
        if factor.ndim == 1 and len(self.owners) % 2 == 0:  # A vector stays in the cache anyway.
            pieces = tuple(u.reshape(2, -1, *u.shape[2:]) for u in pieces)
        return lax.scan(add, self._zeros(factor), pieces)[0]

    @staticmethod
    def _plus(out: Array, piece: tuple[Array, ...], factor: Array) -> Array:
        own, others, owners = piece
        if factor.ndim == 1:
            return out.at[owners].add(slab_sums(own, others, factor), **UNCHECKED)
        terms = [own[:, i, None] * factor.at[others[:, i]].get(**UNCHECKED) for i in range(SLAB)]
        return out.at[owners].add(trees.total(terms), **UNCHECKED)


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

    def of_product(self, left: Array, right: Array, rank: Array | None = None) -> Array:
        """The entries of ``left @ right.T``, of which only the first ``rank`` columns count."""
        pieces = self.by_rows.owners, self.by_rows.others

        def narrow() -> Array:
            if left.shape[1] <= PANEL or rank is None:
                return _in_slabs(pieces, left, right)
            panels = _panels(left), _panels(right)
            count = control.shared_max(control.ceil_div(rank, PANEL))
            return lax.fori_loop(
                jnp.int32(0),
                count,
                lambda panel, slabs: slabs + _in_slabs(pieces, *trees.row(panels, panel)),
                jnp.zeros(pieces[1].size, left.dtype),
            )

        slabs = by_platform(narrow, lambda: _of_piece(_joined(pieces), left, right).ravel())
        return slabs.at[self.places].get(**UNCHECKED)


def _of_piece(piece: tuple[Array, ...], left: Array, right: Array) -> Array:
    own = left.at[piece[0]].get(**UNCHECKED)
    terms = [own * right.at[piece[1][:, i]].get(**UNCHECKED) for i in range(SLAB)]
    return jnp.stack(reductions.reduce_together(terms), axis=1)


@jax.jit
def _in_slabs(pieces: tuple[Array, ...], left: Array, right: Array) -> Array:
    return lax.map(lambda piece: _of_piece(piece, left, right), pieces).ravel()
