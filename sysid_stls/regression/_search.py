"""The search for other minima, which rows with differently shaped noise can create.

Many trial kernels are costed at once. The descent is repeated from the best of those that a ridge
separates from every minimum found so far. A long table is searched on a sample of its rows.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.regression._cost import whiten
from sysid_stls.regression._fixed_point import LocalSolver
from sysid_stls.regression._noise import squared
from sysid_stls.regression._problem import RegressionProblem, orthonormal
from sysid_stls.regression._starts import mean_gtls, wls

_SAMPLE_ROWS = 400
_TRIALS = 256
_TRIAL_ROWS = 10_000  # trials × rows: other minima grow rare as the rows grow many
_FINALISTS = 24
_DESCENTS = 8
_PATH = np.array([0.02, 0.1, 0.25, 0.45, 0.7])
_BATCH_ENTRIES = 2_000_000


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
