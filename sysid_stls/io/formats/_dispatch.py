"""Handing a file to the reader of its format."""

import io
from dataclasses import replace
from typing import Any

from sysid_stls._errors import InputError, spell
from sysid_stls.io._source import read_bytes, split_part, zip_kind
from sysid_stls.io._table import ReadOptions, Remarks, Table
from sysid_stls.io.formats._array_table import to_table
from sysid_stls.io.formats._arrays import load_variables
from sysid_stls.io.formats._frames import read_parquet
from sysid_stls.io.formats._json import read_json
from sysid_stls.io.formats._labview import MAGIC, read_labview
from sysid_stls.io.formats._octave import is_octave_text
from sysid_stls.io.formats._sheets import XLS_MAGIC, ods_sheets, xls_sheets, xlsx_sheets
from sysid_stls.io.formats._workbook import read_workbook
from sysid_stls.io.text._encoding import to_utf8
from sysid_stls.io.text._reader import read_text

_WORKBOOKS = {"xlsx": xlsx_sheets, "ods": ods_sheets, "xls": xls_sheets}
_OTHER_FORMATS = {
    b"%PDF-": "a PDF file, which is not read; save the data as CSV",
    b"RIFF": "a media file, which is not read; save its sound as WAV",
    b"Octave-1-": "Octave's binary format, which is not read; use save -v7",
    b"TDSh": "the index of a TDMS file; give the .tdms file itself",
    b"CDF\x01": "a classic netCDF file, which is not read; save it as netCDF-4",
    b"CDF\x02": "a classic netCDF file, which is not read; save it as netCDF-4",
}
_ROW_OPTIONS = ("skip_rows", "skip_footer")


def read_table(source: Any, options: ReadOptions) -> Table:
    """Read a file of any known format. A name such as ``data.mat:run2`` chooses a part of it."""
    source, part = split_part(source)
    remarks = Remarks()
    content = read_bytes(source, remarks)
    kind = "xls" if content.startswith(XLS_MAGIC) else zip_kind(content)
    if kind in _WORKBOOKS:
        _refuse_options(options, "a workbook", "variable")
        options = replace(options, sheet=part) if part else options
        return read_workbook(_WORKBOOKS[kind], content, options, remarks)
    options = replace(options, variable=(part,)) if part else options
    if content.startswith(b"PAR1\x15"):
        _refuse_options(options, "a Parquet file", "sheet", "variable", *_ROW_OPTIONS)
        return read_parquet(content, options, remarks)
    is_cut = options.skip_rows is not None or options.skip_footer  # then text is just lines
    if not (is_cut and is_octave_text(content)) and (variables := load_variables(content)):
        _refuse_options(options, "a file of arrays", "sheet", *_ROW_OPTIONS)
        return to_table(variables, options, remarks)
    for magic, what in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise InputError(f"this is {what}.")
    _refuse_options(options, "a text file", "sheet")
    if isinstance(source, io.TextIOBase):  # already decoded
        options = replace(options, encoding=None)
    content = to_utf8(content, options.encoding, remarks)
    _refuse_markup(content)
    if not is_cut and (table := read_json(content, options, remarks)):
        return table
    if part:
        raise InputError(f"a text file has no parts; leave ':{part}' out.")
    _refuse_options(options, "a text file", "variable")
    return (read_labview if content.startswith(MAGIC) else read_text)(content, options, remarks)


def _refuse_markup(text: bytes) -> None:
    """Refuse a saved model, XML and HTML, whose stray numbers could pass for a table."""
    start = text[:100].lstrip()
    if start.startswith(b"{") and b'"sysid-stls model"' in start:
        raise InputError("this is a saved model; give a data file here.")
    if start.startswith(b"<") and text.rstrip().endswith(b">"):
        raise InputError("this is XML or HTML, which is not read; save it as CSV or .xlsx.")


def _refuse_options(options: ReadOptions, what: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) != getattr(ReadOptions, name):
            raise InputError(f"{spell(name)} has no meaning for {what}; leave it out.")
