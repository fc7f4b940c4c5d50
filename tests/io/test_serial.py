"""What microcontrollers print: labelled values, stamps of the terminal, and messages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysid_stls as st
from tests.io.reading import notes, read

U = np.tile([5.0, 5, 15, 15, -2.5], 6)
Y = np.round(np.sin(np.arange(30)) * 20, 3)


def log(form):
    rows = enumerate(zip(U, Y, strict=True))
    return [form.format(ms=500 * k, s=k / 2, u=u, y=y) + "\n" for k, (u, y) in rows]


@pytest.mark.parametrize(
    ("form", "names", "units", "dt"),
    [
        ("u:{u},y:{y}", "u,y", ",", None),
        ("t={s} u={u} y={y}", "t,u,y", ",,", 0.5),
        ("ms: {ms}\tu: {u}\ty: {y}", "ms,u,y", ",,", 0.5),
        ("12:00:{s:06.3f} -> u:{u},y:{y}", "u,y", ",", 0.5),
        ("12:00:{s:06.3f} > Sensor 1: {u} Sensor 2: {y}", "Sensor 1,Sensor 2", ",", 0.5),
        ("Fan duty: {u}%, Supply: {y}V", "Fan duty,Supply", "%,V", None),
        ("Time = {ms} ms; PWM = {u}; Temp = {y} °C", "Time,PWM,Temp", "ms,,°C", 0.5),
        ("{ms} ms\t| duty: {u} / 255 | temp: {y}", "time,duty,temp", "ms,,", 0.5),
        ("I ({ms}) motor: u={u} y={y}", "time,u,y", "ms,,", 0.5),
        (">u:{u}\n>y:{y}", "u,y", ",", None),
        ("Voltage: {u} V\nCurrent: {y} mA\n-----", "Voltage,Current", "V,mA", None),
        ("[ INFO] [{s}]: cmd: {u}, vel: {y}", "time,cmd,vel", "s,,", 0.5),
        ("T:{u} /{y}", "T,T_1", ",", None),
        ("id=0x1F\tHumidity: {u} %\tTemp: {y} *C", "id,Humidity,Temp", ",%,°C", None),
        (">u:{ms}:{u}§V\n>y:{ms}:{y}", "time,u,y", "ms,V,", 0.5),
        ("b'u:{u},y:{y}\\r\\n'", "u,y", ",", None),
        ("2025-05-20T12:00:{s:06.3f}+02:00 u={u} y={y}", "u,y", ",", 0.5),
        ("5/20/2025 1:00:{s:06.3f} PM u={u} y={y}", "u,y", ",", 0.5),
        ("[00:00:{s:06.3f},000] <inf> main: u={u} y={y}", "u,y", ",", 0.5),
        ('[node-1] [INFO] [{s}] msg="a tick" u={u} y={y}', "time,u,y", "s,,", 0.5),
        ("Data: {ms},{u},{y}", "Data,Data_1,Data_2", ",,", None),
        ("acc: {u}, {y}", "acc,acc_1", ",", None),
    ],
)
def test_labelled_values(form, names, units, dt):
    lines = log(form)
    lines[12:12] = ["Target changed to 15\n"]
    record = read("".join(["Booting v1.2\n", *lines]))
    assert (",".join(record.names), ",".join(record.units), record.dt) == (names, units, dt)
    assert_allclose(record.values[:, -2:].T, [U, Y])
    assert "message line" in notes(record)


def test_a_log_that_begins_and_ends_within_a_line():
    record = read("".join(["ed:3.5\n", *log("duty:{u},speed:{y}"), "duty:5,sp"]))
    assert_allclose(record.select(["duty", "speed"])[:30].T, [U, Y])


def test_a_label_that_changes_its_unit_is_refused():
    with pytest.raises(st.InputError, match="line 31 gives 'I' in 'A'"):
        read("".join(log("U: {u} V, I: {y} mA") + log("U: {u} V, I: {y} A")))


@pytest.mark.parametrize("form", ["{ms},{u},{y}", "{ms} {u} {y}", "{ms}\t{u}\t{y}"])
@pytest.mark.parametrize("message", ["Target changed", "Target changed to 15", "Setpoint: 15"])
def test_messages_among_the_rows_of_a_table(form, message):
    lines = log(form)
    lines[7:7] = lines[20:20] = [message + "\n"]
    record = read(form.format(ms="millis", u="u", y="y") + "\n" + "".join(lines))
    assert_allclose(record.select(["u", "y"]).T, [U, Y])
    assert "2 message lines, first line 9" in notes(record)


def test_a_message_without_time_stamps_may_hide_a_break():
    lines = log("{u},{y}")
    with pytest.warns(st.DataWarning, match="line 11 is left out"):
        read("".join([*lines[:10], "Second run\n", *lines[10:]]))


def test_a_table_with_settings_in_a_column_is_no_serial_log():
    record = read("time,note,y\n" + "".join(log("{s},mode=2,{y}")))
    assert record.names == ["time", "y"]


@pytest.mark.parametrize("damaged", ["t=2950 u=2t=2960 u=5 y=1", "t=2950 u=2?.5 y=5"])
def test_boot_messages_and_damaged_lines_give_no_values(damaged):
    lines = log("t={ms} u={u} y={y}")
    lines[6:6] = [damaged + "\n"]
    record = read("".join(["load:0x3fff0030,len:1344\n"] * 2 + lines))
    assert_allclose(record.values.T, [500 * np.arange(30), U, Y])


def test_labels_without_a_sign():
    assert read("".join(log("duty {u} speed {y}"))).names == ["duty", "speed"]


@pytest.mark.parametrize(
    "form",
    [
        "12:00:{s:06.3f} -> {u},{y}",
        "12:00:{s:06.3f} > {u}\t{y}",
        "[2025-05-20 12:00:{s:06.3f}] {u},{y}",
        "2025-05-20 12:00:{s:06.3f} {u},{y}",
        "2025-05-20 12:00:{s:06.3f}: {u}, {y}",
        "[INFO] [{s}]: {u} {y}",
        "b'{s},{u},{y}\\r\\n'",
        "({s}, {u}, {y})",
    ],
)
def test_what_surrounds_a_line_costs_no_column(form):
    record = read("".join(log(form)))
    assert record.dt == 0.5
    assert_allclose(record.values[:, -2:].T, [U, Y])
