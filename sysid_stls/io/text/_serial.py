"""Reading serial logs, whose lines label their values: ``duty: 40 %, speed=12.5``.

Each line is cut into its values and the text around them. Lines with the same text share a
pattern, which is interpreted once. A sample may take several lines: it ends when a label returns.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import dropwhile

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, count, quote, spell
from sysid_stls.io._limits import check_shape
from sysid_stls.io._names import clean
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.text._cells import Cell, classify, is_unit, tidy
from sysid_stls.io.text._columns import Body, build_table, switches_as_numbers
from sysid_stls.io.text._header import Header, settings_in
from sysid_stls.io.text._layout import COMMENT
from sysid_stls.io.text._terminal import CLOCK, split_stamp

_SAMPLE_BYTES = 10_000
_HEXADECIMAL = re.compile(r"(?<=[:=]) ?0x([\dA-Fa-f]{1,12})\b")
_TELEPLOT = re.compile(r"^>([^:\n]+):(\d+):(?=[^:;\n]+$)", re.MULTILINE)  # >name:stamp:value§unit
_LEVEL = re.compile(r"[\[<](?:info|debug|warn(?:ing)?|data)[\]>]|\b(?:INFO|DEBUG)\b:?", re.I)
_PAIR = re.compile(r"[^\W\d][^,;|\t:=]{0,40}(?:=|(?<!\d\d):)\s*[+-]?\.?\d")
_HEADING = re.compile(r"\s*(?:[-=*]{2,}\s*(\w.*?)\s*[-=*]{2,}|(\w[^:=]*):)\s*")
_DELIMITER = re.compile(r"[,;|\t]|\s-+>?\s")
_DECIMAL_COMMA = re.compile(r"[:=]\s*[+-]?\d+,\d")
_VALUE = {
    mark: re.compile(
        rf"({CLOCK}"
        # A number, but not one within a name, an address, or a label such as "Sensor 1:".
        rf"|(?<![\w.^])(?<!\S/)(?<!\w[-\[])(?:[+-]?(?:\d+(?:[{mark}]\d*)?|\.\d+)(?:[eE][+-]?\d+)?)"
        r"(?![\d.]|x[\dA-Fa-f]|\s*(?:\([^()]*\)\s*)?[:=])"
        # A word in the place of a number.
        r"|(?:(?<=[:=])|(?<=[:=] ))-?[A-Za-z]\w*(?=\s*(?:$|[,;|\t])| +[^\W\d]\w* ?[:=]))"
    )
    for mark in ".,"
}
# A pattern with fewer lines than this share of the commonest is an event, and no part of a scan.
_OFTEN = 0.2
# Damage hardly takes the same form in this many lines.
_USUAL_LINES = 10


@dataclass(frozen=True)
class _Field:
    """Which of a line's values belongs to a label, and in which unit it is."""

    place: int
    label: str
    unit: str


@dataclass(frozen=True)
class _Line:
    """A line that has values: its number, its stamp, its pattern's index, and its values."""

    number: int
    stamp: str | None
    pattern: int
    values: list[str]


