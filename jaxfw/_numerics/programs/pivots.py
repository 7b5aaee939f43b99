"""The pivots of the active-set method, between two factorisations.

A pivot moves one nonbasic variable, and the basic ones follow so that the rows hold. Under a
linear cost that is the simplex method with bounded variables: Chvátal (1983), "Linear
Programming", chapter 8. Under a quadratic one the superbasic variables follow too, so as to stay
at their minimum: Murtagh and Saunders (1978), "Large-scale linearly constrained optimization".
Every pivot descends, also where the Hessian is singular or indefinite.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._core import Flag, Node, control, matmul, reductions, row, trees
from jaxfw._core.scheduling import by_platform
from jaxfw._core.trees import entry, with_entry
from jaxfw._numerics.curvature import above_rounding
from jaxfw._numerics.programs.form import Form
from jaxfw._numerics.programs.hessians import Factored, Hessian
from jaxfw._numerics.programs.subspace import Subspace
from jaxfw._numerics.programs.tableau import LEAST_PIVOT, Tableau

SLOPE_ROUNDINGS = 4  # A reduced cost or a pivot may be off by so many of its terms' roundings.
_LEAST_SCORE = 1e-30  # That of a move which only leads to a vertex.
_LEAST_PERTURBATION = 2.0**-10  # Less would favour pivots of less than that share of the largest.
# A subspace is cleared at its whole capacity. For many variables that would take longer than the
# pivots to a sparse answer, so they first get a small one.
_MOST_CLEARED, _FIRST_CAPACITY = 64, 24


class Variables(NamedTuple):
    """Each is (n,), in the tableau's order: the nonbasic variables, and then the basic ones."""

    z: Array
    lower: Array
    upper: Array
    weights: Array  # The slopes of a linear cost, or the stiffness of a quadratic one.
    # Each bound moves by so many infinitesimals, against cycling (Charnes, 1952).
    perturbation: Array | None

    @property
    def violations(self) -> Array:
        """The slopes of the sum of infeasibilities: the composite phase 1 of Wolfe (1965)."""
        return (self.z > self.upper).astype(self.z.dtype) - (self.z < self.lower).astype(
            self.z.dtype
        )


class _Prices(NamedTuple):
    """Each is (p,), for the nonbasic variables."""

    reduced: Array
    terms: Array  # The sizes of what each reduced cost is a sum of.
    steps: Array  # Along each edge, the step of unit length. Negative for a superbasic variable.


class Iterate(Node):
    variables: Variables
    tableau: Tableau
    is_feasible: Any  # None in a box, where it always is.
    entering: Array  # Its place. It moves next by ``sign``, unless that is 0.
    sign: Array
    improves: Any  # False for a move that only leads to a vertex.
    pivots: Array
    is_unbounded: Array
    # Only under a quadratic cost.
    prices: _Prices | None
    subspace: Subspace | None


