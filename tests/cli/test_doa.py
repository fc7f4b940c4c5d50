import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from tests.cli.running import run, run_json

ANGLES = [-20.5, 12.25]
STEERING = np.exp(-1j * np.pi * np.outer(np.sin(np.radians(ANGLES)), np.arange(6)))
DATA = np.array([[1, 0.5j], [-1, 1], [0.3, 2j]]) @ STEERING


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("plain.npy", DATA)
    np.save("one.npy", DATA[0])
    np.savetxt("complex.csv", DATA, delimiter=",")
    np.savetxt("timed.csv", np.c_[range(3), DATA], delimiter=",")
    names = ",".join(["t", *(f"{part}{k}" for k in range(6) for part in "IQ")])
    np.savetxt(
        "iq.csv", np.c_[range(3), DATA.view(float)], delimiter=",", header=names, comments=""
    )
    scipy.io.savemat("frames.mat", {"a": [0 * DATA.T, DATA.T], "b": [DATA.T, DATA.T], "fs": 1.0})


@pytest.mark.parametrize(
    ("words", "snapshots"),
    [
        ("plain.npy", 3),
        ("one.npy --sources 2 --grid -60 60 2", 1),
        ("complex.csv --positions 0 0.5 1 1.5 2 2.5", 3),
        ("iq.csv --columns 1-12 --iq", 3),
        ("timed.csv --columns 1-6", 3),
        ("frames.mat --variable a --variable b --index 1 --transpose", 6),
    ],
)
def test_each_layout_gives_the_angles(capsys, words, snapshots):
    data = run_json(capsys, "doa", *words.split())
    assert_allclose(data["angles"], ANGLES, atol=1e-6)
    assert (data["snapshots"], data["antennas"], data["warnings"]) == (snapshots, 6, [])


def test_text_picture_and_warning(capsys, tmp_path):
    status, out, err = run(capsys, "doa", "plain.npy", "--spacing", 1, "--plot", "spectrum.png")
    assert status == 0
    assert "2 sources seen by 6 antennas" in out
    assert "alias" in err
    assert (tmp_path / "spectrum.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("frames.mat", "--variable"),
        ("frames.mat --variable c", "no array 'c'"),
        ("frames.mat --variable a", "--index"),
        ("frames.mat --variable a --index 2", "--index"),
        ("iq.csv", "--iq"),
        ("iq.csv --iq", "--columns"),
        ("timed.csv", "rises like time"),
        ("plain.npy --gain-error 5", "--gain-error is above 1"),
        ("plain.npy --columns 1", "for tables"),
        ("plain.npy --sources 6", "at most 5"),
        ("plain.npy --grid 10 0 1", "--grid"),
        ("plain.npy --plot out.txt", ".png"),
        ("absent.npy", "absent.npy"),
    ],
)
def test_mistakes(capsys, words, message):
    status, out, err = run(capsys, "doa", *words.split())
    assert (status, out) == (2, "")
    assert message in err
