"""The noise of independent rows, held as square roots Gᵢ of the covariances Vᵢ = Gᵢᴴ Gᵢ.

Roots keep the digits that an ill-conditioned or singular covariance would lose. In this package
the row index i runs along the last axis, where NumPy is fastest for few columns. That axis has
length 1 if all rows share their noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_array
from sysid_stls._errors import InputError
from sysid_stls.linalg._qr import EPS, triangular_factor

# Lets pass a covariance that was stored in single precision.
_COVARIANCE_SLACK = 1e-6


def squared(values: Array) -> Array:
    """Return |values|², without the square root that `abs` takes."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def largest(rows: Array) -> Array:
    """Return the largest magnitude along the last axis."""
    if np.iscomplexobj(rows):
        return np.abs(rows).max(axis=-1)
    return np.maximum(rows.max(axis=-1), -rows.min(axis=-1))


def gram(rows: Array, weights: Array | None = None) -> Array:
    """Return Σ wᵢ dᵢᴴ dᵢ, for the dᵢ along the last axis of `rows`."""
    weighted = rows.conj() if weights is None else rows.conj() * weights
    if len(rows) > 5 or rows.shape[1] < 2000 or np.iscomplexobj(weighted):
        return weighted @ rows.T
    # For few long rows, dot products are several times faster than a matrix product.
    return np.vecdot(weighted[:, None], rows)


@dataclass(frozen=True)
class RowNoise:
    """The noise of each row.

    `values` is columns × columns × rows for correlated errors, and holds the roots. Else it is
    columns × rows, and holds standard deviations or, if `is_squared`, variances.
    """

    values: Array
    is_squared: bool = False

    @property
    def is_shared(self) -> bool:
        return self.values.shape[-1] == 1

    @property
    def is_diagonal(self) -> bool:
        return self.values.ndim == 2

    @cached_property
    def root(self) -> Array:
        return np.sqrt(self.values) if self.is_squared else self.values

    @property
    def variances(self) -> Array:
        """The diagonal of each Vᵢ, columns × rows."""
        if self.is_diagonal:
            return self.values if self.is_squared else squared(self.values)
        return np.einsum("qpm,qpm->pm", self.root.conj(), self.root).real

    @cached_property
    def sizes(self) -> Array:
        """About the largest standard deviation in each column; 0 if it is exact."""
        if self.is_diagonal:
            return self.values.max(axis=1) ** (0.5 if self.is_squared else 1)
        return largest(self.root).max(axis=0)

    @property
    def ranks(self) -> Array:
        """The number of independent errors in each row."""
        present = self.values != 0 if self.is_diagonal else self.values.any(axis=1)
        return present.sum(axis=0, dtype=np.min_scalar_type(len(self.values)))

    def in_units(self, units: Array, spare: Array) -> "RowNoise":
        """Return the noise of columns that were divided by `units`, in `spare` if that fits."""
        fits = (spare.shape, spare.dtype) == (self.root.shape, self.root.dtype)
        scaled = np.divide(self.root, units[:, None], out=spare if fits else None)
        if self.is_diagonal:
            return RowNoise(np.square(scaled, out=scaled), is_squared=True)
        return RowNoise(scaled)

    def take(self, rows: Array | slice) -> "RowNoise":
        if self.is_shared:
            return self
        taken = self.values[..., rows] if isinstance(rows, slice) else self.values.take(rows, -1)
        return RowNoise(taken, self.is_squared)

    def times(self, vectors: Array) -> Array:
        """Return Gᵢ `vectors`, columns × vectors × rows."""
        if self.is_diagonal:
            return self.root[:, None] * vectors[:, :, None]
        return vectors.T @ self.root

    def variances_of(self, vectors: Array) -> Array:
        """Return vᴴ Vᵢ v for each column v, vectors × rows."""
        if self.is_diagonal:
            return squared(vectors.T) @ self.variances
        return squared(self.times(vectors)).sum(axis=0)

    def covariances(self, vectors: Array, vector: Array) -> Array:
        """Return uᵀ Vᵢ v for each real column u of `vectors`, vectors × rows."""
        if self.is_diagonal:
            return (vectors.T * vector) @ self.variances
        return vectors.T @ self.colour(vector @ self.root)

    def colour(self, white: Array) -> Array:
        """Return zᵢ Gᵢ for row vectors zᵢ; both are columns × rows."""
        if self.is_diagonal:
            return white * self.root
        if self.is_shared:
            return self.root[..., 0].T @ white
        return np.einsum("qm,qpm->pm", white, self.root)

    def total(self, weights: Array) -> Array:
        """Return Σ wᵢ Vᵢ."""
        if self.is_shared:
            weights = weights.sum(keepdims=True)
        if self.is_diagonal:
            return np.diag(np.vecdot(self.variances, weights))
        return np.sum([gram(part, weights) for part in self.root], axis=0)

    def pooled_root(self, factors: Array) -> Array:
        """Return a square root of Σ fᵢ² Vᵢ, up to a constant."""
        if self.is_shared:
            factors = np.ones(1)
        if self.is_diagonal:
            return np.diag(np.sqrt(np.einsum("pm,m,m->p", self.variances, factors, factors)))
        return triangular_factor((part * factors).T for part in self.root)


