import gzip
from pathlib import Path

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
        ("--order 2 --match-gain", {"order": 2, "match_gain": True}),
        ("--order 1 --band 0 0.2", {"order": 1, "band": (0, 0.2)}),
    ],
)
def test_agrees_with_the_function(capsys, flags, options):
    data = run_json(capsys, "reduce", "plant.mat", *flags.split())
    expected = st.reduce_model(MATRICES, **options)
    assert (data["order"], data["h2_error"]) == (expected.order, expected.h2_error)
    assert (data["gain_error"], data["peak_error"]) == (expected.gain_error, expected.peak_error)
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


def static_gain(data):
    return data["D"] - data["C"] @ np.linalg.solve(data["A"], data["B"])


def test_a_large_sparse_file_stays_sparse(capsys):
    n = 20_000  # dense, A would be beyond the readers' limit
    A = n**2 * scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    B, C = n**2 * scipy.sparse.eye_array(n, 1), np.ones((1, n)) / n
    scipy.io.savemat("rod.mat", {"A": A, "B": B, "C": C, "E": 2 * scipy.sparse.eye_array(n)})
    data = run_json(capsys, "reduce", "rod.mat", "--order=4", "--method=balanced", "--match-gain")
    assert (data["full_order"], data["estimated"]) == (n, True)
    assert_allclose(static_gain(data), 0.5, 1e-6)


def test_a_mass_under_another_name_is_not_dropped_silently(capsys):
    np.savez("plant.npz", **PLANT, M=2 * np.eye(4))
    assert "call it E" in run_json(capsys, "reduce", "plant.npz", "--order", 2)["warnings"][0]


@pytest.mark.parametrize("names", [{"D": 0.1}, {"E": 0.1}, {"E": 0.1, "D": 3}])
def test_a_second_order_model(capsys, names):
    scipy.io.savemat("spring.mat", {"M": 2, "K": 8, "B": 1, "C": 1} | names)
    data = run_json(capsys, "reduce", "spring.mat", "--order", 2)
    assert_allclose(np.poly(data["A"]), [1, 0.05, 4])
    assert_allclose(static_gain(data), 1 / 8 + 3 * (len(names) == 2))


def write_matrix_market(pattern, **matrices):
    for name, matrix in matrices.items():
        with Path(pattern.format(name)).open("wb") as file:
            scipy.io.mmwrite(file, matrix)


@pytest.mark.parametrize(
    ("pattern", "given"),
    [
        ("{}.mtx", "A.mtx"),
        ("{}.mtx", "E.mtx B.mtx A.mtx C.mtx"),
        ("plant.{}", "plant.B"),
        ("plant_{}.mtx", "."),
    ],
)
def test_matrix_market_files(capsys, pattern, given):
    E = 3 * np.eye(4) + 0.5  # written as a symmetric array
    A = scipy.sparse.coo_array(E @ PLANT["A"])
    write_matrix_market(pattern, A=A, B=E @ PLANT["B"], C=1.0 * PLANT["C"], E=E)
    Path("plant.m").write_text("% a script")
    data = run_json(capsys, "reduce", *given.split(), "--order", 2)
    assert data["h2_error"] == pytest.approx(st.reduce_model(MATRICES, 2).h2_error)
    assert f"E from {pattern.format('E')}" in data["notes"][0]


def test_fortran_exponents_a_packed_file_and_a_main_matrix_without_a_letter(capsys):
    text = "%%MatrixMarket matrix coordinate real symmetric\r\n%\r\n\r\n2 2 3\r\n"
    text += "1 1 -0.2D+01\r\n2 1 1\r\n2 2 -2\r\n"
    Path("pair.mtx.gz").write_bytes(gzip.compress(text.encode()))
    write_matrix_market("pair_{}.mtx", B=np.eye(2, 1), C=np.eye(1, 2, 1))
    assert_allclose(static_gain(run_json(capsys, "reduce", "pair_B.mtx", "--order", 2)), 1 / 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("real general\n2 2 2\n1 1 -1\n", "should have 2 lines"),
        ("real general\n2 2 1\n1 1 1.5e", "damaged"),
        ("real general\n2 2 1\n1 1 1,5", "damaged"),
        ("real general\n2 2 1\n3 1 1", "damaged"),
        ("real general\n", "damaged"),
        ("real general\n2 2 9000000000\n", "limit"),
        ("real general\n9000000000 9000000000 1\n1 1 1", "limit"),
        ("real symmetric\n2 2 2\n1 2 1\n2 1 1", "both triangles"),
        ("pattern general\n2 2 1\n1 1", "not a real matrix"),
    ],
)
def test_a_bad_matrix_market_file_is_named(capsys, text, message):
    write_matrix_market("{}.mtx", B=np.eye(2, 1), C=np.eye(1, 2))
    Path("A.mtx").write_text(f"%%MatrixMarket matrix coordinate {text}")
    err = run(capsys, "reduce", "B.mtx", "--order", 1)[2]
    assert "A.mtx: " in err
    assert message in err


def test_a_folder_must_hold_one_model(capsys):
    assert "no Matrix Market files" in run(capsys, "reduce", ".", "--order", 1)[2]
    write_matrix_market("{}_A.mtx", fine=np.eye(2), coarse=np.eye(1))
    assert "'coarse', 'fine'" in run(capsys, "reduce", ".", "--order", 1)[2]
    assert "lacks one of" in run(capsys, "reduce", "fine_A.mtx", "--order", 1)[2]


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
        (PLANT | {"A": np.eye(4), "E": np.eye(4, k=1)}, "", "index 2 or more"),
        (PLANT | {"E": np.eye(3)}, "", "E has shape"),
        (PLANT | {"A": scipy.sparse.eye_array(4)}, "", "scipy.io.savemat"),
        ({"M": 1, "K": 1, "B": 1, "C": 1}, "", "no damping matrix"),
        (PLANT | {"IODelay": [[0, 2]]}, "", "IODelay"),
        (PLANT | {"dt": [1, 2]}, "", "one number"),
        (PLANT, "--input-weights 1 2 3", "--input-weights"),
        (PLANT, "--method balanced --band 0 1", "--method h2"),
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
