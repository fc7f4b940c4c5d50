"""The simulated logs beside the public data. Most hold y[k+1] = 0.8 y[k] + 0.4 u[k]."""

import pytest
from numpy.testing import assert_allclose

import sysid_stls as st

# files: the input, the output, and the period
LOGS = {
    "long_staggered.csv": ("FIC7.OP", "FIC7.PV", 10),
    "long_interleaved.csv": ("FIC7.OP", "FIC7.PV", 10),
    "long_blocks.csv": ("valve", "room", 60),
    "plotjuggler.csv": ("/cmd/data", "/speed/data", 0.1),
    "arduino_plotter.txt": ("duty", "speed", None),
    "arduino_equals.txt": ("duty", "speed", 0.1),
    "arduino_ide_labels.txt": ("duty", "speed", 0.1),
    "arduino_labels_spaced.txt": ("duty", "speed", 0.1),
    "arduino_labels_units.txt": ("Fan duty", "Speed", None),
    "serial_events.txt": ("duty", "temp", 0.5),
    "csv_events.csv": ("duty", "temp", 0.5),
    "two_files_CH1.csv two_files_CH2.csv": ("CH1", "CH2", 0.001),
    "px4.csv": ("xyz[0]", "xyz[1]", 0.004),
    "rosbag_ns.csv": ("cmd", "speed", 0.05),
    "rosbag_slash_date.csv": ("cmd", "speed", 0.05),
    "ltspice.txt": ("V(in)", "V(out)", 0.001),
    "signals_in_rows.csv": (1, 2, 0.01),
}


@pytest.mark.parametrize("files", LOGS)
def test_the_plant_is_in_the_record(public_data, files):
    paths = [public_data.parent / "cases" / "logs" / name for name in files.split()]
    if not paths[0].exists():
        pytest.skip("the sample logs are absent")
    *columns, dt = LOGS[files]
    record = st.read_record(paths).regular()
    u, y = record.select(columns).T
    assert (len(u), record.dt) == (40, dt)
    assert_allclose(y[1:], 0.8 * y[:-1] + 0.4 * u[:-1], atol=2e-3)
