"""WAV, TDMS, UFF, Parquet and JSON, each written by another program than ours."""

import io
import json
import sys
import warnings
import wave

import numpy as np
import pandas as pd
import pytest
import pyuff
import scipy.io.wavfile
from nptdms import ChannelObject, TdmsWriter
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from sysid_stls.io import _limits
from tests.io.reading import notes, read
from tests.io.test_workbook import xls

# No library may warn through us, but pyuff's writer leaves its files open.
pytestmark = pytest.mark.filterwarnings("error", "ignore:unclosed file:ResourceWarning")

VALUES = np.random.default_rng(0).integers(-100, 100, (50, 2)) / 128
U, Y = VALUES.T
FRAME = pd.DataFrame({"time": 0.5 * np.arange(50), "u": U, "y": Y})
DATED = FRAME[["u", "y"]].set_index(pd.date_range("2024", periods=50, freq="500ms", tz="CET"))


def wav(width=2):
    whole = (VALUES * 2 ** (8 * width - 1) + 128 * (width == 1)).astype("<i4")
    with wave.open(file := io.BytesIO(), "wb") as writer:
        writer.setparams((2, width, 8000, 0, "NONE", ""))
        writer.writeframes(whole.view("u1").reshape(-1, 4)[:, :width].tobytes())
    return file.getvalue()


def tdms(*channels):
    channels = channels or [("Run", "u", U, {}), ("Run", "y", Y, {})]
    with TdmsWriter(file := io.BytesIO()) as writer:
        for half in slice(25), slice(25, None):
            writer.write_segment([ChannelObject(g, n, x[half], p) for g, n, x, p in channels])
    return file.getvalue()


def parquet(frame=FRAME):
    return frame.to_parquet()


@pytest.fixture
def uff(tmp_path):
    def write(*functions, binary=0):
        common = {
            **{"type": 58, "binary": binary, "func_type": 1, "x": 0.001 * np.arange(50)},
            **{"rsp_ent_name": "NONE", "rsp_node": 1, "rsp_dir": 3, "abscissa_spacing": 1},
            **{"ref_ent_name": "NONE", "ref_node": 0, "ref_dir": 0, "id1": "NONE"},
            **{"abscissa_spec_data_type": 17, "ordinate_spec_data_type": 12},
            **{"orddenom_spec_data_type": 0, "ordinate_axis_lab": "Accel"},
            **{"ordinate_axis_units_lab": "g", "data": U},
        }
        (path := tmp_path / "test.uff").unlink(missing_ok=True)
        for function in functions or [{}]:
            pyuff.UFF(str(path)).write_sets(common | function, "add")
        return path.read_bytes()

    return write


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_gives_fractions_of_full_scale(width):
    record = read(wav(width))
    assert record.dt == 1 / 8000
    assert_array_equal(record.values, VALUES)


def test_wav_with_floats_other_chunks_or_no_end():
    scipy.io.wavfile.write(file := io.BytesIO(), 44100, np.linspace(0, 3, 50, dtype="f4"))
    ramp = read(file.getvalue())
    assert (ramp.dt, ramp.values.max()) == pytest.approx((1 / 44100, 3), rel=1e-14)
    assert_array_equal(read(wav()[:12] + b"bext\3\0\0\0abc\0" + wav()[12:]).values, VALUES)
    with pytest.warns(st.DataWarning, match="cut short"):
        assert_array_equal(read(wav()[:-6]).values, VALUES[:-2])


def test_tdms_channels_are_scaled_and_timed():
    timing = {"wf_increment": 0.02, "wf_start_offset": 0.0}
    scaling = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear", "unit_string": "N"}
    scaling |= {"NI_Scale[0]_Linear_Slope": 3.0, "NI_Scale[0]_Linear_Y_Intercept": 1.0}
    record = read(tdms(("G", "Dev1/ai0", U, timing), ("G", "F, x", Y[:48], timing | scaling)))
    assert (record.names, record.units, record.dt) == (["Dev1/ai0", "F, x"], ["", "N"], 0.02)
    assert_allclose(record.values, np.c_[U, [*(3 * Y[:48] + 1), np.nan, np.nan]])
    stamps = np.datetime64("2024-01-01", "us") + np.arange(50) * np.timedelta64(250, "ms")
    assert read(tdms(("G", "Time", stamps, {}), ("G", "u", U, {"wf_increment": 1.0}))).dt == 0.25


