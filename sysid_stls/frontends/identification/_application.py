"""Applying an identified model: simulation, validation, responses and continuous time."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sysid_stls._checks import Array, as_array, as_choice, as_columns, as_integer
from sysid_stls._errors import DataWarning, InputError, option, warn
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.frontends._experiments import (
    column_names,
    is_several,
    read_experiments,
)
from sysid_stls.frontends.identification._correction import filled, run_forward
from sysid_stls.frontends.identification._evidence._result import Validation
from sysid_stls.frontends.identification._evidence._validation import validate
from sysid_stls.lti._control import state_space
from sysid_stls.lti._dead_time import with_input_filters
from sysid_stls.lti._zero_order_hold import unsampled

if TYPE_CHECKING:
    from sysid_stls.frontends.identification._result import IdentificationResult

_LONGEST_STEP = 5000


class StepResponse(NamedTuple):
    """The response to a unit step; `values` and `stderr` are time × outputs × inputs."""

    time: Array
    values: Array
    stderr: Array


class FrequencyResponse(NamedTuple):
    """The complex response, and the standard errors of its modulus and its phase in radians.

    All but `frequencies` are frequencies × outputs × inputs.
    """

    frequencies: Array
    values: Array
    gain_stderr: Array
    phase_stderr: Array


def simulate_inputs(result: "IdentificationResult", u: Any, initial_state: Any) -> Any:
    """Simulate one record, or each of a list."""
    own = result._data
    if u is None and not own.inputs:
        u = [len(y) for y in own.y] if own.several else len(own.y[0])
    several = isinstance(u, list | tuple) and (is_several(u) or not own.inputs)
    records = [_read_input(result, record) for record in (u if several else [u])]
    outputs = []
    for place, record in enumerate(records):
        # The experiment with these very inputs knows their initial state and their gaps.
        place = place if len(records) == len(own.u) else 0
        candidates = [place, *range(len(own.u))]
        same = next((i for i in candidates if np.array_equal(record, own.u[i], True)), None)
        if same is not None:
            record, place = filled(record, result._u_hat[same]), same
        elif (missing := np.isnan(record)).any():
            warn(f"u has {missing.sum()} missing samples, which were interpolated.", DataWarning)
            interpolate(record, missing)
        state = _initial_state(result, initial_state, record, place)
        y = run_forward(result._model, result.delay, record, state)
        if not np.isfinite(y).all():
            raise InputError("The model is unstable and overflows; simulate fewer samples.")
        outputs.append(y[:, 0] if own.flat[1] else y)
    return outputs if several else outputs[0]


def _read_input(result: "IdentificationResult", u: Any) -> Array:
    if not result.input_names:
        return np.zeros((as_integer("u, the number of samples of a model without inputs,", u), 0))
    record = as_columns("u", u, allow_nan=True)
    _check_channels("u", record.shape, column_names(u), result.input_names)
    if np.isnan(record).all(axis=0).any():
        raise InputError("u has a channel in which every sample is missing; give it values.")
    return record


def _check_channels(
    name: str, shape: tuple[int, ...], names: tuple[str, ...] | None, wanted: tuple[str, ...]
) -> None:
    if shape[1] != len(wanted):
        raise InputError(
            f"{name} has shape {shape}, but the model has the {len(wanted)} channels "
            f"{list(wanted)}; pass samples × channels."
        )
    if names and any(a != b and a in wanted for a, b in zip(names, wanted, strict=True)):
        raise InputError(f"{name} has the columns {list(names)}; order them as {list(wanted)}.")


def _initial_state(result: "IdentificationResult", choice: Any, u: Array, place: int) -> Array:
    size = len(result.initial_states[0])
    if not isinstance(choice, str):
        state = as_array("initial_state", choice).ravel()
        if len(state) != size:
            raise InputError(f"initial_state has {len(state)} entries; pass the {size} of system.")
        return state
    as_choice("initial_state", choice, ["fitted", "zero", "steady"])
    if choice != "steady":
        return result.initial_states[place] * (choice == "fitted")
    level = u[0] - result.input_offset
    state = np.linalg.lstsq(np.eye(result.order) - result.A, result.B @ level)[0]
    return np.r_[state, np.repeat(level, result.delay)]


def validate_on(result: "IdentificationResult", u: Any, y: Any, initial_state: str) -> Validation:
    """Check a record against the model's channels and period, and validate on it."""
    from_rest = as_choice("initial_state", initial_state, ["estimate", "zero"]) == "zero"
    data, own = read_experiments(u, y), result._data
    _check_channels("u", data.u[0].shape, data.input_names, own.input_names)
    _check_channels("y", data.y[0].shape, data.output_names, own.output_names)
    if data.dt and own.dt and not np.isclose(data.dt, own.dt, rtol=0.01, atol=0):
        raise InputError(f"The record's period is {data.dt:g}, not {own.dt:g}; resample it.")
    shortest = min(map(len, data.y))
    if shortest <= result.order + result.delay.max(initial=0):
        raise InputError(
            f"y has {shortest} samples, which the model's initial state alone could fit; "
            "validate on a longer record."
        )
    data = replace(data, input_names=own.input_names, output_names=own.output_names, dt=own.dt)
    data.refuse_empty_channels()
    problem = result._problem()
    structure = replace(problem.structure, from_rest=from_rest)
    return validate(replace(problem, data=data, structure=structure), result._model)


