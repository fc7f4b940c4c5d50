"""List a file's columns, period and gaps, and suggest the next command."""

from __future__ import annotations

import argparse
import re
import shlex
from typing import Any

import sysid_stls as st
from sysid_stls._errors import count, spell
from sysid_stls._lazy import Array, np
from sysid_stls._tables import text_table
from sysid_stls.cli._command import PROGRAM, Outcome, attributes
from sysid_stls.cli._parser import Parser
from sysid_stls.cli._reading import describe_reading, read_file
from sysid_stls.io._table import ReadOptions

EXAMPLES = (
    f"{PROGRAM} inspect log.csv",
    f"{PROGRAM} inspect runs.mat --variable run2 --json",
    f"cat log.csv.gz | {PROGRAM} inspect -",
)

_MOST_GAPS = 100
_INPUT_NAME = re.compile(
    r"^(u|q|in)[\d_ ]*$|input|heater|pwm|duty|command|cmd|set_?point|volt|force|torque|valve"
)
_OUTPUT_NAME = re.compile(r"^(y|out)[\d_ ]*$|output")


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_input()
    parser.add_reading_options()


def run(args: argparse.Namespace) -> Outcome:
    """Describe the file."""
    record = read_file(args.file, args)
    if args.resample is not None:
        record = record.regular(resample=args.resample)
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
        "next_command": _next_command(record, columns, args),
    }
    return Outcome(_as_text(record, data), data)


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


def _guess_roles(record: st.Record, columns: list[dict[str, Any]]) -> tuple[list[int], list[int]]:
    """Guess the inputs from their names, or else as the signal that changes least often."""

    def changes(column: dict[str, Any]) -> int:
        values = record.select(column["index"])[:100_000, 0]
        return int(np.count_nonzero(values[1:] != values[:-1]))

    signals = [
        column
        for column in columns
        if column["kind"] in ("number", "constant")
        and column["missing"] < 0.4 * len(record.values)
        and not re.search(r"(^|\.)time(stamp)?\b", column["name"].lower())
    ]
    outputs = [column for column in signals if _OUTPUT_NAME.search(column["name"].lower())]
    others = [column for column in signals if column not in outputs]
    inputs = [column for column in others if _INPUT_NAME.search(column["name"].lower())]
    if not inputs and others:
        steadiest = min(others[:2], key=changes)
        inputs = [steadiest if 2 * changes(steadiest) < changes(others[0]) else others[0]]
    outputs = outputs or [c for c in others if c not in inputs and c["kind"] == "number"]
    if not outputs and len(inputs) > 1:
        outputs = [inputs.pop()]
    return [c["index"] for c in inputs[:4]], [c["index"] for c in outputs[:4]]


def _next_command(
    record: st.Record, columns: list[dict[str, Any]], args: argparse.Namespace
) -> str | None:
    inputs, outputs = _guess_roles(record, columns)
    if not inputs or not outputs:
        return None

    def listed(indices: list[int]) -> str:
        names = [columns[index]["name"] for index in indices]
        is_plain = all(re.fullmatch(r"(?!column\d)[^\W\d][^,]*", name) for name in names)
        return shlex.quote(",".join(names if is_plain else map(str, indices)))

    file = f"./{args.file}" if args.file.startswith("-") and args.file != "-" else args.file
    words = [PROGRAM, "identify", shlex.quote(file)]
    words += ["--inputs", listed(inputs), "--outputs", listed(outputs)]
    for name in (*ReadOptions.__annotations__, "resample"):
        given = getattr(args, name)
        values = given if isinstance(given, list) else [given]
        words += [spell(name, value) for value in values if value is not None]
    grid = record._axis.grid
    if grid.problem:
        is_uneven = grid.can_resample and grid.period is None
        words.append("--resample" if is_uneven else "--no-time")
    return " ".join(words)


def _as_text(record: st.Record, data: dict[str, Any]) -> str:
    period = "unknown" if data["regular"] else "irregular"
    if record.dt is not None:
        period = f"{record.dt:g} {data['time_unit'] or ''}".strip()
    summary = f"{record.source}: {count(data['rows'], 'row')}, period {period}"
    if record.time is not None and record.dt is not None:
        summary += f", {count(data['gap_count'], 'gap') if data['gap_count'] else 'no gaps'}"
    lines = [summary, "", _column_table(data["columns"]), "", "How it was read:"]
    lines += [f"  {note}" for note in record.notes]
    if data["next_command"]:
        lines += ["", "Next (check the guess of inputs and outputs):", f"  {data['next_command']}"]
    return "\n".join(lines)


def _column_table(columns: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)

    keys = ("index", "name", "unit", "kind", "missing", "min", "max")
    return text_table(keys, ([cell(c.get(key)) for key in keys] for c in columns), left=(1, 2, 3))
