import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sysid_stls as st
from sysid_stls.io.text import _bulk
from tests.io.reading import notes, read

NAN = np.nan
HEADER = "time,u,y\n"
BODY = "0,1.5,-2\n0.5,2,0.25\n1,0,3.75\n1.5,1,1200.5\n"
CLEAN = HEADER + BODY
VALUES = [[0, 1.5, -2], [0.5, 2, 0.25], [1, 0, 3.75], [1.5, 1, 1200.5]]
SPACED = BODY.replace(",", " ")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(text, pattern):
    return "".join(pattern.format(line, index) + "\n" for index, line in enumerate(text.split()))


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Prüfstand 20 °C\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(log=CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "runs of tabs": CLEAN.replace(",", "\t\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "tabs and spaces": "time u y\n" + each_line(BODY, "{}").replace(",", " \t "),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": each_line(GERMAN, '"{}"').replace(";", '","'),
    "quoted lines": each_line(CLEAN, '"{}"'),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "fortran exponent": CLEAN.replace("1200.5", "1.2005D+03"),
    "minus sign": CLEAN.replace("-", "−"),
    "separator line": "sep=;\n" + GERMAN,
    "title": "Pump test\n\n" + CLEAN,
    "padded title": "Pump test,,\n,,\n" + CLEAN,
    "numeric title": "2024\n" + CLEAN,
    "date title": "2024-03-01 10:00:00\n" + CLEAN,
    "settings": "Device,DAQ 6008\nChannels,3\nRange,-10,10\nOperator:,A. N.\n" + CLEAN,
    "long preamble": "".join(f"Setting {k}: {k}\n" for k in range(300)) + CLEAN,
    "long list of settings": "".join(f"key{k},{k}\n" for k in range(300)) + CLEAN,
    "blank above units": "Run of today\ntime u y\n\ns V V\n" + SPACED,
    "sizes": "4,3\n" + CLEAN,
    "single quotes": each_line(CLEAN, "'{}'").replace(",", "','"),
    "section mark": "[Header]\nVersion=2\n[Data]\n" + CLEAN,
    "comments": "# made by logger 2\n# 1,2,3\n" + CLEAN,
    "commented names": "# time,u,y\n" + BODY,
    "commented names and spaces": "% Run 7\n% time u y\n" + SPACED,
    "names with commas above spaces": "# time, u, y\n" + SPACED,
    "comment among the data": CLEAN.replace("1,0,", "# valve opened, 3 s\n1,0,"),
    "units": HEADER + "s,V,m/s\n" + BODY,
    "units in brackets": HEADER + "[s],[-],[furlong]\n" + BODY,
    "units with a one": HEADER + "s,1,V\n" + BODY,
    "dashes for units": HEADER + "-,-,-\n" + BODY,
    "rule": "time u y\n---- - ---\n" + SPACED,
    "group names": ",Drive,Drive\n" + CLEAN,
    "four header rows": "TOA5,st,CR1000,12,v3\n" + HEADER + "TS,V,degC\n,Smp,Smp\n" + BODY,
    "blank after names": HEADER + "\n" + BODY,
    "blank rows": CLEAN.replace("1,0,", "\n  \n,,\n1,0,") + "\n,,\n",
    "trailing separators": each_line(CLEAN, "{},"),
    "trailing separators in data only": HEADER + each_line(BODY, "{},"),
    "leading separators": each_line(CLEAN, ",{}"),
    "text column": each_line(CLEAN, "run A{1},{0}"),
    "text with separators": each_line(CLEAN, '{},"a, b\nc"'),
    "text with numbers and tabs": each_line(CLEAN, "{},run 12").replace(",", "\t"),
    "labels like comments": "id," + HEADER + each_line(BODY, "#a{1},{0}"),
    "rare remark": CLEAN.replace("3.75", "3.75,valve stuck"),
    "footer": CLEAN + "\nEnd of log\nSamples,4\n",
    "totals": CLEAN + "Total,4.5,1202.5\n",
    "units in cells": "time,u,y\n0,1.5 V,-2\n0.5,2 V,0.25\n1,0 V,3.75\n1.5,1 V,1200.5\n",
    "settings beside": "time,u,y,,Gain,2\n" + BODY.replace("-2", "-2,,Mode,fast"),
}


@pytest.mark.parametrize("content", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_saved_forms_read_like_the_clean_file(content):
    record = read(content)
    assert record.names == ["time", "u", "y"]
    assert_array_equal(record.values, VALUES)
    assert record.dt == 0.5


@pytest.mark.parametrize(
    "above", ["", "Pump test\n", "# a note\n", "Gain: 2\n", "gain = 2\n" * 3, "Gain,2\n"]
)
@pytest.mark.parametrize("body", [BODY, SPACED])
def test_without_a_header_the_first_row_is_data(above, body):
    record = read(above + body)
    assert record.names == ["column0", "column1", "column2"]
    assert_array_equal(record.values, VALUES)
    assert record.dt == 0.5


@pytest.mark.parametrize(
    "word", ["", " ", "NaN", "nan", "NA", "N/A", "n/a", "#N/A", "null", "?", "--", "#DIV/0!", "."]
)
@pytest.mark.parametrize("header", ["", "a,b\n"])
def test_missing_values_keep_their_rows(word, header):
    record = read(f"{header}{word},5\n2,{word}\n1,7\n{word},3\n")
    assert_array_equal(record.values, [[NAN, 5], [2, NAN], [1, 7], [NAN, 3]])


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("y\n3\n1\n2\n", ["y"], [[3], [1], [2]]),
        ("y\n3,5\n1\n2,05\n", ["y"], [[3.5], [1], [2.05]]),
        ("0,10 100,25\n0,5 200,5\n", None, [[0.1, 100.25], [0.5, 200.5]]),
        ("3,5\n1,2\n", ["column0", "column1"], [[3, 5], [1, 2]]),
        ("a,b\n1,2\n", ["a", "b"], [[1, 2]]),
        ("a,b\nnan,nan\n1,2\nnan,nan\n", ["a", "b"], [[NAN, NAN], [1, 2], [NAN, NAN]]),
        ("a\tb\tc\n1\t\t3\n4\t5\t6\n", ["a", "b", "c"], [[1, NAN, 3], [4, 5, 6]]),
        ("a\tb\tc\n1\t\t3\n4\t\t6\n", ["a", "b", "c"], [[1, NAN, 3], [4, NAN, 6]]),
        ("a,b\n1,2\n3,4\n5\n6\n", ["a", "b"], [[1, 2], [3, 4], [5, NAN], [6, NAN]]),
        ("a,a,\n1,2,3\n", ["a", "a_1", "column2"], [[1, 2, 3]]),
        (",0,1\n0,5,6\n1,7,8\n", ["column0", "0", "1"], [[0, 5, 6], [1, 7, 8]]),
        ("t,1,2\n0,5,6\n1,7,8\n", ["t", "1", "2"], [[0, 5, 6], [1, 7, 8]]),
        ('"u","y"\n"1",5,6\n"2",7,8\n"3",9,1\n', ["column0", "u", "y"], None),
        ("Time (s) Flow rate  U [V]\n0 1 2\n".replace("Flow rate ", "Q"), None, [[0, 1, 2]]),
        ("Time (s)  Flow rate\n0 1\n1 2\n", ["Time (s)", "Flow rate"], [[0, 1], [1, 2]]),
        ('"Flow\n(l/s)",y\n1,2\n', ["Flow (l/s)", "y"], [[1, 2]]),
        ("a;b\n1,234;5\n2,500;6\n", ["a", "b"], [[1.234, 5], [2.5, 6]]),
        ("on,y\ntrue,1\nFALSE,2\n,3\n", ["on", "y"], [[1, 1], [0, 2], [NAN, 3]]),
        ("z\n(1+2j)\n3-4i\n", ["z"], [[1 + 2j], [3 - 4j]]),
        ("y\n0.1234567890123456789\n1e-320\n", ["y"], [[0.1234567890123456789], [1e-320]]),
    ],
)
def test_small_and_odd_tables(content, names, values):
    record = read(content)
    assert names is None or record.names == names
    if values is not None:
        assert_array_equal(record.values, values)


