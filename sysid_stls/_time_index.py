"""What dates, durations and the index of a pandas object say about time."""

import contextlib
import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_positive
from sysid_stls._errors import DataWarning, InputError, option, warn
from sysid_stls._labels import is_pandas
from sysid_stls._lazy import pd

_SAME_PERIOD = 0.01  # relative; the clocks of two loggers agree far better
_MOST_JITTER = 0.25  # of a step; half a step could be a lost sample
# Jitter that adds up leaves the even grid as a Brownian bridge does, which passes this many times
# σ√n with a probability of 2 exp(−2 · 2.5²) = 7e-6.
_BRIDGE_BOUND = 2.5
_MOSTLY = 0.7  # of the steps; rows that were picked from a mixed table have fewer even ones
_UNITS = {"microseconds": 1e-6, "milliseconds": 1e-3, "minutes": 60, "hours": 3600, "days": 86400}
_TIME_NAME = re.compile(r"time|^t\b", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_INFERRED_TIMES = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period")


def times_in_seconds(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return, as seconds, the periods that came as durations and the times that came as dates."""
    changed: dict[str, Any] = {}
    for name in ("dt", "resample"):
        value: Any = arguments.get(name)
        if hasattr(value, "freqstr") and hasattr(type(value), "nanos"):  # an index's freq
            with contextlib.suppress(ValueError):  # months have no fixed length
                changed[name] = value.nanos / 1e9
        elif isinstance(value, datetime.timedelta | np.timedelta64):
            changed[name] = _duration(name, value)
    time = arguments.get("time")
    if isinstance(time, list | tuple) and time and all(hasattr(t, "__len__") for t in time):
        if any(_holds_times(stamps) for stamps in time):
            changed["time"] = [_as_seconds(stamps) for stamps in time]
    elif _holds_times(time):
        changed["time"] = _as_seconds(time)
    return changed


def doubt_plain_indices(arguments: dict[str, Any]) -> None:
    """Warn of a signal whose index gives no period, but shows that its rows are not evenly spaced.

    Numbers have no known unit and text is not taken for dates, but `dropna` leaves holes in both.
    """
    if any(arguments.get(name) is not None for name in ("time", "x", "A")):
        return  # the rows have stamps of their own, or are no samples in time
    for name in ("y", "u", "markov", "impulse_response"):
        given: Any = arguments.get(name)
        is_list = isinstance(given, list | tuple) and given and is_pandas(given[0])
        for signal in filter(is_pandas, given if is_list else [given]):
            if problem := _unevenness(signal.index):
                warn(
                    f"The rows of {name} are taken as evenly spaced, but its index {problem}. If "
                    "the rows are right as they are, pass .to_numpy().",
                    DataWarning,
                )
                return


def _unevenness(index: Any) -> str | None:
    """Say how an index is uneven, and what mends it."""
    if isinstance(index, pd.RangeIndex) or len(index) < 3 or _holds_times(index):
        return None
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        index = next(filter(_is_clock, levels), levels[-1])
    if (stamps := _stamps(index)) is None:
        return None
    # Row numbers may be in any order after sort_values or concat, but time may not.
    is_clock, steps = _is_clock(index), np.diff(stamps)
    if is_clock and (steps < 0).any():
        row = int((steps < 0).argmax())
        return (
            f"goes back from {index[row]} to {index[row + 1]}; use .sort_index(), or pass a list "
            "with a signal for each experiment"
        )
    if (hole := _first_hole(stamps)) is not None:
        return (
            f"jumps from {index[hole]} to {index[hole + 1]}; put the dropped samples back as NaN "
            "with .reindex"
        )
    short, long = np.quantile(steps, [0.1, 0.9])
    off_grid = np.abs(np.cumsum(steps - steps.mean())).max()
    if is_clock and long > (1 + 2 * _MOST_JITTER) * short and off_grid > 2 * steps.mean():
        return f"has steps from {steps.min():.3g} to {steps.max():.3g}; interpolate on an even grid"
    return None


def _is_clock(index: Any) -> bool:
    """Tell time from the numbers of rows or of runs."""
    is_whole = index.dtype.kind in "iu" and not _TIME_NAME.search(str(index.name))
    return not is_whole and _stamps(index) is not None


def _stamps(index: Any) -> Array | None:
    """Return an index of numbers, dates or ISO dates as numbers, unless some are missing."""
    if index.dtype.kind in "iuf":
        return None if index.hasnans else np.asarray(index, float)
    if index.inferred_type == "time" and not index.hasnans:
        clock = [3600 * t.hour + 60 * t.minute + t.second + t.microsecond / 1e6 for t in index]
        return np.unwrap(clock, period=_UNITS["days"])
    if isinstance(index[0], str) and _ISO_DATE.match(index[0]):
        index = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)
    return _as_seconds(index) if _holds_times(index) and not index.hasnans else None


def _first_hole(stamps: Array) -> int | None:
    """Return the row before the first hole in stamps that rise in mostly even steps."""
    usual = np.median(steps := np.diff(stamps))
    if not (steps > 0).all() or np.mean(np.abs(steps - usual) < _MOST_JITTER * usual) < _MOSTLY:
        return None
    # After a late stamp the next ones are on time again; after a lost sample all three stay late.
    lateness = np.pad(stamps / usual - np.arange(len(stamps)), 2, mode="edge")
    threes = np.lib.stride_tricks.sliding_window_view(lateness, 3)
    lost = threes[3:].min(axis=1) - threes[:-3].max(axis=1) > 0.5
    return int(lost.argmax()) if lost.any() else None


def index_seconds(signal: Any) -> Array | None:
    """Return the seconds since the first row, if `signal` has a time index, even or not."""
    return _as_seconds(signal.index) if is_pandas(signal) and _holds_times(signal.index) else None


def sampling_period(dt: Any, *signals: Any) -> float | None:
    """Return `dt`, or else the step in seconds of the signals' time indices, if they have any.

    An uneven index is refused even with `dt`, since the rows are then not one period apart.
    """
    given = None if dt is None else as_positive("dt", dt)
    periods = [_period(signal.index) for signal in signals if is_pandas(signal)]
    return common_period(periods) if given is None else given


def common_period(periods: Iterable[float | None]) -> float | None:
    """Return the one period that the known ones agree on."""
    known = [period for period in periods if period is not None]
    if known and not np.allclose(known, known[0], rtol=_SAME_PERIOD, atol=0):
        listed = list(dict.fromkeys(known))
        raise InputError(f"The signals have the periods {listed}; resample them to one.")
    return known[0] if known else None


def check_period(name: str, signal: Any, dt: float | None) -> None:
    """Refuse a signal whose time index is uneven, or does not step by a model's period `dt`."""
    period = sampling_period(None, signal)
    if not period or not dt or np.isclose(period, dt, rtol=_SAME_PERIOD, atol=0):
        return
    problem = f"The time index of {name} has a period of {period:g} s, but the model's is {dt:g}"
    for unit, seconds in _UNITS.items():
        if np.isclose(period, dt * seconds, rtol=_SAME_PERIOD, atol=0):
            warn(f"{problem}. Unless the model counts {unit}, resample {name}.", DataWarning)
            return
    raise InputError(f"{problem}; resample {name}.")


def _duration(name: str, value: Any) -> float:
    if isinstance(value, datetime.timedelta):
        return float(pd.Timedelta(value) / np.timedelta64(1, "s"))
    if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
        raise InputError(f"{option(name)} is {value}, which has no fixed length; pass a number.")
    return float(value / np.timedelta64(1, "s"))


def _holds_times(values: Any) -> bool:
    if isinstance(values, list | tuple):
        first = values[0] if values else None
        return isinstance(
            first, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
        )
    kind = getattr(getattr(values, "dtype", None), "kind", "f")
    if kind == "O" and values.ndim == 1:
        return pd.api.types.infer_dtype(values) in _INFERRED_TIMES
    return kind in "mM" and values.ndim == 1


def _nanoseconds(values: Any) -> Array:
    """Return the time since the first stamp. Whole nanoseconds give 20 ms as exactly 0.02 s."""
    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind == "m" or index.inferred_type.startswith("timedelta"):
        index = pd.TimedeltaIndex(index)
    else:
        index = pd.DatetimeIndex(pd.to_datetime(index, utc=True))
    if index.hasnans:
        raise InputError("A time stamp is missing (NaT); give every row its time.")
    unit = np.timedelta64(1, index.unit) / np.timedelta64(1, "ns")
    return np.asarray((index.asi8 - index.asi8[:1]) * unit)


def _as_seconds(values: Any) -> Any:
    if not _holds_times(values):
        return values
    return _nanoseconds(values) / 1e9


def _period(index: Any) -> float | None:
    if len(index) < 2 or not _holds_times(index):
        return None
    nanoseconds = np.diff(_nanoseconds(index))
    steps, step = nanoseconds / 1e9, float(np.mean(nanoseconds)) / 1e9
    if (steps < 0).all():
        raise InputError("The time index runs backwards; put it in order with .sort_index().")
    if not (np.abs(steps - step) < _MOST_JITTER * step).all():
        raise InputError(
            f"The time index is uneven, with steps from {steps.min():g} s to {steps.max():g} s. "
            "Put it on a grid with .asfreq or .resample; NaN rows count as missing samples."
        )
    _refuse_rate_change(steps, step)
    return step


def _refuse_rate_change(steps: Array, step: float) -> None:
    """Refuse stamps that leave the even grid by more than their jitter explains (a CUSUM test)."""
    off_grid = np.abs(np.cumsum(steps - step))
    row = int(off_grid.argmax()) + 1
    if off_grid.max() < step / 2:
        return
    jitter = np.std(np.diff(steps)) / np.sqrt(2)
    before, after = steps[:row].mean(), steps[row:].mean()
    is_significant = off_grid.max() > _BRIDGE_BOUND * jitter * np.sqrt(len(steps))
    if is_significant and abs(after - before) > 2 * _SAME_PERIOD * step:
        raise InputError(
            f"The time index changes its step from {before:.3g} s to {after:.3g} s near row {row}. "
            "Put it on one grid with .resample, or use one part."
        )