@dataclasses.dataclass(frozen=True)
class Pivots:
    """The method on one programme.

    Attributes:
        hessian: None for a linear cost.
        stiffness: (p,) positive, about its diagonal. Flat variables make the best basis.
        to_vertex: whether to go on along flat edges.
        is_box: whether the start is feasible and there is only one row. Then no entry of the
            tableau is ever a difference, and so none is mere rounding error.
    """

    form: Form
    hessian: Hessian | Factored | None
    stiffness: Array
    to_vertex: Flag
    is_box: bool

    @property
    def most(self) -> int:
        """A subspace takes several pivots for each variable."""
        return 32 + (2 if self.hessian is None else 8) * len(self.form.lower)

    def run(self, tableau: Tableau, z: Array, slopes: Array, terms: Array) -> Iterate:
        """Pivot from z to the end. It and the cost's slopes there are (n,), in their own order."""
        form, hessian = self.form, self.hessian
        weights = slopes if hessian is None else jnp.pad(self.stiffness, (0, len(z) - form.p))
        order = jnp.concatenate([tableau.nonbasic, tableau.basic])
        variables = Variables(*row((z, form.lower, form.upper, weights, None), order))
        variables = variables._replace(perturbation=_first_perturbation(variables))
        zero, no = jnp.int32(0), jnp.bool_(False)
        now = Iterate(variables, tableau, no, zero, z[0], no, zero, no, None, None)
        if hessian is None:
            return self._until_done(self._priced(now))
        prices = _prices(tableau.table, row(slopes, order), row(terms, order), variables.weights)
        return self._in_growing_subspace(self._priced(now.replace(prices=prices)))

    def run_in_box(self, z: Array, slopes: Array, first: Array) -> Iterate:
        """The same from the basis of the row alone. Variable ``first`` enters first."""
        stiffness, zero, no = self.stiffness, jnp.int32(0), jnp.bool_(False)
        variables = Variables(z, self.form.lower, self.form.upper, jnp.pad(stiffness, (0, 1)), None)
        prices = _Prices(slopes, jnp.abs(slopes), lax.rsqrt(stiffness))
        sign = jnp.where(entry(slopes, first) > 0, -1, 1).astype(z.dtype)
        tableau = Tableau.of_rows(self.form)
        now = Iterate(variables, tableau, None, first, sign, None, zero, no, prices, None)
        return self._in_growing_subspace(now)

    def _in_growing_subspace(self, now: Iterate) -> Iterate:
        def within(now: Iterate, subspace: Subspace) -> tuple[Iterate, Any]:
            last = self._until_done(now.replace(subspace=subspace))
            return last.replace(subspace=None), last.subspace

        p = self.form.p
        capacity = p if p <= _MOST_CLEARED else _FIRST_CAPACITY
        now, subspace = within(now, Subspace.empty(capacity, now.variables.z[:p]))
        if capacity == p:
            return now
        goes_on = control.shared_max(subspace.is_full & (now.sign != 0))
        return lax.cond(goes_on, lambda: within(now, subspace.widened(p))[0], lambda: now)

    def _until_done(self, now: Iterate) -> Iterate:
        def is_busy(now: Iterate) -> Array:
            busy = (now.sign != 0) & ~now.is_unbounded & (now.pivots < self.most)
            return busy if now.subspace is None else busy & ~now.subspace.is_full

        pivot = self._linear_pivot if self.hessian is None else self._quadratic_pivot
        return lax.while_loop(is_busy, lambda now: self._priced(pivot(now)), now)

    def _priced(self, now: Iterate) -> Iterate:
        """Choose the steepest edge."""
        variables, prices, p = now.variables, now.prices, self.form.p

        def of_phase() -> tuple[_Prices, Array]:
            costs = variables.violations
            is_feasible = trees.dot(costs, costs) == 0
            if now.prices is None:
                costs = jnp.where(is_feasible, variables.weights, costs)
            fresh = _prices(now.tableau.table, costs, jnp.abs(costs), jnp.ones_like(costs))
            return trees.where(is_feasible, now.prices, fresh) if now.prices else fresh, is_feasible

        if prices is None:
            prices, is_feasible = of_phase()
        elif (is_feasible := now.is_feasible) is not None:
            is_due = control.shared_max(~is_feasible)
            prices, is_feasible = lax.cond(is_due, of_phase, lambda: (now.prices, now.is_feasible))

        (z, lower, upper), (reduced, terms, steps) = (u[:p] for u in variables[:3]), prices
        sizes, noise = jnp.abs(reduced), SLOPE_ROUNDINGS * trees.epsilon(z) * terms
        gains = jnp.where(reduced < 0, z < upper, z > lower) & (sizes > noise) & (steps >= 0)
        scores = jnp.where(gains, sizes * steps + 2 * _LEAST_SCORE, 0)
        if self.to_vertex is not False:
            is_loose = (z > lower) & (z < upper) & self.to_vertex & is_feasible
            scores = jnp.where(is_loose & ~gains, _LEAST_SCORE, scores)
        entering, score = reductions.about_largest_and_size(scores)
        falls = entry(reduced, entering) > 0
        if self.hessian is None:
            now = now.replace(improves=score > 1.5 * _LEAST_SCORE)
            falls = jnp.where(now.improves, falls, entry(z - lower < upper - z, entering))
        sign = jnp.where(score > 0, jnp.where(falls, -1, 1), 0).astype(z.dtype)
        return now.replace(entering=entering, sign=sign, is_feasible=is_feasible)

    def _quadratic_pivot(self, now: Iterate) -> Iterate:
        """Move along an edge, as far as the cost falls and the bounds allow."""
        assert now.subspace is not None and now.prices is not None
        tableau, j, sign, (reduced, terms, steps) = now.tableau, now.entering, now.sign, now.prices
        pair = now.subspace.conjugated(j, self._reduced_product(tableau, j))
        edge, changes = pair
        direction = jnp.concatenate([edge, matmul(tableau.table, edge)])
        size = trees.dot(direction * direction, now.variables.weights)
        slope, curvature = jnp.abs(entry(reduced, j)), above_rounding(entry(changes, j), size)

        ratios = self._ratio_test(now.variables, sign * direction)
        joins = slope < curvature * ratios.step
        joins = joins if now.is_feasible is None else joins & now.is_feasible
        step = jnp.where(joins, slope / curvature, ratios.step)
        is_unbounded = ~(step < jnp.inf)
        step = jnp.where(is_unbounded, 0, step)
        change = sign * step * changes
        now = now.replace(
            variables=_moved(now.variables, sign * direction, ratios, step),
            prices=_Prices(
                reduced + change,
                jnp.maximum(terms, jnp.abs(change)),
                with_entry(
                    steps,
                    j,
                    jnp.copysign(entry(steps, j), jnp.where(joins, -1, 1).astype(step.dtype)),
                ),
            ),
            subspace=now.subspace.appended(pair * lax.rsqrt(curvature), joins),
            pivots=now.pivots + 1,
            is_unbounded=is_unbounded,
        )

        @jax.jit  # It is then traced only once.
        def hold(now: Iterate) -> Iterate:
            now = now.replace(variables=_perturbed(now.variables, direction, ratios))
            return self._holding(now, ratios.blocker)

        def if_blocked() -> Iterate:
            """This loop runs once or never. A branch would copy the subspace."""
            no = jnp.bool_(False)
            return control.loop(lambda _, due: due, lambda u, _: (hold(u), no), now, is_blocked)[0]

        is_blocked = ~joins & ~is_unbounded & (ratios.blocker != j)
        return by_platform(if_blocked, lambda: trees.where(is_blocked, hold(now), now))

    def _reduced_product(self, tableau: Tableau, j: Array) -> Array:
        """What a unit step along variable j's edge adds to the reduced costs."""
        assert self.hessian is not None
        p, column = self.form.p, entry(tableau.table, j, axis=1)
        if self.hessian.reads_rows(len(column) + 1):
            indices = jnp.append(tableau.basic, entry(tableau.nonbasic, j))
            product = self.hessian.times_sparse(indices, jnp.pad(column, (0, 1), constant_values=1))
        else:
            unit = (lax.iota(jnp.int32, p) == j).astype(column.dtype)
            product = self.hessian.times(tableau.spread(unit, column)[:p])
        return tableau.along_edges(jnp.concatenate([product, jnp.zeros_like(column)]))

    def _holding(self, now: Iterate, blocker: Array) -> Iterate:
        """Hold a variable at the bound that it met. If it was basic, another takes its place."""
        assert now.subspace is not None and now.prices is not None
        p, tableau, (reduced, terms, steps) = self.form.p, now.tableau, now.prices
        places, subspace = lax.iota(jnp.int32, p), now.subspace
        is_basic, i = blocker >= p, jnp.maximum(blocker - p, 0)
        normal = jnp.where(
            is_basic, entry(tableau.table, i), (places == blocker).astype(steps.dtype)
        )
        entries = jnp.where(steps < 0, jnp.abs(normal), 0)
        if not self.is_box:
            coupling = reductions.about_largest_and_size(entries)[1]
            largest = jnp.maximum(coupling, jnp.abs(entry(normal, now.entering)))
            entries = jnp.where(entries >= LEAST_PIVOT * largest, entries, 0)
        # The flattest superbasic variable loses the fewest digits in the differences from it.
        j, score = reductions.about_largest_and_size(entries * steps)
        drops, happens = score > 0, jnp.bool_(True)
        j = jnp.where(drops, j, now.entering)
        if not self.is_box:
            column, scale = entry(tableau.table, j, axis=1), jnp.max(jnp.abs(normal), initial=1)
            is_doubtful = jnp.abs(entry(normal, j)) < LEAST_PIVOT * scale
            column = control.when(is_doubtful, lambda: tableau.refined_column(self.form, j), column)
            tableau = tableau.replace(table=with_entry(tableau.table, j, column, axis=1))
            normal = with_entry(normal, j, jnp.where(is_basic, entry(column, i), 1))
            happens = entry(normal, j) != 0
            # If it moves the blocker by too little to take its place, the subspace starts anew.
            is_lost = jnp.where(
                drops, ~happens, coupling > SLOPE_ROUNDINGS * trees.epsilon(steps) * largest
            )
            subspace = subspace.replace(rank=jnp.where(is_lost, 0, subspace.rank))
            steps, drops = jnp.where(is_lost, jnp.abs(steps), steps), drops & happens

        is_j, inverse = places == j, jnp.where(happens, 1 / entry(normal, j), 1)
        factors = jnp.where(is_j, 1, jnp.where(happens, -normal, 0)) * inverse
        change = entry(reduced, j) * factors
        return now.replace(
            variables=_swapped(now.variables, j, jnp.where(happens, blocker, j)),
            tableau=tableau.exchanged(i, j, is_basic & happens),
            prices=_Prices(
                jnp.where(is_j, change, reduced + change),
                jnp.where(is_j, terms * jnp.abs(inverse), jnp.maximum(terms, jnp.abs(change))),
                with_entry(steps, j, jnp.abs(entry(steps, j) / inverse)),
            ),
            subspace=subspace.restricted(normal, drops, j, factors),
        )

    def _linear_pivot(self, now: Iterate) -> Iterate:
        """Each column gets a step of iterative refinement, which makes it safe in float32."""
        variables, tableau, j, p = now.variables, now.tableau, now.entering, self.form.p
        column = tableau.refined_column(self.form, j)
        tableau = tableau.replace(table=with_entry(tableau.table, j, column, axis=1))
        unit = (lax.iota(jnp.int32, p) == j).astype(column.dtype)
        direction = now.sign * jnp.concatenate([unit, column])
        costs = jnp.where(now.is_feasible, variables.weights, variables.violations)
        slope, size = reductions.dot_and_size(costs, direction)
        # If the slope was the column's rounding error, the refined column is not picked again.
        moves = (slope < -SLOPE_ROUNDINGS * trees.epsilon(slope) * size / 2) | ~now.improves
        ratios = self._ratio_test(variables, direction)
        is_unbounded = moves & ~(ratios.step < jnp.inf)
        moves &= ~is_unbounded
        variables = _moved(variables, direction, ratios, jnp.where(moves, ratios.step, 0))
        exchanges = moves & (ratios.blocker >= p)
        variables = _perturbed(variables, direction, ratios)
        return now.replace(
            variables=_swapped(variables, j, jnp.where(exchanges, ratios.blocker, j)),
            tableau=tableau.exchanged(jnp.maximum(ratios.blocker - p, 0), j, exchanges),
            pivots=now.pivots + 1,
            is_unbounded=is_unbounded,
        )

    def _ratio_test(self, variables: Variables, direction: Array) -> "_Ratios":
        """Ties go to the largest pivot, weighted by the perturbation."""
        z, lower, upper, _, perturbation = variables
        if not self.is_box:  # What violates a bound stops there on its way back, and never before.
            is_above, is_below = z > upper, z < lower
            lower, upper = (
                jnp.where(is_above, upper, jnp.where(is_below, -jnp.inf, lower)),
                jnp.where(is_below, lower, jnp.where(is_above, jnp.inf, upper)),
            )
        targets = jnp.where(direction > 0, upper, lower)
        rooms = jnp.where(direction == 0, jnp.inf, jnp.abs(targets - z))
        least = jnp.finfo(z.dtype).tiny ** 0.75 * (1 if perturbation is None else perturbation)
        blocker = reductions.about_largest(direction / (rooms + least))
        return _Ratios(
            targets, rooms, blocker, entry(rooms, blocker) / jnp.abs(entry(direction, blocker))
        )


