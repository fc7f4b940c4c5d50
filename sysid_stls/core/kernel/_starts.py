"""Starts for a kernel, and its conversion to and from X."""

from collections.abc import Iterator

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.linalg._qr import triangular_factor

_CHUNK_ROWS = 4096
_INSTRUMENT_SHIFTS = 32
_STIFFEST = 1e-12
_SINGULAR = 1e-12
NO_SOLUTION = (
    "The problem has no solution X: the best fit is a relation among the columns of A alone. Drop "
    "a dependent column of A, or move it into B."
)


def kernel_of(solution: Array) -> Array:
    """Return [X; -I]."""
    return np.vstack([solution, -np.eye(solution.shape[1])])


def solution_of(objective: KernelCost, kernel: Array) -> Array:
    """Return the X for which [X; -I] spans `kernel`."""
    width = kernel.shape[1]
    scaled = objective.normalise(kernel) * objective.column_norms
    if np.linalg.svd(scaled[-width:], compute_uv=False)[-1] < _SINGULAR:
        raise InputError(NO_SOLUTION)
    return -np.linalg.solve(kernel[-width:].T, kernel[:-width].T).T


def unstructured_starts(objective: KernelCost, width: int) -> list[Array]:
    """Return the kernels of total and of ordinary least squares, which ignore the structure."""
    norms = objective.column_norms
    triangle = triangular_factor(_whole_rows(objective)) / norms.T
    deviations = np.sqrt(objective.records[0].column_variances()) / norms[:, 0]
    ordinary = kernel_of(np.linalg.lstsq(triangle[:, :-width], triangle[:, -width:])[0])
    starts = [ordinary]
    if np.count_nonzero(deviations) >= width:
        starts.insert(0, _mixed_tls(triangle, deviations, width))
    return [objective.normalise(start / norms) for start in starts]


def default_starts(objective: KernelCost, width: int) -> list[Array]:
    """Return the unstructured starts, and one by instruments if the structure has noisy lags."""
    starts = unstructured_starts(objective, width)
    record = max(objective.records, key=lambda record: record.rows)
    lags = max((s.lags for s in record.signals if s.variances.any()), default=1)
    shifts = range(lags, min(lags + _INSTRUMENT_SHIFTS, record.rows // 2))
    if lags > 1 and shifts:
        # Rows a window apart share signal but no noise, so their products keep the true kernel.
        rows = record.dense(0, min(record.rows, _CHUNK_ROWS)) / objective.column_norms.T
        products = triangular_factor(rows[:-shift].conj().T @ rows[shift:] for shift in shifts)
        kernel = np.linalg.svd(products)[2][-width:].conj().T
        starts.append(objective.normalise(kernel / objective.column_norms))
    return starts


def _mixed_tls(data: Array, deviations: Array, width: int) -> Array:
    """Project the exact columns out of the noisy ones, and take the TLS kernel of the rest."""
    noisy = deviations > 0
    regression = np.linalg.lstsq(data[:, ~noisy], data[:, noisy])[0]
    remainder = (data[:, noisy] - data[:, ~noisy] @ regression) / deviations[noisy]
    kernel = np.zeros((len(noisy), width), data.dtype)
    kernel[noisy] = np.linalg.svd(remainder)[2][-width:].conj().T / deviations[noisy, None]
    kernel[~noisy] = -regression @ kernel[noisy]
    return kernel


def _whole_rows(objective: KernelCost) -> Iterator[Array]:
    """Yield the rows over their noise; those with a missing entry only if the rest are too few."""
    pairs = list(zip(objective.records, objective.row_variances, strict=True))
    whole = sum(np.isfinite(np.broadcast_to(v, record.rows)).sum() for record, v in pairs)
    usable = np.concatenate([v[np.isfinite(v) & (v > 0)] for _, v in pairs])
    typical = np.median(usable) if usable.size else 1.0
    stand_in = np.inf if whole >= 2 * objective.records[0].columns else 1.0
    for record, variances in pairs:
        relative = np.where(np.isinf(variances), stand_in, variances / typical)
        deviations = np.broadcast_to(np.sqrt(np.maximum(relative, _STIFFEST)), record.rows)
        for start in range(0, record.rows, _CHUNK_ROWS):
            stop = min(start + _CHUNK_ROWS, record.rows)
            yield record.dense(start, stop) / deviations[start:stop, None]
