"""A straight line through points with errors in both coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from sysid_stls._checks import Array, as_array
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError
from sysid_stls.core._result import STLSResult, with_error
from sysid_stls.plotting._axes import Z_95, Axes, one_axes
from sysid_stls.regression._noise import RowNoise, refuse_negative
from sysid_stls.regression._solve import NoSolutionError, solve

_MOST_WITH_ERRORS = 300
_MOST_POINTS = 20_000
_VERTICAL = "The best line is vertical, so it has no slope. Swap x and y to fit x against y."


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
        self._draw_points(ax := one_axes(ax))
        ends = np.concatenate([self.x, self.x_hat])
        x = np.linspace(ends.min(), ends.max(), 200)
        y = self.slope * x + self.intercept
        label = (
            f"slope {with_error(self.slope, self.slope_stderr)}\n"
            f"intercept {with_error(self.intercept, self.intercept_stderr)}"
        )
        ax.plot(x, y, color="C1", label=label, zorder=3)
        if np.isfinite(self.stderr).all():
            quantile = stdtrit(len(self.x) - 2, 0.975) if self._is_scaled else Z_95
            half = quantile * self._stderr_at(x)
            ax.fill_between(x, y - half, y + half, color="C1", alpha=0.2, lw=0, label="95 % band")
        ax.set(xlabel="x", ylabel="y")
        # Matplotlib's search for the best place is slow among many points.
        corner: Any = "upper left" if y[-1] > y[0] else "upper right"
        ax.legend(loc="best" if len(self.x) <= _MOST_WITH_ERRORS else corner, fontsize="small")
        return ax

    def _draw_points(self, ax: "Axes") -> None:
        """Draw the points and, if they are few enough, their errors as bars or ellipses."""
        x, y, label = self.x, self.y, "data, with the stated 1 σ"
        if len(x) > _MOST_WITH_ERRORS:
            shown = slice(None, None, -(-len(x) // _MOST_POINTS))
            label = "data" if shown.step == 1 else f"data, 1 in {shown.step}"
            ax.plot(x[shown], y[shown], ".", color="C0", ms=2, alpha=0.4, label=label)
        elif not self._is_noise_given:
            ax.plot(x, y, "o", color="C0", ms=3, label="data")
        elif not self.correlation.any():
            ax.errorbar(x, y, self.y_std, self.x_std, "o", color="C0", ms=3, lw=0.8, label=label)
        else:
            angle = np.linspace(0, 2 * np.pi, 49)[:, None]
            up = y + self.y_std * np.cos(angle - np.arccos(self.correlation))
            ax.plot(x + self.x_std * np.cos(angle), up, color="C0", lw=0.6, alpha=0.6)
            ax.plot(x, y, "o", color="C0", ms=3, label=label)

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


@entry_point
def fit_line(
    x: ArrayLike,
    y: ArrayLike,
    *,
    x_std: ArrayLike | None = None,
    y_std: ArrayLike | None = None,
    correlation: ArrayLike = 0.0,
    scale_covariance: bool = True,
    error_bars: str = "auto",
) -> LineResult:
    """Fit ``y = slope * x + intercept`` to points with errors in both x and y.

    This is York's regression, with Deming's, orthogonal and weighted least squares as special
    cases. All directions of the line are scanned for the lowest minimum.

    Parameters
    ----------
    x, y : array_like, shape (m,)
    x_std, y_std : float or array_like of shape (m,), optional
        Standard deviations, in the units of x and of y; 0 means exact. Give both, or neither for
        errors of equal size, which minimises the distances to the line.
    correlation : float or array_like of shape (m,), default 0
        Between the two errors of a point, from -1 to 1.
    scale_covariance : bool, default True
        Whether to take the errors as known only up to a factor, which is estimated from the fit.
    error_bars : {"auto", "classical", "corrected"}
        As in `ewtls`.

    Returns
    -------
    LineResult

    Raises
    ------
    InputError
        If the best line is vertical.

    Warns
    -----
    IdentifiabilityWarning
        If the points hardly determine the line, or a very different line fits as well.

    Examples
    --------
    >>> import sysid_stls as st
    >>> line = st.fit_line([1.0, 2.1, 2.9, 4.0], [3.1, 4.9, 7.1, 8.9], x_std=0.1, y_std=0.2)
    >>> print(f"{line.slope:.2f} ± {line.slope_stderr:.2f}")
    2.00 ± 0.14
    """
    x, y = _coordinates("x", x), _coordinates("y", y)
    if len(x) != len(y):
        raise InputError(f"x has {len(x)} values and y has {len(y)}; pass one of each per point.")
    if (x_std is None) != (y_std is None):
        raise InputError("Pass both x_std and y_std, or neither; 0 makes a coordinate exact.")
    if x[0] == x[-1] and (x == x[0]).all():
        raise InputError(_VERTICAL)
    is_noise_given = x_std is not None
    x_std = _per_point("x_std", 1.0 if x_std is None else x_std, len(x))
    y_std = _per_point("y_std", 1.0 if y_std is None else y_std, len(x))
    correlation = _per_point("correlation", correlation, len(x))
    refuse_negative("x_std", x_std)
    refuse_negative("y_std", y_std)
    if (beyond := np.abs(correlation) > 1 + 1e-12).any():
        raise InputError(
            f"correlation is {correlation[beyond.argmax()]:g} at [{beyond.argmax()}]; pass values "
            "from -1 to 1, which are covariances divided by x_std * y_std."
        )
    correlation = correlation.clip(-1, 1)
    noise = _noise(x_std, y_std, correlation)
    try:
        result = solve([x, np.broadcast_to(1.0, len(x))], y, noise, scale_covariance, error_bars)
    except NoSolutionError:
        raise InputError(_VERTICAL) from None
    x_std, y_std, correlation = (np.broadcast_to(v, len(x)) for v in (x_std, y_std, correlation))
    return LineResult(
        **vars(result),
        x=x,
        y=y,
        x_std=x_std,
        y_std=y_std,
        correlation=correlation,
        _is_noise_given=is_noise_given,
        _is_scaled=bool(scale_covariance),
    )


def _coordinates(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if array.size < 2 or array.shape not in ((array.size,), (array.size, 1)):
        raise InputError(
            f"{name} has shape {array.shape}; pass a 1-D array of at least 2 values. For "
            "several regressors, use ewtls."
        )
    return array.ravel()


def _per_point(name: str, value: Any, points: int) -> Array:
    """Return one value for each point, or a single one if they are all alike."""
    array = as_array(name, value)
    if array.shape not in ((), (points,), (points, 1)):
        raise InputError(
            f"{name} has shape {array.shape}; pass one number, or one for each of the {points} "
            "points."
        )
    array = array.ravel()
    return array[:1] if (array == array[0]).all() else array


def _noise(x_std: Array, y_std: Array, correlation: Array) -> RowNoise:
    """Return the noise of the columns x, 1 and y."""
    is_correlated = correlation.any()
    x_std, y_std, correlation = np.broadcast_arrays(x_std, y_std, correlation)
    if not is_correlated:
        return RowNoise(np.array([x_std, np.broadcast_to(0.0, len(x_std)), y_std]))
    root = np.zeros((3, 3, len(x_std)))
    root[0, 0], root[0, 2] = x_std, correlation * y_std
    root[1, 2] = np.sqrt((1 - correlation) * (1 + correlation)) * y_std
    return RowNoise(root)
