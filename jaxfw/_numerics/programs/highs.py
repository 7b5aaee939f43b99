"""The programmes of a polytope too large for a dense tableau, by SciPy's HiGHS on the host.

Its method is the dual revised simplex method of Huangfu and Hall (2018).
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._core import Tree, trees, wires
from jaxfw._numerics.programs.active_set import ROUNDINGS, Outcome
from jaxfw._numerics.programs.form import Form
from jaxfw._numerics.programs.presolve import DATA_ROUNDING, WIDE, Presolved, boxed
from jaxfw._numerics.programs.rows import SparseRows

_TIGHTEST = 1e-10  # The least tolerance that HiGHS takes.
_LEEWAY = 1e-9  # Its vertices miss their rows by several times that, once it has unscaled them.
_COST_SCALE = 1e4  # Its tolerances are absolute, so larger costs make them finer.
_SINGULAR = 1e9  # The norm of an inverse from which scaled rows count as dependent.
_POWER_ITERATIONS = 8  # They find that norm well within the margin that it gets.
_OUTCOMES = {2: Outcome.EMPTY, 3: Outcome.UNBOUNDED}


def presolved(form: Form) -> Presolved:
    p = form.p
    found = _on_host(_Program.presolve, 3 * p + 2, form)
    vertex, least, most = found[: 3 * p].reshape(3, p)
    outcome = jnp.nan_to_num(found[-2], nan=int(Outcome.UNFINISHED)).astype(jnp.int32)
    return Presolved(form, outcome, vertex, vertex, *boxed(form, least, most), found[-1])


def best_vertex(form: Form, g: Array) -> tuple[Array, Array]:
    """The vertex and the reduced costs, which are NaN if HiGHS fails."""
    found = _on_host(_Program.best_vertex, form.p + len(form.lower), form, g)
    return found[: form.p], found[form.p :]


def inner_point(form: Form) -> Array:
    return _on_host(_Program.inner_point, form.p, form)


def _on_host(method: Callable[..., Any], size: int, form: Form, *vectors: Array) -> Array:
    leaves, structure = jax.tree.flatten((form, vectors))
    dtype, is_float = form.lower.dtype, [trees.is_float(u) for u in leaves]

    def solved(wire: wires.Wire, *raw: Array) -> np.ndarray:
        pairs = zip(map(np.asarray, raw), is_float, strict=True)
        arrays = [wire.unpack_on_host(u).astype(float) if own else u for u, own in pairs]
        form, vectors = jax.tree.unflatten(structure, arrays)
        program = _Program.of(form, is_narrow=dtype.itemsize < 8)
        is_finite = all(np.isfinite(u).all() for u in (program.matrix.data, *vectors))
        answer = method(program, *vectors) if is_finite and not form.is_crossed else None
        with np.errstate(over="ignore"):
            answer = np.full(size, np.nan, dtype) if answer is None else answer.astype(dtype)
            return wire.pack_on_host(answer)

    def over(wire: wires.Wire) -> Array:
        raw = [wire.pack(u) if trees.is_float(u) else u for u in leaves]
        shape = jax.eval_shape(wire.pack, jax.ShapeDtypeStruct((size,), dtype))
        callback = functools.partial(solved, wire)
        return wire.unpack(jax.pure_callback(callback, shape, *raw, vmap_method="sequential"))

    return wires.crossing(dtype, over)


def _low_quantile(bounds: np.ndarray) -> float:
    sizes = np.abs(bounds[np.isfinite(bounds) & (bounds != 0)])
    return float(np.quantile(sizes, 0.1, method="lower")) if len(sizes) else np.inf


class _Program:
    """A form in NumPy, in a unit that keeps its small bounds above HiGHS's tolerance.

    ``is_narrow`` says that it comes from float32, so that any of its rows may have been rounded.
    """

    def __init__(self, matrix: Any, lower: np.ndarray, upper: np.ndarray, is_narrow: bool) -> None:
        self.p = p = matrix.shape[1]
        small = min(_low_quantile(np.r_[lower[:p], upper[:p]]), _low_quantile(upper[p:]))
        self.unit = 2 ** np.round(np.log2(small)) if np.isfinite(small) else 1.0
        self.matrix, self.lower, self.upper = matrix, lower / self.unit, upper / self.unit
        self.is_narrow, self.is_rough = is_narrow, False

    @classmethod
    def of(cls, form: Tree, is_narrow: bool) -> "_Program":
        import scipy.sparse

        own = form.matrix
        entries = (own.values, (own.rows, own.columns)) if isinstance(own, SparseRows) else own
        matrix = scipy.sparse.csr_array(entries, shape=own.shape)
        return cls(matrix, form.lower, form.upper, is_narrow)

    def solve(self, cost: np.ndarray) -> tuple[Outcome, np.ndarray, np.ndarray]:
        """The outcome, a vertex, and the rows' multipliers.

        Rows that were dependent before they were rounded leave no point, or cut the polytope at a
        huge price. They are then widened by their rounding.
        """
        is_equality = self.lower[self.p :] == self.upper[self.p :]
        may_be_rounded = is_equality | self.is_narrow
        for roundings in (0, 2, 8):
            found = self._solve_within(cost, roundings * DATA_ROUNDING * may_be_rounded)
            is_dear = np.abs(found[2]).max() * DATA_ROUNDING**0.5 > np.abs(cost).max()
            is_doubtful = (
                found[0] in (Outcome.EMPTY, Outcome.UNFINISHED) or is_dear & self.is_narrow
            )
            if not (is_doubtful and may_be_rounded.any()):
                break
            self.is_rough = True
        return found

    def _solve_within(
        self, cost: np.ndarray, shares: np.ndarray
    ) -> tuple[Outcome, np.ndarray, np.ndarray]:
        import scipy.sparse
        from scipy.optimize import linprog

        p, matrix = self.p, self.matrix
        margins = shares * (1 + np.abs(np.nan_to_num(self.upper[p:], posinf=0)))
        low, high = self.lower[p:] - margins, self.upper[p:] + margins
        is_equal = low == high
        has_low, has_high = np.isfinite(low) & ~is_equal, np.isfinite(high) & ~is_equal
        limits = scipy.sparse.vstack([-matrix[has_low], matrix[has_high]])
        rows = (limits, np.r_[-low[has_low], high[has_high]], matrix[is_equal], high[is_equal])
        bounds, factor = np.c_[self.lower[:p], self.upper[:p]], _COST_SCALE / (abs(cost).max() or 1)
        options = {f"{side}_feasibility_tolerance": _TIGHTEST for side in ("primal", "dual")}
        answer = linprog(factor * cost, *rows, bounds, method="highs-ds", options=options)
        multipliers = np.zeros(len(high))
        if not answer.success:
            return _OUTCOMES.get(answer.status, Outcome.UNFINISHED), np.zeros(p), multipliers
        of_low, of_high = np.split(np.minimum(answer.ineqlin.marginals, 0), [has_low.sum()])
        multipliers[has_high], multipliers[is_equal] = of_high, answer.eqlin.marginals
        multipliers[has_low] -= of_low
        return Outcome.OPTIMAL, np.clip(answer.x, *bounds.T) + 0.0, multipliers / factor

    def best_vertex(self, g: np.ndarray) -> np.ndarray | None:
        outcome, vertex, multipliers = self.solve(g)
        reduced = np.r_[g - multipliers @ self.matrix, multipliers]
        return np.r_[self.unit * vertex, reduced] if outcome == Outcome.OPTIMAL else None

    def presolve(self) -> np.ndarray:
        """A vertex, a box, the outcome and the leeway."""
        outcome, vertex, least, most = self._extent()
        # Bounds that stand for none would make the box, and so the gap, needlessly wide.
        far, loose = WIDE * max(np.abs(vertex).max(), 1), copy.copy(self)
        loose.lower = np.where(self.lower < -far, -np.inf, self.lower)
        loose.upper = np.where(self.upper > far, np.inf, self.upper)
        if outcome == Outcome.OPTIMAL and max(-least.min(), most.max()) > far:
            found = loose._extent()
            if found[0] == Outcome.OPTIMAL:
                least, most = np.maximum(least, found[2]), np.minimum(most, found[3])
        leeway = ROUNDINGS * DATA_ROUNDING if self.is_rough else _LEEWAY
        return np.r_[self.unit * np.r_[vertex, least, most], int(outcome), leeway]

    def _extent(self) -> tuple[Outcome, np.ndarray, np.ndarray, np.ndarray]:
        """The largest sum of the one-sided constraints' slacks bounds each of them."""
        p, has_lower, has_upper = self.p, np.isfinite(self.lower), np.isfinite(self.upper)
        outward = has_lower.astype(float) - has_upper
        outcome, vertex, _ = self.solve(-(outward[:p] + outward[p:] @ self.matrix))
        if outcome != Outcome.OPTIMAL:  # HiGHS may not say which of the two it is.
            feasibility = self.solve(np.zeros(p))[0]
            outcome = Outcome.UNBOUNDED if feasibility == Outcome.OPTIMAL else feasibility
        z, bound = np.r_[vertex, self.matrix @ vertex], np.where(has_lower, self.lower, self.upper)
        reach = 2 * np.abs(z - bound)[outward != 0].sum() + _TIGHTEST**0.5
        least = np.where(has_lower, self.lower, self.upper - reach)
        most = np.where(has_upper, self.upper, self.lower + reach)
        is_free = ~(has_lower | has_upper)[:p]
        if outcome == Outcome.OPTIMAL and is_free.any():
            radius = self._free_radius(is_free, most - least)
            outcome = outcome if np.isfinite(radius) else Outcome.UNBOUNDED
            least[:p][is_free], most[:p][is_free] = vertex[is_free] + [[-radius], [radius]]
        return outcome, vertex, least[:p], most[:p]

    def _free_radius(self, is_free: np.ndarray, ranges: np.ndarray) -> float:
        """How far variables without bounds can move: the rows' ranges over a singular value."""
        import scipy.sparse
        from scipy.sparse.linalg import splu

        binds = np.isfinite(ranges[self.p :])
        matrix, count = self.matrix[binds], int(binds.sum())
        own, others = matrix[:, is_free], abs(matrix[:, ~is_free])
        if count < own.shape[1]:
            return np.inf
        # Unlike the normal equations, this system stays sparse beside a full row.
        system = scipy.sparse.block_array([[scipy.sparse.eye_array(count), own], [own.T, None]])
        try:
            factor = splu(system.tocsc())
        except RuntimeError:
            return np.inf
        probe, growth = np.random.default_rng(0).normal(size=own.shape[1]), 0.0
        for _ in range(_POWER_ITERATIONS):
            probe = factor.solve(np.r_[np.zeros(count), probe / np.linalg.norm(probe)])[count:]
            growth = float(np.linalg.norm(probe)) ** 0.5
        moved = np.linalg.norm(ranges[self.p :][binds] + others @ ranges[: self.p][~is_free])
        return 4 * growth * float(moved) if growth < _SINGULAR else np.inf

    def inner_point(self) -> np.ndarray | None:
        """A relative interior point by one programme, after Freund, Roundy and Todd (1985)."""
        import scipy.sparse

        p, identity = self.p, scipy.sparse.eye_array(self.p, format="csr")
        rows, is_fixed = (
            scipy.sparse.vstack([identity, self.matrix], "csr"),
            self.lower == self.upper,
        )
        low, high = (np.isfinite(u) & ~is_fixed for u in (self.lower, self.upper))
        count = int(low.sum() + high.sum())
        limits = scipy.sparse.vstack([-rows[low], rows[high]])
        blocks = [[limits, scipy.sparse.eye_array(count)], [rows[is_fixed], None]]
        free, fixed = np.full(p, np.inf), self.upper[is_fixed]
        lower = np.r_[-free, np.zeros(count), np.full(count, -np.inf), fixed]
        upper = np.r_[free, np.full(count, 0.5 / p), -self.lower[low], self.upper[high], fixed]
        matrix = scipy.sparse.block_array(blocks, format="csr")
        lifted = _Program(matrix, lower, upper, self.is_narrow)
        outcome, point, _ = lifted.solve(np.r_[np.zeros(p), -np.ones(count)])
        return self.unit * lifted.unit * point[:p] if outcome == Outcome.OPTIMAL else None