class _Ratios(NamedTuple):
    """Where each variable meets a bound along a direction, and the one that does so first."""

    targets: Array
    rooms: Array
    blocker: Array
    step: Array


def _prices(table: Array, slopes: Array, terms: Array, metric: Array) -> _Prices:
    """With the exact lengths of steepest-edge pricing (Forrest and Goldfarb, 1992)."""
    p = table.shape[1]

    def along_edges(costs: Array, table: Array) -> Array:
        return costs[:p] + matmul(costs[p:], table)

    lengths = along_edges(metric, table**2)
    return _Prices(
        along_edges(slopes, table), along_edges(terms, jnp.abs(table)), lax.rsqrt(lengths)
    )


def _moved(variables: Variables, direction: Array, ratios: _Ratios, step: Array) -> Variables:
    z, covered = variables.z, step * jnp.abs(direction)
    arrives = ratios.rooms - covered <= SLOPE_ROUNDINGS * trees.epsilon(z) * (jnp.abs(z) + covered)
    return variables._replace(z=jnp.where(arrives, ratios.targets, z + step * direction))


def _swapped(variables: Variables, first: Array, second: Array) -> Variables:
    def swap(u: Array) -> Array:
        return with_entry(with_entry(u, first, entry(u, second)), second, entry(u, first))

    return jax.tree.map(swap, variables)


def _first_perturbation(variables: Variables) -> Array:
    """Distinct multiples from 1 to 2. A fixed variable gets next to none."""
    golden = (1 + 5**0.5) / 2
    multiples = (1 + golden * np.arange(len(variables.z)) % 1).astype(variables.z.dtype)
    return jnp.where(variables.lower == variables.upper, _LEAST_PERTURBATION, multiples)


def _perturbed(variables: Variables, direction: Array, ratios: _Ratios) -> Variables:
    """After a pivot that a bound has ended. A degenerate one still lowers the perturbed cost."""
    if (old := variables.perturbation) is None:
        return variables
    speeds = jnp.abs(direction)
    step = entry(old, ratios.blocker) / entry(speeds, ratios.blocker)
    moved = jnp.maximum(
        old + step * jnp.where(ratios.rooms == 0, -speeds, speeds), _LEAST_PERTURBATION
    )
    return variables._replace(
        perturbation=jnp.where(ratios.step == 0, moved, _first_perturbation(variables))
    )