def is_serial_log(text: bytes) -> bool:
    """Tell whether the lines from the middle of `text` on label their values, and do so alike."""
    start = text.rfind(b"\n", 0, max(len(text) // 2 - _SAMPLE_BYTES, 0)) + 1
    sample = _plain(text[start : start + 2 * _SAMPLE_BYTES].decode(errors="ignore"))
    if not re.search("[:=]", sample):
        return False
    lines = [split_stamp(line)[1] for line in sample.split("\n")[:-1] if len(line) < 2000]
    labelled: Counter[str] = Counter()
    plain = 0
    for line in lines:
        if COMMENT.match(line) or not re.search(r"\d", line):
            continue
        cells = _DELIMITER.split(line) if _DELIMITER.search(line) else line.split()[:1]
        bare = [classify(cell) in (Cell.NUMBER, Cell.DATE) for cell in cells]
        if _PAIR.search(line) and not all(bare[:2] if len(bare) > 1 else [False]):
            labelled["".join(_VALUE["."].split(line)[::2]).replace(" ", "")] += 1
        else:
            plain += any(bare)
    repeated = sum(lines for lines in labelled.values() if lines > 1)
    return repeated > 2 * plain and 2 * repeated >= labelled.total() and not _has_header(text)


def _has_header(text: bytes) -> bool:
    """Recognise names above a table that has the likes of ``mode=2`` in a column of text."""
    lines = text[:_SAMPLE_BYTES].decode(errors="ignore").split("\n")[:3]
    names, *rows = (re.split(r"[,;\t]", line) for line in lines)
    is_table = len(names) > 1 and all(len(row) == len(names) for row in rows)
    return is_table and not re.search(r"[:=]", lines[0]) and classify(rows[0][0]) is not Cell.TEXT


def _plain(text: str) -> str:
    """Return text in which each value is a decimal number that follows its label."""
    text = re.sub(r'\x1b\[[\d;]*m|\b\w+="[^\W\d][^"\n]*"', "", text)  # colours, and msg="text"
    text = _TELEPLOT.sub(r"\2 ms \1:", text).replace("§", " ")
    return _HEXADECIMAL.sub(lambda match: str(int(match[1], 16)), text)


def read_serial_log(text: bytes, first_line: int, options: ReadOptions, remarks: Remarks) -> Table:
    """Read the labelled values of `text`, whose first line has the number `first_line`."""
    content = _plain(text.decode())
    mark = options.decimal or _decimal_mark(content[: 10 * _SAMPLE_BYTES], remarks)
    every_line = content.split("\n")
    lines, patterns, texts = _cut_lines(every_line, first_line, mark)
    lines = _intact(lines, patterns, texts, remarks)
    uses = Counter(line.pattern for line in lines)
    patterns = _told_apart(patterns, [section for section, *_ in texts], uses)
    labels = _labels(patterns, uses, lines)
    patterns = [[field for field in fields if field.label in labels] for fields in patterns]
    lines = [line for line in lines if patterns[line.pattern]]
    if not lines:
        raise InputError(f"no label has two values; check {spell('skip_rows')} and the file.")
    starts, rows = _samples(lines, patterns, uses)
    check_shape(len(starts), len(labels))
    cells = {label: np.full(len(starts), None, dtype=object) for label in labels}
    units: dict[str, str] = {}
    for line, row in zip(lines, rows, strict=True):
        for field in patterns[line.pattern]:
            cells[field.label][row] = line.values[field.place]
            if field.unit and units.setdefault(field.label, field.unit) != field.unit:
                _check_unit(field, units[field.label], line, is_last=line is lines[-1])
    header = Header(_short_names(labels), [units.get(label, "") for label in labels])
    columns = [_plain_numbers(column) for column in cells.values()]
    if any(line.stamp for line in starts):
        columns.insert(0, np.array([line.stamp for line in starts], dtype=object))
        is_taken = "time" in map(str.lower, header.names)
        header.names.insert(0, "stamp" if is_taken else "time")
        header.units.insert(0, "")
    remarks.note("A serial log: the names are the labels of the values.")
    used = {line.number for line in lines}
    messages = [
        (number, split_stamp(line)[1])
        for number, line in enumerate(every_line, first_line)
        if number not in used and line.strip()
    ]
    if messages:
        remarks.note(
            f"Left out {count(len(messages), 'message line')}, first line {messages[0][0]}: "
            f"{quote(messages[0][1])}."
        )
    header.settings = [pair for _, line in messages[:100] for pair in settings_in([line])]
    body = Body(columns, {mark}, lambda row: f"line {starts[row].number}")
    return build_table(body, header, replace(options, decimal=mark), remarks)


def _decimal_mark(sample: str, remarks: Remarks) -> str:
    comma = _DECIMAL_COMMA.search(sample)
    if not comma or re.search(r"[:=]\s*[+-]?\d+(?:\.\d|,\d+[,.][\d-])", re.sub(CLOCK, "", sample)):
        return "."
    if re.match(r"\d* ?(?:;|%|°|[^\W\d]+(?:$|[;|\t]))", sample[comma.end() :].partition("\n")[0]):
        return ","  # a list of numbers would not end so
    remarks.doubt(
        f"In {quote(sample[comma.start() :].splitlines()[0])}, the comma is taken as a decimal "
        f"mark. Pass {spell('decimal', ',')} if it is, or {spell('decimal', '.')} if it is not."
    )
    return ","


def _cut_lines(
    lines: Sequence[str], first_line: int, mark: str
) -> tuple[list[_Line], list[list[_Field]], list[tuple[str, ...]]]:
    """Return the lines that have values, each pattern's fields, and its heading and texts."""
    indices: dict[tuple[str, ...], int] = {}
    patterns: list[list[_Field]] = []
    found, section = [], ""
    # A heading that comes seldom is a message; those that matter return with each sample.
    titles = Counter(
        match[1] or match[2]
        for line in lines
        if line.rstrip().endswith(tuple(":-=*"))
        and (match := _HEADING.fullmatch(split_stamp(line)[1]))
    )
    for number, line in enumerate(lines, first_line):
        stamp, rest = split_stamp(line)
        parts = _VALUE[mark].split(rest)
        if len(parts) == 1:
            if heading := _HEADING.fullmatch(rest):
                title = heading[1] or heading[2]
                section = title if titles[title] >= _USUAL_LINES else section
            continue
        key = (section, *parts[::2])
        if (index := indices.get(key)) is None:
            index = indices[key] = len(patterns)
            patterns.append([] if COMMENT.match(rest) else _fields(parts[::2]))
        found.append(_Line(number, stamp, index, parts[1::2]))
    return found, patterns, list(indices)


def _intact(
    lines: list[_Line], patterns: list[list[_Field]], texts: list[tuple[str, ...]], remarks: Remarks
) -> list[_Line]:
    """Leave out lines that lost or gained characters on the way, as their digits may have too."""
    uses = Counter(line.pattern for line in lines)
    forms = ["\0".join(parts[1:]).replace(" ", "") for parts in texts]
    usual = [index for index in uses if patterns[index] and uses[index] >= _USUAL_LINES]
    labels = {field.label for index in usual for field in patterns[index]}
    beginnings = tuple(forms[index] for index in usual)
    damaged = {
        index
        for index, fields in enumerate(patterns)
        if uses[index] < _USUAL_LINES / 2
        and fields
        and all({f.label, re.sub(r"_\d+$", "", f.label)} & labels for f in fields)
        and not forms[index].startswith(beginnings)
        and not all(field.unit and is_unit(tidy(field.unit)) for field in fields)
    }
    if inner := [line for line in lines[1:-1] if line.pattern in damaged]:
        remarks.message_row = f"line {inner[0].number}"
    return [line for line in lines if line.pattern not in damaged]


def _fields(texts: Sequence[str]) -> list[_Field]:
    """Interpret the texts before, between and after the values of a line."""
    units, leads = zip(*map(_unit_and_lead, texts[1:]), strict=True)
    leads = (_LEVEL.sub("", texts[0]), *leads)
    fields: list[_Field] = []
    owner, extra = None, 0
    for place, (lead, unit) in enumerate(zip(leads, units, strict=False)):
        if match := re.fullmatch(r"(.*?)\s*[:=][\s(\[]*", lead, re.DOTALL):
            label = clean(_DELIMITER.split(match[1])[-1]).lstrip(">]){(*- ").strip("\"'")
            owner, extra = label, 0
        elif lead != " /" and re.search(r"[^\s,;|\[(]", lead):  # prose, or the 255 of "5 / 255"
            owner = None
            continue
        elif place == 0:  # a bare number at the start is a clock, or a counter
            label = "time" if classify(f"1 {unit}") is Cell.QUANTITY and unit[-1] == "s" else ""
        elif owner:  # the further elements of "acc: 1, 2, 3", or the target of "T:20 /60"
            extra += 1
            label = f"{owner}_{extra}"
        else:
            continue
        while label in (field.label for field in fields):
            label += "_2"
        fields.append(_Field(place, label, unit))
    return fields if any(re.search("[:=]", lead) for lead in leads[:-1]) else []


def _unit_and_lead(text: str) -> tuple[str, str]:
    """Split the text after a value into its unit, and what leads up to the next value."""
    match = re.match(
        r" *((?i:deg(?:rees?)? ?[cf]\b)|[^\s,;|:=\])}]+)(?=$|[\s,;|\])}])(?!\s*[:=])", text
    )
    unit = re.sub(r"^[*º](?=[CF]$)", "°", match[1]) if match else ""
    if match and unit != "/" and (is_unit(tidy(unit)) or not text[0].isspace()):
        return clean(unit), text[match.end() :]
    return "", text


def _frequent(uses: Counter[int], patterns: list[list[_Field]]) -> list[int]:
    """Return the patterns that begin with a label which often begins a line."""
    starts: Counter[str] = Counter()
    for index, lines in uses.items():
        if patterns[index]:
            starts[patterns[index][0].label] += lines
    least = max(_OFTEN * max(starts.values(), default=0), 2)
    return [i for i in uses if patterns[i] and starts[patterns[i][0].label] >= least]


def _told_apart(
    patterns: list[list[_Field]], sections: list[str], uses: Counter[int]
) -> list[list[_Field]]:
    """Qualify a label that serves under several headings, or in lines of several kinds."""
    frequent = _frequent(uses, patterns)
    inner = {field.label for index in frequent for field in patterns[index][1:]}
    kinds = [f[0].label if f and f[0].label not in inner else "" for f in patterns]
    for scopes in (sections, kinds):
        homes = defaultdict(set)
        for index in frequent:
            for field in patterns[index]:
                homes[field.label].add(scopes[index])
        shared = {label for label, home in homes.items() if len(home - {""}) > 1}
        patterns = [
            [replace(f, label=f"{scope}.{f.label}") if f.label in shared else f for f in fields]
            for scope, fields in zip(scopes, patterns, strict=True)
        ]
    return patterns


def _labels(patterns: list[list[_Field]], uses: Counter[int], lines: list[_Line]) -> list[str]:
    """Return the labels that occur twice or more, and not only in the messages at start-up."""
    counts: Counter[str] = Counter()
    frequent = set(_frequent(uses, patterns))
    for index in sorted(uses, key=lambda index: (index not in frequent, index)):
        counts.update(dict.fromkeys((field.label for field in patterns[index]), uses[index]))
    running = {line.pattern for line in dropwhile(lambda x: x.pattern not in frequent, lines)}
    later = {field.label for index in running for field in patterns[index]}
    return [label for label, times in counts.items() if times > 1 and label in later]


def _samples(
    lines: list[_Line], patterns: list[list[_Field]], uses: Counter[int]
) -> tuple[list[_Line], list[int]]:
    """Return the first regular line of each sample, and each line's sample."""
    labels = [{field.label for field in fields} for fields in patterns]
    regular = {label for index in _frequent(uses, patterns) for label in labels[index]}
    starts: list[_Line] = []
    rows, seen = [], set[str]()
    for line in lines:
        # An event, such as a new set point, takes effect in the sample that follows it.
        if not labels[line.pattern] & regular:
            rows.append(len(starts))
            continue
        if not starts or labels[line.pattern] & seen:
            starts.append(line)
            seen = set()
        seen |= labels[line.pattern]
        rows.append(len(starts) - 1)
    starts = starts or lines[:1]
    return starts, [min(row, len(starts) - 1) for row in rows]


def _check_unit(field: _Field, unit: str, line: _Line, *, is_last: bool) -> None:
    if not (is_last and unit.startswith(field.unit)):  # the log may end within a line
        raise InputError(
            f"line {line.number} gives {quote(field.label)} in {quote(field.unit)}, but the lines "
            f"above give it in {quote(unit)}; convert the values to one unit."
        )


def _short_names(labels: list[str]) -> list[str]:
    """Drop the likes of ``[motor]`` and ``main:`` before a label, unless that tells two apart."""
    short = [re.sub(r"^.*(?:[:=]|\] )\s*", "", label) for label in labels]
    return [a if short.count(a) == 1 else b for a, b in zip(short, labels, strict=True)]


def _plain_numbers(cells: Array) -> Array:
    """Return floats if all cells are plain numbers, which is far quicker than reading each."""
    try:
        return cells.astype(float)
    except ValueError:  # Arduino prints "ovf" for a number that it cannot show
        return switches_as_numbers(np.where(cells == "ovf", "nan", cells))
