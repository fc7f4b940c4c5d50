"""A record: the numeric columns of a file, with their names and their time."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from sysid_stls._checks import Array, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import (
    DataWarning,
    InputError,
    count,
    errors_about,
    listing,
    quote,
    spell,
    warn,
)
from sysid_stls._frozen import FrozenResult
from sysid_stls.io._names import as_keys, find_column, split_unit, unique_names
from sysid_stls.io._options import checked_options
from sysid_stls.io._source import source_name
from sysid_stls.io._table import Column, ReadOptions, Remarks, Table
from sysid_stls.io.formats._dispatch import read_table
from sysid_stls.io.text._cells import tidy, to_number
from sysid_stls.io.time._axis import TimeAxis, find_time
from sysid_stls.io.time._grid import TimeGrid, place_rows, resample_rows

Columns = str | int | Iterable[str | int]
# Loggers' codes for no measurement; 9.9e37 is the overload of SCPI instruments.
_CODES = (-999.0, -999.9, -9999.0, -99999.0, 9999.0, 99999.0, 9.9e37, -9.9e37, 9.91e37)


@dataclass(frozen=True, eq=False, repr=False)
class Record(FrozenResult):
    r"""The data of one file, as `read_record` returns them.

    Attributes
    ----------
    names : list of str
        The names of the numeric columns. A column without one is ``column<index>``.
    values : ndarray, shape (rows, len(names))
        The numeric columns in file order, with rows as in the file and NaN where a cell is
        empty. Complex only if the file holds complex numbers.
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

    def _positions(self, columns: Columns) -> list[int]:
        """Return where the chosen columns are in `names` and `values`."""
        positions = []
        for key in as_keys(columns):
            column = self._columns[find_column([c.name for c in self._columns], key)]
            if column.kind != "number":
                content = {"date": "dates", "text": "text", "empty": "nothing"}[column.kind]
                raise InputError(
                    f"column {quote(column.name)} holds {content}"
                    f" ({column.example}), not numbers; choose among {listing(self.names)}."
                )
            positions.append(self.names.index(column.name))
        return positions

    @entry_point
    def regular(self, *, resample: float | bool = False) -> "Record":
        r"""Return the record with one row for each sampling period, ready for fitting.

        Skipped stamps become rows of NaN. Where a stamp is repeated, its last value counts.
        A record without time stamps is returned as it is.

        Parameters
        ----------
        resample : float or bool, optional
            Interpolate linearly at this period, in the unit of `time`; True takes the typical
            step. Long gaps stay NaN. A period of two steps or more takes means, not samples.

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
        >>> record = st.read_record(io.StringIO("time,y\n0,0\n0.3,3\n1.4,14\n2,20\n"))
        >>> record.regular(resample=0.5).select("y").ravel()
        array([ 0.,  5., 10., 15., 20.])
        """
        grid = self._axis.grid
        wants_resampling = resample is not False and resample is not None
        if grid.problem and not (wants_resampling and grid.can_resample):
            raise InputError(f"{self.source}: {grid.problem}")
        if wants_resampling:
            return self._resampled(resample)
        if grid.slots is None:
            return self
        assert self.time is not None
        assert self.dt is not None
        values = place_rows(self.values, grid.slots)
        return self._on_grid(values, self.time.min() + self.dt * np.arange(len(values)), self.dt)

    def _resampled(self, resample: float | bool) -> "Record":
        if len(self.values) < 2 or (self.time is None and self.dt is None):
            raise InputError(
                f"{self.source} has no time to resample; pass {spell('time')} or {spell('dt')}."
            )
        stamps = np.arange(len(self.values)) * (self.dt or 1) if self.time is None else self.time
        if resample is True:
            steps = np.abs(np.diff(stamps))
            period = self.dt or float(f"{np.median(steps[steps > 0]):.3g}")
        else:
            period = as_positive("resample", resample)
        values, time = resample_rows(self.values, stamps, period)
        note = f"Resampled to {count(len(values), 'row')} at a period of {period:g}."
        return self._on_grid(values, time, period, note)

    def _on_grid(self, values: Array, time: Array, dt: float, *notes: str) -> "Record":
        axis = replace(self._axis, dt=dt, stamps=time, grid=TimeGrid(dt))
        all_notes = (*self.notes, *notes)
        return replace(self, values=values, time=time, dt=dt, notes=all_notes, _axis=axis)

    def __str__(self) -> str:
        unit = " s" if self._axis.in_seconds else ""
        period = "unknown" if self.dt is None else f"{self.dt:g}{unit}"
        head = f"Record of {self.source}: {count(len(self.values), 'row')}, period {period}"
        return "\n  ".join([head, f"columns: {listing(self.names)}", *self.notes])


