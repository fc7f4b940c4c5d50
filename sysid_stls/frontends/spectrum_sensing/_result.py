"""The result of spectrum sensing."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_array
from sysid_stls._errors import InputError, count
from sysid_stls._frozen import FrozenResult
from sysid_stls.core._result import with_error
from sysid_stls.frontends.spectrum_sensing._scene import TabulatedLaw
from sysid_stls.plotting._axes import Axes, chosen_indices, one_axes

_PIXELS = 120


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
        sources, stderr = self.positions[shown], self.positions_stderr[shown]
        # The plane is that of the first two coordinates, at the height of the first source.
        ax, everything = one_axes(ax), np.vstack([self.receivers, self.grid, sources])
        margin = 0.05 * np.ptp(everything, axis=0).max()
        lower, upper = everything.min(axis=0) - margin, everything.max(axis=0) + margin
        ticks = np.linspace(lower, upper, _PIXELS).T[:2]
        points = np.tile(sources[0] if len(sources) else lower, (_PIXELS ** len(ticks), 1))
        points[:, :2] = np.stack(np.meshgrid(*ticks), axis=-1).reshape(len(points), -1)
        power = self.power_map(points)[:, bands].sum(axis=1)
        decibels = 10 * np.log10(np.maximum(power, 1e-12 * power.max() or 1))
        if len(ticks) == 1:
            ax.plot(ticks[0], decibels, color="C0")
            ax.set(xlabel="position", ylabel=label)
        else:
            if power.any():
                # A power law has a spike at each source, which would use up the colours.
                image = decibels.reshape(_PIXELS, _PIXELS)
                mesh = ax.pcolormesh(*ticks, image, vmax=np.quantile(image, 0.99), rasterized=True)
                ax.figure.colorbar(mesh, ax=ax, label=label)
            ax.set(xlabel="x", ylabel="y", aspect="equal")
            ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))

        def flat(places: Array, level: float = decibels.min()) -> Array:
            return np.column_stack([places, np.full(len(places), level)]).T[:2]

        ax.plot(*flat(self.grid), ".", color="0.3", ms=2, label="grid")
        ax.plot(*flat(self.receivers), "^", mfc="white", mec="black", label="receivers")
        across, up = flat(np.minimum(2 * stderr, 20 * margin), 0)
        ax.errorbar(*flat(sources), up, across, "*", color="C3", ms=9, lw=1, label="sources, ± 2 σ")
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False
        )
        return ax

    def __str__(self) -> str:
        sources = count(len(self.positions), "source")
        lines = [f"{sources} seen by {len(self.receivers)} receivers ({self.message})"]
        for index, bands in enumerate(self.bands):
            place = ", ".join(map(with_error, self.positions[index], self.positions_stderr[index]))
            lines.append(f"  at ({place})")
            lines += [
                f"    band {band}: power "
                + with_error(self.powers[index, band], self.powers_stderr[index, band])
                for band in bands
            ]
        return "\n".join(lines)