def _need_inputs(result: "IdentificationResult") -> None:
    if not result.input_names:
        raise InputError("The model has no input, so no such response; use simulate instead.")


def step_response(result: "IdentificationResult", samples: int | None) -> StepResponse:
    """Return the step response, by default until the slowest pole has settled."""
    _need_inputs(result)
    if samples is None:
        settling = 6 / max(abs(1 - result._model.radius), 1e-9)
        samples = int(np.clip(settling, 20, min(_LONGEST_STEP, max(map(len, result._data.y)))))
        samples += int(result.delay.max())
    samples = as_integer("samples", samples, minimum=1)
    values, stderr = both = np.zeros((2, samples, *result.D.shape))
    for channel, lag in enumerate(result.delay):
        if lag < samples:
            both[:, lag:, :, channel] = result._uncertainty.step(samples - lag, channel)
    return StepResponse(np.arange(samples) * (result.dt or 1), values, stderr)


def frequency_response(result: "IdentificationResult", frequencies: Any) -> FrequencyResponse:
    """Return the response at cycles per unit time, by default from the slowest pole to Nyquist."""
    _need_inputs(result)
    dt = result.dt or 1
    if frequencies is None:
        slowest = max(np.abs(1 - result.poles).min(), 1 / max(map(len, result._data.y)))
        angles = np.r_[np.geomspace(min(slowest / 20, 0.03), np.pi, 300), np.angle(result.poles)]
        frequencies = np.unique(angles[angles >= angles[0]]) / (2 * np.pi * dt)
    frequencies = as_array("frequencies", frequencies).ravel()
    rows = []
    for z in np.exp(2j * np.pi * frequencies * dt):
        value, *errors = result._uncertainty.response(z)
        rows.append((value * z**-result.delay, *errors))
    return FrequencyResponse(frequencies, *(np.array(part) for part in zip(*rows, strict=True)))


def to_continuous(result: "IdentificationResult", pade: int | None) -> Any:
    """Invert the zero-order hold, and approximate the dead times if asked."""
    if result.dt is None:
        raise InputError(f"The sampling period is unknown; pass {option('dt')} to identify.")
    if pade is None and result.delay.any():
        raise InputError(
            "A continuous-time StateSpace cannot hold a dead time. Pass pade=3, say, for a Padé "
            "approximation of that order, or pade=0 to leave the dead time out."
        )
    A, B = unsampled(result.A, result.B, result.dt)
    filters = []
    if pade is not None and as_integer("pade", pade):
        filters = [_pade(lag * result.dt, pade) for lag in result.delay]
    matrices = with_input_filters(A, B, result.C, result.D, filters)
    return state_space(*matrices, 0, result.input_names, result.output_names)


def _pade(time: float, order: int) -> tuple[Array, Array, Array, Array]:
    import control
    import scipy.signal

    if not time:
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    # Realise a unit delay and rescale time, so that the coefficients stay moderate.
    A, B, C, D = scipy.signal.tf2ss(*control.pade(1, order))
    return A / time, B / time, C, D
