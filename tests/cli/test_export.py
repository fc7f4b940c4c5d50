"""The lines that `export` prints, run in real Octave."""

import control
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy.signal import lfilter, lsim

import sysid_stls as st
from tests.cli.running import run_json

INPUTS, OUTPUT = ["T (°C)", "阀门 'µ'"], "Δp"


@pytest.fixture
def exported(octave, capsys, tmp_path):
    def run(model, u, t):
        """Return Octave's response, and the names that its model has."""
        model.save(tmp_path / "it's.json")
        lines = run_json(capsys, "export", tmp_path / "it's.json")["matlab"]
        scipy.io.savemat(tmp_path / "data.mat", {"u": u, "t": t}, oned_as="column")
        show = "n = [sys.InputName; sys.OutputName]; printf('%s\\n', n{:}); save -v7 y.mat y"
        names = octave(f"load data.mat\n{lines}\n{show}", tmp_path).splitlines()
        return scipy.io.loadmat(tmp_path / "y.mat")["y"], names

    return run


@pytest.mark.parametrize("dt", [0.5, None])
def test_dead_times_offsets_states_and_names_reach_octave(exported, rng, dt):
    u = pd.DataFrame(rng.normal(5, 1, (200, 2)), columns=INPUTS)
    drive = lfilter([0, 0, 0, 1], 1, u.iloc[:, 0]) + u.iloc[:, 1]
    y = pd.DataFrame({OUTPUT: 20 + lfilter([0, 1], [1, -0.7], drive) + rng.normal(0, 0.01, 200)})
    model = st.identify(u[20:], y[20:], 1, delay=[3, 0], dt=dt)
    response, names = exported(model, u[20:].to_numpy(), [])
    assert_allclose(response, model.simulate(u[20:]), atol=1e-9)
    assert names == [*INPUTS, OUTPUT]


def test_a_continuous_model_gives_its_step_response(exported):
    reduced = st.balanced_truncation(control.tf([2, 6], np.poly([-1, -3])), 1)
    t = 0.1 * np.arange(30)
    assert_allclose(exported(reduced, np.ones(30), t)[0].ravel(), 2 - 2 * np.exp(-t), atol=1e-6)


def test_a_model_without_inputs_gives_its_free_response(exported):
    k = np.arange(60)
    y = 3 + 0.9**k * np.cos(0.5 * k)
    assert_allclose(exported(st.identify(None, y, 2, dt=2), [], 2.0 * k)[0].ravel(), y, atol=1e-6)


@pytest.mark.parametrize(
    "fit",
    [
        lambda u, y: st.fir(u, y, 25, offset=True),
        lambda u, y: st.fir(u, 2 * u + 0.01 * y, 1, offset=True),
        lambda u, y: st.transfer_function(u, y, 0, 1, delay=3, offset=True, dt=0.5),
        lambda u, y: st.n4sid(u, y, 3),
    ],
    ids=["fir", "gain", "transfer function", "n4sid"],
)
def test_every_kind_of_discrete_model_is_exported(exported, rng, fit):
    u = rng.normal(5, 1, 220)
    model = fit(u[20:], (20 + lfilter([0, 0, 0, 1], [1, -0.5], u) + rng.normal(0, 0.01, 220))[20:])
    assert_allclose(exported(model, u[20:], [])[0].ravel(), model.simulate(u[20:]), atol=1e-9)


def test_a_process_model_keeps_its_dead_times_between_samples(exported, rng, tmp_path):
    t = 0.5 * np.arange(120)
    steps = [2 * (1 - np.exp(-np.maximum(t - 10 - lag, 0) / 4)) for lag in (1.2, 3.7)]
    u, y = 30.0 + (t >= 10), np.column_stack(steps) + rng.normal(7, 0.002, (120, 2))
    model = st.process_model(u, y, 1, dt=0.5)
    assert_allclose(exported(model, u[::-1], [])[0], model.simulate(u[::-1]), atol=1e-9)
    m = scipy.io.loadmat(tmp_path / "it's.mat")
    assert m["Ts"] == 0
    assert_allclose(m["A"], -np.eye(2) / 4, atol=0.002)
    assert_allclose(m["InputDelay"] + m["IODelay"], [[1.2], [3.7]], atol=0.02)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_a_grey_box_is_simulated_with_its_own_hold(exported, rng, hold):
    t, u = 0.5 * np.arange(60), rng.normal(size=60)
    y = lsim(([2], [3, 1]), u, t, X0=[1], interp=hold == "linear")[1] + rng.normal(0, 0.001, 60)

    def build(gain, lag):
        return [[-1 / lag]], [[gain / lag]], [[1]], [[0]]

    model = st.grey_box(u, y, build, {"gain": 1, "lag": 2}, dt=0.5, hold=hold)
    assert_allclose(exported(model, u, t)[0].ravel(), model.simulate(u), atol=1e-8)