def test_tdms_runs_and_rates_are_not_mixed():
    runs = tdms(("Run 1", "u", U, {}), ("Run 2", "u", Y, {}))
    with pytest.raises(st.InputError, match="records 'Run 1', 'Run 2'"):
        read(runs)
    assert_array_equal(read(runs, variable="run 2").values.ravel(), Y)
    rates = tdms(("G", "u", U, {"wf_increment": 0.1}), ("G", "y", Y, {"wf_increment": 0.2}))
    with pytest.raises(st.InputError, match=r"differ in their periods.*variable='G\.u'"):
        read(rates)
    assert read(rates, variable="y").dt == 0.2
    late = {"wf_increment": 0.1, "wf_start_offset": 2.0}
    with pytest.warns(st.DataWarning, match="begin at different times"):
        read(tdms(("G", "u", U, {"wf_increment": 0.1}), ("H", "y", Y, late)))


@pytest.mark.parametrize("binary", [0, 1])
def test_uff_time_responses(uff, binary):
    force = {"data": Y, "ordinate_axis_lab": "Force", "ordinate_axis_units_lab": "N"}
    record = read(uff({}, force, binary=binary))
    assert (record.names, record.units, record.dt) == (["Accel", "Force"], ["g", "N"], 0.001)
    assert_allclose(record.values, VALUES)
    assert read(uff({}, {"rsp_node": 2, "rsp_dir": -1})).names == ["Accel 1+Z", "Accel 2-X"]


def test_uff_frequency_responses_are_a_record_of_their_own(uff):
    spectrum = {"func_type": 4, "abscissa_spec_data_type": 18, "x": 2.0 * np.arange(50)}
    content = uff({}, spectrum | {"data": U + 1j * Y})
    with pytest.raises(st.InputError, match="records 'record0', 'record1'"):
        read(content)
    record = read(content, variable="record1")
    assert (record.names, record.dt) == (["Frequency", "Accel"], None)
    assert_allclose(record.values, np.c_[2 * np.arange(50), U + 1j * Y])


def test_a_column_that_begins_with_minus_one_is_no_uff():
    assert read("    -1\n    58\n     3\n    -1\n").values.shape == (4, 1)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("time"),
        FRAME.set_index(FRAME.index.delete(3).append(pd.Index([77]))),
        DATED,
        DATED.tz_localize(None).to_period("500ms"),
        DATED.set_index(DATED.index - DATED.index[9]),
        DATED.reset_index(names="when").astype({"when": str, "u": "Float32"}),
    ],
    ids=["plain", "index", "row numbers", "dates", "periods", "durations", "text"],
)
def test_parquet_tables(frame):
    record = read(parquet(frame))
    assert (record.dt, [name for name in record.names if name != "time"]) == (0.5, ["u", "y"])
    assert_array_equal(record.select(["u", "y"]), VALUES)


def test_parquet_with_tags_nulls_and_nested_values():
    long = FRAME.melt("time", var_name="tag").sort_values("time", kind="stable", ignore_index=True)
    assert_array_equal(read(parquet(long)).select(["u", "y"]), VALUES)
    odd = {"on": [True, None, False], "p": [{"x": 1.5}] * 3, "list": [[1, 2]] * 3}
    record = read(parquet(pd.DataFrame(odd)))
    assert record.names == ["on", "p.x"]
    assert_array_equal(record.values[:, 0], [1, np.nan, 0])


ROWS = FRAME.to_numpy().tolist()
JSON_TABLES = {
    **{o: FRAME.to_json(orient=o) for o in ("records", "columns", "index", "split", "table")},
    **{f"dated {o}": DATED.to_json(orient=o, date_format="iso") for o in ("columns", "split")},
    "lines": FRAME.to_json(orient="records", lines=True).replace("\n", "\nready\n", 1),
    "rows under names": json.dumps([list(FRAME), *ROWS], indent=1),
    "columns and settings": json.dumps({"fs": 2, "pid": [1, 2], "u": [*U], "y": [*Y]}),
    "nested": json.dumps({"log": [{"t": t, "a": {"u": u, "y": y}} for t, u, y in ROWS], "v": 3}),
}


