"""WSS-TLS on a grid of directions: section VI-B of Zhu, Leus and Giannakis (2011).

The amplitudes are complex and the corrections of (38) are real, which the core's structures do not
allow, so the correction step is the small real ridge regression (33).
"""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.frontends.doa._array import AntennaArray, normal_equations
from sysid_stls.sparse._descent import SparseSolution, descend
from sysid_stls.sparse._penalty import Penalty, Quadratic
from sysid_stls.sparse._tuning import noise_lam


class OffGrid:
    """Snapshots with unit noise, antennas × columns, and a steering matrix to correct."""

    def __init__(self, array: AntennaArray, directions: Array, data: Array) -> None:
        self.array, self.directions, self.data = array, directions, data
        # A direction is uniform over its cell.
        self.deviations = np.gradient(directions) / np.sqrt(12)
        self.steering, slopes = array.response(directions)
        self.slopes = slopes * self.deviations

    def zero(self) -> Array:
        return np.zeros((len(self.directions), self.data.shape[1]), complex)

    def correct(self, x: Array) -> "_SteeringCorrection":
        support = np.flatnonzero(x.any(axis=1))
        steering, signals = self.steering[:, support], x[support]
        left, right = self.array.derivatives(
            steering, self.slopes[:, support], self.directions[support], signals
        )
        residual = self.data - steering @ signals
        gram, pull = normal_equations(left, right, residual)
        # Real parameters count half, since complex noise has half its variance in each part.
        errors = np.linalg.solve(gram + np.eye(len(gram)) / 2, pull)
        residual = residual - (left * errors) @ right
        shifts = np.zeros(len(x))
        shifts[support] = errors[: len(support)]
        misfit = float(np.vdot(residual, residual).real + errors @ errors / 2)
        return _SteeringCorrection(self, misfit, residual, shifts, errors[len(support) :])


@dataclass(frozen=True)
class _SteeringCorrection:
    model: OffGrid
    misfit: float
    residual: Array
    shifts: Array  # of each grid point, in its own deviations
    errors: Array  # of the array

    def quadratic(self, *, frozen: bool) -> Quadratic:
        """Return the paper's Lasso step in both cases: Gauss-Newton's is not complex-linear."""
        model = self.model
        sizes = model.array.unpacked(self.errors).T
        paths = sizes[:, 2:] @ model.array.wave_vectors(model.directions)[0]
        change = sizes[:, :1] + 1j * (sizes[:, 1:2] - 2 * np.pi * paths)
        design = model.steering * (1 + change) + model.slopes * self.shifts
        return Quadratic(design, design.conj().T @ self.residual, np.ones(self.residual.shape[1]))


@dataclass(frozen=True)
class AngularSpectrum:
    """The sparse spectrum at the corrected grid points, and its peaks, strongest first."""

    directions: Array
    strengths: Array  # the norm of each row of x
    peaks: Array
    errors: Array
    descent: SparseSolution


def estimate_on_grid(model: OffGrid, sources: int, *, tol: float, max_iter: int) -> AngularSpectrum:
    """Solve at the λ of the noise level, or at a smaller one if that finds too few sources."""
    count = len(model.directions)
    penalty = Penalty(np.arange(count), np.ones(count))
    lam = noise_lam(model.correct(model.zero()).quadratic(frozen=True), penalty, 1.0)
    start = None
    for share in (1, 0.3, 0.1):
        descent = descend(model, penalty.at(share * lam), start, tol=tol, max_iter=max_iter)
        correction, strengths = model.correct(descent.point), np.linalg.norm(descent.point, axis=1)
        directions = model.directions + model.deviations * correction.shifts
        peaks, start = _peaks(directions, strengths), descent.point
        if len(peaks) >= sources:
            break
    return AngularSpectrum(directions, strengths, peaks, correction.errors, descent)


def _peaks(directions: Array, strengths: Array) -> Array:
    """Merge neighbouring grid points, which share a source between them, at their centroid."""
    support = np.flatnonzero(strengths)
    runs = np.cumsum(np.diff(support, prepend=-2) > 1) - 1
    is_circle = np.ptp(directions) + 2 * np.diff(directions).mean() > 2 * np.pi
    if (
        is_circle and strengths[0] and strengths[-1] and runs[-1]
    ):  # the first run goes on in the last
        directions = directions.copy()
        directions[support[runs == runs[-1]]] -= 2 * np.pi
        runs = runs % runs[-1]
    totals = np.bincount(runs, strengths[support])
    return (np.bincount(runs, (strengths * directions)[support]) / totals)[np.argsort(-totals)]
