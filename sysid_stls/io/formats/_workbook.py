"""Reading the table in a sheet of a workbook."""

import datetime
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sysid_stls._errors import InputError, count, listing, quote, spell
from sysid_stls.io._names import matching_columns, unique_names
from sysid_stls.io._source import damaged
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.formats._sheets import UNCALCULATED, Rows, Sheet
from sysid_stls.io.text import _layout
from sysid_stls.io.text._columns import Body, build_table
from sysid_stls.io.text._header import read_header
from sysid_stls.io.text._layout import FOOTER_ROWS, HEAD_ROWS, NoDataError, used_width
from sysid_stls.io.text._numbers import proven_marks

_UNCALCULATED = (
    "has a formula without a stored result; open the workbook in a spreadsheet program, "
    "recalculate it and save it again"
)


def read_workbook(
    load: Callable[[bytes], list[Sheet]], content: bytes, options: ReadOptions, remarks: Remarks
) -> Table:
    """Read the sheet that the options name, or else the only one with a table of numbers."""
    with damaged(".xlsx, .xls or .ods workbook"):
        sheet = _choose_sheet(load(content), options)
        rows = _rows(sheet, options, sys.maxsize)
    remarks.note(f"Read the sheet {quote(sheet.title)}.")
    while rows and not rows[-1]:
        rows.pop()
    rows = rows[: max(len(rows) - options.skip_footer, 0)]
    try:
        table = _to_table(rows, options, remarks)
    except InputError:
        for number, row in enumerate(rows, start=(options.skip_rows or 0) + 1):
            if UNCALCULATED in row and not options.ignore:
                raise InputError(f"row {number} {_UNCALCULATED}.") from None
        raise
    _refuse_uncalculated(table)
    return table


def _rows(sheet: Sheet, options: ReadOptions, most: int) -> Rows:
    skipped = options.skip_rows or 0
    rows = sheet.read(skipped + most)[skipped:]
    spans = (cell for row in rows for cell in row if isinstance(cell, datetime.timedelta))
    # Clock times have no sign. Whole days move the negative ones, and time counts from the first.
    shift = datetime.timedelta(days=max(0, -min((span.days for span in spans), default=0)))
    plain = ([_plain(cell, shift) for cell in row] for row in rows)
    return [row[: used_width(row)] for row in plain]


def _plain(cell: Any, shift: datetime.timedelta) -> Any:
    """Return a cell as a number, None, or the text that a CSV file would have."""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod((cell + shift).total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    if isinstance(cell, bool | datetime.datetime):
        return str(cell)
    return None if isinstance(cell, str) and not cell.strip() else cell


def _choose_sheet(sheets: list[Sheet], options: ReadOptions) -> Sheet:
    titles = [sheet.title for sheet in sheets]
    if isinstance(options.sheet, str) and (found := matching_columns(titles, options.sheet)):
        return sheets[found[0]]
    if str(options.sheet) in titles and options.sheet not in range(len(sheets)):
        return sheets[titles.index(str(options.sheet))]
    if isinstance(options.sheet, int) and 0 <= options.sheet < len(sheets):
        return sheets[options.sheet]
    if options.sheet is not None:
        raise InputError(f"there is no sheet {options.sheet!r}; there are {listing(titles)}.")
    visible = [sheet for sheet in sheets if sheet.is_visible] or sheets
    if len(visible) == 1:
        return visible[0]
    merits = [_merit(sheet, options) for sheet in visible]
    best = [sheet for sheet, merit in zip(visible, merits, strict=True) if merit == max(merits)]
    if len(best) > 1 and max(merits):
        raise InputError(
            f"the sheets {listing([sheet.title for sheet in best])} all hold numbers; choose one, "
            f"as with {spell('sheet', best[0].title)}."
        )
    return best[0]


def _merit(sheet: Sheet, options: ReadOptions) -> int:
    """Return 0 for a sheet without numbers, 1 for a few or for a list of settings, or else 2."""
    rows = _rows(sheet, options, HEAD_ROWS)
    try:
        profile = _layout.find_profile(rows, options)
    except NoDataError:
        return 0
    length = sum(profile.tally(row)[0] > 0 for row in rows)
    is_settings = len(profile.core) == 1 and profile.width > 1 and length < 30
    return 1 if length < 3 or is_settings else 2


def _refuse_uncalculated(table: Table) -> None:
    """Refuse formulas among the data that no spreadsheet program has calculated."""
    names = unique_names([column.name for column in table.columns])
    for name, column in zip(names, table.columns, strict=True):
        if column.data is not None and (is_bare := column.data == UNCALCULATED).any():
            raise InputError(
                f"{table.locate(int(is_bare.argmax()))} {_UNCALCULATED}, or pass "
                f"{spell('ignore', name)} to leave the column out."
            )


def _to_table(rows: Rows, options: ReadOptions, remarks: Remarks) -> Table:
    def locate(index: int) -> str:
        return f"row {(options.skip_rows or 0) + index + 1}"

    def padded(part: Iterable[list[Any]]) -> Rows:
        return [row + [None] * (width - len(row)) for row in part]

    width = max(map(len, rows), default=0)
    head = padded(rows[:HEAD_ROWS])
    profile = _layout.find_profile(head, options)
    start = _layout.find_start(head, profile, options, locate)
    above = [[None if cell == UNCALCULATED else cell for cell in row] for row in head[:start]]
    header = read_header(above, profile, options.header, locate, remarks)
    tail = padded(rows[max(start, len(rows) - FOOTER_ROWS) :])
    end = len(rows) - _layout.footer_length(tail, profile)
    _layout.remark_on_footer(rows[end:], profile, remarks)
    blank = [index for index in range(start, end) if not rows[index] and "" not in options.missing]
    if blank:
        remarks.empty_row = locate(blank[0])
        remarks.note(f"Left out {count(len(blank), 'blank row')}, first {remarks.empty_row}.")
    kept = np.setdiff1d(np.arange(start, end), np.array(blank, dtype=int))
    cells = np.array(padded(rows[index] for index in kept), dtype=object).reshape(len(kept), width)
    marks = proven_marks(cell for row in head[start:] for cell in row)
    body = Body(list(cells.T), marks, lambda row: locate(int(kept[row])))
    return build_table(body, header, options, remarks)
