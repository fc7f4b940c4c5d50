"""Statistics of residuals that may have gaps, and may come from several experiments.

Whiteness is tested as by Box and Pierce (JASA 65, 1970): the autocorrelations of white noise are
independent, each with variance 1 / pairs, so their weighted squares sum to a χ². For error bars
the noise is modelled by an autoregression, whose spectrum gives Σ.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.fft
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.linalg._correlation import lagged_products
from sysid_stls.stats._levels import TEST_LEVEL, chi_square

# Each lag adds about 2 / samples to a spectrum's relative variance: 6 % in all, at 1,000 samples.
_LONGEST_AUTOREGRESSION = 30
# Correlations from this many samples are good to 0.3 %.
_ENOUGH_SAMPLES = 1 << 17
_STILL_CORRELATED = 0.5  # at the last lag: over a quarter of Bartlett's sum then lies beyond it
# Blocks this long outlast the noise's memory, so the correlation between two is negligible.
_BLOCK_SAMPLES = 1 << 14
# With hundreds of parameters, blocks are shorter, so that each takes 64 MB.
_BLOCK_ENTRIES, _SHORTEST_BLOCK = 1 << 23, 200


def mean_squares(residuals: Sequence[Array]) -> Array:
    """Return each channel's mean square."""
    squares = sum(np.einsum("tc,tc->c", *[np.nan_to_num(part)] * 2) for part in residuals)
    return squares / np.maximum(sum(np.isfinite(part).sum(axis=0) for part in residuals), 1)


def covariances(first: Sequence[Array], second: Sequence[Array], lags: int) -> tuple[Array, Array]:
    """Return E first[t + k] second[t]ᵀ for k from -lags to lags, and the pairs behind each."""
    sums = pairs = lengths = np.zeros(1)
    for left, right in zip(first, second, strict=True):
        left, right = left[:_ENOUGH_SAMPLES], right[:_ENOUGH_SAMPLES]
        overlap = np.maximum(len(left) - np.abs(np.arange(-lags, lags + 1)), 0)[:, None, None]
        known = np.isfinite(left), np.isfinite(right)
        sums = sums + _correlate(np.nan_to_num(left), np.nan_to_num(right), lags)
        is_whole = known[0].all() and known[1].all()
        pairs = pairs + (overlap if is_whole else np.rint(_correlate(*known, lags)))
        lengths = lengths + overlap
    # Tapering by the overlap keeps an autocovariance positive definite.
    taper = lengths / lengths[lags]
    return sums / np.maximum(pairs, 1) * taper, np.broadcast_to(pairs, sums.shape)


def _correlate(left: Array, right: Array, lags: int) -> Array:
    ahead, behind = lagged_products(left, right, lags), lagged_products(right, left, lags)
    return np.concatenate([behind[:0:-1].mT, ahead])


def autocorrelations(residuals: Sequence[Array], lags: int) -> tuple[Array, Array]:
    """Return each channel's autocorrelation at lags 0 to `lags`, and the pairs behind each."""
    channels = [[part[:, [index]] for part in residuals] for index in range(residuals[0].shape[1])]
    found = np.array([covariances(channel, channel, lags) for channel in channels])
    values, pairs = found[:, :, lags:, 0, 0].transpose(1, 2, 0)
    return values / np.where(values[0] > 0, values[0], 1), pairs