LONG = "a,b\n" + "1,2\n" * 1500


@pytest.mark.parametrize(
    ("content", "message", "options", "shape"),
    [
        ("a,b\n1,2\n3,ERR\n5,6\n", "line 3: 'ERR' in column 'b'", {"missing": "ERR"}, (3, 2)),
        ("a,b\n1,x7\n3,4\n5,6\n", "line 2: 'x7' in column 'b'", {"ignore": "b"}, (3, 1)),
        (LONG + "\n\n3,ERR\n1,2\n", "line 1504: 'ERR'", {"missing": "ERR"}, (1502, 2)),
        ("a,b\n1,2\n3,4\nERR,ERR\n", "line 4: 'ERR'", {"skip_footer": 1}, (2, 2)),
        ('a,b\n"1,234",2\n"2,500",3\n', "line 2: in '1,234'", {"decimal": ","}, (2, 2)),
        ("a;b\n1.234;2,5\n2.500;3\n", "line 2: in '1.234'", {"decimal": "."}, None),
        ("a,b\nERR,ERR\n1,2\n3,4\n", "line 2: 'ERR'", {"missing": "ERR"}, (3, 2)),
        ("y\n1\n2\nERR\n", "line 4: 'ERR'", {"missing": "ERR"}, (3, 1)),
        ("x5,2.5,3,\n1,2,3,4\n4,5,6,7\n", "line 1 has both", {"header": True}, (2, 4)),
        ("1,2,3,4\n4,5,6,7\nx5,2,3,\n", "line 3: 'x5'", {"missing": "x5"}, (3, 4)),
        ("a,b\nNaN,odd\n1,2\n3,4\n", "line 2: 'odd'", {"missing": "odd"}, (3, 2)),
        ("0,x,x\n1,2,3\n4,5,6\n", "line 1 has both", {"header": True}, (2, 3)),
        ("y\n1,5\n2,25\n", "line 2: '1,5' could be one", {"decimal": ","}, (2, 1)),
        ("1.5,x,2\n1,2,3\n4,5,6\n", "line 1 has both", {"header": True}, (2, 3)),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n", "line 3 has 2 of 3", {"pad_rows": True}, (3, 3)),
        ("1 2 3\n1 2 3\n4 5\n7 8 9\n", "line 3 has 2 of 3", {"pad_rows": True}, (4, 3)),
        (LONG + "3\n1,2\n", "line 1502 has 1 of 2", {"pad_rows": True}, (1502, 2)),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1 has 2 names", {"skip_rows": 1}, (2, 4)),
        ("a,b\n1,2\n3,4\na,b\n5,6\n7,8\n", "line 4: .* repeats", {"skip_rows": 3}, (2, 2)),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_ambiguity_names_the_line_and_the_option_that_settles_it(content, message, options, shape):
    with pytest.raises(st.InputError, match=message) as caught:
        read(content)
    assert f"{next(iter(options))}=" in str(caught.value)
    if shape:
        assert read(content, **options).values.shape == shape


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("a,b\n", "no rows of numbers"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("1,2\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("1,2\n1,2\n6,7\n3,4,5\n", "line 4 has 3 cells"),
        (LONG + "3,4,5\n1,2\n", "line 1502 has 3 cells"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z"\n7,8,w\n', "line 2 opens a quote"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', "line 2 opens a quote"),
        ("u,y\n1 V,1\n2 V,2\n3 mV,3\n", "line 4: '3 mV'"),
        (bytes(range(256)) * 4, "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"\.xls"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (zipped(a=CLEAN, b=CLEAN), "unpack it"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_broken_files_are_refused(content, message):
    with pytest.raises(st.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "options", "rows"),
    [
        ("a,b\n1,2\n3,4\n5", "cut off: line 4", {"skip_footer": 1}, 2),
        ("a,b\n1,2\n3,4\nfoo,bar\n", "below the data", {"skip_footer": 1}, 2),
        ("a,b\n1,2\n3,4\n1,1\n0,3\n,10\n", "sums", {"skip_footer": 1}, 4),
        ("".join(f"{k * k},1\n" for k in range(20)), "rises like time", {"time": False}, 20),
        ("a,b\n1,2\n,\n5,6\n", "empty line 3", {"missing": ""}, 3),
        ("a,b\n1,2\n3,-9999\n5,6\n", "-9999 in 1 row, first at line 3", {"missing": -9999}, 3),
        ("a,b\n1,2\n3,OVL\n5,OVL\n", "'OVL' at line 3", {"missing": "ovl"}, 3),
        ("ток,b\n1,2\n".encode("cp1251"), "not UTF-8", {"encoding": "cp1251"}, 1),
    ],
)
def test_doubts_warn_until_an_option_settles_them(content, message, options, rows):
    with pytest.warns(st.DataWarning, match=message):
        read(content)
    assert read(content, **options).values.shape == (rows, 2)


def test_notes_say_how_the_file_was_read():
    said = notes(read(("Title\n" + GERMAN.replace("y\n", "y\ns;V;V\n") + "End\n").encode("utf-16")))
    for fact in ("UTF-16", "semicolons", "Names are from line 2", "Units are from line 3"):
        assert fact in said
    for fact in ("'Title'", "'End'", "decimal mark is a comma", "Time is column 'time'"):
        assert fact in said


def test_oscilloscope_with_its_increment_in_the_row_of_units():
    record = read("CH1,CH2,Start,Increment,\nVolt,Volt,-1e-3,2e-6\n1,2,\n3,4,\n5,7,\n")
    assert (record.names, record.units, record.dt) == (["CH1", "CH2"], ["Volt", "Volt"], 2e-6)
    assert_array_equal(record.values, [[1, 2], [3, 4], [5, 7]])


def test_oscilloscope_with_its_settings_left_of_the_data():
    settings = ["Record Length,20", "Sample Interval,2e-3", ",", "Source,CH1", *[","] * 16]
    record = read("".join(f"{s},,{0.002 * k:.3f},{k % 3},\n" for k, s in enumerate(settings)))
    assert_array_equal(record.select(4)[:, 0], np.arange(20) % 3)
    assert record.values.shape == (20, 2)
    assert record.dt == 0.002


def test_serial_monitor_with_its_own_stamps():
    record = read("".join(f"12:00:01.{k}23 -> 1,{k}\n" for k in range(3)))
    assert_array_equal(record.values, [[1, 0], [1, 1], [1, 2]])
    assert record.dt == 0.1


@pytest.mark.parametrize("remark", ["ok", '"two\nlines"'])
def test_a_long_file_is_parsed_in_pieces_without_loss(monkeypatch, remark):
    monkeypatch.setattr(_bulk, "_PIECE_BYTES", 300)
    monkeypatch.setattr(_bulk, "_BLOCK_BYTES", 7)
    rows = [f"{k},{'?' if k == 250 else -k},{remark}\r\n" for k in range(300)]
    record = read("a,b,c\r\n" + "".join(rows[:280]) + "\r\n" + "".join(rows[280:]))
    assert_array_equal(record.values, [[k, NAN if k == 250 else -k] for k in range(300)])


@pytest.mark.parametrize("row", range(210, 216))
def test_a_long_row_is_caught_at_the_start_of_a_piece(monkeypatch, row):
    monkeypatch.setattr(_bulk, "_PIECE_BYTES", 18)
    with pytest.raises(st.InputError, match=f"line {row + 1} has 3 cells"):
        read("1,2\n" * row + "0,1,2\n" + "1,2\n" * 9)


LABVIEW = (
    "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\n***End_of_Header***\t\n\t\n"
    "Channels\t2\t\nSamples\t2\t2\nY_Unit_Label\tV\tN\nX_Dimension\tTime\tTime\nX0\t0\t0\n"
    "Delta_X\t0,25\t0,25\n***End_of_Header***\t\t\nX_Value\tu\ty\tComment\n"
)


def test_labview_without_stamps():
    record = read(LABVIEW + "\t1,500\t2\tstart\n\t3,000\t4\n\t5,000\t6\n")
    assert (record.names, record.units, record.dt) == (["u", "y"], ["V", "N"], 0.25)
    assert_array_equal(record.select([0, 1]), [[1.5, 2], [3, 4], [5, 6]])


def test_later_labview_segments_with_other_channels_and_units():
    first, again = LABVIEW + "0\t1\t2\n0,25\t3\t4\n", LABVIEW[LABVIEW.index("\t\nChannels") :]
    swapped = again.replace("\tu\ty", "\ty\tu").replace("\tV\tN", "\tN\tmV")
    other = again.replace("\tu\ty", "\tu\tz")
    record = read(first + swapped + "0,5\t6\t5500,0\n" + other + "0,75\t7\t8\n")
    assert (record.names[1:], record.units[1:]) == (["u", "y", "z"], ["V", "N", "N"])
    gap = float("nan")
    assert_array_equal(record.values.T[1:], [[1, 3, 5.5, 7], [2, 4, 6, gap], [gap, gap, gap, 8]])
    with pytest.raises(st.InputError, match=r"line 17 gives 'u' in 'A'"):
        read(first + again.replace("\tV\t", "\tA\t") + "0,5\t5\t6\n")
    with pytest.raises(st.InputError, match="different periods"):
        read(LABVIEW + "\t1\t2\n\t3\t4\n" + again.replace("0,25", "0,5") + "\t5\t6\n")


def test_labview_with_stamps_and_several_segments():
    again = LABVIEW[LABVIEW.index("\t\nChannels") :]
    record = read(LABVIEW + "0\t1\t2\n0,25\t3\t4\n" + again + "0,5\t5\t6\n0,75\t7\t8\n")
    assert_array_equal(record.select(["u", "y"]), [[1, 2], [3, 4], [5, 6], [7, 8]])
    assert record.dt == 0.25


def test_selection_by_name_and_by_position_in_the_file():
    record = read("label, Flow (l/s) ,T,t\na,1,2,5\nb,3,4,4\n")
    for key in ("Flow (l/s)", "  FLOW (L/S)", "flow", 1, np.int64(1)):
        assert_array_equal(record.select(key), [[1], [3]])
    assert_array_equal(record.select(["t", "T"]), [[5, 2], [4, 4]])
    for key, message in [
        (0, "holds text"),
        (4, "from 0 to 3"),
        ("flw (l/s)", "Did you mean"),
        (" t", "could be any"),
        (1.0, "name, or its index"),
    ]:
        with pytest.raises(st.InputError, match=message):
            record.select(key)


def test_record_is_frozen_and_survives_pickling():
    record = pickle.loads(pickle.dumps(read("t,y\n0,1\n1,2\n2,3\n4,5\n")))
    assert not record.values.flags.writeable
    assert len(record.regular().values) == 5
    assert "4 rows, period 1" in repr(record)


@pytest.mark.parametrize(
    "options",
    [
        {"separator": "ab"},
        {"decimal": ";"},
        {"encoding": "nonesuch"},
        {"header": "yes"},
        {"skip_rows": -1},
        {"dt": 0},
        {"time": True},
        {"date_format": "iso"},
        {"sheet": 0},
        {"variable": "x"},
        {"seperator": ";"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(st.InputError, match=next(iter(options))):
        read(CLEAN, **options)


def test_bad_paths(tmp_path):
    (tmp_path / "log.csv").write_text(CLEAN)
    for path, message in [(tmp_path / "lg.csv", "log.csv"), (tmp_path, "folder"), (3, "int")]:
        with pytest.raises(st.InputError, match=message):
            st.read_record(path)
