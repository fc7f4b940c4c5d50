"""The result of estimating a transfer function."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core._result import with_error
from sysid_stls.core.trajectory._problem import Assumptions
from sysid_stls.core.trajectory._uncertainty import gain_is_unbounded
from sysid_stls.frontends.model._estimate import StateSpaceEstimate
from sysid_stls.frontends.model._fitted import FittedModel
from sysid_stls.frontends.transfer_function._plots import plot_bode
from sysid_stls.io._model_file import saved_as
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._rational import rational_system, realised
from sysid_stls.lti._state_space import StateSpace, slowest_first
from sysid_stls.stats._covariance import mapped_covariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved_as("transfer function")
@dataclass(frozen=True, eq=False, repr=False)
class TransferFunctionResult(FittedModel):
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
    _data: Experiments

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

    @property
    def order(self) -> int:
        """The number of states, without those of the delay."""
        return max(len(self.num) - self.delay, len(self.den)) - 1

    @property
    def poles(self) -> Array:
        """The roots of `den`, slowest first."""
        return slowest_first(np.roots(self.den))

    @property
    def poles_stderr(self) -> Array:
        """The root-mean-square error of each of `poles`, in the complex plane."""
        with np.errstate(all="ignore"):  # the slopes of a double pole are infinite
            slopes = (
                np.vander(self.poles, len(self.den))
                / np.polyval(np.polyder(self.den), self.poles)[:, None]
            )
            block = self.covariance[len(self.num) :, len(self.num) :]
            variances = sum(mapped_covariance(part, block) for part in (slopes.real, slopes.imag))
        return np.sqrt(np.nan_to_num(np.diagonal(variances), nan=np.inf, posinf=np.inf))

    @property
    def static_gain(self) -> Array:
        """The steady change of the output for a unit change of the input, with shape (1, 1)."""
        return np.full((1, 1), self.num.sum() / (self.den.sum() or EPS))

    @property
    def static_gain_stderr(self) -> Array:
        """The standard error of `static_gain`."""
        slopes = np.r_[np.ones(len(self.num)), np.full(len(self.den), -self.static_gain[0, 0])]
        error = np.sqrt(mapped_covariance(slopes[None] / (self.den.sum() or EPS), self.covariance))
        is_open = gain_is_unbounded(self.static_gain, error, self.poles, self.poles_stderr)
        return np.where(is_open, np.inf, error)

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> Any:
        """Draw a Bode plot with 95 % bands, and return its axes.

        `ax` is a pair of axes for the gain and the phase, or one for the gain alone.
        """
        return plot_bode(self.num, self.den, self.covariance, self.dt, ax)

    @cached_property
    def _estimate(self) -> StateSpaceEstimate:
        model = StateSpace(*realised(self.num[self.delay :], self.den))
        model = replace(model, output_offset=np.nan_to_num([self.offset]))
        ratio = self.input_noise / self.output_noise if self.output_noise > 0 else 0.0
        noise = np.array([ratio]), np.ones(1)
        assumptions = Assumptions(*noise, bool(self.offset), feedthrough=True, from_rest=False)
        return StateSpaceEstimate.of(model, np.array([self.delay]), self._data, assumptions)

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
