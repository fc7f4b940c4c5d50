"""The cells of .xlsx, .ods and .xls workbooks.

The first two are zipped XML, which is streamed here. openpyxl's loader gives a formula or its
result but never both, so it cannot tell a result from a stand-in, and it warns about styles.
"""

import datetime
import io
import posixpath
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any
from xml.etree import ElementTree

from sysid_stls._errors import InputError
from sysid_stls._lazy import pd
from sysid_stls.io._limits import check_sheet
from sysid_stls.io._source import optional_reader

Rows = list[list[Any]]

XLS_MAGIC = b"\xd0\xcf\x11\xe0"
# How xlwt signs a workbook. It cannot calculate, and gives each formula the result "".
_XLWT_AUTHOR = b"\x5c\x00\x70\x00None "
# Stands for a formula without a result. It is a number, so that the layout is found as if the
# result were there, and one that no measurement has.
UNCALCULATED = -1.2345678901234e-300
# A "date" in the first year of the calendar is a clock time or a duration.
_LONGEST_DURATION = 366
_TRUE = ("1", "true")
_OFFICE, _TABLE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"


@dataclass(frozen=True)
class Sheet:
    """A sheet. `read(n)` returns its first n rows, of numbers, text, dates, durations and None."""

    title: str
    is_visible: bool
    read: Callable[[int], Rows]


def _from_days(days: float, *, is_elapsed: bool, from_1904: bool) -> Any:
    """Return a number that is formatted as time, to the millisecond as spreadsheets keep it."""
    try:
        span = datetime.timedelta(milliseconds=round(days * 86_400_000))
        origin = datetime.datetime(1904, 1, 1) if from_1904 else datetime.datetime(1899, 12, 30)
        return span if is_elapsed or days < _LONGEST_DURATION else origin + span
    except OverflowError:  # it is no date, whatever its format says
        return days


def _elements(archive: zipfile.ZipFile, member: str, *tags: str) -> Iterator[Any]:
    """Yield the elements with these tags as they end, and free each afterwards."""
    with archive.open(member) as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag in tags:
                yield element
                element.clear()


def xlsx_sheets(content: bytes) -> list[Sheet]:
    """Return the worksheets of an Office Open XML workbook."""
    return _ExcelBook(content).sheets


