import io
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import sysid_stls as st
from sysid_stls.cli._main import _build_parser
from sysid_stls.cli.commands.bode import read_response_file
from tests.cli.running import run, run_json

F = np.geomspace(1, 1000, 30)
H = (1 - 1j * F / 200) / (1 + 0.2j * F / 50 - (F / 50) ** 2)
GAIN, DB, RADIANS, DEGREES = (
    abs(H),
    20 * np.log10(abs(H)),
    np.unwrap(np.angle(H)),
    np.angle(H, True),
)


def table(path, header, *columns, separator=","):
    np.savetxt(path, np.column_stack(columns), "%.12g", separator, header=header, comments="")
    return path


def read(path, *words):
    return read_response_file(_build_parser().parse_args(["bode", str(path), *words]))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Frequency (Hz),Gain (dB),Phase (deg)", (F, DB, DEGREES)),
        ("f/kHz,|Z|/Ohm,-Phase/°", (F / 1e3, GAIN, -DEGREES)),
        ("omega [rad/s],Magnitude (V/V),Angle [rad]", (2 * np.pi * F, GAIN, RADIANS)),
        ("freq_MHz,mag_dB,phase_rad", (F / 1e6, DB, RADIANS)),
        ("freq (mHz),Z' (Ohm),-Z'' (Ohm)", (F * 1e3, H.real, -H.imag)),
        ("Im(H),Re(H),w_rad_s", (H.imag, H.real, 2 * np.pi * F)),
        ("Freq(Hz),S21(DB),S21(DEG)", (F, DB, DEGREES)),
        ("Pt,Freq (Hz),Zreal,Zimag,Zmod,Zphz", (np.arange(30), F, H.real, H.imag, GAIN, DEGREES)),
        ("Hz,Ch1 Mag (dB),Ch2 Mag (dB),Ch2 Phase (deg)", (F, 0 * F, DB, DEGREES)),
    ],
)
def test_the_header_gives_columns_and_units(tmp_path, header, columns):
    file = read(table(tmp_path / "sweep.csv", header, *columns))
    assert_allclose(file.frequencies, F)
    assert_allclose(file.values, H[:, None, None], rtol=1e-9)


@pytest.mark.parametrize(
    ("header", "answers"),
    [
        ("Frequency,Gain (dB),Phase (deg)", "--frequency-unit Hz"),
        ("f (mhz),Gain (dB),Phase (deg)", "--frequency-unit Hz"),
        ("f (Hz),Gain,Phase", "--magnitude-unit dB --phase-unit degrees"),
        ("Hz,a (dB),b", "--magnitude 1 --phase b --phase-unit degrees"),
    ],
)
def test_what_the_header_leaves_open_is_asked_for(capsys, tmp_path, header, answers):
    path = table(tmp_path / "sweep.csv", header, F, DB, DEGREES)
    status, _, err = run(capsys, "bode", path)
    assert status == 2
    assert all(flag in err for flag in answers.split()[:4:2])
    assert_allclose(read(path, *answers.split()).values[:, 0, 0], H, rtol=1e-9)


def test_entries_form_a_matrix_and_standard_errors_weigh_them(capsys, tmp_path):
    names = [f"{part}_H{n}" for part in ("re", "im", "std") for n in (11, 21, 12, 22)]
    values = np.outer(H, [1, 2, 3, 6])
    values[5, 0] += 1
    errors = np.where(np.arange(30)[:, None] == 5, 1e6, np.ones(4))
    path = table(tmp_path / "x.csv", ",".join(["Hz", *names]), F, values.real, values.imag, errors)
    data = run_json(capsys, "bode", path, "--order", 2)
    assert_allclose(data["static_gain"], [[1, 3], [2, 6]], rtol=1e-6)
    assert_allclose(read(path, "--entry", "2,1").values[:, 0, 0], 2 * H, rtol=1e-9)


