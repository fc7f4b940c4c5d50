"""Noticing that the estimated taps are mostly noise.

The expected sum of squares of the estimated taps is that of the true ones, plus the trace of their
covariance. The taps are mostly noise if the trace is the larger part. But where one band makes most
of the trace, the error is a single χ² variable, and may far exceed it. So a trace that could
explain the estimate is also compared with the output's power over the input's, which equals the
true sum of squares for a white input.
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, spell, warn
from sysid_stls.frontends._noisy_record import NoisyRecord
from sysid_stls.stats._levels import chi_square

# The usual limit of the variance inflation factor, over which regressors count as collinear.
_COLLINEAR = 10


def warn_if_mostly_noise(
    data: NoisyRecord, taps: Array, stderr: Array, output_noise: Array, *, offset: bool
) -> None:
    """Judge each output. `taps` and `stderr` are lags × outputs × inputs."""
    if not np.isfinite(stderr).all():
        return  # that has its own warning
    centred = data.centred(offset)[0]
    powers = np.nanmean(centred.u**2, axis=0)
    energies, errors = ((values**2).sum(axis=0) @ powers for values in (taps, stderr))
    explained = np.nanmean(centred.y**2, axis=0) - output_noise**2
    is_noise = (2 * errors > energies) | (
        (chi_square(1) * errors > energies) & (errors > explained)
    )
    for output in np.flatnonzero(is_noise & (errors > 0))[:1]:
        white = (
            taps[:, output].size * output_noise[output] ** 2 / np.isfinite(data.y[:, output]).sum()
        )
        cause = "the output responds too little, beside its noise, for this many taps"
        remedy = "ask for fewer taps, or record for longer."
        if errors[output] > _COLLINEAR * white:
            others = ", or the inputs move together" * (len(powers) > 1)
            cause = f"the input has too little power beside the noise at some frequencies{others}"
            remedy = "ask for fewer taps, or use an input with more frequencies."
        if not data.input_noise.any():
            remedy = f"pass {spell('regularization', 'auto')}, {remedy}"
        which = f" of output {output}" * (len(errors) > 1)
        warn(
            f"The taps{which} are mostly noise, with standard errors of up to "
            f"{stderr[:, output].max():.3g}, since {cause}. {remedy[0].upper()}{remedy[1:]}",
            IdentifiabilityWarning,
        )
