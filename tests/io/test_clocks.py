"""The unit of time, and the names of columns."""

import pytest

import sysid_stls as st
from tests.io.reading import notes, read


def counting(header, first, step):
    others = header.count(",")
    return header + "\n" + "".join(f"{first + step * k}{f',{k * k}' * others}\n" for k in range(9))


@pytest.mark.parametrize(
    ("header", "first", "step", "dt"),
    [
        ("timestamp,xyz[0],xyz[1]", 250_000_000, 4000, 0.004),
        ("timestamp,control[0]", 1_500_000_000, 4000, 0.004),
        ("rosbagTimestamp,cmd", 75 * 10**9, 5 * 10**7, 0.05),
        ("%time,field.data", 75 * 10**9, 5 * 10**7, 0.05),
        ("TimeUS,Roll", 9000, 2500, 0.0025),
        ("#timestamp [ns],w", 1_403_636_579_758_555_392, 5 * 10**6, 0.005),
        ("__time,/cmd", 1_747_742_401, 0.125, 0.125),
    ],
)
def test_loggers_units(header, first, step, dt):
    record = read(counting(header, first, step))
    assert record.dt == pytest.approx(dt, rel=1e-5)
    assert str(record).splitlines()[0].endswith(" s")
    assert not any(record.units[1:])


def test_seconds_and_nanoseconds_in_two_columns():
    rows = "".join(f"{75 + k // 4},{k % 4 * 250_000_000},{k * k}\n" for k in range(20))
    assert read("header.stamp.sec,header.stamp.nanosec,y\n" + rows).dt == 0.25


def test_dates_joined_to_their_clock_by_a_slash():
    assert read("time,y\n" + "".join(f"2025/05/20/12:00:0{k}.5,{k}\n" for k in range(9))).dt == 1


def test_the_unit_is_given():
    text = counting("timestamp,y", 1000, 4000)
    assert read(text).dt == 4000
    assert "time_unit" in notes(read(text))
    assert read(text, time_unit="us").dt == read(text, time_unit="µs").dt == 0.004
    for options in ({"time_unit": "weeks"}, {"time_unit": "us", "dt": 4}):
        with pytest.raises(st.InputError, match="time_unit"):
            read(text, **options)
    with pytest.raises(st.InputError, match="no column of time"):
        read("y\n1\n5\n2\n", time_unit="ms")


def test_names_for_a_file_without_a_header():
    text = "5,0,1\n2,20,4\n7,40,3\n"
    record = read(text, names=["u", "Time (ms)", "y (V)"])
    assert (record.dt, record.units) == (0.02, ["", "ms", "V"])
    record = read(text, names="u,clock,y", time="clock", ignore="u")
    assert (record.names, record.dt) == (["clock", "y"], 20)
    with pytest.raises(st.InputError, match="2 names, but there are 3 columns"):
        read(text, names="u,y")


def test_nodes_and_indices_are_no_units():
    record = read("V(in),I(R1),y(t),V(mV),I(A),gain [1],'+5V\n1,2,3,4,5,6,7\n3,4,5,6,7,8,9\n")
    assert record.units == ["", "", "", "mV", "A", "1", ""]
    assert record.names[-1] == "+5V"


def test_time_beside_an_oscilloscopes_settings():
    settings = ["Record Length,20", "Source,CH1", *[","] * 18]
    record = read("".join(f"{s},,{k / 100 - 0.1:.2f},{k * k},\n" for k, s in enumerate(settings)))
    assert (record.dt, record.time[0]) == (0.01, -0.1)


def test_dates_show_that_a_clock_is_not_in_the_unit_of_its_name():
    rows = "".join(f"2025-05-20 12:00:0{k},{11.574 * k},{k * k}\n" for k in range(9))
    with pytest.warns(st.DataWarning, match="the dates span 8 s"):
        read("TimeString,Time_ms,y\n" + rows)


def clocked(name, stamps):
    return f"{name},field.y\n" + "".join(f"{t},{k * k}\n" for k, t in enumerate(stamps))


def test_a_simulators_nanoseconds_are_not_unix_milliseconds():
    assert read(clocked("%time", range(1500 * 10**9, 1501 * 10**9, 5 * 10**7))).dt == 0.05


def test_a_counter_that_overflows_goes_on_and_one_that_is_reset_warns():
    assert read(clocked("micros", [k % 2**32 for k in range(-9500, 9500, 1000)])).dt == 0.001
    with pytest.warns(st.DataWarning, match="'millis' looks like time but starts again"):
        assert read(clocked("millis", [100 * (k % 25) for k in range(40)])).dt is None


def test_row_numbers_do_not_hide_uneven_time():
    text = ",time,y\n" + "".join(f"{k},{k**1.5},{k * k}\n" for k in range(30))
    with pytest.raises(st.InputError, match="time is uneven"):
        read(text).regular()


@pytest.mark.parametrize("odd", ["", "2025-05-20 14:00:07+02:00", "2025-05-20 12:00:07,0"])
def test_one_odd_stamp_among_iso_dates(odd):
    stamps = [f'"{odd}"' if k == 7 else f"2025-05-20 12:00:{k:02}" for k in range(20)]
    assert read(clocked("time", stamps)).time.tolist() == list(range(20))
