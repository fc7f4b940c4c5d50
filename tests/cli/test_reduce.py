import matplotlib.image
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose

import sysid_stls as st
from tests.cli.running import run, run_json

PLANT = {
    "A": np.diag([-1, -2, -5, -30]),
    "B": np.array([[1, 0], [1, 1], [0, 2], [3, 1]]),
    "C": np.ones((1, 4), np.uint8),
}
MATRICES = tuple(PLANT.values())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("plant.mat", PLANT | {"A": scipy.sparse.csc_array(1.0 * PLANT["A"]), "D": 0})


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--order 2", {"order": 2}),
        ("--tol 0.1", {"tol": 0.1}),
        ("--order 1 --horizon 0.5", {"order": 1, "horizon": 0.5}),
        ("--order 1 --input-weights 1 9", {"order": 1, "input_weights": [1, 9]}),
    ],
)
def test_agrees_with_the_function(capsys, flags, options):
    data = run_json(capsys, "reduce", "plant.mat", *flags.split())
    expected = st.reduce_model(MATRICES, **options)
    assert (data["order"], data["h2_error"]) == (expected.order, expected.h2_error)
    assert_allclose(data["A"], expected.system.A)


def test_balanced_truncation_with_a_plot(capsys):
    flags = "--order 2 --method balanced --match-gain --save small.npz --plot small.png"
    status, out, _ = run(capsys, "reduce", "plant.mat", *flags.split())
    small = np.load("small.npz")
    assert (status, out.splitlines()[-1]) == (0, "Wrote small.png")
    assert_allclose(
        small["D"] - small["C"] @ np.linalg.solve(small["A"], small["B"]), [[1.6, 14 / 15]]
    )
    assert matplotlib.image.imread("small.png")[..., :3].std() > 0.01


def test_both_methods_give_the_same_keys(capsys):
    words = "reduce", "plant.mat", "--order", 2, "--method"
    assert list(run_json(capsys, *words, "h2")) == list(run_json(capsys, *words, "balanced"))


@pytest.mark.parametrize("name", ["small.mat", "small.npz", "small.json"])
@pytest.mark.parametrize(("stored", "dt"), [(0.1, 0.1), (-1, None)])
def test_what_it_writes_it_reads(capsys, name, stored, dt):
    labels = {"input_names": ["fuel", "air flow"], "output_names": ["speed"]}
    np.savez("plant.npz", **PLANT | {"A": PLANT["A"] / 40}, **labels, Ts=stored)
    first = run_json(capsys, "reduce", "plant.npz", "--order", 2, "--save", name)
    second = run_json(capsys, "reduce", name, "--order", 2)
    assert (second["dt"], second["inputs"], second["outputs"]) == (dt, *labels.values())
    assert_allclose(*(np.array(data["C"]) @ data["A"] @ data["B"] for data in (first, second)))
    assert "minimal model" in second["notes"][0]


def test_an_identified_model_is_reduced_with_a_note_on_its_offsets(capsys, rng):
    u = rng.standard_normal(200)
    y = 5 + scipy.signal.lfilter([0, 1, 0.3], [1, -1.2, 0.35], u) + 0.01 * rng.standard_normal(200)
    model = st.identify(u, y, 2, dt=2.0)
    model.save("model.json")
    data = run_json(capsys, "reduce", "model.json", "--order", 1)
    assert (data["dt"], data["h2_error"]) == (2, st.reduce_model(model, 1).h2_error)
    assert "offsets" in data["notes"][0]


def test_structs_and_mass_matrices(capsys, rng):
    E = np.eye(4) + 0.2 * rng.standard_normal((4, 4))
    implicit = {"a": E @ PLANT["A"], "b": E @ PLANT["B"], "c": PLANT["C"], "d": [], "e": E}
    scipy.io.savemat("two.mat", {"plain": PLANT, "implicit": implicit})
    assert "--variable: implicit, plain" in run(capsys, "reduce", "two.mat", "--order", 2)[2]
    data = run_json(capsys, "reduce", "two.mat", "--order", 2, "--variable", "implicit")
    assert data["h2_error"] == pytest.approx(st.reduce_model(MATRICES, 2).h2_error)


def test_a_discrete_model_without_its_period_warns(capsys):
    np.savez("plant.npz", **PLANT | {"A": np.diag([0.5, -0.1, -0.2, -0.9])})
    assert "--dt" in run_json(capsys, "reduce", "plant.npz", "--order", 2)["warnings"][0]
    data = run_json(capsys, "reduce", "plant.npz", "--order", 2, "--dt", 1, "--horizon", 20)
    assert (data["warnings"], data["unstable_order"]) == ([], 0)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ({"A": PLANT["A"]}, "", "lacks one of"),
        (PLANT | {"B": PLANT["B"].T}, "", "bad.npz: B has shape"),
        (PLANT | {"E": np.ones((4, 4))}, "", "singular"),
        (PLANT | {"dt": [1, 2]}, "", "one number"),
        (PLANT, "--input-weights 1 2 3", "--input-weights"),
        (PLANT, "--match-gain", "--method balanced"),
        (PLANT, "--method balanced --horizon 3", "--method h2"),
        (PLANT, "--plot small.gif", ".png"),
        (PLANT, "--plot bad.npz", "overwrite"),
    ],
)
def test_mistakes_are_explained_and_nothing_is_written(capsys, tmp_path, content, flags, message):
    np.savez("bad.npz", **content)
    status, _, err = run(capsys, "reduce", "bad.npz", "--order=2", "--save=x.mat", *flags.split())
    assert status != 0
    assert message in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bad.npz", "plant.mat"]
