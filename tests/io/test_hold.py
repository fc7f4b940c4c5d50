"""Signals that are logged on change keep their steps on the grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import sysid_stls as st
from tests.cli.running import run, run_json
from tests.io.reading import notes, read

POLE = np.exp(-10 / 60)


def plant_log(levels, lengths):
    """Return a valve that is written when it moves, and the text of its log."""
    u = np.repeat(np.asarray(levels, float), lengths)
    y = 2 * u[0] + lfilter([0, 2 * (1 - POLE)], [1, -POLE], u - u[0])
    y += 0.01 * np.random.default_rng(0).normal(size=len(u))
    written = np.where(np.diff(u, prepend=np.nan) != 0, u, np.nan)
    frame = pd.DataFrame({"Time (s)": 10 * np.arange(len(u)), "valve": written, "level": y})
    return u, frame.to_csv(index=False)


@pytest.mark.parametrize(
    "levels", [[20, 50, 30, 60, 40], range(20, 85, 5), [0, 255] * 4, [0, 1]], ids=str
)
def test_set_levels_are_held(rng, levels):
    u, text = plant_log(levels, rng.integers(10, 40, len(levels)))
    record = read(text).regular(resample=True)
    assert_array_equal(record.select("valve").ravel(), u)
    assert "Held at each value until the next: 'valve'." in notes(record)


def test_the_user_chooses():
    u, text = plant_log([20, 50, 30], 10)
    record = read(text)
    assert record.regular(resample=True, hold=False).select("valve")[5] == 35
    assert_array_equal(record.regular(hold="valve").select("valve").ravel(), u)
    assert_array_equal(record.regular(hold=False).values, record.values)
    with pytest.warns(st.DataWarning, match="hold='valve'"):
        record.regular()


def test_odd_levels_are_never_made_ramps_silently(rng):
    u, text = plant_log(rng.uniform(10, 90, 8), rng.integers(5, 60, 8))
    with pytest.warns(st.DataWarning, match="is held.*hold=False"):
        record = read(text).regular(resample=True)
    assert_allclose(record.select("valve").ravel(), u)


def test_a_slow_sensor_is_neither_held_nor_warned_of():
    time = np.arange(400.0)
    slow = np.where(time % 4 == 0, np.sin(time / 40), np.nan)
    record = read(pd.DataFrame({"time": time, "a": np.cos(time), "b": slow}).to_csv(index=False))
    assert_array_equal(np.isnan(record.regular().select("b").ravel()), np.isnan(slow))
    resampled = record.regular(resample=True).select("b").ravel()
    assert_allclose(resampled[:-4], np.sin(time / 40)[:-4], atol=2e-3)


def test_steps_on_uneven_stamps_stay_steps(rng):
    time = np.cumsum(rng.uniform(0.3, 1.7, 200))
    frame = pd.DataFrame({"time": time, "u": time // 20 % 2, "y": np.sin(time / 9)})
    assert set(read(frame.to_csv(index=False)).regular(resample=1).select("u").ravel()) == {0, 1}


@pytest.mark.parametrize("flags", [[], ["--resample"], ["--hold", "valve"]])
def test_the_command_finds_the_plant(capsys, tmp_path, flags):
    path = tmp_path / "log.csv"
    path.write_text(plant_log([20, 50, 30, 60, 40], 30)[1])
    words = ["identify", path, "--inputs", "valve", "--outputs", "level", "--order", 1]
    found = run_json(capsys, *words, *flags)
    assert found["warnings"] == []
    assert_allclose([found["static_gain"][0][0], found["time_constants"][0]], [2, 60], rtol=0.01)


def test_a_plan_of_set_points_is_simulated_as_steps(capsys, tmp_path):
    model, plan = tmp_path / "model.json", tmp_path / "plan.csv"
    frame = read(plant_log([20, 50, 30], 30)[1]).regular(hold="valve")
    u, y = (pd.DataFrame(frame.select(name), columns=[name]) for name in ("valve", "level"))
    st.identify(u, y, 1, dt=10).save(model)
    plan.write_text("Time (s),valve\n0,20\n100,50\n200,30\n300,40\n")
    out = run(capsys, "simulate", model, plan, "--resample", 10)[1]
    assert_array_equal(read(out).select("valve").ravel()[:30], np.repeat([20, 50, 30], 10))


def test_changes_between_the_samples_add_no_delay(capsys, tmp_path, rng):
    changes, levels = np.r_[0, np.sort(rng.uniform(50, 900, 8))], np.resize([20, 50, 30], 9)
    time = np.arange(0, 1000, 10)
    since = np.maximum(time[:, None] - changes[1:], 0)
    level = 40 + 2 * (1 - np.exp(-since / 60)) @ np.diff(levels) + 0.01 * rng.normal(size=100)
    pd.DataFrame({"Time (s)": changes, "u": levels}).to_csv(tmp_path / "u.csv", index=False)
    pd.DataFrame({"Time (s)": time, "y": level}).to_csv(tmp_path / "y.csv", index=False)
    words = ["--inputs", "u", "--outputs", "y", "--order", 1, "--resample"]
    found = run_json(capsys, "identify", f"{tmp_path / 'u.csv'}+{tmp_path / 'y.csv'}", *words)
    assert_allclose([found["static_gain"][0][0], found["time_constants"][0]], [2, 60], rtol=0.005)


def test_a_command_at_a_lower_rate_is_held(capsys, tmp_path):
    u, text = plant_log([20, 50, 30, 60, 40], 30)
    frame = pd.DataFrame(read(text).values, columns=["time", "valve", "level"])
    frame.assign(valve=np.where(frame.index % 3, np.nan, u)).to_csv(tmp_path / "a.csv", index=False)
    words = ["--inputs", "valve", "--outputs", "level", "--order", 1]
    found = run_json(capsys, "identify", tmp_path / "a.csv", *words)
    assert (found["warnings"], found["reading"][0]["incomplete_samples"]) == ([], 0)
    assert found["time_constants"][0] == pytest.approx(60, rel=0.01)
