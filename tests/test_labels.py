"""Labels and time of pandas and python-control objects. The contract covers each front-end."""

import datetime

import control
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.signal import lfilter

import sysid_stls as st
from sysid_stls._errors import collected_warnings
from sysid_stls._labels import matched_by_label
from sysid_stls._time_index import doubt_plain_indices, sampling_period, times_in_seconds

U, E = np.random.default_rng(0).normal(size=(2, 200))
Y = lfilter([0, 0.5], [1, -0.8], U) + 0.01 * E


def period(index):
    return sampling_period(None, pd.Series(0.0, index))


def test_options_for_each_channel_follow_their_labels():
    u = pd.DataFrame({"a": U, "b": E})
    y = lfilter([0, 1], [1, -0.5], U + np.r_[np.zeros(3), E[:-3]])
    assert list(st.identify(u, y, 1, delay=pd.Series({"b": 3, "a": 0})).delay) == [0, 3]
    with pytest.raises(st.InputError, match="delay is labelled 'b', 'c'"):
        st.identify(u, y, 1, delay=pd.Series({"b": 3, "c": 0}))


def test_options_for_each_pair_of_channels_follow_their_labels():
    data = {"u": pd.DataFrame({"a": U, "b": E}), "y": pd.DataFrame({"p": Y, "q": Y})}
    table = pd.DataFrame([[1, 2], [3, 4]], ["p", "q"], ["a", "b"])
    for given, meant in [
        (table.iloc[::-1, ::-1], table),
        (table.T[::-1], table),
        (pd.Series({"b": 2, "a": 1}), [1, 2]),
        (pd.Series({"q": 2, "p": 1}), [[1], [2]]),
    ]:
        assert_equal(matched_by_label(data | {"lags": given})["lags"].values, np.array(meant))


def test_every_experiment_has_its_columns_checked():
    u = pd.DataFrame({"a": U, "b": E})
    with pytest.raises(st.InputError, match=r"order them as \['a', 'b'\]"):
        st.fir(u, Y, 30).simulate([u.to_numpy(), u[["b", "a"]]])
    numbered = pd.DataFrame(u.to_numpy())
    with pytest.raises(st.InputError, match=r"order them as \[0, 1\]"):
        st.n4sid([numbered, numbered[[1, 0]]], [Y, Y], 1)


def test_the_same_instants_in_two_time_zones_belong_together():
    u = pd.Series(U, pd.date_range("2024", periods=200, freq="2s", tz="UTC"))
    assert st.n4sid(u, pd.Series(Y, u.index).tz_convert("CET"), 1).dt == 2


def test_levels_at_rest_follow_their_labels():
    u = pd.DataFrame({"a": U + 5, "b": E})
    y = lfilter([0, 1], [1, -0.5], U + 2 * E)
    model = st.identify(u, y, 1, input_at_rest=pd.Series({"b": 0, "a": 5}))
    assert_allclose(model.static_gain, [[2, 4]])


def test_a_forecast_needs_inputs_that_begin_with_the_outputs():
    u, y = pd.Series(U), pd.Series(Y)
    model = st.identify(u, y, 1)
    assert len(model.predict(u[10:], y[10:150]).values) == 190
    with pytest.raises(st.InputError, match="different pandas indices"):
        model.predict(u[5:], y[10:150])


def test_dropped_rows_are_told_from_jitter_and_from_picked_rows(rng):
    for index in np.arange(200) + rng.uniform(-0.3, 0.3, (100, 200)):
        doubt_plain_indices({"y": pd.Series(Y, index)})
    doubt_plain_indices({"y": pd.Series(Y, np.sort(rng.choice(600, 200, replace=False)))})
    frame = pd.DataFrame({"u": U, "y": np.where(np.arange(200) == 50, np.nan, Y)}).dropna()
    with pytest.warns(st.DataWarning, match="jumps from 49 to 51"):
        st.n4sid(frame.u, frame.y, 1)
    st.fit_line(frame.u, 2 * frame.u + frame.y)


MINUTES = pd.date_range("2024", periods=201, freq="min")


@pytest.mark.parametrize(
    ("index", "problem"),
    [
        (MINUTES.delete(7).astype(str), "jumps from 2024-01-01 00:06:00 to"),
        (MINUTES.delete(7).time, "jumps from 00:06:00 to"),
        ((MINUTES[1:] - pd.Timedelta("1h")).time, None),
        (MINUTES[:0:-1].astype(str), "goes back"),
        (pd.MultiIndex.from_product([MINUTES[:-1], ["pump"]]), None),
        (pd.MultiIndex.from_product([["a", "b"], MINUTES[:100]]), "for each experiment"),
        (np.tile(0.5 * np.arange(100), 2), "goes back from 49.5 to 0.0"),
        (pd.Index(np.cumsum(np.repeat([10, 20], 100)), name="Time (ms)"), "steps from 10 to 20"),
        (np.geomspace(1, 100, 200), "steps from"),
        (np.floor(np.arange(200) / 0.4), None),  # a coarse clock
        (np.r_[0, np.arange(199.0)], None),  # the state before a step
        (np.tile(np.arange(100), 2), None),  # row numbers after concat
        ([f"row {k}" for k in range(200)], None),
    ],
    ids=range(13),
)
def test_an_index_that_gives_no_period_is_still_checked(index, problem):
    with collected_warnings() as issued:
        doubt_plain_indices({"y": pd.Series(Y, index)})
    assert [problem in message for message, _ in issued] == [True] * bool(problem)


