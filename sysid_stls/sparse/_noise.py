"""The correction step for ``[A Y]``: in closed form where it has one, and else by the core."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._affine_matrix import AffineMatrix
from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation, per_equation
from sysid_stls.core.kernel._parse import join_records
from sysid_stls.core.kernel._starts import kernel_of
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix
from sysid_stls.sparse._penalty import Quadratic


@dataclass(frozen=True)
class ColumnNoise:
    """Independent noise with one variance for each column of A, and of Y. x is X, n × d."""

    A: Array
    Y: Array
    a_variances: Array
    y_variances: Array

    @property
    def rows(self) -> int:
        return len(self.A)

    def zero(self) -> Array:
        return np.zeros((self.A.shape[1], self.Y.shape[1]), self.A.dtype)

    def correct(self, x: Array) -> "ColumnCorrection":
        """Solve (19) of Zhu, Leus and Giannakis (2011), with weights and for a matrix X."""
        support = np.flatnonzero(x.any(axis=1))
        residual = self.Y - self.A[:, support] @ x[support]
        # Each row of the residual has the covariance rootᴴ root.
        spread = np.sqrt(self.a_variances[support, None]) * x[support]
        root = np.vstack([spread, np.diag(np.sqrt(self.y_variances))])
        _, deviations, axes = np.linalg.svd(root, full_matrices=False)
        whitened = residual @ axes.conj().T / deviations
        misfit = float(np.vdot(whitened, whitened).real)
        return ColumnCorrection(self, x, misfit, whitened / deviations @ axes, deviations, axes)

    def folds(self, count: int) -> Iterator[tuple["ColumnNoise", "ColumnNoise"]]:
        """Yield the rows to fit and the rows to test on."""
        for fold in range(count):
            held = np.arange(self.rows) % count == fold
            yield self._part(~held), self._part(held)

    def columns(self, kept: Array) -> "ColumnNoise":
        """Return the problem in which only these columns of A may be used."""
        return replace(self, A=self.A[:, kept], a_variances=self.a_variances[kept])

    def _part(self, rows: Array) -> "ColumnNoise":
        return replace(self, A=np.asfortranarray(self.A[rows]), Y=self.Y[rows])

    def prediction_error(self, x: Array) -> float:
        """Return the weighted sum of squares of Y - A X, with A taken as exact."""
        return float((np.abs(self.Y - self.A @ x) ** 2 / self.y_variances).sum())


@dataclass(frozen=True)
class ColumnCorrection:
    """`multipliers` is the residual times the inverse of its rows' covariance."""

    noise: ColumnNoise
    x: Array
    misfit: float
    multipliers: Array
    deviations: Array
    axes: Array

    @cached_property
    def A_hat(self) -> Array:
        spread = self.noise.a_variances[:, None] * self.x
        moved = np.flatnonzero(spread.any(axis=1))
        if not len(moved):
            return self.noise.A
        corrected = self.noise.A.copy(order="F")
        corrected[:, moved] += self.multipliers @ spread[moved].conj().T
        return corrected

    @cached_property
    def pull(self) -> Array:
        """The corrected A's adjoint times the multipliers, without forming it."""
        adjoint = self.multipliers.conj().T
        spread = self.noise.a_variances[:, None] * self.x
        return (adjoint @ self.noise.A).conj().T + spread @ (adjoint @ self.multipliers)

    def quadratic(self, *, frozen: bool) -> Quadratic:
        if frozen:
            return Quadratic(self.A_hat, self.pull, 1 / self.noise.y_variances)
        rotation = self.axes.conj().T if len(self.axes) > 1 else None
        return Quadratic(self.A_hat, self.pull, self.deviations**-2, rotation)


