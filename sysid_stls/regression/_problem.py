"""A regression in working coordinates, in which neither units nor origin matter.

The exact columns of A are projected out of the others, which for a column of ones centres the
data, and each column is scaled to unit size. Neither changes the cost. Exact rows confine the
kernel to a subspace (Markovsky et al. 2006, Remark 6).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.linalg._qr import EPS, triangular_factor
from sysid_stls.regression._noise import RowNoise, gram, largest, squared

_RANK_LIMIT = 1e-13
_SIZE_LIMIT = 1e120
_LARGEST_BALANCE = 1e8
_TYPICAL_ROWS = 1000
_BLOCK_ENTRIES = 32_768


@dataclass(frozen=True)
class RegressionProblem:
    """The noisy rows of ``[A B] @ transform``, and the kernels that the exact rows allow."""

    data: Array  # columns × rows
    noise: RowNoise
    width: int  # the columns of B
    balance: Array  # a factor for each row that makes their noise about equal
    space: Array  # an orthonormal basis of the kernels to consider
    transform: Array  # kernel in the caller's coordinates = transform @ kernel
    units: Array  # what each column was divided by
    is_exact: Array  # for each of the caller's rows: whether it was left out of `data`
    is_undetermined: Array  # for each column of A: whether it depends exactly on others

    @property
    def rows(self) -> int:
        return self.data.shape[1]

    @property
    def unknowns(self) -> int:
        """The free entries in each column of X."""
        return self.space.shape[1] - self.width

    @cached_property
    def blocks(self) -> list[tuple[slice, Array, RowNoise]]:
        """Each block's rows, data and noise."""
        return [(rows, self.data[:, rows], self.noise.take(rows)) for rows in _blocks(self.data)]

    @cached_property
    def magnitudes(self) -> Array:
        return np.abs(self.data)

    @cached_property
    def triangle(self) -> Array:
        """The R factor of the balanced rows."""
        if not self.noise.is_shared:  # it gives only a start, and may lose half its digits
            squares = sum(gram(data, self.balance[rows] ** 2) for rows, data, _ in self.blocks)
            levels = np.linalg.eigvalsh(squares)
            if levels[0] > 1e-6 * levels[-1]:
                return scipy.linalg.cholesky(squares)
        return triangular_factor((data * self.balance[rows]).T for rows, data, _ in self.blocks)

    @cached_property
    def pooled_root(self) -> Array:
        """A root of the mean covariance of the balanced rows, up to a constant."""
        if self.noise.is_shared or not self.noise.is_diagonal:
            return self.noise.pooled_root(self.balance)
        totals = (noise.total(self.balance[rows] ** 2) for rows, _, noise in self.blocks)
        return np.sqrt(sum(totals))

    @cached_property
    def steps_in_x(self) -> Array:
        """An orthonormal basis of the changes to a kernel that leave B's part alone."""
        right = np.linalg.svd(self.space[-self.width :])[2]
        return self.space @ right[self.width :].conj().T

    def take(self, rows: Array) -> "RegressionProblem":
        """Return the problem of some of the rows."""
        return replace(
            self,
            data=self.data.take(rows, axis=1),
            noise=self.noise.take(rows),
            balance=self.balance[rows],
        )

    def kernel_of(self, X: Array) -> Array:
        """Return the allowed kernel nearest to the caller's [X; -I]."""
        stacked = np.vstack([X, -np.eye(self.width)])
        kernel = np.linalg.solve(self.transform, stacked / np.abs(stacked).max(axis=0))
        return orthonormal(self.space @ (self.space.conj().T @ kernel))

    def solution_of(self, kernel: Array) -> Array:
        """Return the caller's X."""
        width = self.width
        stacked = np.linalg.solve(kernel[-width:].T, kernel.T).T
        return -(self.transform[:-width] @ stacked) * self.units[-width:]


