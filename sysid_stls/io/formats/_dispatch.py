"""Handing a file to the reader of its format."""

import io
from dataclasses import replace
from typing import Any

from sysid_stls._errors import InputError, spell
from sysid_stls.io._source import read_bytes, zip_kind
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.formats._array_table import to_table
from sysid_stls.io.formats._arrays import load_variables
from sysid_stls.io.formats._labview import MAGIC, read_labview
from sysid_stls.io.formats._sheets import XLS_MAGIC, ods_sheets, xls_sheets, xlsx_sheets
from sysid_stls.io.formats._workbook import read_workbook
from sysid_stls.io.text._encoding import to_utf8
from sysid_stls.io.text._reader import read_text

_OTHER_FORMATS = {
    b"TDSm": "a TDMS file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF file",
    b"RIFF": "a WAV or other media file",
}
_MARKUPS = {b"{}": "JSON", b"[]": "JSON", b"<>": "XML or HTML"}


def read_table(source: Any, options: ReadOptions) -> Table:
    """Read a file of any known format."""
    remarks = Remarks()
    content = read_bytes(source, remarks)
    for magic, what in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"this is {what}, which is not read; save it as CSV or .xlsx.")
    kind = "xls" if content.startswith(XLS_MAGIC) else zip_kind(content)
    if load := {"xlsx": xlsx_sheets, "ods": ods_sheets, "xls": xls_sheets}.get(kind or ""):
        _refuse_options(options, "a workbook", "variable")
        return read_workbook(load, content, options, remarks)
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
