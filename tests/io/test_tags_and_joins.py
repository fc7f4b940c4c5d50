"""Files that do not have one row for each sample and one column for each signal."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from tests.io.reading import notes, read


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows), ""])


def join(*texts, **options):
    return st.read_record([io.StringIO(text) for text in texts], **options)


@pytest.mark.parametrize("order", ["interleaved", "blocks", "newest first", "shuffled in scan"])
@pytest.mark.parametrize("stagger", [0, 0.03, 3])
@pytest.mark.parametrize("clock", ["time", "t", "dates"])
def test_a_long_table_is_the_wide_one_again(rng, order, stagger, clock):
    wide = rng.normal(size=(25, 3)).round(4)
    rows = [(10 * k + stagger * j, f"FIC{j}.PV", wide[k, j]) for k in range(25) for j in range(3)]
    if order == "blocks":
        rows.sort(key=lambda row: row[1])
    elif order == "newest first":
        rows.reverse()
    elif order == "shuffled in scan":
        rows.sort(key=lambda row: (row[0] // 10, rng.random()))
    if clock == "dates":
        rows = [(pd.Timestamp("2025") + pd.Timedelta(seconds=t), *rest) for t, *rest in rows]
    record = read(table(f"{clock},tag,value", rows)).regular()
    assert record.dt == pytest.approx(10)
    assert_array_equal(record.select([f"FIC{j}.PV" for j in range(3)]), wide)


def test_tags_keep_their_units_switches_and_lost_rows():
    rows = [(k, "pump", "on" if k > 3 else "off", "") for k in range(9)]
    rows += [(k, "room", "unavailable" if k == 2 else 20 + k, "°C") for k in range(9) if k != 5]
    record = read(table("time,entity_id,state,unit", rows))
    assert (record.names, record.units) == (["time", "pump", "room"], ["", "", "°C"])
    assert_array_equal(record.select("pump").ravel(), np.arange(9) > 3)
    assert_array_equal(record.select("room").ravel(), [20, 21, np.nan, 23, 24, np.nan, 26, 27, 28])
    with pytest.raises(st.InputError, match="comes in the units"):
        read(table("time,entity_id,state,unit", [*rows, (9, "room", 80, "°F")]))


def test_numbered_channels_several_values_and_two_tags():
    rows = [(k, channel, k * k + channel, -k) for k in range(9) for channel in (1, 2)]
    record = read(table("time,channel,x,y", rows))
    assert_array_equal(record.select("channel_2.x").ravel(), np.arange(9) ** 2 + 2)
    rows = [(k, d, f, k * k) for k in range(9) for d in "ab" for f in ("in", "out")]
    names = read(table("time,device,field,value", rows)).names
    assert names == ["time", "a.in", "a.out", "b.in", "b.out"]


def test_tags_without_time_and_the_option_either_way():
    text = table("name,value", [(tag, k * k) for k in range(9) for tag in "uy"])
    assert read(text).values.shape == (9, 2)
    assert read(text, pivot=False).values.shape == (18, 1)
    text = table("a,b", [(tag, k * k) for tag in "uy" for k in range(9)])
    assert read(text, pivot="a").names == ["u", "y"]


@pytest.mark.parametrize("name", ["status", "name", "source"])
def test_the_phases_of_a_test_are_no_tags(rng, name):
    rows = [(k, ["idle", "heat", "cool"][k // 20 % 3], rng.normal()) for k in range(120)]
    assert read(table(f"time,{name},value", rows)).names == ["time", "value"]


def test_one_topic_in_each_row(rng):
    u, y = rng.normal(size=(2, 30)).round(4)
    rows = [r for k in range(30) for r in ((k / 10, u[k], ""), (k / 10 + 0.003, "", y[k]))]
    record = read(table("__time,/cmd,/speed", rows))
    assert record.dt == 0.1
    assert_array_equal(record.select(["/cmd", "/speed"]).T, [u, y])


def test_topics_at_unrelated_rates_are_resampled_at_the_faster():
    rows = [(t, 3 * t, "") for t in np.arange(0, 10, 0.1)]
    rows += [(t, "", 5 * t) for t in np.arange(0.004, 10, 0.137)]
    record = read(table("time,a,b", sorted(rows, key=lambda row: row[0])))
    with pytest.raises(st.InputError, match=r"resample=0\.1 "):
        record.regular()
    regular = record.regular(resample=True)
    assert_allclose(regular.select(["a", "b"])[1:-1], np.outer(regular.time[1:-1], [3, 5]))


def test_resampling_allows_for_staggered_stamps():
    rows = [(t, tag, t * t if tag == "a" else 7 * t) for t, tag in enumerate("ab" * 60)]
    regular = read(table("time,tag,value", rows)).regular(resample=True)
    assert_allclose(regular.select("b").ravel()[1:], 7 * regular.time[1:])


def test_files_are_joined_on_time_and_not_by_row():
    first = table("Time (s),V", [(k / 10, k * k) for k in range(20)])
    second = table("Time (ms),V", [(100 * k, -k * k) for k in range(5, 25)])
    record = join(first, second)
    assert (record.names, record.dt) == (["time", "file0.V", "file1.V"], 0.1)
    assert_array_equal(record.values[5:20, 1], -record.values[5:20, 2])
    assert np.isnan(record.values).sum(axis=0).tolist() == [0, 5, 5]
    assert join(first, second, names="t,u,y").names == ["t", "u", "y"]


def test_dates_and_unix_stamps_are_one_clock():
    start = pd.Timestamp("2025-05-20 12:00")
    dated = table("time,u", [(start + pd.Timedelta(seconds=k), k * k) for k in range(20)])
    counted = table("time,y", [(start.value + k * 10**9, k * k) for k in range(3, 20)])
    record = join(dated, counted)
    assert_array_equal(record.select("u")[3:], record.select("y")[3:])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("Time (s),y\n50,1\n51,5\n52,2\n", "share no time"),
        ("time,y\n0,1\n1000,5\n2000,2\n", "time_unit"),
        ("y\n1\n5\n2\n", "no time to be joined on"),
    ],
)
def test_files_that_cannot_be_joined(second, message):
    with pytest.raises(st.InputError, match=message):
        join("Time (s),u\n0,1\n1,5\n2,2\n", second)


@pytest.mark.parametrize("samples", [40, 12_000])
@pytest.mark.parametrize("labelled", [False, True])
def test_signals_in_rows(rng, samples, labelled):
    rows = np.vstack([np.arange(samples) / 100, rng.normal(size=(2, samples)).round(4)])
    labels = [["time"], ["u"], ["y"]] if labelled else [[]] * 3
    text = table("", [[*label, *row] for label, row in zip(labels, rows, strict=True)])[1:]
    record = read(text)
    assert_allclose(record.values, rows.T)
    assert (record.dt, record.names[1]) == (0.01, "u" if labelled else "column1")
    assert "Each row of the file is a signal" in notes(record)


def test_a_wide_table_without_labels_or_time_is_asked_about(rng):
    rows = rng.normal(size=(2, 30)).round(4)
    text = table("", rows)[1:]
    with pytest.warns(st.DataWarning, match="signals_in_rows=True"):
        assert read(text).values.shape == (2, 30)
    assert_array_equal(read(text, signals_in_rows=True, names="u,y").select(["u", "y"]), rows.T)


def test_a_historians_further_columns_and_tags_of_text():
    rows = [
        ("2025-05-20T00:00:00Z", f"2025-05-20T12:00:0{k}Z", tag, value, 192)
        for k in range(9)
        for tag, value in (("u", k * k), ("y", -k * k), ("mode", "AUTO"))
    ]
    record = read(table("_start,_time,_field,_value,quality", rows))
    assert (record.names, record.dt) == (["u", "y"], 1)
    assert_array_equal(record.values[3], [9, -9])


def test_a_time_column_for_each_signal():
    rows = [(k, k * k, k + 3, (k + 3) ** 2) for k in range(20)]
    record = read(table("u time,u value,y time,y value", rows))
    assert_array_equal(record.select("u value")[3:20], record.select("y value")[3:20])
    assert len(read(table("time,u,wall time,y", rows)).values) == 20


def test_the_index_of_a_melted_frame_is_not_its_time(rng):
    wide = pd.DataFrame({"time": np.arange(20) / 2, "u": rng.random(20), "y": rng.random(20)})
    record = read(wide.melt("time").to_csv())
    assert (record.names, record.dt) == (["time", "u", "y"], 0.5)
    assert_allclose(record.values, wide)


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad (sensor failure)"), (192, 24)])
def test_values_of_bad_quality_are_missing(good, bad):
    rows = [(k, tag, k * k + 1, good) for k in range(9) for tag in "uy"]
    rows[7] = (3, "y", 0, bad)
    record = read(table("time,tag,value,quality", rows))
    assert record.names == ["time", "u", "y"]
    assert_array_equal(record.values[3], [3, 10, np.nan])
    assert "first at line 9" in notes(record)


def test_lines_that_begin_with_their_topic():
    rows = [("IMU", 5 * k + 1, k * k, -k * k) for k in range(40)]
    rows += [("CMD", 20 * k, k % 3, 7) for k in range(10)]
    record = read(table("", sorted(rows, key=lambda row: row[1]))[1:])
    assert record.dt == 5
    assert_array_equal(record.select("IMU.1").ravel(), -(np.arange(40) ** 2))
    assert_array_equal(record.select("CMD.0")[::4, 0], np.arange(10) % 3)
    untimed = read("".join(f"valve {k % 3}\nlevel {k * k}\n" for k in range(9)))
    assert_array_equal(untimed.select("level").ravel(), np.arange(9) ** 2)


def test_a_status_at_the_start_of_a_line_is_no_topic(rng):
    rows = [(rng.choice(["OK", "ERR"], p=[0.9, 0.1]), k, k * k) for k in range(200)]
    assert read(table("", rows)[1:]).values.shape == (200, 2)


@pytest.mark.parametrize("form", ["{}: {}", "{} = [{}];", "{}, s, {}"])
def test_labelled_rows_keep_their_first_and_last_samples(rng, form):
    rows = {"t": np.arange(20) / 100, "y": rng.normal(size=20).round(4)}
    text = "".join(form.format(k, ", ".join(map(str, row))) + "\n" for k, row in rows.items())
    assert_array_equal(read(text).select(["t", "y"]).T, list(rows.values()))


def test_a_row_of_dates_is_time():
    dates = pd.date_range("2025", periods=20, freq="min")
    record = read(pd.DataFrame({"y": np.arange(20) ** 2}, dates).T.to_csv())
    assert (record.names, record.dt, len(record.values)) == (["y"], 60, 20)


def test_a_log_that_defines_each_topics_columns_is_refused():
    with pytest.raises(st.InputError, match="ArduPilot"):
        read("FMT, 130, 23, ATT, Qf, TimeUS,Roll\nATT, 1000, 0.5\nATT, 2000, 0.7\n")
