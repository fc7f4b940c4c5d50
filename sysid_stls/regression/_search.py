"""Starts in closed form, and the search for other minima, which uneven noise can create.

If all rows of D have the covariance V, the cost is the trace of (Kᴴ V K)⁻¹ Kᴴ Dᴴ D K. The least
generalised singular vectors of D and a root of V minimise it (Van Huffel and Vandewalle, 1989).

Many trial kernels are costed at once. The descent is repeated from the best of those that a ridge
separates from every minimum found so far. A long table is searched on a sample of its rows.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS, triangular_factor
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.regression._cost import whiten
from sysid_stls.regression._fixed_point import LocalSolver
from sysid_stls.regression._noise import squared
from sysid_stls.regression._problem import RegressionProblem, equilibrated, orthonormal

_TIE = 1e-14
_SAMPLE_ROWS = 400
_TRIALS = 256
_TRIAL_ROWS = 10_000  # trials × rows: other minima grow rare as the rows grow many
_FINALISTS = 24
_DESCENTS = 8
_PATH = np.array([0.02, 0.1, 0.25, 0.45, 0.7])
_BATCH_ENTRIES = 2_000_000


def balanced_gtls(problem: RegressionProblem) -> Array:
    """Return the GTLS kernel of the balanced rows: the optimum if all Vᵢ are proportional."""
    return _gtls(problem, problem.triangle, problem.pooled_root)


def mean_gtls(problem: RegressionProblem) -> Array:
    """Return the paper's start, the GTLS kernel for the mean of the covariances."""
    root = problem.noise.pooled_root(np.ones(problem.rows))
    return _gtls(problem, triangular_factor([problem.data.T]), root)


def wls(problem: RegressionProblem) -> Array:
    """Return the kernel of least squares, with each row weighted by its noise in B."""
    width, steps = problem.width, problem.steps_in_x
    variances = np.broadcast_to(problem.noise.variances[-width:].sum(axis=0), problem.rows)
    factors = problem.balance
    if variances.any():
        factors = np.maximum(variances, variances[variances > 0].min()) ** -0.5
    triangle = triangular_factor([(problem.data * factors).T])
    particular = problem.space @ np.linalg.pinv(problem.space[-width:])
    fit = np.linalg.lstsq(triangle @ steps, triangle @ particular)[0]
    return orthonormal(particular - steps @ fit)


def _gtls(problem: RegressionProblem, triangle: Array, root: Array) -> Array:
    """Return the least generalised singular vectors of the data and the noise's root.

    They come from an orthonormal basis of the two stacked, so the root is never inverted.
    """
    width, space = problem.width, problem.space
    if not problem.unknowns:
        return space
    stacked, norms = equilibrated(triangle @ space, root @ space)
    basis, factor = np.linalg.qr(stacked)
    _, levels, right = np.linalg.svd(basis[: len(triangle)])
    if levels[-width] > np.sqrt(0.5):  # cosines crowd near 1, where their sines are well apart
        _, sines, right = np.linalg.svd(basis[len(triangle) :])
        levels, right = -sines[::-1], right[::-1]
    vectors = space @ (np.linalg.solve(factor, right.conj().T) / norms[:, None])
    excess = levels - levels[-width]
    if excess[-width - 1] > _TIE:
        return orthonormal(vectors[:, -width:])
    return _break_tie(problem, vectors[:, excess < -_TIE], vectors[:, np.abs(excess) <= _TIE])


def _break_tie(problem: RegressionProblem, needed: Array, tied: Array) -> Array:
    """Among equally good kernels, choose the one with the largest part in B, for the smallest X."""
    width, transform = problem.width, problem.transform
    vectors = np.hstack([needed, tied])
    basis, factor = np.linalg.qr(transform @ vectors)
    count = needed.shape[1]
    uncovered = np.linalg.qr(basis[-width:, :count], "complete")[0][:, count:]
    strongest = np.linalg.svd(uncovered.conj().T @ basis[-width:, count:])[2][: width - count]
    chosen = vectors @ np.linalg.inv(factor)[:, count:] @ strongest.conj().T
    return orthonormal(np.hstack([needed, chosen]))


