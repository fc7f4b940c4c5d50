"""The methods of a fitted model that is held in state space."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array
from sysid_stls._entry_point import entry_point
from sysid_stls.core.prediction._noise import Arma, noise_filter_of
from sysid_stls.frontends.model import _plots, _responses
from sysid_stls.frontends.model._correction import percent_fit
from sysid_stls.frontends.model._estimate import StateSpaceEstimate
from sysid_stls.frontends.model._fitted import FittedModel
from sysid_stls.frontends.model._responses import FrequencyResponse, StepResponse
from sysid_stls.lti._control import state_space
from sysid_stls.lti._dead_time import with_delay_states
from sysid_stls.lti._state_space import slowest_first
from sysid_stls.stats._residuals import covariances


class StateSpaceModel(FittedModel):
    """A fitted state-space model. Standard errors are computed on first use."""

    if TYPE_CHECKING:

        @property
        def _estimate(self) -> StateSpaceEstimate: ...

    @property
    def system(self) -> Any:
        """A labelled python-control ``StateSpace``, with the dead times as extra states.

        A model without inputs gets one that has no effect.
        """
        matrices = with_delay_states(*self._estimate.model.matrices, self._estimate.delay)
        return state_space(*matrices, self.dt, self.input_names, self.output_names)

    @property
    def noise_system(self) -> Any:
        """The python-control ``StateSpace`` from the innovations e to the outputs, with D = I.

        Without a disturbance model it is the identity.
        """
        estimate, names = self._estimate, self.output_names
        noise = estimate.noise.form if estimate.noise else Arma.white(len(names))
        matrices = noise_filter_of(noise, estimate.model).matrices
        return state_space(*matrices, self.dt, [f"e {name}" for name in names], names)

    @property
    def innovation_covariance(self) -> Array:
        """The covariance of e, outputs × outputs; without a disturbance model, of the residuals."""
        if self._estimate.noise is not None:
            return self._estimate.noise.covariance
        problem = self._estimate.problem
        residuals = problem.objective.evaluate(
            problem.scaling.from_user(self._estimate.model)
        ).residuals
        scaled = [part * problem.scaling.y_scale for part in residuals]
        return covariances(scaled, scaled, 0)[0][0]

    @property
    def order(self) -> int:
        """The number of states, without those of the dead times."""
        return self._estimate.model.order

    @property
    def dt(self) -> float | None:
        """The sampling period, or None if it is unknown."""
        return self._data.dt

    @property
    def stable(self) -> bool:
        """Whether every pole is inside the unit circle."""
        return self._estimate.model.radius < 1

    @property
    def poles(self) -> Array:
        """The eigenvalues of A, slowest first."""
        return slowest_first(self._estimate.model.poles)

    @property
    def poles_stderr(self) -> Array:
        """The root-mean-square error of each of `poles`, in the complex plane."""
        return self._estimate.uncertainty.poles_stderr(self.poles)

    @property
    def static_gain(self) -> Array:
        """The steady change of each output for a unit change of each input, outputs × inputs."""
        return self._estimate.model.transfer(1.0)[0]

    @property
    def static_gain_stderr(self) -> Array:
        """The standard error of `static_gain`."""
        return self._estimate.uncertainty.response(1.0)[1]

    @property
    def slope(self) -> Array:
        """Where the plant integrates, the output's steady rate for a unit input; elsewhere NaN.

        It is outputs × inputs, and per sample if the period is unknown.
        """
        return self._estimate.slopes[0] / (self.dt or 1)

    @property
    def slope_stderr(self) -> Array:
        """The standard error of `slope`."""
        return self._estimate.slopes[1] / (self.dt or 1)

    @property
    def drift(self) -> Any:
        """What `simulate` adds to each estimation experiment, in the form of y; None if nothing.

        It is the drift, with the experiment's own level if it has one.
        """
        baselines = self._estimate.artefacts.baselines
        return self._data.as_given(baselines, flat=self._data.flat[1]) if baselines else None

    @property
    def outliers(self) -> Any:
        """The numbers of the samples left out as outliers; a list, for several records."""
        return self._samples(self._estimate.artefacts.outliers)

    @property
    def clipped(self) -> Any:
        """The same for the samples that were left out since a sensor was at its limit."""
        return self._samples(self._estimate.artefacts.clipped)

    def _samples(self, places: tuple[Array, ...]) -> Any:
        rows = [np.unique(pairs[:, 0]) for pairs in places] or [np.arange(0)] * len(self._data.y)
        return self._data.as_given(rows, flat=False)

    @entry_point
    def step_response(self, samples: int | None = None) -> StepResponse:
        """Return ``(time, values, stderr)``; the last two are samples × outputs × inputs."""
        return _responses.step_response(self._estimate, samples)

    @entry_point
    def frequency_response(self, frequencies: ArrayLike | None = None) -> FrequencyResponse:
        """Return ``(frequencies, values, gain_stderr, phase_stderr)``.

        Frequencies are in cycles per unit time, and the phase's error is in radians. The last
        three are frequencies × outputs × inputs.
        """
        return _responses.frequency_response(self._estimate, frequencies)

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
        return _responses.to_continuous(self._estimate, pade)

    def plot(self, ax: Any = None) -> Any:
        """Plot the estimation data against the simulation, on one axes per output; return those."""
        data, artefacts = self._data, self._estimate.artefacts
        if self._estimate.noise is not None and not self.stable:  # whose simulation may diverge
            return self._own_validation().plot(ax)
        records = self._fitted_outputs()
        fit = percent_fit(artefacts.masked(data).y, records)
        return _plots.plot_simulations(data, {"model": (records, fit)}, ax, artefacts)
