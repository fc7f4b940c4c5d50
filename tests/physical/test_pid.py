import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysid_stls as st
from tests.physical.processes import STEP, TIME, respond


def known(gain, lags=(), dead_time=0.0, **terms):
    """Return a model with these very parameters."""
    y, pair = respond(TIME, STEP, gain, lags, dead_time, **terms), terms.get("pair")
    fixed = {"gain": gain, "time_constants": lags}
    fixed |= {"tau1": pair[0], "damping": pair[1]} if pair else {}
    fixed |= {"zero_time_constant": terms["zero"]} if "zero" in terms else {}
    count, integrator = len(lags) + 2 * bool(pair), terms.get("integrator")
    return st.process_model(
        STEP, y, count, dt=1, dead_time=dead_time, integrator=integrator, fixed=fixed
    )


def test_the_margins_that_skogestad_publishes_for_his_default():
    for model, margins in [
        (known(2, [30], 5), [3.14, 61.4, 1.59]),
        (known(0.1, dead_time=5, integrator=True), [2.96, 46.9, 1.70]),
    ]:
        found = model.pid()
        assert found.closed_loop_time == 5
        assert_allclose(
            [found.gain_margin, found.phase_margin, found.peak_sensitivity], margins, 3e-3
        )


def test_the_rules():
    model = known(2, [60, 12, 4], 3)
    pi, series = model.pid(9), model.pid(9, kind="PID", form="series")
    assert_allclose([pi.effective_dead_time, pi.gain, pi.integral_time], [13, 66 / 2 / 22, 66])
    assert_allclose(
        [series.gain, series.integral_time, series.derivative_time], [60 / 2 / 14, 56, 14]
    )
    ideal = model.pid(9, kind="PID")
    assert_allclose([ideal.gain, ideal.integral_time], [series.gain * 70 / 56, 70])
    assert_allclose([ideal.kp, ideal.ki, ideal.kd], [series.kp, series.ki, series.kd])
    assert model.pid(9, dt=4).effective_dead_time == 15
    assert known(2, [30, 10], 3, zero=-8).pid().effective_dead_time == 16
    lead = known(2, [50, 10], 1, zero=40).pid(4)  # rule T2
    assert_allclose([lead.gain, lead.integral_time], [10 / 1.6 / 5, 10])


@pytest.mark.parametrize("kind", ["PI", "PID"])
@pytest.mark.parametrize(
    "plant",
    [
        {"lags": [40, 9]},
        {"pair": (8, 0.3)},
        {"lags": [12], "integrator": True},
        {"lags": [9], "zero": 4},
    ],
    ids=str,
)
def test_margins_and_steps_agree_with_python_control(plant, kind):
    model = known(-2, dead_time=4.2, **plant)
    found = model.pid(kind=kind)
    assert found.stable
    assert found.peak_sensitivity <= 2
    system = model.to_continuous(pade=6)
    loop = control.tf(system) * control.tf(found.system)
    gain, phase, distance = control.stability_margins(loop)[:3]
    assert_allclose([found.phase_margin, found.peak_sensitivity], [phase, 1 / distance], 0.01)
    if "integrator" not in plant:
        assert_allclose(found.gain_margin, gain, 0.01)
    steps = found.step_response()
    load = control.step_response(control.feedback(system, found.system), steps.time).outputs
    assert np.mean(np.abs(steps.load_output - load)) < 0.01 * np.abs(load).max()
    assert_allclose(steps.output[-1], 1, atol=0.03)
    assert len(found.plot()) == 2


def test_a_loop_without_margin_warns():
    model = known(2, dead_time=4, pair=(8, 0.05))
    with pytest.warns(st.StabilityWarning, match="unstable"):
        found = model.pid(2)
    assert control.feedback(model.system * found.system).poles().real.max() > 0
    assert not found.stable
    with pytest.raises(st.InputError, match="complex zeros"):
        model.pid(kind="PID", form="series")