@pytest.mark.parametrize("text", JSON_TABLES.values(), ids=JSON_TABLES)
def test_json_tables(text):
    record = read(text)
    assert record.dt == 0.5
    assert_array_equal(record.select(["u", "y"]), VALUES)


def test_a_series_in_json():
    record = read(DATED.u.to_json(date_format="iso"))
    assert record.dt == 0.5
    assert_array_equal(record.values.ravel(), U)


def test_the_runs_of_a_wpilib_log():
    rows = [[*row, 0] for row in ROWS]
    log = {"fast-forward": rows[:4], "slow-forward": rows, "test": "Simple", "units": "Radians"}
    with pytest.raises(st.InputError, match="tables 'fast-forward', 'slow-forward'"):
        read(json.dumps(log))
    record = read(json.dumps(log), variable="slow-forward")
    assert (record.names, record.dt) == (["time", "voltage", "position", "velocity"], 0.5)
    assert "unitsPerRotation" in notes(record)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[1, 2], [3], [5, 6]]", "row 2 has 1 values"),
        ('{"u": [1, 2, 3], "y": [4, 5]}', "2 to 3 values"),
        ('{"u": [1, 2, "oops", 4, 5]}', "row 3: 'oops'"),
        ('{"a":' * 50 + "1" + "}" * 50, "nested"),
        ("[" * 10**5, "damaged"),
    ],
    ids=range(5),
)
def test_bad_json_is_refused(text, message):
    with pytest.raises(st.InputError, match=message):
        read(text)


def test_text_that_begins_as_json_does_is_still_text():
    assert read("[Header]\nu,y\n1,2\n3,4\n5,7\n").names == ["u", "y"]
    assert read("[1],u,y\n[2],1,2\n[3],3,4\n[4],5,7\n").names == ["u", "y"]


def test_a_line_of_json_that_is_cut_short_is_left_out():
    with pytest.warns(st.DataWarning, match="line 50"):
        assert len(read(FRAME.to_json(orient="records", lines=True)[:-9]).values) == 49


def test_files_cut_short(uff):
    for content in uff(), uff(binary=1), parquet(), FRAME.to_json().encode():
        with pytest.raises(st.InputError, match="damaged"):
            read(content[:-100])
    with pytest.warns(st.DataWarning, match="cut short"):
        read(tdms()[:-16])


def test_the_limits_hold_for_every_format(uff, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_VALUES", 40)
    for content in wav(), tdms(), uff(), parquet(), FRAME.to_json(), xls(Data=ROWS):
        with pytest.raises(st.InputError, match="limit"):
            read(content)


def test_a_missing_library_names_the_extra(uff, monkeypatch):
    files = {"nptdms": tdms(), "pyuff": uff(), "pyarrow.parquet": parquet(), "xlrd": xls(A=ROWS)}
    for module, content in files.items():
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(st.InputError, match=r"pip install 'sysid-stls\[formats\]'"):
            read(content)


def test_no_reader_switches_warnings_off_even_for_a_moment(uff, monkeypatch):
    """Libraries restore the filters afterwards, but two threads can restore each other's."""
    clock = "time,y\n" + "".join(f"9:00:{k:02}.5 pm,{k % 7}\n" for k in range(9))
    dates = "time,y\n" + "".join(f'"2024-01-01 09:00:0{k},5",{k % 7}\n' for k in range(9))
    files = clock, dates, wav(), tdms(), uff(), parquet(DATED), FRAME.to_json(), xls(Data=ROWS)
    actions = []
    for content in files:
        read(content)  # late imports may set filters for good
    monkeypatch.setattr(warnings, "simplefilter", lambda action, *_, **__: actions.append(action))
    for content in files:
        read(content)
    assert "ignore" not in actions
