"""Checking the labels of pandas and python-control arguments against each other.

The estimators pair rows and channels by position. `entry_point` hands the arguments of every public
function and method to `matched_by_label`, which knows by their names what belongs together.
"""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sysid_stls._errors import InputError, listing

# Arguments with a row for each sample, point or equation.
_BY_ROW = (
    *("u", "x", "A", "frequencies", "y", "B", "response", "time"),
    *("weights", "std", "x_std", "y_std", "correlation"),
)
# Arguments with an entry for each column of some data, which stand side by side in this order.
_BY_CHANNEL = {
    "input_noise": ("u",),
    "input_at_rest": ("u",),
    "delay": ("u",),
    "output_noise": ("y",),
    "std": ("A", "B"),
    "cov": ("A", "B"),
    "weights": ("A", "B", "y"),
    "regularization": ("A",),
    "groups": ("A",),
    "penalty_weights": ("A",),
    **dict.fromkeys(("positions", "gain_error", "phase_error", "position_error"), ("snapshots",)),
    **dict.fromkeys(("receivers", "noise_floor", "noise_level"), ("psd",)),
}
# Arguments with a row for each column of the first data, and a column for each of the second.
_BY_PAIR = {
    **dict.fromkeys(("lags", "dead_time", "zero", "integrator", "underdamped"), ("y", "u")),
    "x0": ("A", "B"),
}
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")


