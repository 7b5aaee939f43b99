"""What an objective may offer beyond its derivatives."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jax import Array

from jaxfw._core import Tree
from jaxfw._numerics.matrices import Axes

if TYPE_CHECKING:
    from jaxfw.objectives.base import Objective


class Traits(NamedTuple):
    """Facts about an objective."""

    is_builtin: bool = False  # It has an image and a Hessian, and calls no function of a user's.
    fits_intercept: bool = False
    has_unit_hessian: bool = False  # It is half a squared distance, which needs no line search.
    stores_hessian: bool = False  # Its whole Hessian costs nothing to form.
    is_pinned: bool = True  # Any function of a user's has been traced. An unpickled one has not.


class Columns(NamedTuple):
    """The objective's data, read along a few axes of x."""

    image: Callable[[Axes], Tree]  # K axes to the image of their sum.
    # ``(x, image, axes)`` to the gradient's inner products with the axes, (k,).
    slopes: Callable[[Array, Tree, Axes], Array]
    # Whether that beats a pass over the data for many axes too, as if it is sparse.
    are_cheap: bool
    # That of x = 0, or None if ``evaluate`` would then miss a NaN in the data.
    origin_image: Callable[[], Tree] = lambda: None
    # For wide, dense data, ``(x, image)`` to an R and an r such that the Hessian is ``RᵀR + rI``.
    hessian_root: Callable[[Array, Tree], tuple[Array, Array]] | None = None
    # A sparse x and an earlier point's image to x's own, or to None if the plain way is as fast.
    sparse_image: Callable[[Array, Tree], Tree] = lambda x, earlier: None


def reads_columns(objective: "Objective") -> bool:
    return (columns := objective.columns()) is not None and columns.are_cheap


class ErrorBounds(NamedTuple):
    """Bounds on the error that need no set, and so do not grow with its width."""

    # ``(x, image)`` to at least how far the value is above its infimum.
    excess: Callable[[Tree, Tree], Array]
    # ``(x, image, s)`` to an e such that for all y ``f(y) >= f(x) + s ⟨∇f(x), y − x⟩ − e``.
    dual_excess: Callable[[Tree, Tree, Array], Array]
    at_origin: Callable[[tuple[int, ...]], Array]  # The shape of x to the excess at 0.
    # A constant of strong convexity, which may be 0, if one is known.
    convexity: Array | None = None
