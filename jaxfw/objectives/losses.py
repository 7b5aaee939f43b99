"""The losses of linear models: functions of a prediction z and a target y, row by row."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core import Node, control, reductions, static, trees
from jaxfw._core.closures import Watched
from jaxfw.objectives.functions import scalar_output
from jaxfw.objectives.weighting import are_valid, weighed

_GRID = 33  # Predictions at which a user's loss is probed for its largest curvature.
# In an exponential tail each step has a length of 1, however far the root is. Bisection takes over.
_PLAIN_NEWTON_ITERATIONS = 12
_MAX_NEWTON_ITERATIONS = 200  # A safeguard. The intercept usually takes under ten.
_NEAR = 16  # Odds that overflow or underflow are as good as infinite or 0 after such a shift.

Weigh = Callable[[Array], Array]  # Multiplies by the rows' weights, whose mean is 1.


class Loss(Node):
    """Every method maps (n,) predictions and their targets to one number a row, unless it says."""

    def value(self, z: Array, y: Array) -> Array:
        raise NotImplementedError

    def slope(self, z: Array, y: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(self.value(z, y)))(z)

    def curvature(self, z: Array, y: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(self.slope(z, y)))(z)

    def max_curvature(self, reach: Array | None, y: Array) -> Array | None:
        """The largest curvature where ``|z| <= reach``, from a grid that holds 0 and both ends."""
        if reach is None:
            return None

        def larger(i: Array, most: Array) -> Array:
            z = reach * jnp.linspace(-1, 1, _GRID, dtype=reach.dtype)[i]
            return jnp.maximum(most, jnp.abs(self.curvature(z, y)))

        return lax.fori_loop(0, _GRID, larger, jnp.zeros_like(reach))

    def divergence(self, z: Array, y: Array, share: Array | float) -> Array | None:
        """``ℓ(z) + ℓ*(s) − s z`` at ``s = share·ℓ'(z)``. At 0 that is the loss less its infimum."""
        return None

    def accepts(self, y: Array, intercept: bool) -> Array | bool:
        """Whether the targets are of the right kind: one boolean."""
        return True

    def near(self, z: Array, y: Array) -> Callable[[Array], tuple[Array, Array]]:
        """A function from a shift of at most ``_NEAR`` to the slopes and curvatures there."""
        return lambda shift: (self.slope(z + shift, y), self.curvature(z + shift, y))

    def best_shift(self, z: Array, y: Array, weigh: Weigh) -> Array:
        """The scalar b that minimises the summed loss of ``z + b``, or NaN if none is found.

        Newton's method, kept inside a bracket of the root.
        """
        eps = trees.epsilon(z)

        def iterate(rows: tuple, shift: Array, low: Array, high: Array, iterations: Array) -> tuple:
            slopes, curvatures = map(weigh, rows)
            sums = [slopes, jnp.abs(slopes), curvatures]
            slope, terms, curvature = reductions.reduce_together(sums)
            low, high = jnp.where(slope < 0, shift, low), jnp.where(slope > 0, shift, high)
            # In exponential tails, the log ratio of the rising to the falling slopes is linear.
            ratio = slope / terms
            pull = (
                jnp.where(jnp.abs(ratio) < 1, jnp.log1p(2 * ratio / (1 - ratio)) / 2, ratio) * terms
            )
            stride = 2 + 2 * jnp.abs(shift)
            step = jnp.where(
                slope == 0, 0, jnp.clip(-pull / jnp.maximum(curvature, 0), -stride, stride)
            )
            creeps = (iterations >= _PLAIN_NEWTON_ITERATIONS) & (jnp.abs(step) > 0.5)
            step = jnp.where(creeps, jnp.copysign(stride, step), step)
            inside = (shift + step > low) & (shift + step < high)
            done = (jnp.abs(slope) <= 16 * eps * terms) | (
                jnp.minimum(jnp.abs(step), high - low) <= 4 * eps * (1 + jnp.abs(shift))
            )
            following = jnp.where(inside, shift + step, jnp.where(done, shift, (low + high) / 2))
            return following, low, high, iterations + 1, done | jnp.isnan(slope)

        def goes_on(*search: Array) -> Array:
            return ~search[4] & (search[3] < _MAX_NEWTON_ITERATIONS)

        def iterate_near(base: Array, *rest: Array) -> tuple:
            rows_at = self.near(z + base, y)
            return control.loop(
                lambda *own: goes_on(*own) & ~(jnp.abs(own[0] - base) > _NEAR),
                lambda shift, *own: iterate(rows_at(shift - base), shift, *own[:3]),
                *(base, *rest),
            )

        far = jnp.asarray(jnp.inf, z.dtype)
        (total,) = reductions.reduce_together([weigh(z)])
        start = (-total / len(z), -far, far, jnp.int32(0), jnp.bool_(False))
        shift, *_, done = control.loop(goes_on, iterate_near, *start)
        return jnp.where(done, shift, jnp.nan)


