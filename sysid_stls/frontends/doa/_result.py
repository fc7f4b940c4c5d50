"""The result of direction finding."""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls.core._result import with_error
from sysid_stls.frontends.doa._plots import plot_spectrum
from sysid_stls.plotting._axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class DoAResult(FrozenResult):
    """Directions of arrival, in degrees from broadside.

    Attributes
    ----------
    angles, stderr : ndarray, shape (sources,)
        Ascending, with their standard errors.
    amplitudes : ndarray, shape (snapshots, sources), or (sources,) if the data were 1-D
        Complex, by least squares at `angles`, with their phase at position 0.
    powers : ndarray, shape (sources,)
        The mean squared modulus of the amplitudes.
    noise_level : float
        The RMS of the complex noise at one antenna, as given or estimated.
    gains, positions : ndarray, shape (antennas,)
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
        sources = np.array([self.angles, self.powers, self.stderr])
        beam = np.array([self.beam_angles, self.beam_powers])
        sparse = np.array([self.grid + self.grid_corrections, self.grid_powers])
        return plot_spectrum(ax, sources, beam, sparse, self.grid)

    def __str__(self) -> str:
        count = len(self.angles)
        lines = [
            f"{count} source{'s' * (count != 1)} seen by {len(self.gains)} antennas, noise level "
            f"{self.noise_level:.3g} ({self.message})"
        ]
        lines += [
            f"  {with_error(angle, error)} degrees, RMS amplitude {np.sqrt(power):.4g}"
            for angle, error, power in zip(self.angles, self.stderr, self.powers, strict=True)
        ]
        return "\n".join(lines)
