"""How both parts of the sweep judge a result."""

import dataclasses

import numpy as np

import jaxfw as fw

PROMISED = {"float32": 1e-3, "float64": 1e-6}  # By the manual, as a share of the optimum.


@dataclasses.dataclass(frozen=True)
class Outcome:
    label: str
    status: fw.Status
    steps: int
    error: float  # As a share of the optimum, like the gap and the size of its terms.
    gap: float
    dtype: str
    terms: float
    is_cut: bool = False  # Whether it was given too few steps on purpose.

    @property
    def converged(self) -> bool:
        return self.status == fw.Status.CONVERGED

    @property
    def is_wrong(self) -> bool:
        return self.converged and not self.error <= PROMISED[self.dtype]

    @property
    def is_false_gap(self) -> bool:
        rounding = max(64 * float(np.finfo(self.dtype).eps), 1e-9) * self.terms
        return self.gap + rounding < self.error

    def __str__(self) -> str:
        figures = f"error {self.error:.1e}, gap {self.gap:.1e}"
        return f"{self.dtype}, {self.label}: {self.status.name} after {self.steps} steps, {figures}"