class Squared(Loss):
    def value(self, z: Array, y: Array) -> Array:
        return (z - y) ** 2 / 2

    def slope(self, z: Array, y: Array) -> Array:
        return z - y

    def max_curvature(self, reach: Array | None, y: Array) -> Array:
        return jnp.ones_like(y)

    def divergence(self, z: Array, y: Array, share: Array | float) -> Array:
        return (1 - share) ** 2 * self.value(z, y)

    def best_shift(self, z: Array, y: Array, weigh: Weigh) -> Array:
        # The second pass mends the first one's rounding, which a heavy row's weight would magnify.
        rough = jnp.mean(weigh(y - z))
        return rough + jnp.mean(weigh(y - z - rough))


@jax.custom_jvp
def _softplus(u: Array) -> Array:
    """``log(1 + eᵘ)``, by the series of artanh. A CPU takes ``log1p`` one entry at a time."""
    tail = jnp.exp(-jnp.abs(u))
    ratio = tail / (2 + tail)  # At most 1/3, so each term is a ninth of the last or less.
    square, series = ratio * ratio, jnp.zeros_like(ratio)
    for term in reversed(range(math.ceil(-math.log(jnp.finfo(u.dtype).eps, 9)))):
        series = series * square + 2 / (2 * term + 1)
    return jnp.maximum(u, 0) + ratio * series


_softplus.defjvps(lambda change, _, u: change * jax.nn.sigmoid(u))


class Logistic(Loss):
    """Targets are ±1."""

    def value(self, z: Array, y: Array) -> Array:
        return _softplus(-y * z)

    def slope(self, z: Array, y: Array) -> Array:
        return -y * jax.nn.sigmoid(-y * z)

    def curvature(self, z: Array, y: Array) -> Array:
        tail = jax.nn.sigmoid(-jnp.abs(z))
        return tail * (1 - tail)

    def near(self, z: Array, y: Array) -> Callable[[Array], tuple[Array, Array]]:
        """A shift multiplies the odds, so the rows' exponentials are taken only once."""
        odds = jnp.exp(y * z)

        def at(shift: Array) -> tuple[Array, Array]:
            wrong = 1 / (1 + odds * jnp.where(y > 0, jnp.exp(shift), jnp.exp(-shift)))
            return -y * wrong, wrong * (1 - wrong)

        return at

    def max_curvature(self, reach: Array | None, y: Array) -> Array:
        return jnp.full_like(y, 0.25)

    def divergence(self, z: Array, y: Array, share: Array | float) -> Array:
        """That of Kullback and Leibler, between the chance of a mistake and a share of it."""
        wrong, share = jax.nn.sigmoid(-y * z), jnp.asarray(share, z.dtype)
        kept = (1 - share * wrong) * _softplus(jnp.log1p(-share) - y * z)
        return jnp.maximum(kept + wrong * share * jnp.log(jnp.where(share > 0, share, 1)), 0)

    def accepts(self, y: Array, intercept: bool) -> Array:
        signs = jnp.all(jnp.abs(y) == 1)
        return signs & (jnp.min(y) < jnp.max(y)) if intercept else signs


