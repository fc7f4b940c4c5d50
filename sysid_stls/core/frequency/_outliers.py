"""Single frequencies at which a measurement is wrong, as mains hum or a change of range makes it.

Such a value stands out in the residual, or else the model has spent a sharp resonance on it. A
true resonance also shows at the frequencies around its peak, and so is still needed without it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from sysid_stls._checks import Array
from sysid_stls.core.frequency._cost import FrequencyFit
from sysid_stls.core.frequency._noise import in_variances, noise_variances
from sysid_stls.core.frequency._search import BRIEF, polished
from sysid_stls.stats._levels import COLOURED_LEVEL, chi_square

# Gaussian noise has a squared error of 72 times the median of 17 neighbours once in 30 million.
_NEIGHBOURS, _STANDS_OUT = 17, 72
_ISOLATED = 0.1  # of its squared error, at most, at the next frequency on either side
_MATTERS = 0.02  # of the cost
_CONCENTRATED = 0.5  # of a resonance's energy at one frequency


def outliers(fit: FrequencyFit) -> Array:
    """Return the positions of the frequencies that the others contradict, in rising order."""
    if len(fit.data.omega) < _NEIGHBOURS:
        return np.zeros(0, int)
    return np.unique([*_in_residual(fit), *_under_resonances(fit)]).astype(int)


def _in_residual(fit: FrequencyFit) -> Iterator[int]:
    if fit.is_exact:
        return
    squares = np.abs(fit.errors) ** 2
    fitted = np.abs(fit.target.view(complex).reshape(squares.shape) - fit.errors) ** 2
    for entry in np.ndindex(squares.shape[:2]):
        rows = np.flatnonzero(fit.data.observed[entry])
        own = squares[entry][rows]
        beside = np.maximum(np.r_[0, own[:-1]], np.r_[own[1:], 0])
        marks = (own > _MATTERS * fit.cost) & (beside < _ISOLATED * own)
        # The noise may be absolute or relative, and an outlier stands out from either.
        for sizes in own, own / (fitted[entry][rows] + 1e-100):
            marks &= sizes > _STANDS_OUT * median_filter(sizes, _NEIGHBOURS, mode="mirror")
        yield from rows[marks]


def _under_resonances(fit: FrequencyFit) -> Iterator[int]:
    data, modes = fit.data, fit.modes
    by_chance = chi_square(data.parameters(2) - data.parameters(0), COLOURED_LEVEL)
    for mode in np.flatnonzero(modes.sizes == 2) if len(modes.poles) > 1 else ():
        energy = 1 / (np.abs(1j * data.omega - modes.poles[mode]) ** 2 + 1e-100)
        if energy[peak := int(energy.argmax())] < _CONCENTRATED * energy.sum():
            continue
        rest = replace(data, roots=data.roots * (np.arange(len(energy)) != peak))
        whole = FrequencyFit.of(rest, modes)
        without = polished(FrequencyFit.of(rest, modes.without(mode)), BRIEF)
        fall, change = without.cost - whole.cost, without.errors - whole.errors
        noise = noise_variances(whole, long_run=False)
        # A spare resonance has no evidence either, but leaves no outlier behind.
        if in_variances(fall, change, noise) < by_chance and peak in _in_residual(
            FrequencyFit(data, without.point)
        ):
            yield peak
