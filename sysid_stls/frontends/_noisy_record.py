"""An input-output record with its noise, as the FIR and transfer-function front-ends take it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_noise_levels, as_signal, refuse_extreme
from sysid_stls._errors import InputError, option, spell
from sysid_stls.core.kernel._cost import KernelEvaluation
from sysid_stls.core.kernel._missing import without_undetermined
from sysid_stls.core.kernel._parse import with_placeholders
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix


@dataclass(frozen=True)
class NoisyRecord:
    """Signals, samples × channels with NaN where missing, and a noise deviation per channel."""

    u: Array
    y: Array
    input_noise: Array
    output_noise: Array  # ones if the caller gave none

    def centred(self, offset: bool) -> tuple["NoisyRecord", Array, Array]:
        """Return the record less its means, and those means; zeros for a model without `offset`.

        Far from the origin, every column of the data would be nearly the column of ones.
        """
        u_mean, y_mean = (_mean(signal) * offset for signal in (self.u, self.y))
        return replace(self, u=self.u - u_mean, y=self.y - y_mean), u_mean, y_mean


def _mean(signal: Array) -> Array:
    """Return each channel's mean, which for a constant is free of rounding."""
    return np.nanmean(signal, axis=0).clip(np.nanmin(signal, axis=0), np.nanmax(signal, axis=0))


def read_noisy_record(
    u: Any, y: Any, input_noise: Any, output_noise: Any, *, scale_covariance: bool
) -> NoisyRecord:
    """Check the signals and their noise."""
    u, y = as_signal("u", u, allow_nan=True), as_signal("y", y, allow_nan=True)
    if len(u) != len(y):
        raise InputError(
            f"u has {len(u)} samples and y has {len(y)}; pass them on one time grid, with time "
            "along the first axis."
        )
    for name, signal in (("u", u), ("y", y)):
        refuse_extreme(name, signal)
        for channel in np.flatnonzero(np.isnan(signal).all(axis=0)):
            raise InputError(f"{name} has only NaN in channel {channel}; drop that channel.")
    inputs = as_noise_levels("input_noise", input_noise, u.shape[1], allow_zero=True)
    outputs = output_levels(output_noise, y.shape[1], inputs.any(), "input", scale_covariance)
    return NoisyRecord(u, y, inputs, outputs)


def output_levels(
    output_noise: Any, channels: int, other_is_noisy: bool | np.bool_, other: str, scale: bool
) -> Array:
    """Return the stated deviations of the outputs, or ones where the fit can do without them."""
    if output_noise is not None:
        return as_noise_levels("output_noise", output_noise, channels, allow_zero=False)
    if other_is_noisy:
        raise InputError(
            f"{option(other + '_noise')} is given but {option('output_noise')} is not. The data "
            "cannot tell the two apart, so pass both."
        )
    if not scale:
        raise InputError(
            f"{spell('scale_covariance', False)} relies on the stated noise; pass "
            f"{option('output_noise')}."
        )
    return np.ones(channels)


def lagged(values: Array, deviations: Array, lags: int) -> LaggedSignal:
    """Return the Hankel block of a signal in which NaN marks a missing sample."""
    missing = np.isnan(values)
    if not missing.any():
        return LaggedSignal(values, deviations[None] ** 2, lags)
    variances = np.where(missing, np.inf, deviations**2)
    return LaggedSignal(with_placeholders(values, missing, in_time=True), variances, lags)


def side_by_side(inputs: LaggedSignal, outputs: LaggedSignal, offset: bool) -> StructuredMatrix:
    """Return the rows [inputs, outputs], with an exact column of ones first for an `offset`."""
    ones = [LaggedSignal(np.ones((outputs.rows, 1)), np.zeros((1, 1)))] if offset else []
    return StructuredMatrix((*ones, inputs, outputs))


def uncentred(corrected: Array, mean: Array, measured: Array) -> Array:
    """Put the mean back, so that a sample which was not corrected keeps every digit."""
    return np.where(corrected == measured - mean, measured, corrected + mean)


def corrected_signals(evaluation: KernelEvaluation) -> list[list[Array]]:
    """Return each record's corrected input and output, with NaN where a gap cannot be filled."""
    records = evaluation.corrected
    # An evaluation by FFT has no factors, and exists only if every gap is determined.
    if evaluation.factors:
        parts = zip(evaluation.objective.records, records, evaluation.factors, strict=True)
        records = [without_undetermined(*part) for part in parts]
    return [[signal.values for signal in record.signals[-2:]] for record in records]
