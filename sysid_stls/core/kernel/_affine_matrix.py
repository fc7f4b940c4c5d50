"""A record with any affine structure, or with correlated noise.

It holds the dense matrix, and a sparse basis that maps a correction z to the change of its
entries. The noise is whitened into the basis: with covariance V = C Cᴴ, the columns are those of
[vec S₁ ... vec S_q] C, so each z has unit variance, or is free if it stands for a missing sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cholesky_banded

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix


@dataclass(frozen=True)
class AffineMatrix(StructuredMatrix):
    """Its one signal is the dense matrix, with the variance of each entry."""

    basis: Any = field(kw_only=True)  # sparse, entries by rows × corrections
    free: Array = field(kw_only=True)

    @classmethod
    def build(cls, data: Array, basis: Any, variances: Array, covariance: Any) -> "AffineMatrix":
        """Whiten parameters whose noise is `covariance`, if given, scaled by their `variances`."""
        basis = sparse.csc_array(basis)
        basis.eliminate_zeros()
        used = np.diff(basis.indptr) > 0
        if covariance is not None:
            variances = np.where(np.isinf(variances) | (covariance.diagonal() != 0), variances, 0)
        times = mean_rows(basis, data.shape[1])
        noisy = np.flatnonzero(used & (variances > 0) & np.isfinite(variances))
        noisy = noisy[np.argsort(times[noisy], kind="stable")]
        white = basis[:, noisy] @ sparse.diags_array(np.sqrt(variances[noisy]), dtype=float)
        if covariance is not None:
            white = white @ _banded_root(sparse.csr_array(covariance)[noisy][:, noisy])
        missing = basis[:, np.flatnonzero(used & np.isinf(variances))]
        per_entry = np.where(abs(missing).sum(axis=1) > 0, np.inf, (abs(white) ** 2).sum(axis=1))
        whole = sparse.hstack([white, missing], format="csc")
        signal = LaggedSignal(data, per_entry.reshape(data.shape))
        return cls((signal,), basis=whole, free=np.arange(whole.shape[1]) >= len(noisy))

    @property
    def is_stationary(self) -> bool:
        return False

    @cached_property
    def missing(self) -> int:
        return int(self.free.sum())

    @property
    def adjustable(self) -> int:
        return len(self.free)

    def g_matrix(self, kernel: Array) -> Any:
        """Return the sparse G that maps z to the change of S @ kernel, flattened by rows."""
        return sparse.kron(sparse.eye_array(self.rows), kernel.T, format="csr") @ self.basis

    def missing_pattern(self) -> Any:
        by_row = sparse.kron(sparse.eye_array(self.rows), np.ones((1, self.columns)))
        return by_row @ abs(self.basis[:, np.flatnonzero(self.free)])

    def missing_masks(self) -> list[Array]:
        return [self.free]

    def noise_form(self, multipliers: Array) -> Array:
        # Entry (t, j) of the basis meets the multipliers of row t, in the place of column j.
        eye = sparse.eye_array(self.columns)
        spread = sparse.hstack([sparse.kron(y[:, None], eye) for y in multipliers.T], format="csr")
        met = (self.basis[:, np.flatnonzero(~self.free)].conj().T @ spread).toarray()
        met = met.reshape(len(met), -1, self.columns).transpose(0, 2, 1).reshape(len(met), -1)
        return met.T @ met.conj()

    def inner(self, first: Sequence[Array], second: Sequence[Array]) -> float:
        return float(np.vdot(first[0][~self.free], second[0][~self.free]).real)

    def minus(self, corrections: Sequence[Array]) -> "AffineMatrix":
        (signal,) = self.signals
        change = (self.basis @ corrections[0]).reshape(signal.values.shape)
        return replace(self, signals=(replace(signal, values=signal.values - change),))


def mean_rows(matrix: Any, per_row: int) -> Array:
    """Place each column of a sparse matrix in time, at the mean row of its entries."""
    entries = sparse.coo_array(matrix)
    counts = np.bincount(entries.col, minlength=matrix.shape[1])
    return np.bincount(entries.col, entries.row // per_row, len(counts)) / np.maximum(counts, 1)


def _banded_root(covariance: Any) -> Any:
    """Return the sparse Cholesky factor of a sparse banded matrix."""
    lower = sparse.tril(covariance, format="coo")
    depths = lower.row - lower.col
    band = np.zeros((depths.max(initial=0) + 1, lower.shape[0]), lower.dtype)
    band[depths, lower.col] = lower.data
    try:
        root = cholesky_banded(band, lower=True)
    except LinAlgError:
        raise InputError(
            "noise_covariance is not positive definite. Give exact samples a row and column of "
            "zeros; taper an autocovariance that was cut short, or raise its first value."
        ) from None
    return sparse.dia_array((root, -np.arange(len(root))), shape=lower.shape).tocsc()
