"""The options of every command that reads a data file, and the choice of its columns."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sysid_stls as st
from sysid_stls._errors import DataWarning, InputError, errors_about, spell, warn
from sysid_stls._lazy import Array, np
from sysid_stls.cli._command import attributes
from sysid_stls.cli._parser import INDEX, joined_files
from sysid_stls.io._names import matching_columns, with_unit
from sysid_stls.io._table import ReadOptions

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
        return list(map(with_unit, self.names, self.units))


def read_file(path: str, args: argparse.Namespace) -> st.Record:
    """Read a file as the options say, with rows as in the file."""
    options = attributes(args, *ReadOptions.__annotations__)
    return st.read_record(joined_files(path), **options)


def as_regular(
    record: st.Record, args: argparse.Namespace, inputs: Sequence[str] | None = ()
) -> st.Record:
    """Give a record one row for each period. Only `inputs` are held unasked, or any if None."""
    hold = choose_columns(record, args.hold, "--hold").names if args.hold else args.hold
    return record._regular(
        args.resample, hold, None if inputs is None else record._positions(inputs)
    )


def read_regular(path: str, args: argparse.Namespace) -> st.Record:
    """Read a file without inputs as the options say, with one row for each sampling period."""
    return as_regular(read_file(path, args), args)


def choose_columns(record: st.Record, words: Sequence[str], flag: str) -> Signals:
    """Return the columns that the option `flag` lists by names, indices and ranges."""
    every_name = [column.name for column in record._columns]
    return pick_columns(record, (key for word in words for key in _keys(word, every_name)), flag)


def pick_columns(record: st.Record, keys: Iterable[str | int], flag: str) -> Signals:
    """Return the columns with these very names or indices; `flag` says who asked for them."""
    with errors_about(f"{flag}: {record.source}"):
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
                mark = spell("missing", f"{column[np.isinf(column)][0].real:g}")
                raise InputError(f"column {name!r} has an infinity; correct it, or pass {mark}.")
    stamps = record._axis.column
    if stamps is not None and (time := record._columns[stamps].name) in names:
        warn(
            f"{flag} includes {time!r}, which was read as the time of {record.source}. Indices "
            "count from 0; if the column is a signal, pass --no-time.",
            DataWarning,
        )
    return Signals(names, [record.units[position] for position in positions], values)


def check_distinct(inputs: Signals, outputs: Signals) -> None:
    """Refuse a column that is both an input and an output."""
    if shared := [name for name in inputs.names if name in outputs.names]:
        raise InputError(f"column {shared[0]!r} is in both --inputs and --outputs; choose one.")


def _keys(word: str, names: list[str]) -> list[str | int]:
    """Expand one word of a list of columns. A bare number is always an index."""
    word = word.strip()
    if INDEX.fullmatch(word):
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


def describe_reading(record: st.Record) -> dict[str, Any]:
    """Return how a file was read, for ``--json``."""
    return {
        "file": record.source,
        "rows": len(record.values),
        "dt": record.dt,
        "time_unit": "s" if record._axis.in_seconds else None,
        "notes": record.notes,
    }


def reading_summary(reading: dict[str, Any], size: str) -> str:
    """Return a file's name and size, and the notes on how it was read."""
    return "\n  ".join([f"{reading['file']}: {size}", *reading["notes"]])
