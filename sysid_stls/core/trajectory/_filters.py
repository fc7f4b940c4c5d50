"""Kalman filters, which whiten a record as L⁻¹ does in the kernel form.

With a free initial state, the prior covariance of that state does not change the cost. So the
steady filter is exact from the first sample; gains vary only with gaps or weights, or from rest.
See Kailath, Sayed and Hassibi, Linear Estimation (2000), chapters 9 and 10.
"""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.core.trajectory._riccati import (
    KalmanGains,
    kalman_step,
    steady_covariance,
    tame_radius,
)
from sysid_stls.core.trajectory._smoothed import BlockSmoothed, SampleSmoothed, Smoothed
from sysid_stls.core.trajectory._varying import fold, unfold, varying_gains
from sysid_stls.linalg._recursion import (
    BlockMaps,
    block_length,
    free_response,
    run_blocks,
    simulate_many,
)
from sysid_stls.lti._state_space import StateSpace

_CHUNK_ENTRIES = 1 << 19


class SteadyFilter:
    """Constant gains. Outputs may be missing or weighted only if K = 0: plain simulation."""

    def __init__(self, plant: StateSpace, record: Trajectory, gains: KalmanGains) -> None:
        self.plant, self._record, self._gains = plant, record, gains
        (_, B, C, D), (_, K, W, F) = plant.matrices, gains
        self._block = block_length(record.signals.shape[1], len(C))
        drive, through = np.hstack([B - K @ D, K]), np.hstack([-W @ D, W])
        maps = BlockMaps.of(F, drive, -W @ C, through, self._block)
        self._transition = maps.transition
        self._states, innovations = run_blocks(maps, self._block, record.signals)
        self.innovations = self._masked(innovations)  # whitened, from a zero initial state

    def _masked(self, values: Array, start: int = 0) -> Array:
        """Weigh an array that ends in samples × outputs, and zero its missing outputs."""
        if self._record.present is not None:
            values *= self._record.present[start : start + values.shape[-2]]
        if self._record.output_variances is not None:
            values /= np.sqrt(self._record.output_variances[start : start + values.shape[-2]])
        return values

    def trend_response(self, trend: Array, start: int) -> Array:
        """Return how each term on each output lowers them, columns × samples × outputs."""
        if self._gains.K.any():
            return _filtered_trend(self, trend, start)
        columns = np.einsum("tk,po->oktp", trend, self._gains.W)
        return self._masked(columns.reshape(-1, *columns.shape[2:]), start)

    def free_response(self, span: range) -> Array:
        """Return how the state at the start of `span` lowers them, samples × outputs × states."""
        response = free_response(self._gains.F, self._gains.W @ self.plant.C, len(span))
        self._masked(response.transpose(2, 0, 1), span.start)
        return response

    def with_outputs(self, record: Trajectory) -> "SteadyFilter":
        """Return the filter, ready to smooth a record that differs only in its outputs."""
        return SteadyFilter(self.plant, record, self._gains) if self._gains.K.any() else self

    def smooth(self, state: Array, innovations: Array) -> Smoothed:
        """Correct the record, given the innovations from the initial `state`."""
        states = self._states.copy()
        shift = free_response(self._transition, state[None], len(states))[:, 0]
        states[: len(shift)] += shift
        if self._record.output_variances is not None:
            innovations = self._masked(innovations.copy())
        return BlockSmoothed(
            self.plant, self._record, self._gains, states, innovations, self._block
        )

    def sensitivities(self, changes: Array, signals: Array, start: int) -> Iterator[Array]:
        """Yield the innovations' derivatives, changes × samples × outputs, a chunk at a time.

        Each change is a matrix [dA dB; dC dD], and `signals` holds the states and the drivers.
        """
        _, K, W, F = self._gains
        to_state, to_output = changes[:, : len(F)], changes[:, len(F) :]
        systems = F, to_state - K @ to_output, -W @ self.plant.C, -W @ to_output
        for chunk in simulate_many(*systems, signals):
            yield self._masked(chunk, start)
            start += chunk.shape[1]


