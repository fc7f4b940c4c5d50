"""Turning the cells below a header into columns of numbers, dates or text."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, listing, quote, spell
from sysid_stls._lazy import pd
from sysid_stls.io._names import (
    clean,
    find_column,
    fold,
    is_value_name,
    matching_columns,
    unique_names,
)
from sysid_stls.io._table import Column, Kind, ReadOptions, Remarks, Table
from sysid_stls.io.text._cells import VALUES, Cell, classify, tidy
from sysid_stls.io.text._header import Header, settings_in
from sysid_stls.io.text._layout import SETTINGS_ROWS
from sysid_stls.io.text._numbers import NumberColumn
from sysid_stls.io.time._dates import is_date_and_clock, to_seconds

_SAMPLE = 200
_ROWS_PER_TAG = 2
_TRUTH = {"true": 1.0, "false": 0.0}
_SWITCH = _TRUTH | {"on": 1.0, "off": 0.0, "high": 1.0, "low": 0.0}


@dataclass
class Body:
    """The data as a reader found them.

    Each array in `cells` is one column: floats, dates, or objects (text, floats and None).
    `marks` are the decimal marks that the file is known to use.
    """

    cells: list[Array]
    marks: set[str]
    locate: Callable[[int], str]


def build_table(body: Body, header: Header, options: ReadOptions, remarks: Remarks) -> Table:
    """Return the table of `body`, or refuse it at the first cell that cannot be read."""
    if not len(body.cells[0]):
        raise InputError(f"there are no rows of data; check {spell('skip_rows')} and the file.")
    settings = list(header.settings)
    columns, cells = _occupied_columns(body, header, settings)
    names = unique_names([column.name for column in columns])
    ignored = {find_column(names, key) for key in options.ignore}
    ignored |= _settings_beside(columns, cells, settings)
    _join_dates_and_clocks(columns, cells, ignored)
    converter = _Converter(body, options, remarks)
    time = -1 if options.time is False else options.time
    chosen = matching_columns(names, time) if isinstance(time, str) else [time]
    for index, column in enumerate(columns):
        if index not in ignored and column.kind != "empty":
            is_time = options.time is None or index in chosen
            columns[index] = converter.convert(column, names[index], cells[index], is_time)
    if not header.names:
        _name_by_labels(columns)
    if options.header is None and not header.names and _begins_with_column_numbers(columns):
        remarks.doubt(
            f"The first row, at {body.locate(0)}, counts from 0 like the names that pandas gives "
            f"to columns, but is taken as data. Pass {spell('header', True)} if it is names, or "
            f"else {spell('header', False)}."
        )
    return Table(columns, remarks, settings, body.locate)


def _name_by_labels(columns: list[Column]) -> None:
    """Name the numbers of lines such as ``duty 40 speed 12.5`` by the words before them."""
    pairs = [
        (clean(str(label.labels[0])).rstrip(":= "), column)
        for label, column in itertools.pairwise(columns)
        if label.labels is not None and column.kind == "number"
        if (label.labels == label.labels[0]).all()
    ]
    if 1 < len(pairs) == len(dict(pairs)):
        for name, column in pairs:
            column.name = name


def _begins_with_column_numbers(columns: list[Column]) -> bool:
    """Recognise ``0,1,2`` above fractions, unless the first column goes on like time."""
    tops = [column.data[:_SAMPLE].real for column in columns if column.data is not None]
    if len(tops) < 2 or [top[0] for top in tops] != list(range(len(tops))):
        return False
    has_fractions = any((np.modf(top)[0] != 0)[~np.isnan(top)].any() for top in tops)
    return has_fractions and not (tops[0][1:] > tops[0][:-1]).all()


def switches_as_numbers(cells: Array) -> Array:
    """Return the cells with 1 and 0 in place of words such as on and off."""
    words = {cell: tidy(cell).lower() for cell in pd.unique(cells) if isinstance(cell, str)}
    states = {cell: _SWITCH[word] for cell, word in words.items() if word in _SWITCH}
    return np.array([states.get(cell, cell) for cell in cells], dtype=object) if states else cells


def _filled_rows(cells: Array) -> Array:
    return np.flatnonzero(pd.notna(cells))


def _sample(cells: Array) -> Array:
    """Return some filled cells from all over a column."""
    spread = cells[:: len(cells) // (10 * _SAMPLE) + 1]
    if len(rows := _filled_rows(spread)) < _SAMPLE:
        spread, rows = cells, _filled_rows(cells)
    return np.asarray(spread[rows[:: len(rows) // _SAMPLE + 1]])


def _first_cell(cells: Array) -> str:
    rows = _filled_rows(cells[:_SAMPLE])
    return tidy(str(cells[rows[0]])) if len(rows) else ""


def _is_empty(cells: Array) -> bool:
    return not _first_cell(cells) and not len(_filled_rows(cells))


def _occupied_columns(
    body: Body, header: Header, settings: list[tuple[str, str]]
) -> tuple[list[Column], list[Array]]:
    """Return the columns, as text so far, without the empty ones at either edge."""
    width = max(len(body.cells), len(header.names))
    cells = body.cells + [np.full(len(body.cells[0]), np.nan)] * (width - len(body.cells))
    names, units = ([*row, *[""] * width][:width] for row in (header.names, header.units))
    columns, used = [], []
    for index, (name, unit, column) in enumerate(zip(names, units, cells, strict=True)):
        is_empty = _is_empty(column)
        if is_empty and classify(unit) is Cell.NUMBER:  # an oscilloscope's "Increment"
            settings.append((name, unit))
            name = ""
        if name or not is_empty:
            used.append(index)
        kind: Kind = "empty" if is_empty and not name and header.names else "text"
        columns.append(Column(name, kind, None, unit, quote(_first_cell(column))))
    kept = slice(used[0], used[-1] + 1) if used else slice(0)
    return columns[kept], cells[kept]


def _settings_beside(
    columns: list[Column], cells: list[Array], settings: list[tuple[str, str]]
) -> set[int]:
    """Find the columns that hold only a few labelled settings at the top, and collect those."""
    top = min(SETTINGS_ROWS, len(cells[0]) // 2) if cells else 0
    short = [index for index, column in enumerate(cells) if _is_empty(column[top:])]
    rows = {i: [None if cell != cell else cell for cell in cells[i][:top]] for i in short}
    labels = {i for i in short if any(classify(cell) is Cell.TEXT for cell in rows[i])}
    labels |= {i for i in short if i + 1 in rows and classify(columns[i + 1].name) is Cell.NUMBER}
    beside = sorted(labels | {index + 1 for index in labels if index + 1 in rows})
    settings += [(columns[index].name, _first_cell(cells[index])) for index in beside]
    for row in zip(*([columns[index].name, *rows[index]] for index in beside), strict=True):
        settings += settings_in(row)
    return set(beside)


def _join_dates_and_clocks(columns: list[Column], cells: list[Array], ignored: set[int]) -> None:
    for index in range(len(cells) - 1):
        if ignored & {index, index + 1}:
            continue
        for date, clock in ((index, index + 1), (index + 1, index)):
            if is_date_and_clock(_first_cell(cells[date]), _first_cell(cells[clock])):
                stamps = [
                    f"{day.strip()} {time.strip()}"
                    if isinstance(day, str) and isinstance(time, str)
                    else None
                    for day, time in zip(cells[date], cells[clock], strict=True)
                ]
                cells[clock] = np.array(stamps, dtype=object)
                columns[date].kind = "date"
                ignored.add(date)


class _Converter:
    def __init__(self, body: Body, options: ReadOptions, remarks: Remarks) -> None:
        self._body, self._options, self._remarks = body, options, remarks

    def convert(self, column: Column, name: str, cells: Array, may_be_time: bool) -> Column:
        """Return `column` with the kind and the data that its `cells` give it."""
        if cells.dtype.kind == "M":
            seconds, origin = self._seconds(cells) if may_be_time else (None, None)
            return replace(column, kind="date", data=seconds, origin=origin)
        has_format = "%" in (self._options.date_format or "")
        is_named_time = may_be_time and self._options.time is not None
        if has_format and is_named_time and cells.dtype != object:  # such as 20240131120000
            digits = [None if np.isnan(cell) else f"{cell:.0f}" for cell in cells]
            cells = np.array(digits, dtype=object)
        if cells.dtype != object:
            return replace(column, kind="number", data=cells)
        sample = _sample(cells)
        kinds = [self._kind(cell) for cell in sample]
        kind = max(VALUES, key=kinds.count)
        may_fit = has_format and may_be_time and Cell.TEXT in kinds and Cell.NUMBER not in kinds
        fits = may_fit and np.isfinite(self._seconds(sample)[0]).any()
        if fits or (has_format and is_named_time):
            return self._dates(column, name, cells)
        if is_value_name(name) and Cell.NUMBER in kinds:  # a long table's switches and sensors
            cells = self._without_text_tags(switches_as_numbers(cells))
            kinds = [self._kind(cell) for cell in _sample(cells)]
        if kinds.count(Cell.TEXT) > kinds.count(kind):
            return self._text(column, name, cells, sample)
        if kind is not Cell.DATE:
            return self._numbers(column, name, cells, with_units=Cell.QUANTITY is kind)
        return self._dates(column, name, cells) if may_be_time else replace(column, kind="date")

    def _kind(self, cell: object) -> Cell:
        return classify(cell, self._options.missing)

    def _without_text_tags(self, cells: Array) -> Array:
        """Empty the values of the tags that only ever have text, such as a controller's mode."""
        codes, distinct = pd.factorize(cells)
        kinds = np.array([*map(self._kind, distinct), Cell.BLANK])[codes]
        is_text = kinds == Cell.TEXT
        for tags in self._body.cells if is_text.any() else ():
            if tags.dtype == object and len(pd.unique(tags)) <= len(tags) / _ROWS_PER_TAG:
                worded, numbered = (set(tags[rows]) for rows in (is_text, kinds == Cell.NUMBER))
                is_tag = all(self._kind(tag) is Cell.TEXT for tag in worded | numbered)
                if is_tag and len(numbered - {*distinct}) > 1 and not worded & numbered:
                    self._remarks.note(f"The values of {listing(sorted(worded))} are text.")
                    return np.where(is_text, np.nan, cells)
        return cells

    def _text(self, column: Column, name: str, cells: Array, sample: Array) -> Column:
        if any(tidy(str(cell)).lower() in _TRUTH for cell in sample):
            truths = [_TRUTH.get(tidy(str(cell)).lower(), cell) for cell in cells]
            if all(self._kind(cell) is not Cell.TEXT for cell in set(truths)):
                self._remarks.note(f"In column {quote(name)}, true is 1 and false is 0.")
                return self._numbers(column, name, np.array(truths, object), with_units=False)
        if Cell.NUMBER in map(self._kind, sample):
            word = next(cell for cell in sample if self._kind(cell) is Cell.TEXT)
            row = int(np.argmax(cells == word))
            self._remarks.doubt(
                f"Column {quote(name)} has some numbers, but is taken as text for the likes of "
                f"{quote(word)} at {self._body.locate(row)}. If that marks a missing value, pass "
                f"{spell('missing', tidy(word))}."
            )
        return replace(column, labels=cells)

    def _numbers(self, column: Column, name: str, cells: Array, *, with_units: bool) -> Column:
        numbers = NumberColumn(cells, self._options.missing, with_units=with_units)
        mark = self._options.decimal or numbers.decimal_mark(self._body.marks, self._body.locate)
        values, unread = numbers.convert(mark)
        if len(unread):
            raise self._refusal(name, cells, unread, "a number")
        if mark == ",":
            self._remarks.note("The decimal mark is a comma.")
        return replace(column, kind="number", data=values, unit=column.unit or numbers.unit)

    def _seconds(self, cells: Array) -> tuple[Array, float]:
        return to_seconds(cells, self._options.date_format, self._body.locate, self._remarks)

    def _dates(self, column: Column, name: str, cells: Array) -> Column:
        absent = (Cell.BLANK, Cell.MISSING)
        cells = cells.copy()
        for row, cell in enumerate(cells):  # the first stamp sets the format
            if self._kind(cell) not in absent:
                break
            cells[row] = None
        seconds, origin = self._seconds(cells)
        failed = np.flatnonzero(np.isnan(seconds))
        if unread := [row for row in failed if self._kind(cells[row]) not in absent]:
            raise self._refusal(name, cells, np.array(unread), "a date like the others")
        return replace(column, kind="date", data=seconds, origin=origin)

    def _refusal(self, name: str, cells: Array, rows: Array, expected: str) -> InputError:
        row = int(rows[0])
        cell = tidy(str(cells[row]))
        place = f"{self._body.locate(row)}: {quote(cell)} in column {quote(name)}"
        if fold(cell) == fold(name):
            return InputError(
                f"{place} repeats the header, so a second table begins; put each in a file of its "
                f"own, or choose one with {spell('skip_rows')} or {spell('skip_footer')}."
            )
        remedies = [f"{spell('missing', cell[:60])} if it marks a missing value"]
        if expected != "a number":
            remedies.append(f"the dates' {spell('date_format')}")
        elif classify(cell) is Cell.NUMBER:
            expected = "a number with the decimal mark of the others"
        if row >= len(cells) - SETTINGS_ROWS and rows[-1] == len(cells) - 1:
            remedies.append(f"{spell('skip_footer')} if the data end above it")
        elif row < SETTINGS_ROWS and all(
            classify(other[row]) is not Cell.NUMBER for other in self._body.cells
        ):
            remedies.append(f"{spell('skip_rows')} if the table begins there")
        others = list(dict.fromkeys(tidy(str(other)) for other in cells[rows[:1000]]))[1:]
        return InputError(
            f"{place} is not {expected}{f' (nor {listing(others, 3)})' if others else ''}. "
            f"Correct it, or pass {', '.join(remedies)}, or {spell('ignore', name)} to leave the "
            "column out."
        )
