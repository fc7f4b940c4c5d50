"""The result of estimating a transfer function."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array
from sysid_stls._entry_point import entry_point
from sysid_stls.core._result import with_error
from sysid_stls.core.prediction._noise import Arma, KalmanGain, Noise
from sysid_stls.core.trajectory._problem import Assumptions
from sysid_stls.core.trajectory._uncertainty import gain_is_unbounded
from sysid_stls.frontends.model import _polynomial_responses
from sysid_stls.frontends.model._estimate import StateSpaceEstimate
from sysid_stls.frontends.model._fitted import FittedModel
from sysid_stls.frontends.model._noise import NoiseModel
from sysid_stls.frontends.model._responses import FrequencyResponse, StepResponse
from sysid_stls.frontends.transfer_function._plots import plot_bode
from sysid_stls.io._model_file import saved_as
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._rational import kalman_gain, observer_form, rational_system, realised
from sysid_stls.lti._state_space import StateSpace, slowest_first
from sysid_stls.stats._covariance import mapped_covariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AT_ONE = 1e-14  # what rounding leaves of a polynomial at its root 1


def assumptions_of(
    input_noise: Array, output_noise: Array, *, offset: bool, from_rest: bool
) -> Assumptions:
    """Return what a fit assumes in state space. At rest, the input is 0."""
    assumed = Assumptions(input_noise, output_noise, offset, True, from_rest)
    return replace(assumed, held_inputs=(0,), at_rest=np.zeros((1, 1))) if from_rest else assumed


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
        The estimated standard deviations, in the signals' units. With a disturbance model,
        `output_noise` is that of the innovations e.
    disturbance, initial_state : str
        As in the call.
    noise_num, noise_den, noise_num_stderr, noise_den_stderr : ndarray
        The disturbance is ``lfilter(noise_num, noise_den, e)``. Both begin with 1.
    noise_system : control.TransferFunction
    choices : tuple of str
        What was settled from the data, in words.
    u_hat, y_hat : ndarray, in the shapes of u and y
        The nearest signals that the model fits exactly. Samples at the ends that no equation
        holds are as measured, and a gap that the data cannot fill stays NaN.
    dt : float or None
    cost : float
        The sum of squared corrections, each over its stated standard deviation. With a
        disturbance model, they are the prediction errors.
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
    disturbance: str = "white"
    initial_state: str = "estimate"
    noise_num: Array = field(default_factory=lambda: np.ones(1))
    noise_den: Array = field(default_factory=lambda: np.ones(1))
    noise_num_stderr: Array = field(default_factory=lambda: np.zeros(1))
    noise_den_stderr: Array = field(default_factory=lambda: np.zeros(1))
    choices: tuple[str, ...] = ()
    _in_loop: bool = False

    _title = "Transfer function"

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
    def noise_system(self) -> Any:
        """The python-control ``TransferFunction`` from the innovations to the output."""
        return rational_system(self.noise_num, self.noise_den, self.dt)

    @property
    def innovation_covariance(self) -> Array:
        """The square of `output_noise`, with shape (1, 1)."""
        return np.full((1, 1), self.output_noise**2)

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

    @entry_point
    def step_response(self, samples: int | None = None) -> StepResponse:
        """Return ``(time, values, stderr)``; the last two are samples × outputs × inputs."""
        return _polynomial_responses.step_response(
            self.num[:, None, None], self.den, self.covariance, self._data, samples
        )

    @entry_point
    def frequency_response(self, frequencies: ArrayLike | None = None) -> FrequencyResponse:
        """Return ``(frequencies, values, gain_stderr, phase_stderr)``, in cycles and radians."""
        return _polynomial_responses.frequency_response(
            self.num[:, None, None], self.den, self.covariance, self._data, frequencies
        )

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> Any:
        """Draw a Bode plot with 95 % bands, and return its axes.

        `ax` is a pair of axes for the gain and the phase, or one for the gain alone.
        """
        return plot_bode(self.num, self.den, self.covariance, self.dt, ax)

    @cached_property
    def _estimate(self) -> StateSpaceEstimate:
        num, c, d = self.num[self.delay :], self.noise_num, self.noise_den
        model = StateSpace(*realised(num, self.den))
        form: Noise = Arma((c[1:],), (d[1:],), (False,))
        if self.disturbance in ("arx", "armax"):
            model = observer_form(num, self.den, len(c) - 1)
            form = KalmanGain(kalman_gain(model, c))
        elif abs(d.sum()) < _AT_ONE:
            form = Arma((c[1:],), (d.cumsum()[1:-1],), (True,))
        model = replace(model, output_offset=np.nan_to_num([self.offset]))
        ratio = self.input_noise / self.output_noise if self.output_noise > 0 else 0.0
        assumptions = assumptions_of(
            np.array([ratio]),
            np.ones(1),
            offset=bool(self.offset),
            from_rest=self.initial_state == "zero",
        )
        estimate = StateSpaceEstimate.of(model, np.array([self.delay]), self._data, assumptions)
        if self.disturbance == "white":
            return estimate
        return replace(estimate, noise=NoiseModel(form, self.innovation_covariance, self._in_loop))

    def __str__(self) -> str:
        def line(values: Array, errors: Array) -> str:
            pairs = zip(values, errors, strict=True)
            return ", ".join(with_error(v, e) if e else f"{v:.6g}" for v, e in pairs)

        noise = f"estimated noise: input {self.input_noise:.4g}, output {self.output_noise:.4g}"
        lines = [f"num = {line(self.num, self.num_stderr)}"]
        lines += [f"den = {line(self.den, self.den_stderr)}"]
        if self.disturbance != "white":
            noise = f"{self.disturbance} disturbance, innovations of size {self.output_noise:.4g}"
            lines += [f"noise_num = {line(self.noise_num, self.noise_num_stderr)}"]
            lines += [f"noise_den = {line(self.noise_den, self.noise_den_stderr)}"]
        if self.offset:
            lines += [f"offset = {with_error(self.offset, self.offset_stderr)}"]
        title = (
            f"Transfer function with delay {self.delay}, cost {self.cost:.8g} after "
            f"{self.iterations} iterations ({self.message})"
        )
        return "\n".join([title, noise, *lines, *self.choices])
