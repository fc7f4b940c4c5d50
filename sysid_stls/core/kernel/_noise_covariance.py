"""Correlated noise: the inverse of the general W of Lemmerling et al. (2001), (2)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sysid_stls._checks import as_array
from sysid_stls._errors import InputError
from sysid_stls.core.kernel._affine_matrix import AffineMatrix
from sysid_stls.core.kernel._parse import join_records
from sysid_stls.core.kernel._structure import Block, Exact
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix


def with_correlated_noise(
    records: Sequence[StructuredMatrix], blocks: Sequence[Block], covariance: Any
) -> AffineMatrix:
    """Join the records of one matrix into one, whose noisy samples have this covariance.

    The samples are numbered block by block, and in a block by time, block row and channel.
    """
    numbers, variances, shapes = [], [np.zeros(0)], []
    for index, block in enumerate(blocks):
        signals = [record.signals[index] for record in records]
        own = np.stack([np.broadcast_to(s.variances, s.values.shape) for s in signals], axis=1)
        if isinstance(block, Exact):
            numbers.append(np.full(own.shape, -1))
            continue
        numbers.append(sum(map(len, variances)) + np.arange(own.size).reshape(own.shape))
        variances.append(own.ravel())
        shapes.append((len(own), own[0].size))
    if not shapes:
        raise InputError("structure leaves 0 noisy samples; declare fewer entries exact.")
    numbered = [r.with_values([n[:, row] for n in numbers]) for row, r in enumerate(records)]
    pattern = join_records(numbered).ravel()
    noisy = np.flatnonzero(pattern >= 0)
    shape = len(pattern), pattern.max() + 1
    basis = sparse.csc_array((np.ones(len(noisy)), (noisy, pattern[noisy])), shape=shape)
    data = join_records(records)
    covariance = as_covariance(covariance, shapes, is_complex=np.iscomplexobj(data))
    return AffineMatrix.build(data, basis, np.concatenate(variances), covariance)


def as_covariance(given: Any, shapes: Sequence[tuple[int, int]], *, is_complex: bool) -> Any:
    """Return the sparse covariance of signals of these shapes, samples × channels, end to end."""
    count = sum(samples * channels for samples, channels in shapes)
    if sparse.issparse(given):
        given = sparse.coo_array(given, copy=True)
        given.data = as_array("noise_covariance", given.data, allow_complex=is_complex)
    else:
        given = as_array("noise_covariance", given, allow_complex=is_complex)
        if given.ndim == 1 and 0 < len(given) < max(samples for samples, _ in shapes):
            parts = [sparse.kron(_toeplitz(given, n), sparse.eye_array(c)) for n, c in shapes]
            given = sparse.block_diag(parts)
    if given.shape != (count, count):
        raise InputError(
            f"noise_covariance has shape {given.shape}; pass a matrix for the {count} distinct "
            f"noisy samples, {(count, count)}, or the first lags of their autocovariance. "
            "Variances that differ between samples belong in weights."
        )
    covariance = sparse.csr_array(given)
    covariance.eliminate_zeros()
    if abs(covariance - covariance.conj().T).max() > 1e-10 * abs(covariance).max():
        raise InputError("noise_covariance is not symmetric; pass both of its triangles.")
    if abs(covariance).sum(axis=1)[covariance.diagonal().real <= 0].any():
        raise InputError(
            "noise_covariance is not positive definite: a variance on its diagonal is not above "
            "0. Give exact samples a row and column of zeros."
        )
    return covariance


def _toeplitz(autocovariance: Any, size: int) -> Any:
    lags = autocovariance[:size]
    diagonals = np.r_[lags[:0:-1], lags[0], lags[1:].conj()]
    offsets = np.arange(1 - len(lags), len(lags))
    return sparse.diags_array(
        list(diagonals), offsets=offsets, shape=(size, size), dtype=lags.dtype
    )
