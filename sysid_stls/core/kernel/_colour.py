"""JᵀΣJ for real input-output records whose residuals are coloured. The outputs come last.

In units of their deviations, the corrections are w = G λ at each frequency, where λ = Γ⁻¹r and the
kernel's response G has a row for each channel, so that Γ = GᴴG. The rows Y of the outputs are
square. With B = G Y⁻¹, the series e = (BᴴB)^½ Y λ has the energy of w, lies on the outputs' time
grid, and is white if the stated noise is right. For exact inputs it is the output error. Σ comes
from an autoregression of e, and J is the derivative of e at the corrected data.
"""

from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import cho_solve

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelEvaluation, per_equation
from sysid_stls.core.kernel._covariance import difference_lengths, shows_noise
from sysid_stls.core.kernel._spectral import SpectralEvaluation, _Shifts
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix
from sysid_stls.stats._bias import SEGMENT_SAMPLES, bias_gradients
from sysid_stls.stats._covariance import Covariance
from sysid_stls.stats._levels import STRICT_LEVEL
from sysid_stls.stats._residuals import coloured_gram, colouring, noise_filter, passes_as_white


def coloured_spread(evaluation: KernelEvaluation, *, test_first: bool = False) -> Array | None:
    """Return JᵀΣJ along the axes that make JᵀJ = I, or None if the residuals show no colour.

    With noisy inputs it includes the square of the bias that the colour causes.
    With many unknowns the work is large, and `test_first` spares it unless a test finds colour.
    """
    objective, width = evaluation.objective, evaluation.point.shape[1]
    # A fit that takes most of the degrees of freedom shapes the residual more than the noise does.
    if not shows_noise(evaluation) or objective.equations(width) < 2 * objective.unknowns(width):
        return None
    records = objective.records
    maps = [_ResidualMap(record, evaluation.point) for record in records]
    residuals = []
    for record, mapped, projection in zip(records, maps, evaluation.projections, strict=True):
        missing = record.missing_masks()[-1]
        series = mapped(projection.corrections[-1])[: len(missing)]
        residuals.append(np.where(missing, np.nan, series))
    # Among many lags the test can miss a correlation that matters, so the first is tried alone too.
    if test_first and (passes_as_white(residuals) & passes_as_white(residuals, lags=1)).all():
        return None
    if (whitening := noise_filter(residuals)).size == 1:
        return None
    model = evaluation.gauss_newton()
    axes = Covariance.classical(model).root
    if not axes.size:
        return None
    if isinstance(evaluation, SpectralEvaluation) and model.is_well_conditioned:
        changes = per_equation(evaluation.tangents, width) @ axes
        spread = changes.T @ sum(_grams_by_fft(evaluation, whitening)) @ changes
    else:
        columns = _jacobians(evaluation, maps, axes)
        spread = sum(coloured_gram([jacobian], whitening) for jacobian in columns)
    has_noisy_inputs = np.count_nonzero(records[0].column_variances()) > (
        records[0].signals[-1].lags * width
    )
    if has_noisy_inputs and not passes_as_white(residuals, STRICT_LEVEL).all():
        bias = _bias(evaluation, axes, maps[0].deviations)
        spread = spread + bias @ bias.T
    return np.asarray(spread)


