import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from numpy.testing import assert_array_equal

import sysid_stls as st
from tests.io.reading import notes, read

NAMES = ["time", "u", "y"]
ROWS = [[0, 1.234, -2], [0.5, 2, 0.25], [1, 0, 3.75], [1.5, 1, 7]]


def workbook(time_format=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell in sheet["A"] if time_format else ():
            cell.number_format = time_format
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def xls(time_format=None, **sheets):
    book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str=time_format or "General")
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for number, row in enumerate(rows):
            for index, cell in enumerate(row):
                sheet.write(number, index, cell, *[style][: index == 0])
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def ods(**sheets):
    with pd.ExcelWriter(buffer := io.BytesIO(), engine="odf") as writer:
        for title, rows in sheets.items():
            frame = pd.DataFrame([dict(enumerate(row)) for row in rows], dtype=object)
            frame.to_excel(writer, sheet_name=title, header=False, index=False)
    return buffer.getvalue()


def ods_of(*rows):
    """Write rows as LibreOffice does. Each is its attributes, and those of its cells."""
    spaces = " ".join(
        f'xmlns:{name[0]}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table")
    )
    cells = ["".join(f"<t:table-cell {cell}/>" for cell in row[1:]) for row in rows]
    body = "".join(
        f"<t:table-row {r[0]}>{c}</t:table-row>" for r, c in zip(rows, cells, strict=True)
    )
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("content.xml", f'<t:table {spaces} t:name="Data">{body}</t:table>')
    return buffer.getvalue()


def ods_number(value, repeats=1):
    return f'o:value-type="float" o:value="{value}" t:number-columns-repeated="{repeats}"'


any_workbook = pytest.mark.parametrize("write", [workbook, xls, ods])

SAME_AS_CLEAN = {
    "clean": [NAMES, *ROWS],
    "title, units and offset": [
        [None, *row] for row in [["Run 3"], ["Gain", 2], [], NAMES, ["s", "V", "m"], *ROWS]
    ],
    "blank row and totals": [NAMES, *ROWS[:2], [], *ROWS[2:], ["Total", 4.234, 9]],
    "numbers as text": [NAMES, *([str(cell) for cell in row] for row in ROWS)],
    "decimal commas as text": [NAMES, *([*row[:2], str(row[2]).replace(".", ",")] for row in ROWS)],
    "settings beside": [[*NAMES, None, "Gain", 2], [*ROWS[0], None, "Mode", "fast"], *ROWS[1:]],
}


@any_workbook
@pytest.mark.parametrize("rows", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_sheets_read_like_the_clean_one(write, rows):
    record = read(write(Data=rows))
    assert (record.names, record.dt) == (NAMES, 0.5)
    assert_array_equal(record.values, ROWS)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda k: datetime.datetime(2024, 1, 1, 23, 59, 58) + datetime.timedelta(seconds=k),
        lambda k: datetime.time(10, 0, k),
        lambda k: datetime.timedelta(hours=30, seconds=k),
    ],
)
def test_dates_clock_times_and_durations(stamp):
    record = read(workbook(Data=[["when", "y"], *([stamp(k), k] for k in (0, 2, 4, 6))]))
    assert (record.names, record.dt) == (["y"], 2)


def test_empty_and_error_cells_are_missing():
    record = read(workbook(Data=[["a", "b"], [1, None], ["#N/A", 2], [3, 4]]))
    assert_array_equal(record.values, [[1, np.nan], [np.nan, 2], [3, 4]])


def test_the_only_sheet_with_a_table_is_found():
    content = workbook(Notes=[["Gain", 2], ["Mass", 3], ["Runs", 1]], Data=[NAMES, *ROWS], Spare=[])
    assert "'Data'" in notes(read(content))


@any_workbook
def test_several_sheets_with_tables_need_a_choice(write):
    content = write(First=[NAMES, *ROWS], Second=[NAMES, *ROWS[:3]])
    with pytest.raises(st.InputError, match=r"'First', 'Second'.*sheet="):
        read(content)
    assert len(read(content, sheet="second").values) == len(read(content, sheet=1).values) == 3
    with pytest.raises(st.InputError, match="no sheet 2"):
        read(content, sheet=2)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["a", "b"], [1, 2], [3, "oops"], [5, 6]], "row 3: 'oops'"),
        ([["a", "b"], [1, "=A2*2"], [3, "=A3*2"]], "row 2 has a formula"),
        ([], "no rows of numbers"),
    ],
)
def test_bad_sheets_are_refused(rows, message):
    with pytest.raises(st.InputError, match=message):
        read(workbook(Data=rows))


