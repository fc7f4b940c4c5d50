"""A line of antennas: its response, its errors, and what it cannot tell apart.

Directions are held as sines, in which the response is regular up to endfire. Positions are in
wavelengths from the array's centre, where a change of direction is orthogonal to one of phase.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid_stls._checks import Array

_POINTS_PER_BEAM = 8
_GRATING_LOBE = 0.99


@dataclass(frozen=True)
class LineArray:
    """`deviations` is 3 × antennas: of the log gain, the phase in radians and the position.

    The errors themselves are a vector with one entry, of unit variance, for each deviation above 0.
    """

    positions: Array
    deviations: Array

    @property
    def aperture(self) -> float:
        return float(np.ptp(self.positions))

    @cached_property
    def uncertain(self) -> tuple[Array, ...]:
        """The kind and the antenna of each error."""
        return np.nonzero(self.deviations)

    @property
    def error_count(self) -> int:
        return len(self.uncertain[0])

    def unpacked(self, errors: Array) -> Array:
        """Return the errors in the shape and the units of `deviations`."""
        sizes = np.zeros(self.deviations.shape)
        sizes[self.uncertain] = errors * self.deviations[self.uncertain]
        return sizes

    def calibration(self, errors: Array) -> tuple[Array, Array]:
        """Return each antenna's complex gain and its position."""
        sizes = self.unpacked(errors)
        return np.exp(sizes[0] + 1j * sizes[1]), self.positions + sizes[2]

    def response(self, sines: Array, errors: Array | None = None) -> tuple[Array, Array]:
        """Return the steering matrix, and the derivative of each column by its sine."""
        gains, positions = np.ones(1), self.positions
        if errors is not None and len(errors):
            gains, positions = self.calibration(errors)
        rates = -2j * np.pi * positions[:, None]
        steering = gains[:, None] * np.exp(rates * sines)
        return steering, rates * steering

    def derivatives(
        self, steering: Array, slopes: Array, sines: Array, signals: Array
    ) -> tuple[Array, Array]:
        """Return how steering @ signals changes with each source's slope, then with each error.

        Each change has rank one: column i of the first array times row i of the second.
        """
        if not self.error_count:
            return slopes, signals
        received = steering @ signals
        rows = np.stack([received, 1j * received, -2j * np.pi * (steering * sines) @ signals])
        left = np.eye(len(steering))[:, self.uncertain[1]] * self.deviations[self.uncertain]
        return np.hstack([slopes, left]), np.vstack([signals, rows[self.uncertain]])

    @cached_property
    def period(self) -> float:
        """The least change of sine, up to 2, that gives nearly the same response; else infinity."""
        gaps = np.diff(np.unique(self.positions))
        gap = gaps[gaps > 0.5 * gaps.mean()].min()
        shifts = np.arange(1, int(2 * gap * (1 + 1e-9)) + 1) / gap
        likeness = np.abs(self.response(shifts)[0].mean(axis=0))
        return float(shifts[likeness > _GRATING_LOBE].min(initial=np.inf))

    @property
    def side_lobe(self) -> float:
        """The height of the beam's largest side lobe, relative to its main lobe."""
        heights = np.abs(self.response(self.scan(0, min(2, self.period / 2)))[0].mean(axis=0))
        has_risen = np.logical_or.accumulate(np.diff(heights) > 0)
        return float(heights[1:][has_risen].max(initial=0))

    def scan(self, lowest: float, highest: float, fineness: int = 1) -> Array:
        """Return evenly spaced sines that sample each beam several times."""
        count = fineness * (highest - lowest) * max(_POINTS_PER_BEAM * self.aperture, 12)
        return np.linspace(lowest, highest, int(np.ceil(count - 1e-9)) + 1)

    def unaliased(self, sines: Array, centre: float) -> Array:
        """Return the visible aliases that are nearest to `centre`."""
        if np.isinf(self.period):
            return sines
        room = max(1 - self.period / 2, 0)
        return sines - self.period * np.round((sines - np.clip(centre, -room, room)) / self.period)


def rank_one_gram(left: Array, right: Array) -> Array:
    """Return JᵀJ for real parameters with these rank-one derivatives."""
    return ((left.conj().T @ left) * (right.conj() @ right.T)).real


def normal_equations(left: Array, right: Array, residual: Array) -> tuple[Array, Array]:
    """Return JᵀJ and Jᵀ residual."""
    return rank_one_gram(left, right), ((left.conj().T @ residual) * right.conj()).real.sum(axis=1)
