"""What the reader of each format is given, and what it hands on: columns, and the text around."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from sysid_stls._lazy import Array
from sysid_stls.io._names import unique_names

ColumnKey = str | int
Kind = Literal["number", "date", "text", "empty"]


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
    time_unit: str | None = None
    names: tuple[str, ...] = ()
    pivot: ColumnKey | bool | None = None
    signals_in_rows: bool | None = None


@dataclass(eq=False)
class Column:
    """One column of a file.

    `data` holds floats for numbers, seconds from the first stamp for dates, and None otherwise.
    An "empty" column has no name either: it only keeps its place among the indices.
    `example` is the first cell of a column of dates or text, and `labels` are all the cells of
    a column of text, which may be the tags of a long table. `origin` is the first stamp of dates,
    in seconds since 1970, by which files are joined. `lag` says how many periods later than its
    row's stamp each value was logged.
    """

    name: str
    kind: Kind
    data: Array | None
    unit: str = ""
    example: str = ""
    labels: Array | None = None
    origin: float | None = None
    lag: float = 0.0
    alias: str = ""  # the name of its array, where the file gives it a better one


@dataclass
class Remarks:
    """How a file was read. `doubts` are the notes that the user is also warned of.

    `empty_row` is the place of the first row among the data that was left out for being empty,
    and `message_row` that of the first line of text among them.
    """

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    empty_row: str | None = None
    message_row: str | None = None

    def note(self, text: str) -> None:
        """Record a fact, once."""
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str) -> None:
        """Record a reading that may be the wrong one."""
        self.note(text)
        if text not in self.doubts:
            self.doubts.append(text)


@dataclass
class Table:
    """A file's columns, before time is looked for.

    `metadata` holds the label and the value of each setting above or beside the data, and
    `locate` names the place in the file of a row of data, such as "line 12".
    """

    columns: list[Column]
    remarks: Remarks
    metadata: list[tuple[str, str]] = field(default_factory=list)
    locate: Callable[[int], str] = "row {}".format

    @property
    def names(self) -> list[str]:
        """A distinct name for each column."""
        return unique_names([column.name for column in self.columns])

    @property
    def length(self) -> int:
        """The number of rows."""
        return next((len(column.data) for column in self.columns if column.data is not None), 0)
