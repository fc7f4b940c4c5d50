"""Stiff models, large sparse ones, mass matrices and second-order models."""

import pickle
import tracemalloc

import control
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sysid_stls as st
from benchmarks._finite_elements import FIRST_MODE, cantilever, explicit_cantilever, plate
from sysid_stls.frontends.reduction import _full_model
from sysid_stls.lti import _krylov
from tests.reduction.reference import h2_error, random_model, response

each_method = pytest.mark.parametrize("reduce", [st.reduce_model, st.balanced_truncation])
OMEGA = np.geomspace(0.01, 3, 9)


def solved(A, B, C, E, point):
    return C @ scipy.sparse.linalg.splu((point * E - A).tocsc()).solve(B + 0j)


@pytest.fixture
def projecting(monkeypatch):
    """Project small models too, for which dense formulas give the truth."""
    monkeypatch.setattr(_full_model, "MAX_STATES", 50)
    monkeypatch.setattr(_full_model, "_SMALL", 50)


def beam(form, cells):
    M, K, force = cantilever(cells)
    if form == "explicit":
        return explicit_cantilever(cells), None
    if form == "second order":
        return st.SecondOrder(M, 1e-4 * K, K, force, force.T), None
    if form == "energy":
        A, E = [[None, K], [-K, -1e-4 * K]], [K, M]
        B, C = np.r_[0 * force, force], np.c_[force.T, 0 * force.T]
    elif form == "symmetric":
        A, E = [[-K, None], [None, M]], [[1e-4 * K, M], [M, None]]
        B, C = np.r_[force, 0 * force], np.c_[force.T, 0 * force.T]
        return (scipy.sparse.block_array(A), B, C), scipy.sparse.block_array(E)
    else:
        identity = scipy.sparse.eye_array(2 * cells)
        A, E = [[-1e-4 * K, -K], [identity, None]], [M, identity]
        B, C = np.r_[force, 0 * force], np.c_[0 * force.T, force.T]
    return (scipy.sparse.block_array(A), B, C), scipy.sparse.block_diag(E)


@pytest.mark.filterwarnings("ignore:system is ill-conditioned")
@pytest.mark.parametrize(
    ("form", "cells"),
    [
        ("explicit", 50),
        ("explicit", 200),
        ("second order", 20),
        ("second order", 1000),
        ("velocities first", 300),
        ("energy", 130),
        ("symmetric", 20),
    ],
)
def test_a_stiff_beam_keeps_its_first_mode(form, cells):
    system, mass = beam(form, cells)
    result = st.balanced_truncation(system, 6, mass=mass)
    assert result.unstable_order == 0
    assert abs(result.system.poles()).min() == pytest.approx(FIRST_MODE, rel=1e-5)
    # The first mode holds 12 / 1.8751⁴ of the static deflection L³ / 3EI.
    resonance = 12 / 1.875104**4 / 630 / (1e-4 * FIRST_MODE)
    assert abs(result.system(1j * FIRST_MODE)) == pytest.approx(resonance, rel=1e-3)


def test_a_sound_mesh_does_not_warn_and_one_beyond_double_precision_does():
    assert st.reduce_model(beam("second order", 600)[0], 6).h2_error < 9.3e-4
    with pytest.warns(st.AccuracyWarning, match="ill-conditioned.*coarser"):
        st.balanced_truncation(beam("second order", 2000)[0], 6)


def test_a_spoilt_schur_form_cannot_pass_silently(monkeypatch):
    monkeypatch.setattr(_full_model, "_SOUND", np.inf)
    monkeypatch.setattr(_full_model, "_keeps_damped_poles", lambda parts: False)
    with pytest.warns(st.AccuracyWarning, match="may be too low"):
        st.balanced_truncation(explicit_cantilever(60), 20)


# One input reaches one mixture of the two rigid modes, until a fine mesh's rounding parts them.
@pytest.mark.parametrize(("cells", "kept"), [(15, {2}), (140, {2, 4})])
def test_a_free_beam_keeps_its_rigid_motion(cells, kept):
    M, K, force = cantilever(cells, clamped=False)
    result = st.balanced_truncation(st.SecondOrder(M, 1e-4 * K, K, force, force.T), 12)
    assert result.unstable_order in kept
    assert result.system(5j) == pytest.approx(-4 / 0.785 / 25, rel=2e-3)


