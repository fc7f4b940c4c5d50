import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sysid_stls.cli.commands.modes import _METHODS
from sysid_stls.frontends.damped_modes._damped_modes import METHODS
from tests.cli.running import run, run_json


@pytest.fixture
def log(tmp_path, rng):
    """A strike at 11 s in a log that starts at 10 s, with a row counter and some lost rows."""
    since = np.arange(-100, 200) * 0.01
    mode = np.where(since >= 0, np.exp(-1.5 * since) * np.cos(2 * np.pi * 7 * since), 0)
    signals = mode[:, None] * [2, -1] + 0.5 + rng.normal(0, 0.003, (300, 2))
    table = pd.DataFrame({"time (s)": since + 11, "a": signals[:, 0], "b": signals[:, 1]})
    table.assign(row=table.index).drop(range(150, 155)).to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


def test_a_window_gives_the_modes_from_its_first_sample(capsys, log):
    data = run_json(capsys, "modes", log, "--start", 11, "--stop", 12.5, "--offset")
    assert data["columns"] == ["a", "b"]
    assert data["order"] == 2
    assert_allclose(data["reading"][0]["window"], [11, 12.5])
    assert_allclose([data["frequencies"], data["decay_rates"]], [[7], [1.5]], rtol=0.005)
    assert_allclose(data["amplitudes"], [[2, 1]], rtol=0.005)
    assert data["order_evidence"]["criterion"][2] == 0


def test_the_table_is_printed_and_the_files_are_written(capsys, log):
    table, fitted, picture = (log.with_name(name) for name in ("t.csv", "f.csv", "p.svg"))
    options = ["--columns", "b", "--start", 11, "--offset", "--order", 2, "--table", table]
    status, out, err = run(capsys, "modes", log, *options, "--corrected", fitted, "--plot", picture)
    assert (status, err) == (0, "")
    assert "frequency (Hz)" in out
    assert pd.read_csv(table)["b amplitude"][0] == pytest.approx(1, rel=0.005)
    samples = pd.read_csv(fitted)
    assert samples["b"].isna().sum() == 5
    assert (samples["b"] - samples["b corrected"]).std() < 0.004
    assert "time (s) after 11" in picture.read_text(encoding="utf-8")
    assert out.endswith(f"Wrote {picture}\n")


def test_a_window_that_starts_before_the_strike_warns(capsys, log):
    _, _, err = run(capsys, "modes", log, "--order", 2, "--offset")
    assert "--hits first" in err


@pytest.mark.parametrize("hits", ["first", "all", 1700000011])
def test_hits_are_found_or_given_on_the_axis_of_the_file(capsys, log, hits):
    table = pd.read_csv(log)
    table.assign(**{"time (s)": table["time (s)"] + 1.7e9}).to_csv(log, index=False)
    data = run_json(capsys, "modes", log, "--order", 2, "--offset", "--hits", hits)
    assert_allclose(data["hit_times"], [1700000011], rtol=0, atol=0.005)
    assert_allclose(data["physical"]["decay_rates"], [1.5], rtol=0.005)


def test_the_stabilization_diagram_needs_an_open_order(capsys, log):
    picture = log.with_name("orders.svg")
    options = ["--hits", "first", "--band", 3, 12, "--stabilization", picture]
    assert "leave --order out" in run(capsys, "modes", log, *options, "--order", 2)[2]
    status, out, _ = run(capsys, "modes", log, *options)
    assert status == 0
    assert "1 mode (2 poles) from 3 to 12 Hz" in out
    assert "physical mode" in picture.read_text(encoding="utf-8")


def test_a_real_column_beside_complex_ones_is_a_real_signal(capsys, tmp_path):
    z = (0.95 * np.exp(0.5j)) ** np.arange(60)
    np.save(tmp_path / "both.npy", np.c_[z, z.real])
    data = run_json(capsys, "modes", tmp_path / "both.npy", "--columns", 1, "--order", 2)
    assert_allclose([data["frequencies"], *data["amplitudes"]], [[0.25 / np.pi], [1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--start", 20], "runs from 10 to 12.99"),
        (["--start", 12.97, "--order", 4], "too short"),
        (["--plot", "fit.doc"], ".png"),
        (["--columns", "c"], "--columns"),
        (["--output-noise", "1,2,3"], "--output-noise has shape (3,)"),
        (["--max-order", -1], "--max-order is -1"),
    ],
)
def test_mistakes_are_named(capsys, log, options, message):
    status, out, err = run(capsys, "modes", log, *options)
    assert status != 0
    assert not out
    assert message in err


def test_the_command_offers_every_method():
    assert _METHODS == METHODS
