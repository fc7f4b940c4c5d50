import numpy as np
import pytest
from scipy.signal import lfilter, max_len_seq

import sysid_stls as st
from sysid_stls.frontends._experiments import read_experiments
from sysid_stls.frontends.identification._feedback import find_feedback
from tests.identification.loops import LAG, pi_loop, steps, unstable_loop

TIME = np.arange(1200)
INPUTS = {
    "step": lambda rng: 1.0 * (TIME > 100),
    "pulses": lambda rng: 1.0 * (TIME % 100 < 10),
    "periodic PRBS": lambda rng: np.resize(np.repeat(max_len_seq(5)[0], 3), 1200) * 1.0,
    "random steps": lambda rng: steps(rng, 1200, 7),
    "noise": lambda rng: rng.normal(size=1200),
    "random walk": lambda rng: rng.normal(size=1200).cumsum(),
    "sine": lambda rng: np.sin(0.1 * TIME),
}


def feedback(u, y):
    return find_feedback(read_experiments(u, y))


@pytest.mark.parametrize("name", INPUTS)
def test_open_loops_raise_no_alarm(name):
    rng = np.random.default_rng(100)
    for plant in LAG, ([1, 0.5], [1, -1.5, 0.7]), ([1, -1], [1, -0.9]), ([-1, 0.95], [1, -0.6]):
        for level in 0, 1e-3, 0.3:
            for colour in 0, 0.95:
                y = lfilter(*plant, u := INPUTS[name](rng))
                noise = lfilter([1], [1, -colour], rng.normal(size=len(y)))
                assert not feedback(u, y + level * y.std() * noise)


@pytest.mark.parametrize("loop", [pi_loop, unstable_loop])
def test_loops_are_found_with_gaps_and_in_several_experiments(loop):
    for seed in range(100, 105):
        u, y, _ = loop(seed)
        y[np.random.default_rng(seed).random(len(y)) < 0.03] = np.nan
        found = feedback(np.split(u, 3), np.split(y, 3))
        assert found.inputs == ("u[0]",)
        assert not found.unexcited


@pytest.mark.parametrize("digits", [2, 12])
def test_a_fixed_set_point_is_no_excitation(digits):
    u, y, _ = pi_loop(100, set_point=0)
    assert feedback((u + 40).round(digits), (y + 60).round(digits)).unexcited


def test_a_proportional_controller_at_a_fixed_set_point_warns(rng):
    y = lfilter([1], [1, -0.8], rng.normal(size=300))
    with pytest.warns(st.SysidWarning) as caught:
        st.identify((40 - 2 * y).round(2), (60 + y).round(2), 1)
    assert any("proportional controller" in str(warning.message) for warning in caught)


def test_only_the_controlled_input_is_named():
    u, y, _ = pi_loop(101, 30_000)
    other = steps(np.random.default_rng(0), len(u), 9)
    assert feedback(np.c_[other, u], y).inputs == ("u[1]",)


@pytest.mark.parametrize("options", [{"order": 1}, {"order": 1, "feedthrough": False}])
def test_the_inverse_of_the_controller_warns(options):
    u, y, _ = pi_loop(102, 600, set_point=0)
    with pytest.warns(st.SysidWarning) as caught:
        st.identify((u + 40).round(2), (y + 60).round(2), **options)
    assert any("the plant cannot be known" in str(warning.message) for warning in caught)
