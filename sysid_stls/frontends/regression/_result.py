"""The result of a line fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core._result import STLSResult, with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class LineResult(STLSResult):
    """A fitted line: an `STLSResult` whose `X` is ``[slope, intercept]``.

    Attributes
    ----------
    slope, intercept, slope_stderr, intercept_stderr : float
    x_hat, y_hat : ndarray, shape (m,)
        The corrected points, which lie on the line.
    x, y, x_std, y_std, correlation : ndarray, shape (m,)
        The points and their errors, as given.
    """

    x: Array
    y: Array
    x_std: Array
    y_std: Array
    correlation: Array
    _is_noise_given: bool
    _is_scaled: bool  # whether the covariance includes the noise factor

    @property
    def slope(self) -> float:
        """In units of y per unit of x."""
        return float(self.X[0])

    @property
    def intercept(self) -> float:
        """The line's y at x = 0."""
        return float(self.X[1])

    @property
    def slope_stderr(self) -> float:
        """The standard error of `slope`."""
        return float(self.stderr[0])

    @property
    def intercept_stderr(self) -> float:
        """The standard error of `intercept`."""
        return float(self.stderr[1])

    @property
    def x_hat(self) -> Array:
        """The most likely true x of each point."""
        return self.A_hat[:, 0]

    @property
    def y_hat(self) -> Array:
        """The most likely true y of each point, which lies on the line at `x_hat`."""
        return self.B_hat

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the points with their errors, and the line with its 95 % band; return the axes."""
        from sysid_stls.frontends.regression._plots import plot_line

        return plot_line(self, ax)

    def _stderr_at(self, x: Array) -> Array:
        """Return the standard error of the line's height.

        It is built up from the weighted centre, since far from the origin the entries of
        `covariance` would cancel.
        """
        along = self.slope * self.x_std - self.correlation * self.y_std
        variances = along**2 + (1 - self.correlation**2) * self.y_std**2
        least = variances.min()
        weights = least / variances if least else variances == 0
        centre = np.average(self.x_hat, weights=weights)
        at_centre = (self.noise_factor if self._is_scaled else 1) * np.sqrt(least / weights.sum())
        return np.hypot(at_centre, self.slope_stderr * (x - centre))

    def __str__(self) -> str:
        doubt = "" if self.converged else f"\n{self.message}"
        return (
            f"Line through {len(self.x)} points, cost {self.cost:.8g}, "
            f"noise factor {self.noise_factor:.4g}\n"
            f"slope     = {with_error(self.slope, self.slope_stderr)}\n"
            f"intercept = {with_error(self.intercept, self.intercept_stderr)}{doubt}"
        )