def noise_from_std(std: Any, rows: int, columns: int) -> RowNoise:
    """Check the caller's standard deviations."""
    array = as_array("std", std)
    if array.shape not in ((), (columns,), (1, columns), (rows, 1), (rows, columns)):
        raise InputError(
            f"std has shape {array.shape}; pass one standard deviation for each entry of [A B], "
            f"{(rows, columns)}, for each column, {(columns,)}, or for each row, {(rows, 1)}."
        )
    refuse_negative("std", array)
    array = np.atleast_2d(array)
    return RowNoise(_rows_last(np.broadcast_to(array, (len(array), columns))))


def refuse_negative(name: str, deviations: Array) -> None:
    """Raise an error that names the first negative standard deviation."""
    if (deviations < 0).any():
        index = ", ".join(map(str, np.argwhere(np.atleast_1d(deviations) < 0)[0]))
        raise InputError(
            f"{name} is negative at [{index}]; pass standard deviations, with 0 for an exact "
            "value. For relative errors, take the absolute value of the data."
        )


def noise_from_cov(cov: Any, rows: int | None, columns: int, *, allow_complex: bool) -> RowNoise:
    """Check and factorise one covariance, or one for each of `rows` rows."""
    array = as_array("cov", cov, allow_complex=allow_complex)
    square = (columns, columns)
    if array.shape not in (square, (rows, *square)):
        each = f"one for each row, {(rows, *square)}" if rows else "use ewtls for one per row"
        raise InputError(
            f"cov has shape {array.shape}; pass the covariance of a row of [A B], {square}, "
            f"or {each}. For uncorrelated columns, that is np.diag(variances)."
        )
    # The caller's is E[d dᴴ] for a column d, as numpy.cov has it; a row's Vᵢ is its conjugate.
    matrices = _rows_last(array.reshape(-1, *square)).conj()
    variances = np.einsum("ppm->pm", matrices).real
    _refuse_rows((variances < 0).any(axis=0), "has a negative variance")
    deviations = np.sqrt(variances)
    beside_zero = ((variances == 0) & matrices.any(axis=0)).any(axis=0)
    _refuse_rows(beside_zero, "has a covariance for an entry whose variance is 0")
    units = np.where(deviations > 0, deviations, 1)
    correlations = matrices / units / units[:, None]
    mirrored = correlations.transpose(1, 0, 2).conj()
    _refuse_rows(_exceeds_slack(correlations - mirrored), "is not symmetric")
    if np.count_nonzero(matrices) == np.count_nonzero(variances):
        return RowNoise(deviations)
    root, remainder = _pivoted_cholesky((correlations + mirrored) / 2)
    _refuse_rows(_exceeds_slack(remainder), "is not positive semidefinite")
    return RowNoise(root * deviations)


def _rows_last(array: Array) -> Array:
    """Move the first axis to the end, and keep one row if all are alike."""
    is_shared = (array[-1] == array[0]).all() and (array == array[0]).all()
    return np.moveaxis(array[:1] if is_shared else array, 0, -1).copy()


def _pivoted_cholesky(remainder: Array) -> tuple[Array, Array]:
    """Factorise correlation matrices, with a row of zeros in a root for each rank they lack."""
    root = np.zeros_like(remainder)
    for step in range(len(root)):
        diagonal = np.einsum("ppm->pm", remainder).real
        pivot = diagonal.max(axis=0)
        if not (kept := pivot > 4 * len(root) * EPS).any():
            break
        row = np.take_along_axis(remainder, diagonal.argmax(axis=0)[None, None], axis=0)[0]
        root[step] = row / np.sqrt(np.where(kept, pivot, np.inf))
        remainder -= root[step].conj()[:, None] * root[step]
    return root, remainder


def _exceeds_slack(matrices: Array) -> Array:
    return np.abs(matrices).max(axis=(0, 1)) > _COVARIANCE_SLACK


def _refuse_rows(bad: Array, fault: str) -> None:
    if bad.any():
        name = "cov" if len(bad) == 1 else f"cov[{bad.argmax()}]"
        raise InputError(
            f"{name} {fault}; pass variances on the diagonal, and beside it covariances, which "
            "are correlations between -1 and 1 times both standard deviations."
        )
