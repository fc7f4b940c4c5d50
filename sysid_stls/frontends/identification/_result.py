"""The results of `identify` and `n4sid`."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array
from sysid_stls._entry_point import entry_point, one_blas_thread
from sysid_stls._frozen import FrozenResult
from sysid_stls.core.trajectory._problem import Assumptions, TrajectoryProblem
from sysid_stls.core.trajectory._uncertainty import Uncertainty
from sysid_stls.frontends.identification import _application
from sysid_stls.frontends.identification._application import FrequencyResponse, StepResponse
from sysid_stls.frontends.identification._evidence._result import OrderEvidence, Validation
from sysid_stls.frontends.identification._summary import summary
from sysid_stls.lti._control import state_space
from sysid_stls.lti._dead_time import with_delay_states
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class IdentificationResult(FrozenResult):
    """An identified model, in the units of the data.

    With v[t] = u[t - delay] - input_offset, the model is x[t+1] = A x[t] + B v[t] and
    y[t] = C x[t] + D v[t] + output_offset. Standard errors are computed on first use.

    Attributes
    ----------
    A, B, C, D : ndarray
        Without the dead time; `system` includes it.
    delay : ndarray of int, shape (inputs,)
        Dead times in samples.
    input_offset, output_offset : ndarray, shapes (inputs,) and (outputs,)
        The equilibrium about which `system` acts.
    initial_states : tuple of ndarray
        The state of `system` at the start of each experiment.
    fit : ndarray, shape (outputs,)
        The fit of ``simulate(u)`` to the estimation data, in percent.
    cost : float
        The sum of the squared corrections, each over its channel's noise variance.
    converged : bool
    message : str
    iterations : int
    warnings : tuple of str
        The warnings that were issued.
    order_evidence : OrderEvidence or None
        Why this order, if it was chosen for you.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    delay: Array
    input_offset: Array
    output_offset: Array
    initial_states: tuple[Array, ...]
    fit: Array
    cost: float
    converged: bool
    message: str
    iterations: int
    warnings: tuple[str, ...]
    order_evidence: OrderEvidence | None
    _data: Experiments
    _assumptions: Assumptions
    _u_hat: tuple[Array, ...]
    _y_hat: tuple[Array, ...]

    @property
    def system(self) -> Any:
        """A labelled python-control ``StateSpace``, with the dead times as extra states.

        A model without inputs gets one that has no effect.
        """
        matrices = with_delay_states(self.A, self.B, self.C, self.D, self.delay)
        return state_space(*matrices, self.dt, self.input_names, self.output_names)

    @property
    def order(self) -> int:
        """The number of states, without those of the dead times."""
        return len(self.A)

    @property
    def dt(self) -> float | None:
        """The sampling period, or None if it is unknown."""
        return self._data.dt

    @property
    def input_names(self) -> tuple[str, ...]:
        """The inputs' labels."""
        return self._data.input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The outputs' labels."""
        return self._data.output_names

    @property
    def u_hat(self) -> Any:
        """The corrected inputs in the form of u, with gaps filled; None if there is no input."""
        data = self._data
        return data.as_given(self._u_hat, flat=data.flat[0]) if data.inputs else None

    @property
    def y_hat(self) -> Any:
        """The model's response to `u_hat`, in the form of y."""
        return self._data.as_given(self._y_hat, flat=self._data.flat[1])

    @property
    def stable(self) -> bool:
        """Whether every pole is inside the unit circle."""
        return self._model.radius < 1

    @property
    def poles(self) -> Array:
        """The eigenvalues of A, slowest first."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        return poles[np.lexsort((-poles.imag, -np.abs(poles)))]

    @property
    def poles_stderr(self) -> Array:
        """The root-mean-square error of each of `poles`, in the complex plane."""
        return self._uncertainty.poles_stderr(self.poles)

    @property
    def static_gain(self) -> Array:
        """The steady change of each output for a unit change of each input, outputs × inputs."""
        return self._model.transfer(1.0)[0]

    @property
    def static_gain_stderr(self) -> Array:
        """The standard error of `static_gain`."""
        return self._uncertainty.response(1.0)[1]

    @entry_point
    def simulate(self, u: Any = None, *, initial_state: str | ArrayLike = "fitted") -> Any:
        """Return the outputs for inputs `u`, with the offsets and the dead times.

        Parameters
        ----------
        u : array_like, shape (samples, inputs), or a list of them
            For a model without inputs, the number of samples.
        initial_state : {"fitted", "zero", "steady"} or array_like, default "fitted"
            The state found for the experiment with these inputs, or else for the first; rest at
            the offsets; rest at the first input; or a state of `system`.

        Returns
        -------
        ndarray, shape (samples, outputs), or a list of them
            1-D if the model was identified from a 1-D y.
        """
        return _application.simulate_inputs(self, u, initial_state)

    @entry_point
    def validate(self, u: Any, y: Any = None, *, initial_state: str = "estimate") -> Validation:
        """Simulate another record, and test the residuals.

        Parameters
        ----------
        u, y
            As for `identify`.
        initial_state : {"estimate", "zero"}, default "estimate"
            Start from the state that fits this record best, or from rest.

        Returns
        -------
        Validation
        """
        return _application.validate_on(self, u, y, initial_state)

    @entry_point
    def step_response(self, samples: int | None = None) -> StepResponse:
        """Return ``(time, values, stderr)``; the last two are samples × outputs × inputs."""
        return _application.step_response(self, samples)

    @entry_point
    def frequency_response(self, frequencies: ArrayLike | None = None) -> FrequencyResponse:
        """Return ``(frequencies, values, gain_stderr, phase_stderr)``.

        Frequencies are in cycles per unit time, and the phase's error is in radians. The last
        three are frequencies × outputs × inputs.
        """
        return _application.frequency_response(self, frequencies)

    @entry_point
    def to_continuous(self, *, pade: int | None = None) -> Any:
        """Return the continuous-time ``StateSpace`` that a zero-order hold turns into this model.

        Parameters
        ----------
        pade : int, optional
            Needed if there is a dead time: the order of its Padé approximation, or 0 to omit it.

        Raises
        ------
        InputError
            If the period is unknown, or a pole is real and not positive.
        """
        return _application.to_continuous(self, pade)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, as JSON that `load` reads back exactly."""
        from sysid_stls.io._model_file import save

        save(self, path)

    def plot(self, ax: Any = None) -> Any:
        """Plot the estimation data against the simulation, on one axes per output; return those."""
        from sysid_stls.report._identification_plots import plot_simulations

        data = self._data
        records = self.simulate([u if data.inputs else len(u) for u in data.u])
        curves = {"model": ([y.reshape(len(y), -1) for y in records], self.fit)}
        return plot_simulations(data, curves, ax)

    def plot_bode(self, ax: Any = None) -> Any:
        """Plot gain and phase with 95 % bands, on (2 · outputs) × inputs axes; return those."""
        from sysid_stls.report._identification_plots import plot_bode

        return plot_bode(self, ax)

    def plot_step(self, ax: Any = None) -> Any:
        """Plot the step responses with 95 % bands, on outputs × inputs axes; return those."""
        from sysid_stls.report._identification_plots import plot_step

        return plot_step(self, ax)

    def __str__(self) -> str:
        return summary(self)

    @property
    def _model(self) -> StateSpace:
        return StateSpace(
            self.A,
            self.B,
            self.C,
            self.D,
            input_offset=self.input_offset,
            output_offset=self.output_offset,
        )

    def _problem(self) -> TrajectoryProblem:
        return self._assumptions.problem(self._data, self.delay)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        with one_blas_thread():
            return Uncertainty(self._problem(), self._model)


