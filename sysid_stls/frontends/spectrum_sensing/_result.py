"""The result of spectrum sensing."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_array
from sysid_stls._errors import InputError
from sysid_stls._frozen import FrozenResult
from sysid_stls.core._result import with_error
from sysid_stls.frontends.spectrum_sensing._plots import plot_map
from sysid_stls.frontends.spectrum_sensing._scene import TabulatedLaw
from sysid_stls.plotting._axes import Axes, chosen_indices


@dataclass(frozen=True, eq=False, repr=False)
class SensingResult(FrozenResult):
    """Transmitters, the most powerful first.

    Attributes
    ----------
    positions, positions_stderr : ndarray, shape (sources, dimensions)
    powers, powers_stderr : ndarray, shape (sources, bases)
        Each source's coefficient of each basis, in the units of the PSD over those of the gain.
        It is 0 in the bands that the source does not use.
    receivers, grid : ndarray
        As given.
    grid_powers : ndarray, shape (grid points, bases)
        The WSS-TLS solution, which the penalty shrinks.
    noise_floor : ndarray, shape (receivers,)
    fading : float
        As given, estimated or assumed.
    cost : float
        The weighted sum of squared errors in the receivers' band powers.
    converged : bool
    message : str
    iterations : int
        Of the last stage.
    """

    positions: Array
    positions_stderr: Array
    powers: Array
    powers_stderr: Array
    receivers: Array
    grid: Array
    grid_powers: Array
    noise_floor: Array
    fading: float
    cost: float
    converged: bool
    message: str
    iterations: int
    _law: TabulatedLaw

    @property
    def bands(self) -> tuple[Array, ...]:
        """For each source, the indices of the bases that it uses."""
        return tuple(np.flatnonzero(row) for row in self.powers)

    def power_map(self, points: ArrayLike | None = None) -> Array:
        """Return the power that the sources deliver at each point, points × bases.

        Parameters
        ----------
        points : array_like, shape (points, dimensions), optional
            By default, the grid. Multiply the result by ``bases.T`` for the PSD there.
        """
        places = self.grid if points is None else np.atleast_2d(as_array("points", points))
        dimensions = self.grid.shape[1]
        places = places.reshape(-1, 1) if dimensions == 1 and len(places) == 1 else places
        if places.ndim != 2 or places.shape[1] != dimensions:
            raise InputError(
                f"points has shape {places.shape}; pass rows of {dimensions} coordinates."
            )
        return self._law(np.linalg.norm(places[:, None] - self.positions, axis=2)) @ self.powers

    def plot(self, ax: "Axes | None" = None, *, band: int | None = None) -> "Axes":
        """Draw the map of one band's power, or of the sum over all, and return the axes."""
        bands = chosen_indices("band", band, self.powers.shape[1])
        label = "power in all bands (dB)" if band is None else f"power in band {band} (dB)"
        shown = self.powers[:, bands].any(axis=1)
        places = self.positions[shown], self.positions_stderr[shown], self.receivers, self.grid
        return plot_map(ax, lambda at: self.power_map(at)[:, bands].sum(axis=1), label, *places)

    def __str__(self) -> str:
        count = len(self.positions)
        lines = [
            f"{count} source{'s' * (count != 1)} seen by {len(self.receivers)} receivers "
            f"({self.message})"
        ]
        for index, bands in enumerate(self.bands):
            place = ", ".join(map(with_error, self.positions[index], self.positions_stderr[index]))
            lines.append(f"  at ({place})")
            lines += [
                f"    band {band}: power "
                + with_error(self.powers[index, band], self.powers_stderr[index, band])
                for band in bands
            ]
        return "\n".join(lines)
