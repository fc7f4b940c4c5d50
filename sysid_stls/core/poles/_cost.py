"""The distance from a signal to the sums of exponentials with given poles.

This is the cost of a Hankel STLS problem, without the polynomial coefficients that cannot hold
slow or close poles. A point is an array of discrete poles, which all channels share. The weights
of the exponentials are projected out, and the Jacobian is Kaufman's, whose gradient is exact.
One QR factorisation of [Φ Ψ Y] gives the cost and the local model.

In every block of a record, the rows of [Φ Ψ] are the first block's, Q R, times a small matrix.
So a block without gaps enters as the few rows Qᴴ [Φ Ψ Y], and a long record costs two matrix
products with the data. Other samples enter one by one. Φ is never held whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core.poles._basis import PoleBasis
from sysid_stls.linalg._qr import EPS, triangular_factor
from sysid_stls.optimize._objective import LocalModel

# Keeps the weights finite where a channel does not see a mode. Φ's entries are at most about 1.
RIDGE = 1e-14
_CHUNK_ROWS = 2048
_TYPICAL_COLUMNS = 32
_SHORTEST_BLOCK = 96


class ChannelGroup:
    """Channels that miss the same samples, cut into whole blocks and single samples."""

    def __init__(self, values: Array, channels: list[int]) -> None:
        self.channels = channels
        values = values[:, channels]
        present = ~np.isnan(values[:, 0])
        self._last = len(values) - 1
        self._length = _block_length(present)
        self._starts = np.flatnonzero(_whole_blocks(present, self._length)) * self._length
        if len(self._starts) < 3:
            self._starts = self._starts[:0]
        in_blocks = np.arange(self._length)[:, None] + self._starts
        self._blocks = values[in_blocks].reshape(self._length, -1)
        present[in_blocks] = False
        self._times = np.flatnonzero(present)
        self._singles = values[self._times]

    def factorise(self, basis: PoleBasis) -> Array:
        """Return the triangular factor of [Φ Ψ Y], as far as Y's column norms depend on it."""
        return triangular_factor(_joined(self._rows(basis)))

    def _rows(self, basis: PoleBasis) -> Iterator[Array]:
        width = len(self.channels)
        columns = basis.size + basis.step_lift.shape[1] + width
        yield RIDGE * np.eye(basis.size, columns, dtype=self._singles.dtype)
        for first in range(0, len(self._times), _CHUNK_ROWS):
            part = slice(first, first + _CHUNK_ROWS)
            rows = basis.shifted(basis.first_row, self._times[part], self._last - self._times[part])
            yield np.hstack([basis.columns(rows), self._singles[part]])
        if not len(self._starts):
            return
        if not basis.size:
            yield self._blocks.reshape(-1, width)
            return
        inner = _first_block(basis, self._length)
        span = scipy.linalg.qr(basis.columns(inner), mode="economic", check_finite=False)[0]
        adjoint = span.conj().T
        reduced, data = adjoint @ inner, adjoint @ self._blocks
        rest = span @ data
        rest -= self._blocks
        outside = np.zeros((width, columns), data.dtype)
        squares = np.einsum("ij,ij->j", rest.view(float), rest.view(float))
        energies = squares.reshape(len(self._starts), width, -1).sum(axis=(0, 2))
        outside[:, -width:] = np.diag(np.sqrt(energies))
        yield outside
        data = data.reshape(len(reduced), -1, width).transpose(1, 0, 2)
        count = max(_CHUNK_ROWS // len(reduced), 1)
        for first in range(0, len(self._starts), count):
            starts = self._starts[first : first + count]
            rows = basis.shifted(reduced, starts, self._last + 1 - self._length - starts)
            yield np.hstack([basis.columns(rows), data[first : first + count].reshape(-1, width)])


def _first_block(basis: PoleBasis, length: int) -> Array:
    times = np.arange(length)
    return basis.shifted(basis.first_row, times, times[::-1])


def _whole_blocks(present: Array, length: int) -> Array:
    return np.asarray(present[: len(present) // length * length].reshape(-1, length).all(axis=1))


def _block_length(present: Array) -> int:
    """Return the length of block that leaves the fewest rows to factorise."""

    def rows(length: int) -> int:
        return 2 * length - _whole_blocks(present, length).sum() * (length - _TYPICAL_COLUMNS)

    blocks = max(int(np.sqrt(2 * len(present) / _TYPICAL_COLUMNS)), 1)
    lengths = [max(len(present) // blocks, _SHORTEST_BLOCK)]
    while lengths[-1] >= 2 * _SHORTEST_BLOCK:
        lengths.append(lengths[-1] // 2)
    return min(lengths, key=rows)


def _joined(blocks: Iterator[Array]) -> Iterator[Array]:
    """Stack short blocks, since each factorisation has a fixed cost."""
    waiting: list[Array] = []
    for block in blocks:
        waiting.append(block)
        if sum(map(len, waiting)) >= _CHUNK_ROWS // 2:
            yield np.vstack(waiting)
            waiting = []
    if waiting:
        yield np.vstack(waiting)


class PoleCost:
    """The sum of squared residuals of `values`: samples × channels, with NaN where missing."""

    def __init__(self, values: Array, *, offset: bool) -> None:
        self.values, self.offset = values, offset
        self.samples, self.channels = values.shape
        self.is_real = not np.iscomplexobj(values)
        self.missing = np.isnan(values)
        self.counts = self.samples - self.missing.sum(axis=0)
        self.energies = np.nansum(np.abs(values) ** 2, axis=0)
        by_pattern: dict[bytes, list[int]] = {}
        for channel, pattern in enumerate(self.missing.T):
            by_pattern.setdefault(pattern.tobytes(), []).append(channel)
        self.groups = [ChannelGroup(values, channels) for channels in by_pattern.values()]

    def evaluate(self, point: Array, *, modal: bool = False) -> "PoleEvaluation":
        """Evaluate at these poles; for `modal`, see `PoleBasis`."""
        if not np.isfinite(point).all():
            raise scipy.linalg.LinAlgError("a pole is not finite")
        basis = PoleBasis(
            point, self.samples, is_real=self.is_real, offset=self.offset, modal=modal
        )
        return PoleEvaluation(self, point, basis, [g.factorise(basis) for g in self.groups])


@dataclass(frozen=True)
class PoleEvaluation:
    """The cost at some poles, with the triangular factor of [Φ Ψ Y] for each channel group."""

    objective: PoleCost
    point: Array
    basis: PoleBasis
    triangles: list[Array]

    def parts(self) -> Iterator[tuple[list[int], Array, Array]]:
        """Yield each group's channels, and its factor's columns for [Φ Ψ] and for Y."""
        for group, triangle in zip(self.objective.groups, self.triangles, strict=True):
            width = len(group.channels)
            yield group.channels, triangle[:, :-width], triangle[:, -width:]

    @cached_property
    def channel_costs(self) -> Array:
        costs = np.empty(self.objective.channels)
        for channels, _, data in self.parts():
            costs[channels] = (np.abs(data[self.basis.size :]) ** 2).sum(axis=0)
        return costs

    @cached_property
    def cost(self) -> float:
        return float(self.channel_costs.sum())

    @cached_property
    def weights(self) -> Array:
        """The least-squares weights of Φ's columns, with a column for each channel."""
        size = self.basis.size
        weights = np.empty((size, self.objective.channels), self.objective.values.dtype)
        for channels, factor, data in self.parts():
            weights[:, channels] = np.linalg.solve(factor[:size, :size], data[:size])
        return weights

    @cached_property
    def error(self) -> float:
        # Terms that cancel are rounded at their own size, and a pole's rounding grows with time.
        size, samples = self.basis.size, self.objective.samples
        terms = sum(
            float((np.abs(factor[:size, :size]) ** 2 @ np.abs(self.weights[:, c]) ** 2).sum())
            for c, factor, _ in self.parts()
        )
        energy = float(self.objective.energies.sum())
        scattered = EPS**2 * (100 * terms + samples * energy)
        ridge = RIDGE**2 * float((np.abs(self.weights) ** 2).sum())
        return scattered + ridge + (scattered * self.cost) ** 0.5 + (EPS * samples) ** 2 * energy

    def linearise(self, *, exact: bool) -> LocalModel:
        size = self.basis.size
        slopes = slice(size, size + len(self.point))
        sensitivity = self.basis.sensitivity(self.weights)
        blocks = []
        for channels, factor, data in self.parts():
            jacobian = (factor[slopes, slopes] @ sensitivity[channels]).reshape(-1, len(self.point))
            blocks.append(np.column_stack([jacobian, -data[slopes].T.ravel()]))
        return LocalModel.from_rows(blocks, self.basis.moved)

    def fitted(self, weights: Array | None = None) -> Array:
        """Return the fit, or the signal that has these `weights`, at the missing samples too."""
        weights = self.weights if weights is None else weights
        basis, samples = self.basis, self.objective.samples
        length = min(samples, _CHUNK_ROWS)
        inner = _first_block(basis, length)
        fitted = np.empty_like(self.objective.values)
        for start in np.minimum(np.arange(0, samples, length), samples - length):
            rows = basis.shifted(inner, np.array([start]), np.array([samples - length - start]))
            fitted[start : start + length] = basis.columns(rows)[:, : basis.size] @ weights
        return fitted
