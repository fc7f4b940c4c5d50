"""What is done with a model: validation, continuous time, plots, saving and executors."""

import dataclasses
import json
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import cont2discrete, lfilter

import sysid_stls as st
from tests.identification.plants import MIMO, RESONANT, mimo, siso


@pytest.fixture(scope="module")
def model():
    u, y = mimo(np.random.default_rng(0))
    y[50:60] = np.nan
    return st.identify(pd.DataFrame(u, columns=["$a", "b$_$"]), y, dt=0.5)


def test_validation_tells_noise_from_disturbances_and_missed_dynamics(model, rng):
    u, y = mimo(rng, 1000, state=[3, -2, 5])
    good = model.validate(u, y)
    errors = np.linalg.norm(y - good.y_simulated, axis=0) / np.linalg.norm(y - y.mean(0), axis=0)
    assert_allclose(good.fit, 100 * (1 - errors))
    assert "white noise" in good.verdict
    assert "too short" in model.validate(u[:20], y[:20]).verdict
    drifting = model.validate(u, y + lfilter([0.05], [1, -0.9], rng.normal(size=y.shape), axis=0))
    assert "coloured but do not depend" in drifting.verdict
    y[3:, 1] += 0.1 * u[:-3, 1]
    missed = model.validate(u, y)
    assert_array_equal(missed.is_independent, [[True, True], [True, False]])
    assert missed.lags[missed.cross_correlation[:, 1, 1].argmax()] == 3
    assert "b$_$" in missed.verdict


def test_validation_allows_for_noisy_inputs(rng):
    u, y = siso(rng, 2000)
    u += 0.2 * rng.normal(size=2000)
    validation = st.identify(u, y, 2, input_noise=0.2, output_noise=0.1).validate(u, y)
    assert validation.is_white.all()
    assert validation.is_independent.all()
    assert validation.fit[0] < 85


def test_applying_a_model_checks_its_data(model, rng):
    u, y = mimo(rng)
    with pytest.raises(st.InputError, match="samples × channels"):
        model.simulate(u.T)
    with pytest.raises(st.InputError, match="2 channels"):
        model.validate(u, y[:, 0])
    with pytest.raises(st.InputError, match="Every sample"):
        model.validate(u * [1, np.nan], y)
    with pytest.warns(st.DataWarning, match="flatters"):
        model.validate(np.where(u > 0.5, np.nan, u), y)
    u[5] = np.nan
    with pytest.warns(st.DataWarning, match="interpolated"):
        assert np.isfinite(model.simulate(u)).all()


def test_to_continuous_inverts_the_hold(model):
    system = model.to_continuous()
    assert (system.dt, system.input_labels) == (0, list(model.input_names))
    A, B, *_ = cont2discrete((system.A, system.B, system.C, system.D), 0.5)
    assert_allclose(np.hstack([A, B]), np.hstack([model.A, model.B]), atol=1e-10)


def test_to_continuous_explains_what_it_cannot_do(rng):
    with pytest.raises(st.InputError, match="pass dt"):
        st.identify(*siso(rng), 2).to_continuous()
    with pytest.raises(st.InputError, match="No real continuous-time model"):
        st.identify(*siso(rng, plant=([0, 1], [1, 0.6])), 1, dt=1).to_continuous()
    late = st.identify(*siso(rng, plant=([0, 0, 0, 1], [1, -0.6])), 1, dt=0.1, delay=2)
    with pytest.raises(st.InputError, match="pade"):
        late.to_continuous()
    ratio = late.to_continuous(pade=4)(3j) / late.to_continuous(pade=0)(3j)
    assert_allclose(ratio, np.exp(-0.6j), rtol=1e-6)


