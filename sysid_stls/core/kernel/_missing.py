"""What missing samples take from a problem, and which of them it leaves open."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from sysid_stls._checks import Array
from sysid_stls.core.kernel._factorisation import Factorisation
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix

_MOVED = 1e-5


def absorbed_equations(record: StructuredMatrix, width: int) -> int:
    """Count the equations that the missing samples satisfy for free: G's rank in their columns."""
    if not record.missing:
        return 0
    pattern = sparse.kron(record.missing_pattern(), np.ones((width, 1)), format="csr")
    pattern.indices, pattern.indptr = (
        pattern.indices.astype(np.int32),
        pattern.indptr.astype(np.int32),
    )
    return int(structural_rank(pattern))


def without_undetermined(
    record: StructuredMatrix, corrected: StructuredMatrix, factor: Factorisation
) -> StructuredMatrix:
    """Return `corrected` with NaN for each missing sample whose value rests on its placeholder."""
    if not record.missing:
        return corrected
    rng, masks = np.random.default_rng(0), record.missing_masks()
    sizes = [_size(signal.values) for signal in record.signals]
    # An affine record's corrections are not by channel.
    shifts = [
        mask * rng.uniform(1, 2, mask.shape) * (size if mask.ndim == 2 else size.max())
        for mask, size in zip(masks, sizes, strict=True)
    ]
    shifted = record.minus(shifts)
    again = shifted.minus(factor.project(shifted).corrections)
    marks = [
        np.where(np.abs(first.values - second.values) > _MOVED * size, np.nan, first.values)
        for first, second, size in zip(corrected.signals, again.signals, sizes, strict=True)
    ]
    return corrected.with_values(
        [
            np.where(np.isinf(signal.variances), marked, signal.values)
            for signal, marked in zip(corrected.signals, marks, strict=True)
        ]
    )


def _size(values: Array) -> Array:
    largest = np.abs(values).max(axis=0)
    return np.where(largest > 0, largest, 1)
