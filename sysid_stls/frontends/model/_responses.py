"""A state-space estimate's responses with their errors, and its form in continuous time."""

from typing import Any, NamedTuple

import numpy as np

from sysid_stls._checks import Array, as_array, as_integer
from sysid_stls._errors import InputError, option
from sysid_stls.frontends.model._estimate import StateSpaceEstimate
from sysid_stls.lti._control import state_space
from sysid_stls.lti._dead_time import pade_filter, with_input_filters
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._zero_order_hold import unsampled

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


def _need_inputs(estimate: StateSpaceEstimate) -> None:
    if not estimate.data.input_names:
        raise InputError("The model has no input, so no such response; use simulate instead.")


def default_samples(radius: float, data: Experiments) -> int:
    """Return how long the slowest pole takes to settle, but no longer than the records."""
    settling = 6 / max(abs(1 - radius), 1e-9)
    return int(np.clip(settling, 20, min(_LONGEST_STEP, max(map(len, data.y)))))


def default_frequencies(poles: Array, data: Experiments) -> Array:
    """Return a grid from below the slowest pole to Nyquist's frequency, with every resonance."""
    slowest = max(np.abs(1 - poles).min(), 1 / max(map(len, data.y)))
    angles = np.r_[np.geomspace(min(slowest / 20, 0.03), np.pi, 300), np.angle(poles)]
    return np.unique(angles[angles >= angles[0]]) / (2 * np.pi * (data.dt or 1))


def step_response(estimate: StateSpaceEstimate, samples: int | None) -> StepResponse:
    """Return the step response, by default until the slowest pole has settled."""
    _need_inputs(estimate)
    if samples is None:
        samples = default_samples(estimate.model.radius, estimate.data) + int(estimate.delay.max())
    samples = as_integer("samples", samples, minimum=1)
    values, stderr = both = np.zeros((2, samples, *estimate.model.D.shape))
    for channel, lag in enumerate(estimate.delay):
        if lag < samples:
            both[:, lag:, :, channel] = estimate.uncertainty.step(samples - lag, channel)
    return StepResponse(np.arange(samples) * (estimate.data.dt or 1), values, stderr)


def frequency_response(estimate: StateSpaceEstimate, frequencies: Any) -> FrequencyResponse:
    """Return the response at cycles per unit time, by default from the slowest pole to Nyquist."""
    _need_inputs(estimate)
    dt = estimate.data.dt or 1
    if frequencies is None:
        frequencies = default_frequencies(estimate.model.poles, estimate.data)
    frequencies = as_array("frequencies", frequencies).ravel()
    rows = []
    for z in np.exp(2j * np.pi * frequencies * dt):
        value, *errors = estimate.uncertainty.response(z)
        rows.append((value * z**-estimate.delay, *errors))
    return FrequencyResponse(frequencies, *(np.array(part) for part in zip(*rows, strict=True)))


def to_continuous(estimate: StateSpaceEstimate, pade: int | None) -> Any:
    """Invert the zero-order hold, and approximate the dead times if asked."""
    if estimate.data.dt is None:
        raise InputError(f"The sampling period is unknown; pass {option('dt')} to identify.")
    if pade is None and estimate.delay.any():
        raise InputError(
            "A continuous-time StateSpace cannot hold a dead time. Pass pade=3, say, for a Padé "
            "approximation of that order, or pade=0 to leave the dead time out."
        )
    A, B = unsampled(estimate.model.A, estimate.model.B, estimate.data.dt)
    filters = []
    if pade is not None and as_integer("pade", pade):
        filters = [pade_filter(lag * estimate.data.dt, pade) for lag in estimate.delay]
    matrices = with_input_filters(A, B, estimate.model.C, estimate.model.D, filters)
    return state_space(*matrices, 0, estimate.data.input_names, estimate.data.output_names)
