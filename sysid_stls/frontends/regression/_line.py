"""A straight line through points with errors in both coordinates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_array
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError
from sysid_stls._time_index import refuse_misaligned
from sysid_stls.frontends.regression._result import LineResult
from sysid_stls.regression._fixed_point import LocalSolver
from sysid_stls.regression._noise import RowNoise, refuse_negative
from sysid_stls.regression._solve import NoSolutionError, solve

_VERTICAL = "The best line is vertical, so it has no slope. Swap x and y to fit x against y."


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
    given = x, y
    x, y = _coordinates("x", x), _coordinates("y", y)
    if len(x) != len(y):
        raise InputError(f"x has {len(x)} values and y has {len(y)}; pass one of each per point.")
    refuse_misaligned(*given, names="x and y")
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
    try:
        result = solve(
            [x, np.broadcast_to(1.0, len(x))],
            y,
            _noise(x_std, y_std, correlation),
            LocalSolver(),
            error_bars=error_bars,
            scale_covariance=scale_covariance,
        )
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
