"""Quick regressions on windows of signals, for tests that run before or after a fit."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sysid_stls._checks import Array


def lag_windows(pieces: list[Array], lags: int, stride: int = 1) -> Array:
    """Return rows × lags × channels, with the present sample first."""
    parts = [sliding_window_view(p, lags + 1, axis=0).mT for p in pieces if len(p) > lags]
    none = np.zeros((0, lags + 1, pieces[0].shape[1]))
    return np.concatenate([none, *(part[::stride, ::-1] for part in parts)])


def with_constant(*parts: Array) -> Array:
    """Return a column of ones, and then each part with its further axes flattened."""
    rows = len(parts[0])
    columns = (part.reshape(rows, np.prod(part.shape[1:], dtype=int)) for part in parts)
    return np.hstack([np.ones((rows, 1)), *columns])


def regression(columns: Array, targets: Array) -> Array:
    """Solve the normal equations, with a ridge for the dependent lags of steps and sines."""
    gram = columns.T @ columns
    gram.flat[:: len(gram) + 1] += 1e-14 * gram.trace() + 1e-300
    return np.linalg.solve(gram, columns.T @ targets)


def unexplained(columns: Array, targets: Array) -> Array:
    """Return what a regression on the columns leaves of the targets."""
    return targets - columns @ regression(columns, targets)
