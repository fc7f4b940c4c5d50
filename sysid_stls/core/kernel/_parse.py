"""Reading the signals out of a dense matrix with a declared structure, and back."""

from collections.abc import Sequence

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.core.kernel._structure import Block, Exact, ShiftBlock, Toeplitz
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix

_STRUCTURE_TOLERANCE = 1e-12


def split_records(
    data: Array, weights: Array | None, blocks: Sequence[Block], block_rows: int
) -> list[StructuredMatrix]:
    """Turn ``[A B]``, and weights of its shape, into one record for each row of a block."""
    if len(data) % block_rows:
        raise InputError(
            f"[A B] has {len(data)} rows, which is not a multiple of block_rows={block_rows}; "
            "pass whole block rows."
        )
    records = []
    for first_row in range(block_rows):
        rows = range(first_row, len(data), block_rows)
        signals, first_column = [], 0
        for block in blocks:
            columns = range(first_column, first_column + block.columns)
            signals.append(_read_signal(data, weights, block, rows, columns))
            first_column += block.columns
        records.append(StructuredMatrix(tuple(signals)))
    return records


def join_records(records: Sequence[StructuredMatrix]) -> Array:
    """Undo `split_records`."""
    return np.stack([record.dense() for record in records], axis=1).reshape(-1, records[0].columns)


def with_placeholders(values: Array, missing: Array, *, in_time: bool) -> Array:
    """Give missing samples a finite value: in a signal by interpolation, which helps a start."""
    filled = np.where(missing, 0, values)
    if in_time:
        for column, gaps in zip(filled.T, np.broadcast_to(missing, values.shape).T, strict=True):
            if not gaps.all():
                column[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), column[~gaps])
    return filled


def _read_signal(
    data: Array, weights: Array | None, block: Block, rows: range, columns: range
) -> LaggedSignal:
    values = _read_samples("[A B]", data, block, rows, columns)
    missing = np.isnan(values)
    if isinstance(block, Exact):
        if missing.any():
            raise InputError(
                f"[A B] has a NaN in {block!r}; declare these columns Unstructured, and give "
                "their known entries an infinite weight."
            )
        variances = np.zeros((1, block.columns))
    elif weights is None:
        variances = np.ones((1, values.shape[1]))
    else:
        with np.errstate(divide="ignore", over="ignore"):
            variances = 1 / _read_samples("weights", weights, block, rows, columns)
        missing |= np.isinf(variances)
    if missing.any():
        values = with_placeholders(values, missing, in_time=isinstance(block, ShiftBlock))
        variances = np.where(missing, np.inf, variances)
    if (variances == variances[0]).all():
        variances = variances[:1]
    lags = block.columns // values.shape[1]
    return LaggedSignal(values, variances, lags, newest_first=isinstance(block, Toeplitz))


def _read_samples(name: str, matrix: Array, block: Block, rows: range, columns: range) -> Array:
    part = matrix[rows.start :: rows.step, columns.start : columns.stop]
    if not isinstance(block, ShiftBlock):
        return np.ascontiguousarray(part)
    column_by_lag = np.arange(block.columns).reshape(-1, block.block_columns)
    if isinstance(block, Toeplitz):
        column_by_lag = column_by_lag[::-1]
    samples = np.vstack([part[:, column_by_lag[0]], part[-1, column_by_lag[1:]]])
    slack = _STRUCTURE_TOLERANCE * np.abs(np.where(np.isfinite(samples), samples, 0)).max(axis=0)
    for lag, lag_columns in enumerate(column_by_lag):
        found = part[:, lag_columns[0] : lag_columns[-1] + 1]
        expected = samples[lag : lag + len(part)]
        if np.array_equal(found, expected):
            continue
        differs = ~np.isclose(found, expected, rtol=0, atol=slack, equal_nan=True)
        if differs.any():
            row, channel = np.argwhere(differs)[0]
            raise InputError(
                f"{name} does not have the structure {block!r}: entry [{rows[row]}, "
                f"{columns[lag_columns[channel]]}] is {found[row, channel]:.15g}, where the "
                f"structure needs {expected[row, channel]:.15g}. Check Toeplitz against Hankel, "
                "block_rows and block_columns, or declare these columns Unstructured."
            )
    return samples
