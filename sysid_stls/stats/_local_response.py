"""A frequency response from time records, by local polynomial and local rational models.

The DFTs of a finite record obey Y = G U + T + V exactly, where V is noise and the transient T is
what a windowed estimate suffers as leakage. G and T are smooth in frequency and U is not, so over
a few neighbouring bins, at offsets r, least squares can tell them apart:

    Y = (N(r) U + M(r)) / D(r) + V, with quadratics N and M.

D = 1 is the local polynomial method (Pintelon and Schoukens, System Identification: A Frequency
Domain Approach, 2nd edition, 2012, chapter 7). D = 1 + d r follows a resonance that is only a bin
or two wide (McKelvey and Guérin, "Non-parametric frequency response estimation using a local
rational model", 2012); Gauss-Newton steps remove the bias of its linear estimate. Experiments are
joined end to end, and each joint adds a transient that is delayed to it.

Windows of several widths compete at each bin, by their leave-one-out error and their variance.
The winner has traded some bias for variance, so its standard error includes both.
A window serves its central bins, so every width costs the same, and time is linear in the record.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d

from sysid_stls._checks import Array

_TERMS = 3  # of a quadratic
_SPARE_BINS = 7  # beyond the unknowns, so that the narrowest window can estimate the noise
_WIDTHS = 6  # each twice the last
_STEPS = 3  # one linear estimate, and two of Gauss-Newton
_RIDGE = 1e-12  # keeps a window solvable where the input has no power
# A variance this many times that of one bin alone is the ridge's, not the data's.
_UNDETERMINED = 1e7
_MOST_BIAS = 3  # squared, in variances; with more, a window would have lost to a narrower one
_BINS_AT_ONCE = 20_000


class LocalResponse(NamedTuple):
    """Estimates at the DFT's bins, without 0. They are NaN where the inputs leave them open."""

    frequencies: Array  # cycles per sample
    response: Array  # bins × outputs × inputs
    stderr: Array  # the root-mean-square error in the complex plane
    coherence: Array  # bins × outputs
    independence: Array  # bins × outputs: 1 / the number of neighbours that share an error


def fewest_samples(inputs: int, experiments: int) -> int:
    """Return the length of record that the narrowest window needs."""
    return 2 * _narrowest(inputs, experiments) + 2


def _narrowest(inputs: int, experiments: int) -> int:
    return _TERMS * (inputs + experiments) + _SPARE_BINS