@any_workbook
def test_workbook_cut_short(write):
    content = write(Data=ROWS)
    with pytest.raises(st.InputError, match="damaged"):
        read(content[: len(content) // 3])


@pytest.mark.parametrize("write", [workbook, xls])
@pytest.mark.parametrize(
    ("time_format", "first", "step"),
    [
        ("[h]:mm:ss", -200, 10),
        ("h:mm:ss", 0, 1800),
        ("h:mm:ss", 86400 * 58, 3600),  # through 29 February 1900, which only spreadsheets have
        ("mm:ss.000", 0, 0.125),
        ("h:mm", 86400 * 45000, 1800),
        ("yyyy-mm-dd hh:mm", 86400 * 45000, 1800),
    ],
)
def test_time_is_what_a_cell_holds_and_not_what_it_shows(write, time_format, first, step):
    rows = [[(first + step * k) / 86400, k % 7] for k in range(100)]
    record = read(write(time_format, Data=[["time", "y"], *rows]))
    assert (record.names, record.dt) == (["y"], step)
    assert_array_equal(record.time, step * np.arange(100))


def test_ods_durations_and_repeated_cells():
    spans = ["-PT00H30M00S", "PT12H00M00S", "PT24H30M00.0S", "P1DT13H0M0S"]
    rows = [("", f'o:value-type="time" o:time-value="{s}"', ods_number(7, 2)) for s in spans]
    padding = 't:number-rows-repeated="1048000"', 't:number-columns-repeated="16384"'
    record = read(ods_of(*rows, padding))
    assert (record.dt, record.values.tolist()) == (45000, [[7, 7]] * 4)


@pytest.mark.parametrize(("rows", "columns"), [(10**9, 1), (10**6, 9000), (2, 10**9), (10**7, 2)])
def test_ods_repeats_are_held_to_the_limits(rows, columns):
    with pytest.raises(st.InputError, match="the limit is"):
        read(ods_of((f't:number-rows-repeated="{rows}"', ods_number(1, columns))))


def test_xlsx_cells_far_apart_are_held_to_the_limits():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ1000000"] = 1
    book.save(buffer := io.BytesIO())
    with pytest.raises(st.InputError, match="the limit is"):
        read(buffer.getvalue())


def with_formulas(results):
    """XlsxWriter stores the result that it is given, and otherwise 0."""
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["u", "y"])
        sheet.data_validation("A2:A9", {"validate": "integer", "criteria": ">", "value": -1})
        sheet.conditional_format("A2:A9", {"type": "data_bar", "data_bar_2010": True})
        for k, result in enumerate(results):
            sheet.write(k + 1, 0, k)
            sheet.write_formula(k + 1, 1, f"=2*A{k + 2}", None, result)
    return buffer.getvalue()


@pytest.mark.filterwarnings("error")
def test_formulas_give_their_stored_results():
    assert_array_equal(read(with_formulas([0, 2, "#N/A", 6])).values[:, 1], [0, 2, np.nan, 6])


def test_formulas_without_true_results_are_refused_wherever_they_are():
    late = [[k % 7, 1.5 if k < 1500 else f"=A{k + 2}"] for k in range(1510)]
    quoted = [[k, f'=IF(A{k + 2}="",0,1)'] for k in range(9)]
    for content, row in [
        (with_formulas([0] * 9), 2),
        (workbook(Data=[["u", "y"], *late]), 1502),
        (workbook(Data=[["u", "y"], *quoted]), 2),
        (xls(Data=[["u", "y"], *late[:9], [3, xlwt.Formula("2*A11")]]), 11),
    ]:
        with pytest.raises(st.InputError, match=f"row {row} has a formula.*ignore='y'"):
            read(content)
        assert read(content, ignore="y").names == ["u"]
    with pytest.raises(st.InputError, match="row 1 has a formula"):
        read(ods_of(*[("", ods_number(k), 't:formula="of:=2*[.A1]"') for k in range(5)]))


def test_formulas_around_the_data_need_no_results():
    rows = [["=TODAY()"], [], NAMES, *ROWS, ["Total", "=SUM(B4:B7)", "=SUM(C4:C7)"]]
    assert_array_equal(read(workbook(Data=rows)).values, ROWS)
