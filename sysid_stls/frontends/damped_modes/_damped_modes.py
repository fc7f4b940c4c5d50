"""The public entry: check the arguments, fit, warn of doubts, and form the result."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import (
    Array,
    as_array,
    as_choice,
    as_flag,
    as_integer,
    as_noise_levels,
    as_positive,
    as_signal,
)
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError, option, spell
from sysid_stls._time_index import sampling_period
from sysid_stls.core.methods._solve import ONE_COLUMN
from sysid_stls.core.poles._fitting import (
    Settings,
    finish,
    search_order,
    search_poles,
    subspace_start,
)
from sysid_stls.core.poles._groups import off_zero
from sysid_stls.core.poles._search import PoleSearch
from sysid_stls.core.poles._signal import ScaledSignal
from sysid_stls.frontends.damped_modes import _doubts
from sysid_stls.frontends.damped_modes._band import Zoom, zoom_in
from sysid_stls.frontends.damped_modes._hits import read_hits, side_by_side
from sysid_stls.frontends.damped_modes._report import RingDown, report
from sysid_stls.frontends.damped_modes._result import ModesResult

METHODS = ("lm", *ONE_COLUMN)


@entry_point
def damped_modes(
    y: ArrayLike,
    order: int | None = None,
    *,
    dt: float | None = None,
    offset: bool = False,
    hits: str | ArrayLike | None = None,
    band: tuple[float, float] | None = None,
    output_noise: ArrayLike | None = None,
    max_order: int = 40,
    method: str = "lm",
    init: ArrayLike | ModesResult | None = None,
    tol: float | None = None,
    max_iter: int = 500,
) -> ModesResult:
    """Fit a sum of damped cosines and exponentials, at maximum likelihood for white noise.

    Time and memory are linear in the number of samples.

    Parameters
    ----------
    y : array_like, shape (samples,) or (samples, channels)
        Evenly spaced, real or complex; NaN marks a missing sample. Channels share their poles.
    order : int, optional
        The number of poles: two for a cosine, one for a pure decay or a complex exponential.
        By default it is that of `init`, or else chosen from the data, and may be 0.
    dt : float, optional
        The sampling period, in the time unit that the result is to have. By default it is the
        step in seconds of a pandas time index, and else 1.
    offset : bool, default False
        Also fit a constant in each channel. It does not count in `order`.
    hits : {"first", "all"} or array_like of int, optional
        "first" fits from the first hit's peak until the next hit. "all" fits the decay after
        every hit, with shared poles. Sample numbers say where the decays start. By default the
        whole record is one decay, and a warning tells of any hit inside it.
    band : (float, float), optional
        Fit only the modes between these frequencies, in cycles per unit of `dt`. `order` then
        counts the poles within the band, and `y_hat` is the sum of its modes.
    output_noise : float or array_like of shape (channels,), optional
        The standard deviation of each channel's noise; only their ratios affect the fit and its
        errors. By default they are estimated with the modes, so units do not matter.
    max_order : int, default 40
        The most poles to try, if the order is chosen. With `band`, those beside it count too.
    method : str, default "lm"
        "lm" works on the poles, and searches past local minima. "iqml1" and "iqml2", which are
        suboptimal by design, "iqml-corrected", "risvd" and "btls" iterate on polynomial
        coefficients from one start.
    init : array_like of shape (order,), or ModesResult, optional
        Discrete poles to start from, ``exp((-decay_rate + 2πj · frequency) · dt)``, with their
        conjugates if y is real. The fit is then the nearest minimum, with no search.
    tol : float, optional
        Stop when the cosine between the residual and the Jacobian's range is below this (by
        default 1e-7), or, for the other methods, the angle of a step (1e-10).
    max_iter : int, default 500
        The limit for the last descent. With 0 and `init`, only the amplitudes are fitted.

    Returns
    -------
    ModesResult

    Raises
    ------
    InputError
        If the signal is all zeros, or too short for the order.

    Warns
    -----
    IdentifiabilityWarning
        If the data hold fewer poles than `order`, or poles are nearly repeated.
    DataWarning
        If the record starts before the hit or holds a second one, if some modes are not physical,
        if the chosen order is at its limit, or if the signal is too short to choose one.
    ConvergenceWarning, AccuracyWarning

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> t = np.arange(500) * 0.01
    >>> y = 2 * np.exp(-0.8 * t) * np.cos(2 * np.pi * 3 * t) + np.exp(-2 * t)
    >>> result = st.damped_modes(y + np.random.default_rng(0).normal(0, 0.01, 500), dt=0.01)
    >>> result.order, result.frequencies.round(2), result.decay_rates.round(1)
    (3, array([0., 3.]), array([2. , 0.8]))
    """
    values = _as_values(y)
    dt, offset = sampling_period(dt, y) or 1.0, as_flag("offset", offset)
    order = None if order is None else as_integer("order", order)
    max_order = as_integer("max_order", max_order, minimum=1)
    settings = Settings(
        as_choice("method", method, METHODS),
        None if tol is None else as_positive("tol", tol, allow_zero=True),
        as_integer("max_iter", max_iter),
    )
    levels = None
    if output_noise is not None:
        levels = as_noise_levels("output_noise", output_noise, values.shape[1], allow_zero=False)
    if band is not None and init is not None:
        raise InputError("band needs a search for the modes beside it; leave init out.")
    poles = None if init is None else _as_poles(init, order, dt, not np.iscomplexobj(values))
    order = order if poles is None else len(poles)
    decays = read_hits(hits, values)
    zoom = zoom_in(side_by_side(values, decays), band, dt)
    levels = None if levels is None else np.tile(levels, len(decays))
    record = RingDown(values, decays, zoom, dt, levels, offset, is_vector=np.ndim(y) == 1)
    stored = np.asarray(y).dtype
    precision = float(np.finfo(stored if stored.kind in "fc" else float).eps)
    # A constant that gets past the filter must not cost a pole.
    offset = offset if zoom.holds_zero else zoom.centre == 0
    signal = ScaledSignal.of(
        zoom.values, offset=offset, noise=levels, precision=max(precision, zoom.precision)
    )
    order = _zoomed_order(order, zoom)
    _check_length(signal, order)

    by_order, spent = None, 0
    # Near the largest order, the poles of several channels can pass through one's noise.
    limit = signal.largest_order if zoom.values.shape[1] == 1 else signal.largest_order * 3 // 4
    limit = min(zoom.fitted_order(max_order), max(limit, 1))
    if order is None:
        signal, by_order = search_order(signal, limit)
        poles = min(by_order.values(), key=PoleSearch(signal).criterion)
    elif band is not None:
        signal, poles = _poles_in_band(signal, zoom, order, limit)
    elif order == 0:
        poles = np.zeros(0, complex)
    elif poles is None and method == "lm":
        signal, found = search_poles(signal, order)
        poles, spent = found.point, found.iterations
    if poles is None or (method != "lm" and init is None and band is None and len(poles)):
        poles = subspace_start(signal, len(poles) if poles is not None else order or 0)
    signal, solution = finish(signal, poles, settings)
    solution = replace(solution, iterations=spent + solution.iterations)

    search = PoleSearch(signal)
    result, modes = report(record, search, solution, by_order)
    if init is not None and not max_iter:  # the caller's own poles are meant to stay as they are
        return result
    # A hit inside the record is the cause of whatever else looks wrong.
    is_fit = solution.converged or method == "lm"
    if hits is None and is_fit and _doubts.warn_of_hits(values, result):
        return result
    at_limit = by_order is not None and _doubts.warn_if_at_limit(
        signal, solution.point, limit, max_order, result, zoom
    )
    _doubts.warn_if_unfinished(solution, method)
    if not at_limit and not _doubts.warn_if_not_physical(result) and solution.converged:
        _doubts.warn_if_undetermined(search, solution.point, modes, result, zoom, order)
    return result


def _zoomed_order(order: int | None, zoom: Zoom) -> int | None:
    if order is None or not zoom.is_one_sided:
        return order
    if order % 2:
        raise InputError(
            f"{option('order')} is {order}, but a band away from 0 holds only cosines; pass two "
            "poles for each."
        )
    return order // 2


def _poles_in_band(
    signal: ScaledSignal, zoom: Zoom, order: int, limit: int
) -> tuple[ScaledSignal, Array]:
    """Return `order` poles for the band, and as many beside it as the data call for."""
    signal, by_order = search_order(signal, max(limit, order))
    chosen = min(by_order.values(), key=PoleSearch(signal).criterion)
    beside = chosen[~zoom.is_inside(chosen)]
    if order in (0, len(chosen) - len(beside)):
        return signal, chosen if order else beside
    fit = signal.objective.evaluate(chosen, modal=True)
    modes = chosen[chosen.imag >= 0] if signal.objective.is_real else chosen
    is_beside = np.isin(fit.basis.owners, np.flatnonzero(~zoom.is_inside(modes)))
    others = fit.fitted(fit.weights * is_beside[:, None]) * signal.scale
    # Fixed by subtraction, since free poles would move to whatever the order leaves unexplained.
    signal = replace(signal, y=signal.y - others)
    return signal, PoleSearch(signal).fit(order).point


def _as_values(y: Any) -> Array:
    values = as_signal("y", y, allow_complex=True, allow_nan=True)
    missing = np.isnan(values)
    values[missing] = np.nan
    if missing.all(axis=0).any():
        which = f"Channel {missing.all(axis=0).argmax()} of y" if values.shape[1] > 1 else "y"
        raise InputError(f"{which} has only missing samples; pass some data, or leave it out.")
    if not values[~missing].any():
        raise InputError("y is all zeros, so it has no modes; check the channel and the window.")
    times = np.flatnonzero(~missing.all(axis=1))
    if len(times) > 2 and (stride := np.gcd.reduce(np.diff(times))) > 1:
        raise InputError(
            f"y has samples only at multiples of {stride} periods, so its frequencies have "
            f"aliases. Pass y[{times[0] % stride}::{stride}], and {stride} times the period."
        )
    return values


def _as_poles(init: Any, order: int | None, dt: float, is_real: bool) -> Array:
    if isinstance(init, ModesResult):
        init = init.poles if init.dt == dt else np.exp(init.continuous_poles * dt)
    poles = np.atleast_1d(as_array("init", init, allow_complex=True))
    if poles.ndim != 1 or order not in (None, len(poles)):
        raise InputError(
            f"init has shape {poles.shape} and order is {order}; pass a 1-D array with one entry "
            "for each pole, two to a cosine."
        )
    poles = off_zero(poles)
    if not is_real:
        return poles
    slack = 1e-9 * np.abs(poles)
    upper, lower = poles[poles.imag > slack], poles[poles.imag < -slack].conj()
    if len(upper) != len(lower) or not all(np.isclose(pole, lower).any() for pole in upper):
        raise InputError("init has a pole without its conjugate, and y is real; pass both.")
    return np.concatenate([poles[np.abs(poles.imag) <= slack].real, upper, upper.conj()])


def _check_length(signal: ScaledSignal, order: int | None) -> None:
    objective, poles = signal.objective, 1 if order is None else order
    if poles > signal.largest_order:
        needed = poles - (-poles // objective.channels) + signal.offset + 1
        where = " in its shortest channel" if objective.channels > 1 else ""
        mend = f", or an order of at most {signal.largest_order}" * (signal.largest_order > 0)
        raise InputError(
            f"y is too short: it has {objective.counts.min()} samples{where}, and order {poles}"
            f"{' with an offset' * signal.offset} needs {needed}. Pass more samples{mend}."
        )
    if not objective.energies.any():
        raise InputError(
            f"y is constant, so with {spell('offset', True)} it has no modes; check the channel "
            "and the window."
        )
