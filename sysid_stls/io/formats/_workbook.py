"""Reading a sheet of an .xlsx workbook."""

import datetime
import io
import itertools
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from sysid_stls._errors import InputError, count, listing, quote, spell
from sysid_stls.io._limits import check_shape
from sysid_stls.io._names import matching_columns
from sysid_stls.io._source import damaged
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.text import _layout
from sysid_stls.io.text._columns import Body, build_table
from sysid_stls.io.text._header import read_header
from sysid_stls.io.text._layout import FOOTER_ROWS, HEAD_ROWS, NoDataError, filled, used_width
from sysid_stls.io.text._numbers import proven_marks


def read_workbook(content: bytes, options: ReadOptions, remarks: Remarks) -> Table:
    """Read the sheet that the options name, or else the only one with a table of numbers."""
    with damaged("workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we do not use
        with closing(_open(content, values=True)) as book:
            sheet = _choose_sheet(book.worksheets, options)
            rows = list(_rows(sheet, options))
        _refuse_bare_formulas(content, sheet.title, rows, options)
    remarks.note(f"Read the sheet {quote(sheet.title)}.")
    while rows and not rows[-1]:
        rows.pop()
    return _to_table(rows[: max(len(rows) - options.skip_footer, 0)], options, remarks)


def _open(content: bytes, *, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(
        io.BytesIO(content), read_only=True, data_only=values, keep_links=False
    )


def _rows(sheet: Any, options: ReadOptions) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
    widest = 0
    rows = sheet.iter_rows(min_row=(options.skip_rows or 0) + 1, values_only=True)
    for number, row in enumerate(rows, start=1):
        row = row[: used_width(row)]
        widest = max(widest, len(row))
        check_shape(number if row else 0, widest)
        yield [_plain(cell) for cell in row]


def _plain(cell: Any) -> Any:
    """Return a cell as a number, None, or the text that a CSV file would have."""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    if isinstance(cell, bool | datetime.date | datetime.time):
        return str(cell)
    return None if isinstance(cell, str) and not cell.strip() else cell


def _choose_sheet(sheets: list[Any], options: ReadOptions) -> Any:
    titles = [sheet.title for sheet in sheets]
    if isinstance(options.sheet, str) and (found := matching_columns(titles, options.sheet)):
        return sheets[found[0]]
    if str(options.sheet) in titles and options.sheet not in range(len(sheets)):
        return sheets[titles.index(str(options.sheet))]
    if isinstance(options.sheet, int) and 0 <= options.sheet < len(sheets):
        return sheets[options.sheet]
    if options.sheet is not None:
        raise InputError(f"there is no sheet {options.sheet!r}; there are {listing(titles)}.")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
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


def _merit(sheet: Any, options: ReadOptions) -> int:
    """Return 0 for a sheet without numbers, 1 for a few or for a list of settings, or else 2."""
    rows = list(itertools.islice(_rows(sheet, options), HEAD_ROWS))
    try:
        profile = _layout.find_profile(rows, options)
    except NoDataError:
        return 0
    length = sum(profile.tally(row)[0] > 0 for row in rows)
    is_settings = len(profile.core) == 1 and profile.width > 1 and length < 30
    return 1 if length < 3 or is_settings else 2


def _refuse_bare_formulas(
    content: bytes, title: str, rows: list[list[Any]], options: ReadOptions
) -> None:
    """Refuse formulas that no spreadsheet has calculated, which would read as empty cells."""
    last = next((index for index in range(len(rows) - 1, -1, -1) if rows[index]), 0)
    head = rows[: min(last + 1, HEAD_ROWS)]
    if all(len(filled(row)) == max(map(len, head)) for row in head[-3:]):
        return
    with closing(_open(content, values=False)) as book:
        pairs = zip(head, _rows(book[title], options), strict=False)
        for number, (values, formulas) in enumerate(pairs, start=(options.skip_rows or 0) + 1):
            for index, formula in enumerate(formulas):
                is_bare = index >= len(values) or values[index] is None
                if is_bare and str(formula).startswith("=") and '""' not in formula:
                    raise InputError(
                        f"row {number} has a formula without a stored result; open the workbook "
                        "in a spreadsheet program and save it again."
                    )


def _to_table(rows: list[list[Any]], options: ReadOptions, remarks: Remarks) -> Table:
    def locate(index: int) -> str:
        return f"row {(options.skip_rows or 0) + index + 1}"

    def padded(part: Iterable[list[Any]]) -> list[list[Any]]:
        return [row + [None] * (width - len(row)) for row in part]

    width = max(map(len, rows), default=0)
    head = padded(rows[:HEAD_ROWS])
    profile = _layout.find_profile(head, options)
    start = _layout.find_start(head, profile, options, locate)
    header = read_header(head[:start], profile, options.header, locate, remarks)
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
