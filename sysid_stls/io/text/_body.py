"""Parsing the lines of data with pandas, and making sure that no row is lost or shifted."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, quote, spell
from sysid_stls._lazy import pd
from sysid_stls.io._limits import check_shape
from sysid_stls.io._table import ReadOptions, Remarks
from sysid_stls.io.text._bulk import is_ever_followed, occurrences, parse_columns
from sysid_stls.io.text._cells import Cell, classify
from sysid_stls.io.text._layout import SETTINGS_ROWS, Profile, used_width
from sysid_stls.io.text._separator import SPACE, split

_WORD = re.compile(rb"[A-Za-z\x80-\xff]{2}|[-=*]{3}")


@dataclass(frozen=True)
class Dialect:
    """How the lines of data are written. `width` counts their cells, and `named` the header's.

    `iso_dates` are the columns that begin with a date and a time in ISO 8601.
    """

    separator: str
    decimal: str
    width: int
    named: int
    profile: Profile
    iso_dates: list[int]

    @property
    def usual(self) -> int:
        """The number of columns that the header names or most rows fill."""
        return max(self.named, self.profile.width)


def read_cells(
    text: bytes, first_line: int, dialect: Dialect, options: ReadOptions, remarks: Remarks
) -> tuple[list[Array], Callable[[int], str]]:
    """Return each column's cells, and a function that names the line of a row."""
    rows = occurrences(text, "\n")
    check_shape(rows, dialect.width)
    lines = np.arange(first_line, first_line + rows)
    if _may_have_blank_or_comment_lines(text, dialect.separator):
        text, lines = _without_blank_or_comment_lines(text, lines, dialect, options, remarks)
    return _read_rows(text, lines, dialect, options, remarks)


def _read_rows(
    text: bytes, lines: Array, dialect: Dialect, options: ReadOptions, remarks: Remarks
) -> tuple[list[Array], Callable[[int], str]]:
    if not len(lines):
        raise InputError("there are no rows of data below the header.")
    try:
        cells = _parse(text, dialect.width, dialect)
    except ValueError:
        cells = []
    if not cells or not _is_rectangle(cells, text, len(lines), dialect):
        lengths, starts = _measure_rows(text, lines, dialect)
        if kept := _without_messages(
            text, lines, starts[lengths != dialect.usual], dialect, remarks
        ):
            return _read_rows(*kept, dialect, options, remarks)
        lines = starts
        cells = cells or _parse_wider(text, lengths, dialect)
        if len(cells[0]) != len(lines):
            raise InputError('the quotes (") in the data do not pair up; remove the stray one.')
        _check_long_rows(cells, lengths, lines, dialect)
        _check_short_rows(lengths, lines, dialect, options, remarks)
    return cells, lambda row: f"line {lines[row]}"


def _may_have_blank_or_comment_lines(text: bytes, separator: str) -> bool:
    """Look for a line that does not begin as a number or a word does."""
    return is_ever_followed(
        text, "\n", lambda byte: (byte < ord("+")) | (byte == ord(separator)) | (byte == ord("/"))
    )


def _without_blank_or_comment_lines(
    text: bytes, lines: Array, dialect: Dialect, options: ReadOptions, remarks: Remarks
) -> tuple[bytes, Array]:
    """Take out blank lines and comments, and return the line numbers of the rest."""
    pattern = rb'\n(?![0-9-])(?:[ \t"%s]*|[ \t]*(?:[#%%!]|//).*)(?=\n)'
    pieces, gone, position, index = [], [], 0, 0
    empty_rows = []
    for match in re.finditer(pattern % re.escape(dialect.separator.encode()), text):
        line = match[0][1:].decode()
        row = split(line, dialect.separator)
        is_blank = not used_width(row)
        is_empty_row = is_blank and (len(row) > 1 or '"' in line or dialect.width == 1)
        if (is_empty_row and "" in options.missing) or not (
            is_blank or dialect.profile.is_comment(row)
        ):
            continue
        index += text.count(b"\n", position, match.start()) + 1
        pieces.append(text[position : match.start()])
        gone.append(index)
        empty_rows += [index] * is_empty_row
        position = match.end()
    if gone:
        text = b"".join([*pieces, text[position:]])
        remarks.note(
            f"Left out {count(len(gone), 'blank or comment line')} among the data, "
            f"first line {lines[gone[0]]}."
        )
    if empty_rows:
        remarks.empty_row = f"line {lines[empty_rows[0]]}"
    return text, np.delete(lines, gone)


def _without_messages(
    text: bytes, lines: Array, suspects: Array, dialect: Dialect, remarks: Remarks
) -> tuple[bytes, Array] | None:
    """Take out the messages that a program printed among its data, if any `suspects` are such."""
    # Where most rows have another length than the header, that is their usual form.
    if not 0 < len(suspects) <= len(lines) / 2:
        return None
    physical = text.split(b"\n")
    gone = [
        index
        for index in np.searchsorted(lines, suspects)
        if _WORD.search(physical[index])
        and dialect.profile.is_message(split(physical[index].decode(), dialect.separator))
    ]
    if not gone:
        return None
    remarks.message_row = f"line {lines[gone[0]]}"
    remarks.note(
        f"Left out {count(len(gone), 'message line')}, first {remarks.message_row}: "
        f"{quote(physical[gone[0]].decode())}."
    )
    return b"\n".join(np.delete(np.array(physical, dtype=object), gone)), np.delete(lines, gone)


