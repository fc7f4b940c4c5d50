"""Screening a table for numbers that are no measurements: loggers' codes, and totals."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, listing, quote, spell
from sysid_stls.io._table import ReadOptions, Table
from sysid_stls.io.text._cells import tidy, to_number

# Loggers' codes for no measurement; 9.9e37 is the overload of SCPI instruments.
_CODES = (-999.0, -999.9, -9999.0, -99999.0, 9999.0, 99999.0, 9.9e37, -9.9e37, 9.91e37)


def screen_values(table: Table, options: ReadOptions) -> None:
    """Turn the numbers that `options` call missing into NaN, and remark on the suspect rest."""
    marks = [to_number(tidy(word), ".") or to_number(tidy(word), ",") for word in options.missing]
    for name, column in zip(table.names, table.columns, strict=True):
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
    numbers = (c.data for c in table.columns if c.kind == "number" and c.data is not None)
    if all(np.isnan(data).all() for data in numbers):
        raise InputError(
            f"there are no numbers in {listing(table.names)}; check {spell('separator')} and "
            f"{spell('skip_rows')}."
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