def _bias(evaluation: KernelEvaluation, axes: Array, deviations: Array) -> Array:
    """Return `bias_gradients` along the axes, in units of the noise."""
    records, width = evaluation.objective.records, evaluation.point.shape[1]
    size = SEGMENT_SAMPLES * (1 + 2 * records[0].columns // SEGMENT_SAMPLES)
    variance = evaluation.cost / evaluation.objective.equations(width)

    def plant(step: Array) -> Array:
        return _ratios(records[0], evaluation.shifted(step), size)[1:, :-width].conj().mT

    corrections = [
        np.where(record.missing_masks()[-1], np.nan, projection.corrections[-1] / deviations)
        for record, projection in zip(records, evaluation.projections, strict=True)
    ]
    centre, lengths = plant(0 * axes[:, 0]), difference_lengths(axes, variance)
    changes = ((plant(h * axis) - centre) / h for axis, h in zip(axes.T, lengths, strict=True))
    return bias_gradients(corrections, centre, changes) / np.sqrt(variance)


def _ratios(record: StructuredMatrix, kernel: Array, size: int) -> Array:
    """Return B at the frequencies of a real FFT."""
    scaled = kernel * np.sqrt(record.column_variances())[:, None]
    parts = [rfft(taps, size, axis=0) for taps in record.taps(scaled)]
    return np.concatenate(parts, axis=1) @ np.linalg.inv(parts[-1])


class _ResidualMap:
    """The map from one record's output corrections to e, as `matrices` at `size` frequencies."""

    def __init__(self, record: StructuredMatrix, kernel: Array, size: int = 0) -> None:
        self._size = size or next_fast_len(max(len(s.values) for s in record.signals), real=True)
        deviations = np.sqrt(record.column_variances())[:, None]
        self.deviations = record.taps(deviations)[-1][0, :, 0]
        ratios = _ratios(record, kernel, self._size)
        powers, axes = np.linalg.eigh(ratios.conj().mT @ ratios)
        self.matrices = axes * np.sqrt(powers.clip(0))[:, None] @ axes.conj().mT / self.deviations
        self._is_missing = record.missing_masks()[-1]

    def __call__(self, corrections: Array) -> Array:
        spectrum = rfft(np.where(self._is_missing, 0, corrections), self._size, axis=0)
        return irfft(np.einsum("fab,fb->fa", self.matrices, spectrum), self._size, axis=0)


def _jacobians(
    evaluation: KernelEvaluation, maps: list[_ResidualMap], axes: Array
) -> Iterator[Array]:
    """Yield each record's J as axes × samples × outputs, by central differences."""
    variance = evaluation.cost / evaluation.objective.equations(evaluation.point.shape[1])
    lengths = difference_lengths(axes, variance)
    for record, mapped in zip(evaluation.corrected, maps, strict=True):
        objective, columns = type(evaluation.objective)([record]), []
        for axis, length in zip(axes.T, lengths, strict=True):
            ahead, behind = (
                objective.evaluate(evaluation.shifted(step)).projections[0].corrections[-1]
                for step in (length * axis, -length * axis)
            )
            columns.append(mapped((ahead - behind) / (2 * length)))
        yield np.array(columns)


def _grams_by_fft(evaluation: SpectralEvaluation, whitening: Array) -> Iterator[Array]:
    """Yield each FIR record's JᵀΣJ for a change of the kernel, flattened by rows, without J.

    In the terms of `_spectral`, that change moves the equations by shifted signals M, and λ by
    C⁻¹ (M - E a), where a = (EᵀC⁻¹E)⁻¹ EᵀC⁻¹M. So only the weight in the products changes.
    """
    kernel, width = evaluation.point, evaluation.point.shape[1]
    for circulant, record in zip(evaluation.circulants, evaluation.corrected, strict=True):
        size, free, direct, order = circulant._size, circulant._free, [], []
        numbers = record.taps(np.arange(record.columns)[:, None])
        for signal, columns in zip(record.signals, numbers, strict=True):
            spectra, lags = rfft(signal.values, size, axis=0), np.arange(signal.lags)
            for channel, column in np.ndindex(signal.channels, width):
                direct.append(_Shifts(spectra[:, channel, None] * np.eye(width)[column], lags))
                order.append(columns[:, channel, 0] * width + column)
        amounts = cho_solve((circulant.free_root(), False), circulant._products(free, direct))
        mapped, weighted = _ResidualMap(record, kernel, size), copy(circulant)
        to_corrections = mapped.deviations[:, None] ** 2 * kernel[-width:] @ circulant._inverse
        half = colouring(whitening, size).conj().mT @ mapped.matrices @ to_corrections
        weighted._inverse = half.conj().mT @ half
        mixing = np.vstack([np.eye(amounts.shape[1]), -amounts])
        mixing = mixing[:, np.argsort(np.concatenate(order))]
        yield mixing.T @ weighted._products(direct + free, direct + free) @ mixing
