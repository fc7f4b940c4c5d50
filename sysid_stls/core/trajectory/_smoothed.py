"""The corrected trajectory, and the multipliers of the equations that it satisfies.

The signals are samples × (states, drivers). The multipliers are λ[t+1] of the state equation, and
y - ŷ or 0 where y is missing. An iteration needs only sums over both, and a few stretches.
"""

from functools import cached_property

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.core.trajectory._riccati import KalmanGains
from sysid_stls.linalg._recursion import (
    BlockMaps,
    accumulate,
    as_blocks,
    chunk_spans,
)
from sysid_stls.lti._state_space import StateSpace

_HEAD = 1024


class SampleSmoothed:
    """Signals and multipliers that are held for every sample."""

    def __init__(
        self, plant: StateSpace, record: Trajectory, signals: Array, multipliers: Array
    ) -> None:
        self._plant, self._record = plant, record
        self._signals, self._multipliers = signals, multipliers

    def signals(self, span: range) -> Array:
        return self._signals[span.start : span.stop]

    def read(self, readout: Array) -> Array:
        """Return ``signals @ readout`` for the whole record."""
        return self._signals @ readout

    def state_moments(self) -> Array:
        """Return the sum of [x; 1][x; 1]ᵀ, or an estimate."""
        return _moments(self._signals[:, : len(self._plant.A)])

    def products(self) -> Array:
        """Return multipliersᵀ signals."""
        return self._multipliers.T @ self._signals

    def correction_size(self) -> float:
        """Return the weighted sum of squares of the corrections."""
        A, B, _, D = self._plant.matrices
        pull = self._multipliers @ np.vstack([B, D])
        of_inputs = np.vdot(self._record.input_variances * pull, pull)
        return float(of_inputs + np.square(self._multipliers[:, len(A) :]).sum())


class BlockSmoothed:
    """The same for constant gains, with states held only between blocks of samples.

    Within a block all is linear in the row [filter's state, data, innovations, adjoint state].
    So sums over the record follow from one Gram matrix of those rows.
    """

    def __init__(
        self,
        plant: StateSpace,
        record: Trajectory,
        gains: KalmanGains,
        states: Array,
        innovations: Array,
        block: int,
    ) -> None:
        (A, B, C, D), (P, K, W, F) = plant.matrices, gains
        self._record, self._states, self._innovations = record, states, innovations
        self._block, order, kept = block, len(A), len(A) + record.drivers
        copy = np.eye(kept, record.signals.shape[1], k=-order)
        forward = BlockMaps.of(F, np.hstack([B - K @ D, K]), np.eye(kept, order), copy, block)
        readout = np.vstack([np.eye(order), -K.T]), np.vstack([0 * K, W.T])
        backward = BlockMaps.of(F.T, (W @ C).T, *readout, block).backward(block)
        self._adjoints = self._run_backward(backward)
        self._to_multipliers = np.vstack([backward.through, backward.observe])
        self._pull, self._covariance = np.vstack([B, D]), P
        to_corrections = np.hstack([np.vstack([A, C]) @ P, self._pull * record.input_variances[0]])
        corrections = self._to_multipliers.reshape(-1, len(to_corrections)) @ to_corrections
        self._to_signals = np.vstack(
            [forward.observe, forward.through, corrections.reshape(-1, block * kept)]
        )

    def _run_backward(self, maps: BlockMaps) -> Array:
        """Return the adjoint state at the end of each block."""
        whole = len(self._innovations) // self._block * self._block
        parts = self._innovations[:whole], self._innovations[whole:]
        drives = [as_blocks(part, self._block) @ maps.to_state for part in parts]
        adjoints = np.vstack([np.zeros(len(maps.transition)), drives[1], drives[0][::-1]])[:-1]
        accumulate(adjoints, maps.transition)
        return adjoints[::-1]

    def _rows(self, span: range) -> Array:
        """Return the rows of the blocks that `span` touches."""
        blocks = slice(span.start // self._block, -(-span.stop // self._block))
        samples = slice(blocks.start * self._block, blocks.stop * self._block)
        data, innovations = (
            as_blocks(values[samples], self._block)
            for values in (self._record.signals, self._innovations)
        )
        return np.hstack([self._states[blocks], data, innovations, self._adjoints[blocks]])

    def _chunks(self) -> list[range]:
        return chunk_spans(len(self._record), self._block, len(self._to_signals) // self._block)

    def _by_sample(self, blocks: Array) -> Array:
        return blocks.reshape(len(blocks) * self._block, -1)

    def signals(self, span: range) -> Array:
        signals = self._by_sample(self._rows(span) @ self._to_signals)
        return signals[span.start % self._block :][: len(span)]

    def read(self, readout: Array) -> Array:
        """Return ``signals @ readout`` for the whole record."""
        maps = (self._by_sample(self._to_signals) @ readout).reshape(len(self._to_signals), -1)
        blocks = np.empty((len(self._states), maps.shape[1]))
        for span in self._chunks():
            rows = self._rows(span)
            np.matmul(rows, maps, out=blocks[span.start // self._block :][: len(rows)])
        return self._by_sample(blocks)[: len(self._record)]

    def state_moments(self) -> Array:
        """Sum [x; 1][x; 1]ᵀ over the start, which may hold a transient, and a sample after."""
        head, first = range(min(_HEAD, len(self._record))), _HEAD // self._block
        later = self._states[first:] + self._adjoints[first - 1 : -1] @ self._covariance
        return _moments(self.signals(head)[:, : later.shape[1]]) + self._block * _moments(later)

    @cached_property
    def _gram(self) -> Array:
        """The sum of [innovations, adjoint state]ᵀ row, over the blocks."""
        gram = np.zeros((len(self._to_multipliers), len(self._to_signals)))
        for span in self._chunks():
            rows = self._rows(span)
            gram += rows[:, -len(gram) :].T @ rows
        return gram

    def products(self) -> Array:
        """Return multipliersᵀ signals."""
        signals = self._gram @ self._to_signals
        return self._by_sample(self._to_multipliers).T @ self._by_sample(signals)

    def correction_size(self) -> float:
        """Return the weighted sum of squares of the corrections."""
        multipliers, outputs = self._by_sample(self._to_multipliers), self._record.outputs
        of_inputs = multipliers @ (self._pull * np.sqrt(self._record.input_variances[0]))
        maps = np.hstack([of_inputs, multipliers[:, -outputs:]]).reshape(len(self._gram), -1)
        return float(np.vdot(maps, self._gram[:, -len(maps) :] @ maps))


def _moments(states: Array) -> Array:
    sums = np.ones(len(states)) @ states
    return np.block([[states.T @ states, sums[:, None]], [sums, len(states)]])


Smoothed = SampleSmoothed | BlockSmoothed
