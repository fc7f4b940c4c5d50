"""Named columns as a table, and the Parquet files that hold them."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.io._limits import check_bytes, check_shape, check_values
from sysid_stls.io._names import clean
from sysid_stls.io._source import damaged, optional_reader
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.formats._variables import elapsed_seconds
from sysid_stls.io.text._columns import Body, build_table
from sysid_stls.io.text._header import Header

Cells = list[tuple[str, Any]]  # each column's name and its cells

_NESTED = "a list or another nested value"


def frame_table(
    columns: Cells, settings: list[tuple[str, str]], options: ReadOptions, remarks: Remarks
) -> Table:
    """Convert columns as those of a text file, but for dates that need no parsing."""
    arrays = [np.asarray(cells) for _, cells in columns]
    times = {k: elapsed_seconds(a) for k, a in enumerate(arrays) if a.dtype.kind in "Mm" and a.size}
    cells = [times[index][0] if index in times else array for index, array in enumerate(arrays)]
    names = [clean(name) for name, _ in columns]
    header = Header(names if any(names) else [], settings=settings)
    body = Body(cells or [np.empty(0)], {"."}, lambda row: f"row {row + 1}")
    table = build_table(body, header, replace(options, header=any(names)), remarks)
    for index, (_, origin) in times.items():
        if (column := table.columns[index]).kind == "number":
            column.kind, column.origin, column.example = "date", origin, "dates"
    return table


def plain_cells(values: Any) -> Array:
    """Return floats if all values are numbers or missing, and otherwise text and None too."""
    kinds = set(map(type, values))
    if kinds <= {int, float, bool, type(None)}:
        return np.array(values, dtype=float)

    def cell(value: Any) -> Any:
        if isinstance(value, str | int | float | None):
            return None if value == "" else float(value) if isinstance(value, bool) else value
        return _NESTED

    return np.array([cell(value) for value in values], dtype=object)


def read_parquet(content: bytes, options: ReadOptions, remarks: Remarks) -> Table:
    """Read the columns of a Parquet file. A data frame's index comes first, unless it counts."""
    parquet = optional_reader("pyarrow.parquet", "a Parquet file")
    remarks.note("A Parquet file.")
    with damaged("Parquet file"):
        metadata = parquet.read_metadata(io.BytesIO(content))
        check_shape(metadata.num_rows, metadata.num_columns)
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        check_values(sum(chunk.num_values for chunk in chunks))
        check_bytes(sum(chunk.total_uncompressed_size for chunk in chunks), "the unpacked file")
        check_bytes(metadata.num_rows * sum(c.length for c in metadata.schema), "the unpacked file")
        # As dictionaries, strings that repeat take their memory only once.
        strings = [c.path for c in metadata.schema if c.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(io.BytesIO(content), read_dictionary=strings).read()
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        while table.num_columns < (table := table.flatten()).num_columns:
            pass
        pairs = zip(table.column_names, table.columns, strict=True)
        columns = [(name, _from_arrow(column)) for name, column in pairs]
    indices = [
        (name if is_named else "", cells)
        for name, cells in columns
        if name in index
        and ((is_named := not name.startswith("__index_level_")) or not _counts(cells))
    ]
    others = [(name, cells) for name, cells in columns if name not in index]
    return frame_table([*indices, *others], [], options, remarks)


def _counts(cells: Array) -> bool:
    """Tell whether a nameless index holds the numbers of the rows that were kept."""
    return cells.dtype.kind == "f" and bool(
        (cells % 1 == 0).all() and np.diff(cells).min(initial=2) <= 1
    )


def _from_arrow(column: Any) -> Array:
    """Return floats, dates, durations or strings."""
    import pyarrow as pa

    kind = column.type
    if getattr(kind, "extension_name", "") == "pandas.period":
        return np.asarray(kind.to_pandas_dtype().__from_arrow__(column).to_timestamp())
    if pa.types.is_time(kind):  # as text, since clock times begin again at midnight
        return np.asarray(column.cast(pa.string()).to_numpy())
    if pa.types.is_temporal(kind):
        return np.asarray(column.to_numpy())
    is_number = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    if any(test(kind) for test in is_number) or pa.types.is_null(kind):
        return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
    if pa.types.is_dictionary(kind):
        return plain_cells(np.asarray(column.to_pandas(), dtype=object))
    return np.full(len(column), _NESTED, dtype=object)
