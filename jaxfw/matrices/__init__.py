"""Dense and sparse matrices behind one interface."""

from jaxfw.matrices.base import Axes, Directions, Matrix, Scope, along
from jaxfw.matrices.convert import as_matrix, as_scipy

__all__ = ["Axes", "Directions", "Matrix", "Scope", "along", "as_matrix", "as_scipy"]
