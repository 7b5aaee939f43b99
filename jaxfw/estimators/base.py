"""What the estimators share. Fitted, they hold only NumPy arrays, so they pickle without JAX's."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxfw._core import labelled, scheduling
from jaxfw._driver.solve import solve_with, warn_caller
from jaxfw.problem import Problem
from jaxfw.result import ConvergenceWarning, Result, Status

# How scikit-learn is to check and convert X.
MATRICES: dict[str, Any] = {"accept_sparse": ("csc", "csr"), "dtype": [np.float64, np.float32]}


class NotConverged(ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either library's warning catches it."""


@contextlib.contextmanager
def precision_of(dtype: DTypeLike) -> Iterator[None]:
    """Let JAX compute in ``dtype``, in this thread and for this long. A TPU has only float32."""
    with jax.enable_x64(np.dtype(dtype) != np.float32 and scheduling.platform_of(()) != "tpu"):
        yield


class Estimator(BaseEstimator):
    tol: float | None
    max_iter: int | None

    def _check_data(self, X: Any, y: Any, **options: Any) -> tuple[Any, Any]:
        labelled.require_same_order(X=(X, 0), y=(y, 0))
        return validate_data(self, X, y, **options, **MATRICES)

    def _options(self) -> dict[str, Any]:
        if self.max_iter is not None and not self.max_iter >= 0:
            raise ValueError(f"max_iter must be None or at least 0, not {self.max_iter!r}.")
        return {"tol": self.tol, "max_steps": self.max_iter}

    def _solve(self, problem: Problem, **options: Any) -> Result:
        result = solve_with(
            lambda _: None, problem, minds_start=False, **self._options(), **options
        )
        self._warned(result)
        return result

    def _warned(self, result: Result, which: str = "") -> None:
        """Its warning, in scikit-learn's words, takes the place of the solve's own."""
        if np.asarray(result.status) != int(Status.CONVERGED):
            advice = result.message.replace(
                "max_steps, or go on with state=result.state", "max_iter"
            )
            warn_caller(NotConverged(f"{which}The gap is {float(result.gap):.3g}. {advice}"))


class LinearEstimator(Estimator):
    coef_: np.ndarray
    intercept_: Any

    def _decide(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **MATRICES) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
