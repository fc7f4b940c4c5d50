"""The library's messages name flags on the command line, and keywords in Python."""

import re

import numpy as np
import pytest

import sysid_stls as st
from tests.cli.plant import log, write
from tests.cli.running import run

DATA = "log.csv --inputs heat --outputs temp"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    write("log.csv", log(rng))
    np.save("decay.npy", 0.9 ** np.arange(30) + 0.01 * rng.normal(size=30))
    np.save("wave.npy", np.exp(0.5j * np.arange(6)))
    np.savez("plant.npz", A=np.diag([-1.0, -5]), B=np.ones((2, 1)), C=np.ones((1, 2)))


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (f"identify {DATA} --max-order 0", "--max-order is 0"),
        (f"identify {DATA} --delay 900", "--delay is 900"),
        (f"identify {DATA} --input-noise 1", "--input-noise needs --output-noise"),
        ("identify log.csv --outputs temp --initial-state zero", "drop --initial-state zero"),
        (f"fir {DATA} --taps 5 --no-scale-covariance", "--no-scale-covariance relies"),
        (f"fir {DATA} --taps 20 --no-offset", "Leave out --no-offset"),
        ("modes decay.npy --order 1 --max-iter 0", "Raise --max-iter"),
        ("reduce plant.npz --order 1 --input-weights 1 2", "--input-weights has shape"),
        ("doa wave.npy --positions 0 1", "pass --transpose"),
        ("inspect log.csv --dt -1", "--dt is -1"),
    ],
)
def test_a_command_names_flags(capsys, command, expected):
    message = run(capsys, *command.split())[2]
    assert expected in message
    assert not re.search(r"[a-z][_=]\w", message)


def test_python_names_keywords_again_after_a_command_has_failed(capsys):
    assert run(capsys, "inspect", "log.csv", "--dt", -1)[0] == 2
    with pytest.raises(st.InputError, match=r"^dt is -1"):
        st.read_record("log.csv", dt=-1)