class StructuredNoise:
    """Any noise that the core's records describe. x is X flattened by rows, as one column.

    With `offset`, the records begin with an exact column of ones. Its coefficients are no part of
    x: they do not change the residual's covariance, so they are projected out.
    """

    def __init__(
        self, records: Sequence[StructuredMatrix], width: int, offset: bool = False
    ) -> None:
        self.cost = KernelCost(records)
        self.width, self.offset = width, offset
        self.unknowns = records[0].columns - width - offset
        self.of_A = slice(int(offset), offset + self.unknowns)
        self.rows = sum(record.rows for record in records)

    def zero(self) -> Array:
        kind = self.cost.records[0].signals[0].values.dtype
        return np.zeros((self.unknowns * self.width, 1), kind)

    def correct(self, x: Array) -> "StructuredCorrection":
        """Evaluate the first term of (29), which is the core's cost."""
        levels = np.zeros((int(self.offset), self.width), x.dtype)
        evaluation = self.cost.evaluate(self._kernel(x, levels))
        if self.offset:
            levels = self._level(self._residual(x, evaluation), evaluation).T
            evaluation = self.cost.evaluate(self._kernel(x, levels))
        return StructuredCorrection(self, evaluation, levels.sum(axis=0))

    def _kernel(self, x: Array, levels: Array) -> Array:
        return kernel_of(np.vstack([levels, x.reshape(-1, self.width)])).astype(x.dtype)

    def _residual(self, x: Array, whitening: KernelEvaluation) -> Array:
        """Return A X - Y, flattened and whitened."""
        kernel = self._kernel(x, np.zeros((int(self.offset), self.width)))
        parts = [partial(_residual_rows, record.times(kernel)) for record in self.cost.records]
        return self.whitened(parts, whitening)

    def whitened(
        self, sources: Sequence[Callable[[int, int], Array]], by: KernelEvaluation
    ) -> Array:
        """Stack the whitened rows that each record's source gives."""
        triples = zip(sources, by.factors, self.cost.records, strict=True)
        return np.vstack([rows for s, factor, r in triples for rows in factor.whiten(s, r.rows)])

    def _ones(self, whitening: KernelEvaluation) -> Array:
        def rows(start: int, stop: int) -> Array:
            return per_equation(np.ones((stop - start, 1), self.zero().dtype), self.width)

        return self.whitened([rows] * len(self.cost.records), whitening)

    def _level(self, whitened: Array, whitening: KernelEvaluation) -> Array:
        return np.asarray(-np.linalg.lstsq(self._ones(whitening), whitened)[0])

    def centred(self, whitened: Array, whitening: KernelEvaluation) -> Array:
        """Return whitened columns without what an offset, if there is one, can explain."""
        if not self.offset:
            return whitened
        return np.asarray(whitened + self._ones(whitening) @ self._level(whitened, whitening))

    @cached_property
    def at_zero(self) -> KernelEvaluation:
        """The evaluation whose Γ is the covariance of Y alone."""
        return self.correct(self.zero()).evaluation

    def folds(self, count: int) -> Iterator[tuple["StructuredNoise", "StructuredNoise"]]:
        """Yield the rows to fit and to test on: stretches, if neighbouring rows share samples."""
        records = self.cost.records
        rows = np.arange(records[0].rows)
        is_lagged = any(signal.lags > 1 for signal in records[0].signals)
        count = min(count, len(rows))
        for fold in range(count):
            held = (rows * count // len(rows) if is_lagged else rows % count) == fold
            parts = []
            for chosen in (rows[~held], rows[held]):
                breaks = np.flatnonzero(is_lagged & (np.diff(chosen) > 1)) + 1
                runs = [_rows_of(r, run) for r in records for run in np.split(chosen, breaks)]
                parts.append(StructuredNoise(runs, self.width, self.offset))
            yield parts[0], parts[1]

    def prediction_error(self, x: Array) -> float:
        """Return the weighted sum of squares of Y - A X, with A taken as exact."""
        residual = self.centred(self._residual(x, self.at_zero), self.at_zero)
        return float(np.vdot(residual, residual).real)


@dataclass(frozen=True)
class StructuredCorrection:
    """The core's evaluation, seen as a function of x."""

    noise: StructuredNoise
    evaluation: KernelEvaluation
    offset: Array

    @property
    def misfit(self) -> float:
        return self.evaluation.cost

    @property
    def A_hat(self) -> Array:
        return join_records(self.evaluation.corrected)[:, self.noise.of_A]

    def quadratic(self, *, frozen: bool) -> Quadratic:
        noise = self.noise
        whitening = noise.at_zero if frozen else self.evaluation
        sources = [partial(self._jacobian_rows, record) for record in self.evaluation.corrected]
        pull = -self.evaluation.gradient[noise.of_A].reshape(-1, 1)
        return Quadratic(
            noise.centred(noise.whitened(sources, whitening), whitening), pull, np.ones(1)
        )

    def _jacobian_rows(self, record: StructuredMatrix, start: int, stop: int) -> Array:
        return per_equation(record.dense(start, stop)[:, self.noise.of_A], self.noise.width)


def _residual_rows(residual: Array, start: int, stop: int) -> Array:
    return residual[start:stop].reshape(-1, 1)


def _rows_of(record: StructuredMatrix, rows: Array) -> StructuredMatrix:
    """Return some rows of a record; consecutive ones, if it has lags."""
    signals = []
    for signal in record.signals:
        samples = np.concatenate([rows, rows[-1] + np.arange(1, signal.lags)])
        variances = signal.variances[samples] if len(signal.variances) > 1 else signal.variances
        signals.append(replace(signal, values=signal.values[samples], variances=variances))
    if not isinstance(record, AffineMatrix):
        return StructuredMatrix(tuple(signals))
    entries = (rows[:, None] * record.columns + np.arange(record.columns)).ravel()
    basis = record.basis.tocsr()[entries].tocsc()
    used = np.flatnonzero(np.diff(basis.indptr))
    return replace(record, signals=tuple(signals), basis=basis[:, used], free=record.free[used])
