"""What the direct and the iterative fit of an impulse response share."""

from dataclasses import dataclass

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, option
from sysid_stls.frontends._noisy_record import NoisyRecord
from sysid_stls.optimize._levenberg_marquardt import Solution

# For a prior's three parameters and the noise level, with as many to spare.
_LEAST_REGULARIZED_ROWS = 8


@dataclass(frozen=True)
class OutputsFit:
    """The fit of some of the outputs."""

    coefficients: Array  # a row for each output: any constant, then the taps, lag by lag
    covariance: Array  # of coefficients.ravel(), at the stated noise
    spare: float
    u_hat: Array
    y_hat: Array
    solution: Solution


def check_length(
    rows: int, unknowns: int, lags: int, data: NoisyRecord, *, regularized: bool = False
) -> None:
    """Refuse a record with too few equations."""
    if rows >= (min(unknowns + 1, _LEAST_REGULARIZED_ROWS) if regularized else unknowns):
        return
    remedy = "ask for fewer taps, or pass more samples."
    if regularized and np.isnan(data.u).any():
        remedy = f"each gap in u costs {lags} of them, so interpolate u, or ask for fewer taps."
    raise InputError(
        f"{option('taps')} is {lags}, which makes {unknowns} unknowns for each output, but the "
        f"record gives only {rows} equations; {remedy}"
    )


def with_filled_outputs(y_hat: Array, u_hat: Array, coefficients: Array, offset: bool) -> Array:
    """Simulate the missing outputs whose inputs are all known, in place."""
    for y, row in zip(y_hat.T, coefficients, strict=True):
        taps = row[offset:].reshape(-1, u_hat.shape[1])
        if (missing := np.isnan(later := y[len(taps) - 1 :])).any():
            parts = (np.convolve(u, h, "valid") for u, h in zip(u_hat.T, taps.T, strict=True))
            later[missing] = (sum(parts) + row[:offset].sum())[missing]
    return y_hat
