import numpy as np
import pandas as pd
import pytest

import sysid_stls as st
from tests.cli.plant import write
from tests.cli.running import run, run_json

TAPS = [1.0, 0.5, -0.3]
COLUMNS = ("--inputs", "u", "--outputs", "y", "--taps", 3)


def record(rng, u):
    y = np.convolve(u, TAPS)[: len(u)] + 7 + 0.05 * rng.normal(size=len(u))
    return pd.DataFrame({"u": u, "y": y})


def test_taps_and_offset_are_those_of_least_squares(capsys, tmp_path, rng):
    frame = record(rng, 5 + rng.normal(size=60).cumsum())
    frame.loc[20, "y"] = np.nan
    data = run_json(capsys, "fir", write(tmp_path / "log.csv", frame), *COLUMNS)
    rows = pd.concat([*(frame.u.shift(lag) for lag in range(3)), frame.y], axis=1).dropna()
    A, b = np.c_[rows.iloc[:, :3], np.ones(len(rows))], rows.y.to_numpy()
    exact = np.linalg.lstsq(A, b)[0]
    assert np.r_[np.ravel(data["taps"]), data["offset"]] == pytest.approx(exact, abs=1e-6)
    variance = np.sum((b - A @ exact) ** 2) / (len(b) - 4)
    stderr = np.sqrt(variance * np.linalg.inv(A.T @ A).diagonal())
    assert np.r_[np.ravel(data["stderr"]), data["offset_stderr"]] == pytest.approx(stderr)
    fit = 100 * (1 - np.linalg.norm(b - A @ exact) / np.linalg.norm(b - b.mean()))
    assert data["fits"][0]["fit"] == pytest.approx([fit])


def test_an_offset_that_is_left_out_gets_a_warning_in_flags(capsys, tmp_path, rng):
    path = write(tmp_path / "log.csv", record(rng, rng.normal(size=60)))
    assert "Leave out --no-offset" in run(capsys, "fir", path, *COLUMNS, "--no-offset")[2]


def test_noisy_inputs(capsys, tmp_path, rng):
    frame = record(rng, rng.normal(size=3000))
    frame["u"] += 0.4 * rng.normal(size=3000)
    words = (
        write(tmp_path / "log.csv", frame),
        *COLUMNS,
        "--input-noise",
        0.4,
        "--output-noise",
        0.05,
    )
    data = run_json(capsys, "fir", *words)
    assert (np.abs(np.ravel(data["taps"]) - TAPS) < 4 * np.ravel(data["stderr"])).all()
    assert data["offset"] == pytest.approx([7], abs=0.04)


def test_table_and_plot_follow_the_channels(capsys, tmp_path, rng):
    u, y = rng.normal(size=(2, 80, 2))
    y += u
    frame = pd.DataFrame(np.c_[u, y], columns=["=a", "$b^$", "c", "d"])
    words = write(tmp_path / "log.csv", frame), "--inputs", "0,1", "--outputs", "2,3", "--taps", 2
    files = "--table", tmp_path / "taps.csv", "--plot", tmp_path / "taps.svg"
    assert run(capsys, "fir", *words, "--no-offset", *files)[0] == 0
    table, direct = pd.read_csv(tmp_path / "taps.csv"), st.fir(u, y, 2)
    assert table["'=a → d"].to_numpy() == pytest.approx(direct.taps[:, 1, 0])
    assert table["$b^$ → c std. error"].to_numpy() == pytest.approx(direct.stderr[:, 0, 1])
    assert "$b^$ → c" in (tmp_path / "taps.svg").read_text(encoding="utf-8")
    assert "--taps is 100" in run(capsys, "fir", *words[:-1], 100)[2]


def test_a_step_from_rest_with_the_prior(capsys, tmp_path, rng):
    frame = record(rng, np.ones(60)) - [0, 7]
    words = write(tmp_path / "log.csv", frame), *COLUMNS, "--initial-state", "zero"
    assert "told from an offset" in run(capsys, "fir", *words)[2]
    data = run_json(capsys, "fir", *words, "--no-offset", "--regularization", "auto")
    assert (data["regularization"], data["initial_state"]) == ("auto", "zero")
    assert np.ravel(data["taps"]) == pytest.approx(TAPS, abs=0.2)
