"""The units of a continuous-time model, and dates in its unit of time."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from sysid_stls._checks import suggest
from sysid_stls._entry_point import prepared_arguments
from sysid_stls._errors import DataWarning, InputError, option, warn
from sysid_stls._labels import is_pandas
from sysid_stls._time_index import times_in_seconds
from sysid_stls.frontends.physical._request import as_mapping
from sysid_stls.frontends.physical._stamps import indexed_time, without_index
from sysid_stls.io._names import clean, split_unit
from sysid_stls.io.time._period import periods_agree, seconds_in
from sysid_stls.lti._experiments import Experiments

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

SAMPLES = "samples"  # the unit of time of data that have no other
_EXAMPLE = "{'time': 's', 'u': '%'}"


def as_units(given: Any, data: Experiments, time: Any) -> tuple[str, ...]:
    """Return the units of time, of each input and of each output; "" where unknown."""
    given = as_mapping("units", given, _EXAMPLE)
    known = ["time", "u", "y", *data.input_names, *data.output_names]
    for key in given.keys() - known:
        raise InputError(
            f"{option('units')} names {key!r}; use {', '.join(known)}.{suggest(str(key), known)}"
        )
    labelled = split_unit(str(getattr(time, "name", "")))[1] if is_pandas(time) else ""
    units = [given.get("time", labelled) if data.dt else SAMPLES]
    for side, names in ("u", data.input_names), ("y", data.output_names):
        own = ["" if name.startswith(f"{side}[") else split_unit(name)[1] for name in names]
        units += [given.get(n, given.get(side, unit)) for n, unit in zip(names, own, strict=True)]
    return tuple(clean(str(unit or "")) for unit in units)


def reads_dates(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Give a fitting function, or a model's method, its dates and durations in the model's unit."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Returned:
        given: dict[str, Any] = dict(zip(names, args, strict=False)) | kwargs
        is_stated = given.get("dt") is not None or given.get("time") is not None
        index = None if is_stated else indexed_time(given.get("y")) or indexed_time(given.get("u"))
        if not (dated := [*times_in_seconds(given)]) and index is None:
            return function(*args, **kwargs)
        given = prepared_arguments(given)
        if index is not None:
            given |= {name: without_index(given[name]) for name in given.keys() & {"u", "y"}}
            given["time"], dated = index, ["time"]
        for name in dated:
            length, value = _length_of_unit(given), given[name]
            if length is None:
                given[name] = None
            elif isinstance(value, list):
                given[name] = [stamps / length for stamps in value]
            else:
                given[name] = value / length
        call: Any = function
        return call(given.pop("self"), **given) if "self" in given else call(**given)

    return wrapper


def _length_of_unit(given: dict[str, Any]) -> float | None:
    """Return the model's unit in seconds, or None if it counts samples."""
    if (model := given.get("self")) is None:
        given["units"] = {"time": "s"} | as_mapping("units", given.get("units"), _EXAMPLE)
        if (length := seconds_in(unit := str(given["units"]["time"]))) is None:
            raise InputError(f"Dates cannot be given in {unit!r}; use ms, s, min, h or d.")
        return length
    if (length := seconds_in(model._units[0])) is not None or model.dt is None:
        return length
    time = given["time"]
    steps = np.diff(time[0] if isinstance(time, list) else time)
    if len(steps) and not periods_agree(step := float(np.median(steps)), model.dt):
        warn(
            f"These dates step by {step:g} s, and the model's data by {model.dt:g} of a unit that "
            f"is taken to be seconds. If it is not, fit with {option('units')}.",
            DataWarning,
        )
    return 1.0