@each_method
@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_mass_matrix_is_the_model_with_its_inverse(rng, reduce, dt):
    full, E = random_model(rng, dt=dt), np.eye(8) + 0.2 * rng.standard_normal((8, 8))
    implicit = control.ss(E @ full.A, E @ full.B, full.C, full.D, dt, inputs=["a", "b"])
    result = reduce(implicit, 3, mass=scipy.sparse.coo_matrix(E))
    assert result.h2_error == pytest.approx(reduce(full, 3).h2_error)
    assert_array_equal(result.system.D, full.D)
    assert (result.system.dt, result.system.input_labels) == (dt, ["a", "b"])


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_algebraic_equations_are_eliminated(rng, dt, is_mixed):
    core = random_model(rng, 5, dt=dt)
    links, b, c = map(rng.standard_normal, [(3, 5), (3, 2), (2, 3)])
    # 0 = links x - z + b u, and z is seen in the outputs.
    A = np.block([[core.A, np.zeros((5, 3))], [links, -np.eye(3)]])
    left, right = (np.linalg.qr(rng.standard_normal((8, 8)))[0] if is_mixed else np.eye(8),) * 2
    system = left @ A @ right, left @ np.r_[core.B, b], np.c_[core.C, c] @ right, core.D, dt
    result = st.reduce_model(system, 8, mass=left @ np.diag(np.arange(8) < 5) @ right)
    expected = control.ss(core.A, core.B, core.C + c @ links, core.D + c @ b, dt)
    assert (result.order, result.unstable_order) == (5, 0)
    assert_allclose(response(result.system, OMEGA), response(expected, OMEGA), atol=1e-9)
    assert "adds to D" in str(result)


@pytest.mark.parametrize(("cells", "is_stiffness_damped"), [(12, False), (12, True), (140, True)])
def test_lumped_masses_leave_the_rotations_massless(cells, is_stiffness_damped):
    _, K, force = cantilever(cells)
    M = scipy.sparse.diags_array(np.tile([0.785 / cells, 0], cells))
    D = 5 * M + 1e-4 * K * is_stiffness_damped
    result = st.balanced_truncation(st.SecondOrder(M, D, K, force, force.T), 8)
    assert (result.unstable_order, result.system.D.item()) == (0, 0)
    expected = solved(-K, force, force.T, 55j * M + D, 55j).item()
    assert result.system(55j) == pytest.approx(expected, rel=1e-3)


def test_velocities_may_be_measured(rng):
    M, K, _ = cantilever(3)
    D, (B, C, Cv) = 2 * M + 1e-3 * K, rng.standard_normal((3, 6, 2))
    result = st.reduce_model(st.SecondOrder(M, D, K, B, C.T, Cv.T), 12)
    assert_allclose(result.system(90j), solved(-K, B, (C + 90j * Cv).T, 90j * M + D, 90j), 1e-8)


def test_the_transmission_line(public_data):
    A, B, C, E = map(scipy.io.loadmat(public_data / "reduction" / "tline.mat").get, "ABCE")
    result = st.balanced_truncation((A, B, C), tol=1e-5, mass=E, match_gain=True)
    A, E = map(scipy.sparse.csc_array, (A, E))
    exact = solved(A, scipy.sparse.csc_array(B).toarray(), C, E, 3e10j)
    assert np.linalg.norm(result.system(3e10j) - exact, 2) <= result.error_bound


@pytest.mark.usefixtures("projecting")
@pytest.mark.parametrize(("flow", "inputs", "order"), [(0, 2, 5), (40, 1, 6), (5, 9, 6)])
def test_a_projection_gives_the_dense_answer(flow, inputs, order):
    A, B, C, E = plate(14, flow, inputs)
    full = control.ss(*(np.linalg.solve(E.toarray(), x) for x in (A.toarray(), B)), C, 0)
    result = st.reduce_model((A, B, C), order, mass=E)
    assert result.estimated
    assert "are estimates" in str(result)
    assert result.h2_error == pytest.approx(h2_error(full, result.system), rel=2e-3)
    assert result.h2_error < result.balanced_h2_error
    if not flow:
        assert result.errors_by_order([order])[0] == pytest.approx(result.h2_error)


