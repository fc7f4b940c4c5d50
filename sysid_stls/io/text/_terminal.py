"""Undoing what a terminal or a program has put around each line: stamps, quotes and brackets."""

import re

from sysid_stls.io._table import Remarks
from sysid_stls.io.text._cells import Cell, classify

CLOCK = (
    r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?\d\d?:\d\d:\d\d"
    r"(?:[.:]\d+|,\d+(?![\d.]|,[\d-]))?"
    r"(?:Z|[+-]\d\d:\d\d| [AP]M\b(?! ?[:=] ?\d))?"
)
# Each pattern of a stamp, with the unit of its number.
_STAMPS = [
    # The terminals of Arduino and PlatformIO, Python's logging, syslog and Zephyr.
    (
        re.compile(
            rf"\s*(?:[A-Z][a-z][a-z] +\d\d? )?[\[(]?({CLOCK})(?:(?:,\d{{3}})?[\])])?"
            r"\s*(?:->|[>:,;|]|-(?= ))?"
        ),
        "",
    ),
    (re.compile(r"[IWEDV] \((\d+)\)"), " ms"),  # ESP-IDF
    (re.compile(r"(?:\[[\w-]+\] )?\[ ?[A-Z]+\] \[(\d+\.\d+)[^\]]*\]:?"), " s"),  # ROS
    (re.compile(r"\[ *(\d+\.\d{6})\](?= \S)"), " s"),  # the Linux kernel
    (re.compile(r"Stats (\d+\.\d):"), " s"),  # Klipper
]
_SAMPLE_BYTES = 20_000
_SAMPLE_LINES = 20
_QUOTED = re.compile(rb'^"((?:[^"\n]|"")*)"$', re.MULTILINE)
# How Python prints the bytes of a serial port, and a tuple or a list; "(1,5)" may be -1.5.
_PRINTED = re.compile(rb"^(?:b'(.*?)(?:\\r)?(?:\\n)?'|[(\[]([^][(),\nj]*, [^][()\n]*)[)\]])$", re.M)


def split_stamp(line: str) -> tuple[str | None, str]:
    """Return the stamp at the start of a line, if it has one, and the rest."""
    for pattern, unit in _STAMPS:
        if match := pattern.match(line):
            return match[1] + unit, line[match.end() :]
    return None, line


def unwrapped(text: bytes, remarks: Remarks) -> bytes:
    """Take off the quotes or brackets that enclose each line as a whole."""
    lines = [line for line in text[:_SAMPLE_BYTES].split(b"\n", _SAMPLE_LINES)[:-1] if line]
    if 2 * sum(bool(_PRINTED.fullmatch(line)) for line in lines) > max(len(lines), 2):
        remarks.note("Each line is in quotes or brackets as a whole.")
        return _PRINTED.sub(
            lambda match: (match[1] or match[2] or b"").replace(rb"\t", b"\t"), text
        )
    is_quoted = all(map(_QUOTED.fullmatch, lines))  # by a spreadsheet that took a line for a cell
    if not is_quoted or all(classify(line.decode()) is not Cell.TEXT for line in lines[1:]):
        return text
    remarks.note("Each line is in quotes as a whole.")
    return _QUOTED.sub(lambda match: match[1].replace(b'""', b'"'), text)


def stamps_as_column(text: bytes) -> bytes:
    """Make a column of the stamps that a terminal has put before the lines of a table."""
    lines = text[:_SAMPLE_BYTES].decode(errors="ignore").split("\n")[:-1][-_SAMPLE_LINES:]
    rests = [split_stamp(line)[1] for line in lines if _has_foreign_stamp(line)]
    if 2 * len(rests) <= sum(map(bool, lines)):
        return text
    separator = next(
        (sign for sign in "\t;," if 2 * sum(sign in r for r in rests) > len(rests)), " "
    )

    def with_column(line: str) -> str:
        stamp, rest = split_stamp(line)
        if stamp is None:
            return line
        if separator != " " and not re.search(rf"[\d{separator}]", rest):
            return f"# {line}"  # words alone are a message, even above the data
        return (
            f"{stamp.replace(' ', '') if stamp[-1] == 's' else stamp}{separator}{rest.lstrip(' ')}"
        )

    return "\n".join(map(with_column, text.decode().split("\n"))).encode()


def _has_foreign_stamp(line: str) -> bool:
    """Tell whether a line has a stamp that is set off otherwise than its cells are."""
    stamp, rest = split_stamp(line)
    if stamp is None or not rest.strip():
        return False
    before = line[: -len(rest)]
    # After a bare stamp, "1,5" may be one number; "1.5,2" and "1,5,2" cannot be.
    is_list = bool(re.fullmatch(r"[\d.+-]+(?:,[\d.+-]+)+", rest)) and classify(rest) is Cell.TEXT
    return before.rstrip(" ")[-1] in "])>:" or (is_list and bool(re.search(r"\w $", before)))
