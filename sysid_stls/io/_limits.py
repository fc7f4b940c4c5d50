"""How large a file may be. Each limit is checked before the memory is taken."""

from sysid_stls._errors import InputError, spell

MAX_BYTES = 2**30
MAX_LINE_BYTES = 2**20
MAX_COLUMNS = 10_000
MAX_VALUES = 200_000_000
MAX_SHEET_ROWS = 2**20  # as in Excel and LibreOffice
# A time grid may have this many rows for each row of the file, or SMALL_GRID rows in any case.
MAX_GRID_GROWTH = 20
SMALL_GRID = 100_000


def check_bytes(size: int, what: str = "the file") -> None:
    """Refuse more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise InputError(
            f"{what} is larger than the limit of {MAX_BYTES / 2**20:,.0f} MiB; "
            "save only the rows and columns that you need."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too wide, or has too many cells."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"the table has {columns:,} columns, and the limit is {MAX_COLUMNS:,}; "
            f"save one row for each sample, or pass {spell('signals_in_rows', True)}."
        )
    if rows * columns > MAX_VALUES:
        raise InputError(
            f"the table has {rows:,} × {columns:,} cells, and the limit is {MAX_VALUES:,}; "
            "save only the rows and columns that you need."
        )


def check_sheet(rows: int, columns: int) -> None:
    """Refuse a sheet whose filled cells lie too far apart."""
    check_shape(rows, columns)
    if rows > MAX_SHEET_ROWS:
        raise InputError(
            f"the sheet has {rows:,} rows, and the limit is {MAX_SHEET_ROWS:,}; save it as CSV."
        )


def check_values(values: int) -> None:
    """Refuse arrays with more than `MAX_VALUES` numbers in all."""
    if values > MAX_VALUES:
        raise InputError(
            f"the arrays are larger than the limit of {MAX_VALUES:,} values; "
            "save only the variables that you need."
        )


def max_grid_rows(rows: int, columns: int) -> int:
    """Return how long a time grid for a table of this shape may be."""
    return min(max(MAX_GRID_GROWTH * rows, SMALL_GRID), MAX_VALUES // max(columns, 1))
