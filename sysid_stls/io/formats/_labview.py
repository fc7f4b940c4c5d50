"""Reading LabVIEW measurement files (.lvm), whose layout is declared."""

import re
from dataclasses import replace

import numpy as np

from sysid_stls._errors import InputError, spell
from sysid_stls.io._names import clean
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.text._reader import read_text

MAGIC = b"LabVIEW Measurement"
_SEGMENT_HEADER = re.compile(
    rb"^(?:(?:Notes|Test_\w+|UUT_\S+)[\t,].*\n)*Channels[\t,].*\n(?:[A-Za-z*].*\n){1,60}",
    re.MULTILINE,
)


def read_labview(text: bytes, options: ReadOptions, remarks: Remarks) -> Table:
    """Read the channels of an .lvm file, with the units and the period of its header."""
    names = re.search(rb"^X_Value[\t,].*\n", text, re.MULTILINE)
    if names is None:
        return read_text(text, options, remarks)
    remarks.note("A LabVIEW measurement file.")
    separator = names[0][7:8].decode()
    above = text[: names.start()].decode().split("\n")[:-1]
    fields = {cells[0]: cells[1:] for line in above if (cells := line.split(separator))}
    steps = {step for step in fields.get("Delta_X", ()) if step.strip()}
    # Later headers become blank lines, so that messages still give the right line numbers.
    body, segments = _SEGMENT_HEADER.subn(
        lambda match: b"\n" * match[0].count(b"\n"), text[names.end() :]
    )
    mark = next(iter(fields.get("Decimal_Separator", ())), None)
    decimal = options.decimal or (mark if mark in (".", ",") else None)
    declared = replace(
        options, separator=separator, decimal=decimal, header=True, skip_rows=len(above)
    )
    table = read_text(text[: names.end()] + body, declared, remarks)
    table.columns = [
        column
        for column in table.columns
        if column.name not in ("X_Value", "Comment")
        or column.data is None
        or not np.isnan(column.data).all()
    ]
    stamps = [column for column in table.columns if column.name == "X_Value"]
    is_time = fields.get("X_Dimension", ["Time"])[0] == "Time"
    numeric = (step for step in steps if re.fullmatch(r"\d+[.,]?\d*(E[+-]\d+)?", step))
    if len({float(step.replace(",", ".")) for step in numeric}) > 1:
        if options.time is None and options.dt is None:
            raise InputError(
                f"the channels have different periods ({', '.join(sorted(steps))}); pass "
                f"{spell('dt')} with the period of those that you use."
            )
    elif steps and is_time and not stamps:
        table.metadata.append(("Delta_X", steps.pop()))
    for column in stamps:
        column.name, column.unit = ("X_Value", "s") if is_time else ("X", "")
    units = fields.get("Y_Unit_Label", [])
    labels = [clean(name) for name in names[0].decode().split(separator)[1:]]
    for column in table.columns:
        if column not in stamps and column.name in labels[: len(units)]:
            column.unit = clean(units[labels.index(column.name)])
    if segments and not stamps:
        remarks.doubt(
            f"The file has {segments + 1} segments and no time stamps; they are joined as if no "
            "time had passed between them."
        )
    return table
