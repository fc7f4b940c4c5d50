import pickle
from concurrent.futures import Executor, Future

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import sysid_stls as st
from sysid_stls.frontends.identification import _batch

U, E = np.random.default_rng(0).normal(size=(2, 200))
Y = lfilter([0, 0.5], [1, -0.8], U) + 0.01 * E


class Pickling(Executor):
    """Pickles each job and its result, as a pool of processes does, and counts the jobs."""

    jobs = 0

    def submit(self, *call):
        self.jobs += 1
        job, *arguments = pickle.loads(pickle.dumps(call))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(job(*arguments))))
        return future


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ((U, Y * np.nan), "missing"),
        ((U[:-1], Y), "199 samples"),
        ((U[:4], Y[:4]), "Too few"),
        ((pd.Series(U), pd.Series(Y)[::-1]), "pandas indices"),
        (Y, "not a pair"),
    ],
)
def test_every_record_is_checked_before_any_is_fitted(record, cause):
    with pytest.raises(st.InputError, match=rf"records\[1\].*{cause}.*\[1, 2\].*on_error"):
        st.identify_each([(U, Y), record, record], 1, executor=(pool := Pickling()))
    assert pool.jobs == 0


def test_a_fleet_carries_on_past_failed_records(monkeypatch):
    def identify(u, y, **options):
        if len(u) == 150:
            raise st.InputError("No model could be fitted.")
        if len(u) == 160:
            raise np.linalg.LinAlgError("SVD did not converge")
        return st.identify(u, y, **options)

    identify.__wrapped__ = st.identify
    monkeypatch.setattr(_batch, "identify", identify)
    fleet = [(U, Y), (U, Y * np.nan), (U[:150], Y[:150]), (U, 2 * Y)]
    with pytest.warns(st.DataWarning) as issued:
        first, bad, failed, last = st.identify_each(fleet, 1, on_error="continue")
    assert [str(warning.message)[:10] for warning in issued] == ["records[1]", "records[2]"]
    assert type(bad) is type(failed) is st.InputError
    assert_allclose([first.static_gain.item(), last.static_gain.item()], [2.5, 5], rtol=0.01)
    with pytest.raises(st.InputError, match=r"records\[1\]: No model.*on_error"):
        st.identify_each(fleet[::2], 1)
    with pytest.warns(st.DataWarning, match=r"records\[0\].*SVD did not converge"):
        assert st.identify_each([(U[:160], Y[:160]), (U, Y)], 1, on_error="continue")[1].converged
    with pytest.raises(np.linalg.LinAlgError, match=r"records\[0\]"):
        st.identify_each([(U[:160], Y[:160])], 1)


def test_a_bad_option_is_an_error_even_when_carrying_on():
    for options in {"disturbance": "pink"}, {"output_noise": -1}, {"ofset": True}:
        with pytest.raises(st.InputError, match=next(iter(options))):
            st.identify_each([(U, Y)] * 2, 1, on_error="continue", **options)


@pytest.mark.parametrize("init", [control.ss(0.5, 1, 1, 0, True), control.tf(1, [1, 1])])
def test_python_control_objects_reach_other_processes(init):
    response = control.forced_response(control.tf(0.5, [1, -0.8], 1), np.arange(200), U)
    models = st.identify_each([(U, Y), (response, None)], init=init, dt=1, executor=Pickling())
    models.append(st.identify(U, Y, init=init, dt=1, executor=Pickling()))
    assert_allclose([model.poles[0] for model in models], 0.8, rtol=0.01)
