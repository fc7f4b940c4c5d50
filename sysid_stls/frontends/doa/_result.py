"""The result of direction finding."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import count
from sysid_stls._frozen import FrozenResult
from sysid_stls.core._result import with_error
from sysid_stls.plotting._axes import Axes, one_axes

_MOST_LABELS = 8


@dataclass(frozen=True, eq=False, repr=False)
class DoAResult(FrozenResult):
    """Directions of arrival, in degrees: from broadside of a line, or from the x axis of a plane.

    Attributes
    ----------
    angles, stderr : ndarray, shape (sources,)
        Ascending, with their standard errors.
    amplitudes : ndarray, shape (snapshots, sources), or (sources,) if the data were 1-D
        Complex, by least squares at `angles`, with their phase at position 0. A covariance
        leaves them unknown, so there are no rows.
    powers : ndarray, shape (sources,)
        The mean squared modulus of the amplitudes.
    noise_level : float
        The RMS of the complex noise at one antenna, as given or estimated.
    gains, positions : ndarray, with a row for each antenna
        Each antenna's complex gain and position: nominal, unless errors were allowed in them.
    grid, grid_corrections, grid_powers : ndarray, shape (points,)
        The WSS-TLS solution: the candidate angles, their off-grid corrections in degrees, and the
        sparse spectrum, which the penalty shrinks.
    beam_angles, beam_powers : ndarray
        The mean power of a delay-and-sum beam, scanned finely over the range of `grid`.
    cost : float
        The sum of squared residuals over all antennas and snapshots.
    converged : bool
    message : str
    iterations : int
        Of the last stage.
    """

    angles: Array
    stderr: Array
    amplitudes: Array
    powers: Array
    noise_level: float
    gains: Array
    positions: Array
    grid: Array
    grid_corrections: Array
    grid_powers: Array
    beam_angles: Array
    beam_powers: Array
    cost: float
    converged: bool
    message: str
    iterations: int

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the sources over the sparse spectrum and a beam scan, and return the axes."""
        ax, top = one_axes(ax), max(self.beam_powers.max(), self.powers.max(initial=0))
        levels, beam_levels, sparse_levels = (
            10 * np.log10(np.maximum(powers / top, 1e-30))  # dB below the strongest
            for powers in (self.powers, self.beam_powers, self.grid_powers)
        )
        bottom = min(-40, levels.min(initial=0) - 10)
        ax.plot(self.beam_angles, beam_levels, color="0.6", lw=1, label="beam scan")
        shown, corrected = sparse_levels > bottom, self.grid + self.grid_corrections
        ax.vlines(corrected[shown], bottom, sparse_levels[shown], color="C0", label="WSS-TLS")
        angles, errors = self.angles, np.minimum(2 * self.stderr, 180)
        label = "sources, ± 2 standard errors"
        ax.errorbar(angles, levels, xerr=errors, fmt="o", color="C1", ms=4, label=label, zorder=3)
        if len(levels) <= _MOST_LABELS:
            style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "size": "small"}
            for angle, level in zip(angles, levels, strict=True):
                ax.annotate(f"{angle:.1f}°", (angle, level), (0, 6), rotation=90, **style)
        ends = np.r_[self.grid, angles]
        name = "azimuth" if self.positions.ndim == 2 else "angle from broadside"
        ax.set(xlabel=f"{name} (degrees)", ylabel="relative power (dB)")
        ax.set(xlim=(ends.min() - 1, ends.max() + 1), ylim=(bottom, -0.3 * bottom))
        ax.legend(loc="upper center", ncols=3, fontsize="small", frameon=False)
        return ax

    def __str__(self) -> str:
        lines = [
            f"{count(len(self.angles), 'source')} seen by {len(self.gains)} antennas, "
            f"noise level {self.noise_level:.3g} ({self.message})"
        ]
        lines += [
            f"  {with_error(angle, error)} degrees, RMS amplitude {np.sqrt(power):.4g}"
            for angle, error, power in zip(self.angles, self.stderr, self.powers, strict=True)
        ]
        return "\n".join(lines)
