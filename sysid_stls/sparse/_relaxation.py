"""Convex lower bounds on boxes, for a batch of boxes at a time.

The routines are small interior-point methods over a leading batch axis, so Python's overhead is
shared. No bound depends on their accuracy: `certified_minimum` is valid at any point.
"""

import numpy as np

from sysid_stls._checks import Array


def convexifying_diagonals(half_hessians: Array, widths: Array) -> Array:
    """Minimise Σ dᵢ widthᵢ² subject to H/2 + diag(d) ⪰ 0 and d ≥ 0.

    This is the semidefinite program (15) of Zhu, Leus and Giannakis (2011). A barrier method
    keeps d strictly feasible, so stopping early only loosens the bound a little.
    """
    identity = np.eye(widths.shape[1])
    shifts = -np.linalg.eigvalsh(half_hessians)[:, :1]
    diagonals = np.zeros(widths.shape)
    concave = shifts[:, 0] > 0
    if not concave.any():
        return diagonals
    shifts = np.maximum(shifts[concave], 1e-12 * np.abs(half_hessians).max())
    matrices = half_hessians[concave] / shifts[:, :, None]
    weights = widths[concave] ** 2 + np.finfo(float).tiny
    weights = np.maximum(weights / weights.max(axis=1, keepdims=True), 1e-6)
    d = np.full(weights.shape, 2.0)
    for barrier_weight in np.geomspace(2, 100, 14) * len(identity):
        inverse = np.linalg.inv(matrices + d[:, None] * identity)
        gradient = barrier_weight * weights / (weights * d).sum(axis=1, keepdims=True)
        gradient -= inverse.diagonal(axis1=1, axis2=2) + 1 / d
        step = -_solve(inverse**2 + identity / d[:, None] ** 2, gradient)
        # A step of less than 1 in the barrier's own norm stays feasible.
        length = np.sqrt(np.abs((gradient * step).sum(axis=1, keepdims=True)))
        d += step / np.maximum(1, length / 0.8)
    diagonals[concave] = d * shifts
    return diagonals


def minimise_on_boxes(hessians: Array, gradients: Array, weights: Array, budgets: Array) -> Array:
    """Minimise tᵀHt / 2 + gᵀt over 0 ≤ t ≤ 1 with pricesᵀt ≤ budget, by a primal-dual method."""
    count, size = gradients.shape
    scale = np.abs(gradients).max(axis=1) + np.abs(hessians).max(axis=(1, 2)) + 1e-300
    hessians, gradients = hessians / scale[:, None, None], gradients / scale[:, None]
    total = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    weights, budgets = weights / total, np.clip(budgets[:, None] / total, 1e-12, 2)

    def constrained(t: Array) -> Array:
        return np.hstack([-t, t, (weights * t).sum(axis=1, keepdims=True)])

    def gathered(z: Array) -> Array:
        return z[:, size:-1] - z[:, :size] + weights * z[:, -1:]

    t = np.minimum(budgets / 2, 0.5) * np.ones(size)
    slack = np.hstack([np.zeros((count, size)), np.ones((count, size)), budgets]) - constrained(t)
    dual, centring = 0.1 / slack, np.full((count, 1), 0.2)
    outer, diagonal = weights[:, :, None] * weights[:, None], np.arange(size)
    for _ in range(40):
        gap = (slack * dual).mean(axis=1, keepdims=True)
        if gap.max() < 1e-14:
            break
        target, ratio = np.maximum(centring * gap, 2e-15) / slack, dual / slack
        system = hessians + np.minimum(ratio[:, -1], 1e14)[:, None, None] * outer
        system[:, diagonal, diagonal] *= 1 + 1e-14
        system[:, diagonal, diagonal] += ratio[:, :size] + ratio[:, size:-1]
        step = -_solve(system, times(hessians, t) + gradients + gathered(target))
        slack_step = -constrained(step)
        dual_step = target - dual - ratio * slack_step
        overshoot = np.maximum(-slack_step / slack, -dual_step / dual).max(axis=1, keepdims=True)
        share = 1 / np.maximum(1, overshoot / 0.99)
        t, slack, dual = t + share * step, slack + share * slack_step, dual + share * dual_step
        centring = np.clip((1 - share) ** 2, 0.02, 0.5)
    return np.clip(t, 0, 1)


def certified_minimum(slopes: Array, t: Array, weights: Array, budgets: Array) -> Array:
    """Return the least of slopesᵀ(v - t) over the feasible v, which is a fractional knapsack.

    A convex function lies above its tangent, so its value at t plus this bounds its minimum.
    """
    returns = np.minimum(slopes, 0) / np.where(weights > 0, weights, 1)
    order = np.argsort(returns, axis=1)
    returns, costs = (np.take_along_axis(part, order, axis=1) for part in (returns, weights))
    spent = np.clip(budgets[:, None] - (np.cumsum(costs, axis=1) - costs), 0, costs)
    return (returns * spent).sum(axis=1) - (slopes * t).sum(axis=1)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a batch by its vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
