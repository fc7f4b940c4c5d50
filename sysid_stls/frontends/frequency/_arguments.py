"""Checking a frequency response, in any of its forms, with its weights and its band."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_array, as_choice, as_positive, refuse_extreme
from sysid_stls._errors import InputError, option, spell
from sysid_stls._labels import column_names, printable
from sysid_stls.frontends.model._empirical import EmpiricalResponse

_ROUNDED = 1e-6  # a printed Nyquist frequency, or a band's edge in other units, may be off by this
_NEGLIGIBLE_GAIN = 1e-12  # of an entry's peak: a zero, as far as rounding shows


@dataclass(frozen=True)
class MeasuredResponse:
    """A response in the caller's order. Its arrays are frequencies × outputs × inputs."""

    frequencies: Array
    values: Array
    shape: tuple[int, ...]  # in which the values came
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None = 0  # 0 in continuous time, and None for an unknown period
    stated_weights: Array | None = None
    independence: Array | None = None


def holds_frequencies(value: Any) -> bool:
    """Whether `value` is an object with both the frequencies and the response."""
    return isinstance(value, EmpiricalResponse | MeasuredResponse) or hasattr(value, "omega")


def read_response(frequencies: Any, response: Any, dt: Any) -> MeasuredResponse:
    """Return the checked response, with the period of the model that is to be fitted."""
    if isinstance(frequencies, EmpiricalResponse):
        data = _from_estimate(frequencies)
    elif isinstance(frequencies, MeasuredResponse):
        data = frequencies
    elif holds_frequencies(frequencies):
        data = _from_control(frequencies)
    else:
        data = from_arrays(frequencies, response)
    if dt is not None:
        period = as_positive("dt", dt, allow_zero=True)
        if data.dt is None and period:
            raise InputError(
                f"dt is {period:g}, but the response's frequencies are in cycles per sample; give "
                "dt where the response is made, or leave it out."
            )
        data = replace(data, dt=period)
    return data


def from_arrays(frequencies: Any, response: Any) -> MeasuredResponse:
    """Check frequencies in cycles, and a response with a row for each."""
    if hasattr(frequencies, "dt") and hasattr(frequencies, "ninputs"):
        raise InputError(
            "frequencies is a model; pass control.frd(model, omega), or call reduce_model."
        )
    grid = as_array("frequencies", frequencies)
    if grid.ndim != 1 or not grid.size:
        raise InputError(f"frequencies has shape {grid.shape}; pass a 1-D array of them.")
    if grid.min() < 0:
        raise InputError(
            f"frequencies go down to {grid.min():g}; a real model's response there mirrors that "
            "above 0, so leave the negative ones out."
        )
    values = as_array("response", response, allow_complex=True, allow_nan=True)
    if not 1 <= values.ndim <= 3 or len(values) != len(grid) or not values.size:
        is_last = values.ndim > 1 and values.shape[-1] == len(grid)
        raise InputError(
            f"response has shape {values.shape}; pass {len(grid)} frequencies × outputs × inputs"
            + (", as np.moveaxis(response, -1, 0) does." if is_last else ", or a 1-D array.")
        )
    if not np.iscomplexobj(values):
        raise InputError(
            "response is real, so it has no phase; pass gain * np.exp(1j * phase), with a linear "
            "gain and the phase in radians."
        )
    matrices = values.reshape(*values.shape, *[1] * (3 - values.ndim))
    refuse_extreme("frequencies", grid[:, None])
    refuse_extreme("response", matrices.reshape(len(grid), -1))
    _, outputs, inputs = matrices.shape
    names = column_names(response) or tuple(f"y[{index}]" for index in range(outputs))
    sources = tuple(f"u[{index}]" for index in range(inputs))
    return MeasuredResponse(grid, matrices, values.shape, sources, names)


def _from_control(frd: Any) -> MeasuredResponse:
    values = np.moveaxis(frd.frdata if hasattr(frd, "frdata") else frd.fresp, -1, 0)
    data = from_arrays(frd.omega / (2 * np.pi), values[:, 0, 0] if frd.issiso() else values)
    inputs, outputs = printable(frd.input_labels), printable(frd.output_labels)
    return replace(data, inputs=inputs, outputs=outputs, dt=None if frd.dt is True else frd.dt or 0)


