import numpy as np
import pytest
from numpy.testing import assert_allclose

import sysid_stls as st
from tests.cli.running import run_json
from tests.doa.test_doa import gaussian, steering

TURNS = np.exp(2j * np.pi * np.arange(8) / 8)
RING = 0.6 * np.c_[TURNS.real, TURNS.imag]


def planar(angles, positions=RING):
    radians = np.radians(angles)
    return np.exp(-2j * np.pi * positions @ [np.cos(radians), np.sin(radians)])


@pytest.mark.parametrize("angles", [[-120, 53.13], [-60, 179.9], [-179.5, 0, 95]])
def test_a_ring_gives_exact_azimuths_all_round(rng, angles):
    positions, signals = RING + np.array([3, -1]), gaussian(rng, 3, len(angles))
    result = st.doa(signals @ planar(angles, positions).T, positions=positions)
    assert_allclose(result.angles, angles, atol=1e-6)
    assert_allclose(result.amplitudes, signals, atol=1e-6)
    assert_allclose(result.positions, positions, atol=1e-12)
    assert "azimuth" in result.plot().get_xlabel()


def test_the_error_of_an_azimuth_is_the_bound_of_a_ring(rng):
    data = planar([200]).T + 0.05 * gaussian(rng, 100, 8)
    result = st.doa(data, positions=RING, grid=np.arange(0, 360, 5))
    bound = np.degrees(0.05 / np.sqrt(100 * 8) / (2 * np.pi * 0.6))
    assert_allclose(result.stderr, [bound], rtol=0.1)
    assert_allclose(result.angles, [200], atol=4 * bound)


def test_the_grid_estimate_joins_the_two_ends_of_the_circle(rng):
    data = planar([178, 40]) @ [1, 0.4] + 0.01 * gaussian(rng, 8)
    result = st.doa(data, positions=RING, sources=2, refine=False)
    assert_allclose(result.angles, [40, 178], atol=2)


def test_an_uncalibrated_ring(rng):
    moved = RING + 0.02 * rng.standard_normal(RING.shape)
    data = gaussian(rng, 100, 2) @ planar([-70, 30], moved).T + 0.02 * gaussian(rng, 100, 8)
    result = st.doa(data, positions=RING, position_error=0.02)
    assert (np.abs(result.angles - [-70, 30]) < 3 * result.stderr).all()
    assert np.linalg.norm(result.positions - moved) < np.linalg.norm(RING - moved)


def test_a_line_in_the_plane_has_a_mirror_image_unless_the_grid_excludes_it():
    line = np.c_[np.zeros(8), 0.5 * np.arange(8)]
    with pytest.warns(st.DataWarning, match="cannot tell.*160°"):
        st.doa(steering([20])[:, 0], positions=line)
    assert_allclose(st.doa(steering([20])[:, 0], positions=line, grid=range(-90, 91)).angles, 20)


def test_a_source_above_the_plane_warns(rng):
    data = planar([50], np.cos(np.radians(30)) * RING).T + 0.05 * gaussian(rng, 20, 8)
    with pytest.warns(st.DataWarning, match="30° out of the array's plane"):
        st.doa(data, positions=RING, sources=1)


@pytest.mark.parametrize("count", [3, 200])
def test_a_covariance_gives_what_its_snapshots_give(rng, count):
    data = gaussian(rng, count, 2) @ steering([-9, 30]).T + 0.05 * gaussian(rng, count, 8)
    ours, theirs = st.doa(data.T @ data.conj() / count, covariance_of=count), st.doa(data)
    for name in ("angles", "stderr", "powers", "noise_level", "beam_powers", "cost"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5)
    assert ours.amplitudes.shape == (0, 2)


def test_a_covariance_is_recognised_and_checked(rng):
    data = gaussian(rng, 200, 1) @ steering([30]).T + 0.05 * gaussian(rng, 200, 8)
    with pytest.warns(st.DataWarning, match="covariance_of=N"):
        st.doa(np.cov(data.T).round(4), sources=1)
    for wrong, words in ((data, "Hermitian"), (np.cov(data.T) - np.eye(8), "negative")):
        with pytest.raises(st.InputError, match=words):
            st.doa(wrong, covariance_of=200)


def test_the_command_takes_both(capsys, rng, tmp_path):
    data = gaussian(rng, 50, 1) @ planar([135]).T + 0.05 * gaussian(rng, 50, 8)
    np.save(file := tmp_path / "covariance.npy", np.cov(data.T))
    found = run_json(capsys, "doa", file, "--covariance-of", 50, "--xy", *RING.round(6).ravel())
    assert_allclose(found["angles"], [135], atol=0.2)
    assert found["snapshots"] == 50
