from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from tests.io.reading import notes, read

NAN = np.nan


def stamped(stamps, name="time", values=None, **options):
    values = 10 * np.arange(len(stamps)) if values is None else values
    rows = "".join(f"{stamp};{value}\n" for stamp, value in zip(stamps, values, strict=True))
    return read(f"{name};y\n{rows}", **options)


def on_grid(record, **options):
    return record.regular(**options).select("y")[:, 0]


@pytest.mark.parametrize(
    ("name", "first", "step", "dt"),
    [
        ("Time", 0, 0.1, 0.1),
        ("t", -5, 2, 2),
        ("Time (ms)", 0, 20, 0.02),
        ("time_us", 0, 500, 5e-4),
        ("t [min]", 0, 0.5, 30),
        ("Zeit t / s", 0, 0.25, 0.25),
        ("millis", 7, 10, 0.01),
        ("ElapsedTime", 0, 3, 3),
        ("timestamp", 1.7e9, 0.01, 0.01),
        ("time (ms)", 1.7e9, 0.25, 0.25),
        ("time (us)", 1.7e9, 62.5, 62.5e-6),
        ("timestamp", 1_700_000_000_000, 50, 0.05),
        ("timestamp", 1_700_000_000_000_000_000, 10**8, 0.1),
        ("date", 45000, 1 / 1440, 60),
    ],
)
def test_period_of_numeric_stamps(name, first, step, dt):
    assert stamped([first + step * k for k in range(20)], name).dt == pytest.approx(dt, rel=1e-12)


@pytest.mark.parametrize(
    "content",
    ["T,y\n20,1\n21,2\n21.5,1\n21.7,0\n", "x,y\n0,1\n1,2\n2,1\n", "rise time,y\n3,1\n1,2\n2,1\n"],
)
def test_signals_are_not_taken_for_time(content):
    record = read(content)
    assert record.dt is None
    assert record.regular() is record


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y-%m-%d %H:%M:%S+01:00",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M:%S",
        "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%d/%m/%y %H:%M:%S:000",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M:%S",
        "%I:%M:%S %p",
        "%M:%S.5",
        "%d/%m/%Y;%H:%M:%S",
    ],
)
def test_dates_across_midnight(layout):
    start = datetime(2024, 2, 3, 23, 59, 54)
    stamps = [(start + timedelta(seconds=2 * k)).strftime(layout) for k in (0, 1, 2, 3, 4, 6)]
    record = stamped(stamps, "day;when" if ";" in layout else "when")
    assert (record.names, record.dt) == (["y"], 2)
    assert_array_equal(on_grid(record), [0, 10, 20, 30, 40, NAN, 50])


def test_stamps_with_a_space_among_spaces():
    record = read("time u y\n" + "".join(f"2024-01-05 10:00:0{k} 1 {k}\n" for k in (0, 2, 4)))
    assert (record.names, record.dt) == (["u", "y"], 2)


def test_change_of_utc_offset_is_no_gap():
    stamps = ["2024-03-31T01:00+01:00", "2024-03-31T01:30+01:00", "2024-03-31T03:00+02:00"]
    assert_array_equal(stamped(stamps).time, [0, 1800, 3600])


def test_day_or_month_first_has_to_be_settled():
    stamps = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(st.InputError, match=r"line 3.*date_format='day-first'"):
        stamped(stamps)
    assert stamped(stamps, date_format="day-first").dt == 86400
    assert stamped(stamps, time=False).dt is None


def test_dates_in_a_given_format():
    assert stamped(["10h00", "10h05", "10h10"], date_format="%Hh%M").dt == 300
    digits = [20240101105958, 20240101105959, 20240101110000]
    assert stamped(digits, time=0, date_format="%Y%m%d%H%M%S").dt == 1


def test_unreadable_date_names_its_line():
    with pytest.raises(st.InputError, match="line 3: '2024-13-45'"):
        stamped(["2024-01-01", "2024-13-45", "2024-01-03"])


@pytest.mark.parametrize(
    ("line", "dt"),
    [
        ("# dt = 0.02", 0.02),
        ("Sample rate: 2 kHz", 5e-4),
        ("Sampling frequency (Hz),50", 0.02),
        ("Sample Interval,10,ms", 0.01),
        ("Abtastzeit: 0,5 s", 0.5),
        ("% gain=3, Ts=0.1", 0.1),
        ("fs 250", 0.004),
        ("Frequency: 50 Hz", None),
        ("Sample time: 10:30:00", None),
    ],
)
@pytest.mark.parametrize("separator", [",", " "])
def test_period_in_the_header(line, dt, separator):
    assert read(f"{line}\n" + "u,y\n1,2\n0,3\n1,1\n".replace(",", separator)).dt == dt


def test_rate_beside_the_data():
    assert read("u,y,fs\n0,1,20\n1,2,\n0,4,\n").dt == 0.05
    assert read("u,y,dt\n0,1,0.2\n1,2,0.2\n0,4,0.2\n").dt == 0.2


def test_header_that_contradicts_the_stamps_warns():
    with pytest.warns(st.DataWarning, match="stamps are used"):
        assert read("dt: 0.5 s\ntime (s),y\n0,1\n1,2\n2,4\n").dt == 1


def test_given_period_overrules_the_file_but_keeps_its_gaps():
    record = stamped([0, 10, 20, 40], dt=0.01)
    assert record.dt == 0.01
    assert_array_equal(on_grid(record), [0, 10, 20, NAN, 30])


