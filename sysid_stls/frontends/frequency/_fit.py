"""Fitting a model to a frequency response."""

import numbers
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from sysid_stls._checks import Array, as_choice, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError, collected_warnings, count, option, warn
from sysid_stls.core.frequency._cost import FrequencyFit
from sysid_stls.core.frequency._order import OrderSearch, choose_order
from sysid_stls.core.frequency._outliers import outliers
from sysid_stls.core.frequency._samples import ResponseSamples
from sysid_stls.core.frequency._search import best_fit, finished, with_whole_delay
from sysid_stls.core.frequency._uncertainty import FrequencyUncertainty
from sysid_stls.frontends.frequency._arguments import (
    MeasuredResponse,
    holds_frequencies,
    read_response,
    read_weights,
)
from sysid_stls.frontends.frequency._doubts import (
    warn_of_doubts,
    warn_of_order,
    warn_of_outliers,
    warn_of_small_gains,
)
from sysid_stls.frontends.frequency._result import FrequencyFitResult, FrequencyOrderEvidence

_HIGHEST_ORDER = 300  # the search's time grows with the cube of the order
_OUTLIER_ROUNDS = 3  # fits at most, since large outliers can hide smaller ones
_MOST_POLES, _MOST_STATES = 100, 40  # by default; either search then takes seconds


@entry_point
def fit_frequency_response(
    frequencies: Any,
    response: Any = None,
    order: int | None = None,
    *,
    weights: Any = None,
    dt: float | None = None,
    common_poles: bool = False,
    band: tuple[float, float] | None = None,
    dead_time: float | Literal["auto"] = 0.0,
    stable: bool = True,
    feedthrough: bool = True,
    robust: bool | None = None,
    max_order: int | None = None,
    tol: float = 1e-6,
    max_iter: int = 500,
) -> FrequencyFitResult:
    """Fit a real state-space model to a measured frequency response.

    The model minimises ``Σ weights · |response − model|²``. Vector fitting gives the starts,
    variable projection finds the nearest minimum, and swaps of poles lead on to lower ones. No
    scaling of the frequencies or of the response is needed.

    Parameters
    ----------
    frequencies : array_like, shape (frequencies,)
        In cycles per unit of time, such as hertz, on any grid and in any order. A python-control
        ``FRD`` or an `EmpiricalResponse` serves for both `frequencies` and `response`.
    response : complex array_like, shape (frequencies, outputs, inputs)
        1-D is one entry, and 2-D has one input. NaN marks a missing value.
    order : int, optional
        The number of states, two to a resonance. By default it is chosen from the data.
    weights : {"uniform", "relative"} or array_like, optional
        "relative" is ``1 / |response|²``, which suits a gain that spans decades. An array
        holds inverse variances, for each frequency or each value. The default is uniform, or the
        inverse variances of an `EmpiricalResponse`.
    dt : float, optional
        The period of a discrete model. The default is continuous time, or the period of an
        ``FRD`` or an `EmpiricalResponse`; 0 makes those models continuous too.
    common_poles : bool, default False
        Let `order` count poles that all entries share, with residues of any rank, as vector
        fitting does. The system then has ``order * min(inputs, outputs)`` states.
    band : (float, float), optional
        The lowest and the highest frequency to fit.
    dead_time : float or "auto", default 0
        A delay of all entries, in units of time, or "auto" to estimate it. For a discrete model
        it is a multiple of `dt`.
    stable : bool, default True
        Keep the poles stable.
    feedthrough : bool, default True
        Fit the constant term D. False makes the model strictly proper.
    robust : bool, optional
        Leave out single frequencies that their neighbours contradict, such as that of mains hum.
        By default they are left out if `order` is None, and in either case cause a warning.
    max_order : int, optional
        The largest order to try if `order` is None. The default is 100, but 40 for the states of
        a model with several inputs and outputs, whose search is slower.
    tol : float, default 1e-6
        The last iteration ends once the residual's cosine with every direction is below this.
    max_iter : int, default 500
        Its most steps.

    Returns
    -------
    FrequencyFitResult
        ``system``, ``response_hat``, and the poles with their standard errors.

    Examples
    --------
    >>> import numpy as np, sysid_stls as st
    >>> f = np.geomspace(1, 1000, 200)
    >>> noise = np.random.default_rng(0).normal(size=(200, 2)) @ [0.01, 0.01j]
    >>> fit = st.fit_frequency_response(f, 1 / (1 + 0.1j * f / 50 - (f / 50) ** 2) + noise)
    >>> print(fit.order, fit.natural_frequencies.round(1), fit.damping_ratios.round(3))
    2 [50. 50.] [0.05 0.05]
    """
    if holds_frequencies(frequencies) and response is not None:
        if order is not None or not isinstance(response, numbers.Integral):
            raise InputError("frequencies holds the response too; leave response out.")
        order = int(response)
    data = read_response(frequencies, response, dt)
    used, weighting = read_weights(data, weights, band)
    delay = _read_dead_time(dead_time, data.dt)
    tol, max_iter = as_positive("tol", tol), as_integer("max_iter", max_iter)
    stable, feedthrough = as_flag("stable", stable), as_flag("feedthrough", feedthrough)
    leaves_out = order is None if robust is None else as_flag("robust", robust)
    # With one output, poles that the entries share need no further states.
    is_common = as_flag("common_poles", common_poles) or len(data.outputs) == 1
    if max_order is None:
        max_order = _MOST_POLES if is_common or len(data.inputs) == 1 else _MOST_STATES
    max_order = as_integer("max_order", max_order, minimum=1)
    suspects = np.zeros(0)
    for rounds_left in reversed(range(_OUTLIER_ROUNDS if leaves_out else 1)):
        rows = _rows(data, used)
        whole = replace(_samples(data, used, stable, feedthrough), delay_is_free=delay is None)
        fit, search = _search(whole.entries if is_common else whole, order, max_order, delay)
        if robust is False or (leaves_out and not rounds_left):
            break
        if not len(found := rows[outliers(fit)]):
            break
        suspects = np.r_[suspects, data.frequencies[found]]
        used[found] *= int(not leaves_out)
    evidence = search and FrequencyOrderEvidence(*search[1:4], fit.point.order)
    with collected_warnings() as issued:
        if robust is None and len(suspects):
            warn_of_outliers(np.sort(suspects), are_left_out=leaves_out)
        if search:
            warn_of_order(search, max_order)
            if weights is None and weighting == "uniform" and not search.is_cut_short:
                warn_of_small_gains(fit)
        if delay is None and whole.dt:
            fit = with_whole_delay(fit)
        solution, fit = finished(fit, tol=tol, max_iter=max_iter)
        uncertainty = FrequencyUncertainty(fit)
        table = uncertainty.pole_table()
        warn_of_doubts(fit, solution, table, uncertainty.variances)
    issued = list(dict.fromkeys(issued))
    for message, category in issued:
        warn(message, category)
    gain, gain_stderr = (
        part.reshape(data.values.shape[1:]) * whole.input_scales
        for part in uncertainty.static_gain()
    )
    model = whole.user_model(fit.model)
    return FrequencyFitResult(
        data.frequencies,
        data.values.reshape(data.shape),
        used.reshape(data.shape),
        *table[:6],
        static_gain=gain,
        static_gain_stderr=gain_stderr,
        dead_time=float(fit.point.delay),
        dead_time_stderr=uncertainty.delay_stderr(),
        cost=fit.cost,
        converged=solution.converged,
        message=solution.message,
        iterations=solution.iterations,
        warnings=tuple(message for message, _ in issued),
        order_evidence=evidence,
        _model=replace(model, dt=data.dt, inputs=data.inputs, outputs=data.outputs),
        _weighting=weighting,
    )


