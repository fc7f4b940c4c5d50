"""The responses of num / den with their errors, from the covariance of the coefficients."""

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array, as_array, as_integer
from sysid_stls.frontends.model._responses import (
    FrequencyResponse,
    StepResponse,
    default_frequencies,
    default_samples,
)
from sysid_stls.lti._experiments import Experiments


def step_response(
    num: Array, den: Array, covariance: Array, data: Experiments, samples: int | None
) -> StepResponse:
    """`num` is lags × outputs × inputs; `covariance` is of its entries and then of any `den`'s."""
    from scipy.signal import lfilter  # slow to import

    if samples is None:
        radius = np.abs(np.roots(den)).max(initial=0)
        samples = len(num) + default_samples(radius, data) * (len(den) > 1)
    samples = as_integer("samples", samples, minimum=1)
    values, stderr = np.zeros((2, samples, *num.shape[1:]))
    for (i, j), block in _blocks(num, den, covariance):
        values[:, i, j] = curve = lfilter(num[:, i, j], den, np.ones(samples))
        if len(den) == 1:  # each sample adds one tap, which spares a product of cubic cost
            variances = np.cumsum(2 * np.tril(block).sum(axis=1) - block.diagonal())
            variances = variances[np.minimum(np.arange(samples), len(num) - 1)]
        else:
            parts = (np.ones(samples), len(num)), (-curve, len(den))
            slopes = [scipy.linalg.toeplitz(lfilter([1], den, x), np.zeros(n)) for x, n in parts]
            variances = _variances(np.hstack(slopes), block)
        stderr[:, i, j] = _root(variances)
    return StepResponse(np.arange(samples) * (data.dt or 1), values, stderr)


def frequency_response(
    num: Array, den: Array, covariance: Array, data: Experiments, frequencies: object
) -> FrequencyResponse:
    """The arguments are as for `step_response`; frequencies are in cycles per unit time."""
    if frequencies is None:
        poles = np.r_[np.roots(den), 1 - 1 / len(num)]
        frequencies = default_frequencies(poles, data)
    cycles = as_array("frequencies", frequencies).ravel()
    angles = 2 * np.pi * (data.dt or 1) * cycles
    values = np.zeros((len(cycles), *num.shape[1:]), complex)
    gain, phase = np.zeros((2, *values.shape))
    for (i, j), block in _blocks(num, den, covariance):
        values[:, i, j], slopes = response_slopes(num[:, i, j], den, angles)
        slopes = slopes[:, : len(block)] * np.exp(-1j * np.angle(values[:, i, j, None]))
        gain[:, i, j], phase[:, i, j] = (
            _root(_variances(x, block)) for x in (slopes.real, slopes.imag)
        )
    return FrequencyResponse(cycles, values, gain, phase / np.maximum(np.abs(values), 1e-100))


def response_slopes(num: Array, den: Array, angles: Array) -> tuple[Array, Array]:
    """Return num / den at these radians per sample, and its derivatives by ``np.r_[num, den]``."""
    powers = np.exp(-1j * np.outer(angles, np.arange(max(len(num), len(den)))))
    above, below = powers[:, : len(num)], powers[:, : len(den)]
    response = above @ num / (below @ den)
    return response, np.hstack([above, -response[:, None] * below]) / (below @ den)[:, None]


def _blocks(num: Array, den: Array, covariance: Array) -> list[tuple[tuple[int, ...], Array]]:
    """Return each pair of an output and an input, with the covariance of its coefficients."""
    if len(den) > 1:
        return [((0, 0), covariance)]
    stride, size = num[0].size, num.size
    pairs = enumerate(np.ndindex(num.shape[1:]))
    return [(pair, covariance[at:size:stride, at:size:stride]) for at, pair in pairs]


def _variances(slopes: Array, covariance: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.einsum("tp,tp->t", slopes @ covariance, slopes)


def _root(variances: Array) -> Array:
    """An undetermined coefficient makes a variance NaN or infinite."""
    return np.sqrt(np.where(np.isnan(variances), np.inf, variances.clip(0)))