def test_plots_draw_their_numbers_and_keep_names_as_text(model, rng):
    u, y = mimo(rng, 6000)
    validation = model.validate(u, y)
    assert_allclose(model.plot()[1].lines[1].get_ydata(), model.y_hat[:, 1], atol=1e-9)
    drawn = validation.plot()[0].lines[0].get_ydata()
    assert (len(drawn) < 4001, drawn.max(), drawn.min()) == (True, y[:, 0].max(), y[:, 0].min())
    steps = control.step_response(model.system, np.arange(9) * 0.5).outputs
    assert_allclose(model.plot_step()[1, 0].lines[0].get_ydata()[:9], steps[1, 0])
    assert model.plot_bode().shape == (4, 2)
    assert validation.plot_residuals().shape == (2, 3)
    assert len(st.compare([model, model], u, y).plot()[0].lines) == 3
    ax = plt.subplots()[1]
    assert model.order_evidence.plot(ax) is ax
    with pytest.raises(st.InputError, match="needs 2 × 1"):
        model.plot(ax)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def assert_same(first, second):
    if dataclasses.is_dataclass(first):
        assert type(first) is type(second)
        for field in dataclasses.fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        assert_array_equal(first, second, strict=isinstance(first, np.ndarray))


def test_saving_and_pickling_are_exact(model, tmp_path):
    model.save(tmp_path / "model.json")
    for copy in st.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert_same(model, copy)
        assert str(copy) == str(model)
        assert not copy.A.flags.writeable
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]


def test_a_version_1_file_opens_whole():
    model = st.load(Path(__file__).parent.parent / "data" / "identification-v1.json")
    assert (model.order, *model.delay, model.dt, model.input_names) == (2, 3, 0.5, ("valve",))
    assert_allclose(np.poly(model.poles), RESONANT[1], atol=0.01)
    assert_allclose(model.simulate(model.u_hat[0]), model.y_hat[0], atol=1e-9)
    assert model.order_evidence.order == 2
    assert 0 < model.static_gain_stderr[0, 0] < 0.1


def test_a_version_1_plain_system_opens_whole(tmp_path):
    saved = st.load(Path(__file__).parent.parent / "data" / "system-v1.json")
    saved.save(tmp_path / "again.json")
    system = st.load(tmp_path / "again.json").system
    assert (type(saved), saved.order, system.dt, system.input_labels) == (
        st.SavedSystem,
        1,
        0,
        ["f"],
    )
    assert_allclose(system(1j), 2 / (1j + 4))


def test_damaged_and_newer_files_are_refused(model, tmp_path):
    path = tmp_path / "model.json"
    model.save(path)
    text = path.read_text()
    for content, message in [
        (text[: len(text) // 2], "damaged"),
        (text.replace('"dt": 0.5', '"dt": 0.6'), "damaged"),
        (json.dumps(json.loads(text) | {"version": 99}), "upgrade"),
        ("[1, 2]", "not a saved model"),
    ]:
        path.write_text(content)
        with pytest.raises(st.InputError, match=message):
            st.load(path)
    with pytest.raises(st.InputError, match="cannot read"):
        st.load(tmp_path / "absent.json")


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        from distributed import Client, LocalCluster

        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            yield client.get_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool


def test_executors_give_the_same_results(executor, rng):
    fleet = [siso(rng, 300), siso(rng, 250, ([0, 1], [1, -0.5]))]
    alone, shared = st.identify(*fleet[0]), st.identify(*fleet[0], executor=executor)
    assert_allclose(shared.order_evidence.bic, alone.order_evidence.bic, atol=1e-6)
    assert_allclose(shared.y_hat, alone.y_hat, atol=1e-9)
    with pytest.warns(st.IdentifiabilityWarning, match=r"records\[1\]: Order 2"):
        results = st.identify_each(fleet, 2, executor=executor)
    assert_allclose(results[0].y_hat, st.identify(*fleet[0], 2).y_hat, atol=1e-7)


def test_an_interrupt_cancels_the_waiting_jobs(rng):
    class Interrupted(ThreadPoolExecutor):
        def submit(self, job, *arguments):
            def interrupt():
                raise KeyboardInterrupt

            futures.append(
                super().submit(job, *arguments) if futures else super().submit(interrupt)
            )
            return futures[-1]

    futures = []
    with Interrupted(1) as pool, pytest.raises(KeyboardInterrupt):
        st.identify_each([siso(rng)] * 50, 2, executor=pool)
    assert futures[-1].cancelled()


def test_progress_goes_to_standard_error_when_asked(rng, capsys):
    st.identify(*mimo(rng, plant=MIMO), 3)
    assert capsys.readouterr() == ("", "")
    st.identify(*siso(rng), 2, progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "identifying" in printed.err) == ("", True)