def _from_estimate(estimate: EmpiricalResponse) -> MeasuredResponse:
    data = from_arrays(estimate.frequencies, estimate.response)
    independence = np.broadcast_to(estimate._independence[..., None], data.values.shape)
    # Neighbours that share an error count as one.
    weights = independence / estimate._matrices(estimate.stderr) ** 2
    inputs, outputs = estimate.input_names, estimate.output_names
    return MeasuredResponse(
        data.frequencies,
        data.values,
        data.shape,
        inputs,
        outputs,
        estimate.dt,
        weights,
        independence,
    )


def read_weights(data: MeasuredResponse, weights: Any, band: Any) -> tuple[Array, str]:
    """Return a weight for each value, 0 where it is missing or outside the band, and their name."""
    is_used = ~np.isnan(data.values) & _in_band(data.frequencies, band)[:, None, None]
    found: Array | float
    if weights is None and data.stated_weights is not None:
        found, name = data.stated_weights, "inverse-variance"
    elif weights is None or isinstance(weights, str):
        name = as_choice("weights", weights or "uniform", ["uniform", "relative"])
        found = _relative(np.where(is_used, np.abs(data.values), 0)) if name == "relative" else 1.0
    else:
        found, name = _given_weights(weights, data), "given"
    found = np.where(is_used, found, 0)
    if (is_bad := ~(found >= 0) | np.isinf(found)).any():
        row = np.argwhere(is_bad)[0, 0]
        raise InputError(
            f"weights has {found[is_bad][0]:g} at the frequency {data.frequencies[row]:g}; pass "
            "finite inverse variances of at least 0."
        )
    _refuse_unusable(data, found > 0, band)
    return found, name


def _in_band(frequencies: Array, band: Any) -> Array:
    if band is None:
        return np.ones(len(frequencies), bool)
    edges = as_array("band", band, allow_inf=True)
    if edges.shape != (2,) or not 0 <= edges[0] < edges[1]:
        raise InputError(f"{option('band')} is {band!r}; pass a low and a higher frequency.")
    slack = 1 + _ROUNDED**2
    return (edges[0] <= frequencies * slack) & (frequencies <= edges[1] * slack)


def _relative(gains: Array) -> Array:
    """Return 1 / gain², where a zero counts as its entry's least other gain."""
    is_zero = gains <= _NEGLIGIBLE_GAIN * gains.max(axis=0)
    least = np.where(is_zero, gains.max() or 1, gains).min(axis=0)
    return np.where(is_zero, least, gains) ** -2


def _given_weights(weights: Any, data: MeasuredResponse) -> Array:
    given, shape = as_array("weights", weights, allow_nan=True, allow_inf=True), data.values.shape
    given = given.reshape(given.shape + (1,) * (3 - given.ndim))
    if given.ndim > 3 or not (np.equal(given.shape, 1) | np.equal(given.shape, shape)).all():
        raise InputError(
            f"weights has shape {np.shape(weights)}; pass one for each frequency, or an array of "
            f"the response's shape {data.shape}."
        )
    return given


def _refuse_unusable(data: MeasuredResponse, is_used: Array, band: Any) -> None:
    used = data.frequencies[is_used.any(axis=(1, 2))]
    if len(np.unique(used)) < 2:
        low, high = data.frequencies.min(), data.frequencies.max()
        remedy = "give more" if band is None else f"give a {option('band')} within that range"
        raise InputError(
            f"The response has values at fewer than two frequencies to fit, of those from {low:g} "
            f"to {high:g}; {remedy}."
        )
    for output, source in np.argwhere(~is_used.any(axis=0)):
        raise InputError(
            f"The response of {data.outputs[output]} to {data.inputs[source]} is missing at every "
            "frequency; leave that input or output out."
        )
    if not data.values[is_used].any():
        raise InputError("The response is 0 at every frequency; there is nothing to fit.")
    nyquist = 0.5 / (data.dt or 1)
    if data.dt != 0 and used.max() > nyquist * (1 + _ROUNDED):
        raise InputError(
            f"The frequencies reach {used.max():g}, beyond the Nyquist frequency {nyquist:g}. They "
            f"count cycles, not radians; lower {option('dt')}, or pass {spell('band')}."
        )