def _blocks(data: Array) -> list[slice]:
    """Split the rows so that temporaries fit the cache; fresh memory costs more than the sums."""
    columns, rows = data.shape
    count = 1 + rows // max(_BLOCK_ENTRIES // columns, 20 * columns)
    return [slice(rows * i // count, rows * (i + 1) // count) for i in range(count)]


def orthonormal(kernel: Array) -> Array:
    """Return an orthonormal basis of the same columns."""
    # Householder's method would round a single column's tiny entries to the largest one's ulp.
    return kernel / np.linalg.norm(kernel) if kernel.shape[1] == 1 else np.linalg.qr(kernel)[0]


def equilibrated(*parts: Array) -> tuple[Array, Array]:
    """Stack the parts at equal norm. Return that with columns of unit length, and their norms."""
    stacked = np.vstack([part / (np.linalg.norm(part) or 1) for part in parts])
    norms = np.linalg.norm(stacked, axis=0)
    norms[norms == 0] = 1
    return stacked / norms, norms


def working_problem(given: list[Array], noise: RowNoise, width: int) -> RegressionProblem:
    """Restate the regression whose ``[A B]`` has the columns `given`."""
    columns, rows = len(given), len(given[0])
    # Touching fresh pages takes a third of a long fit's time, and far less in one large allocation.
    memory = np.empty((2 * columns + 2, rows), np.result_type(*given))
    data, spare = np.stack(given, out=memory[:columns]), memory[columns:]
    is_exact = _exact_rows(noise, rows, width)
    sizes = largest(data)
    _check_sizes(sizes, noise.sizes)
    weights = _row_weights(data, noise, spare[-1].real)
    exact_columns = np.flatnonzero(noise.sizes[:-width] == 0)
    transform = _project_out(data, exact_columns, sizes, weights, spare[-2])
    rounding = EPS * (sizes @ np.abs(transform))
    data[largest(data) <= 8 * rounding] = 0
    energies = sum(squared(data[:, block]) @ weights[block] for block in _blocks(data))
    units = np.sqrt(energies / weights.sum())
    rounding[units == 0] = 0
    units = np.where(units > 0, units, noise.sizes)
    units[units == 0] = 1
    data /= units[:, None]
    problem = RegressionProblem(
        data=data,
        noise=noise.in_units(units, spare[:columns]),
        width=width,
        balance=np.sqrt(weights, out=weights),
        space=np.eye(columns),
        transform=transform / units,
        units=units,
        is_exact=is_exact,
        is_undetermined=np.zeros(columns - width, bool),
    )
    null = _null_directions(problem)
    if not null.size and not is_exact.any():
        return problem
    limit = max(_RANK_LIMIT, 10 * (rounding / units).max())
    space = _allowed_kernels(np.vstack([data[:, is_exact].T, null.conj().T]), width, limit)
    shares = np.abs(problem.transform @ null) * np.where(sizes > 0, sizes, 1)[:, None]
    is_undetermined = (shares > 1e-10 * shares.max(axis=0)).any(axis=1)[:-width]
    problem = problem.take(np.flatnonzero(~is_exact))
    return replace(problem, space=space, is_undetermined=is_undetermined)


def _exact_rows(noise: RowNoise, rows: int, width: int) -> Array:
    ranks = np.broadcast_to(noise.ranks, rows)
    if not ranks.any():
        raise InputError(
            "Every entry is declared exact, so nothing can be corrected; give some a standard "
            "deviation above 0."
        )
    if (short := (ranks > 0) & (ranks < width)).any():
        raise InputError(
            f"Row {short.argmax()} has {ranks[short.argmax()]} independent errors to satisfy "
            f"{width} equations, one for each column of B. Declare the whole row exact, or give "
            "its exact entries a small standard deviation."
        )
    return ranks == 0


def _check_sizes(sizes: Array, deviations: Array) -> None:
    """Refuse numbers whose squares would leave the range of double precision."""
    both = (sizes > 0) & (deviations > 0)
    logs = np.log(np.concatenate([sizes[sizes > 0], deviations[deviations > 0]]))
    ratios = np.log(sizes[both]) - np.log(deviations[both])
    spread = np.diff(np.log([sizes.min(where=sizes > 0, initial=1), sizes.max(initial=1)]))
    if (np.abs(np.concatenate([logs, ratios, spread])) > np.log(_SIZE_LIMIT)).any():
        raise InputError(
            f"The data, their standard deviations or their ratios lie beyond "
            f"{1 / _SIZE_LIMIT:g} to {_SIZE_LIMIT:g}; use other units."
        )


def _row_weights(data: Array, noise: RowNoise, weights: Array) -> Array:
    """Return the inverse of each row's variance, measured in each column's median variance."""
    weights[:] = 1
    if noise.is_shared:
        return weights
    sample = noise.take(slice(None, None, 1 + len(weights) // _TYPICAL_ROWS))
    inverse = np.zeros(len(data))
    for column, variances in enumerate(np.sort(sample.variances)):
        if size := noise.sizes[column]:
            positive = variances[variances > 0]
            inverse[column] = 1 / (positive[len(positive) // 2] if positive.size else size**2)
    for block in _blocks(data):
        levels = inverse @ noise.take(block).variances
        if levels.min() < _LARGEST_BALANCE**-2:
            levels = np.where(levels == 0, 1, np.maximum(levels, _LARGEST_BALANCE**-2))
        np.divide(1, levels, out=weights[block])
    return weights


def _project_out(data: Array, exact: Array, sizes: Array, weights: Array, dual: Array) -> Array:
    """Make the other columns orthogonal to the `exact` ones, in place; return the transform."""
    transform = np.eye(len(data), dtype=data.dtype)
    waiting = list(range(len(data)))
    # A constant goes first, since subtracting it from nearby values is free of rounding.
    for column in sorted(exact, key=lambda j: (data[j] != data[j, 0]).any()):
        waiting.remove(column)
        if largest(data[column]) <= 8 * EPS * (sizes @ np.abs(transform[:, column])):
            continue
        np.multiply(data[column].conj(), weights, out=dual)
        energy = dual @ data[column]
        axpy = scipy.linalg.get_blas_funcs("axpy", (data,))
        for other in 2 * waiting:  # the second pass removes what rounding left
            share = dual @ data[other] / energy
            axpy(data[column], data[other], a=-share)
            transform[:, other] -= share * transform[:, column]
    return transform


def _null_directions(problem: RegressionProblem) -> Array:
    """Return the combinations of A's columns that hold neither data nor noise."""
    stacked, norms = equilibrated(problem.triangle, problem.pooled_root)
    lacking = np.count_nonzero(np.linalg.svd(stacked, compute_uv=False) < _RANK_LIMIT)
    if not lacking:
        return np.zeros((len(norms), 0))
    _, values, right = np.linalg.svd(stacked[:, : -problem.width])
    null = right[values < _RANK_LIMIT].conj().T
    if null.shape[1] < lacking:
        raise InputError(
            "A column of B follows exactly from the other columns, with no noise in between, so "
            "there is nothing to weigh. Give that column a standard deviation above 0."
        )
    return np.vstack([null, np.zeros((problem.width, lacking))]) / norms[:, None]


def _allowed_kernels(constraints: Array, width: int, limit: float) -> Array:
    """Return an orthonormal basis of the null space of the exact rows."""
    norms = np.linalg.norm(constraints, axis=1, keepdims=True)
    triangle = triangular_factor([constraints / np.where(norms > 0, norms, 1)])
    _, values, right = np.linalg.svd(triangle)
    rank = np.count_nonzero(values > limit * values[0])
    if np.linalg.matrix_rank(triangle[:, :-width], tol=limit * values[0]) < rank:
        raise InputError(
            "The exact rows contradict each other: no X satisfies them all. Give some of them a "
            "standard deviation above 0."
        )
    return right[rank:].conj().T
