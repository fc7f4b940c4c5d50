"""Checks of the caller's arguments, shared by every public function."""

import datetime
import difflib
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sysid_stls._errors import InputError, option

Array = NDArray[Any]

_EXTREME = 1e60
_DEEPEST_LIST = 4  # no argument has more dimensions
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_TIME_TYPES = ("period", "Date", "Duration", "Time")  # of pandas, and of Polars
_NOT_NUMBERS = (bool, np.timedelta64)  # though both are registered as integers


def as_array(
    name: str,
    value: Any,
    *,
    allow_complex: bool = False,
    allow_nan: bool = False,
    allow_inf: bool = False,
) -> Array:
    """Return a float64 or complex128 copy of `value`, in which masked entries are NaN."""
    if value is None:
        raise InputError(f"{name} is None; pass an array of numbers.")
    try:
        array = _to_floats(value)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is not a rectangular array of numbers ({error}); "
            "drop text and date columns, and give every row the same length."
        ) from None
    if np.iscomplexobj(array) and not allow_complex:
        raise InputError(f"{name} is complex; pass real values.")
    if not np.isfinite(array).all():
        if not allow_inf:
            _refuse_any(name, np.isinf(array), "an infinity")
        if not allow_nan:
            _refuse_any(name, np.isnan(array), "a NaN")
    return array


def _to_floats(value: Any) -> Array:
    if hasattr(value, "toarray"):
        value = value.toarray()
    if hasattr(value, "to_numpy"):  # pandas would turn dates into counts of some unit
        for dtype in value.dtypes if hasattr(value, "columns") else [getattr(value, "dtype", "")]:
            if getattr(dtype, "kind", "f") in "mM" or str(dtype).startswith(_TIME_TYPES):
                raise TypeError(f"it holds {dtype}")
    array = np.asarray(without_masks(value))
    if array.dtype.kind == "O":
        if any(issubclass(kind, _TIMES) for kind in set(map(type, array.flat))):
            raise TypeError("it holds dates or durations")
        if hasattr(value, "iloc"):  # pandas' nullable columns
            array = np.where(value.isna(), np.nan, array)
        elif hasattr(value, "to_numpy"):
            array = value.to_numpy(dtype=float, na_value=np.nan)
    if array.dtype.kind not in "biufcO":
        raise TypeError(f"its type is {array.dtype}")
    array = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def without_masks(value: Any) -> Any:
    """Return nested lists with NaN for their masked entries, whose masks NumPy would drop."""
    if not isinstance(value, list | tuple) or not _holds_masks(value):
        return value
    return [_filled(item) if np.ma.isMaskedArray(item) else without_masks(item) for item in value]


def _filled(masked: Any) -> Any:
    is_numeric = masked.dtype.kind in "biufc"
    return np.where(np.ma.getmaskarray(masked), np.nan, masked.data)[()] if is_numeric else masked


def _holds_masks(items: Any) -> bool:
    for _ in range(_DEEPEST_LIST):
        kinds = set(map(type, items))
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            return True
        if not any(issubclass(kind, list | tuple) for kind in kinds):
            break
        items = [inner for item in items if isinstance(item, list | tuple) for inner in item]
    return False


def _refuse_any(name: str, bad: Array, what: str) -> None:
    if bad.any():
        index = ", ".join(str(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        raise InputError(
            f"{option(name)} has {what} at [{index}]; remove it or put a finite value there."
        )


def as_columns(name: str, value: Any, **allowed: bool) -> Array:
    """Return `value` as a matrix that is not empty; a 1-D array becomes one column."""
    array = as_array(name, value, **allowed)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has {array.ndim} dimensions; pass a 1-D or 2-D array.")
    if array.size == 0:
        raise InputError(f"{name} is empty (shape {array.shape}); pass some data.")
    return array.reshape(len(array), -1)


def as_signal(name: str, value: Any, **allowed: bool) -> Array:
    """Return `value` as samples × channels, refusing what looks transposed."""
    array = as_columns(name, value, **allowed)
    if array.shape[1] > array.shape[0]:
        raise InputError(
            f"{name} has shape {array.shape}, which is more channels than samples. Time runs "
            f"along the first axis: if it is transposed, pass {name}.T."
        )
    return array


def refuse_extreme(name: str, columns: Array) -> None:
    """Refuse a column whose fourth power would leave the range of double precision."""
    sizes = np.fmax.reduce(np.abs(columns), axis=0)
    for size in sizes[(sizes > _EXTREME) | ((sizes > 0) & (sizes < 1 / _EXTREME))]:
        raise InputError(
            f"{name} has a column of size {size:.3g}, outside {1 / _EXTREME:g} to {_EXTREME:g}; "
            "use other units, and NaN for missing values."
        )


def as_integer(name: str, value: Any, *, minimum: int = 0) -> int:
    """Return `value` as an int of at least `minimum`."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, _NOT_NUMBERS)
    if not is_integer or int(value) < minimum:
        raise InputError(f"{option(name)} is {value!r}; pass an integer of at least {minimum}.")
    return int(value)


def as_positive(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return `value` as a finite float above zero."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, _NOT_NUMBERS)
    if not is_number or not 0 <= float(value) < np.inf or (value == 0 and not allow_zero):
        bound = "of at least 0" if allow_zero else "above 0"
        raise InputError(f"{option(name)} is {value!r}; pass a finite number {bound}.")
    return float(value)


def as_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, refusing the likes of ``"no"``, which Python takes as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option(name)} is {value!r}; pass True or False.")
    return bool(value)


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, or else suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(repr(choice) for choice in choices)
    raise InputError(
        f"{option(name)} is {value!r}; choose one of {listed}.{suggest(str(value), choices)}"
    )


def suggest(word: str, choices: Collection[str]) -> str:
    """Return a sentence that names the choice nearest to a misspelt word, if one is near."""
    nearest = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def as_noise_levels(name: str, value: Any, channels: int, *, allow_zero: bool) -> Array:
    """Return one standard deviation per channel, from a scalar or a sequence."""
    levels = as_array(name, value)
    if levels.shape not in ((), (1,), (channels,)):
        raise InputError(
            f"{option(name)} has shape {levels.shape}; pass one standard deviation, or one for "
            f"each of the {channels} channels."
        )
    if (levels < 0).any() or (not allow_zero and (levels == 0).any()):
        bound = "at least 0" if allow_zero else "above 0"
        raise InputError(f"{option(name)} is {value!r}; a standard deviation here must be {bound}.")
    return np.broadcast_to(levels, (channels,)).copy()