@pytest.mark.usefixtures("projecting")
@pytest.mark.parametrize(("growth", "kept"), [(0, 1), (15, 2)])
@pytest.mark.parametrize("dt", [0, 1e-3])
def test_a_projection_keeps_integrating_and_unstable_poles(growth, kept, dt):
    n = 400  # an insulated rod, which may make its own heat
    A = n**2 * scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    A[0, 0] = A[-1, -1] = -(n**2)
    E = scipy.sparse.eye_array(n)
    A = A + growth * E
    A, E = (E + dt / 2 * A, E - dt * A) if dt else (A, E)
    B, C = n * np.eye(n, 1), np.eye(n)[[150]]
    result = st.reduce_model((A, B, C, 0, dt), tol=1e-4, mass=E)
    point = np.exp(20j * dt) if dt else 20j
    assert result.unstable_order == kept
    assert result.system(point) == pytest.approx(solved(A, B, C, E, point).item(), rel=1e-3)


def test_a_large_model_is_never_made_dense_and_shows_progress(capsys):
    A, B, C, E = plate(60, 10)
    tracemalloc.start()
    result = st.balanced_truncation((A, B, C), tol=1e-3, mass=E, progress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3600**2 * 8 / 3
    assert "factorisations" in capsys.readouterr().err
    assert np.linalg.norm(result.system(30j) - solved(A, B, C, E, 30j), 2) <= result.error_bound
    assert (
        "order 3600"
        in pickle.loads(pickle.dumps(result)).plot(Figure().subplots()).lines[0].get_label()
    )


def test_a_large_model_with_algebraic_boundary_values():
    n = 3000  # a rod whose first cell is held at the input
    A = n**2 * scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    A[0, :2] = [-1, 0]
    E, B = scipy.sparse.diags_array(1.0 * (np.arange(n) > 0)), np.eye(n, 1)
    C = np.zeros((2, n))
    C[[0, 1], [0, 1000]] = 1
    result = st.reduce_model((A, B, C), 6, mass=E, match_gain=True)
    assert_allclose(result.system.D, [[1], [0]], atol=1e-9)
    assert_allclose(result.system.dcgain(), [[1], [2 / 3]], rtol=1e-7)


@pytest.mark.usefixtures("projecting")
def test_a_projection_that_runs_out_of_room_warns(monkeypatch):
    monkeypatch.setattr(_krylov, "MOST_STATES", 60)
    K = scipy.sparse.diags_array(np.arange(1.0, 301) ** 2)
    resonances = st.SecondOrder(
        scipy.sparse.eye_array(300),
        0.01 * scipy.sparse.eye_array(300),
        K,
        np.ones(300),
        Cv=np.ones(300),
    )
    with pytest.warns(st.AccuracyWarning, match="projection of system is off"):
        st.balanced_truncation(resonances, 10)


PENDULUM = np.array([[0.0, 1, 0], [-1, -1, 1], [1, 0, 0]]), [0, 1, 0], [0, 0, 1]
PLAIN = -np.eye(2), [1, 1], [1, 1]


@each_method
@pytest.mark.parametrize(
    ("system", "mass", "message"),
    [
        (PENDULUM, np.diag([1, 1, 0]), "index 2 or more"),
        ((np.eye(2), [0, 1], [1, 0]), np.eye(2, k=1), "index 2 or more"),
        ((np.diag([-1, 0]), [1, 1], [1, 1]), np.diag([1, 0]), "no unique solution"),
        (PLAIN, np.eye(3), "mass has shape.*2 × 2"),
        (PLAIN, scipy.sparse.eye_array(2) * np.nan, "mass has a complex, infinite or NaN"),
        ((*PLAIN, 0, np.eye(2)), None, "as mass=E"),
        (control.tf(1, [1, 1]), np.eye(1), "needs a state-space model"),
        (st.SecondOrder(1, 1, 1, 1, 1), np.eye(1), "has its mass already"),
        (st.SecondOrder(np.eye(2), 0, np.diag([1, 4]), [1, 1], [1, 1]), None, "needs damping"),
    ],
)
def test_bad_models(reduce, system, mass, message):
    with pytest.raises(st.InputError, match=message):
        reduce(system, 1, mass=mass)


def test_a_second_order_model_needs_an_output():
    with pytest.raises(st.InputError, match="give C, Cv or both"):
        st.SecondOrder(1, 1, 1, 1)
