"""The result of deconvolution."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls.core._result import with_error
from sysid_stls.frontends.fir._plots import plot_input

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class DeconvolutionResult(FrozenResult):
    """An input recovered from its output, with error bars.

    Attributes
    ----------
    u, stderr : ndarray, shape (input samples,)
        The input and its standard errors, which allow for what the penalty smooths away and for
        the noise on the impulse response. The full covariance is too large to keep.
    y_hat : ndarray, shape (samples,)
        The output that `u` gives, with the offset and any input from beyond the edges.
    impulse_response : ndarray, shape (taps,)
        The one that was used: as given, or corrected if it was noisy.
    regularization : float
        The weight of the penalty, as given or as chosen.
    noise_factor : float
        The factor by which the stated noise deviations must be multiplied to explain the misfit.
    output_noise : float
        The estimated standard deviation of the noise on y, in its units.
    dt : float or None
    cost : float
        The squared corrections over their stated variances, plus the penalty.
    converged : bool
    message : str
    iterations : int
        Spent on correcting the impulse response.
    offset, offset_stderr : float
        The constant on y, in its units; 0 if none was fitted.
    unknown_edges : tuple of str
        "start" and "end", where the input beyond the record was estimated and not taken as zero.
    """

    u: Array
    stderr: Array
    y_hat: Array
    impulse_response: Array
    regularization: float
    noise_factor: float
    output_noise: float
    dt: float | None
    cost: float
    converged: bool
    message: str
    iterations: int
    offset: float = 0.0
    offset_stderr: float = 0.0
    unknown_edges: tuple[str, ...] = ()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the input with its 95 % band, on `ax` if given, and return the axes."""
        return plot_input(self.u, self.stderr, self.dt, ax)

    def __str__(self) -> str:
        noise = "unknown" if np.isnan(self.output_noise) else f"{self.output_noise:.4g}"
        lines = [
            f"Input of {len(self.u)} samples, deconvolved with regularization "
            f"{self.regularization:.4g} ({self.message})",
            f"estimated output noise {noise}, median standard error {np.median(self.stderr):.3g}",
        ]
        if self.offset or self.offset_stderr:
            lines.append(f"offset = {with_error(self.offset, self.offset_stderr)}")
        if self.unknown_edges:
            edges = " and ".join(self.unknown_edges)
            lines.append(f"the input beyond the record's {edges} was estimated, not taken as zero")
        return "\n".join(lines)