@entry_point
def read_record(
    path: str | os.PathLike[str] | IO[Any],
    *,
    time: str | int | bool | None = None,
    dt: float | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    skip_footer: int = 0,
    pad_rows: bool = False,
    missing: str | float | Iterable[str | float] = (),
    ignore: Columns = (),
    date_format: str | None = None,
    sheet: str | int | None = None,
    variable: str | Iterable[str] = (),
) -> Record:
    r"""Read the numeric columns of a data file, and its sampling period.

    Reads CSV, TSV and whitespace tables, ``.xlsx``, ``.npy``, ``.npz``, MATLAB ``.mat`` and
    LabVIEW ``.lvm``, compressed or not. The format and the layout are found from the content.
    The options are for what a file leaves open: the error then names the one to pass.

    Parameters
    ----------
    path : str, path or file object
        The file. ``"-"`` is standard input.
    time : str, int or False, optional
        The column of time stamps, by name or index from 0. False uses none.
    dt : float, optional
        The sampling period, in place of the file's.
    separator : str, optional
        The character between columns, or ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The text encoding, such as ``"cp1251"``.
    header : bool, optional
        Whether the first line that is not skipped holds the columns' names.
    skip_rows, skip_footer : int, optional
        Lines to leave out at the top and at the end.
    pad_rows : bool, optional
        Take a row that has too few cells as lacking its last ones.
    missing : str, float or a sequence of them, optional
        Further spellings of a missing value, such as ``"ERR"`` or ``-999``. With ``""``,
        empty rows are missing samples and not left out.
    ignore : str, int or a sequence of them, optional
        Columns to take as text, whatever they hold.
    date_format : str, optional
        ``"day-first"``, ``"month-first"``, or a format of `datetime.datetime.strptime`.
    sheet : str or int, optional
        The sheet of a workbook, by name or index from 0.
    variable : str or sequence of str, optional
        The arrays or structs to take from a ``.mat`` or ``.npz`` file, such as ``"run1.out"``.
        An index may follow, as in ``"frames[0]"``.

    Returns
    -------
    Record
        ``names``, ``values`` (rows × numeric columns), ``dt`` and ``notes``.

    Raises
    ------
    InputError
        If the file cannot be read, is ambiguous, or is past a limit.

    Examples
    --------
    >>> import io, sysid_stls as st
    >>> file = io.StringIO("Pump test\nTime;Flow\nms;l/s\n0;1,5\n20;1,75\n40;n/a\n")
    >>> record = st.read_record(file)
    >>> record.names, record.units, record.dt
    (['Time', 'Flow'], ['ms', 'l/s'], 0.02)
    >>> record.select("flow").ravel()
    array([1.5 , 1.75,  nan])
    """
    given = locals()
    options = checked_options({name: given[name] for name in ReadOptions.__annotations__})
    source = source_name(path)
    with errors_about(source):
        table = read_table(path, options)
        record = _to_record(table, source, options)
    for doubt in table.remarks.doubts:
        warn(f"{source}: {doubt}", DataWarning)
    return record


