"""The options of every command that reads a data file, and the choice of its columns."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sysid_stls._errors import DataWarning, InputError, spell, warn
from sysid_stls.io._options import ReadOptions

if TYPE_CHECKING:
    from sysid_stls._checks import Array
    from sysid_stls.io._record import Record

_INDEX = re.compile(r"[0-9]{1,9}")
_RANGE = re.compile(r"([0-9]{1,9})\s*(?:-|\.\.)\s*([0-9]{1,9})")


@dataclass(frozen=True)
class Signals:
    """Chosen columns: their names and units as in the file, and samples × channels."""

    names: list[str]
    units: list[str]
    values: Array

    @property
    def labels(self) -> list[str]:
        """The names with their units."""
        from sysid_stls.io._names import with_unit

        return list(map(with_unit, self.names, self.units))


def add_reading_options(parser: argparse.ArgumentParser, *, timed: bool = True) -> None:
    """Add the options of `read_record`; without `timed`, leave out those about time."""
    if timed:
        group = parser.add_argument_group("time (found from the file unless given)")
        which = group.add_mutually_exclusive_group()
        which.add_argument("--time", type=_key, metavar="COLUMN", help="the column of time stamps")
        which.add_argument(
            "--no-time",
            dest="time",
            action="store_const",
            const=False,
            help="use no time stamps: take the rows as evenly spaced",
        )
        group.add_argument("--dt", type=float, metavar="PERIOD", help="the sampling period")
        group.add_argument(
            "--resample",
            type=float,
            nargs="?",
            const=True,
            metavar="PERIOD",
            help="interpolate onto a regular grid (default period: the typical step)",
        )
    else:
        parser.set_defaults(time=False, dt=None, resample=None)
    add = parser.add_argument_group("file layout (found from the file unless given)").add_argument
    add("--separator", metavar="SIGN", help="between columns: a sign, 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="the decimal mark: '.' or ','")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first line is names")
    add("--skip-rows", type=int, metavar="N", help="lines to leave out at the top")
    add("--skip-footer", type=int, metavar="N", help="lines to leave out at the end")
    add("--pad-rows", action="store_const", const=True, help="short rows lack their last cells")
    add("--missing", action="append", metavar="TEXT", help="a spelling of a missing value")
    add("--ignore", action="append", type=_key, metavar="COLUMN", help="a column to take as text")
    add(
        "--date-format",
        metavar="FORMAT",
        help="day-first, month-first, or as '%%d.%%m.%%y %%H:%%M'",
    )
    add("--sheet", type=_key, help="the sheet of a workbook, by name or index from 0")
    add("--variable", action="append", metavar="NAME", help="an array or struct of a .mat or .npz")


def add_columns_option(
    parser: argparse.ArgumentParser, flag: str, what: str, *, required: bool = True
) -> None:
    """Add an option such as ``--inputs``, whose value `choose_columns` understands."""
    parser.add_argument(
        flag,
        nargs="+",
        action="extend",
        required=required,
        metavar="COLUMNS",
        help=f"{what}: names or indices from 0, as in u1,u2 or 1-3",
    )


def _key(text: str) -> str | int:
    return int(text) if _INDEX.fullmatch(text) else text


def read_file(path: str, args: argparse.Namespace) -> Record:
    """Read a file as the options say, with rows as in the file."""
    from sysid_stls.io._record import read_record

    return read_record(path, **{name: getattr(args, name) for name in ReadOptions.__annotations__})


def read_regular(path: str, args: argparse.Namespace) -> Record:
    """Read a file as the options say, with one row for each sampling period."""
    return read_file(path, args).regular(resample=False if args.resample is None else args.resample)


def choose_columns(record: Record, words: Sequence[str], flag: str) -> Signals:
    """Return the columns that the option `flag` lists by names, indices and ranges."""
    every_name = [column.name for column in record._columns]
    return pick_columns(record, (key for word in words for key in _keys(word, every_name)), flag)


def pick_columns(record: Record, keys: Iterable[str | int], flag: str) -> Signals:
    """Return the columns with these very names or indices; `flag` says who asked for them."""
    import numpy as np

    try:
        positions = record._positions(keys)
        names = [record.names[position] for position in positions]
        values = record.values[:, positions]
        if np.iscomplexobj(values) and not np.nan_to_num(values.imag).any():
            values = values.real  # only other columns of the file are complex
        for name, column in zip(names, values.T, strict=True):
            if names.count(name) > 1:
                raise InputError(f"column {name!r} is listed twice; list each once.")
            if np.isnan(column).all():
                raise InputError(f"column {name!r} is empty; choose another.")
            if np.isinf(column).any():
                mend = spell("missing", f"{column[np.isinf(column)][0].real:g}")
                raise InputError(f"column {name!r} has an infinity; mend it, or pass {mend}.")
    except InputError as error:
        raise InputError(f"{flag}: {record.source}: {error}") from None
    stamps = record._axis.column
    if stamps is not None and (time := record._columns[stamps].name) in names:
        warn(
            f"{flag} includes {time!r}, which was read as the time of {record.source}. Indices "
            "count from 0; if the column is a signal, pass --no-time.",
            DataWarning,
        )
    return Signals(names, [record.units[position] for position in positions], values)


def choose_inputs_and_outputs(record: Record, args: argparse.Namespace) -> tuple[Signals, Signals]:
    """Return the columns of ``--inputs`` and ``--outputs``, which must differ."""
    inputs = choose_columns(record, args.inputs, "--inputs")
    outputs = choose_columns(record, args.outputs, "--outputs")
    check_distinct(inputs, outputs)
    return inputs, outputs


def check_distinct(inputs: Signals, outputs: Signals) -> None:
    """Refuse a column that is both an input and an output."""
    if shared := [name for name in inputs.names if name in outputs.names]:
        raise InputError(f"column {shared[0]!r} is in both --inputs and --outputs; choose one.")


def _keys(word: str, names: list[str]) -> list[str | int]:
    """Expand one word of a list of columns. A bare number is always an index."""
    from sysid_stls.io._names import matching_columns

    word = word.strip()
    if _INDEX.fullmatch(word):
        if word in names and names.index(word) != int(word):
            warn(
                f"{word} is taken as an index; the column named {word!r} has the index "
                f"{names.index(word)}.",
                DataWarning,
            )
        return [int(word)]
    if matching_columns(names, word):  # a name may hold commas and dashes
        return [word]
    if parts := [part for part in word.split(",") if part.strip() and "," in word]:
        return [key for part in parts for key in _keys(part, names)]
    if span := _RANGE.fullmatch(word):
        first, last = int(span[1]), int(span[2])
        if first > last:
            raise InputError(f"the range {word} runs backwards; write {last}-{first}.")
        return list(range(first, last + 1)) if last < len(names) else [last]
    return [word]


def describe_reading(record: Record) -> dict[str, Any]:
    """Return how a file was read, for ``--json``."""
    return {
        "file": record.source,
        "rows": len(record.values),
        "dt": record.dt,
        "time_unit": time_unit(record),
        "notes": record.notes,
    }


def time_unit(record: Record) -> str | None:
    """Return ``"s"`` if the record's period is known to be in seconds."""
    return "s" if record._axis.in_seconds else None
