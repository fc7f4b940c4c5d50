"""Kalman gains that change with time, and the recursions that they drive.

The record is cut into pieces, which all advance together from a guessed start. That shows how each
piece maps its start to its end, so the true starts can be chained, and a second pass is exact.
Arrays are *folded*: position in the piece × ... × piece. With the pieces last, a product with a
constant matrix is one large one, and the rest runs along contiguous memory.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.linalg._recursion import has_died
from sysid_stls.lti._state_space import StateSpace

_FORGOTTEN = 1e-15  # a transition this small carries less than 1e-30 of a covariance


def fold(per_sample: Array) -> Array:
    """Cut time into pieces of the length that makes the fewest passes through Python."""
    length = max(math.isqrt(len(per_sample)) // 3, 1)
    whole, shape = len(per_sample) // length, per_sample.shape[1:]
    folded = np.zeros((length, *shape, -(-len(per_sample) // length)))
    by_piece = np.moveaxis(folded, -1, 0)
    by_piece[:whole] = per_sample[: whole * length].reshape(whole, length, *shape)
    by_piece[whole:, : len(per_sample) % length] = per_sample[whole * length :]
    return folded


def unfold(folded: Array, samples: int) -> Array:
    """Undo `fold`."""
    by_piece = np.moveaxis(folded, -1, 0)
    return by_piece.reshape(len(by_piece) * len(folded), *by_piece.shape[2:])[:samples]


def _times(left: Array, right: Array) -> Array:
    """Multiply two matrices for each piece."""
    return np.einsum("ijr,jkr->ikr", left, right)


def _constant_times(matrix: Array, right: Array) -> Array:
    return (matrix @ right.reshape(len(right), -1)).reshape(-1, *right.shape[1:])


def _identities(size: int, pieces: int) -> Array:
    return np.repeat(np.eye(size)[..., None], pieces, axis=2)


class VaryingGains:
    """The filter [s; r] = [A; C] x + push, x[t+1] = s - K[t] r, whose innovations are -W[t] r."""

    def __init__(self, dynamics: Array, K: Array, W: Array, samples: int) -> None:
        self._dynamics, self._K, self._W, self.samples = dynamics, K, W, samples
        self._order = dynamics.shape[1]

    def window(self, span: range) -> "VaryingGains":
        """Return the gains of a stretch, folded for its own length."""
        if len(span) == self.samples:
            return self
        first, skipped = divmod(span.start, len(self._K))
        pieces = slice(first, -(-span.stop // len(self._K)))
        K, W = (
            fold(unfold(gains[..., pieces], skipped + len(span))[skipped:])
            for gains in (self._K, self._W)
        )
        return VaryingGains(self._dynamics, K, W, len(span))

    def _next(self, sums: Array, K: Array) -> Array:
        return sums[: self._order] - _times(K, sums[self._order :])

    @cached_property
    def _transitions(self) -> Array:
        """The map from each piece's first state to the next piece's, as piece × n × n."""
        states = _identities(self._order, self._K.shape[-1])
        for K in self._K:
            states = self._next(_constant_times(self._dynamics, states), K)
        return np.moveaxis(states, -1, 0).copy()

    def forward(self, pushes: Array, state: Array) -> Array:
        """Turn the folded pushes into [s; r] in place; both they and `state` have k columns."""
        ends = np.zeros((self._order, *pushes.shape[2:]))
        for push, K in zip(pushes, self._K, strict=True):
            ends = self._next(_constant_times(self._dynamics, ends) + push, K)
        return self._from_starts(pushes, _chained(self._transitions, ends, state))

    def _from_starts(self, pushes: Array, states: Array) -> Array:
        for push, K in zip(pushes, self._K[..., : states.shape[-1]], strict=True):
            push += _constant_times(self._dynamics, states)
            states = self._next(push, K)
        return pushes

    def innovations(self, sums: Array) -> Array:
        """Return -W r as samples × outputs × columns, for as many pieces as there are `sums`."""
        W = self._W[..., : sums.shape[-1]]
        return -unfold(np.einsum("tijr,tjkr->tikr", W, sums[:, self._order :]), self.samples)

    def last_state(self, sums: Array) -> Array:
        """Return the state after the last sample."""
        position = (self.samples - 1) % len(sums)
        return self._next(sums[position, ..., -1:], self._K[position, ..., -1:])[..., 0]

    def free_response(self) -> Array:
        """Return the innovations from each unit state, until they have died out."""
        starts = [np.eye(self._order)]
        for transition in self._transitions[:-1]:
            if has_died(start := transition @ starts[-1]):
                break
            starts.append(start)
        pushes = np.zeros((len(self._K), len(self._dynamics), self._order, len(starts)))
        return self.innovations(self._from_starts(pushes, np.stack(starts, axis=-1)))

    def multipliers(self, innovations: Array) -> Array:
        """Return [λ[t+1]; μ[t]], folded, where μ = Wᵀe - Kᵀλ[t+1] and λ[t] = Aᵀλ[t+1] + Cᵀμ."""
        order, weighted = self._order, np.einsum("tijr,tir->tjr", self._W, fold(innovations))
        multipliers = np.empty((len(weighted), len(self._dynamics), weighted.shape[-1]))

        def run(adjoints: Array) -> Array:
            for row, K, pull in zip(multipliers[::-1], self._K[::-1], weighted[::-1], strict=True):
                row[:order], row[order:] = adjoints, pull - np.einsum("ijr,ir->jr", K, adjoints)
                adjoints = self._dynamics.T @ row
            return adjoints

        from_rest = run(np.zeros((order, weighted.shape[-1])))[:, None, ::-1]
        run(_chained(self._transitions[::-1].mT, from_rest, np.zeros((order, 1)))[:, 0, ::-1])
        return multipliers


def _chained(transitions: Array, ends: Array, state: Array) -> Array:
    """Return each piece's start, from where each ends if it starts at rest."""
    starts = np.concatenate([state[None], np.moveaxis(ends, -1, 0)[:-1]])
    shift, across = 1, transitions[:-1]
    while len(across) and not has_died(across):  # double the span of each start
        starts[shift:] += across @ starts[:-shift]
        shift, across = 2 * shift, across[shift:] @ across[:-shift]
    return np.moveaxis(starts, 0, -1).copy()


