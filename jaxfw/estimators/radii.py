"""A grid of radii, from the empty model to where a larger radius would change nothing."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.utils.sparsefuncs import mean_variance_axis

_START = 1 / 16  # Of the best single coefficient.
_MOST_DOUBLINGS = 100  # Columns in units 1e30 apart.
_LINEAR = 3  # As many points as three e-foldings get, for the flat end where the best often is.
_INSIDE = 1e-4  # A norm so far below the radius is not there by rounding.
# A fit has saturated at these shares of the first correlation, as in glmnet. Tall data does not
# interpolate, so there the share only notices equal columns and separable rows.
_WIDE, _TALL = 1e-2, 1e-5
# Of the log loss, at first and when thorough. A larger radius then only makes the same fit surer.
_SEPARATED = (0.03, 2e-5)

# Coefficients (targets, p) and intercepts (targets,), for each of some radii in turn.
Fits = Callable[[np.ndarray], Iterator[tuple[np.ndarray, np.ndarray]]]
# From predictions (n, targets) to each one's loss and slope.
Loss = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def grid(
    count: int,
    X: Any,
    weights: np.ndarray,
    fits: Fits,
    loss: Loss,
    is_thorough: bool,
    may_separate: bool,
    intercept: bool,
    positive: bool,
) -> np.ndarray:
    """Radii spaced evenly in a blend of the radius, its logarithm and that of the training loss.

    The last keeps them close together where a fit with little noise changes fastest. The first
    is 0, as the empty model may be the best. ``is_thorough`` takes them far beyond a saturated fit.
    """
    floor = _SEPARATED[is_thorough] if may_separate else 0
    shares = weights / weights.sum()
    spreads = _spreads(X, shares, intercept)
    saturated = _WIDE if not is_thorough and _distinct_rows(X, weights) <= X.shape[1] else _TALL

    def measured(coef: np.ndarray, intercepts: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, and each column's correlation with its slope, (targets, p)."""
        values, slopes = loss(X @ coef.T + intercepts)
        gains = -(X.T @ (shares[:, None] * (slopes - intercept * (shares @ slopes)))).T
        return shares @ values.sum(axis=1), (gains if positive else np.abs(gains)) / spreads

    null, first = measured(*next(fits(np.zeros(1))))
    if not (first.max() > 0 and null > 0):  # No column is of use, so any radii will do.
        return np.linspace(0, 1, count)
    steepest = np.unravel_index((first * np.where(first > 0, spreads, 0)).argmax(), first.shape)
    start = np.floor(2 * np.log2(_START * first[steepest] / spreads[steepest[1]]))
    tried, visited = 2 ** ((start + np.arange(2 * _MOST_DOUBLINGS)) / 2), []
    for radius, (coef, intercepts) in zip(tried, fits(tried), strict=False):
        norms, (value, gains) = np.abs(coef).sum(axis=1), measured(coef, intercepts)
        is_inside = norms < (1 - _INSIDE) * radius
        visited.append((norms.max() if is_inside.all() else radius, value))
        is_flat = gains.max(axis=1) <= saturated * first.max(axis=1)
        if np.all(is_inside | is_flat) or value <= floor * null:
            break
    radii, values = np.transpose(visited)
    if len(radii) < 3:
        return np.linspace(1, 0, count)[::-1] * radii[-1]
    radii, values = np.maximum.accumulate(radii), np.maximum(values, saturated**2 * values[0])
    blend = np.log(radii) + _LINEAR * radii / radii[-1] - 2 * np.log(np.minimum.accumulate(values))
    spaced = np.interp(np.linspace(blend[-1], blend[0], max(count - 1, 1))[::-1], blend, radii)
    return np.r_[0, spaced][-count:]


def _spreads(X: Any, shares: np.ndarray, centred: bool) -> np.ndarray:
    """Each column's root mean square. A constant one's is infinite, so that it gains nothing."""
    if isinstance(X, np.ndarray):
        means = shares @ X
        variances = sum(
            own @ (rows - means) ** 2
            for own, rows in zip(*(np.array_split(u, 16) for u in (shares, X)), strict=True)
        )
    else:
        means, variances = mean_variance_axis(X.astype(float), 0, shares)
    squares = variances if centred else variances + means**2
    return np.where(squares > (1e-12 * means) ** 2, np.sqrt(np.abs(squares)), np.inf)


def _distinct_rows(X: Any, weights: np.ndarray) -> int:
    """Repeating a row is then the same as weighting it."""
    keys = X @ np.random.default_rng(0).normal(size=X.shape[1])
    return len(np.unique(keys[weights > 0].astype(np.float32)))
