"""Reading LabVIEW measurement files (.lvm), whose layout is declared.

Each segment of a file may have a header of its own, with other channels, units or period.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._errors import InputError, quote, spell
from sysid_stls.io._limits import check_shape
from sysid_stls.io._names import clean, fold
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.text._reader import read_text

MAGIC = b"LabVIEW Measurement"
_SEGMENT_HEADER = re.compile(
    r"^(?:(?:Notes|Test_\w+|UUT_\S+)[\t,].*\n)*Channels[\t,].*\n(?:[A-Za-z*].*\n){1,60}",
    re.MULTILINE,
)
_NO_CHANNELS = ("X_Value", "Comment", "")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6}
_PREFIXED = re.compile(r"([kmuµμ]?)(V|A|N|Pa|W|m|bar|Hz|g)")
_UNIT_WORDS = {"volts": "V", "amps": "A", "newtons": "N"}

_Key = tuple[str, int]  # a column's name, and how many before it have that name


@dataclass(frozen=True)
class _Segment:
    """A segment's columns with their units, its periods, and its lines, from `line` on."""

    units: dict[_Key, str]
    steps: frozenset[float]
    line: int
    text: str


def read_labview(content: bytes, options: ReadOptions, remarks: Remarks) -> Table:
    """Read the channels of an .lvm file, with the units and the period of its headers."""
    text = content.decode()
    names = re.search(r"^X_Value[\t,].*\n", text, re.MULTILINE)
    if names is None:
        return read_text(content, options, remarks)
    remarks.note("A LabVIEW measurement file.")
    separator, above = names[0][7], text[: names.start()]
    fields = _fields(above, separator)
    segments = _segments(text, names.end(), separator)
    first = segments[0]
    mark = next(iter(fields.get("Decimal_Separator", ())), None)
    decimal = options.decimal or (mark if mark in (".", ",") else None)
    units = {key: unit for segment in reversed(segments) for key, unit in segment.units.items()}
    header, body = names[0], "".join(segment.text for segment in segments)
    if any(list(segment.units.items()) != list(first.units.items()) for segment in segments):
        keys = list(dict.fromkeys(key for segment in segments for key in segment.units))
        keys = [key for key in keys if key[0] not in ("Comment", "")]
        check_shape(body.count("\n"), len(keys))
        header = separator.join(name for name, _ in keys) + "\n"
        body = "".join(
            _rearranged(s, keys, units, separator + (decimal or "."), remarks) for s in segments
        )
        remarks.note("The segments differ in their headers; channels are matched by name.")
    declared = replace(
        options, separator=separator, decimal=decimal, header=True, skip_rows=above.count("\n")
    )
    table = read_text((above + header + body).encode(), declared, remarks)
    table.columns = [
        column
        for column in table.columns
        if column.name not in ("X_Value", "Comment")
        or column.data is None
        or not np.isnan(column.data).all()
    ]
    stamps = [column for column in table.columns if column.name == "X_Value"]
    is_time = fields.get("X_Dimension", ["Time"])[0] == "Time"
    steps = sorted({step for segment in segments for step in segment.steps})
    # Stamps show a change of period between segments, but not one between channels.
    is_mixed = len(steps) > 1 and (not stamps or any(len(s.steps) > 1 for s in segments))
    if is_mixed and options.time is None and options.dt is None:
        raise InputError(
            f"the channels or segments have different periods ({', '.join(map(str, steps))}); "
            f"pass {spell('dt')} with the period of those that you use."
        )
    if len(steps) == 1 and is_time and not stamps:
        table.metadata.append(("Delta_X", str(steps[0])))
    for column, key in zip(table.columns, _keys([c.name for c in table.columns]), strict=True):
        column.unit = units.get(key, "")
    for column in stamps:
        column.name, column.unit = ("X_Value", "s") if is_time else ("X", "")
    if len(segments) > 1 and not stamps:
        remarks.doubt(
            f"The file has {len(segments)} segments and no time stamps; they are joined as if no "
            "time had passed between them."
        )
    return table


def _fields(header: str, separator: str) -> dict[str, list[str]]:
    return {cells[0]: cells[1:] for line in header.split("\n") if (cells := line.split(separator))}


def _keys(names: list[str]) -> list[_Key]:
    seen: Counter[str] = Counter()
    keys = []
    for name in names:
        keys.append((name, seen[name]))
        seen[name] += 1
    return keys


def _segments(text: str, start: int, separator: str) -> list[_Segment]:
    """Cut the text at its headers, of which the first ends at `start`."""
    spans = [(0, start), *(match.span() for match in _SEGMENT_HEADER.finditer(text, start))]
    ends = [begin for begin, _ in spans[1:]] + [len(text)]
    segments, fields, line = [], dict[str, list[str]](), 1
    for (begin, data), end in zip(spans, ends, strict=True):
        fields = fields | _fields(text[begin:data], separator)
        keys = _keys(["X_Value", *map(clean, fields["X_Value"])])
        labels = dict(zip(keys[1:], map(clean, fields.get("Y_Unit_Label", ())), strict=False))
        units = {key: "" if key[0] in _NO_CHANNELS else labels.get(key, "") for key in keys}
        steps = (step.replace(",", ".") for step in fields.get("Delta_X", ()))
        periods = frozenset(float(s) for s in steps if re.fullmatch(r"\d+\.?\d*(E[+-]\d+)?", s))
        # Later headers become blank lines, so that messages still give the right line numbers.
        blanks = "\n" * text.count("\n", begin, data) if begin else ""
        segments.append(_Segment(units, periods, line, blanks + text[data:end]))
        line += text.count("\n", begin, end)
    return segments


def _rearranged(
    segment: _Segment, keys: list[_Key], units: dict[_Key, str], signs: str, remarks: Remarks
) -> str:
    """Return a segment's lines with the columns `keys`, in the `units` that they first had.

    `signs` are the separator and the decimal mark.
    """
    separator, mark = signs[0], signs[1]
    places = {key: place for place, key in enumerate(segment.units)}
    factors = {
        key: _factor(key[0], segment, unit, units[key]) for key, unit in segment.units.items()
    }
    for key in (key for key in places if factors[key] != 1):
        remarks.note(f"{quote(key[0])} is converted from {segment.units[key]} to {units[key]}.")

    def cell(cells: list[str], key: _Key) -> str:
        text = cells[places[key]] if places.get(key, len(cells)) < len(cells) else ""
        if factors.get(key, 1) == 1 or not re.fullmatch(r"[+-]?\d+[.,]?\d*([Ee][+-]?\d+)?", text):
            return text
        scaled = f"{float(text.replace(',', '.')) * factors[key]:.15g}"
        return scaled.replace(".", mark)

    rows = (line.split(separator) for line in segment.text.split("\n"))
    return "\n".join(separator.join(cell(r, key) for key in keys) if any(r) else "" for r in rows)


def _factor(name: str, segment: _Segment, unit: str, wanted: str) -> float:
    """Return what turns a channel's `unit` into the `wanted` one, if only their prefixes differ."""
    if unit == wanted:
        return 1.0
    own, first = (_PREFIXED.fullmatch(_UNIT_WORDS.get(fold(u), u)) for u in (unit, wanted))
    if not own or not first or own[2] != first[2]:
        raise InputError(
            f"the segment at line {segment.line} gives {quote(name)} in {quote(unit)}, but an "
            f"earlier one in {quote(wanted)}; put the segments in files of their own."
        )
    return _PREFIXES[own[1]] / _PREFIXES[first[1]]
