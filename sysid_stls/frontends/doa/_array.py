"""Arrays of antennas: their responses, their errors, and what they cannot tell apart.

A line holds a direction as its sine, in which the response is regular up to endfire, and a planar
array as its azimuth in radians. Positions are in wavelengths from the array's centre, where a
change of direction is orthogonal to one of phase.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid_stls._checks import Array

_POINTS_PER_BEAM = 8
_GRATING_LOBE = 0.99


@dataclass(frozen=True)
class AntennaArray(ABC):
    """`deviations` has rows for the log gain, the phase in radians and each coordinate.

    The errors themselves are a vector with one entry, of unit variance, for each deviation above 0.
    """

    positions: Array
    deviations: Array

    @abstractmethod
    def wave_vectors(self, directions: Array) -> tuple[Array, Array]:
        """Return the cosines with each axis, coordinates × directions, and their derivatives."""

    @abstractmethod
    def degrees(self, directions: Array) -> Array:
        """Return the angles that the caller knows the directions by."""

    @abstractmethod
    def directions(self, degrees: Array) -> Array:
        """Return the inverse of `degrees`."""

    @abstractmethod
    def visible(self, directions: Array, centre: float) -> Array:
        """Return real directions with the same responses, as near to `centre` as may be."""

    @property
    @abstractmethod
    def side_lobe(self) -> float:
        """The height of the beam's largest side lobe, relative to its main lobe."""

    @property
    def limit(self) -> float:
        """The largest size of a real direction."""
        return np.inf

    @cached_property
    def aperture(self) -> float:
        return float(np.ptp(self.positions.reshape(len(self.positions), -1), axis=0).max())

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
        shifts = sizes[2:].T.reshape(self.positions.shape)
        return np.exp(sizes[0] + 1j * sizes[1]), self.positions + shifts

    def response(self, directions: Array, errors: Array | None = None) -> tuple[Array, Array]:
        """Return the steering matrix, and the derivative of each column by its direction."""
        gains, positions = np.ones(1), self.positions
        if errors is not None and len(errors):
            gains, positions = self.calibration(errors)
        rates = -2j * np.pi * positions.reshape(len(positions), -1)
        vectors, turns = self.wave_vectors(directions)
        steering = gains[:, None] * np.exp(rates @ vectors)
        return steering, rates @ turns * steering

    def derivatives(
        self, steering: Array, slopes: Array, directions: Array, signals: Array
    ) -> tuple[Array, Array]:
        """Return how steering @ signals changes with each source's slope, then with each error.

        Each change has rank one: column i of the first array times row i of the second.
        """
        if not self.error_count:
            return slopes, signals
        received = steering @ signals
        moved = [-2j * np.pi * (steering * v) @ signals for v in self.wave_vectors(directions)[0]]
        rows = np.stack([received, 1j * received, *moved])
        left = np.eye(len(steering))[:, self.uncertain[1]] * self.deviations[self.uncertain]
        return np.hstack([slopes, left]), np.vstack([signals, rows[self.uncertain]])

    def scan(self, lowest: float, highest: float, fineness: int = 1) -> Array:
        """Return evenly spaced directions that sample each beam several times."""
        count = fineness * (highest - lowest) * max(_POINTS_PER_BEAM * self.aperture, 12)
        return np.linspace(lowest, highest, int(np.ceil(count - 1e-9)) + 1)


class LineArray(AntennaArray):
    """Antennas on a line; `positions` is 1-D."""

    def wave_vectors(self, directions: Array) -> tuple[Array, Array]:
        return directions[None], np.ones((1, len(directions)))

    def degrees(self, directions: Array) -> Array:
        return np.degrees(np.arcsin(directions.clip(-1, 1)))

    def directions(self, degrees: Array) -> Array:
        return np.sin(np.radians(degrees))

    @property
    def limit(self) -> float:
        return 1.0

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
        heights = np.abs(self.response(self.scan(0, min(2, self.period / 2)))[0].mean(axis=0))
        has_risen = np.logical_or.accumulate(np.diff(heights) > 0)
        return float(heights[1:][has_risen].max(initial=0))

    def visible(self, directions: Array, centre: float) -> Array:
        if np.isfinite(self.period):
            room = max(1 - self.period / 2, 0)
            turns = np.round((directions - np.clip(centre, -room, room)) / self.period)
            directions = directions - self.period * turns
        return directions.clip(-1, 1)


class PlanarArray(AntennaArray):
    """Antennas in a plane that also holds the sources; `positions` is antennas × 2."""

    def wave_vectors(self, directions: Array) -> tuple[Array, Array]:
        cosines, sines = np.cos(directions), np.sin(directions)
        return np.array([cosines, sines]), np.array([-sines, cosines])

    def degrees(self, directions: Array) -> Array:
        return np.degrees(directions)

    def directions(self, degrees: Array) -> Array:
        return np.radians(degrees)

    def visible(self, directions: Array, centre: float) -> Array:
        return directions - 2 * np.pi * np.round((directions - centre) / (2 * np.pi))

    @property
    def side_lobe(self) -> float:
        looks = np.linspace(0, np.pi, _POINTS_PER_BEAM, endpoint=False)
        return max(float(self._lobes(look, 1)[1].max(initial=0)) for look in looks)

    def aliases(self, direction: float) -> Array:
        """Return the other directions that have nearly the same response."""
        others, heights = self._lobes(direction, 4)
        return np.asarray(others[heights > _GRATING_LOBE])

    def _lobes(self, direction: float, fineness: int) -> tuple[Array, Array]:
        """Return the directions and heights of the side lobes of a beam."""
        others = direction + self.scan(0, 2 * np.pi, fineness)
        steering = self.response(others)[0]
        heights = np.abs(steering[:, 0].conj() @ steering) / len(steering)
        peaks = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
        return others[peaks], heights[peaks]


def rank_one_gram(left: Array, right: Array) -> Array:
    """Return JᵀJ for real parameters with these rank-one derivatives."""
    return ((left.conj().T @ left) * (right.conj() @ right.T)).real


def normal_equations(left: Array, right: Array, residual: Array) -> tuple[Array, Array]:
    """Return JᵀJ and Jᵀ residual."""
    return rank_one_gram(left, right), ((left.conj().T @ residual) * right.conj()).real.sum(axis=1)