def other_minima(
    problem: RegressionProblem, known: list[Solution], solver: LocalSolver
) -> list[Solution]:
    """Return where the descent ends from starts that seem not to lead to a `known` minimum."""
    noisy_columns = np.count_nonzero(problem.noise.sizes)
    if problem.noise.is_shared or noisy_columns == 1 or not problem.unknowns:
        return []  # the first start was the optimum
    # A fixed seed, so that results repeat; a stride could fall in step with a pattern in the rows.
    rng = np.random.default_rng(0)
    size = max(_SAMPLE_ROWS, 10 * len(problem.data))
    if problem.rows <= 2 * size:
        return _explore(_BatchCost(problem), known, solver, rng)
    sample = problem.take(rng.choice(problem.rows, size, replace=False))
    batch = _BatchCost(sample)
    sampled = []
    for solution in known:
        kernels, costs = batch.costs(solution.point[None])
        sampled.append(replace(solution, point=orthonormal(kernels[0]), cost=costs[0]))

    def is_new(rival: Solution) -> bool:
        """Whether it is more than a known minimum that sampling has shifted a little."""
        return not any(
            minimum.cost < 1.1 * rival.cost
            and batch.slopes_down(minimum.point[None], np.array([minimum.cost]), rival)[0]
            for minimum in sampled
        )

    rivals = sorted(filter(is_new, _explore(batch, sampled, solver, rng)), key=lambda r: r.cost)
    return descend_from(problem, [rival.point for rival in rivals[:3]], solver)


def descend_from(
    problem: RegressionProblem, starts: list[Array], solver: LocalSolver
) -> list[Solution]:
    """Descend from each start at which the cost is defined."""
    solutions = []
    for start in starts:
        with suppress(LinAlgError):
            solutions.append(solver.run(problem, start)[0])
    return solutions


def _explore(
    batch: "_BatchCost", known: list[Solution], solver: LocalSolver, rng: np.random.Generator
) -> list[Solution]:
    problem = batch.problem
    is_line = problem.width == 1 and batch.noisy.shape[1] == 2
    if is_line and not np.iscomplexobj(problem.data):
        trials, costs = _scan_angles(batch)
    else:
        trials, costs = batch.costs(_scattered_trials(problem, rng))
    best = np.argsort(costs)[: min(_FINALISTS, np.isfinite(costs).sum())]
    trials, costs = trials[best], costs[best]
    found: list[Solution] = []
    latest = known
    for _ in range(_DESCENTS):
        for minimum in latest:
            apart = ~batch.slopes_down(trials, costs, minimum)
            trials, costs = trials[apart], costs[apart]
        if not len(trials):
            break
        reached = descend_from(problem, [orthonormal(trials[0])], solver)
        latest = [new for new in reached if not any(_same(new, old) for old in known + found)]
        found += latest
        trials, costs = trials[1:], costs[1:]
    return found


def _same(one: Solution, other: Solution) -> bool:
    outside = one.point - other.point @ (other.point.conj().T @ one.point)
    return bool(np.linalg.norm(outside) < 1e-7 and np.isclose(one.cost, other.cost, 1e-9, 0))