@pytest.mark.parametrize("accumulates", [False, True])
@pytest.mark.parametrize("rows", [12, 2000])
def test_small_jitter_is_accepted(rng, accumulates, rows):
    jitter = rng.uniform(-0.1, 0.1, rows)
    record = stamped(0.1 * (np.arange(rows) + (jitter.cumsum() if accumulates else jitter)))
    assert record.dt == pytest.approx(0.1, rel=0.2 / np.sqrt(rows))
    assert len(on_grid(record)) == rows


@pytest.mark.parametrize("lost", [0.01, 0.3])
@pytest.mark.parametrize("jitter", [0, 0.05])
def test_skipped_stamps_become_missing_samples(rng, lost, jitter):
    kept = np.flatnonzero(rng.random(600) > lost)
    kept[300:] += 500
    record = stamped(0.02 * (kept + rng.uniform(-jitter, jitter, len(kept))), values=kept)
    assert len(record.values) == len(kept)
    assert record.dt == pytest.approx(0.02, rel=1e-4)
    placed = on_grid(record)
    assert_array_equal(np.flatnonzero(~np.isnan(placed)), kept - kept[0])


@pytest.mark.parametrize(
    ("stamps", "expected", "note"),
    [
        ([0, 1, 2, 2, 3, 4], [0, 10, 30, 40, 50], "last value"),
        ([0, 0, 1, 2, 3, 4], [0, 10, 20, 30, 40, 50], "sample before"),
        ([0, 1, 2, 2, 4, 5, 6], [0, 10, 20, 30, 40, 50, 60], "skipped place"),
        ([4, 3, 2, 0], [30, NAN, 20, 10, 0], "newest"),
        ([0, 1, "", 3, 4], [0, 10, 20, 30, 40], "without a time stamp"),
    ],
)
def test_repeated_reversed_and_absent_stamps(stamps, expected, note):
    record = stamped(stamps)
    assert len(record.values) == len(stamps)
    assert_array_equal(on_grid(record), expected)
    assert note in notes(record)


def test_rows_written_twice_are_merged():
    twice = np.repeat(np.arange(10), 2)
    assert_array_equal(on_grid(stamped(twice, values=twice**2)), np.arange(10) ** 2)


def test_clock_coarser_than_the_sampling_loses_no_row():
    with pytest.warns(st.DataWarning, match="coarser"):
        record = stamped(np.arange(2, 42) // 4)
    assert (record.dt, len(on_grid(record))) == (0.25, 40)


def test_rounded_stamps_that_look_like_gaps_warn():
    with pytest.warns(st.DataWarning, match=r"rounded.*dt=1\.25"):
        stamped(np.floor(1.25 * np.arange(400)))


@pytest.mark.parametrize("kind", ["random", "faster", "half rate", "growing"])
def test_uneven_time_is_read_but_needs_resampling(rng, kind):
    steps = {
        "random": rng.uniform(0.4, 1.6, 200),
        "faster": np.repeat([1, 0.8], 100),
        "half rate": np.repeat([1, 2], [150, 50]),
        "growing": 1.01 ** np.arange(200),
    }[kind]
    stamps = np.cumsum(steps)
    record = stamped(stamps, values=3 * stamps)
    assert record.dt is None
    with pytest.raises(st.InputError, match=r"uneven.*line \d+.*resample="):
        record.regular()
    regular = record.regular(resample=0.5)
    assert regular.dt == 0.5
    assert_allclose(regular.select("y")[:, 0], 3 * (stamps[0] + 0.5 * np.arange(len(regular.time))))
    assert record.regular(resample=True).dt == pytest.approx(np.median(steps[1:]), rel=0.01)


def test_resampling_does_not_bridge_a_long_gap():
    stamps = np.concatenate([np.arange(30), np.arange(100, 130)])
    resampled = on_grid(stamped(stamps, values=stamps), resample=1.0)
    assert_array_equal(np.flatnonzero(~np.isnan(resampled)), stamps)


def test_resampling_to_a_longer_period_does_not_alias():
    stamps = np.arange(101)
    resampled = on_grid(stamped(stamps, values=5 + (-1) ** stamps), resample=4)
    assert_allclose(resampled[1:-1], 5)


def test_time_that_goes_back_is_refused_even_for_resampling():
    for resample in (False, 1.0):
        with pytest.raises(st.InputError, match="goes back at line 5"):
            stamped([0, 1, 2, 0, 1, 2]).regular(resample=resample)


@pytest.mark.parametrize("far", [1e9, 1e18, 1e300])
def test_far_stamp_creates_no_rows(far):
    record = stamped([0, 1, 2, 3, far])
    with pytest.raises(st.InputError, match=r"line 6, too many"):
        record.regular()
    with pytest.raises(st.InputError, match="would turn 5 rows"):
        record.regular(resample=1)


@pytest.mark.parametrize("layout", ["%d/%m/%Y %H:%M:%S.%f", "%m/%d/%Y %H:%M", "%H:%M:%S.%f"])
def test_stamps_of_one_width_agree_with_padded_ones(layout):
    start = datetime(2023, 12, 31, 23, 57, 0, 250_000)
    stamps = [(start + timedelta(minutes=k)).strftime(layout) for k in range(6)]
    for cells in (stamps, [*stamps[:3], stamps[3] + " ", *stamps[4:]]):
        assert_array_equal(stamped(cells).time, 60 * np.arange(6))