def _to_record(table: Table, source: str, options: ReadOptions) -> Record:
    names = unique_names([column.name for column in table.columns])
    _screen_values(table, names, options)
    columns = [
        replace(column, name=name, unit=column.unit or split_unit(name)[1], data=None)
        for column, name in zip(table.columns, names, strict=True)
    ]
    numeric = [column for column in columns if column.kind == "number"]
    data = [c.data for c in table.columns if c.kind == "number" and c.data is not None]
    if all(np.isnan(column).all() for column in data):
        raise InputError(
            f"there are no numbers in {listing(names)}; check {spell('separator')} and "
            f"{spell('skip_rows')}."
        )
    axis = find_time(table, names, options)
    _add_remarks(table.remarks, columns, axis)
    return Record(
        names=[column.name for column in numeric],
        values=np.column_stack(data),
        dt=axis.dt,
        units=[column.unit for column in numeric],
        time=axis.stamps,
        notes=tuple(table.remarks.notes),
        source=source,
        _columns=tuple(columns),
        _axis=axis,
    )


def _add_remarks(remarks: Remarks, columns: list[Column], axis: TimeAxis) -> None:
    if text := [column.name for column in columns if column.kind == "text"]:
        remarks.note(f"Text or settings, and so not among the values: {listing(text)}.")
    for note in axis.notes:
        remarks.note(note)
    if axis.grid.doubt:
        remarks.doubt(axis.grid.doubt)
    if axis.grid.problem:
        remarks.note(axis.grid.problem[0].upper() + axis.grid.problem[1:])
    if remarks.empty_row and axis.stamps is None:
        remarks.doubt(
            f"The empty {remarks.empty_row} is left out, and no time stamps show whether it was "
            f"a sample. If it was, pass {spell('missing', '')}."
        )


def _screen_values(table: Table, names: list[str], options: ReadOptions) -> None:
    """Turn the numbers that `options` call missing into NaN, and remark on the suspect rest."""
    marks = [to_number(tidy(word), ".") or to_number(tidy(word), ",") for word in options.missing]
    for name, column in zip(names, table.columns, strict=True):
        if column.kind != "number" or column.data is None:
            continue
        if marks:
            is_marked = np.isin(column.data, [mark for mark in marks if mark is not None])
            column.data = np.where(is_marked, np.nan, column.data)
        data = column.data.real
        for extreme in (float(np.fmin.reduce(data)), float(np.fmax.reduce(data))):
            if np.isinf(extreme) or (extreme in _CODES and _stands_apart(extreme, data)):
                rows = np.flatnonzero(data == extreme)
                remark = table.remarks.note if np.isinf(extreme) else table.remarks.doubt
                remark(
                    f"Column {quote(name)} has {extreme:g} in {count(len(rows), 'row')}, first at "
                    f"{table.locate(int(rows[0]))}. If that marks a missing value, pass "
                    f"{spell('missing', f'{extreme:g}')}."
                )
    if _ends_in_totals(table):
        table.remarks.doubt(
            f"The last row holds the sums of the others; pass {spell('skip_footer', 1)} to leave "
            "it out."
        )


def _ends_in_totals(table: Table) -> bool:
    columns = [column.data for column in table.columns if column.data is not None]
    summed = [data for data in columns if np.isfinite(data[-1])]
    return len(columns) > 1 and bool(summed) and all(map(_ends_in_total, summed))


def _ends_in_total(data: Array) -> bool:
    last, others = data[-1], data[:-1]
    is_sum = np.isclose(last, np.nansum(others), rtol=1e-9, atol=0)
    return bool(is_sum and np.count_nonzero(others) > 3 and last not in others)


def _stands_apart(code: float, data: Array) -> bool:
    others = data[np.isfinite(data) & (data != code)]
    return bool(len(others) and np.abs(others - code).min() > 2 * np.ptp(others) > 0)
