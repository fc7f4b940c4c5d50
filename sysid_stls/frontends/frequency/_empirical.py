"""Estimating a frequency response from time records."""

from typing import Any

import numpy as np

from sysid_stls._checks import refuse_extreme
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import DataWarning, IdentifiabilityWarning, InputError, warn
from sysid_stls.frontends._experiments import read_experiments
from sysid_stls.frontends.model._empirical import (
    EmpiricalResponse,
    estimate_response,
    missing_share,
)


@entry_point
def empirical_response(u: Any, y: Any = None, *, dt: float | None = None) -> EmpiricalResponse:
    """Estimate the frequency response from time records, without a model.

    Local polynomial and rational fits over neighbouring frequencies remove the leakage, and each
    frequency gets the smoothing that suits it. The input should be rich, such as noise, a PRBS
    or a multisine. Under feedback the estimate is biased, as any spectral ratio is.

    Parameters
    ----------
    u : array_like, shape (samples, inputs), or a list of them
        The inputs; 1-D is one channel, and a list holds experiments. A python-control time
        response serves for both `u` and `y`.
    y : array_like, shape (samples, outputs), or a list of them
        The outputs. A NaN in either is interpolated, with a warning.
    dt : float, optional
        The sampling period. Without it, frequencies are in cycles per sample.

    Returns
    -------
    EmpiricalResponse
        ``frequencies``, ``response``, ``stderr`` and ``coherence``. `fit_frequency_response`
        takes it as it is.

    Examples
    --------
    >>> import numpy as np, scipy.signal, sysid_stls as st
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 2000))
    >>> y = scipy.signal.lfilter([0, 1], [1, -1.6, 0.98], u) + 0.1 * noise
    >>> estimate = st.empirical_response(u, y, dt=0.01)
    >>> print(estimate.frequencies[abs(estimate.response).argmax()].round(1))
    10.0
    """
    data = read_experiments(u, y, dt)
    if not data.inputs:
        raise InputError("u is None; a frequency response needs the inputs.")
    data.refuse_empty_channels()
    for name, records in ("u", data.u), ("y", data.y):
        refuse_extreme(name, np.vstack(records))
    result = estimate_response(data)
    if share := missing_share(data):
        warn(
            f"Up to {100 * share:.2g} % of a channel's samples are missing. They were "
            "interpolated, which can bias the gain by that share; identify needs no interpolation.",
            DataWarning,
        )
    is_open = np.isnan(result._matrices(result.response)).all(axis=(0, 1))
    if is_open.any():
        names = ", ".join(np.array(data.input_names)[is_open])
        warn(
            f"The records cannot show the response to {names}, so it is NaN. Such an input is "
            "constant, a few sines, or a mix of the other inputs; excite each input with noise or "
            "a PRBS of its own.",
            IdentifiabilityWarning,
        )
    return result
