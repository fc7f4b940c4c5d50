"""Reading records whose time stamps may be uneven."""

from dataclasses import replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_array
from sysid_stls._errors import InputError, option
from sysid_stls._labels import is_pandas
from sysid_stls._time_index import index_seconds
from sysid_stls.frontends._experiments import is_several, read_experiments
from sysid_stls.lti._experiments import Experiments

_EVEN = 1e-6  # of a step; stamps this near a grid differ from it by rounding
_MOST_GROWTH = 5  # of a record's rows, when it is resampled
_NOTABLE_MOVE = 0.01  # of an input's range; a straight line serves for a gap with a smaller one


def read_stamped(u: Any, y: Any, dt: Any, time: Any, *, is_held: bool = True) -> Experiments:
    """Check the records, and take their time from `dt` or `time`."""
    if dt is not None and time is not None:
        raise InputError(f"Pass {option('dt')} for even samples or {option('time')}, not both.")
    if time is not None:
        u, y = without_index(u), without_index(y)
    data = read_experiments(u, y, dt, is_held=is_held)
    if not data.inputs:
        raise InputError("u is None, but this model needs an input; pass zeros if it had none.")
    if time is None:
        return data
    stamps = as_stamps(time, [len(record) for record in data.y])
    steps = np.concatenate([np.diff(each) for each in stamps])
    if not steps.any():
        raise InputError(f"{option('time')} never advances; pass the time of each sample.")
    step = float(np.median(steps[steps > 0]))
    if all(np.abs(t - step * np.arange(len(t))).max() <= _EVEN * step for t in stamps):
        return replace(data, dt=step)
    return replace(data, dt=step, time=tuple(stamps))


def indexed_time(signals: Any) -> list[Array] | None:
    """Return each record's seconds, if all have a pandas time index."""
    found = [index_seconds(each) for each in (signals if is_several(signals) else [signals])]
    known = [stamps for stamps in found if stamps is not None]
    return known if len(known) == len(found) else None


def without_index(signals: Any) -> Any:
    """Drop pandas indices, whose stamps have been read and need not be even."""
    if isinstance(signals, list | tuple) and any(map(is_pandas, signals)):
        return [without_index(each) for each in signals]
    return signals.reset_index(drop=True) if is_pandas(signals) else signals


def as_stamps(time: Any, lengths: list[int]) -> list[Array]:
    """Return the stamps of records with these lengths, each from 0. One array may serve all."""
    is_list = isinstance(time, list | tuple) and len(time) > 0 and np.ndim(time[0]) > 0
    given, name = list(time) if is_list else [time] * len(lengths), option("time")
    if len(given) != len(lengths):
        raise InputError(
            f"{name} holds {len(given)} arrays for {len(lengths)} experiments; pass one for each."
        )
    records = [as_array("time", stamps) for stamps in given]
    for stamps, length in zip(records, lengths, strict=True):
        if stamps.shape not in ((length,), (length, 1)):
            raise InputError(
                f"{name} has shape {stamps.shape}; pass a stamp for each of the {length} samples, "
                f"or the period as {option('dt')}."
            )
        if len(falls := np.flatnonzero(np.diff(stamps.ravel()) < 0)):
            raise InputError(
                f"{name} runs backwards at row {falls[0] + 1}; sort the rows, or pass a list of "
                "experiments if the clock was reset."
            )
    return [stamps.ravel() - stamps.flat[0] for stamps in records]


def resampled(data: Experiments) -> Experiments:
    """Return even records for a spectral estimate, with mean inputs and interpolated outputs."""
    if data.time is None:
        return data
    step = max(data.dt or 1, *(time[-1] / (_MOST_GROWTH * len(time)) for time in data.time))
    inputs, outputs = [], []
    for time, u, y in zip(data.time, filled_inputs(data).u, data.y, strict=True):
        edges = step * np.arange(int(time[-1] / step) + 1)
        areas = np.cumsum(np.vstack([0 * u[:1], u[:-1] * np.diff(time)[:, None]]), axis=0)
        inputs.append(np.diff([np.interp(edges, time, area) for area in areas.T]).T / step)
        outputs.append(np.column_stack([np.interp(edges[:-1], time, channel) for channel in y.T]))
    return replace(data, u=inputs, y=outputs, dt=step, time=None)


def filled_inputs(data: Experiments) -> Experiments:
    """Bridge the gaps in the inputs by straight lines."""
    records = [u.copy() for u in data.u]
    for u, time in zip(records, data.stamps, strict=True):
        for name, channel in zip(data.input_names, u.T, strict=True):
            if (gaps := np.isnan(channel)).all():
                raise InputError(f"Every sample of {name} is missing in a record; give it values.")
            channel[gaps] = np.interp(time[gaps], time[~gaps], channel[~gaps])
    return replace(data, u=records)


def uncertain_inputs(given: Experiments) -> list[Array]:
    """Return the inputs with NaN in those gaps across which they move."""
    if not any(np.isnan(u).any() for u in given.u):
        return list(given.u)
    filled = filled_inputs(given)
    sizes, records = np.ptp(np.vstack(filled.u), axis=0), []
    for u, bridged in zip(given.u, filled.u, strict=True):
        rows = np.arange(len(u))[:, None]
        last = np.maximum.accumulate(np.where(np.isnan(u), 0, rows))
        following = np.minimum.accumulate(np.where(np.isnan(u), len(u) - 1, rows)[::-1])[::-1]
        moves = np.take_along_axis(bridged, following, 0) - np.take_along_axis(bridged, last, 0)
        records.append(np.where(np.abs(moves) > _NOTABLE_MOVE * sizes, np.nan, bridged))
    return records