def local_response(u: Sequence[Array], y: Sequence[Array]) -> LocalResponse:
    """Estimate the response from experiments without gaps, each samples × channels."""
    (U, u_scale), (Y, y_scale) = _spectra(u), _spectra(y)
    starts = np.cumsum([0, *map(len, u)])
    frequencies = np.arange(1, len(U) + 1) / starts[-1]
    sources = np.hstack([U, np.exp(-2j * np.pi * np.outer(frequencies, starts[:-1]))])
    narrowest = _narrowest(U.shape[1], len(u))
    widths = np.unique(np.minimum(narrowest * 2 ** np.arange(_WIDTHS), len(U)))
    power = _smoothed(np.abs(U) ** 2, narrowest)
    parts = [_best_windows(sources, output, power, widths) for output in Y.T]
    response, variance, noise, squared_bias = (
        np.stack(part, axis=1) for part in zip(*parts, strict=True)
    )
    inflation = variance * power[:, None] / noise[..., None]
    driven = _smoothed(np.abs(np.einsum("fom,fm->fo", response, U)) ** 2, narrowest // 4)
    # Noise alone gives the estimate some power too.
    driven = np.maximum(driven - noise * np.minimum(inflation, 1).sum(axis=2), 0)
    is_open = (inflation > _UNDETERMINED) | (power[:, None] < _RIDGE**2)
    units = y_scale[:, None] / u_scale
    return LocalResponse(
        frequencies,
        np.where(is_open, np.nan, response * units),
        np.where(is_open, np.inf, np.sqrt(variance + squared_bias) * units),
        driven / (driven + noise),
        np.minimum(inflation.min(axis=2), 1),
    )


def _spectra(records: Sequence[Array]) -> tuple[Array, Array]:
    """Return the DFT of the joined records at unit mean power, and each channel's scale."""
    joined = np.vstack([(x - x.mean(axis=0)) * (np.ptp(x, axis=0) > 0) for x in records])
    scale = np.where(joined.any(axis=0), joined.std(axis=0), 1)
    return np.fft.rfft(joined / scale, axis=0, norm="ortho")[1:], scale


def _smoothed(values: Array, reach: int) -> Array:
    # A running sum would leave the rounding errors of a peak in the valleys after it.
    kernel = np.hanning(2 * reach + 3)[1:-1]
    return convolve1d(values, kernel / kernel.sum(), axis=0)


def _best_windows(sources: Array, output: Array, power: Array, widths: Array) -> list[Array]:
    """Return an output's response, its variance, the noise's and its squared bias, at each bin."""
    bins, inputs = power.shape
    best = [np.zeros((bins, inputs), complex), np.zeros((bins, inputs)), np.ones(bins)]
    best.append(np.zeros((bins, inputs)))
    lowest = np.full(bins, np.inf)
    for is_rational in False, True:
        narrower = None
        for width in widths:
            *found, misses = _windows(sources, output, inputs, width, is_rational)
            # An input that the window cannot see is open at every width, and must not decide.
            spread = np.minimum(found[1] * power, _UNDETERMINED * found[2][:, None]).min(axis=1)
            risk = _smoothed(misses + inputs * spread, 2 * widths[0])
            is_better, bias = risk < lowest, _squared_bias(found, narrower, width // 4)
            narrower = found
            for kept, new in zip((lowest, *best), (risk, *found, bias), strict=True):
                kept[is_better] = new[is_better]
    return best


def _squared_bias(found: list[Array], narrower: list[Array] | None, reach: int) -> Array:
    """Return by how much more two windows' estimates differ than their variances explain.

    The narrower window has next to no bias. Without bias, the variance of the difference would be
    the difference of the variances (Hausman, "Specification tests in econometrics", 1978).
    """
    if narrower is None:
        return np.zeros(found[1].shape)
    shares = np.nan_to_num(np.abs(found[0] - narrower[0]) ** 2 / narrower[1], posinf=0)
    expected = np.nan_to_num(1 - found[1] / narrower[1]).clip(0)
    return np.clip(_smoothed(shares - expected, reach) * narrower[1], 0, _MOST_BIAS * found[1])


def _windows(
    sources: Array, output: Array, inputs: int, width: int, is_rational: bool
) -> list[Array]:
    """Fit windows of one width, and return each bin's estimates from the one centred on it."""
    bins, served = len(output), width // 3
    firsts = np.arange(0, bins, served)
    lefts = np.clip(firsts - (width - served) // 2, 0, bins - width)
    places = np.minimum(firsts[:, None] + np.arange(served), bins - 1) - lefts[:, None]
    pieces = []
    for chunk in np.array_split(np.arange(len(firsts)), 1 + bins // _BINS_AT_ONCE):
        rows = lefts[chunk, None] + np.arange(width)
        with np.errstate(all="ignore"):  # a window whose pole hits a bin loses
            pieces.append(_fit(sources[rows], output[rows], inputs, places[chunk], is_rational))
    joined = map(np.concatenate, zip(*pieces, strict=True))
    return [part.reshape(-1, *part.shape[2:])[:bins] for part in joined]


def _fit(
    sources: Array, output: Array, inputs: int, places: Array, is_rational: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the response, its variance, the noise's, and squared leave-one-out errors.

    `sources` is windows × bins × (inputs and transients), and `places` are the bins to report.
    """
    windows, width, _ = sources.shape
    r = np.linspace(-1, 1, width)
    powers = r[:, None] ** np.arange(_TERMS)
    linear = (sources[..., None] * powers[:, None]).reshape(windows, width, -1)
    jacobian, modelled = linear, output
    denominator: Array = np.ones((windows, width))
    slope: Array = np.zeros((windows, 1))
    for _ in range(_STEPS if is_rational else 1):
        if is_rational:
            jacobian = np.dstack([linear, -modelled * r]) * (1 / denominator)[..., None]
        adjoint = jacobian.conj().mT
        gram = _regularised(adjoint @ jacobian)
        target = output - slope * r * modelled / denominator
        solution = np.linalg.solve(gram, adjoint @ target[..., None])
        if is_rational:
            slope = solution[:, -1]
            denominator = 1 + slope * r
        modelled = (linear @ solution[:, : linear.shape[2]])[..., 0] / denominator
    inverse, squares = np.linalg.inv(gram), np.abs(output - modelled) ** 2
    noise = squares.sum(axis=1, keepdims=True) / (width - gram.shape[1]) + _RIDGE**2
    at = np.arange(windows)[:, None], places
    leverage = ((jacobian[at] @ inverse) * jacobian[at].conj()).sum(axis=2).real
    basis = powers[places] / denominator[at][..., None]
    response = basis @ solution[:, : inputs * _TERMS].reshape(windows, inputs, _TERMS).mT
    variance = np.empty(response.shape)
    for source in range(inputs):
        own, gradient = source * _TERMS + np.arange(_TERMS), basis
        if is_rational:
            by_slope = -response[..., source] * r[places] / denominator[at]
            own, gradient = np.r_[own, -1], np.dstack([basis, by_slope])
        spread = (gradient @ inverse[:, own[:, None], own]) * gradient.conj()
        variance[..., source] = noise * np.abs(spread.sum(axis=2))
    misses = squares[at] / np.maximum(1 - leverage, _RIDGE) ** 2
    return response, variance, np.broadcast_to(noise, places.shape), misses


def _regularised(gram: Array) -> Array:
    index = np.arange(gram.shape[1])
    gram[:, index, index] = gram[:, index, index].real * (1 + _RIDGE) + _RIDGE**3
    return gram
