"""WSS-TLS on the grid: section VI-A of Zhu, Leus and Giannakis (2011).

In band powers, (37) reads Y = (gains + E) X, where each gain's error is shared by all bands. That
is the core's unstructured matrix with a weight for each entry, so its correction step applies.
"""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix
from sysid_stls.frontends.spectrum_sensing._scene import Scene
from sysid_stls.sparse._descent import SparseSolution, descend
from sysid_stls.sparse._noise import StructuredNoise
from sysid_stls.sparse._penalty import Penalty
from sysid_stls.sparse._tuning import noise_lam

_NEIGHBOURS = 1.5  # pitches


@dataclass(frozen=True)
class GridPowers:
    """The powers, grid points × bands, and the sources that they show, strongest first."""

    powers: Array
    positions: Array
    descent: SparseSolution


def estimate_on_grid(
    scene: Scene, values: Array, variances: Array, tol: float, max_iter: int
) -> GridPowers:
    """Solve for powers of at least 0, at the λ of the noise level."""
    gains = scene.gains(scene.grid)
    unit = gains.max()
    signals = (
        LaggedSignal(gains / unit, scene.gain_variances() / unit**2),
        LaggedSignal(values, variances),
    )
    noise = StructuredNoise([StructuredMatrix(signals)], values.shape[1])
    # A grid point near a receiver has a long column, and would otherwise be cheap to use.
    model = noise.correct(noise.zero()).quadratic(frozen=True)
    penalty = Penalty(np.arange(len(model.norms)), model.norms, nonnegative=True)
    lam = min(noise_lam(model, penalty, 1.0), penalty.largest_lam(model.pull) / 2)
    descent = descend(noise, penalty.at(lam), tol=tol, max_iter=max_iter)
    powers = descent.point.reshape(len(scene.grid), -1)
    strengths = np.linalg.norm((descent.point[:, 0] * model.norms).reshape(powers.shape), axis=1)
    corrected = noise.correct(descent.point).A_hat
    positions = []
    while strengths.any():
        peak = scene.grid[strengths.argmax()]
        members = np.linalg.norm(scene.grid - peak, axis=1) <= _NEIGHBOURS * scene.pitch
        members &= strengths > 0
        bands = powers[members].sum(axis=0)
        received = corrected[:, members] @ powers[members].sum(axis=1)
        weights = 1 / np.sqrt(variances[:, bands.argmax()])
        positions.append(_best_match(scene, scene.around(peak), received, weights))
        strengths[members] = 0
    return GridPowers(powers / unit, np.reshape(positions, (-1, scene.grid.shape[1])), descent)


def _best_match(scene: Scene, candidates: Array, received: Array, weights: Array) -> Array:
    """Return the candidate whose gains correlate best with the corrected ones (test case 3)."""
    gains = weights[:, None] * scene.gains(candidates)
    gains /= gains.max() or 1
    lengths = np.linalg.norm(gains, axis=0)
    return candidates[np.argmax((weights * received) @ gains / np.where(lengths > 0, lengths, 1))]
