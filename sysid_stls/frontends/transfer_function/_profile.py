"""Widening error bars where the cost is far from quadratic.

When a pole and a zero are near each other, the cost has a long valley that flattens towards their
cancellation, and the curvature at the minimum overstates what is known. So we follow the valley
both ways until the cost has risen to the 95 % limit, and stretch the covariance to the far end.
See Bates and Watts, Nonlinear Regression Analysis and Its Applications (1988), chapter 6.
"""

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.core.kernel._starts import kernel_of
from sysid_stls.optimize._levenberg_marquardt import levenberg_marquardt

_QUANTILE = 1.96  # of the normal distribution, for 95 %
_CLOSE = 0.05  # an error bar that is this far off changes the coverage by about 1 %
_MOST_STRETCH = 8.0  # a valley that is still flat there has no end
_TRIES = 6  # halvings that narrow a factor of 8 to `_CLOSE`


def widened(evaluation: KernelEvaluation, X: Array, covariance: Array, white: Array) -> Array:
    """Stretch X's covariance in its weakest direction; `white` is that for unit white noise."""
    if not np.isfinite([covariance, white]).all():
        return covariance
    if not covariance.trace() > 1e4 * evaluation.error * white.trace():  # the rise is rounding
        return covariance
    stderr = np.sqrt(covariance.diagonal())
    combination = np.linalg.eigh(covariance / np.outer(stderr, stderr))[1][:, -1] / stderr
    # The power of the noise in the band that determines this combination.
    variance = combination @ covariance @ combination / (combination @ white @ combination)
    axis = covariance @ combination / np.sqrt(combination @ covariance @ combination)
    stretch = max(
        _stretch(evaluation, X[:, 0], sign * _QUANTILE * axis, combination, variance)
        for sign in (1, -1)
    )
    return covariance + (stretch**2 - 1) * np.outer(axis, axis)


def _stretch(
    evaluation: KernelEvaluation, x: Array, step: Array, combination: Array, variance: float
) -> float:
    """Return the multiple of `step`, at least 1, at which the profile cost reaches the limit."""
    stretch, low, high = 1.0, 1.0, _MOST_STRETCH
    for _ in range(_TRIES):
        moved = x + stretch * step
        objective = evaluation.objective.restricted(np.r_[combination, combination @ moved])
        start = objective.normalise(kernel_of(moved[:, None]))
        try:
            # This tolerance leaves the cost about a hundredth of a variance above its minimum.
            tol = 0.1 * np.sqrt(variance / max(evaluation.cost, variance))
            cost = levenberg_marquardt(objective, start, tol=tol, max_iter=8)[0].cost
        except LinAlgError:
            break
        share = np.sqrt(max(cost - evaluation.cost, 0) / variance) / _QUANTILE
        low, high = (stretch, high) if share < 1 else (low, stretch)
        if abs(share - 1) < _CLOSE or high <= low * (1 + _CLOSE):
            break
        stretch = float(np.clip(stretch / max(share, 0.1) ** 1.5, low, (low + 3 * high) / 4))
    return stretch
