"""Noticing that a model without an offset was fitted to signals that have one."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, InputError, collected_warnings, warn, worded
from sysid_stls.frontends._noisy_record import NoisyRecord

_BLOCKS = 10
# In standard errors: a mean that is worth a second fit, and an offset that is worth a warning.
_SUSPECT, _CERTAIN = 3, 4


class Fitted(Protocol):
    """What the comparison needs of a result."""

    @property
    def y_hat(self) -> Array: ...

    @property
    def output_noise(self) -> Any: ...


def warn_if_offset_matters(data: NoisyRecord, plain: Fitted, refit: Callable[[], Fitted]) -> None:
    """Warn if `refit`, which has an offset, is clearly better by the likelihood ratio.

    The residual's mean would not do, since a wrong gain or a pole near 1 can hide an offset.
    """
    signals = np.hstack([data.u, data.y, data.y - plain.y_hat.reshape(data.y.shape)])
    if not any(has_mean(signal) for signal in signals.T):
        return
    try:
        with collected_warnings():
            other = refit()
    except InputError:
        return
    residuals = data.y - other.y_hat.reshape(data.y.shape)
    levels = (np.atleast_1d(fit.output_noise) for fit in (plain, other))
    for y, residual, before, after in zip(data.y.T, residuals.T, *levels, strict=True):
        # Coloured noise moves a mean further than white noise of its size does.
        variance = max(after**2, _variance_at_rest(residual))
        gain = np.isfinite(residual).sum() * (before**2 - after**2)
        rounding = 1e-6 * np.nanstd(y) + 1e-12 * np.nanmax(np.abs(y))
        if before > rounding and gain > _CERTAIN**2 * variance:
            warn(
                "The signals seem to have an offset, which distorts the model: fitting one lowers "
                f"the output noise from {before:.3g} to {after:.3g}. "
                + worded("Pass offset=True.", command_line="Leave out --no-offset."),
                DataWarning,
            )
            return


def has_mean(signal: Array) -> bool:
    """Whether the mean stands out from the signal's own wandering."""
    present = signal[np.isfinite(signal)]
    return bool(present.sum() ** 2 > _SUSPECT**2 * len(present) * _variance_at_rest(present))


def _variance_at_rest(signal: Array) -> float:
    """Return the variance of white noise whose mean wanders as much: the spectrum at 0."""
    present = signal[np.isfinite(signal)]
    length = max(len(present) // _BLOCKS, 1)
    means = present[: len(present) // length * length].reshape(-1, length).mean(axis=1)
    return length * float(means.var(ddof=1)) if len(means) > 1 else np.inf