class VaryingFilter:
    """Kalman gains that change with time, behind the methods of `SteadyFilter`."""

    def __init__(self, plant: StateSpace, record: Trajectory, first: Array, typical: Array) -> None:
        self.plant, self._record, self._first = plant, record, first
        present = np.ones(record.y.shape) if record.present is None else record.present
        self._noise = 1.0 if record.output_variances is None else record.output_variances
        weights = present / self._noise
        self._gains = varying_gains(plant, first, typical, record.input_variances, weights)
        sums = self._run(fold(record.signals), np.zeros(len(first)))
        self.innovations = self._gains.innovations(sums)[..., 0]

    def _run(self, signals: Array, state: Array) -> Array:
        _, B, _, D = self.plant.matrices
        to_pushes = np.block([[B, np.zeros((len(B), len(D)))], [D, -np.eye(len(D))]])
        return self._gains.forward((to_pushes @ signals)[:, :, None], state[:, None])

    def trend_response(self, trend: Array, start: int) -> Array:
        return _filtered_trend(self, trend, start)

    def free_response(self, span: range) -> Array:
        return -self._gains.window(span).free_response()

    def with_outputs(self, record: Trajectory) -> "VaryingFilter":
        other = copy(self)
        other._record = record
        return other

    def smooth(self, state: Array, innovations: Array) -> Smoothed:
        """Correct the data, and filter those: their innovations are 0, so P need not be kept."""
        (A, B, C, D), record, order = self.plant.matrices, self._record, len(state)
        multipliers = unfold(self._gains.multipliers(innovations), len(record))
        corrected = record.signals.copy()
        corrected[:, : record.drivers] += record.input_variances * (multipliers @ np.vstack([B, D]))
        corrected[:, record.drivers :] -= self._noise * multipliers[:, order:]
        signals = np.empty((len(record), order + record.drivers))
        signals[0, :order] = state + self._first @ (multipliers[0] @ np.vstack([A, C]))
        sums = self._run(fold(corrected), signals[0, :order])
        signals[1:, :order] = unfold(sums[:, :order, 0], len(record) - 1)
        signals[:, order:] = corrected[:, : record.drivers]
        return SampleSmoothed(self.plant, record, signals, multipliers)

    def sensitivities(self, changes: Array, signals: Array, start: int) -> Iterator[Array]:
        count, rows, _ = changes.shape
        to_pushes = changes.swapaxes(0, 1).reshape(rows * count, -1)
        chunk = max(256, _CHUNK_ENTRIES // len(to_pushes))
        state = np.zeros((len(self._first), count))
        for first in range(0, len(signals), chunk):
            part = signals[first : first + chunk]
            gains = self._gains.window(range(start + first, start + first + len(part)))
            pushes = to_pushes @ fold(part)
            sums = gains.forward(pushes.reshape(len(pushes), rows, count, -1), state)
            state = gains.last_state(sums)
            yield gains.innovations(sums).transpose(2, 0, 1)


Filter = SteadyFilter | VaryingFilter


def _filtered_trend(kalman: Filter, trend: Array, start: int) -> Array:
    (outputs, order), terms = kalman.plant.C.shape, trend.shape[1]
    changes = np.eye((order + outputs) * terms)[order * terms :].reshape(outputs * terms, -1, terms)
    return -np.concatenate(list(kalman.sensitivities(changes, trend, start)), axis=1)


def kalman_filter(model: StateSpace, record: Trajectory, *, from_rest: bool) -> Filter:
    """Return the cheapest filter that is exact for this record."""
    B, D = record.driver_matrices(model)
    plant, variances = StateSpace(model.A, B, model.C, D), record.input_variances
    zero = np.zeros_like(model.A)
    if not variances.any() and (from_rest or model.radius <= tame_radius(len(record))):
        return SteadyFilter(
            plant, record, KalmanGains(zero, 0 * model.C.T, np.eye(len(D)), model.A)
        )
    typical = zero
    with suppress(LinAlgError):
        typical = steady_covariance(plant, variances.min(axis=0), len(record))
        is_uniform = record.present is None and record.output_variances is None
        if len(variances) == 1 and is_uniform and not from_rest:
            return SteadyFilter(plant, record, kalman_step(plant, typical, variances[0])[0])
    return VaryingFilter(plant, record, zero if from_rest else typical, typical)
