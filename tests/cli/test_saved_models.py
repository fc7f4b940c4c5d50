import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal

import sysid_stls as st
from sysid_stls.lti._state_space import StateSpace
from tests.cli.plant import DELAY, PERIOD, log, response, saved_model, write
from tests.cli.running import run, run_json


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return saved_model(tmp_path_factory.mktemp("model"))


@pytest.fixture
def plain(tmp_path):
    """The continuous model 1 / (s + 1), as `reduce` would save it."""
    st.SavedSystem(StateSpace(*np.array([-1.0, 1, 1, 0]).reshape(4, 1, 1), 0)).save(
        tmp_path / "plain.json"
    )
    return tmp_path / "plain.json"


def test_validate_tells_a_good_file_from_a_bad_one(capsys, model, tmp_path, rng):
    good = write(tmp_path / "good.csv", log(rng)[["temp", "heat"]].rename(columns=str.upper))
    bad = write(tmp_path / "bad.csv", log(rng).assign(heat=lambda frame: frame.heat / 2))
    first, second = run_json(capsys, "validate", model, good, bad)["fits"]
    assert first["fit"][0] > 98
    assert second["fit"][0] == pytest.approx(50, abs=3)
    assert second["is_independent"] == [[False]]


def test_validate_needs_the_models_columns_and_period(capsys, model, tmp_path, rng):
    other = write(tmp_path / "other.csv", log(rng).rename(columns={"heat": "Q"}))
    assert "Name the columns with --inputs" in run(capsys, "validate", model, other)[2]
    assert run_json(capsys, "validate", model, other, "--inputs", "Q")["fits"][0]["fit"][0] > 98
    assert "--resample 0.5" in run(capsys, "validate", model, other, "--inputs", 1, "--dt", 2)[2]
    assert "not a saved model" in run(capsys, "validate", other, model)[2]


def test_simulate_gives_the_plants_response(capsys, model, tmp_path):
    u = np.r_[np.zeros(5), np.ones(40)]
    plan = write(tmp_path / "plan.csv", pd.DataFrame({"heat": u}))
    status, out, err = run(capsys, "simulate", model, plan, "--initial-state", "steady")
    table = pd.read_csv(io.StringIO(out))
    assert (status, list(table)) == (0, ["time", "heat", "temp"])
    assert table.temp.to_numpy() == pytest.approx(response(u), abs=0.02)
    assert table.time.iloc[-1] == 44 * PERIOD
    assert "rest at the first input" in err
    assert "give a FILE" in run(capsys, "simulate", model)[2]


def test_names_are_names_and_stay_text(capsys, tmp_path, rng):
    frame = log(rng, 80).rename(columns={"heat": "2", "temp": "=a,b"})
    file, path = write(tmp_path / "log.csv", frame), tmp_path / "model.json"
    st.identify(frame["2"], frame["=a,b"], 1, delay=DELAY).save(path)
    assert run(capsys, "simulate", path, file, "--table", tmp_path / "y.csv")[0] == 0
    table = pd.read_csv(tmp_path / "y.csv")
    assert list(table) == ["time (s)", "2", "'=a,b"]
    assert table.to_numpy() == pytest.approx(frame.to_numpy(), abs=0.06)


def test_free_response_needs_no_file(capsys, tmp_path):
    y = 1 + 0.9 ** np.arange(60)
    st.identify(None, y[:30], 1).save(tmp_path / "free.json")
    data = run_json(capsys, "simulate", tmp_path / "free.json", "--samples", 60)
    assert np.ravel(data["y_simulated"]) == pytest.approx(y)
    assert run(capsys, "export", tmp_path / "free.json")[0] == 0
    assert scipy.io.loadmat(tmp_path / "free.mat")["B"].shape == (1, 0)


def test_export_rebuilds_the_model(capsys, model, tmp_path):
    assert run(capsys, "export", model, "--save", tmp_path / "m.mat")[0] == 0
    m, frame = scipy.io.loadmat(tmp_path / "m.mat"), pd.read_csv(model.with_name("log.csv"))
    assert (m["Ts"].item(), m["InputDelay"].item(), m["A"].shape) == (PERIOD, DELAY, (1, 1))
    assert m["input_names"][0, 0].item() == "heat"
    e, u = m["expanded"][0, 0], frame.heat.to_numpy() - m["input_offset"].item()
    y = scipy.signal.dlsim((*(e[name] for name in "ABCD"), 1), u, x0=e["x0"][:, 0])[1]
    assert np.ravel(y + m["output_offset"]) == pytest.approx(frame.temp.to_numpy(), abs=0.05)
    reduced = run_json(capsys, "reduce", tmp_path / "m.mat", "--order", 2, "--method", "balanced")
    assert reduced["full_order"] == 1 + DELAY


def test_export_overwrites_only_a_name_that_was_typed(capsys, plain):
    plain.with_suffix(".mat").write_text("measurements")
    assert "exists" in run(capsys, "export", plain)[2]
    assert plain.with_suffix(".mat").read_text() == "measurements"
    assert run(capsys, "export", plain, "--save", plain.with_suffix(".mat"))[0] == 0
    m = scipy.io.loadmat(plain.with_suffix(".mat"))
    assert (m["A"].item(), m["Ts"].item()) == (-1, 0)


def test_a_plain_model_simulates_but_does_not_validate(capsys, plain, tmp_path):
    t = 0.1 * np.arange(30)
    step = write(tmp_path / "step.csv", pd.DataFrame({"time": t, "u": 1.0}))
    data = run_json(capsys, "simulate", plain, step, "--inputs", "u")
    assert np.ravel(data["y_simulated"]) == pytest.approx(1 - np.exp(-t))
    assert "no offsets" in data["warnings"][0]
    status, _, err = run(capsys, "validate", plain, step)
    assert status == 2
    assert "reduced or plain model" in err
