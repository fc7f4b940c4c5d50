"""The named arrays of a file, and what the file says about them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, quote
from sysid_stls._lazy import pd
from sysid_stls.io._limits import check_values
from sysid_stls.io._table import Remarks

_TIME_NAMES = ("t", "time", "tout", "timestamp", "timestamps")
_MOST_TEXTS = 10_000
_DEEPEST = 32
# What one member of a struct or cell counts for against the limit on values: it is slow to visit.
MEMBER_COST = 1000


@dataclass
class Description:
    """An array's name and unit for each column, and its period in seconds, as far as known."""

    labels: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    period: float | None = None


@dataclass
class Variables:
    """Numeric arrays and strings by names such as ``run.out[0].data``.

    `dates` has the first stamp, in seconds since 1970, of the arrays that were dates and are now
    seconds from it. `records` lists the arrays of each experiment, where the format tells them
    apart. `unreadable` names the objects that only the program that wrote them can open.
    """

    format: str
    keep_sparse: bool = False
    arrays: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    dates: dict[str, float] = field(default_factory=dict)
    descriptions: dict[str, Description] = field(default_factory=dict)
    written_times: dict[str, Array] = field(default_factory=dict)
    records: dict[str, list[str]] = field(default_factory=dict)
    unreadable: list[str] = field(default_factory=list)
    remarks: Remarks = field(default_factory=Remarks)
    _reserved: int = 0

    def reserve(self, values: int) -> None:
        """Count `values` that are about to be loaded against the limit."""
        self._reserved += values
        check_values(self._reserved)

    def descend(self, depth: int) -> None:
        """Count one member of a struct or cell, at this depth, against the limits."""
        self.reserve(MEMBER_COST)
        if depth > _DEEPEST:
            raise InputError(f"its structs are nested over {_DEEPEST} deep; save plain arrays.")

    def add(self, name: str, array: Array) -> None:
        """Keep an array of numbers, dates or strings, or each field of a structured array."""
        for member in array.dtype.names or ():
            self.add(f"{name}.{member}".lstrip("."), array[member])
        kind = array.dtype.kind
        if kind in "US" and array.ndim == 1 and array.size > 1 and is_time(name):
            self.written_times[name] = (
                array.astype(str) if kind == "U" else np.char.decode(array, errors="replace")
            )
        elif kind in "US" and array.size <= _MOST_TEXTS:
            for index, text in enumerate(array.ravel().tolist()):
                key = name if array.size == 1 else f"{name}[{index}]"
                self.texts[key] = text.decode(errors="replace") if kind == "S" else text
        elif kind in "Mm" and array.size:
            self.arrays[name], self.dates[name] = elapsed_seconds(array)
        elif kind in "biufc":
            self.arrays[name] = np.asarray(array, dtype=complex if kind == "c" else float)

    def read_written_times(self) -> None:
        """Add the stamps that were text, last, so that the arrays of numbers keep their places."""
        for name, texts in self.written_times.items():
            dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
            if dates.hasnans:
                self.remarks.note(f"{quote(name)} is left out, being text but no ISO dates.")
            else:
                self.add(name, dates.tz_localize(None).to_numpy())

    def add_sparse(self, name: str, matrix: Any) -> None:
        """Keep a sparse matrix, which is made dense unless `keep_sparse` is set."""
        import scipy.sparse

        self.reserve(
            matrix.nnz + sum(matrix.shape) if self.keep_sparse else math.prod(matrix.shape)
        )
        matrix = scipy.sparse.csc_array(matrix, dtype=np.result_type(matrix.dtype, float))
        matrix.check_format(full_check=True)  # SciPy would follow a damaged index out of bounds
        self.arrays[name] = matrix if self.keep_sparse else matrix.toarray()

    def add_nested(self, name: str, value: Any, depth: int = 0) -> None:
        """Keep what a value holds, with structs and cells in the form that `loadmat` gives."""
        self.descend(depth)
        if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
            self.unreadable.append(name if name != "None" else "an object")
        elif hasattr(value, "toarray"):
            self.add_sparse(name, value)
        elif not isinstance(value, np.ndarray):
            return
        elif value.dtype.names or value.dtype.kind == "O":
            for index, item in enumerate(value.ravel(order="F")):
                prefix = name if value.size == 1 else f"{name}[{index}]"
                for member in value.dtype.names or ():
                    self.add_nested(f"{prefix}.{member}", item[member], depth + 1)
                if not value.dtype.names:
                    self.add_nested(prefix, item, depth + 1)
        else:
            self.reserve(value.size)
            self.add(name, value)


def is_time(name: str) -> bool:
    """Tell whether a variable is named as time stamps are."""
    return name.rpartition(".")[2].lower() in _TIME_NAMES


def elapsed_seconds(times: Array) -> tuple[Array, float]:
    """Return dates or durations as seconds from the first, and that one's own seconds."""
    if np.datetime_data(times.dtype)[0] in ("Y", "M"):
        times = times.astype(f"{times.dtype.kind}8[s]")
    first, second = times.flat[np.argmin(np.isnat(times))], np.timedelta64(1, "s")
    return (times - first) / second, float((first - np.zeros((), times.dtype)) / second)
