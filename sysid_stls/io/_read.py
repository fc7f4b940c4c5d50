"""Reading a file, or several that are joined, into a record."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np

from sysid_stls._entry_point import entry_point
from sysid_stls._errors import (
    DataWarning,
    InputError,
    count,
    errors_about,
    listing,
    option,
    spell,
    warn,
)
from sysid_stls.io._names import matching_columns, split_unit
from sysid_stls.io._options import checked_options
from sysid_stls.io._record import Columns, Record
from sysid_stls.io._screening import screen_values
from sysid_stls.io._source import source_name
from sysid_stls.io._table import Column, ReadOptions, Remarks, Table
from sysid_stls.io.formats._dispatch import read_table
from sysid_stls.io.layouts._align import align_own_clocks, merge_topics
from sysid_stls.io.layouts._join import FilePart, join
from sysid_stls.io.layouts._pivot import pivot_table
from sysid_stls.io.layouts._rows import signals_to_columns
from sysid_stls.io.time._axis import TimeAxis, find_time
from sysid_stls.io.time._clocks import time_columns

File = str | os.PathLike[str] | IO[Any]


@entry_point
def read_record(
    path: File | Sequence[File],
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
    time_unit: str | None = None,
    names: str | Iterable[str] = (),
    pivot: str | int | bool | None = None,
    signals_in_rows: bool | None = None,
) -> Record:
    r"""Read the numeric columns of a data file, and its sampling period.

    Reads text tables, serial logs, workbooks, files of arrays and loggers' formats, compressed or
    not. The format and the layout are found from the content. The options are for what a file
    leaves open: the error then names the one to pass.

    Empty cells and the likes of ``NaN``, ``n/a``, ``null``, ``-`` and ``#DIV/0!`` are missing;
    ``12 V``, ``true`` and ``1,234.5`` are numbers. In arrays, time runs along the axis that matches
    a time vector, or else along the longer one, and a matrix ``y`` gives ``y_0``, ``y_1``, ....

    Parameters
    ----------
    path : str, path or file object, or a list of them
        The file. ``"-"`` is standard input. The files of a list each hold some signals of one
        experiment, and are joined on time. A name that several have gets its file's in front.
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
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of the time column. The record's `dt` and `time` are then in seconds.
    names : sequence of str, or one str with commas, optional
        A name for each of the file's columns, such as ``"time (ms),duty,speed"``; ``""`` keeps
        the file's. For joined files, they name the joined columns, of which time is the first.
    pivot : str, int or False, optional
        The column that says which signal each row of a long table holds. Each tag in it becomes
        a column. False keeps the rows as they are.
    signals_in_rows : bool, optional
        Whether each row of the file is a signal, and each column a sample.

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
    files = list(path) if isinstance(path, list | tuple) else [path]
    if not files:
        raise InputError("path is an empty list; pass a file, or the files to join.")
    if len(files) == 1:
        part = _read_part(files[0], options)
    else:
        part = _joined([_read_part(file, replace(options, names=())) for file in files], options)
    record = _to_record(part)
    for doubt in part.table.remarks.doubts:
        warn(f"{part.source}: {doubt}", DataWarning)
    return record


def _read_part(file: Any, options: ReadOptions) -> FilePart:
    """Read one file, and give it a row for each sample and a column for each signal."""
    source = source_name(file)
    with errors_about(source):
        options = _with_indices(options)
        table = signals_to_columns(read_table(file, options), options)
        _rename(table, options.names)
        screen_values(table, options)
        if options.time is None:
            table = align_own_clocks(table)
        axis = find_time(table, replace(options, time_unit=None))
        time = axis.column
        if time is None and options.time is None:  # tags make stamps repeat or go back
            time = next((index for _, index in time_columns(table)), None)
        if (wide := pivot_table(table, time, options)) is not table:
            options = replace(options, time=options.time if time is None else 0)
        elif axis.column is not None and (wide := merge_topics(table, axis.column)) is not table:
            options = replace(options, time=axis.column)
        if wide is not table or options.time_unit:
            axis = find_time(wide, options)
    return FilePart(source, wide, axis)


def _with_indices(options: ReadOptions) -> ReadOptions:
    """Turn the given names, where options use them, into the indices that the readers know."""

    def index_of(key: Any) -> Any:
        found = matching_columns(options.names, key) if isinstance(key, str) else []
        return found[0] if len(found) == 1 else key

    ignore = tuple(map(index_of, options.ignore))
    return replace(options, time=index_of(options.time), ignore=ignore)


def _rename(table: Table, names: Sequence[str]) -> None:
    if names and len(names) != len(table.columns):
        raise InputError(
            f"{option('names')} has {count(len(names), 'name')}, but there are "
            f"{count(len(table.columns), 'column')}: {listing(table.names)}; give one for each."
        )
    for column, name in zip(table.columns, names, strict=False):
        column.unit = split_unit(name)[1] or column.unit or split_unit(column.name)[1]
        column.name = name or column.name


def _joined(parts: list[FilePart], options: ReadOptions) -> FilePart:
    source = " + ".join(part.source for part in parts)
    with errors_about(source):
        table = join(parts)
        _rename(table, options.names)
        has_time = any(part.axis.stamps is not None or part.axis.dt for part in parts)
        return FilePart(source, table, find_time(table, ReadOptions(time=0 if has_time else False)))


def _to_record(part: FilePart) -> Record:
    table, axis = part.table, part.axis
    columns = [
        replace(column, name=name, unit=column.unit or split_unit(name)[1], data=None, labels=None)
        for column, name in zip(table.columns, table.names, strict=True)
    ]
    numeric = [column for column in columns if column.kind == "number"]
    data = [c.data for c in table.columns if c.kind == "number" and c.data is not None]
    _add_remarks(table.remarks, columns, axis)
    return Record(
        names=[column.name for column in numeric],
        values=np.column_stack(data),
        dt=axis.dt,
        units=[column.unit for column in numeric],
        time=axis.stamps,
        notes=tuple(table.remarks.notes),
        source=part.source,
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
    if remarks.message_row and axis.stamps is None:
        remarks.doubt(
            f"The text in {remarks.message_row} is left out, and no time stamps show whether "
            "samples were lost there. If none were, delete the line; or else split the file."
        )
