"""The options of reading."""

from dataclasses import dataclass

ColumnKey = str | int


@dataclass(frozen=True)
class ReadOptions:
    """The checked keywords of `read_record`. None means: find it out from the file."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    skip_footer: int = 0
    pad_rows: bool = False
    missing: tuple[str, ...] = ()
    ignore: tuple[ColumnKey, ...] = ()
    sheet: str | int | None = None
    variable: tuple[str, ...] = ()
    time: ColumnKey | bool | None = None
    date_format: str | None = None
    dt: float | None = None
