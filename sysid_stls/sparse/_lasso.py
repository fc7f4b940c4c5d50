"""The real Lasso by an active set: minimise ‖Z x‖² - 2 cᵀx + 2 Σ τⱼ |xⱼ|.

With the signs fixed, the cost is a quadratic, so a round is one Cholesky solve on the support and
one product with Z. Many entries may join or leave in a round, which keeps the Python loop short,
where coordinate descent would loop over single entries. The method of one entry at a time is
that of Osborne, Presnell and Turlach (2000).

`optimize` has the active set for bounds. It does not serve here: it only adds constraints to one
step, and factors all columns, where the Lasso also frees entries and factors only its support.
"""

import numpy as np
from scipy.linalg import lapack

from sysid_stls._checks import Array

# It damps the step, not x, so it leaves no bias. Dependent columns then give a long step in their
# null space, which ends where one of them leaves the support.
_RIDGE = 1e-12
_COOLING = 0.6
ROUNDING = 1e-14


def lasso(
    design: Array, linear: Array, thresholds: Array, start: Array, *, nonnegative: bool
) -> Array:
    """Return the minimiser for Z = `design`, c = `linear` and τ = `thresholds`."""
    x = start.copy()
    norms = column_norms(design)
    slack = 1e-11 * thresholds + ROUNDING * norms * np.abs(linear / norms).max()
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
        moved = signs * descend_in_orthant(columns.T @ columns, downhill, signs * x[working])
        change = np.abs(moved - x[working]) @ norms[working]
        x[working] = moved
        if level == 1 and change <= ROUNDING * (np.abs(moved) @ norms[working]):
            break
    return x


def column_norms(design: Array) -> Array:
    """Return the norm of each column, and 1 for a column of zeros."""
    norms = np.sqrt(np.einsum("ij,ij->j", design.conj(), design).real)
    return np.where(norms > 0, norms, 1)


def descend_in_orthant(gram: Array, downhill: Array, start: Array) -> Array:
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
