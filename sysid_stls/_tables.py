"""Plain-text tables for the summaries that results print."""

import math
from collections.abc import Container, Iterable, Sequence


def percent(value: float) -> str:
    """Format a fit, which may be undefined or hugely negative."""
    return "-" if math.isnan(value) else f"{value:.1f} %" if value > -1e4 else "diverges"


def text_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], *, left: Container[int] = (0,)
) -> str:
    """Align the columns: those in `left` to the left, and the others to the right."""
    columns = []
    for index, column in enumerate(zip(header, *rows, strict=True)):
        cells, pad = list(map(str, column)), str.ljust if index in left else str.rjust
        width = max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
