"""Checking the options of reading, and handing a file to the reader of its format."""

import codecs
import io
import numbers
from dataclasses import replace
from typing import Any

from sysid_stls._checks import as_choice, as_flag, as_integer, as_positive
from sysid_stls._errors import InputError, option, spell
from sysid_stls.io._names import as_keys
from sysid_stls.io._source import read_bytes, zip_kind
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.formats._array_table import to_table
from sysid_stls.io.formats._arrays import load_variables
from sysid_stls.io.formats._labview import MAGIC, read_labview
from sysid_stls.io.formats._workbook import read_workbook
from sysid_stls.io.text._encoding import to_utf8
from sysid_stls.io.text._reader import read_text

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"TDSm": "a TDMS file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF file",
    b"RIFF": "a WAV or other media file",
}
_MARKUPS = {b"{}": "JSON", b"[]": "JSON", b"<>": "XML or HTML"}
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_table(source: Any, options: ReadOptions) -> Table:
    """Read a file of any known format."""
    remarks = Remarks()
    content = read_bytes(source, remarks)
    for magic, what in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"this is {what}, which is not read; save it as CSV or .xlsx.")
    if zip_kind(content) == "workbook":
        _refuse_options(options, "a workbook", "variable")
        return read_workbook(content, options, remarks)
    if variables := load_variables(content):
        _refuse_options(options, "a file of arrays", "sheet", "skip_rows", "skip_footer")
        return to_table(variables, options, remarks)
    _refuse_options(options, "a text file", "sheet", "variable")
    if isinstance(source, io.TextIOBase):  # already decoded
        options = replace(options, encoding=None)
    content = to_utf8(content, options.encoding, remarks)
    if content[:100].lstrip().startswith((b"{", b"[{", b"<")):
        _refuse_markup(content.strip())
    return (read_labview if content.startswith(MAGIC) else read_text)(content, options, remarks)


def _refuse_markup(text: bytes) -> None:
    """Refuse JSON, XML and HTML, whose stray numbers could pass for a table."""
    if text.startswith(b"{") and b'"sysid-stls model"' in text[:100]:
        raise InputError("this is a saved model; give a data file here.")
    if what := _MARKUPS.get(text[:1] + text[-1:]):
        raise InputError(f"this is {what}, which is not read; save it as CSV or .xlsx.")


def _refuse_options(options: ReadOptions, what: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) != getattr(ReadOptions, name):
            raise InputError(f"{spell(name)} has no meaning for {what}; leave it out.")


def checked_options(given: dict[str, Any]) -> ReadOptions:
    """Return the keywords of `read_record`, checked and in one form each."""
    checks = {
        "separator": _as_separator,
        "decimal": lambda name, value: as_choice(name, value, (".", ",")),
        "encoding": _as_encoding,
        "header": as_flag,
        "skip_rows": as_integer,
        "skip_footer": as_integer,
        "pad_rows": as_flag,
        "missing": lambda _, value: tuple(str(word) for word in as_keys(value)),
        "ignore": lambda _, value: tuple(as_keys(value)),
        "sheet": _as_key,
        "variable": lambda name, value: tuple(_as_text(name, key) for key in as_keys(value)),
        "time": lambda name, value: value if value is False else _as_key(name, value),
        "date_format": _as_date_format,
        "dt": as_positive,
    }
    checked: dict[str, Any] = {
        name: checks[name](name, value) for name, value in given.items() if value is not None
    }
    return ReadOptions(**checked)


def _as_text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{option(name)} is {value!r}; pass a string.")
    return value


def _as_key(name: str, value: Any) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"{option(name)} is {value!r}; pass a name, or an index from 0.")
    return value if isinstance(value, str) else int(value)


def _as_separator(name: str, value: Any) -> str:
    separator = _SEPARATOR_NAMES.get(_as_text(name, value).lower(), value)
    is_sign = len(separator) == 1 and separator.isascii() and not separator.isalnum()
    if not is_sign or separator in '"\r\n':
        raise InputError(
            f"{option(name)} is {value!r}; pass one sign such as ';', or 'tab' or 'space'."
        )
    return str(separator)


def _as_encoding(name: str, value: Any) -> str:
    try:
        "".encode(_as_text(name, value))
    except LookupError:
        raise InputError(
            f"{option(name)} is {value!r}; pass a known one, such as 'cp1252'."
        ) from None
    return codecs.lookup(value).name


def _as_date_format(name: str, value: Any) -> str:
    if "%" not in _as_text(name, value) and value not in ("day-first", "month-first"):
        raise InputError(
            f"{option(name)} is {value!r}; pass 'day-first', 'month-first' or the like of "
            "'%d.%m.%y %H:%M'."
        )
    return str(value)
