"""What the index of a pandas object says about time."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sysid_stls._checks import as_positive
from sysid_stls._errors import InputError


def sampling_period(dt: Any, *signals: Any) -> float | None:
    """Return `dt`, or else the step in seconds of the signals' time indices, if they have any.

    An uneven index is refused even with `dt`, since the rows are then not one period apart.
    """
    given = None if dt is None else as_positive("dt", dt)
    periods = [_period(_index(signal)) for signal in signals]
    return common_period(periods) if given is None else given


def common_period(periods: Iterable[float | None]) -> float | None:
    """Return the one period that the known ones agree on."""
    known = [period for period in periods if period is not None]
    if known and not np.allclose(known, known[0], rtol=0.01, atol=0):
        listed = list(dict.fromkeys(known))
        raise InputError(f"The experiments have the periods {listed}; resample them to one.")
    return known[0] if known else None


def refuse_misaligned(left: Any, right: Any, where: str = "", *, names: str = "u and y") -> None:
    """Refuse rows whose indices disagree. A plain count from 0 clashes only with a shuffled one."""
    first, second = _index(left), _index(right)
    if first is None or second is None or first.equals(second):
        return
    is_count = [np.array_equal(index, np.arange(len(index))) for index in (first, second)]
    if not any(is_count) or set(first) == set(second):
        raise InputError(
            f"{names} have different pandas indices{where}; align them, or pass .to_numpy()."
        )


def _index(value: Any) -> Any:
    return value.index if hasattr(value, "iloc") else None


def _period(index: Any) -> float | None:
    if index is None or index.dtype.kind not in "mM" or len(index) < 2:
        return None
    # Whole nanoseconds add up exactly, so that 20 ms gives 0.02 to the last digit.
    nanoseconds = np.asarray((index[1:] - index[:-1]) / np.timedelta64(1, "ns"))
    steps, step = nanoseconds / 1e9, float(np.mean(nanoseconds)) / 1e9
    if (steps < 0).all():
        raise InputError("The time index runs backwards; put it in order with .sort_index().")
    if not (np.abs(steps - step) < 0.25 * step).all():
        raise InputError(
            f"The time index is uneven, with steps from {steps.min():g} s to {steps.max():g} s. "
            "Put it on a grid with .asfreq or .resample; NaN rows count as missing samples."
        )
    return step
