"""Estimates of a signal's noise that its steps and glitches do not disturb."""

import numpy as np

from sysid_stls._checks import Array

MEDIAN_TO_DEVIATION = 1.4826  # of |x|, for a Gaussian x
# In standard deviations. Gaussian noise exceeds it once in 500 million samples, and noise with
# Laplace's heavier tails about once in 500.
OUTLYING = 6.0


def noise_from_differences(values: Array) -> float:
    """Return the deviation of white noise on a smooth signal, from its second differences."""
    if len(values) < 3:
        return 0.0
    return MEDIAN_TO_DEVIATION * float(np.median(np.abs(np.diff(values, 2)))) / np.sqrt(6)


def resolution(values: Array) -> float:
    """Return the step to which a signal was rounded: the least gap between two of its values."""
    gaps = np.diff(np.unique(values))
    return float(gaps.min()) if len(gaps) else 0.0


def noise_level(values: Array) -> float:
    """Return the deviation of a smooth signal's noise, which is at least that of its rounding."""
    return max(noise_from_differences(values), resolution(values) / 2)
