"""The result of a line fit."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from sysid_stls._checks import Array
from sysid_stls.core._result import STLSResult, with_error
from sysid_stls.frontends.regression._plots import draw_line, draw_points
from sysid_stls.plotting._axes import Z_95, Axes, one_axes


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
        ax, errors = one_axes(ax), (self.x_std, self.y_std, self.correlation)
        draw_points(ax, self.x, self.y, errors if self._is_noise_given else None)
        ends = np.concatenate([self.x, self.x_hat])
        x, half = np.linspace(ends.min(), ends.max(), 200), None
        if np.isfinite(self.stderr).all():
            quantile = stdtrit(len(self.x) - 2, 0.975) if self._is_scaled else Z_95
            half = quantile * self._stderr_at(x)
        label = (
            f"slope {with_error(self.slope, self.slope_stderr)}\n"
            f"intercept {with_error(self.intercept, self.intercept_stderr)}"
        )
        draw_line(ax, x, self.slope * x + self.intercept, half, label, len(self.x))
        return ax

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
