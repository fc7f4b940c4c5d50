"""List a file's columns, period and gaps, and suggest the next command."""

from __future__ import annotations

import argparse
import re
from typing import Any

import sysid_stls as st
from sysid_stls._errors import InputError, count
from sysid_stls._lazy import Array, np
from sysid_stls._tables import text_table
from sysid_stls.cli._command import PROGRAM, Outcome, attributes, paragraphs
from sysid_stls.cli._parser import Parser
from sysid_stls.cli._reading import as_regular, describe_reading, read_file
from sysid_stls.cli._suggestion import suggest

EXAMPLES = (
    f"{PROGRAM} inspect log.csv",
    f"{PROGRAM} inspect runs.mat --variable run2 --json",
    f"{PROGRAM} inspect CH1.csv+CH2.csv --time-unit ms",
    f"cat log.csv.gz | {PROGRAM} inspect -",
)

_MOST_GAPS = 100


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_input()
    parser.add_reading_options()


def run(args: argparse.Namespace) -> Outcome:
    """Describe the file."""
    try:
        record = read_file(args.file, args)
    except InputError as error:
        if not re.search(r"\.s\d+p$", args.file, re.IGNORECASE):
            raise
        raise InputError(
            f"{args.file} is a Touchstone file; pass it to '{PROGRAM} bode'."
        ) from error
    suggestion = suggest(record, args)
    if args.resample is not None or args.hold:
        record = as_regular(record, args, suggestion.inputs or None)
    grid = record._axis.grid
    columns = [_describe_column(record, index) for index in range(len(record._columns))]
    gaps = grid.gaps
    data = {
        **describe_reading(record),
        "columns": columns,
        "regular": grid.problem is None,
        "gap_count": len(gaps),
        "skipped_samples": int(gaps[:, 1].sum()),
        "gaps": [{"after_row": row, "samples": samples} for row, samples in gaps[:_MOST_GAPS]],
        "repeated_stamps": grid.repeats,
        "next_command": suggestion.command,
    }
    next_step = ""
    if suggestion.command:
        next_step = f"Next (check the guess of inputs and outputs):\n  {suggestion.command}"
    return Outcome(paragraphs(_as_text(record, data), suggestion.remark, next_step), data)


def _describe_column(record: st.Record, index: int) -> dict[str, Any]:
    column = record._columns[index]
    facts: dict[str, Any] = {"index": index, **attributes(column, "name", "unit", "kind")}
    if column.kind == "number":
        values = record.values[:, record.names.index(column.name)]
        known = values[~np.isnan(values)]
        is_complex = bool(known.imag.any())
        known = np.abs(known) if is_complex else known.real
        low, high = (known.min(), known.max()) if len(known) else (None, None)
        facts |= {"missing": len(values) - len(known), "min": low, "max": high}
        facts["kind"] = "complex" if is_complex else _kind_of_numbers(known)
    return facts | ({"kind": "time"} if index == record._axis.column else {})


def _kind_of_numbers(known: Array) -> str:
    if len(known) < 2:
        return "one value" if len(known) else "empty"
    if known.min() == known.max():
        return "constant"
    return "counter" if len(known) > 4 and (known[1:] == known[:-1] + 1).all() else "number"


def _as_text(record: st.Record, data: dict[str, Any]) -> str:
    period = "unknown" if data["regular"] else "irregular"
    if record.dt is not None:
        period = f"{record.dt:g} {data['time_unit'] or ''}".strip()
    summary = f"{record.source}: {count(data['rows'], 'row')}, period {period}"
    if record.time is not None and record.dt is not None:
        summary += f", {count(data['gap_count'], 'gap') if data['gap_count'] else 'no gaps'}"
    lines = [summary, "", _column_table(data["columns"]), "", "How it was read:"]
    lines += [f"  {note}" for note in record.notes]
    return "\n".join(lines)


def _column_table(columns: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

    keys = ("index", "name", "unit", "kind", "missing", "min", "max")
    return text_table(keys, ([cell(c.get(key)) for key in keys] for c in columns), left=(1, 2, 3))
