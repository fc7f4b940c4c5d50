"""Starts from the shift invariance of a Hankel matrix's leading left singular vectors.

Each column of the Hankel matrix of Σ aₖ zₖᵗ is a mix of the vectors (1, zₖ, zₖ², ...). So a basis U
of its range satisfies U[1:] = U[:-1] F, and the poles are the eigenvalues of F (Kung, 1978).
"""

from collections.abc import Iterator

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.kernel._parse import with_placeholders
from sysid_stls.core.poles._cost import PoleCost
from sysid_stls.core.poles._groups import off_zero
from sysid_stls.linalg._hankel import hankel_svd

_LONGEST_WHOLE = 8192
_VIEW_SAMPLES = 4096
_DECIMATION = 16
_MOST_CHANNELS = 6
_SPARE_VECTORS = 6
_POWER_STEPS = 1


class Subspace:
    """The poles of any order up to `rank`, from a stretch of means of `stride` samples each.

    `stop` is where the stretch ends in the record.
    """

    def __init__(self, values: Array, rank: int, *, offset: bool, stop: int, stride: int = 1):
        self.stop, self.stride = stop, stride
        self._is_real = not np.iscomplexobj(values)
        if values.shape[1] > _MOST_CHANNELS:  # any mix of channels has the same poles
            values = values @ np.linalg.eigh(values.conj().T @ values)[1][:, -_MOST_CHANNELS:]
        rows = min(max(len(values) // 2, rank + 1), len(values) - offset)
        rank = min(rank, rows - 1)
        vectors = hankel_svd(
            values[:, None], rows, rank + _SPARE_VECTORS, power_steps=_POWER_STEPS, centred=offset
        )[0][:, :rank]
        self.rank = vectors.shape[1]
        self._gram = vectors[:-1].conj().T @ vectors[:-1]
        self._cross = vectors[:-1].conj().T @ vectors[1:]

    def poles(self, order: int) -> Array:
        """Return `order` poles, or `rank` if that is fewer."""
        shift = np.linalg.lstsq(self._gram[:order, :order], self._cross[:order, :order])[0]
        poles = off_zero(np.linalg.eigvals(shift))
        if self.stride == 1:
            return poles
        if self._is_real:  # a negative pole has no root that is real
            poles = np.where(poles.imag == 0, np.abs(poles), poles)
        return poles ** (1 / self.stride)


def subspaces(objective: PoleCost, rank: int) -> list[Subspace]:
    """Return views of a record: all of a short one, or a long one at several time scales.

    Gaps are filled with zeros, which suits fast modes, and with lines, which suits slow ones.
    The longest stretch without a gap is a view too.
    """
    values, missing, offset = objective.values, objective.missing, objective.offset
    fillings = [values]
    if missing.any():
        fillings = [with_placeholders(values, missing, in_time=way) for way in (False, True)]
    views = [
        Subspace(part, rank, offset=offset, stop=len(part) * stride, stride=stride)
        for filled in fillings
        for part, stride in _time_scales(filled)
    ]
    if missing.any():
        edges = np.flatnonzero(np.r_[True, missing.any(axis=1), True])
        longest = np.diff(edges).argmax()
        start, stop = edges[longest], edges[longest + 1] - 1
        stop = min(stop, start + _LONGEST_WHOLE)
        if stop - start > rank + 3:
            views.append(Subspace(values[start:stop], rank, offset=offset, stop=stop))
    return views


def _time_scales(values: Array) -> Iterator[tuple[Array, int]]:
    if len(values) <= _LONGEST_WHOLE:
        yield values, 1
        return
    stride, widest = 1, len(values) // _VIEW_SAMPLES
    while True:
        count = _VIEW_SAMPLES if stride < widest else len(values) // stride
        yield values[: count * stride].reshape(count, stride, -1).mean(axis=1), stride
        if stride == widest:
            return
        stride = min(stride * _DECIMATION, widest)
