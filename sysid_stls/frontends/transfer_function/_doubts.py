"""Warnings about a transfer function, however it was fitted."""

import numpy as np

from sysid_stls._errors import IdentifiabilityWarning, StabilityWarning, spell, warn
from sysid_stls.frontends._noisy_record import NoisyRecord
from sysid_stls.frontends.model._polynomial_responses import response_slopes
from sysid_stls.frontends.transfer_function._result import TransferFunctionResult
from sysid_stls.stats._levels import chi_square

_FREQUENCIES = 256
_COLLINEAR = 10  # the usual limit of the variance inflation factor


def warn_if_unstable(result: TransferFunctionResult) -> None:
    """Under feedback, a model with a disturbance is rightly unstable."""
    radius = np.abs(result.poles).max(initial=0)
    if radius >= 1 and not result._in_loop:
        warn(
            f"The model is unstable: a pole has modulus {radius:.6g}. Remove any drift from the "
            f"signals, or use st.identify with {spell('stable', True)}.",
            StabilityWarning,
        )


def warn_if_input_is_narrow(result: TransferFunctionResult, data: NoisyRecord) -> None:
    """Warn if the response is mostly noise, because the input leaves out some frequencies.

    Its variance, averaged over all frequencies, is compared with its power and with the variance
    that a white input would leave. One band may make most of it, which is then a single χ².
    """
    if not np.isfinite(result.covariance).all():
        return  # that has its own warning
    angles = np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    response, slopes = response_slopes(result.num, result.den, angles)
    variances = np.einsum("fi,fi->f", slopes @ result.covariance, slopes.conj()).real
    colour = np.abs(response_slopes(result.noise_num, result.noise_den, angles)[0]) ** 2
    u_power = np.nanmean(data.centred(bool(result.offset))[0].u ** 2)
    is_noise = chi_square(1) * variances.mean() > np.mean(np.abs(response) ** 2)
    white = np.count_nonzero(result.stderr) * result.output_noise**2 / np.isfinite(data.y).sum()
    if is_noise and np.mean(variances / colour) * u_power > _COLLINEAR * white:
        worst = angles[variances.argmax()] / (2 * np.pi * (result.dt or 1))
        unit = "cycles per " + ("unit time" if result.dt else "sample")
        warn(
            "The coefficients are mostly noise, since the input has too little power at some "
            f"frequencies, above all near {worst:.2g} {unit}. Trust the response only where the "
            "input has power. Lower the orders, sample more slowly, or use a richer input.",
            IdentifiabilityWarning,
        )
