"""Plain-text tables for the summaries that results print."""

import math
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

Table = tuple[list[str], list[list[str]]]
_Recorded = list[tuple[str, Sequence[str], list[Sequence[object]]]]
_recorded: ContextVar[_Recorded | None] = ContextVar("tables", default=None)


def percent(value: float) -> str:
    """Format a fit, which may be undefined or hugely negative."""
    return "-" if math.isnan(value) else f"{value:.1f} %" if value > -1e4 else "diverges"


def text_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, left: Container[int] = (0,)
) -> str:
    """Align the columns: those in `left` to the left, and the others to the right."""
    columns, rows = [], list(rows)
    for index, column in enumerate(zip(header, *rows, strict=True)):
        cells, pad = list(map(str, column)), str.ljust if index in left else str.rjust
        width = max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    text = "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
    if (recorded := _recorded.get()) is not None:
        recorded.append((text, header, rows))
    return text


@contextmanager
def recorded_tables() -> Iterator[_Recorded]:
    """Collect the block's tables, each as its text, header and rows, for showing them as HTML."""
    tables: _Recorded = []
    token = _recorded.set(tables)
    try:
        yield tables
    finally:
        _recorded.reset(token)