def tested_lags(residuals: Sequence[Array]) -> int:
    """Return how many lags the tests of residuals take in."""
    return max(1, min(25, max(map(len, residuals)) // 4))


def passes_as_white(residuals: Sequence[Array], level: float = TEST_LEVEL, lags: int = 0) -> Array:
    """Test each channel, at `level` for all together, and by default over `tested_lags`."""
    lags = lags or tested_lags(residuals)
    values, pairs = autocorrelations(residuals, lags)
    return (pairs[1:] * values[1:] ** 2).sum(axis=0) < chi_square(lags, level / values.shape[1])


def independent_share(residuals: Sequence[Array]) -> float:
    """Return the share of the samples that count as independent, by Bartlett's formula."""
    lags = min(100, max(map(len, residuals)) // 4)
    values, pairs = autocorrelations(residuals, lags)
    if values[-1].min() > _STILL_CORRELATED and (longer := max(map(len, residuals)) // 10) > lags:
        values, pairs = autocorrelations(residuals, min(longer, 10 * lags))
    excess = np.maximum((values[1:] ** 2 - 1 / np.maximum(pairs[1:], 1)).sum(axis=0), 0)
    return float(1 / (1 + 2 * np.average(excess, weights=mean_squares(residuals) + 1e-300)))


def innovation_variances(residuals: Sequence[Array]) -> Array:
    """Return what is left of each channel's mean square once its own past predicts it."""
    channels = ([part[:, [index]] for part in residuals] for index in range(residuals[0].shape[1]))
    return np.array([autoregression(channel)[0, 0, 0] ** -2 for channel in channels])


def autoregression(residuals: Sequence[Array]) -> Array:
    """Return the filter W[0], W[1], ... that makes the residuals white, with unit covariance.

    It solves the Yule-Walker equations, at the order that Akaike's criterion prefers.
    """
    channels, samples = residuals[0].shape[1], sum(map(len, residuals))
    most = min(_LONGEST_AUTOREGRESSION, samples // (10 * channels))
    values, pairs = covariances(residuals, residuals, most)
    index = np.arange(most + 1)
    toeplitz = values[most + index[:, None] - index].transpose(0, 2, 1, 3)
    toeplitz = toeplitz.reshape(channels * (most + 1), -1)
    toeplitz += (1e-10 * toeplitz.diagonal().max() + 1e-300) * np.eye(len(toeplitz))
    factor, failed_at = scipy.linalg.lapack.dpotrf(toeplitz, lower=True, clean=True)
    usable = (failed_at - 1) // channels if failed_at else most + 1
    if not usable:  # gaps can spoil even the covariance at lag 0
        return np.diag(toeplitz.diagonal()[:channels] ** -0.5)[None]
    log_variances = 2 * np.log(factor.diagonal()[: usable * channels]).reshape(usable, -1)
    criterion = pairs[most].mean() * log_variances.sum(axis=1) + 2 * channels**2 * index[:usable]
    size = channels * (int(criterion.argmin()) + 1)
    last = scipy.linalg.solve_triangular(factor[:size, :size], np.eye(size), lower=True)[-channels:]
    return last.reshape(channels, -1, channels).transpose(1, 0, 2)[::-1]


def noise_filter(residuals: Sequence[Array]) -> Array:
    """Return the filter that whitens the residuals once they have a mean square of 1."""
    scale = np.sqrt(mean_squares(residuals).mean()) or 1
    return autoregression([part / scale for part in residuals])


def is_spherical(whitening: Array, samples: int) -> bool:
    """Whether a `noise_filter` shows white noise of one variance, by Mauchly's (1940) test."""
    if whitening.size == 1 or len(whitening) > 1:
        return whitening.size == 1
    variances, channels = np.linalg.svdvals(whitening[0]) ** -2.0, whitening.shape[1]
    statistic = samples * channels * (np.log(variances.mean()) - np.log(variances).mean())
    return bool(statistic < chi_square(channels * (channels + 1) / 2 - 1, TEST_LEVEL))


def colouring(whitening: Array, size: int) -> Array:
    """Return the response of a whitening filter's inverse, at the frequencies of a real FFT."""
    stride = -(-len(whitening) // size)  # a short FFT would cut the filter off
    return np.linalg.inv(scipy.fft.rfft(whitening, stride * size, axis=0)[::stride])


def coloured_gram(chunks: Iterable[Array], whitening: Array) -> Array:
    """Return JᵀΣJ for one record, whose J comes in chunks of columns × samples × channels."""
    total = np.zeros(())
    for block in _blocks(chunks):
        if len(whitening) == 1:
            rows = (block @ np.linalg.inv(whitening[0])).reshape(len(block), -1)
            total = total + rows @ rows.T
            continue
        size = scipy.fft.next_fast_len(2 * block.shape[1], real=True)
        spectra = scipy.fft.rfft(block, size, axis=1).transpose(1, 2, 0)
        filtered = scipy.fft.irfft(colouring(whitening, size).conj().mT @ spectra, size, axis=0)
        rows = filtered.reshape(-1, len(block))
        total = total + rows.T @ rows
    return total


def _blocks(chunks: Iterable[Array]) -> Iterator[Array]:
    """Join short chunks, and split long ones."""
    waiting: list[Array] = []
    for chunk in chunks:
        waiting.append(chunk)
        length = np.clip(
            _BLOCK_ENTRIES // max(chunk[:, :1].size, 1), _SHORTEST_BLOCK, _BLOCK_SAMPLES
        )
        if count := sum(part.shape[1] for part in waiting) // length:
            yield from np.array_split(np.concatenate(waiting, axis=1), count, axis=1)
            waiting = []
    if waiting:
        yield np.concatenate(waiting, axis=1)
