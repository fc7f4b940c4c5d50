"""Reading CSV, TSV and whitespace tables: the layout from the first lines, then the rest."""

import io
import itertools
import re
from dataclasses import dataclass

from sysid_stls._errors import InputError, count, spell
from sysid_stls.io._limits import MAX_LINE_BYTES, check_shape
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.layouts._rows import TURNED, turned_text
from sysid_stls.io.text import _layout
from sysid_stls.io.text._body import Dialect, read_cells
from sysid_stls.io.text._cells import Cell, classify
from sysid_stls.io.text._columns import Body, build_table
from sysid_stls.io.text._header import Header, read_header, settings_in
from sysid_stls.io.text._layout import COMMENT, FOOTER_ROWS, HEAD_ROWS, Profile, used_width
from sysid_stls.io.text._numbers import proven_marks
from sysid_stls.io.text._separator import NAMES, SPACE, find_separator, split, split_names
from sysid_stls.io.text._serial import is_serial_log, read_serial_log
from sysid_stls.io.text._terminal import stamps_as_column, unwrapped
from sysid_stls.io.time._dates import is_date_and_clock, is_iso

_HEAD_BYTES = 200_000
_ENOUGH_DATA_LINES = 200
_ONLY_NUMBERS = re.compile(rb"[^\w#%!]*\d[^A-DF-SU-Za-df-z]*")
_MOST_LINES_IN_A_CELL = 5
_ARDUPILOT = re.compile(rb"FMT, ?\d+, ?\d+, ?\w+,")
_FENCE = re.compile(r"\s*(```\w*|sep=.)[,;\t]*\s*", re.IGNORECASE)


@dataclass
class _Head:
    """The first lines of a file: each one's text, line number, and offset in bytes."""

    lines: list[str]
    numbers: list[int]
    offsets: list[int]

    def locate(self, index: int) -> str:
        return f"line {self.numbers[index]}"


