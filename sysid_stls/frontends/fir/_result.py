"""The result of FIR identification."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array
from sysid_stls._entry_point import entry_point
from sysid_stls.core._result import with_error
from sysid_stls.frontends.fir._estimate import FIREstimate
from sysid_stls.frontends.fir._plots import plot_taps
from sysid_stls.frontends.model import _polynomial_responses
from sysid_stls.frontends.model._fitted import FittedModel
from sysid_stls.frontends.model._responses import FrequencyResponse, StepResponse
from sysid_stls.io._model_file import saved_as
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._rational import rational_system, shift_register
from sysid_stls.stats._covariance import mapped_covariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@saved_as("fir")
@dataclass(frozen=True, eq=False, repr=False)
class FIRResult(FittedModel):
    """An impulse response with error bars.

    Attributes
    ----------
    taps : ndarray, shape (taps, outputs, inputs), or (taps,) if u and y are 1-D
        In output units per input unit, from lag 0. They are not divided by `dt`.
    stderr : ndarray, the shape of `taps`
    system : control.TransferFunction, or control.StateSpace for several channels
    covariance : ndarray
        Of ``taps.ravel()``. It is scaled by the estimated noise unless the call had
        ``scale_covariance=False``.
    offset, offset_stderr : float, or one per output if y is 2-D
        The constant that is added to the response, in the output's units; 0 if none was fitted.
        `system` leaves it out.
    noise_factor : float
        The factor by which the stated noise deviations must be multiplied to explain the cost. If
        none were stated, it is the root mean square of `output_noise`.
    input_noise, output_noise : float, or one per channel if the signal is 2-D
        The estimated standard deviations, in the signals' units.
    u_hat, y_hat : ndarray, in the shapes of u and y
        The nearest signals that the model fits exactly. Samples that no equation holds, such as
        the first ``taps - 1`` outputs, are as measured. A gap that cannot be filled stays NaN.
    dt : float or None
    cost : float
        The sum of squared corrections, each over its stated standard deviation.
    converged : bool
    message : str
    iterations : int
    regularization : "auto" or None
        With "auto", `covariance` allows for what the prior smooths away, and for a response that
        is rougher or lasts longer than the prior expects. `cost` leaves the prior out.
    initial_state : "estimate" or "zero"
    """

    taps: Array
    covariance: Array
    offset: Any
    offset_stderr: Any
    noise_factor: float
    input_noise: Any
    output_noise: Any
    u_hat: Array
    y_hat: Array
    dt: float | None
    cost: float
    converged: bool
    message: str
    iterations: int
    _data: Experiments
    regularization: str | None = None
    initial_state: str = "estimate"

    _title = "FIR model"

    @property
    def stderr(self) -> Array:
        """The standard error of each tap; infinite where the data leave it open."""
        return np.sqrt(self.covariance.diagonal()).reshape(self.taps.shape)

    @property
    def system(self) -> Any:
        """A python-control ``TransferFunction``, or a ``StateSpace`` for several channels."""
        if self.taps.size == len(self.taps):
            return rational_system(self.taps.ravel(), np.ones(1), self.dt)
        return shift_register(self.taps, self.dt)

    @property
    def order(self) -> int:
        """The number of states, which hold the past inputs."""
        return (len(self.taps) - 1) * self._data.inputs

    @property
    def poles(self) -> Array:
        """One at 0 for each state."""
        return np.zeros(self.order, complex)

    @property
    def poles_stderr(self) -> Array:
        """Zeros, since the poles are not fitted."""
        return np.zeros(self.order)

    @property
    def static_gain(self) -> Array:
        """The sum of the taps, outputs × inputs."""
        return self._matrices.sum(axis=0)

    @property
    def static_gain_stderr(self) -> Array:
        """The standard error of `static_gain`."""
        total = np.tile(np.eye(self.static_gain.size), len(self.taps))
        variances = mapped_covariance(total, self.covariance).diagonal()
        return np.sqrt(variances).reshape(self.static_gain.shape)

    @entry_point
    def step_response(self, samples: int | None = None) -> StepResponse:
        """Return ``(time, values, stderr)``; the last two are samples × outputs × inputs."""
        return _polynomial_responses.step_response(
            self._matrices, np.ones(1), self.covariance, self._data, samples
        )

    @entry_point
    def frequency_response(self, frequencies: ArrayLike | None = None) -> FrequencyResponse:
        """Return ``(frequencies, values, gain_stderr, phase_stderr)``, in cycles and radians."""
        return _polynomial_responses.frequency_response(
            self._matrices, np.ones(1), self.covariance, self._data, frequencies
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the taps with their 95 % intervals, on `ax` if given, and return the axes."""
        return plot_taps(self._data, self._matrices, self.stderr.reshape(self._matrices.shape), ax)

    @property
    def _matrices(self) -> Array:
        return self.taps.reshape(-1, self._data.outputs, self._data.inputs)

    @property
    def _estimate(self) -> FIREstimate:
        u_hat = self.u_hat.reshape(len(self.u_hat), -1)
        return FIREstimate(
            self._matrices, np.atleast_1d(self.offset), [u_hat], self.initial_state == "zero"
        )

    def __str__(self) -> str:
        offsets = map(with_error, np.atleast_1d(self.offset), np.atleast_1d(self.offset_stderr))
        offset = f"\noffset = {', '.join(offsets)}" if np.any(self.offset) else ""
        kind = "Regularised FIR" if self.regularization else "FIR"
        with np.printoptions(precision=4, threshold=20):
            return (
                f"{kind} model with {len(self.taps)} taps, cost {self.cost:.8g} after "
                f"{self.iterations} iterations ({self.message})\n"
                f"estimated noise: input {_levels(self.input_noise)}, output "
                f"{_levels(self.output_noise)}\n"
                f"taps =\n{self.taps}\nlargest standard error {self.stderr.max():.3g}{offset}"
            )


def _levels(levels: Any) -> str:
    return ", ".join(f"{level:.4g}" for level in np.atleast_1d(levels))
