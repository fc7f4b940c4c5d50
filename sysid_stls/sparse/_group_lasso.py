"""The group Lasso (Yuan and Lin, 2006), which covers complex entries and several snapshots too.

Minimise Σₗ (sₗ ‖Z xₗ‖² - 2 Re cₗᴴxₗ) + 2 Σ τ_g ‖X_g‖ over the columns xₗ of X. Since
2 τ ‖X‖ = min over η ≥ 0 of ‖X‖² / η + τ² η, eliminating X leaves a smooth convex function of one
η for each group, however large the groups are. With D = diag(η) and Hₗ = sₗ ZᴴZ:

    uₗ = (I + Hₗ D)⁻¹ cₗ,   xₗ = D uₗ,   h(η) = Σ τ_g² η_g - Σ cₗᴴxₗ,   ∂h/∂η_g = τ_g² - ‖U_g‖².

Newton's method minimises h over the groups that are in the support or pull hardest.
"""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.sparse._lasso import ROUNDING, column_norms, descend_in_orthant

_ROUNDS = 500
_UNPENALISED = 1e13  # η, over the curvature, of a group with no penalty


def group_norms(x: Array, labels: Array) -> Array:
    """Return the norm of each group of rows."""
    sizes = np.abs(x)
    unit = sizes.max() or 1.0  # a gradient is already a square of the data, and may overflow
    return unit * np.sqrt(np.bincount(labels, ((sizes / unit) ** 2).sum(axis=1)))


def group_lasso(
    design: Array, scales: Array, linear: Array, labels: Array, thresholds: Array, start: Array
) -> Array:
    """Return the minimiser for Z = `design`, s = `scales`, c = `linear` and τ = `thresholds`."""
    unit = np.abs(linear).max() or 1.0
    scales, linear, thresholds = scales / unit, linear / unit, thresholds / unit
    norms = group_norms(column_norms(design)[:, None], labels)
    slack = 1e-10 * thresholds + ROUNDING * norms * (group_norms(linear, labels) / norms).max()
    is_free = thresholds <= slack
    eta = group_norms(start, labels) / np.where(is_free, 1, thresholds)
    eta[is_free] = _UNPENALISED / (norms[is_free] ** 2 * scales.min())
    adjoint, x = design.conj().T, np.zeros_like(linear)

    def restrict(groups: Array) -> _WorkingSet:
        rows = np.flatnonzero(groups[labels])
        gram = scales[:, None, None] * (adjoint[rows] @ design[:, rows])
        return _WorkingSet(rows, labels[rows], gram, linear[rows].T[:, :, None])

    part = restrict(eta > 0)
    solved, is_stuck = part.solve(eta), False
    for _ in range(_ROUNDS):
        x[:] = 0
        x[part.rows] = solved
        pull = linear - adjoint @ (design[:, part.rows] @ solved) * scales
        excess = np.where(is_free, 0, group_norms(pull, labels) - thresholds)
        working = eta > 0
        if is_stuck or (np.where(working, np.abs(excess), excess) <= slack).all():
            break
        joining = np.flatnonzero(~working & (excess > slack))
        room = 3 + working.sum() // 2
        working[joining[np.argsort(-excess[joining] / norms[joining])[:room]]] = True
        part = restrict(working)
        moving = np.flatnonzero(working & ~is_free)
        eta, solved, is_stuck = _newton_step(part, moving, thresholds, eta)
    return x


@dataclass(frozen=True)
class _WorkingSet:
    """The problem on some rows of X. The first axis of `gram` and `linear` is the snapshot."""

    rows: Array
    labels: Array
    gram: Array
    linear: Array

    def system(self, eta: Array) -> Array:
        return np.eye(len(self.rows)) + self.gram * eta[self.labels]

    def solve(self, eta: Array) -> Array:
        return np.linalg.solve(self.system(eta), self.linear)[:, :, 0].T * eta[self.labels, None]


def _newton_step(
    part: _WorkingSet, moving: Array, thresholds: Array, eta: Array
) -> tuple[Array, Array, bool]:
    """Return the next η, its X on the working rows, and whether rounding now hides all gain."""
    both = np.linalg.solve(part.system(eta), np.concatenate([part.linear, part.gram], axis=2))
    u, response = both[:, :, 0], both[:, :, 1:]
    members = (part.labels == moving[:, None]).astype(float)
    curvature = (u.conj()[:, :, None] * response * u[:, None, :]).real.sum(axis=0)
    downhill = members @ (np.abs(u) ** 2).sum(axis=0) - thresholds[moving] ** 2
    step = np.zeros(len(eta))
    hessian = members @ (curvature + curvature.T) @ members.T
    np.fill_diagonal(hessian, np.abs(hessian.diagonal()))
    step[moving] = descend_in_orthant(hessian, downhill, eta[moving]) - eta[moving]
    for _ in range(30):
        trial = eta + step
        new_u = np.linalg.solve(part.system(trial), part.linear)[:, :, 0]
        # h(η) - h(η + step), in a form that does not subtract two nearly equal costs.
        gain = step[moving] @ (members @ (u.conj() * new_u).real.sum(axis=0))
        gain -= step[moving] @ thresholds[moving] ** 2
        if gain > 0.05 * abs(step[moving] @ downhill):
            is_tiny = np.abs(step[moving]).max() <= 1e-11 * eta[moving].max()
            return trial, new_u.T * trial[part.labels, None], bool(is_tiny)
        step /= 2
    return eta, u.T * eta[part.labels, None], True
