"""Turning the bytes of a text file into UTF-8 with plain line ends."""

import codecs
import re

from sysid_stls._errors import InputError, spell
from sysid_stls.io._table import Remarks
from sysid_stls.io.text._bulk import is_ever_followed

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE = 4096


def to_utf8(content: bytes, encoding: str | None, remarks: Remarks) -> bytes:
    """Return text as UTF-8 without a byte-order mark, in lines that each end in a line feed."""
    encoding = encoding or _wide_encoding(content)
    if encoding:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError as error:
            before = content[: getattr(error, "start", 0)].decode(encoding, "replace")
            raise InputError(
                f"line {before.count(chr(10)) + 1} is not {encoding} text; "
                f"pass the right {spell('encoding')}."
            ) from None
        remarks.note(f"Decoded as {encoding.upper()}.")
    if len(_CONTROL.findall(content[:_SAMPLE])) > 0.02 * len(content[:_SAMPLE]) + 1:
        raise InputError("this is not text, nor a format that is read; export it as CSV.")
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\r" in content:
        content = _with_line_feeds(content)
    if b"\x00" in content or b"\x1a" in content:  # padding, and the end mark of DOS
        content = content.translate(None, b"\x00\x1a")
    if not content.isascii():
        content = _from_code_page(content, remarks)
    return content if content.endswith(b"\n") else content + b"\n"


def _with_line_feeds(content: bytes) -> bytes:
    if not is_ever_followed(content, "\r", lambda byte: byte != ord("\n")):
        return content.replace(b"\r", b"")  # the usual case, and several times faster
    return content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:_SAMPLE:2], content[1:_SAMPLE:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and others.count(0) < 0.05 * len(others):
            return encoding
    return None


def _from_code_page(content: bytes, remarks: Remarks) -> bytes:
    """Read whatever is not UTF-8 as Western text. Digits are the same in every code page."""
    try:
        content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    else:
        return content
    text = content.decode(errors="surrogateescape")
    western = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    # Western words seldom have several such letters in a row; other scripts have nothing else.
    remark = remarks.doubt if re.search("[\udc80-\udcff]{3}", text) else remarks.note
    remark(
        f"Line {line} is not UTF-8, and was read as Windows-1252. Numbers are not affected; "
        f"if names look wrong, pass {spell('encoding')}."
    )
    return text.translate(western).encode()