def matched_by_label(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that had to be put in their data's order, and refuse other clashes.

    Rows are never reordered, since their order is time.
    """
    changed = {}
    for name, sources in _BY_CHANNEL.items():
        value = arguments.get(name)
        if is_pandas(value):
            wanted = [label for key in sources for label in _columns(arguments.get(key))]
            changed[name] = _in_channel_order(name, value, wanted)
    for name, sides in _BY_PAIR.items():
        if is_pandas(value := arguments.get(name)):
            changed[name] = _in_pair_order(
                name, value, *(_columns(arguments.get(s)) for s in sides)
            )
    for side in ("input", "output"):
        if is_pandas(value := arguments.get(name := f"{side}_weights")):
            wanted = _signal_labels(arguments.get("system"), side)
            changed[name] = _in_channel_order(name, value, wanted)
    current = arguments | changed
    for names in (*itertools.combinations(_BY_ROW, 2), ("psd", "bases")):
        _refuse_misaligned(names, current.get(names[0]), current.get(names[1]))
    _refuse_other_columns("grid", [arguments.get("receivers"), arguments.get("grid")])
    for name in ("u", "y"):
        _refuse_other_columns(name, _each(arguments.get(name)))
    for model in ("self", "init"):
        for u, y in itertools.zip_longest(_each(arguments.get("u")), _each(arguments.get("y"))):
            _refuse_other_channels(arguments.get(model), u, y)
    return changed


def is_pandas(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame."""
    return hasattr(value, "iloc")


def column_names(value: Any) -> tuple[str, ...] | None:
    """Return the names that a pandas object carries, fit to print, unless they are positions."""
    names = list(value.columns) if hasattr(value, "columns") else [getattr(value, "name", None)]
    if all(name is None or isinstance(name, int | np.integer) for name in names):
        return None
    return printable(names)


def printable(names: Sequence[object]) -> tuple[str, ...]:
    """Return names in which a space stands for line breaks and a terminal's escape codes."""
    return tuple(_CONTROL_CHARACTERS.sub(" ", str(name)) for name in names)


def refuse_reordered(name: str, labels: Sequence[Any] | None, wanted: Sequence[Any]) -> None:
    """Refuse a label that stands where another is wanted. Unknown labels pair by position."""
    pairs = zip(labels or (), wanted, strict=False)
    if any(label != other and label in wanted for label, other in pairs):
        raise InputError(
            f"{name} has the columns {list(labels or ())}; order them as {list(wanted)}."
        )


def _first(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) and value else value


def _each(value: Any) -> list[Any]:
    """Return the experiments of a list that are pandas objects, or else the first."""
    is_list = isinstance(value, list | tuple) and hasattr(_first(value), "__len__")
    return [*filter(is_pandas, value if is_list else ())] or [_first(value)]


def _refuse_other_columns(name: str, tables: list[Any]) -> None:
    """Refuse frames that have their columns in different orders, even if those are numbers."""
    labels = [list(table.columns) for table in tables if is_pandas(table) and table.ndim == 2]
    for other in labels[1:]:
        if set(other) == set(labels[0]):
            refuse_reordered(name, other, labels[0])


def _columns(data: Any) -> list[Any]:
    """Return a label for each column of the data; None where it has none."""
    data = _first(data)
    if is_pandas(data):
        return list(data.columns) if data.ndim == 2 else [data.name]
    if hasattr(data, "input_labels"):
        return _signal_labels(data, "input")
    return [None] * (data.shape[1] if getattr(data, "ndim", 0) == 2 else data is not None)


def _signal_labels(model: Any, side: str) -> list[Any]:
    """Return the names of the inputs or outputs of our models, or of python-control's."""
    return list(getattr(model, f"{side}_names", None) or getattr(model, f"{side}_labels", ()) or ())


def _in_channel_order(name: str, value: Any, wanted: list[Any]) -> Any:
    """Reorder each axis of `value` whose labels are the channels' names."""
    for axis, index in enumerate(value.axes):
        labels = list(index) if len(index) == len(wanted) else []
        if all(a == b or a not in wanted for a, b in zip(labels, wanted, strict=False)):
            continue
        # Numbers may be labels or mere positions, so they settle nothing.
        are_names = all(isinstance(label, str) for label in labels)
        if not are_names or len(set(labels)) < len(labels) or set(labels) != set(wanted):
            raise InputError(
                f"{name} is labelled {listing(labels)}, but the channels are {listing(wanted)}; "
                "give it their labels, or pass .to_numpy() to pair them by position."
            )
        value = value.take([labels.index(label) for label in wanted], axis=axis)
    return value


def _in_pair_order(name: str, value: Any, rows: list[Any], columns: list[Any]) -> Any:
    """Order a table by its labels, and turn it if they say so. A Series may serve either side."""
    labels = set(value.index)
    if value.ndim == 1 and name != "x0" and labels == set(rows) != set(columns):
        value = value.to_frame()
    elif value.ndim == 2 and labels == set(columns) != set(rows) == set(value.columns):
        value = value.T
    return _in_channel_order(name, _in_channel_order(name, value, rows), columns)


def _refuse_misaligned(names: tuple[str, ...], left: Any, right: Any, where: str = "") -> None:
    """Refuse rows whose indices disagree. A plain count from 0 clashes only with a shuffled one."""
    if isinstance(left, list | tuple) or isinstance(right, list | tuple):
        lists = [value if isinstance(value, list | tuple) else [value] for value in (left, right)]
        if all(value and hasattr(value[0], "ndim") and value[0].ndim for value in lists):
            for place, pair in enumerate(zip(*lists, strict=False)):
                _refuse_misaligned(names, pair[0], pair[1], f" in experiment {place}")
        return
    if not (is_pandas(left) and is_pandas(right)):
        return
    # In a forecast, u goes on after y. Other differences in length have an error of their own.
    if len(left) != len(right) and not (names == ("u", "y") and len(left) > len(right)):
        return
    first, second = left.index[: len(right)], right.index
    if getattr(first, "tz", None) and getattr(second, "tz", None):
        first = first.tz_convert(second.tz)
    if first.equals(second):
        return
    is_count = [np.array_equal(index, np.arange(len(index))) for index in (first, second)]
    if not any(is_count) or set(first) == set(second):
        raise InputError(
            f"{' and '.join(names)} have different pandas indices{where}; align them, or pass "
            ".to_numpy()."
        )


def _refuse_other_channels(model: Any, u: Any, y: Any) -> None:
    """Refuse data whose names belong to other channels of the model."""
    inputs, outputs = (_signal_labels(model, side) for side in ("input", "output"))
    if not outputs:
        return
    sides = ("u", "input", u, inputs, outputs), ("y", "output", y, outputs, inputs)
    for name, side, data, wanted, opposite in sides:
        if hasattr(u, "output_labels"):
            labels: Sequence[Any] = _signal_labels(u, side)
        else:
            labels = column_names(data) or ()
        if len(labels) == len(wanted):
            refuse_reordered(name, labels, wanted)
        if swapped := [label for label in labels if label in opposite and label not in wanted]:
            raise InputError(
                f"{name} holds {listing(swapped)}, but the model has the inputs {inputs} and the "
                f"outputs {outputs}; pass the inputs first."
            )
