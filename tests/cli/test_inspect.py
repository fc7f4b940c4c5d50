import gzip
import io
import re
import shlex
import sys

import numpy as np
import pytest
import scipy.io

import sysid_stls as st
from tests.cli.running import run, run_json

QUICK = ("--order", 1, "--no-stable")
LOG = "stamp;state;Level (m);Valve\n" + "".join(
    f"2024-05-01 10:00:0{k};ok;{k * k},5;{k // 4}\n" for k in (0, 1, 2, 3, 6, 7)
)


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "my log.csv"
    path.write_text(LOG)
    return path


def test_text_lists_columns_period_gaps_and_the_next_command(capsys, log):
    status, out, err = run(capsys, "inspect", log)
    assert (status, err) == (0, "")
    assert "6 rows, period 1 s, 1 gap\n" in out
    assert "before line 6" in out
    suggested = ["sysid-stls", "identify", str(log), "--inputs", "Valve", "--outputs", "Level (m)"]
    assert shlex.split(out.splitlines()[-1]) == suggested


def test_indices_are_those_that_select_columns(capsys, log):
    facts = run_json(capsys, "inspect", log)
    assert [column["kind"] for column in facts["columns"]] == ["time", "text", "number", "number"]
    for column in facts["columns"][2:]:
        assert st.read_record(log).select(column["index"]).max() == column["max"]
    assert facts["gaps"] == [{"after_row": 3, "samples": 2}]


def test_packed_standard_input(capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(LOG.encode()))))
    facts = run_json(capsys, "inspect", "-")
    assert (facts["file"], facts["rows"]) == ("standard input", 6)


def test_messages_name_flags_and_the_next_command_keeps_them(capsys, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("time,u,y\n0,1,2\n0.3,0,ERR\n1.4,1,5\n2,0,6\n")
    assert "--missing ERR" in run(capsys, "inspect", path)[2]
    facts = run_json(capsys, "inspect", path, "--missing", "ERR")
    assert not facts["regular"]
    assert facts["next_command"].endswith("--missing ERR --resample")
    assert run_json(capsys, "inspect", path, "--missing", "ERR", "--resample", 0.5)["rows"] == 5


def check_suggestion(capsys, path, *flags):
    """Run the command that inspect suggests, if it does, and return what it chose."""
    facts = run_json(capsys, "inspect", path, *flags)
    if facts["next_command"] is None:
        return None
    found = run_json(capsys, *shlex.split(facts["next_command"])[1:], *QUICK)
    chosen = found["reading"][0]["inputs"], found["reading"][0]["outputs"]
    kinds = {column["name"]: column["kind"] for column in facts["columns"]}
    assert {kinds[name] for side in chosen for name in side} == {"number"}, path
    return chosen


def test_the_suggestion_is_accepted_for_every_sample_file(capsys, monkeypatch, public_data):
    def stop(u, y, *_, **__):
        signals = [y] if u is None else [u, y]
        assert all((frame.nunique() > 1).all() for frame in signals)
        assert not any(re.search("(?i)time|stamp", name) for frame in signals for name in frame)
        raise st.InputError("reached the fit")

    monkeypatch.setattr(st, "identify", stop)  # fitting them all would take minutes
    paths = [*public_data.glob("*/*"), *public_data.parent.glob("cases/logs/*")]
    paths = [path for path in paths if path.parent.name != "reduction"]
    commands = [run(capsys, "inspect", path)[1].rpartition("  sysid-stls ") for path in paths]
    suggested = [shlex.split(words) for _, found, words in commands if found]
    assert len(suggested) > len(paths) / 2
    for words in suggested:
        assert "reached the fit" in run(capsys, *words)[2], words


@pytest.mark.parametrize(
    ("time", "flags"),
    [
        (np.arange(60), []),
        (np.arange(60) ** 1.5, ["--time-unit", "ms"]),
        (np.arange(60) % 40, ["--time", "time", "--time-unit", "ms"]),
        (np.r_[np.arange(59), 1e9], []),
    ],
    ids=["even", "uneven", "going back", "far stamp"],
)
def test_clocks_counters_and_constants_are_not_suggested(capsys, tmp_path, rng, time, flags):
    k, u = np.arange(60), rng.normal(size=60)
    y = np.convolve(u, 0.5 ** np.arange(9))[:60]
    columns = [time, 7 + 0 * k, 1000 * time + 3, k % 25, 20 * k + rng.random(60), u, y]
    path = tmp_path / "log.csv"
    header = "time,supply volts,tick,packet,loop time,a,b"
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    assert check_suggestion(capsys, path, *flags) == (["a"], ["b"])
    out = run(capsys, "inspect", path, *flags)[1]
    assert out.endswith("--no-time\n") == ("count as one experiment" in out)


def test_files_are_joined_by_a_plus_sign_and_not_overwritten(capsys, tmp_path, rng):
    paths, u = [tmp_path / "+5V.csv", tmp_path / "b.csv"], rng.normal(size=60)
    for path, name, data in zip(paths, "uy", (u, np.convolve(u, [0, 1, 0.5])[:60]), strict=True):
        np.savetxt(path, np.c_[np.arange(60), data], delimiter=",", header=f"time,{name}")
    joined, columns = f"{paths[0]}+{paths[1]}", ["--inputs", "u", "--outputs", "y"]
    assert joined in run(capsys, "identify", *paths, *columns)[2]
    assert check_suggestion(capsys, joined) == (["u"], ["y"])
    assert "would overwrite" in run(capsys, "identify", joined, *columns, "--save", paths[1])[2]


def test_a_sweep_without_names_is_sent_to_the_command_for_it(capsys, tmp_path):
    response = 1 / (1 + 1j * (frequencies := np.logspace(-2, 2, 15)))
    np.savetxt(tmp_path / "sweep.txt", np.c_[frequencies, response.real, response.imag])
    assert "sysid-stls bode" in run(capsys, "inspect", tmp_path / "sweep.txt")[1].splitlines()[-1]


def test_the_suggestion_does_not_mix_the_runs_of_one_file(capsys, tmp_path, rng):
    runs = {name: dict(zip("uy", rng.normal(size=(2, 50)), strict=True)) for name in ("a", "b")}
    scipy.io.savemat(tmp_path / "runs.mat", runs)
    command = run_json(capsys, "inspect", tmp_path / "runs.mat")["next_command"]
    assert command.endswith("--inputs a.u --outputs a.y")
