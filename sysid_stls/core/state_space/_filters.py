"""Kalman filters, which whiten a record as L⁻¹ does in the kernel form.

With a free initial state, the prior covariance of that state does not change the cost. So the
steady filter is exact from the first sample; gains vary only with gaps, or from rest.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.state_space._model import StateModel, Trajectory
from sysid_stls.core.state_space._recursion import (
    BlockMaps,
    block_length,
    free_response,
    run_blocks,
    run_varying,
    simulate_many,
)
from sysid_stls.core.state_space._riccati import (
    Gains,
    Plant,
    kalman_step,
    steady_covariance,
    tame_radius,
    varying_gains,
)
from sysid_stls.core.state_space._smoothed import BlockSmoothed, SampleSmoothed, Smoothed

_CHUNK_ENTRIES = 1 << 19


class SteadyFilter:
    """Constant gains. Outputs may be missing only if K = 0, which is plain simulation."""

    def __init__(self, plant: Plant, record: Trajectory, gains: Gains) -> None:
        self.plant, self._record, self._gains = plant, record, gains
        (_, B, C, D), (_, K, W, F) = plant, gains
        self._block = block_length(record.signals.shape[1], len(C))
        drive, through = np.hstack([B - K @ D, K]), np.hstack([-W @ D, W])
        maps = BlockMaps.of(F, drive, -W @ C, through, self._block)
        self._leap = maps.leap
        self._states, innovations = run_blocks(maps, self._block, record.signals)
        self.innovations = self._masked(innovations)  # whitened, from a zero initial state

    def _masked(self, values: Array, start: int = 0) -> Array:
        """Zero the missing outputs in an array that ends in samples × outputs."""
        if self._record.present is not None:
            values *= self._record.present[start : start + values.shape[-2]]
        return values

    def free_response(self, span: range) -> Array:
        """Return how the state at the start of `span` lowers them, samples × outputs × states."""
        response = free_response(self._gains.F, self._gains.W @ self.plant.C, len(span))
        self._masked(response.transpose(2, 0, 1), span.start)
        return response

    def smooth(self, state: Array, innovations: Array) -> Smoothed:
        """Correct the record, given the innovations from the initial `state`."""
        states = self._states.copy()
        shift = free_response(self._leap, state[None], len(states))[:, 0]
        states[: len(shift)] += shift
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
    """Gains that change with time, behind the methods of `SteadyFilter`."""

    def __init__(self, plant: Plant, record: Trajectory, gains: Gains) -> None:
        self.plant, self._record, self._gains = plant, record, gains
        drivers = record.signals[:, : record.drivers]
        unexplained = (record.y - drivers @ plant.D.T)[..., None]
        self._drive = (drivers @ plant.B.T)[..., None] + gains.K @ unexplained
        states = run_varying(gains.F, self._drive, np.zeros_like(self._drive[0]))[:-1]
        self.innovations = (gains.W @ (unexplained - plant.C @ states))[..., 0]

    def free_response(self, span: range) -> Array:
        F, W = self._gains.F[span.start : span.stop], self._gains.W[span.start : span.stop]
        return W @ (self.plant.C @ run_varying(F, np.zeros_like(F), np.eye(F.shape[1]))[:-1])

    def smooth(self, state: Array, innovations: Array) -> Smoothed:
        P, K, W, F = self._gains
        weighted = W.mT @ innovations[..., None]
        backward = run_varying(F.mT[::-1], self.plant.C.T @ weighted[::-1], 0 * state[:, None])
        adjoint = backward[::-1]
        states = run_varying(F, self._drive, state[:, None])[:-1] + P @ adjoint[:-1]
        multipliers = np.hstack([adjoint[1:], weighted - K.mT @ adjoint[1:]])[..., 0]
        pull, record = multipliers @ np.vstack([self.plant.B, self.plant.D]), self._record
        drivers = record.signals[:, : record.drivers] + record.input_variances * pull
        return SampleSmoothed(self.plant, record, np.hstack([states[..., 0], drivers]), multipliers)

    def sensitivities(self, changes: Array, signals: Array, start: int) -> Iterator[Array]:
        order = len(self.plant.A)
        by_signal = changes.transpose(2, 1, 0).reshape(signals.shape[1], -1)
        chunk = max(256, _CHUNK_ENTRIES // by_signal.shape[1])
        state = np.zeros((order, len(changes)))
        for first in range(0, len(signals), chunk):
            pushes = (signals[first : first + chunk] @ by_signal).reshape(-1, *changes.shape[1::-1])
            _, K, W, F = (gain[start + first :][: len(pushes)] for gain in self._gains)
            states = run_varying(F, pushes[:, :order] - K @ pushes[:, order:], state)
            state = states[-1]
            yield (-W @ (self.plant.C @ states[:-1] + pushes[:, order:])).transpose(2, 0, 1)


Filter = SteadyFilter | VaryingFilter


def kalman_filter(model: StateModel, record: Trajectory, *, from_rest: bool) -> Filter:
    """Return the cheapest filter that is exact for this record."""
    B, D = record.driver_matrices(model)
    plant, variances = Plant(model.A, B, model.C, D), record.input_variances
    zero = np.zeros_like(model.A)
    if not variances.any() and (from_rest or model.radius <= tame_radius(len(record))):
        return SteadyFilter(plant, record, Gains(zero, 0 * model.C.T, np.eye(len(D)), model.A))
    typical = zero
    with suppress(LinAlgError):
        typical = steady_covariance(plant, variances.min(axis=0), len(record))
        if len(variances) == 1 and record.present is None and not from_rest:
            return SteadyFilter(plant, record, kalman_step(plant, typical, variances[0])[0])
    present = np.ones(record.y.shape) if record.present is None else record.present
    variances = np.broadcast_to(variances, (len(record), record.drivers))
    gains = varying_gains(plant, zero if from_rest else typical, typical, variances, present)
    return VaryingFilter(plant, record, gains)