def _search(
    samples: ResponseSamples, order: int | None, max_order: int, delay: float | None
) -> tuple[FrequencyFit, OrderSearch | None]:
    if order is not None:
        return best_fit(samples, _check_order(samples, order), delay), None
    _check_order(samples, 1)
    # Half of the values are kept to show the noise.
    search = choose_order(samples, min(max_order, max(_highest_order(samples) // 2, 1)), delay)
    return search.fit, search


def _read_dead_time(dead_time: Any, dt: float | None) -> float | None:
    """Return the dead time, or None if it is to be estimated."""
    if isinstance(dead_time, str):
        as_choice("dead_time", dead_time, ["auto"])
        return None
    delay = as_positive("dead_time", dead_time, allow_zero=True)
    if dt == 0:
        return delay
    samples = delay / (dt or 1)
    if not np.isclose(samples, round(samples), rtol=1e-6, atol=1e-6):
        raise InputError(
            f"{option('dead_time')} is {samples:g} samples; a discrete model needs a whole number "
            "of them. Round it down, and the model takes up the rest."
        )
    return round(samples) * (dt or 1.0)


def _rows(data: MeasuredResponse, weights: Array) -> Array:
    """Return the rows that have a weight, by rising frequency."""
    rows = np.flatnonzero(weights.any(axis=(1, 2)))
    return rows[np.argsort(data.frequencies[rows], kind="stable")]


def _samples(
    data: MeasuredResponse, weights: Array, stable: bool, feedthrough: bool
) -> ResponseSamples:
    """State the problem on the frequencies that have a weight."""
    rows = _rows(data, weights)
    samples = ResponseSamples.of(
        data.frequencies[rows],
        data.values[rows],
        weights[rows],
        dt=1.0 if data.dt is None else data.dt,
        stable=stable,
        feedthrough=feedthrough,
    )
    if data.independence is None or data.stated_weights is None:
        return samples
    if not np.array_equal(weights[weights > 0], data.stated_weights[weights > 0]):
        return samples
    return replace(samples, independence=data.independence[rows].transpose(1, 2, 0))


def _highest_order(samples: ResponseSamples) -> int:
    """Return the order that has as many parameters as the distinct frequencies have values."""
    values = min(samples.equations, 2 * len(np.unique(samples.omega)) * samples.values[..., 0].size)
    each = samples.parameters(1) - samples.parameters(0)
    fewest = 2 * samples.observed.sum(axis=(1, 2)).min() - samples.feedthrough * samples.inputs
    return int(min((values - samples.parameters(0)) // each, fewest, _HIGHEST_ORDER))


def _check_order(samples: ResponseSamples, order: Any) -> int:
    order, highest = as_integer("order", order, minimum=1), _highest_order(samples)
    if order > _HIGHEST_ORDER:
        raise InputError(
            f"{option('order')} is {order}, above the limit of {_HIGHEST_ORDER}; fit the band in "
            "parts."
        )
    if order > highest:
        raise InputError(
            f"The response has {count(samples.equations // 2, 'value')} to fit, which determine at "
            f"most the order {max(highest, 0)}; give more, or a lower {option('order')}."
        )
    return order