class _ExcelBook:
    def __init__(self, content: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        main = next(iter(self._related("", "officeDocument").values()))
        book = ElementTree.fromstring(self._archive.read(main))
        self._ns = book.tag.removesuffix("workbook")
        settings = {key: value for child in book for key, value in child.items()}
        self._from_1904 = settings.get("date1904") in _TRUE
        # Libraries that cannot calculate store 0, and ask the spreadsheet program to do it.
        self._awaits_calculation = settings.get("fullCalcOnLoad") in _TRUE
        self._strings = [
            self._text(item)
            for member in self._related(main, "sharedStrings").values()
            for item in _elements(self._archive, member, f"{self._ns}si")
        ]
        self._time_styles: dict[str, bool] = {}
        for member in self._related(main, "styles").values():
            self._read_styles(member)
        members = self._related(main, "worksheet")
        self.sheets = [
            Sheet(s.attrib["name"], s.get("state", "visible") == "visible", partial(self._rows, m))
            for s in book.iterfind("{*}sheets/{*}sheet")
            for key, value in s.items()
            if key.endswith("}id") and (m := members.get(value))
        ]

    def _related(self, member: str, kind: str) -> dict[str, str]:
        """Return the members of one kind that `member` refers to, by their ids."""
        folder, name = posixpath.split(member)
        links = self._archive.read(posixpath.join(folder, "_rels", f"{name}.rels"))
        found = {
            link.attrib["Id"]: posixpath.join("/", folder, link.attrib["Target"])
            for link in ElementTree.fromstring(links)
            if link.attrib["Type"].endswith(f"/{kind}")
        }
        paths = {key: posixpath.normpath(path)[1:] for key, path in found.items()}
        return {key: path for key, path in paths.items() if path in self._archive.NameToInfo}

    def _read_styles(self, member: str) -> None:
        """Find the styles that show a number as time, and whether as elapsed time."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format

        styles = ElementTree.fromstring(self._archive.read(member))
        codes = BUILTIN_FORMATS | {
            int(item.attrib["numFmtId"]): item.get("formatCode")
            for item in styles.iterfind("{*}numFmts/{*}numFmt")
        }
        for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            if is_date_format(code := codes.get(int(style.get("numFmtId", 0)))):
                self._time_styles[str(index)] = is_timedelta_format(code)

    def _text(self, item: Any) -> str:
        runs = [item, *item.findall(f"{self._ns}r")]
        return "".join(run.findtext(f"{self._ns}t", "") for run in runs)

    def _rows(self, member: str, most: int) -> Rows:
        from openpyxl.utils import column_index_from_string

        rows: Rows = []
        formulas: dict[int, list[list[Any]]] = defaultdict(list)  # the rows, by column
        number = widest = 0
        for element in _elements(self._archive, member, f"{self._ns}row"):
            number, column = int(float(element.get("r", number + 1))), 0
            if number > most:
                break
            row: list[Any] = []
            for cell in element.findall(f"{self._ns}c"):
                letters = cell.get("r", "").rstrip("0123456789")
                column = column_index_from_string(letters) if letters else column + 1
                is_formula = cell.find(f"{self._ns}f") is not None
                if (value := self._value(cell, is_formula)) is None:
                    continue
                row += [None] * (column - len(row))
                row[column - 1] = value
                if is_formula and self._awaits_calculation:
                    formulas[column - 1].append(row)
            if row:
                check_sheet(number, widest := max(widest, len(row)))
                rows += [[]] * (number - len(rows))
                rows[number - 1] = row
        for index, filled in formulas.items():
            if not any(row[index] for row in filled):
                for row in filled:
                    row[index] = UNCALCULATED
        return rows

    def _value(self, cell: Any, is_formula: bool) -> Any:
        kind, text = cell.get("t", "n"), cell.findtext(f"{self._ns}v")
        if kind == "inlineStr":
            return "".join(map(self._text, cell.findall(f"{self._ns}is"))) or None
        if not text:  # a result of "" is stored as an empty string
            return UNCALCULATED if is_formula and (kind != "str" or text is None) else None
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text in _TRUE
        if kind != "n":
            return text
        if (is_elapsed := self._time_styles.get(cell.get("s", "0"))) is not None:
            return _from_days(float(text), is_elapsed=is_elapsed, from_1904=self._from_1904)
        return int(text) if text.isdigit() else float(text)


def ods_sheets(content: bytes) -> list[Sheet]:
    """Return the sheets of an OpenDocument spreadsheet."""
    sheets, hidden = [], set()
    runs: list[tuple[int, list[tuple[int, Any]]]] = []  # a row or a cell, and how often it repeats
    tags = f"{_STYLE}style", f"{_TABLE}table-row", f"{_TABLE}table", f"{_OFFICE}text"
    for element in _elements(zipfile.ZipFile(io.BytesIO(content)), "content.xml", *tags):
        if element.tag == tags[0]:
            if any(child.get(f"{_TABLE}display") == "false" for child in element):
                hidden.add(element.get(f"{_STYLE}name"))
        elif element.tag == tags[1]:
            cells = [(_repeats(cell, "columns"), _ods_value(cell)) for cell in element]
            while cells and cells[-1][1] is None:
                cells.pop()
            runs.append((_repeats(element, "rows"), cells))
        elif element.tag == tags[2]:
            title, style = element.get(f"{_TABLE}name", ""), element.get(f"{_TABLE}style-name")
            sheets.append(Sheet(title, style not in hidden, partial(_expanded, runs)))
            runs = []
        else:
            raise InputError("this is a text document; save its table as .ods or CSV.")
    return sheets


def _repeats(element: Any, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}-repeated", 1)), 1)


def _ods_value(cell: Any) -> Any:
    kind, lines = cell.get(f"{_OFFICE}value-type"), cell.findall(f"{_TEXT}p")
    if cell.get(f"{_CALC}value-type") == "error":
        return "#N/A"
    if kind in ("float", "percentage", "currency"):
        text = cell.attrib[f"{_OFFICE}value"]
        return int(text) if text.isdigit() else float(text)
    if kind == "date":
        return datetime.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"])
    if kind == "time":  # such as -PT25H30M01.5S
        text = cell.attrib[f"{_OFFICE}time-value"]
        span = pd.Timedelta(text.lstrip("-PT").replace("T", "").lower().replace("d", " days "))
        return (-span if text.startswith("-") else span).round("ms").to_pytimedelta()
    if kind == "boolean":
        return cell.get(f"{_OFFICE}boolean-value") in _TRUE
    if not lines and kind is None and cell.get(f"{_TABLE}formula"):
        return UNCALCULATED
    return " ".join("".join(line.itertext()) for line in lines) or None


def _expanded(runs: list[tuple[int, list[tuple[int, Any]]]], most: int) -> Rows:
    rows: Rows = []
    number = widest = 0
    for repeats, cells in runs:
        first, number = number, min(number + repeats, most)
        if cells and number > first:
            check_sheet(number, widest := max(widest, sum(times for times, _ in cells)))
            row = [value for times, value in cells for _ in range(times)]
            rows += [[]] * (first - len(rows)) + [row] * (number - first)
    return rows


def xls_sheets(content: bytes) -> list[Sheet]:
    """Return the sheets of a workbook of Excel 2003 or earlier."""
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise InputError("this workbook has a password; save it without one.")
    xlrd = optional_reader("xlrd", "an .xls workbook")
    book = xlrd.open_workbook(
        file_contents=content, on_demand=True, ragged_rows=True, logfile=io.StringIO()
    )

    is_from_xlwt = _XLWT_AUTHOR in content[:4096]

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _from_days(cell.value, is_elapsed=False, from_1904=bool(book.datemode))
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() else cell.value
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value and is_from_xlwt:
            return UNCALCULATED
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value or None

    def rows(index: int, most: int) -> Rows:
        sheet = book.sheet_by_index(index)
        book.unload_sheet(index)
        check_sheet(length := min(sheet.nrows, most), sheet.ncols)
        return [[value(cell) for cell in sheet.row(number)] for number in range(length)]

    sheets = []
    for index, title in enumerate(book.sheet_names()):
        sheets.append(Sheet(title, not book.sheet_by_index(index).visibility, partial(rows, index)))
        book.unload_sheet(index)
    return sheets
