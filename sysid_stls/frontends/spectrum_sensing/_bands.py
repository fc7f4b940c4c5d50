"""From PSD samples to each receiver's power in each occupied band, with its covariance."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri, ndtri

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, warn

# Of the largest sample at a receiver: less noise than this is rounding, as in single precision.
_LEAST_NOISE = 1e-6
_FALSE_ALARMS = 1e-5
_LEAST_SPARE = 5.5


@dataclass(frozen=True)
class BandPowers:
    """Receivers × occupied bands. `covariances` has a matrix for each receiver."""

    occupied: Array
    values: Array
    covariances: Array

    def with_fading(self, fading: float) -> Array:
        """Return the covariances with an error in proportion to each power."""
        return self.covariances + (fading * self.values[:, None]) ** 2 * np.eye(len(self.occupied))


def estimate_floor(psd: Array) -> Array:
    """Return each receiver's mean PSD over the frequencies that look vacant."""
    floor, is_vacant = _vacancies(psd)
    if is_vacant.mean() < 0.25:
        warn(
            "Under a quarter of the frequencies look vacant, so the noise floor that was taken "
            "from them may hide a source. Pass noise_floor, or 0 if it is already subtracted.",
            DataWarning,
        )
    return floor


def _vacancies(psd: Array) -> tuple[Array, Array]:
    """Return the floor, and which frequencies lie on it."""
    floor = np.quantile(psd, 0.2, axis=0)
    # Bands are smooth, so most differences between neighbouring samples are noise.
    steps = np.abs(np.diff(psd, axis=0, prepend=psd[-1:]))
    lower = np.ma.masked_array(steps, psd > np.median(psd, axis=0))
    margin = 4 * np.ma.median(lower, axis=0).filled(0) + _LEAST_NOISE * np.abs(psd).max(axis=0)
    is_vacant = np.ones(len(psd), bool)
    for _ in range(5):
        # A frequency is vacant only if it is so for all receivers together.
        excess = (psd - floor) / np.where(margin > 0, margin, 1)
        is_vacant = (excess.max(axis=1) <= 1.5) & (excess.mean(axis=1) <= psd.shape[1] ** -0.5)
        if not is_vacant.any():
            break
        floor = psd[is_vacant].mean(axis=0)
    return floor, is_vacant


def estimate_deviations(psd: Array, floor: Array, bases: Array) -> Array:
    """Return each sample's standard deviation, from the scatter about the bases.

    The variance is a + b · level²: b is a periodogram's, and a covers a floor that the caller has
    subtracted. Each receiver has its own a.
    """
    basis = np.linalg.qr(bases)[0]
    fitted = basis @ (basis.T @ (psd - floor))
    spare = 1 - (basis**2).sum(axis=1)
    is_seen = spare > 1e-6
    if spare.sum() < _LEAST_SPARE:
        return _deviations_of_vacancies(psd)
    squares = (psd - floor - fitted)[is_seen] ** 2 / spare[is_seen, None]
    levels = (fitted + floor) ** 2
    least = (_LEAST_NOISE * np.abs(psd).max(axis=0)) ** 2 + 1e-30
    variances = np.broadcast_to(np.median(squares, axis=0) + least, psd.shape)
    count = psd.shape[1]
    for _ in range(4):
        weights = 1 / variances[is_seen]
        own = np.eye(count) * weights[:, :, None]
        design = np.dstack([own, levels[is_seen] * weights]).reshape(-1, count + 1)
        units = np.linalg.norm(design, axis=0) + 1e-300
        terms = nnls(design / units, (squares * weights).ravel())[0] / units
        variances = terms[:-1] + terms[-1] * levels + least
    return np.sqrt(variances)


def _deviations_of_vacancies(psd: Array) -> Array:
    """Serve bases that leave too little scatter, such as one for each frequency."""
    vacant = psd[_vacancies(psd)[1]]
    if len(vacant) < 3:
        return np.zeros(psd.shape)
    # From so few samples, a deviation that is too small would report empty bands.
    bound = np.sqrt(len(vacant) / chdtri(len(vacant) - 1, 0.9))
    return np.broadcast_to(bound * vacant.std(axis=0), psd.shape)


def band_powers(excess: Array, deviations: Array, bases: Array, floor_share: float) -> BandPowers:
    """Fit all the bases, keep those with significant power, and fit these again.

    `floor_share` is the variance of an estimated floor, as a share of the smallest of a sample.
    """
    least = _LEAST_NOISE * np.abs(excess).max(axis=0) + 1e-15
    deviations = np.maximum(deviations, least)

    def fit(columns: Array) -> tuple[Array, Array]:
        inverses = np.linalg.pinv(bases[:, columns] / deviations.T[:, :, None], rcond=0)
        leaks = (inverses / deviations.T[:, None]).sum(axis=2) * deviations.min(axis=0)[:, None]
        covariances = inverses @ inverses.transpose(0, 2, 1)
        covariances += floor_share * leaks[:, :, None] * leaks[:, None]
        return np.einsum("rbk,kr->rb", inverses, excess / deviations), covariances

    values, covariances = fit(np.arange(bases.shape[1]))
    scores = values / np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    # A source raises one receiver a lot, or all of them a little.
    stands_out = (scores.clip(0) ** 2).sum(axis=0) > chdtri(len(scores), _FALSE_ALARMS)
    is_raised = scores.sum(axis=0) > -ndtri(_FALSE_ALARMS) * np.sqrt(len(scores))
    occupied = np.flatnonzero(stands_out | is_raised)
    return BandPowers(occupied, *fit(occupied))
