"""A record: the numeric columns of a file, with their names and their time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import (
    DataWarning,
    InputError,
    count,
    listing,
    quote,
    spell,
    warn,
)
from sysid_stls._frozen import FrozenResult
from sysid_stls.io._names import as_keys, find_column, matching_columns
from sysid_stls.io._table import Column
from sysid_stls.io.time._axis import TimeAxis
from sysid_stls.io.time._grid import TimeGrid, place_rows, resampling_period
from sysid_stls.io.time._hold import HoldPolicy
from sysid_stls.io.time._resample import fill_forward, resample_rows

Columns = str | int | Iterable[str | int]


@dataclass(frozen=True, eq=False, repr=False)
class Record(FrozenResult):
    r"""The data of one file, as `read_record` returns them.

    Attributes
    ----------
    names : list of str
        The names of the numeric columns. A column without one is ``column<index>``.
    values : ndarray, shape (rows, len(names))
        The numeric columns in file order, with NaN where a cell is empty. Rows are as in the
        file, unless signals had to be set side by side. Complex only if the file's numbers are.
    dt : float or None
        The sampling period: in seconds where the file states a unit or holds dates, otherwise
        in the unit of the time column. None if it is unknown, or time is uneven.
    units : list of str
        The unit of each numeric column, or ``""``.
    time : ndarray of shape (rows,), or None
        The time stamps in the unit of `dt`. Dates count from the first.
    notes : tuple of str
        How the file was read.
    source : str
        The file's name.

    Examples
    --------
    >>> import io, sysid_stls as st
    >>> record = st.read_record(io.StringIO("t,u,y\n0,1,5\n1,1,6\n2,0,7\n4,0,9\n"))
    >>> record.names, record.dt
    (['t', 'u', 'y'], 1.0)
    >>> record.regular().select("y").ravel()
    array([ 5.,  6.,  7., nan,  9.])
    """

    names: list[str]
    values: Array
    dt: float | None
    units: list[str]
    time: Array | None
    notes: tuple[str, ...]
    source: str
    _columns: tuple[Column, ...]  # every column of the file, without its data
    _axis: TimeAxis

    def select(self, columns: Columns) -> Array:
        r"""Return a copy of some columns.

        Parameters
        ----------
        columns : str, int, or a sequence of them
            Names, in any letter case or padding and with or without a unit in brackets; or
            indices from 0. An index is a position in the file, so text and date columns count.

        Returns
        -------
        ndarray, shape (rows, number of columns)

        Examples
        --------
        >>> import io, sysid_stls as st
        >>> record = st.read_record(io.StringIO("run,Flow (l/s),Level\na,1,5\nb,2,6\n"))
        >>> record.select(["flow", 2])
        array([[1., 5.],
               [2., 6.]])
        """
        return self.values[:, self._positions(columns)]

    def to_frame(self) -> Any:
        r"""Return the columns as a pandas ``DataFrame``, whose names then label a model.

        Examples
        --------
        >>> import io, sysid_stls as st
        >>> st.read_record(io.StringIO("t,u,y\n0,1,5\n1,1,6\n")).to_frame()
             t    u    y
        0  0.0  1.0  5.0
        1  1.0  1.0  6.0
        """
        import pandas as pd

        return pd.DataFrame(self.values, columns=self.names, copy=True)

    def _positions(self, columns: Columns) -> list[int]:
        """Return where the chosen columns are in `names` and `values`."""
        positions = []
        for key in as_keys(columns):
            names, aliases = zip(*((c.name, c.alias) for c in self._columns), strict=True)
            is_alias = isinstance(key, str) and not matching_columns(names, key)
            is_alias = is_alias and bool(key and matching_columns(aliases, key))
            column = self._columns[find_column(aliases if is_alias else names, key)]
            if column.kind != "number":
                content = {"date": "dates", "text": "text", "empty": "nothing"}[column.kind]
                raise InputError(
                    f"column {quote(column.name)} holds {content}"
                    f" ({column.example}), not numbers; choose among {listing(self.names)}."
                )
            positions.append(self.names.index(column.name))
        return positions

    @entry_point
    def regular(
        self, *, resample: float | bool = False, hold: Columns | bool | None = None
    ) -> "Record":
        r"""Return the record with one row for each sampling period, ready for fitting.

        Skipped stamps become rows of NaN, and a row without a stamp is placed by its neighbours.
        Where a stamp is repeated, its last value counts, unless the place next to it is free. If
        the first stamp is repeated with other values, the first row is the sample before, as
        loggers write the state before a step.

        Parameters
        ----------
        resample : float or bool, optional
            Interpolate linearly at this period, in the unit of `time`; True takes the typical
            step. A hole of more than ten of a column's longer steps stays NaN. A period of two
            steps or more takes means, against aliasing.
        hold : str, int, a sequence of them, or bool, optional
            The columns that keep each value until their next entry, such as a valve that is
            logged when it moves; True for all, and False for none. By default, `resample` holds
            the columns that move in steps or seem to be logged on change, and `notes` names them.

        Returns
        -------
        Record

        Raises
        ------
        InputError
            If time is uneven and `resample` is not given, or if time goes back.

        Examples
        --------
        >>> import io, sysid_stls as st
        >>> record = st.read_record(io.StringIO("time,u,y\n0,1,0\n0.3,,3\n1.4,5,14\n2,,20\n"))
        >>> record.regular(resample=0.5, hold="u").select(["u", "y"]).T
        array([[ 1.,  1.,  1.,  5.,  5.],
               [ 0.,  5., 10., 15., 20.]])
        """
        return self._regular(resample, hold)

    def _regular(
        self, resample: float | bool | None, hold: Any, inputs: list[int] | None = None
    ) -> "Record":
        """Do `regular`. If the `inputs` are known, only they are held without being asked for."""
        grid, is_resampled = self._axis.grid, resample is not False and resample is not None
        if grid.problem and not (is_resampled and grid.can_resample):
            raise InputError(f"{self.source}: {grid.problem}")
        stamps = np.arange(len(self.values)) * (self.dt or 1) if self.time is None else self.time
        period = self._new_period(resample, stamps) if is_resampled else None
        if hold is None:
            held = self._held_by_default(stamps, period, inputs)
        else:
            held = self._signals * hold if isinstance(hold, bool) else self._positions(hold)
        names = listing([self.names[position] for position in held])
        notes = [f"Held at each value until the next: {names}."] * bool(held)
        if period:
            return self._resampled(stamps, period, held, inputs or [], notes)
        if grid.slots is None and not held:
            return self
        values, time = self.values.copy(), self.time
        if grid.slots is not None:
            assert self.dt is not None
            values = place_rows(values, grid.slots)
            time = stamps.min() + self.dt * np.arange(len(values))
        for position in held:
            values[:, position] = fill_forward(values[:, position])
        return self._on_grid(values, time, self.dt, *notes)

    @property
    def _signals(self) -> list[int]:
        """The positions of all numeric columns but the time."""
        time = None if self._axis.column is None else self._columns[self._axis.column].name
        return [position for position, name in enumerate(self.names) if name != time]

    def _new_period(self, resample: Any, stamps: Array) -> float:
        if len(self.values) < 2 or (self.time is None and self.dt is None):
            raise InputError(
                f"{self.source} has no time to resample; pass {spell('time')} or {spell('dt')}."
            )
        if resample is True:
            return self.dt or resampling_period(stamps, self.values[:, self._signals])
        return as_positive("resample", resample)

    def _held_by_default(
        self, stamps: Array, period: float | None, inputs: list[int] | None
    ) -> list[int]:
        """Return the positions of the columns to hold, and warn where that is a guess."""
        if period is None and not np.isnan(self.values).any():
            return []
        fullest = int(np.isfinite(self.values).sum(axis=0)[self._signals].max(initial=0))
        policy = HoldPolicy(stamps, fullest, period, are_inputs=inputs is not None)
        held = []
        for position in self._signals if inputs is None else inputs:
            is_held, doubt = policy.decide(self.names[position], self.values[:, position])
            held += [position] * is_held
            if doubt:
                warn(f"{self.source}: {doubt}", DataWarning)
        return held

    def _resampled(
        self, stamps: Array, period: float, held: list[int], inputs: list[int], notes: list[str]
    ) -> "Record":
        lags = [column.lag * (self.dt or 0) for column in self._columns if column.kind == "number"]
        values, time = resample_rows(self.values, stamps, period, lags, held, inputs)
        note = f"Resampled to {count(len(values), 'row')} at a period of {period:g}."
        columns = tuple(replace(column, lag=0.0) for column in self._columns)
        return replace(self._on_grid(values, time, period, note, *notes), _columns=columns)

    def _on_grid(
        self, values: Array, time: Array | None, dt: float | None, *notes: str
    ) -> "Record":
        axis = replace(self._axis, dt=dt, stamps=time, grid=TimeGrid(dt))
        all_notes = (*self.notes, *notes)
        return replace(self, values=values, time=time, dt=dt, notes=all_notes, _axis=axis)

    def __str__(self) -> str:
        unit = " s" if self._axis.in_seconds else ""
        period = "unknown" if self.dt is None else f"{self.dt:g}{unit}"
        head = f"Record of {self.source}: {count(len(self.values), 'row')}, period {period}"
        return "\n  ".join([head, f"columns: {listing(self.names)}", *self.notes])