class Poisson(Loss):
    def value(self, z: Array, y: Array) -> Array:
        return jnp.exp(z) - y * z

    def slope(self, z: Array, y: Array) -> Array:
        return jnp.exp(z) - y

    def divergence(self, z: Array, y: Array, share: Array | float) -> Array:
        """In terms of log(rate / mean), as the loss and its infimum cancel at large counts."""
        rate = jnp.exp(z)
        mean = share * rate + (1 - share) * y
        off = z - jnp.log(jnp.where(mean > 0, mean, 1))
        off += jnp.copysign(trees.epsilon(z) * jnp.abs(z), off)  # The larger way of its rounding.
        return jnp.where(mean > 0, mean * (jnp.expm1(off) - off), rate)

    def accepts(self, y: Array, intercept: bool) -> Array:
        counts = jnp.all(y >= 0)
        return counts & jnp.any(y > 0) if intercept else counts

    def best_shift(self, z: Array, y: Array, weigh: Weigh) -> Array:
        peak = jnp.max(jnp.where(weigh(jnp.ones_like(z)) > 0, z, -jnp.inf))
        return jnp.log(jnp.sum(weigh(y))) - (jnp.log(jnp.sum(weigh(jnp.exp(z - peak)))) + peak)


class UserLoss(Loss):
    fn: Watched = static()
    bound: Array | None

    def value(self, z: Array, y: Array) -> Array:
        return jax.vmap(lambda *row: scalar_output(self.fn(*row), "loss"))(z, y).astype(z.dtype)

    def max_curvature(self, reach: Array | None, y: Array) -> Array | None:
        return super().max_curvature(reach, y) if self.bound is None else self.bound


class Observed(Node):
    """What some rows of a linear model have besides their features. Each is (n,)."""

    targets: Array
    weights: Array | None
    offset: Array | None

    def shifted(self, z: Array) -> Array:
        return z if self.offset is None else z + self.offset


class RowLoss(Node):
    """A ``Loss`` with its rows' weights and offsets applied. Its methods are those of ``Loss``."""

    loss: Loss

    def _each(self, term: Callable[[Array, Array], Array], z: Array, y: Observed) -> Array:
        z = y.shifted(z)
        if y.weights is not None:  # An overflow must not reach the derivatives either.
            z = jnp.where(y.weights != 0, z, lax.stop_gradient(z))
        return weighed(y.weights, term(z, y.targets))

    def value(self, z: Array, y: Observed) -> Array:
        return self._each(self.loss.value, z, y)

    def slope(self, z: Array, y: Observed) -> Array:
        return self._each(self.loss.slope, z, y)

    def curvature(self, z: Array, y: Observed) -> Array:
        return self._each(self.loss.curvature, z, y)

    def max_curvature(self, reach: Array | None, y: Observed) -> Array | None:
        if reach is not None and y.offset is not None:
            reach += jnp.abs(y.offset)
        most = self.loss.max_curvature(reach, y.targets)
        return None if most is None else weighed(y.weights, most)

    def divergence(self, z: Array, y: Observed, share: Array | float) -> Array | None:
        rows = self.loss.divergence(y.shifted(z), y.targets, share)
        return None if rows is None else weighed(y.weights, rows)

    def accepts(self, y: Observed, intercept: bool) -> Array | bool:
        if y.weights is None:
            return self.loss.accepts(y.targets, intercept)
        kept = jnp.where(y.weights > 0, y.targets, trees.row(y.targets, jnp.argmax(y.weights)))
        return self.loss.accepts(kept, intercept) & are_valid(y.weights)

    def best_shift(self, z: Array, y: Observed) -> Array:
        return self.loss.best_shift(y.shifted(z), y.targets, lambda u: weighed(y.weights, u))