class _Riccati:
    """One step of the Riccati recursion, for all pieces."""

    def __init__(self, plant: StateSpace, noisy: Array) -> None:
        self.dynamics, self._order = np.vstack([plant.A, plant.C]), len(plant.A)
        self._B, self._D = plant.B[:, noisy, None], plant.D[:, noisy]
        self._spread = np.vstack([plant.B, plant.D])[:, None, noisy] * self._D

    def step(self, P: Array, variances: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Return K, W and the next P."""
        n, outputs, present = self._order, range(len(weights)), weights > 0
        joint = self.dynamics @ _constant_times(self.dynamics, P)
        joint[n:, n:][outputs, outputs] += 1 / np.where(present, weights, 1)
        with_inputs = joint[:, n:] + self._spread @ variances
        W = _whitening(with_inputs[n:], present)
        K = _times(_times(with_inputs[:n], W.swapaxes(0, 1)), W)
        # Joseph's form stays accurate where the variances differ by many decades.
        leak, of_outputs = self._B - self._D.T @ K, _times(K, joint[n:, n:]) - 2 * joint[:n, n:]
        left, right = np.hstack([of_outputs, leak * variances]), np.hstack([K, leak])
        P = joint[:n, :n] + _times(left, right.swapaxes(0, 1))
        return K, W, (P + P.swapaxes(0, 1)) / 2


def _whitening(covariance: Array, present: Array) -> Array:
    """Return the inverse Cholesky factor for the outputs that are present, and 0 for the rest."""
    if len(present) == 1:
        return present / np.sqrt(covariance)
    outputs = len(present)
    rows = np.hstack([covariance, _identities(*present.shape)])
    for pivot, row in enumerate(rows):
        row *= present[pivot] / np.sqrt(row[pivot])
        rows[pivot + 1 :] -= row[pivot + 1 : outputs, None] * row
    return rows[:, outputs:]


def varying_gains(
    plant: StateSpace,
    first: Array,
    typical: Array,
    variances: Array,
    weights: Array,
    on_covariance: Callable[[Array], object] = lambda _: None,
) -> VaryingGains:
    """Return the gains at each sample, from covariance `first`, for outputs with these weights.

    The guessed start of a piece is the `typical` covariance. A departure Δ from it becomes
    Φ (I + Δ J)⁻¹ Δ Φᵀ at the piece's end. `on_covariance` sees P at each position, folded.
    """
    noisy, order = variances.max(axis=0) > 0, len(first)
    riccati, seen_outputs = _Riccati(plant, noisy), 1 - fold(1 - weights)
    variances = fold(np.broadcast_to(variances[:, noisy], (len(weights), noisy.sum())))
    length, outputs, pieces = seen_outputs.shape
    ends, transitions = np.repeat(typical[..., None], pieces, axis=2), _identities(order, pieces)
    information = np.zeros_like(ends)
    for step in zip(variances, seen_outputs, strict=True):
        K, W, ends = riccati.step(ends, *step)
        sums = _constant_times(riccati.dynamics, transitions)
        transitions, seen = sums[:order] - _times(K, sums[order:]), _times(W, sums[order:])
        information += _times(seen.swapaxes(0, 1), seen)
    across, information, ends = (np.moveaxis(x, -1, 0) for x in (transitions, information, ends))
    starts, identity = np.concatenate([first[None], ends[:-1]]), np.eye(order)
    for piece in np.flatnonzero(np.abs(across[:-1]).max(axis=(1, 2)) > _FORGOTTEN):
        departure = starts[piece] - typical
        carried = np.linalg.solve(identity + departure @ information[piece], departure)
        starts[piece + 1] += across[piece] @ (carried + carried.T) @ across[piece].T / 2
    P = np.moveaxis(starts, 0, -1).copy()
    K, W = (np.empty((length, rows, outputs, pieces)) for rows in (order, outputs))
    for position, step in enumerate(zip(variances, seen_outputs, strict=True)):
        on_covariance(P)
        K[position], W[position], P = riccati.step(P, *step)
    return VaryingGains(riccati.dynamics, K, W, len(weights))