def read_text(text: bytes, options: ReadOptions, remarks: Remarks) -> Table:
    """Read a table from UTF-8 `text` whose lines each end in a line feed."""
    text = unwrapped(text, remarks)
    if _ARDUPILOT.match(text) and options.skip_rows is None:  # its FMT lines would pass for names
        raise InputError("this is an ArduPilot log; save each message type as CSV, and join those.")
    declared = re.match(rb'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
    text, first_line = _kept_lines(text, options)
    if options.separator is None and options.header is None and is_serial_log(text):
        return read_serial_log(text, first_line, options, remarks)
    if turned := turned_text(text, options):
        remarks.note(TURNED)
        text, first_line = turned, 1
    text = stamps_as_column(text)
    head = _read_head(text, first_line)
    if not any(map(str.strip, head.lines)):
        is_cut = options.skip_rows or options.skip_footer
        skipped = f" after {spell('skip_rows')} and {spell('skip_footer')}" if is_cut else ""
        raise InputError(f"the file is empty{skipped}.")
    separator = options.separator or (declared and declared[1].decode())
    separator = separator or find_separator(head.lines, head.numbers[0], options)
    rows = [split(line, separator) for line in head.lines]
    check_shape(1, max(map(len, rows)))
    profile = _layout.find_profile(rows, options)
    start = _layout.find_start(rows, profile, options, head.locate)
    if start >= len(rows):
        raise InputError("there are no rows of data below the header.")
    if profile.width > 1:
        remarks.note(f"Columns are separated by {NAMES.get(separator, repr(separator))}.")
    header = _read_header(head, rows, start, profile, separator, options, remarks)
    end = _before_footer(text, head.offsets[start], profile, separator, remarks)
    marks = proven_marks(cell for row in rows[start:] for cell in row)
    if not marks and separator == ";" and any("," in line for line in head.lines[start:]):
        marks = {","}  # semicolons are there to leave the comma to the numbers
    decimal = options.decimal or ("," if "," in marks else ".")
    if decimal == "," and marks == {","}:
        remarks.note("The decimal mark is a comma.")
    data = [rows[start], *(row for row in rows[start:] if not _layout.is_commented(row))]
    width = max(*map(len, data), max(profile.core) + 1)
    dated = [i for i, cell in enumerate(rows[start]) if is_iso(cell) and not options.date_format]
    dated = [index for index in dated if profile.core.get(index) is Cell.DATE]
    dialect = Dialect(separator, decimal, width, used_width(header.names), profile, dated)
    cells, locate = read_cells(
        text[head.offsets[start] : end], head.numbers[start], dialect, options, remarks
    )
    return build_table(Body(cells, marks, locate), header, options, remarks)


def _kept_lines(text: bytes, options: ReadOptions) -> tuple[bytes, int]:
    """Return the lines that the options do not skip, and the number of the first."""
    stream = io.BytesIO(text)
    skipped = sum(1 for _ in itertools.islice(stream, min(options.skip_rows or 0, len(text))))
    end = len(text.rstrip()) if options.skip_footer else len(text)
    return text[stream.tell() : _lines_back(text, 0, end, options.skip_footer)], skipped + 1


def _lines_back(text: bytes, start: int, end: int, lines: int) -> int:
    """Return where the last `lines` lines before `end` begin, or `start` if there are fewer."""
    for _ in range(min(lines, end - start)):
        end = max(text.rfind(b"\n", start, max(end - 1, start)) + 1, start)
    return end


def _read_head(text: bytes, number: int) -> _Head:
    stream = io.BytesIO(text)
    head, plain = _Head([], [], []), 0
    while (offset := stream.tell()) < len(text) and len(head.lines) < HEAD_ROWS:
        line = stream.readline(MAX_LINE_BYTES)
        if not line.endswith(b"\n"):
            raise InputError(
                f"line {number} is longer than the limit of {MAX_LINE_BYTES:,} bytes; "
                f"save one row for each sample, or pass {spell('signals_in_rows', True)}."
            )
        line += _rest_of_quoted_cell(line, stream)
        if line.strip() or (head.lines and head.lines[-1]):
            content = line.decode()[:-1].lstrip("\ufeff")
            head.lines.append("" if _FENCE.fullmatch(content) else content.replace("\n", " "))
            head.numbers.append(number)
            head.offsets.append(offset)
        number += line.count(b"\n")
        plain = plain + 1 if _ONLY_NUMBERS.fullmatch(line) else 0
        is_long = len(head.lines) > 50 and offset - head.offsets[0] > _HEAD_BYTES
        if is_long or plain > _ENOUGH_DATA_LINES:
            break
    return head


def _rest_of_quoted_cell(line: bytes, stream: io.BytesIO) -> bytes:
    """Return the further lines of a cell that holds line breaks, if `line` opens one."""
    if line.count(b'"') % 2 == 0 or not re.search(rb'(?:^|[,;\t|]) *"(?:[^"]|"")*$', line):
        return b""
    position, rest = stream.tell(), b""
    for _ in range(_MOST_LINES_IN_A_CELL):
        rest += stream.readline(MAX_LINE_BYTES)
        if rest.count(b'"') % 2:
            return rest
    stream.seek(position)
    return b""


def _read_header(
    head: _Head,
    rows: list[list[str]],
    start: int,
    profile: Profile,
    separator: str,
    options: ReadOptions,
    remarks: Remarks,
) -> Header:
    lines = [_uncommented(line, separator) for line in head.lines[:start]]
    if separator == SPACE:
        above = [_spaced_names(line, rows[start : start + 3], profile) for line in lines]
    else:
        above = [split(line, separator) for line in lines]
        if above and len(above[-1]) == 1 and (separator == "\t" or re.search("[;\t]", lines[-1])):
            above[-1] = split_names(lines[-1], profile.width)
        above = [_past_row_labels(row, rows[start:], profile) for row in above]
    header = read_header(above, profile, options.header, head.locate, remarks)
    if separator in (SPACE, ","):  # here a split may have cut a label, or a decimal comma
        header.settings = [pair for line in lines for pair in _settings_in_line(line, separator)]
    if header.row is not None and len(header.names) <= max(profile.core):
        cause = "Put numbers with decimal commas in quotes, name" if separator == "," else "Name"
        raise InputError(
            f"{head.locate(header.row)} has {count(len(header.names), 'name')}, but "
            f"{head.locate(start)} has {used_width(rows[start])} cells. {cause} every column, or "
            f"pass {spell('skip_rows', head.numbers[start] - 1)} to go without names."
        )
    return header


def _settings_in_line(line: str, separator: str) -> list[tuple[str, str]]:
    if separator == SPACE:
        return settings_in(re.split(r"[\t;]|(?<!\d),|,(?!\d)", line))
    return settings_in(
        [line] if re.fullmatch(r"[^,]*[:=] *\d+,\d[^,]*", line) else split(line, ",")
    )


def _uncommented(line: str, separator: str) -> str:
    if not COMMENT.match(line) or (separator != SPACE and line.strip()[1:2] == separator):
        return line
    return line.lstrip().lstrip("#%/!").lstrip(" ")


def _spaced_names(line: str, data: list[list[str]], profile: Profile) -> list[str]:
    """Split a line into names; a date, or the row labels of R or pandas, may have none."""
    names, first_row = split_names(line, profile.width), data[0]
    if len(names) != profile.width and profile.width > 2:
        fewer = split_names(line, profile.width - 1)
        is_stamp_split = len(first_row) > 1 and is_date_and_clock(*first_row[:2])
        is_indexed = line.startswith("  ") and [row[:1] for row in data] == [["0"], ["1"], ["2"]]
        is_labelled = is_indexed or (first_row[0] == "1" and '"' in line)
        if len(fewer) > 1 and (is_stamp_split or is_labelled):
            return ["", *fewer]
    return names


def _past_row_labels(names: list[str], data: list[list[str]], profile: Profile) -> list[str]:
    """Shift names that leave out the first column, as R does for its row labels."""
    if len(names) != profile.width - 1 or len(names) < 2 or len(data) < 3:
        return names
    is_counted = [row[:1] for row in data[:3]] == [["1"], ["2"], ["3"]]
    is_labelled = classify(data[0][0]) is Cell.TEXT
    is_named = any(re.match(r"\s*(t|time|n|k|index|sample)\b", n, re.IGNORECASE) for n in names[:1])
    return ["", *names] if is_labelled or (is_counted and not is_named) else names


def _before_footer(
    text: bytes, start: int, profile: Profile, separator: str, remarks: Remarks
) -> int:
    """Return where the data end."""
    lines = text[_lines_back(text, start, len(text), FOOTER_ROWS) :].split(b"\n")[:-1]
    rows = [split(line.decode(), separator) for line in lines]
    length = _layout.footer_length(rows, profile)
    footer = lines[len(lines) - length :]
    if sum(line.count(b'"') for line in footer) % 2:  # the end of a cell with line breaks
        return len(text)
    _layout.remark_on_footer(rows[len(rows) - length :], profile, remarks)
    return len(text) - sum(len(line) + 1 for line in footer)
