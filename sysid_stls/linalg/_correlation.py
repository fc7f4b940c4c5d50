"""Sums of lagged products of signals, in time that is linear in their length."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from sysid_stls._checks import Array

_CHUNK_ENTRIES = 1 << 16


def lagged_products(late: Array, early: Array, lags: int) -> Array:
    """Return the sum over t of late[t + k] early[t]ᵀ, for k from 0 to `lags`.

    Both are samples × channels. Their spectra are multiplied a short segment at a time.
    """
    size = scipy.fft.next_fast_len(min(max(8 * lags, 512), len(early) + lags), real=True)
    hop, channels = size - lags, late.shape[1] + early.shape[1]
    chunk = hop * max(1, _CHUNK_ENTRIES // (size * channels))
    total = np.zeros((size // 2 + 1, late.shape[1], early.shape[1]), complex)
    for start in range(0, len(early), chunk):
        count = -(-min(chunk, len(early) - start) // hop)
        ahead, behind = (
            scipy.fft.rfft(_segments(signal[start:], length, hop, count), size)
            for signal, length in ((late, size), (early, hop))
        )
        total += ahead.transpose(2, 0, 1) @ behind.T.conj()
    return scipy.fft.irfft(total, size, axis=0)[: lags + 1]


def _segments(signal: Array, length: int, hop: int, count: int) -> Array:
    """Return channels × segments × samples, with zeros past the signal's end."""
    padded = np.zeros((signal.shape[1], (count - 1) * hop + length))
    padded[:, : len(signal)] = signal[: padded.shape[1]].T
    return sliding_window_view(padded, length, axis=1)[:, ::hop]
