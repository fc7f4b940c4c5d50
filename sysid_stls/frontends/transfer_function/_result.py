"""The result of estimating a transfer function."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls.core._result import with_error
from sysid_stls.lti._rational import rational_system

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class TransferFunctionResult(FrozenResult):
    """A transfer function num / den with error bars.

    Attributes
    ----------
    num : ndarray, shape (delay + nb + 1,)
    den : ndarray, shape (na + 1,)
        In rising powers of 1/z, with ``den[0] == 1``. `num` begins with `delay` zeros, so
        ``scipy.signal.lfilter(num, den, u)`` simulates the model.
    num_stderr, den_stderr, stderr : ndarray
        The standard errors of `num`, of `den`, and of both in a row.
    system : control.TransferFunction
    delay : int
    covariance : ndarray
        Of ``np.r_[num, den]``, with zeros for the fixed coefficients. It is scaled by the
        estimated noise unless the call had ``scale_covariance=False``.
    offset, offset_stderr : float
        The constant that is added to the response, in the output's units; 0 if none was fitted.
        `system` leaves it out.
    noise_factor : float
        The factor by which the stated noise deviations must be multiplied to explain the cost. If
        none were stated, it equals `output_noise`.
    input_noise, output_noise : float
        The estimated standard deviations, in the signals' units.
    u_hat, y_hat : ndarray, in the shapes of u and y
        The nearest signals that the model fits exactly. Samples at the ends that no equation
        holds are as measured, and a gap that the data cannot fill stays NaN.
    dt : float or None
    cost : float
        The sum of squared corrections, each over its stated standard deviation.
    converged : bool
    message : str
    iterations : int
    """

    num: Array
    den: Array
    delay: int
    covariance: Array
    offset: float
    offset_stderr: float
    noise_factor: float
    input_noise: float
    output_noise: float
    u_hat: Array
    y_hat: Array
    dt: float | None
    cost: float
    converged: bool
    message: str
    iterations: int

    @property
    def stderr(self) -> Array:
        """The standard errors of ``np.r_[num, den]``; infinite where the data leave one open."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def num_stderr(self) -> Array:
        """The standard errors of `num`."""
        return self.stderr[: len(self.num)]

    @property
    def den_stderr(self) -> Array:
        """The standard errors of `den`."""
        return self.stderr[len(self.num) :]

    @property
    def system(self) -> Any:
        """The python-control ``TransferFunction``, with the delay."""
        return rational_system(self.num, self.den, self.dt)

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> Any:
        """Draw a Bode plot with 95 % bands, and return its axes.

        `ax` is a pair of axes for the gain and the phase, or one for the gain alone.
        """
        from sysid_stls.frontends.transfer_function._plots import plot_bode

        return plot_bode(self, ax)

    def __str__(self) -> str:
        def line(values: Array, errors: Array) -> str:
            pairs = zip(values, errors, strict=True)
            return ", ".join(with_error(v, e) if e else f"{v:.6g}" for v, e in pairs)

        offset = f"\noffset = {with_error(self.offset, self.offset_stderr)}" if self.offset else ""
        return (
            f"Transfer function with delay {self.delay}, cost {self.cost:.8g} after "
            f"{self.iterations} iterations ({self.message})\n"
            f"estimated noise: input {self.input_noise:.4g}, output {self.output_noise:.4g}\n"
            f"num = {line(self.num, self.num_stderr)}\nden = {line(self.den, self.den_stderr)}"
            f"{offset}"
        )
