"""Starts that are consistent in closed loop: a long ARX model, and its reduction to state space.

The ARX coefficients are the predictor's Markov parameters. Their Hankel matrix takes the past to
the free response of the predictor, whose leading singular vectors therefore give its state. The
matrices then follow by regression. This is the PBSID method of Chiuso, "The role of vector
autoregressive modeling in predictor-based subspace identification", Automatica 43 (2007).
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from sysid_stls._checks import Array
from sysid_stls.core.prediction._noise import Disturbed, with_stable_predictor
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.lti._state_space import StateSpace

_MOST_LAGS, _MOST_COLUMNS = 30, 200
_ROWS_PER_COLUMN = 4
_RIDGE = 1e-7  # of the scaled signals: it keeps the lags of steps and of noise-free data apart
_PREDICTOR_RADIUS = 0.995  # a start well inside the barrier


class LongArx:
    """The ARX models of every length for one objective's records, from one factorisation."""

    def __init__(self, simulation: TrajectoryCost, rest: Array, highest_order: int) -> None:
        records, structure = simulation.records, simulation.structure
        self._outputs, self._inputs = records[0].outputs, len(rest)
        channels, samples = self._inputs + self._outputs, sum(map(len, records))
        lags = min(_MOST_COLUMNS, samples // _ROWS_PER_COLUMN) // channels
        lags = max(min(lags, _MOST_LAGS), -(-highest_order // self._outputs))
        self._lags = lags = max(min(lags, max(map(len, records)) // 3), 1)
        self._direct = self._inputs * structure.feedthrough
        blocks, level = [], np.zeros(channels)
        if structure.offset:
            level = np.vstack([np.hstack([r.u, r.y]) for r in records]).mean(axis=0)
        if structure.offset and structure.from_rest:
            level = np.r_[rest, records[0].y[0]]
        self._level = level
        for record in records:
            signals = np.hstack([record.u, record.y]) - level
            if structure.from_rest:
                signals = np.vstack([np.zeros((lags, channels)), signals])
            if len(signals) > lags:
                windows = sliding_window_view(signals, lags + 1, axis=0).mT[:, ::-1]
                if record.present is not None:  # interpolation must not pass for a prediction
                    is_measured = record.present[-len(windows) :].all(axis=1)
                    windows = windows[is_measured | (is_measured.sum() <= lags * channels)]
                rows = windows.reshape(len(windows), -1)
                blocks.append(rows - rows.mean(axis=0) * structure.offset)
        self._rows = sum(map(len, blocks))
        blocks.append(_RIDGE * np.sqrt(self._rows) * np.eye((lags + 1) * channels))
        # A root of the moments of [u[t], y[t], u[t-1], y[t-1], ...], which stands for the rows.
        self._root = triangular_factor(blocks)
        columns = np.r_[: self._direct, channels : len(self._root), self._inputs : channels]
        self._nested = triangular_factor([self._root[:, columns]])
        self._states = cache(self._state_maps)

    def _likeliest_length(self) -> int:
        """Return the length that Akaike's criterion, corrected for short records, prefers."""
        p, scores = self._outputs, []
        for lags in range(1, self._lags + 1):
            size = self._direct + lags * (self._inputs + p)
            left = self._nested[size:, -p:]
            penalty = 2 * p * size / max(self._rows - size - p - 1, 1e-9)
            scores.append(np.linalg.slogdet(left.T @ left)[1] + penalty)
        return 1 + int(np.argmin(scores))

    def starts(self, order: int) -> Iterator[Disturbed]:
        """Yield innovations models from a short and a long past, with two weightings."""
        shortest = -(-order // self._outputs)
        likeliest = max(self._likeliest_length(), shortest)
        for lags in sorted({min(n, self._lags) for n in (likeliest, 2 * likeliest + 2)}):
            for to_state in self._states(lags):
                if len(to_state) >= order:
                    yield self._regressed(to_state[:order])

    def _state_maps(self, lags: int) -> list[Array]:
        """Return maps from the past to the states, strongest first."""
        p, channels = self._outputs, self._inputs + self._outputs
        size = self._direct + lags * channels
        solved = scipy.linalg.solve_triangular(self._nested[:size, :size], self._nested[:size, -p:])
        markov = solved[self._direct :].T
        whitening = np.linalg.inv(triangular_factor([self._nested[size:, -p:]])).T
        hankel = np.zeros((lags, p, lags * channels))
        for lag, row in enumerate(hankel):
            row[:, : (lags - lag) * channels] = markov[:, lag * channels :]
        # Feeding the predictions back gives the plant's free response, which shows slow modes.
        free = hankel.copy()
        for lag in range(lags):
            for back in range(lag):
                free[lag] += (
                    markov[:, back * channels + self._inputs :][:, :p] @ free[lag - 1 - back]
                )
        past, maps = self._root[:, channels : channels * (lags + 1)], []
        for response in hankel, free:
            weighted = (whitening @ response).reshape(lags * p, -1)
            left, sizes, _ = np.linalg.svd(weighted @ past.T, full_matrices=False)
            maps.append(
                (left * np.sqrt(self._rows) / (sizes + _RIDGE * sizes[0] + 1e-100)).T @ weighted
            )
        return maps

    def _regressed(self, to_state: Array) -> Disturbed:
        (n, width), m, root = to_state.shape, self._inputs, self._root
        u, y = root[:, :m], root[:, m : m + self._outputs]
        now, later = (root[:, at : at + width] @ to_state.T for at in (m + self._outputs, 0))
        seen = np.hstack([now, u * bool(self._direct)])
        readout = np.linalg.lstsq(seen, y)[0].T
        update = np.linalg.lstsq(np.hstack([now, u, y - seen @ readout.T]), later)[0].T
        plant = StateSpace(
            update[:, :n],
            update[:, n : n + m],
            readout[:, :n],
            readout[:, n:] * bool(self._direct),
            input_offset=self._level[:m],
            output_offset=self._level[m:],
        )
        return with_stable_predictor(plant, update[:, n + m :], _PREDICTOR_RADIUS)