def test_runs_of_ltspice_in_both_forms(capsys, tmp_path):
    polar = "".join(f"{f}\t({a}dB,{b}°)\r\n" for f, a, b in zip(F, DB, DEGREES, strict=True))
    steps = "".join(
        f"Step Information: R={n}\r\n{text}" for n, text in enumerate(["1\t(0dB,0°)\r\n", polar])
    )
    (path := tmp_path / "ac.txt").write_bytes(f"Freq.\tV(a,b)\r\n{steps}".encode("latin-1"))
    assert "--step" in run(capsys, "bode", path)[2]
    assert_allclose(read(path, "--step", "2").values[:, 0, 0], H)
    rows = "".join(f"{f}\t{h.real},{h.imag}\n" for f, h in zip(F, H, strict=True))
    path.write_text(f"Freq.\tV(out)\n{rows}", encoding="utf-16")
    assert_allclose(read(path).values[:, 0, 0], H)


@pytest.mark.parametrize(("kind", "factor"), [("S", 1), ("Z", 75), ("Y", 1 / 75)])
def test_touchstone_keeps_its_kind_and_its_order_of_ports(capsys, tmp_path, kind, factor):
    pytest.importorskip("skrf")
    columns = [part for scale in (1, 2, 3, 4) for part in (scale * GAIN, DEGREES)]
    path = table(
        tmp_path / "x.S2P", f"! a filter\n# {kind} R 75 kHz", F / 1e3, *columns, separator=" "
    )
    file = read(path)
    assert_allclose(file.frequencies, F)
    assert_allclose(file.values, factor * H[:, None, None] * [[1, 3], [2, 4]], rtol=1e-9)
    assert_allclose(read(path, "--entry", "S21").values[:, 0, 0], 2 * factor * H, rtol=1e-9)
    path.write_text(path.read_text()[:-40])
    assert "cut short" in run(capsys, "bode", path)[2]


def test_touchstone_without_its_library_names_the_extra(capsys, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    path = table(tmp_path / "x.s1p", "# Hz S RI R 50", F, H.real, H.imag, separator=" ")
    assert "sysid-stls[formats]" in run(capsys, "bode", path)[2]


def test_from_a_pipe_to_every_output_and_on_to_matlab(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    text = table(tmp_path / "sweep.csv", "Hz,re,im", F, H.real, H.imag).read_text()
    monkeypatch.setattr("sys.stdin", io.StringIO(text))
    outputs = "--save m.json --table p.csv --corrected c.csv --plot b.svg --nyquist n.svg"
    status, out, err = run(capsys, "bode", "-", *outputs.split())
    assert (status, err) == (0, "")
    assert "natural frequency (Hz)" in out
    assert_allclose(st.load("m.json").natural_frequencies, 50)
    assert_allclose(st.read_record("p.csv", time=False).select("damping ratio"), 0.1)
    assert_allclose(np.loadtxt("c.csv", delimiter=",", skiprows=1)[:, 3:] @ [1, 1j], H, rtol=1e-8)
    assert "frequency (Hz)" in (tmp_path / "b.svg").read_text(encoding="utf-8")
    assert "imaginary part" in (tmp_path / "n.svg").read_text(encoding="utf-8")
    assert run(capsys, "export", "m.json")[0] == 0
    assert_allclose(np.abs(np.linalg.eigvals(scipy.io.loadmat("m.mat")["A"])), 100 * np.pi)


@pytest.mark.parametrize(
    ("words", "order", "lowest"),
    [
        ("ring_slot_measured.s1p", 4, 0.03592),
        ("npl_resonator.txt", 2, 0.002473),
        ("eis_battery.csv --frequency-unit Hz --real 1 --imag 2", 8, 0.005335),
        ("siglent_dm.csv", 4, 0.08736),
        ("ltspice_dm.txt", 4, 1e-13),
        ("fditools_stage.csv", 5, 0.1385),
        ("fditools_motorbench.csv --weights uniform", 4, 0.06716),
        ("waveforms_lowpass.csv", 2, 0.02810),
    ],
)
def test_measured_files_reach_the_lowest_known_error(capsys, public_data, words, order, lowest):
    name, *options = words.split()
    if name.endswith(".s1p"):
        pytest.importorskip("skrf")
    data = run_json(capsys, "bode", public_data / "frequency" / name, *options, "--order", order)
    assert 0.9 * lowest < data["relative_error"] < 1.02 * lowest


def test_the_order_of_measured_files_is_that_of_the_plant(capsys, public_data):
    data = run_json(capsys, "bode", public_data / "frequency" / "waveforms_lowpass.csv")
    assert data["order"] == 2
    stage = public_data / "frequency" / "fditools_stage.csv"
    assert "pass --weights relative" in run(capsys, "bode", stage)[2]