def test_a_covariance_follows_its_labels_on_both_axes():
    frame = pd.DataFrame({"a": U, "b": E, "y": U - E + 0.1 * Y})
    cov = pd.DataFrame([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 9]], list("aby"), list("aby"))
    fits = (st.gtls(frame[["a", "b"]], frame.y, c) for c in (cov.values, cov.iloc[::-1, [1, 2, 0]]))
    assert_equal(*(fit.X for fit in fits))


def test_deviations_of_points_in_another_order_are_refused():
    x = pd.Series(U)
    with pytest.raises(st.InputError, match="x and y_std have different pandas indices"):
        st.fit_line(x, 2 * x + E, x_std=0, y_std=x.abs().sort_values())


@pytest.mark.parametrize(
    ("index", "seconds"),
    [
        (pd.period_range("2024", periods=9, freq="15min"), 900),
        (pd.date_range("2024-03-30", periods=48, freq="h", tz="Europe/Rome"), 3600),
        (pd.timedelta_range(0, periods=9, freq="1500ns"), 1.5e-6),
        (pd.Index([datetime.date(2024, 1, day) for day in range(1, 9)]), 86400),
        (pd.date_range("2024", periods=9, freq="20ms").astype("timestamp[ms][pyarrow]"), 0.02),
        (pd.Index([0.0, 0.5, 1.0]), None),
    ],
)
def test_every_kind_of_time_index_gives_its_period(index, seconds):
    assert period(index) == seconds
    if seconds:
        with pytest.raises(st.InputError, match="uneven"):
            period(index.delete(4))


def test_a_change_of_rate_is_told_from_jitter(rng):
    for steps in rng.uniform(0.8, 1.2, (200, 500)):
        assert period(pd.to_timedelta(np.cumsum(steps), unit="s")) == pytest.approx(1, rel=0.03)
    with pytest.raises(st.InputError, match=r"from 1 s to 1\.1 s near row 99"):
        period(pd.to_timedelta(np.cumsum(np.repeat([1, 1.1], 100)), unit="s"))


def test_durations_and_dates_become_seconds():
    for dt in np.timedelta64(20_000_000, "ns"), pd.Timedelta("20ms"), datetime.timedelta(0, 0.02):
        assert times_in_seconds({"dt": dt}) == {"dt": 0.02}
    assert times_in_seconds({"dt": MINUTES.freq}) == {"dt": 60}
    dates = pd.Series(pd.to_datetime(["2024-01-01 00:00", "2024-01-01 00:03"]))
    for time in dates, dates.to_numpy(), list(dates):
        assert_equal(times_in_seconds({"time": time})["time"], [0, 180])
    with pytest.raises(st.InputError, match="no fixed length"):
        st.identify(U, Y, 1, dt=np.timedelta64(1, "M"))
    with pytest.raises(st.InputError, match="delay"):
        st.transfer_function(U, Y, 1, 1, delay=np.timedelta64(2, "ns"))


def test_a_model_that_may_count_minutes_simulates_with_a_warning():
    u = pd.Series(U, pd.date_range("2024", periods=len(U), freq="10min"))
    with pytest.warns(st.DataWarning, match="counts minutes"):
        st.identify(u, Y, 1, dt=10).simulate(u)


def test_names_cannot_steer_the_terminal():
    model = st.identify(U, pd.Series(Y, name="\x1b[31mtwo\nlines"), 1)
    assert model.output_names == (" [31mtwo lines",)


def test_python_control_labels_in_another_order_are_refused():
    plant = control.ss(0.5, [[1, 2]], 1, 0, 1, inputs=["a", "b"])
    runs = [control.forced_response(p, np.arange(200), [U, E]) for p in (plant, plant[:, [1, 0]])]
    with pytest.raises(st.InputError, match=r"order them as \['a', 'b'\]"):
        st.identify(runs, order=1)
    with pytest.raises(st.InputError, match=r"order them as \['a', 'b'\]"):
        st.identify(pd.DataFrame({"b": E, "a": U}), Y, init=plant)


def test_a_continuous_simulation_is_known_by_its_interpolated_input():
    plant, time = control.tf(2, [1, 1]), 0.2 * np.arange(200)
    with pytest.warns(st.DataWarning, match="interpolates the input"):
        st.identify(control.forced_response(plant, time, U), order=1)
    model = st.identify(control.forced_response(plant.sample(0.2), time, U), order=1)
    assert_allclose(model.to_continuous().D, 0, atol=1e-8)
