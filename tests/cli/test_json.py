"""The keys of --json are a promise, and the manual is where it is made."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.cli.plant import COLUMNS, KNOWN, saved_model
from tests.cli.running import run_json

MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"
OUTCOME = {"cost", "converged", "message", "iterations"}
WORDS = {
    "inspect": ["log.csv"],
    "identify": ["log.csv", *KNOWN],
    "process": ["log.csv", *COLUMNS, "--lags", 2],
    "validate": ["model.json", "log.csv"],
    "simulate": ["model.json", "log.csv"],
    "export": ["model.json"],
    "fir": ["log.csv", *COLUMNS, "--taps", 5],
    "modes": ["decay.npy", "--order", 1],
    "regress": ["log.csv", *COLUMNS],
    "reduce": ["model.json", "--order", 2],
    "bode": ["sweep.csv"],
    "doa": ["wave.npy", "--sources", 1],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = saved_model(tmp_path_factory.mktemp("json")).parent
    np.save(folder / "decay.npy", 0.9 ** np.arange(30))
    np.save(folder / "wave.npy", np.exp(0.5j * np.arange(6)))
    rows = (f"{f},{1 / (1 + f * f)},{-f / (1 + f * f)}" for f in range(9))
    (folder / "sweep.csv").write_text("\n".join(["Hz,re,im", *rows]))
    return folder


@pytest.mark.parametrize("command", WORDS)
def test_the_keys_are_those_of_the_manual(capsys, monkeypatch, folder, command):
    monkeypatch.chdir(folder)
    capsys.readouterr()
    data = run_json(capsys, command, *WORDS[command])
    section = MANUAL.read_text(encoding="utf-8").partition("## JSON")[2]
    row = re.search(rf"^\| `{command}` \|(.*)", section, re.MULTILINE)[1]
    listed = set(re.findall(r"`(\w+)`", re.sub(r"\(.*?\)", "", row)))
    errors = {f"{key}_stderr" for key in listed}
    assert listed <= set(data) <= listed | errors | OUTCOME | {"warnings"}
    for reading in data.get("reading", []):
        assert {"file", "rows", "dt", "time_unit", "notes"} <= set(reading)