@dataclass(frozen=True, eq=False, repr=False)
class SubspaceResult(FrozenResult):
    """An N4SID estimate.

    Attributes
    ----------
    singular_values : ndarray
        Of the oblique projection of the scaled data. A gap after the n-th suggests order n.
    horizon : int
        The number of past samples, and of future ones, in the Hankel matrix.
    """

    singular_values: Array
    horizon: int
    _estimate: IdentificationResult

    @property
    def system(self) -> Any:
        """A labelled python-control ``StateSpace``."""
        return self._estimate.system

    @property
    def order(self) -> int:
        """The number of states."""
        return self._estimate.order

    @property
    def fit(self) -> Array:
        """The simulation fit of each output on the estimation data, in percent."""
        return self._estimate.fit

    def simulate(self, u: Any = None, *, initial_state: str | ArrayLike = "fitted") -> Any:
        """Simulate, as `IdentificationResult.simulate` does."""
        return self._estimate.simulate(u, initial_state=initial_state)

    def validate(self, u: Any, y: Any = None) -> Validation:
        """Validate, as `IdentificationResult.validate` does."""
        return self._estimate.validate(u, y)

    def plot(self, ax: Any = None) -> Any:
        """Plot the singular values, on `ax` or on a new figure, and return the axes."""
        from sysid_stls.report._evidence_plots import plot_singular_values

        return plot_singular_values(self.singular_values, self.order, ax)

    def __str__(self) -> str:
        leading = ", ".join(f"{value:.3g}" for value in self.singular_values[: self.order + 3])
        fits = ", ".join(f"{value:.1f} %" for value in self.fit)
        return (
            f"N4SID model of order {self.order}, horizon {self.horizon}\n"
            f"simulation fit: {fits}\nleading singular values: {leading}"
        )
