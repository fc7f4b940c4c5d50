"""A structured matrix S(p), held as its signals p and never formed.

With K rows in a block, rows k, K + k, 2K + k, ... share no parameter with the others, so such a
matrix is K records that have one row in a block. The core therefore knows only records.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from sysid_stls._checks import Array


@dataclass(frozen=True)
class LaggedSignal:
    """One block of a record: row t holds samples t to t + lags - 1 of a signal.

    `values` is samples × channels. `variances` has the same shape, or one row if it does not
    change with time; 0 marks an exact sample, and infinity a missing one, whose value is only a
    finite placeholder. `newest_first` makes the block Toeplitz rather than Hankel.
    """

    values: Array
    variances: Array
    lags: int = 1
    newest_first: bool = False

    @property
    def rows(self) -> int:
        return len(self.values) - self.lags + 1

    @property
    def channels(self) -> int:
        return self.values.shape[1]

    def by_lag(self, per_column: Array) -> Array:
        """Regroup an array with one row per column as lags × channels × ..., oldest first."""
        grouped = per_column.reshape(self.lags, self.channels, -1)
        return grouped[::-1] if self.newest_first else grouped

    def by_column(self, per_lag: Array) -> Array:
        """Undo `by_lag`."""
        ordered = per_lag[::-1] if self.newest_first else per_lag
        return ordered.reshape(self.lags * self.channels, -1)

    def dense(self, start: int, stop: int) -> Array:
        windows = sliding_window_view(self.values[start : stop + self.lags - 1], self.lags, axis=0)
        ordered = windows[:, :, ::-1] if self.newest_first else windows
        return ordered.transpose(0, 2, 1).reshape(stop - start, -1)


@dataclass(frozen=True)
class StructuredMatrix:
    """One record's matrix: blocks side by side. A kernel is a matrix with a row per column."""

    signals: tuple[LaggedSignal, ...]

    @property
    def rows(self) -> int:
        return self.signals[0].rows

    @property
    def columns(self) -> int:
        return sum(signal.lags * signal.channels for signal in self.signals)

    @property
    def is_stationary(self) -> bool:
        """Whether the noise is the same at all times, which makes Γ block-Toeplitz."""
        return all(len(signal.variances) == 1 for signal in self.signals)

    @cached_property
    def missing(self) -> int:
        return sum(
            int(np.isinf(signal.variances).sum()) * len(signal.values) // len(signal.variances)
            for signal in self.signals
        )

    @property
    def adjustable(self) -> int:
        """The number of samples that may be corrected."""
        return sum(
            int(np.count_nonzero(signal.variances)) * len(signal.values) // len(signal.variances)
            for signal in self.signals
        )

    @cached_property
    def weights(self) -> list[Array]:
        """Inverse variances, with 0 for exact samples too, since they are never corrected."""
        return [1 / np.where(s.variances > 0, s.variances, np.inf) for s in self.signals]

    def taps(self, kernel: Array) -> list[Array]:
        """Split a kernel into one lags × channels × d filter per signal."""
        ends = np.cumsum([signal.lags * signal.channels for signal in self.signals])
        parts = np.split(kernel, ends[:-1])
        return [signal.by_lag(part) for signal, part in zip(self.signals, parts, strict=True)]

    def dense(self, start: int = 0, stop: int | None = None) -> Array:
        """Form some rows of the matrix."""
        stop = self.rows if stop is None else stop
        return np.hstack([signal.dense(start, stop) for signal in self.signals])

    def times(self, kernel: Array) -> Array:
        """Return S(p) @ kernel, rows × d."""
        kind = np.result_type(kernel, *(signal.values for signal in self.signals))
        product = np.zeros((self.rows, kernel.shape[1]), kind)
        for signal, taps in zip(self.signals, self.taps(kernel), strict=True):
            if _few_channels(signal, product):
                for channel, column in np.ndindex(taps.shape[1:]):
                    tap = taps[:, channel, column].conj()
                    product[:, column] += np.correlate(signal.values[:, channel], tap)
            else:
                for lag, tap in enumerate(taps):
                    product += signal.values[lag : lag + self.rows] @ tap
        return product

    def adjoint_times(self, multipliers: Array) -> Array:
        """Return S(p)ᴴ @ multipliers, columns × d."""
        parts = []
        for signal in self.signals:
            values = signal.values.conj()
            per_lag = [values[lag : lag + self.rows].T @ multipliers for lag in range(signal.lags)]
            parts.append(signal.by_column(np.array(per_lag)))
        return np.vstack(parts)

    def spread(self, kernel: Array, multipliers: Array) -> list[Array]:
        """Return V Gᴴ y per signal, for G of Markovsky et al. (2005), (2.3), and variances V."""
        spreads = []
        for signal, taps in zip(self.signals, self.taps(kernel.conj()), strict=True):
            spread = np.zeros(signal.values.shape, np.result_type(kernel, multipliers))
            spreads.append(spread)
            if not signal.variances.any():
                continue
            if _few_channels(signal, multipliers):
                for channel, column in np.ndindex(taps.shape[1:]):
                    tap = taps[:, channel, column]
                    spread[:, channel] += np.convolve(multipliers[:, column], tap)
            else:
                for lag, tap in enumerate(taps):
                    spread[lag : lag + self.rows] += multipliers @ tap.T
            if (signal.variances != 1).any():
                spread *= signal.variances
        return spreads

    def noise_form(self, multipliers: Array) -> Array:
        """Return the D with vᴴ D v = yᴴ Γ(K) y, for any kernel K flattened by rows to v.

        Missing samples are left out. Channels are independent, so D links only their own lags.
        """
        width = multipliers.shape[1]
        form = np.zeros((self.columns, width, self.columns, width), multipliers.dtype)
        numbers = self.taps(np.arange(self.columns)[:, None])
        for signal, columns in zip(self.signals, numbers, strict=True):
            variances = np.where(np.isfinite(signal.variances), signal.variances, 0)
            padded = np.pad(multipliers, ((signal.lags - 1, signal.lags - 1), (0, 0)))
            # Sample t meets the multipliers of row t - lag.
            met = sliding_window_view(padded, signal.lags, axis=0)[:, :, ::-1]
            met = met.transpose(0, 2, 1).reshape(len(met), -1)
            for channel in np.flatnonzero(variances.any(axis=0)):
                own = columns[:, channel, 0]
                block = (met * variances[:, channel, None]).T @ met.conj()
                places = np.ix_(own, np.arange(width), own, np.arange(width))
                form[places] = block.reshape(signal.lags, width, signal.lags, width)
        return form.reshape(self.columns * width, -1)

    def missing_masks(self) -> list[Array]:
        """Mark the missing samples, in the shape of a correction."""
        return [np.broadcast_to(np.isinf(s.variances), s.values.shape) for s in self.signals]

    def missing_pattern(self) -> Any:
        """Return a sparse matrix, rows × missing samples, that marks where each of them occurs."""
        parts = []
        for signal, mask in zip(self.signals, self.missing_masks(), strict=True):
            rows = np.nonzero(mask)[0][:, None] - np.arange(signal.lags)
            inside = (rows >= 0) & (rows < self.rows)
            entries = np.ones(inside.sum()), (rows[inside], np.nonzero(inside)[0])
            parts.append(sparse.coo_array(entries, shape=(self.rows, len(rows))))
        return sparse.hstack(parts)

    def filled(self, corrections: Sequence[Array]) -> "StructuredMatrix":
        """Return the matrix with only its missing samples corrected."""
        return self.minus(
            [c * mask for c, mask in zip(corrections, self.missing_masks(), strict=True)]
        )

    def inner(self, first: Sequence[Array], second: Sequence[Array]) -> float:
        """Return the real part of the weighted inner product of two corrections."""
        total = 0.0
        for weights, left, right in zip(self.weights, first, second, strict=True):
            total += np.vdot(left, right if (weights == 1).all() else weights * right).real
        return float(total)

    def minus(self, corrections: Sequence[Array]) -> "StructuredMatrix":
        """Return S(p - Δp)."""
        pairs = zip(self.signals, corrections, strict=True)
        return self.with_values([signal.values - correction for signal, correction in pairs])

    def with_values(self, values: Sequence[Array]) -> "StructuredMatrix":
        """Return the matrix of other signals with the same noise."""
        pairs = zip(self.signals, values, strict=True)
        return replace(self, signals=tuple(replace(s, values=new) for s, new in pairs))

    def with_variances(self, variances: Sequence[Array]) -> "StructuredMatrix":
        """Return the matrix with one noise variance for each channel, and nothing missing."""
        pairs = zip(self.signals, variances, strict=True)
        return StructuredMatrix(tuple(replace(s, variances=new[None]) for s, new in pairs))

    def row_sums(self, per_sample: Sequence[Array], per_column: Array) -> Array:
        """Sum a quantity along each row, with a factor per column that is equal across lags.

        The result has one entry if no signal's quantity changes with time.
        """
        total = np.zeros(1)
        for signal, own, factors in zip(
            self.signals, per_sample, self.taps(per_column), strict=True
        ):
            sums = (own * factors[0, :, 0]).sum(axis=1)
            steady = len(sums) == 1
            window = np.ones(signal.lags)
            total = total + (sums * signal.lags if steady else np.convolve(sums, window, "valid"))
        return total

    def column_energies(self) -> Array:
        """Return, for each column, the sum of squares of the signal behind it."""
        return np.concatenate(
            [np.tile(np.einsum("tc,tc->c", s.values.conj(), s.values).real, s.lags)
             for s in self.signals]
        )  # fmt: skip

    def column_variances(self) -> Array:
        """Return, for each column, the mean noise variance of the samples that are present."""
        means = []
        for signal in self.signals:
            present = np.isfinite(signal.variances)
            total = np.where(present, signal.variances, 0).sum(axis=0)
            means.append(np.tile(total / np.maximum(present.sum(axis=0), 1), signal.lags))
        return np.concatenate(means)


def _few_channels(signal: LaggedSignal, per_row: Array) -> bool:
    """Whether a convolution per pair of channels beats a matrix product per lag."""
    return signal.channels * per_row.shape[1] <= signal.lags
