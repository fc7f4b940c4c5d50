"""The STLS cost f0 = rᴴ Γ⁻¹ r of Markovsky, Van Huffel and Pintelon (2005), (2.5).

A point is a kernel: any basis of the column space of [X; -I], on which alone the cost depends.
Steps are orthogonal to the kernel, which keeps them well scaled however large X becomes.

The Jacobian is taken at the corrected data, J = L⁻¹ vec(S(p̂) dR). Then Jᴴ F = S(p̂)ᴴ Γ⁻¹r is the
exact gradient, and needs no J.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import LinAlgError, null_space

from sysid_stls._checks import Array
from sysid_stls.core.kernel._affine_matrix import AffineMatrix
from sysid_stls.core.kernel._augmented import AugmentedSystem, TransientSystem
from sysid_stls.core.kernel._cholesky import BandedCholesky
from sysid_stls.core.kernel._exact_rows import allowed_kernels, find_exact_rows
from sysid_stls.core.kernel._factorisation import Factorisation, Projection
from sysid_stls.core.kernel._missing import absorbed_equations
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel, sample_stretches

_CHOLESKY_TOLERANCE = 1e-10
_ACCURACY_LIMIT = 1e-4
# Of the data matrix. The augmented systems of several evaluations take 400 bytes for each.
_MOST_KEPT_ENTRIES = 250_000
_SAMPLED_EQUATIONS = 2000
_SAMPLED_EQUATIONS_PER_UNKNOWN = 20


class KernelCost:
    """The cost of records that share one kernel."""

    def __init__(self, records: Sequence[StructuredMatrix]) -> None:
        self.records = list(records)
        norms = np.sqrt(sum(record.column_energies() for record in records))
        self.column_norms = np.where(norms > 0, norms, 1)[:, None]
        inverse_squares = self.column_norms**-2
        self.row_variances = [
            record.row_sums([signal.variances for signal in record.signals], inverse_squares)
            for record in records
        ]
        self.exact_rows = find_exact_rows(records, self.row_variances)
        self.allowed = allowed_kernels(records, self.exact_rows, self.column_norms)
        # The cost of residuals that are no larger than the rounding of each row.
        energy = 0.0
        for record, variances, exact in zip(
            records, self.row_variances, self.exact_rows, strict=True
        ):
            squares = [np.abs(signal.values) ** 2 for signal in record.signals]
            energy += (
                record.row_sums(squares, inverse_squares) / np.where(exact, np.inf, variances)
            ).sum()
        self.rounding_cost = float(energy) * (10 * EPS) ** 2
        self.negligible_cost = self.rounding_cost / EPS * _ACCURACY_LIMIT  # beside the data

    def normalise(self, kernel: Array) -> Array:
        """Return the basis that is orthonormal once the data's columns have unit norm.

        The kernel is first made to satisfy any exact rows.
        """
        scaled = kernel * self.column_norms
        if self.allowed is None:
            return np.linalg.qr(scaled)[0] / self.column_norms
        return self.allowed @ np.linalg.qr(self.allowed.conj().T @ scaled)[0] / self.column_norms

    def restricted(self, row: Array) -> "KernelCost":
        """Return the same cost over the kernels for which ``row @ kernel`` is zero."""
        basis = np.eye(len(row)) if self.allowed is None else self.allowed
        restricted = copy(self)
        restricted.allowed = basis @ null_space((row / self.column_norms.T) @ basis)
        return restricted

    def equations(self, width: int) -> int:
        """Count the noisy equations that are left once the missing samples have absorbed theirs."""
        return sum(
            int((~exact).sum()) * width - absorbed_equations(record, width)
            for record, exact in zip(self.records, self.exact_rows, strict=True)
        )

    def unknowns(self, width: int) -> int:
        """Count the entries of X that the exact rows leave free."""
        freedom = len(self.column_norms) if self.allowed is None else self.allowed.shape[1]
        return (freedom - width) * width

    def evaluate(self, point: Array) -> "KernelEvaluation":
        """Evaluate by Cholesky where that is accurate, and else by the augmented system."""
        try:
            evaluation = self._evaluate(point, self._cholesky_factors(point))
            if evaluation.factorisation_error <= _CHOLESKY_TOLERANCE * evaluation.cost:
                return evaluation
        except LinAlgError:
            pass
        pairs = zip(self.records, self.exact_rows, strict=True)
        entries = sum(record.rows * record.columns for record in self.records)
        is_kept = len(self.records) == 1 or entries <= _MOST_KEPT_ENTRIES
        system = AugmentedSystem if is_kept else TransientSystem
        return self._evaluate(point, [system(r, point, exact) for r, exact in pairs])

    def _cholesky_factors(self, kernel: Array) -> Sequence[Factorisation]:
        if any(exact.any() for exact in self.exact_rows) or any(
            record.missing or isinstance(record, AffineMatrix) for record in self.records
        ):
            raise LinAlgError("Γ is singular, infinite or not made of lagged signals")
        if not self._share_noise:
            return [BandedCholesky(record, kernel) for record in self.records]
        longest = max(self.records, key=lambda record: record.rows)
        return [BandedCholesky(longest, kernel)] * len(self.records)

    @cached_property
    def _share_noise(self) -> bool:
        noises = {
            tuple((s.lags, s.newest_first, *s.variances[0]) for s in record.signals)
            for record in self.records
        }
        return len(noises) == 1 and all(record.is_stationary for record in self.records)

    def _evaluate(self, kernel: Array, factors: Sequence[Factorisation]) -> "KernelEvaluation":
        with np.errstate(over="ignore", invalid="ignore"):
            projections = [f.project(r) for f, r in zip(factors, self.records, strict=True)]
        evaluation = KernelEvaluation(self, kernel, factors, projections)
        if not np.isfinite(evaluation.cost + evaluation.error):
            raise LinAlgError("the cost overflows")
        return evaluation


@dataclass(frozen=True)
class KernelEvaluation:
    """The cost at one kernel, with a factorisation and a projection for each record."""

    objective: KernelCost
    point: Array
    factors: Sequence[Factorisation]
    projections: Sequence[Projection]

    @property
    def cost(self) -> float:
        return sum(projection.cost for projection in self.projections)

    @property
    def factorisation_error(self) -> float:
        return sum(projection.error for projection in self.projections)

    @property
    def error(self) -> float:
        rounding = self.objective.rounding_cost
        return self.factorisation_error + rounding + float(np.sqrt(rounding * self.cost))

    @property
    def is_accurate(self) -> bool:
        """Whether the cost has four digits, or its error is negligible beside the data."""
        negligible = self.objective.negligible_cost
        return self.factorisation_error <= _ACCURACY_LIMIT * self.cost + negligible

    @cached_property
    def corrected(self) -> list[StructuredMatrix]:
        pairs = zip(self.objective.records, self.projections, strict=True)
        return [record.minus(projection.corrections) for record, projection in pairs]

    @cached_property
    def gradient(self) -> Array:
        """Half the gradient of the cost with respect to the kernel, in the kernel's shape."""
        pairs = zip(self.corrected, self.projections, strict=True)
        return np.sum([record.adjoint_times(p.multipliers) for record, p in pairs], axis=0)

    @cached_property
    def tangents(self) -> Array:
        """The basis T in which a step Z, flattened by rows, changes the kernel by T @ Z."""
        norms, allowed = self.objective.column_norms, self.objective.allowed
        allowed = np.eye(len(norms)) if allowed is None else allowed
        basis = np.linalg.qr(allowed.conj().T @ (self.point * norms), "complete")[0]
        return allowed @ basis[:, self.point.shape[1] :] / norms

    @property
    def step_gradient(self) -> Array:
        """Half the gradient with respect to a step."""
        return (self.tangents.conj().T @ self.gradient).ravel()

    def shifted(self, step: Array) -> Array:
        """Return the kernel that a step leads to, in a basis that is linear in the step."""
        return self.point + self.tangents @ step.reshape(-1, self.point.shape[1])

    def move(self, step: Array) -> Array:
        """Return the normalised kernel that a step leads to."""
        return self.objective.normalise(self.shifted(step))

    def linearise(self, *, exact: bool) -> LocalModel:
        if not self.tangents.size:
            return LocalModel(np.zeros(0), np.zeros((0, 0)), np.zeros(0), self.move)
        if all(isinstance(factor, BandedCholesky) for factor in self.factors):
            model = self._from_gram(exact)
            if model is not None and model.is_well_conditioned:
                return model
        return self.linearise_by_rows()

    def gauss_newton(self) -> LocalModel:
        """Return the model with the exact JᴴJ, even if `linearise` knows a better curvature."""
        return self.linearise(exact=True)

    def linearise_by_rows(self) -> LocalModel:
        """Return the local model without squaring the Jacobian's condition."""
        return LocalModel.from_rows(self._rows_with_residual(), self.move)

    def hessian(self, axes: Array, lengths: Array) -> Array:
        """Return half the Hessian for real multiples of `axes`, by differences of these lengths."""
        columns = []
        for axis, length in zip(axes.T, lengths, strict=True):
            ahead, behind = (
                self.objective.evaluate(self.shifted(sign * length * axis)).gradient
                for sign in (1, -1)
            )
            columns.append((self.tangents.conj().T @ (ahead - behind)).ravel() / (2 * length))
        return (axes.conj().T @ np.transpose(columns)).real

    def _from_gram(self, exact: bool) -> LocalModel | None:
        width = self.point.shape[1]
        unknowns = self.tangents.shape[1] * width
        equations = max(_SAMPLED_EQUATIONS, _SAMPLED_EQUATIONS_PER_UNKNOWN * unknowns)
        share = equations / (width * sum(record.rows for record in self.corrected))
        gram, is_exact = np.zeros((unknowns, unknowns), self.point.dtype), True
        for record, factor in zip(self.corrected, self.factors, strict=True):
            stretches = [range(record.rows)]
            if not exact and record.is_stationary:
                shortest = 25 * max(signal.lags for signal in record.signals)
                stretches = sample_stretches(record.rows, int(share * record.rows), shortest)
            scale = record.rows / sum(map(len, stretches))
            is_exact &= scale == 1
            for stretch in stretches:
                source = partial(self._jacobian_rows, record, stretch.start)
                for rows in factor.whiten(source, len(stretch)):
                    gram += scale * (rows.conj().T @ rows)
        if not gram.any():
            return None
        return LocalModel.from_gram(gram, self.step_gradient, self.move, is_exact=is_exact)

    def _jacobian_rows(self, record: StructuredMatrix, offset: int, start: int, stop: int) -> Array:
        """Return rows of J before whitening."""
        moved = record.dense(offset + start, offset + stop) @ self.tangents
        return per_equation(moved, self.point.shape[1])

    def _rows_with_residual(self) -> Iterator[Array]:
        def source(record: StructuredMatrix, residual: Array, start: int, stop: int) -> Array:
            rows = self._jacobian_rows(record, 0, start, stop)
            return np.column_stack([rows, residual[start:stop].ravel()])

        for data, corrected, factor in zip(
            self.objective.records, self.corrected, self.factors, strict=True
        ):
            yield from factor.whiten(partial(source, corrected, data.times(self.point)), data.rows)


def per_equation(matrix: Array, width: int) -> Array:
    """Return matrix ⊗ I, which maps Z to matrix @ Z when both are flattened by rows."""
    rows = np.zeros((matrix.shape[1], width, len(matrix), width), matrix.dtype)
    for column in range(width):
        rows[:, column, :, column] = matrix.T
    return rows.reshape(matrix.shape[1] * width, len(matrix) * width).T
