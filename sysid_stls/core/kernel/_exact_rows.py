"""Rows without a noisy entry, which no correction can mend and so constrain the kernel itself."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix

# A row this much less noisy than most is met to rounding anyway, and would hide the others.
_AS_GOOD_AS_EXACT = 1e-18
_RANK_LIMIT = 1e-11


def find_exact_rows(records: Sequence[StructuredMatrix], variances: Sequence[Array]) -> list[Array]:
    """Return a mask of rows for each record, given the noise variance of each row."""
    per_row = [
        np.broadcast_to(v, record.rows) for record, v in zip(records, variances, strict=True)
    ]
    limit = 0.0
    if min(v.min() for v in variances) <= _AS_GOOD_AS_EXACT * max(v.max() for v in variances):
        noisy = np.concatenate([v[(v > 0) & np.isfinite(v)] for v in per_row])
        stiff = noisy[noisy <= _AS_GOOD_AS_EXACT * np.median(noisy)] if noisy.size else noisy
        limit = stiff.max(initial=0) if stiff.size < records[0].columns else 0.0
    return [v <= limit for v in per_row]


def allowed_kernels(
    records: Sequence[StructuredMatrix], masks: Sequence[Array], column_norms: Array
) -> Array | None:
    """Return an orthonormal basis of the scaled kernels that the exact rows allow, if any exist."""
    parts = [
        record.dense(row, row + 1)
        for record, mask in zip(records, masks, strict=True)
        for row in np.flatnonzero(mask).tolist()
    ]
    if not parts:
        return None
    rows = np.vstack(parts) / column_norms.T
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    triangle = np.linalg.qr(rows / np.where(lengths > 0, lengths, 1), "r")
    return scipy.linalg.null_space(triangle, _RANK_LIMIT)
