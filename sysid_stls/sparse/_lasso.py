"""The real Lasso by an active set: minimise ‖Z x‖² - 2 cᵀx + 2 Σ τⱼ |xⱼ|.

With the signs fixed, the cost is a quadratic, so a round is one Cholesky solve on the support and
one product with Z. Many entries may join or leave in a round, which keeps the Python loop short,
where coordinate descent would loop over single entries. The method of one entry at a time is
that of Osborne, Presnell and Turlach (2000).

`optimize` has the active set for bounds. It does not serve here: it only adds constraints to one
step, and factors all columns, where the Lasso also frees entries and factors only its support.

The group Lasso (Yuan and Lin, 2006) covers complex entries and several snapshots too.
Minimise Σₗ (sₗ ‖Z xₗ‖² - 2 Re cₗᴴxₗ) + 2 Σ τ_g ‖X_g‖ over the columns xₗ of X. Since
2 τ ‖X‖ = min over η ≥ 0 of ‖X‖² / η + τ² η, eliminating X leaves a smooth convex function of one
η for each group, however large the groups are. With D = diag(η) and Hₗ = sₗ ZᴴZ:

    uₗ = (I + Hₗ D)⁻¹ cₗ,   xₗ = D uₗ,   h(η) = Σ τ_g² η_g - Σ cₗᴴxₗ,   ∂h/∂η_g = τ_g² - ‖U_g‖².

Newton's method minimises h over the groups that are in the support or pull hardest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from sysid_stls._checks import Array

# It damps the step, not x, so it leaves no bias. Dependent columns then give a long step in their
# null space, which ends where one of them leaves the support.
_RIDGE = 1e-12
_COOLING = 0.6
_ROUNDING = 1e-14
_ROUNDS = 500
_UNPENALISED = 1e13  # η, over the curvature, of a group with no penalty


def lasso(
    design: Array, linear: Array, thresholds: Array, start: Array, *, nonnegative: bool
) -> Array:
    """Return the minimiser for Z = `design`, c = `linear` and τ = `thresholds`."""
    x = start.copy()
    norms = column_norms(design)
    slack = 1e-11 * thresholds + _ROUNDING * norms * np.abs(linear / norms).max()
    # From a cold start, follow the solution down from a larger penalty, where it is sparser.
    level, penalised = 1.0, thresholds > slack
    if not x.any():
        level = (np.abs(linear[penalised]) / thresholds[penalised]).max(initial=1)
    for _ in range(200 + 10 * min(design.shape)):
        level = max(1.0, _COOLING * level)
        support = np.flatnonzero(x)
        pull = linear - (design[:, support] @ x[support]) @ design
        excess = (pull if nonnegative else np.abs(pull)) - level * thresholds - slack
        excess[support] = 0
        joining = np.flatnonzero(excess > 0)
        if level == 1 and not len(joining):
            imbalance = np.abs(pull[support] - thresholds[support] * np.sign(x[support]))
            if (imbalance <= slack[support]).all():
                break
        room = min(10 + len(support) // 2, max(len(design) - len(support), 3))
        joining = joining[np.argsort(-excess[joining] / norms[joining])[:room]]
        working = np.concatenate([support, joining])
        signs = np.sign(np.concatenate([x[support], pull[joining]]))
        columns = design[:, working] * signs
        downhill = signs * pull[working] - level * thresholds[working]
        moved = signs * _descend_in_orthant(columns.T @ columns, downhill, signs * x[working])
        change = np.abs(moved - x[working]) @ norms[working]
        x[working] = moved
        if level == 1 and change <= _ROUNDING * (np.abs(moved) @ norms[working]):
            break
    return x


def column_norms(design: Array) -> Array:
    """Return the norm of each column, and 1 for a column of zeros."""
    norms = np.sqrt(np.einsum("ij,ij->j", design.conj(), design).real)
    return np.where(norms > 0, norms, 1)


def _descend_in_orthant(gram: Array, downhill: Array, start: Array) -> Array:
    """Lower dᵀ G d - 2 gᵀd over z = start + d ≥ 0, until z is the minimum on its own support."""
    scale = np.sqrt(gram.diagonal())
    scale = np.where(scale > 0, scale, 1)
    gram = gram / scale / scale[:, None]
    ridge = _RIDGE
    gram.flat[:: len(gram) + 1] = 1 + ridge
    downhill, z, free = downhill / scale, start * scale, np.arange(len(start))
    while len(free):
        _, step, failed = lapack.dposv(gram, downhill, lower=True)
        if failed:  # rounding in a singular matrix has outweighed the ridge
            ridge *= 100
            if ridge > len(start):
                break
            gram.flat[:: len(gram) + 1] = 1 + ridge
            continue
        leaving = z + step < 0
        if not leaving.any():
            z = z + step
            break
        if (stuck := leaving & (z == 0)).any():
            leaving = stuck
        else:
            step, leaving = _to_boundary(gram, downhill, z, step, leaving)
            z, downhill = np.maximum(z + step, 0), downhill - gram @ step
        kept = np.flatnonzero(~leaving)
        gram, downhill, z, free = gram[kept][:, kept], downhill[kept], z[kept], free[kept]
    moved = np.zeros(len(start))
    moved[free] = z
    return moved / scale


def _to_boundary(
    gram: Array, downhill: Array, z: Array, step: Array, leaving: Array
) -> tuple[Array, Array]:
    """Stop at the first entry to reach 0, or clip them all if that is better."""
    shares = np.full(len(z), np.inf)
    shares[leaving] = -z[leaving] / step[leaving]
    share = shares.min()
    clipped = np.maximum(step, -z)
    if clipped @ (2 * downhill - gram @ clipped) > share * (2 - share) * (step @ downhill):
        return clipped, leaving
    return share * step, shares == share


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
    slack = 1e-10 * thresholds + _ROUNDING * norms * (group_norms(linear, labels) / norms).max()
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
    step[moving] = _descend_in_orthant(hessian, downhill, eta[moving]) - eta[moving]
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