def _parse(text: bytes, width: int, dialect: Dialect) -> list[Array]:
    is_spaced = dialect.separator == SPACE
    return parse_columns(
        text,
        width,
        [index for index, kind in dialect.profile.core.items() if kind is not Cell.NUMBER],
        dialect.iso_dates,
        sep=r"\s+" if is_spaced else dialect.separator,
        decimal=dialect.decimal,
        skipinitialspace=not is_spaced and b" " in text,  # it slows the parser
    )


def _parse_wider(text: bytes, lengths: Array, dialect: Dialect) -> list[Array]:
    check_shape(len(lengths), int(lengths.max()))
    try:
        return _parse(text, int(lengths.max()), dialect)
    except ValueError as error:
        raise InputError(f"the lines do not form a table ({str(error).strip()}).") from None


def _is_rectangle(cells: list[Array], text: bytes, rows: int, dialect: Dialect) -> bool:
    """Tell whether it is quickly seen that each line is one row of the usual width."""
    if len(cells[0]) != rows or not all(pd.isna(extra).all() for extra in cells[dialect.usual :]):
        return False
    if not pd.isna(cells[max(dialect.profile.core)]).any():
        return True
    is_countable = dialect.separator != SPACE and b'"' not in text
    return is_countable and occurrences(text, dialect.separator) == rows * (dialect.width - 1)


def _measure_rows(text: bytes, lines: Array, dialect: Dialect) -> tuple[Array, Array]:
    """Return each row's number of cells, and the number of its first line."""
    separator = dialect.separator
    if separator != SPACE and b'"' not in text:
        others = bytes(set(range(256)) - {ord(separator), ord("\n")})
        signs = np.frombuffer(text.translate(None, others), np.uint8)
        return np.diff(np.flatnonzero(signs == ord("\n")), prepend=-1), lines
    physical = text.decode().split("\n")[:-1]
    if separator == SPACE:
        physical = [line.replace("\t", " ").strip() for line in physical]
    reader = csv.reader(physical, delimiter=separator, skipinitialspace=True)
    measures, start = [], 0
    try:
        for row in reader:
            spanned = physical[start : reader.line_num]
            full = dialect.profile.width - 1
            if len(spanned) > 1 and all(line.count(separator) >= full for line in spanned[:2]):
                raise csv.Error
            measures.append((len(row), start))
            start = reader.line_num
    except csv.Error:
        raise InputError(
            f'line {lines[start]} opens a quote (") that would swallow the next rows; '
            "close it or remove it."
        ) from None
    lengths, starts = np.array(measures).T
    return lengths, lines[starts]


def _check_long_rows(cells: list[Array], lengths: Array, lines: Array, dialect: Dialect) -> None:
    """Refuse stray numbers past the last column: lines have run together, or a comma is a mark."""
    usual = dialect.usual
    rows = np.flatnonzero(np.any([pd.notna(extra) for extra in cells[usual:]], axis=0))
    has_ended_early = len(rows) > 1 and rows[-1] == len(rows) - 1
    if has_ended_early and not dialect.named:
        return
    for row in rows:
        extra = [kind for c in cells[usual:] if (kind := classify(c[row])) is not Cell.BLANK]
        is_setting = row < SETTINGS_ROWS and classify(cells[usual][row]) is Cell.BLANK
        if extra[:1] == [Cell.NUMBER] and not is_setting:
            quoting = " or quote its decimal commas" if dialect.separator == "," else ""
            raise InputError(
                f"line {lines[row]} has {lengths[row]} cells, but the table has "
                f"{count(usual, 'column')}; correct that line{quoting}, or check "
                f"{spell('separator')}."
            )


def _check_short_rows(
    lengths: Array, lines: Array, dialect: Dialect, options: ReadOptions, remarks: Remarks
) -> None:
    """Refuse a row that lacks a cell, since nothing says which, unless a column has just ended."""
    usual = max(dialect.profile.core) + 1
    rows = np.flatnonzero(lengths < usual)
    if not len(rows):
        return
    first = int(rows[0])
    lack = f"{lines[first]} has {lengths[first]} of {usual} cells"
    if options.pad_rows or (len(rows) > 1 and (np.diff(lengths[first:]) <= 0).all()):
        remarks.note(f"Line {lack}; in {count(len(rows), 'row')} the last cells are missing.")
    elif first == len(lengths) - 1:
        remarks.doubt(
            f"The file seems cut off: line {lack}, and the rest are taken as missing. "
            f"Pass {spell('skip_footer', 1)} to leave that line out."
        )
    else:
        raise InputError(
            f"line {lack}, and nothing says which are absent; correct it, or pass "
            f"{spell('pad_rows', True)} if they are the last ones."
        )
