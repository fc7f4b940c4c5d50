import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cli.running import run, run_json
from tests.physical.processes import noisy, respond

COLUMNS = ["--inputs", "valve", "--outputs", "level"]


@pytest.fixture
def log(tmp_path, rng):
    """Uneven stamps in minutes, and a valve that is logged only when it moves."""
    time = np.cumsum(rng.uniform(0.2, 1.8, 300))
    valve = 30 + 10.0 * (time > 40)
    level = noisy(2 + respond(time, valve, 0.05, [30], 7.5), rng, 0.002)
    cells = np.where(np.diff(valve, prepend=0), valve.astype(str), "")
    rows = (f"{t},{u},{y}" for t, u, y in zip(time, cells, level, strict=True))
    (tmp_path / "step.csv").write_text("\n".join(["time (min),valve (%),level (m)", *rows]))
    return tmp_path / "step.csv"


def test_a_log_becomes_parameters_settings_and_a_report(log, capsys):
    page, saved = log.with_suffix(".html"), log.with_suffix(".json")
    options = "--closed-loop-time", 450, "--report", page, "--save", saved
    data = run_json(capsys, "process", log, *COLUMNS, *options)
    assert (data["form"], data["time_unit"], data["warnings"]) == ([["one lag"]], "s", [])
    found = data["gain"][0][0], data["time_constants"][0][0][0], data["dead_time"][0][0]
    assert_allclose(found, [0.05, 1800, 450], rtol=0.01)
    assert_allclose(data["pid"][0]["gain"], 1800 / 0.05 / 900, rtol=0.01)
    assert f"{data['pid'][0]['gain']:.4g}" in page.read_text(encoding="utf-8")
    assert run_json(capsys, "validate", saved, log)["fits"][0]["fit"][0] > 99
    simulated = run_json(capsys, "simulate", saved, log)["y_simulated"]
    assert_allclose(np.ravel(simulated), np.genfromtxt(log, delimiter=",")[1:, 2], atol=0.005)


def test_fixed_values_and_bounds_in_text(log, capsys):
    options = "--lags", 1, "--fixed", "gain=0.05", "--bounds", "dead-time=:400", "--robust"
    status, out, err = run(capsys, "process", log, *COLUMNS, *options, "--disturbance", "white")
    assert status == 0
    assert "G(s) = 0.05 exp(-400 s)" in out
    assert "% per m" in out
    assert "ends on its bound 400" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--fixed", "gain"], "gain=0.7"), (["--fixed", "tau=1"], "--fixed"), (["--lags", 4], "3")],
)
def test_bad_options(log, capsys, words, message):
    status, _, err = run(capsys, "process", log, *COLUMNS, *words)
    assert status == 2
    assert message in err
