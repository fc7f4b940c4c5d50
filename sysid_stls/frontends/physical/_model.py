"""The methods of a model that was fitted in continuous time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from sysid_stls._checks import Array, as_array, as_choice, as_columns, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError, option
from sysid_stls._tables import percent
from sysid_stls.core.continuous._cost import Paths
from sysid_stls.core.prediction._noise import Arma, noise_filter_of
from sysid_stls.frontends._experiments import is_several
from sysid_stls.frontends.model import _plots
from sysid_stls.frontends.model._fitted import FittedModel, _check_channels
from sysid_stls.frontends.model._responses import FrequencyResponse, StepResponse
from sysid_stls.frontends.model._state_space import StateSpaceModel
from sysid_stls.frontends.model._validate import validate
from sysid_stls.frontends.model._validation import Validation
from sysid_stls.frontends.physical._estimate import ContinuousEstimate
from sysid_stls.frontends.physical._stamps import read_stamped, resampled
from sysid_stls.frontends.physical._units import reads_dates
from sysid_stls.lti import _continuous
from sysid_stls.lti._control import state_space
from sysid_stls.lti._dead_time import pade_filter, with_input_filters
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import plain
from sysid_stls.report._paths import between
from sysid_stls.stats._residuals import covariances

PADE = 4  # keeps the phase within a degree up to ω θ = 4, beyond any loop's phase crossover
_NEAR_ZERO = 1e-7  # over the record's duration: the frequency at which an integrator is read
_SETTLING, _LONGEST_STEP = 6, 5000  # time constants, and samples, of a step response
_MOST_REGISTERS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class ContinuousModel(FittedModel):
    """A continuous-time model, which serves at any time stamps."""

    fit: Array
    cost: float
    converged: bool
    message: str
    iterations: int
    warnings: tuple[str, ...]
    disturbance: str
    choices: tuple[str, ...]
    _fitted: ContinuousEstimate
    _units: tuple[str, ...]  # of time, each input and each output; "" if unknown

    drift = StateSpaceModel.drift
    outliers = StateSpaceModel.outliers
    clipped = StateSpaceModel.clipped
    _samples = StateSpaceModel._samples

    @property
    def _estimate(self) -> ContinuousEstimate:
        return self._fitted

    @property
    def _data(self) -> Experiments:
        return self._fitted.data

    @property
    def system(self) -> Any:
        """A continuous-time python-control ``StateSpace``.

        It cannot hold a dead time, which is therefore a Padé approximation of order 4. See
        `to_continuous` for another order or none, and `to_discrete` for an exact model.
        """
        return self.to_continuous(pade=PADE)

    @property
    def noise_system(self) -> Any:
        """The discrete-time ``StateSpace`` from the innovations e to the outputs, with D = I.

        Without a disturbance model it is the identity.
        """
        filters, names = [], self.output_names
        for noise, own in zip(self._fitted.noise, self._fitted.sampled, strict=True):
            form = noise.model.form if noise.model else Arma.white(len(noise.outputs))
            filters.append(noise_filter_of(form, own.model).matrices)
        A, B, C, D = (block_diag(*parts) for parts in zip(*filters, strict=True))
        return state_space(A, B, C, D, self.dt, [f"e {name}" for name in names], names)

    @property
    def innovation_covariance(self) -> Array:
        """The covariance of e, outputs × outputs; without a disturbance model, of the residuals."""
        estimate = self._fitted
        pairs = zip(estimate.artefacts.masked(self._data).y, estimate.simulated, strict=True)
        errors = [y - model for y, model in pairs]
        covariance = covariances(errors, errors, 0)[0][0]
        for noise in estimate.noise:
            if noise.model is not None:
                covariance[list(noise.outputs)] = covariance[:, list(noise.outputs)] = 0
                covariance[np.ix_(noise.outputs, noise.outputs)] = noise.model.covariance
        return covariance

    @property
    def order(self) -> int:
        """The number of states, without any for dead times."""
        return len(self.poles)

    @property
    def dt(self) -> float | None:
        """The data's period, or their typical step; None if time counts samples."""
        return self._data.dt

    @property
    def time_unit(self) -> str:
        """The unit of time, such as "s" or "samples"; "" if it is that of bare numbers."""
        return self._units[0]

    @property
    def input_offset(self) -> Array:
        """The inputs of the operating point about which `system` acts."""
        return self._fitted.input_offset

    @property
    def output_offset(self) -> Array:
        """The outputs of that operating point."""
        return self._fitted.output_offset.copy()

    @property
    def initial_states(self) -> tuple[Array, ...]:
        """Each experiment's fitted state. The input before a dead time counts as a state."""
        return tuple(state.copy() for state in self._fitted.initial_states)

    @property
    def poles(self) -> Array:
        """The poles in radians per unit of time, slowest first."""
        poles = _poles(self._fitted.paths)
        return poles[np.lexsort((-poles.imag, -poles.real))]

    @property
    def poles_stderr(self) -> Array:
        """The root-mean-square error of each of `poles`, in the complex plane."""
        from scipy.optimize import linear_sum_assignment

        poles, errors = self.poles, self._fitted.errors

        def matched(paths: Paths) -> Array:
            moved = _poles(paths)
            return moved[linear_sum_assignment(np.abs(poles[:, None] - moved) ** 2)[1]]

        return errors.along(errors.slopes(matched, poles))

    @property
    def stable(self) -> bool:
        """Whether every mode decays."""
        poles = self.poles
        return bool(((poles.real < 0) & ~self._fitted.integrates(poles)).all())

    @property
    def static_gain(self) -> Array:
        """The steady change of each output for a unit change of each input, outputs × inputs."""
        values, _, integrates = self._at_zero()
        return np.where(integrates, np.copysign(np.inf, values), values)

    @property
    def static_gain_stderr(self) -> Array:
        """The standard error of `static_gain`."""
        _, errors, integrates = self._at_zero()
        return np.where(integrates, np.inf, errors)

    @property
    def slope(self) -> Array:
        """Where the plant integrates, the output's steady rate for a unit input; elsewhere NaN."""
        values, _, integrates = self._at_zero()
        return np.where(integrates, values * _NEAR_ZERO / self._fitted.duration, np.nan)

    @property
    def slope_stderr(self) -> Array:
        """The standard error of `slope`."""
        _, errors, integrates = self._at_zero()
        return np.where(integrates, errors * _NEAR_ZERO / self._fitted.duration, np.nan)

    def _at_zero(self) -> tuple[Array, Array, Array]:
        """Return the transfer matrix at s = 0, or near it, its errors, and where it is infinite."""
        estimate = self._fitted
        s = np.array([1, 2]) * _NEAR_ZERO / estimate.duration
        s *= estimate.integrates(self.poles).any()
        values, errors = self._with_errors(lambda paths: _continuous.transfer(paths, s).real)
        return values[0], errors[0], np.abs(values[0]) > 1.5 * np.abs(values[1])

    def _with_errors(self, quantity: Callable[[Paths], Array]) -> tuple[Array, Array]:
        errors, values = self._fitted.errors, quantity(self._fitted.paths)
        return values, errors.along(errors.slopes(quantity, values))

    @entry_point
    def to_continuous(self, *, pade: int = PADE) -> Any:
        """Return a ``StateSpace`` with Padé approximations of this order; 0 omits dead times."""
        pade, parts = as_integer("pade", pade), []
        for path in self._fitted.paths:
            lines = [pade_filter(path.dead_time * bool(pade), pade)] * len(path.inputs)
            parts.append(StateSpace(*with_input_filters(*path.system.matrices, lines)))
        return self._joined(parts, 0)

    @entry_point
    def to_discrete(self, dt: float | None = None) -> Any:
        """Return the exact ``StateSpace`` for a zero-order hold, with states for the dead times.

        Parameters
        ----------
        dt : float, optional
            The period, by default the data's. A dead time need not be a multiple of it.
        """
        dt, paths = self.dt if dt is None else as_positive("dt", dt), self._fitted.paths
        lags = [int(np.ceil(path.dead_time / (dt or 1))) for path in paths]
        if max(lags) > _MOST_REGISTERS:
            raise InputError(
                f"The dead time would take {max(lags)} states; pass a longer {option('dt')}."
            )
        pairs = zip(paths, lags, strict=True)
        return self._joined([_continuous.sampled_path(p, dt or 1, lag) for p, lag in pairs], dt)

    def _joined(self, parts: list[StateSpace], dt: float | None) -> Any:
        matrices = _continuous.in_parallel(self._fitted.paths, parts).matrices
        return state_space(*matrices, dt, self.input_names, self.output_names)

    @reads_dates
    @entry_point
    def simulate(
        self, u: Any = None, *, initial_state: str | ArrayLike = "fitted", time: Any = None
    ) -> Any:
        """Return the outputs for inputs `u`, with the offsets and the exact dead times.

        Only the inputs of an estimation experiment, from the fitted state, also get the drift and
        the level that were fitted to it.

        Parameters
        ----------
        u : array_like, shape (samples, inputs), or a list of them
        initial_state : {"fitted", "zero", "steady"} or array_like, default "fitted"
            The state found for the experiment with these inputs, or else for the first; rest at
            the offsets; rest at the first input; or a state like those of `initial_states`.
        time : array_like, shape (samples,), or a list of them, optional
            The stamps. By default those of a pandas time index, or of the experiment with these
            inputs, or else steps of `dt`.

        Returns
        -------
        ndarray, shape (samples, outputs), or a list of them
        """
        records = u if (several := is_several(u)) else [u]
        blank = [np.zeros(len(as_columns("u", record, allow_nan=True))) for record in records]
        data = read_stamped(u, blank if several else blank[0], None, time)
        _check_channels("u", data.u[0].shape, self.input_names)
        data.refuse_empty_channels()
        outputs = []
        for place, (record, stamps) in enumerate(zip(data.u, data.stamps, strict=True)):
            timed = replace(self._fitted, clock=stamps if data.dt else None)
            own = place if len(data.u) == len(self._data.u) else 0
            outputs.append(replace(self, _fitted=timed)._run(record, initial_state, own))
        return data.as_given(outputs, flat=self._data.flat[1])

    @reads_dates
    @entry_point
    def validate(
        self,
        u: Any,
        y: Any = None,
        *,
        initial_state: str = "estimate",
        steps: int = 1,
        time: Any = None,
    ) -> Validation:
        """Simulate another record, and test the residuals.

        Parameters
        ----------
        u, y
            As for `identify`.
        initial_state : {"estimate", "zero"}, default "estimate"
            Start from the state that fits this record best, or from rest at the offsets.
        steps : int, default 1
            How far ahead the prediction fit looks.
        time : array_like, shape (samples,), or a list of them, optional
            As for `simulate`.

        Returns
        -------
        Validation
        """
        from_rest = as_choice("initial_state", initial_state, ["estimate", "zero"]) == "zero"
        own, data = self._data, read_stamped(u, y, None, time, is_held=False)
        _check_channels("u", data.u[0].shape, own.input_names)
        _check_channels("y", data.y[0].shape, own.output_names)
        data = replace(data, input_names=own.input_names, output_names=own.output_names)
        data.refuse_empty_channels()
        if data.has_values_of(own):
            data = self._fitted.artefacts.masked(data if data.dt else replace(data, time=own.time))
        data = replace(data, dt=data.dt or own.dt)
        if min(time[-1] for time in data.stamps) <= self._fitted.memory * self._fitted.step:
            raise InputError(
                "y is so short that the model's initial state and dead time alone could fit it; "
                "validate on a longer record."
            )
        return validate(
            self, data, from_rest=from_rest, steps=as_integer("steps", steps, minimum=1)
        )

    @entry_point
    def step_response(self, samples: int | None = None) -> StepResponse:
        """Return ``(time, values, stderr)``; the last two are samples × outputs × inputs."""
        estimate, step = self._fitted, self._fitted.step
        if samples is None:
            rate = max(np.abs(self.poles.real).min(), _SETTLING / (2 * estimate.duration))
            span = _SETTLING / rate + estimate.longest_dead_time
            step *= np.ceil(span / step / _LONGEST_STEP)
            samples = max(int(span / step), 20)
        time = step * np.arange(as_integer("samples", samples, minimum=1))
        return StepResponse(time, *self._with_errors(lambda paths: _steps(paths, time)))

    @entry_point
    def frequency_response(self, frequencies: ArrayLike | None = None) -> FrequencyResponse:
        """Return ``(frequencies, values, gain_stderr, phase_stderr)``, with exact dead times.

        Frequencies are in cycles per unit time, and the phase's error is in radians. The last
        three are frequencies × outputs × inputs.
        """
        estimate, errors = self._fitted, self._fitted.errors
        if frequencies is None:
            highest = np.pi / estimate.step
            lowest = min(max(np.abs(self.poles).min(), 1 / estimate.duration) / 20, highest / 100)
            rates = np.r_[np.geomspace(lowest, highest, 300), self.poles.imag * (1 + _NEAR_ZERO)]
            frequencies = np.unique(rates[(rates >= lowest) & (rates <= highest)]) / (2 * np.pi)
        frequencies = as_array("frequencies", frequencies).ravel()
        s = 2j * np.pi * frequencies
        s[s == 0] = _NEAR_ZERO / estimate.duration * estimate.integrates(self.poles).any()
        values = _continuous.transfer(estimate.paths, s)
        slopes = errors.slopes(lambda paths: _continuous.transfer(paths, s), values)
        slopes *= np.exp(-1j * np.angle(values))[..., None]
        phase = errors.along(slopes.imag) / np.maximum(np.abs(values), 1e-100)
        return FrequencyResponse(frequencies, values, errors.along(slopes.real), phase)

    def plot(self, ax: Any = None) -> Any:
        """Plot the estimation data against the simulation, on one axes per output; return those."""
        data, estimate = self._data, self._fitted
        curves = {"model": (estimate.simulated, self.fit)}
        panels = _plots.plot_simulations(data, curves, ax, estimate.artefacts)
        if self.dt and self.time_unit:
            panels[-1].set_xlabel(plain(f"time ({self.time_unit})"))
        return panels

    def plot_bode(self, ax: Any = None) -> Any:
        """Plot gain and phase with 95 % bands, on (2 · outputs) × inputs axes; return those."""
        estimate, delay = self._fitted, np.zeros((self._data.outputs, self._data.inputs))
        for path in estimate.paths:
            delay[np.ix_(path.outputs, path.inputs)] = path.dead_time / estimate.step
        data = resampled(estimate.artefacts.masked(self._data))
        return _plots.plot_bode(data, self.frequency_response(), delay, ax)

    def _path(self, output: int, source: int) -> tuple[StateSpace, float]:
        for path in self._fitted.paths:
            if output in path.outputs and source in path.inputs and path.system.order:
                own = path.outputs.index(output), path.inputs.index(source)
                return between(replace(path.system, dt=0), *own), path.dead_time
        zero = np.zeros((1, 1))  # no effect, but with a state to simulate
        return StateSpace(zero - 1 / self._fitted.step, zero, zero, zero, 0), 0.0

    def _known_units(self) -> dict[str, str]:
        return dict(zip(("time", *self.input_names, *self.output_names), self._units, strict=True))

    def _closing(self, *notes: str) -> list[str]:
        """Return the last lines of a summary."""
        fits = zip(self.output_names, map(percent, self.fit), strict=True)
        fit = "Simulation fit: " + ", ".join(f"{name} {fit}" for name, fit in fits) + "."
        return [fit, *self.choices, *notes, *(f"Warning: {text}" for text in self.warnings)]


def spread_text(error: float) -> str:
    """Return a parameter's standard error for a table."""
    return f"{error:#.2g}".rstrip(".") if error else "fixed"


def _poles(paths: Paths) -> Array:
    return np.concatenate([path.system.poles for path in paths]).astype(complex)


def _steps(paths: Paths, time: Array) -> Array:
    """Return the unit step responses, time × outputs × inputs."""
    values = np.zeros((len(time), *_continuous.channels(paths)))
    for source, unit in enumerate(np.eye(values.shape[2])):
        held = _continuous.HeldInputs(time, np.tile(unit, (len(time), 1)))
        for path in (path for path in paths if source in path.inputs):
            response = _continuous.PathResponse(path, held, 0 * unit)
            values[:, list(path.outputs), source] += response.forced
    return values
