"""Reading the caller's records: arrays, lists of them, pandas objects and python-control's."""

from dataclasses import replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_positive, as_signal
from sysid_stls._errors import DataWarning, InputError, warn
from sysid_stls._labels import column_names, printable, refuse_reordered
from sysid_stls._time_index import common_period, sampling_period
from sysid_stls.lti._experiments import Experiments

_SHORTEST_EXPERIMENT = 8
_ROUNDING = 1e-7  # of a simulation's states, relative to their size


def read_experiments(
    u: Any, y: Any, dt: float | None = None, *, is_held: bool = True
) -> Experiments:
    """Check `u` and `y`, and find their labels and, unless it is given, their period.

    `is_held` says that the model will hold each input until the next sample.
    """
    dt = None if dt is None else as_positive("dt", dt)
    if _is_response(u[0] if isinstance(u, list | tuple) and u else u):
        return _from_responses(u, y, dt, is_held)
    if y is None:
        raise InputError("y is missing; pass the outputs, with u=None if there is no input.")
    several = is_several(y)
    outputs = list(y) if several else [y]
    inputs: list[Any] = [None] * len(outputs) if u is None else list(u) if is_several(u) else [u]
    if len(inputs) != len(outputs):
        raise InputError(
            f"u holds {len(inputs)} experiments and y holds {len(outputs)}; a list holds one "
            "array per experiment. To pass several channels, use np.column_stack."
        )
    ys = read_signals("y", outputs)
    us = [np.zeros((len(record), 0)) for record in ys] if u is None else read_signals("u", inputs)
    for index, (u_record, y_record) in enumerate(zip(us, ys, strict=True)):
        where = f" in experiment {index}" if several else ""
        if len(u_record) != len(y_record):
            raise InputError(
                f"u has {len(u_record)} samples and y has {len(y_record)}{where}; give both one "
                "row per sampling instant, with NaN for a missing sample."
            )
    return Experiments(
        us,
        ys,
        _names("u", inputs[0], us[0].shape[1]),
        _names("y", outputs[0], ys[0].shape[1]),
        sampling_period(dt, *outputs, *inputs),
        several,
        (u is not None and np.ndim(inputs[0]) == 1, np.ndim(outputs[0]) == 1),
    )


def as_experiment(u: Any, y: Any, signals: tuple[Array, Array], dt: float | None) -> Experiments:
    """Return one record's checked `signals`, with the names and the form in which they came."""
    names = _names("u", u, signals[0].shape[1]), _names("y", y, signals[1].shape[1])
    flat = np.ndim(u) == 1, np.ndim(y) == 1
    return Experiments(signals[:1], signals[1:], *names, sampling_period(dt, y, u), False, flat)


def is_several(value: Any) -> bool:
    """Tell a list of experiments from one signal that is written as a list of rows."""
    if not isinstance(value, list | tuple) or not value or not hasattr(value[0], "__len__"):
        return False
    lengths = {len(item) if hasattr(item, "__len__") else 0 for item in value}
    if len(lengths) > 1 or len(value) < max(lengths) or np.ndim(value[0]) != 1:
        return True
    if hasattr(value[0], "ndim") and 1 < max(lengths) <= _SHORTEST_EXPERIMENT:
        raise InputError(
            f"A list of {len(value)} arrays of length {max(lengths)} may be the rows of one record "
            "or as many experiments. Pass np.array(rows), or make each experiment 2-D."
        )
    return hasattr(value[0], "ndim") and max(lengths) > 1


def read_signals(name: str, given: list[Any]) -> list[Array]:
    """Return one checked array per experiment, all with the same channels."""
    labels = [name] if len(given) == 1 else [f"{name}[{index}]" for index in range(len(given))]
    records = [as_signal(n, value, allow_nan=True) for n, value in zip(labels, given, strict=True)]
    for label, record in zip(labels, records, strict=True):
        if record.shape[1] != records[0].shape[1]:
            raise InputError(
                f"{label} has {record.shape[1]} channels, but {labels[0]} has "
                f"{records[0].shape[1]}; every experiment needs the same channels."
            )
    named = [
        (label, names) for label, v in zip(labels, given, strict=True) if (names := column_names(v))
    ]
    for label, names in named[1:]:
        refuse_reordered(label, names, named[0][1])
    return records


def _names(letter: str, value: Any, channels: int) -> tuple[str, ...]:
    return column_names(value) or tuple(f"{letter}[{index}]" for index in range(channels))


def _is_response(value: Any) -> bool:
    return type(value).__name__ == "TimeResponseData"


def _from_responses(given: Any, y: Any, dt: float | None, is_held: bool) -> Experiments:
    """Read python-control's responses, which put time last; each trace is an experiment."""
    if y is not None:
        raise InputError("u is a TimeResponseData, which holds the outputs too; leave y out.")
    responses = list(given) if isinstance(given, list | tuple) else [given]
    us, ys, periods = [], [], []
    for index, response in enumerate(responses):
        if not _is_response(response):
            raise InputError(f"u[{index}] is no TimeResponseData, as u[0] is; pass one kind.")
        for side in ("input_labels", "output_labels"):
            refuse_reordered(
                f"u[{index}]", getattr(response, side), getattr(responses[0], side) or ()
            )
        steps = np.diff(response.t)
        if not np.allclose(steps, steps[:1], rtol=1e-6, atol=0):
            raise InputError("The response's times are uneven; simulate it on an even grid.")
        periods += [float(step) for step in steps[:1]]
        outputs = response.y.reshape(response.noutputs, -1, len(response.t))
        ys += list(outputs.transpose(1, 2, 0))
        if response.u is not None:
            us += list(response.u.reshape(-1, *outputs.shape[1:]).transpose(1, 2, 0))
    data = read_experiments(us or None, ys, common_period(periods) if dt is None else dt)
    if is_held and any(map(_has_interpolated_input, responses)):
        warn(
            "This response was simulated in continuous time, where python-control interpolates "
            "the input linearly. The model holds each input until the next sample, so it gains a "
            "false feedthrough. Simulate system.sample(dt) instead.",
            DataWarning,
        )
    return replace(
        data,
        input_names=printable(responses[0].input_labels or data.input_names) if us else (),
        output_names=printable(responses[0].output_labels or data.output_names),
        several=len(ys) > 1,
        flat=(data.inputs == 1, data.outputs == 1),
    )


def _has_interpolated_input(response: Any) -> bool:
    """Whether x[k+1] follows exactly from x[k], u[k] and u[k+1], and not without u[k+1].

    A response does not say whether its system was continuous, but its states show it.
    """
    if response.x is None or response.u is None or response.x.ndim != 2 or not response.x.size:
        return False
    x, u = response.x.T, np.atleast_2d(response.u).T
    if len(x) <= 2 * (x.shape[1] + 2 * u.shape[1]) or not np.isfinite(np.hstack([x, u])).all():
        return False

    def is_exact(*regressors: Array) -> bool:
        matrix = np.hstack(regressors)
        residual = x[1:] - matrix @ np.linalg.lstsq(matrix, x[1:])[0]
        return bool(np.linalg.norm(residual) <= _ROUNDING * np.linalg.norm(x))

    return not is_exact(x[:-1], u[:-1]) and is_exact(x[:-1], u[:-1], u[1:])
