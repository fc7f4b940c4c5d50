"""The one interface between every kind of perturbation and the sparse solvers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.sparse._lasso import column_norms


@dataclass(frozen=True)
class Quadratic:
    """The model ‖Z D V diag(√s)‖² - 2 Re ⟨pull, D⟩ of the misfit's change for a step D."""

    design: Array  # Z
    pull: Array  # minus half the gradient, exactly
    scales: Array  # s, one for each column of x
    rotation: Array | None = None  # V, unitary

    @cached_property
    def norms(self) -> Array:
        """The root of the curvature along each row of x, in its stiffest direction."""
        return column_norms(self.design) * np.sqrt(self.scales.max())

    def stiffened(self, factor: float) -> "Quadratic":
        """Return the model with its curvature multiplied, which shortens the step."""
        return replace(self, scales=factor * self.scales)


class DataCorrection(Protocol):
    """The smallest correction of the data for which one x solves the equations."""

    @property
    def misfit(self) -> float:
        """Its weighted sum of squares."""

    def quadratic(self, *, frozen: bool) -> Quadratic:
        """Return the Gauss-Newton model or, if `frozen`, the misfit with A's correction held.

        The frozen one is the Lasso step of Zhu, Leus and Giannakis (2011), (17) and (30).
        """


class Perturbation(Protocol):
    """Data, and the ways in which they may be wrong."""

    def zero(self) -> Array:
        """Return x = 0 as a matrix, in the layout and type that `correct` takes."""

    def correct(self, x: Array) -> DataCorrection:
        """Find the smallest correction, or raise ``LinAlgError`` if there is none."""
