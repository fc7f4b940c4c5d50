"""Turning a table that has a row for each signal and a column for each sample."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, spell
from sysid_stls.io._limits import check_shape, check_values
from sysid_stls.io._names import clean
from sysid_stls.io._table import Column, ReadOptions, Table
from sysid_stls.io.text._cells import Cell, classify, tidy, to_number
from sysid_stls.io.text._separator import SPACE, split

TURNED = "Each row of the file is a signal, and each column a sample."
# A record that is worth fitting has this many samples, and several for each signal.
_FEWEST_SAMPLES = 10
_SAMPLES_PER_SIGNAL = 3
_SAMPLE = 1000
_MOST_SIGNALS = 1000
_ASSIGNMENT = re.compile(r"\s*([^\W\d][^:=,;\t]{0,40}?) *[:=][ ,;\t]*\[? *(.*?)(?: *\];?)?")


def _is_wide(rows: int, columns: int) -> bool:
    """Tell whether a table has too few rows, for its columns, to have a sample in each."""
    return columns >= _FEWEST_SAMPLES and columns > _SAMPLES_PER_SIGNAL * rows


def _rises_evenly(row: Array) -> bool:
    """Tell whether numbers could be time stamps."""
    if np.iscomplexobj(row) or len(row) < 3 or not np.isfinite(row).all():
        return False
    steps = np.diff(row)
    return bool(steps.min() > 0 and np.median(steps) < 2 * steps.min())


def turned_text(text: bytes, options: ReadOptions) -> bytes | None:
    """Return a text of a few lines with rows and columns exchanged, if those are signals.

    The lines may be far longer than a table's can be, and the result is read much more quickly.
    """
    is_asked = options.signals_in_rows is True
    may_turn = is_asked or (options.signals_in_rows is None and options.time is not False)
    # A wide table has far fewer lines than its first line has bytes.
    if not may_turn or text.find(b"\n") ** 2 < len(text):
        return None
    lines = text.split(b"\n", _MOST_SIGNALS)
    if lines.pop() or not lines:
        return None
    start = lines[0][:_SAMPLE].decode(errors="ignore")
    separator = options.separator or next((s for s in "\t;|" if s in start.rstrip(";")), None)
    separator = separator or ("," if start.count(",") >= start.count(" ") / 2 else SPACE)
    check_values(text.count(separator.encode()) * (separator != SPACE))
    rows = [_cells(line.decode().rstrip(), separator) for line in lines if line.strip()]
    if len({len(row) for row in rows}) != 1 or not _is_wide(len(rows), len(rows[0])):
        return None
    top = _as_numbers(rows[0][2:_SAMPLE])  # past a label and a unit
    is_dated = all(classify(cell) is Cell.DATE for cell in rows[0][2:_SAMPLE])
    is_labelled = all(classify(row[0]) is Cell.TEXT for row in rows)
    is_time = is_dated or (top is not None and _rises_evenly(top))
    if not (is_asked or is_time or (top is not None and is_labelled)):
        return None
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, lineterminator="\n").writerows(zip(*rows, strict=True))
    return stream.getvalue().encode()


def _cells(line: str, separator: str) -> list[str]:
    """Split a line, which may begin with its label as in ``u: 1 2`` or ``u = [1, 2];``."""
    if match := _ASSIGNMENT.fullmatch(line):
        return [match[1], *split(match[2], separator)]
    return split(line, separator)


def signals_to_columns(table: Table, options: ReadOptions) -> Table:
    """Return the table turned, if the options say so, or its shape and its labels or time do."""
    if options.signals_in_rows is False or TURNED in table.remarks.notes:
        return table
    numbers = [column for column in table.columns if column.kind == "number"]
    is_asked = options.signals_in_rows is True
    if not is_asked and (options.time is False or not _is_wide(table.length, len(numbers))):
        return table
    if len(numbers) < table.length:
        raise InputError(
            f"the table has more rows than columns of numbers, so its rows are no signals; leave "
            f"{spell('signals_in_rows', True)} out."
        )
    rows = list(np.array([column.data for column in numbers]).T)
    cells = table.columns[0].labels
    labels = [""] * len(rows) if cells is None else [_label(cell) for cell in cells]
    top = _as_numbers([column.name for column in numbers])
    if top is not None:  # the first signal has been taken for names
        rows, labels = [top, *rows], ["" if cells is None else table.columns[0].name, *labels]
    elif not is_asked and any(column.name for column in numbers):
        return table
    if not (is_asked or all(labels) or _rises_evenly(rows[0])):
        table.remarks.doubt(
            f"The table has {count(table.length, 'row')} and {len(numbers):,} columns. If each row "
            f"is a signal, pass {spell('signals_in_rows', True)}, or else "
            f"{spell('signals_in_rows', False)}."
        )
        return table
    check_shape(len(numbers), len(rows))
    table.remarks.note(TURNED)
    columns = [Column(label, "number", row) for label, row in zip(labels, rows, strict=True)]
    return replace(table, columns=columns, locate="sample {}".format)


def _label(cell: object) -> str:
    return clean(cell) if isinstance(cell, str) else ""


def _as_numbers(names: Sequence[str]) -> Array | None:
    found = [to_number(tidy(name), "," if "," in name else ".") for name in names]
    return None if None in found else np.array(found)
