"""The ε-optimal solver: Algorithm 1 of Zhu, Leus and Giannakis (2011).

With s(x) = 1 + ‖x‖², the misfit f = ‖y - Ax‖² / s is at least a on a box if g = ‖y - Ax‖² - a s
is at least 0 there. Bisection picks a, and branch and bound decides the sign of g by the convex
underestimator (14). Three things are added to the paper:

- (14) is applied to the positive and negative parts of x, so it is exact where an entry is 0.
- Each box keeps a bound on the cost itself, so the tree is kept from one a to the next.
- The penalised cost f + λ‖x‖₁ is bounded too. A box then also has a range [t₀, t₁] for ‖x‖₁, in
  which ‖y - Ax‖² - (a - λ‖x‖₁) s ≥ ‖y - Ax‖² - (a - λt₀) s + λ (‖x‖₁ - t₀) min s.

Lower bounds come from small interior-point methods over a batch of boxes, which share Python's
overhead. No bound depends on their accuracy: `certified_minimum` is valid at any point.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS, triangular_factor
from sysid_stls.sparse._descent import SparseSolution
from sysid_stls.sparse._noise import ColumnNoise
from sysid_stls.sparse._penalty import Penalty

_RELATIVE_GAP = 1e-4
_SIZE_FIRST = 20  # one cut of ‖x‖₁ does the work of a cut of every entry


@dataclass(frozen=True)
class Budget:
    """When to stop: at this gap between the bounds, or after so many boxes or seconds."""

    epsilon: float | None
    nodes: int
    seconds: float


def branch_and_bound(
    noise: ColumnNoise,
    penalty: Penalty,
    best: SparseSolution,
    polish: Callable[[Array], SparseSolution],
    budget: Budget,
) -> tuple[SparseSolution, float, int]:
    """Close the gap below `best`. Each better point that turns up is handed to `polish`.

    Returns the best solution, a cost that no x can beat, and the number of boxes examined.
    """
    deadline = time.monotonic() + budget.seconds
    problem = _BoxRelaxation(noise, penalty)
    boxes = problem.root(penalty.bound or best.cost / penalty.lam)
    floors, nodes, level = np.zeros(1), 0, 0.0
    batch = int(np.clip(40_000 // boxes.shape[2] ** 2, 1, 128))
    while True:
        epsilon = budget.epsilon or _RELATIVE_GAP * best.cost + problem.resolution(best.point)
        lower = float(floors.min(initial=best.cost))
        gap = best.cost - lower
        if gap <= epsilon:
            message = f"converged: the cost is within {gap:.3g} of the global minimum"
            return replace(best, converged=True, message=message), lower, nodes
        if nodes >= budget.nodes or time.monotonic() >= deadline:
            limit = "max_nodes" if nodes >= budget.nodes else "max_time"
            message = f"stopped at {limit}; the cost may be {gap:.3g} above the global minimum"
            return replace(best, converged=False, message=message), lower, nodes
        # The paper's margin δ, within which a level counts as decided.
        margin = max(best.cost - level, 0) / 4
        if level >= best.cost or lower >= level - margin:
            level = best.cost - gap / 2
            margin = gap / 8
        undecided = np.flatnonzero(floors < level - margin)
        chosen = undecided[np.argsort(floors[undecided])[: min(batch, budget.nodes - nodes)]]
        bounds, points, gaps = problem.relax(boxes[chosen], level)
        nodes += len(chosen)
        floors[chosen] = np.fmax(floors[chosen], bounds)
        costs = problem.costs(points[:, :-1])
        if costs.min() < best.cost * (1 - 1e-9):
            found = polish(problem.unscaled(points[costs.argmin(), :-1]))
            best = found if found.cost < best.cost else best
        is_open = floors[chosen] < level - margin
        parents = chosen[is_open]
        children = _tightened(_split(boxes[parents], points[is_open], gaps[is_open]))
        boxes = np.concatenate([np.delete(boxes, parents, axis=0), children])
        floors = np.concatenate([np.delete(floors, parents), np.tile(floors[parents], 2)])
        alive = (floors < best.cost) & (boxes[:, 0] <= boxes[:, 1]).all(axis=1)
        boxes, floors = boxes[alive], floors[alive]


class _BoxRelaxation:
    """The problem with unit noise in y and unit penalty weights: s(x) = 1 + Σ vᵢ xᵢ².

    A box is a 2 × (n + 1) array of lower and upper limits, for x and then for ‖x‖₁.
    """

    def __init__(self, noise: ColumnNoise, penalty: Penalty) -> None:
        self.units, self.lam = penalty.weights[penalty.labels], penalty.lam
        self.nonnegative = penalty.nonnegative
        data = np.hstack([noise.A / self.units, noise.Y]) / np.sqrt(noise.y_variances)
        data = triangular_factor([data])
        self.A, self.y = data[:, :-1], data[:, -1]
        self.gram = self.A.T @ self.A
        self.v = noise.a_variances / noise.y_variances / self.units**2

    def unscaled(self, x: Array) -> Array:
        return (x / self.units)[:, None]

    def resolution(self, x: Array) -> float:
        """Return a cost near x that is too small to tell from 0."""
        return float(1e-12 * (self.y @ self.y) / (1 + self.v @ (self.units * x[:, 0]) ** 2))

    def root(self, radius: float) -> Array:
        lower = np.full(len(self.v), 0.0 if self.nonnegative else -radius)
        return np.array([[np.r_[lower, 0], np.full(len(self.v) + 1, radius)]])

    def costs(self, x: Array) -> Array:
        misfits = ((self.y - x @ self.A.T) ** 2).sum(axis=1) / (1 + x**2 @ self.v)
        return misfits + self.lam * np.abs(x).sum(axis=1)

    def relax(self, boxes: Array, level: float) -> tuple[Array, Array, Array]:
        """Return, for each box, a bound on the cost, the relaxed minimiser, and where it is loose.

        The uniform D is exact for the entries that are 0, however wide their ranges, while the D
        of (15) has the least error in the worst case. The second is tried where the first fails.
        """
        levels = np.maximum(level - self.lam * boxes[:, 0, -1:], 0)
        bounds, points, gaps = self._bound(boxes, levels, levels * self.v)
        failed = np.flatnonzero(bounds < level)
        if len(failed):
            half_hessians = self.gram - levels[failed, None] * np.diag(self.v)
            widths = boxes[failed, 1, :-1] - boxes[failed, 0, :-1]
            diagonals = convexifying_diagonals(half_hessians, widths)
            second = self._bound(boxes[failed], levels[failed], diagonals)
            wins = second[0] > bounds[failed]
            for kept, other in zip((bounds, points, gaps), second, strict=True):
                kept[failed[wins]] = other[wins]
        return bounds, points, gaps

    def _bound(self, boxes: Array, a: Array, d: Array) -> tuple[Array, Array, Array]:
        n = len(self.v)
        lower, upper, (t0, t1) = boxes[:, 0, :n], boxes[:, 1, :n], boxes[:, :, n].T
        # z holds the positive parts of x, then the negative ones, and is low + widths * t.
        low, high = (np.maximum(np.hstack(p), 0) for p in ([lower, -upper], [upper, -lower]))
        widths, signs = high - low, np.repeat([1.0, -1.0], n)
        s_low = 1 + low**2 @ np.tile(self.v, 2)
        s_high = 1 + np.maximum(lower**2, upper**2) @ self.v
        curvature, dd = d - a * self.v, np.tile(d, 2)
        linear = self.lam * s_low[:, None] - dd * (low + high)

        def underestimate(z: Array) -> tuple[Array, Array, Array]:
            """Return (14) less an allowance for rounding, its gradient by t, and x."""
            x = z[:, :n] - z[:, n:]
            residual = self.y - x @ self.A.T
            terms = np.hstack([residual**2, curvature * x**2, linear * z, dd * low * high, -a])
            value = terms.sum(axis=1) - self.lam * s_low * t0
            size = np.abs(terms).sum(axis=1) + np.abs(residual) @ np.abs(self.y)
            slopes = signs * np.tile(2 * (curvature * x - residual @ self.A), 2) + linear
            return value - 100 * EPS * size, slopes * widths, x

        hessians = np.tile(2 * (self.gram + curvature[:, None] * np.eye(n)), (1, 2, 2))
        hessians *= (signs * widths)[:, None] * (signs * widths)[:, :, None]
        budgets = np.maximum(t1 - low.sum(axis=1), 0)
        t = minimise_on_boxes(hessians, underestimate(low)[1], widths, budgets)
        z = low + widths * t
        value, slopes, x = underestimate(z)
        least = value + certified_minimum(slopes, t, widths, budgets)
        bounds = self.lam * t0 + np.maximum(a[:, 0] + least / np.where(least < 0, s_low, s_high), 0)

        secants = (low + high) * z - low * high
        gaps = d * (secants[:, :n] + secants[:, n:] - x**2)
        # The penalty's error is a product: charge it to the factor with the wider range.
        size = z.sum(axis=1)
        rises = self.v * (x**2 - low[:, :n] ** 2 - low[:, n:] ** 2)
        excess = self.lam * np.maximum(size - t0, 0)[:, None] * np.maximum(rises, 0)
        spans = ((upper - lower) * excess).sum(axis=1) / (excess.sum(axis=1) + 1e-300)
        on_size = _SIZE_FIRST * (t1 - t0) > spans
        gaps = np.column_stack([gaps + excess * ~on_size[:, None], excess.sum(axis=1) * on_size])
        return bounds, np.column_stack([x, size]), gaps


def _split(boxes: Array, points: Array, gaps: Array) -> Array:
    """Cut each box where its bound is loosest: at 0 if it can, or else near the minimiser."""
    widths = boxes[:, 1] - boxes[:, 0]
    each = np.arange(len(boxes))
    axis = np.where(gaps.max(axis=1) > 0, gaps.argmax(axis=1), widths.argmax(axis=1))
    lower, upper = boxes[each, :, axis].T
    near = np.clip(points[each, axis], 0.75 * lower + 0.25 * upper, 0.25 * lower + 0.75 * upper)
    cut = np.where((lower < 0) & (upper > 0), 0, near)
    left, right = boxes.copy(), boxes.copy()
    left[each, 1, axis] = right[each, 0, axis] = cut
    return np.concatenate([left, right])


def _tightened(boxes: Array) -> Array:
    """Limit each entry to what the others leave of ‖x‖₁. A box may become empty."""
    lower, upper = boxes[:, 0, :-1], boxes[:, 1, :-1]
    least = np.maximum(lower, 0) + np.maximum(-upper, 0)
    limit = least + (boxes[:, 1, -1] - least.sum(axis=1))[:, None]
    boxes[:, 0, :-1], boxes[:, 1, :-1] = np.maximum(lower, -limit), np.minimum(upper, limit)
    boxes[:, 0, -1] = np.maximum(boxes[:, 0, -1], least.sum(axis=1))
    return boxes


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
    """Minimise tᵀHt / 2 + gᵀt over 0 ≤ t ≤ 1 with weightsᵀt ≤ budget, by a primal-dual method."""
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
        step = -_solve(system, (hessians @ t[:, :, None])[:, :, 0] + gradients + gathered(target))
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


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