class _BatchCost:
    """The cost of many kernels at once, each trials × columns × width."""

    def __init__(self, problem: RegressionProblem) -> None:
        self.problem = problem
        space = problem.space
        _, values, right = np.linalg.svd(space[problem.noise.sizes > 0])
        rank = np.count_nonzero(values > 1e-12)
        self.noisy, self.exact = np.hsplit(space @ right.conj().T, [rank])

    def costs(self, kernels: Array) -> tuple[Array, Array]:
        """Return the kernels, for one right-hand side with the best exact part, and their costs."""
        batches = 1 + len(kernels) * self.problem.data.size * self.problem.width // _BATCH_ENTRIES
        with np.errstate(all="ignore"):
            parts = map(self._costs, np.array_split(kernels, min(batches, len(kernels))))
            kernels, costs = map(np.concatenate, zip(*parts, strict=True))
        return kernels, np.where(np.isfinite(costs), costs, np.inf)

    def _costs(self, kernels: Array) -> tuple[Array, Array]:
        data, noise = self.problem.data, self.problem.noise
        count, columns, width = kernels.shape
        flat = kernels.transpose(1, 2, 0).reshape(columns, -1)
        residual = (flat.T @ data).reshape(width, count, -1)
        if width > 1:
            whitener = whiten(noise.times(flat).reshape(columns, width, count, -1))[1]
            white = np.einsum("atm,abtm->btm", residual, whitener)
            return kernels, squared(white).sum(axis=(0, 2))
        residual, weights = residual[0], 1 / noise.variances_of(flat)
        if self.exact.size:
            regressors = self.exact.T @ data
            weighted = np.where(weights < np.inf, weights, 0)[:, None] * regressors.conj()
            gram = (weighted.reshape(-1, data.shape[1]) @ regressors.T).reshape(
                count, len(regressors), -1
            )
            # A sample can miss every row in which a column is not 0.
            ridge = EPS * np.einsum("tee->t", gram).real + np.finfo(float).tiny
            gram += ridge[:, None, None] * np.eye(len(regressors))
            fit = np.linalg.solve(gram, weighted @ residual[..., None])
            kernels, residual = kernels - self.exact @ fit, residual - fit[..., 0].dot(regressors)
        return kernels, np.einsum("tm,tm->t", squared(residual), weights)

    def slopes_down(self, kernels: Array, costs: Array, minimum: Solution) -> Array:
        """Return whether the cost falls all along the way from each kernel to `minimum`."""
        if not len(kernels):
            return np.zeros(0, bool)
        left, _, right = np.linalg.svd(minimum.point.conj().T @ kernels)
        nearest = minimum.point @ left @ right
        path = kernels + _PATH[:, None, None, None] * (nearest - kernels)
        between = self.costs(path.reshape(-1, *kernels.shape[1:]))[1].reshape(len(_PATH), -1)
        heights = np.vstack([costs, between, np.full(len(costs), minimum.cost)])
        return (heights[1:] <= heights[:-1] * (1 + 1e-9)).all(axis=0)


def _scan_angles(batch: _BatchCost) -> tuple[Array, Array]:
    """Return the dips of the cost over all directions of a line."""
    basis, problem = batch.noisy, batch.problem
    even = np.linspace(0, np.pi, 48, endpoint=False)
    angles = [even]
    # A row's weight peaks where the kernel avoids its larger error, so look closely at the axes.
    near = np.geomspace(1e-6, 0.2, 16)
    for first, second in basis[problem.noise.sizes > 0][:2]:
        angles += [np.arctan2(-first, second) + side * near for side in (-1, 1)]
    angle = np.sort(np.concatenate(angles) % np.pi)
    kernels, costs = batch.costs((basis @ [np.cos(angle), np.sin(angle)]).T[..., None])
    dips = (costs <= np.roll(costs, 1)) & (costs <= np.roll(costs, -1))
    return kernels[dips], costs[dips]


def _scattered_trials(problem: RegressionProblem, rng: np.random.Generator) -> Array:
    """Return the paper's starts, each column's regression on the rest, and fits to a few rows."""
    space, width = problem.space, problem.width
    named = []
    for start in (mean_gtls, wls):
        with suppress(LinAlgError):
            named.append(start(problem))
    inverse = np.linalg.pinv(problem.triangle @ space)
    regressions = space @ inverse @ (space @ inverse).conj().T
    named += [np.roll(regressions, shift, axis=1)[:, :width] for shift in range(len(space))]
    count = int(np.clip(_TRIAL_ROWS // problem.rows, _FINALISTS, _TRIALS))
    subsets = rng.random((count, problem.rows)).argsort(axis=1)[:, : problem.unknowns]
    rows = (problem.data.T @ space)[subsets]
    through = np.linalg.qr(rows.conj().swapaxes(1, 2), "complete")[0][..., -width:]
    return np.linalg.qr(np.concatenate([named, space @ through]))[0]
