"""Adding a mode where the residual calls for one, and dropping the mode that is least missed."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.frequency._cost import FrequencyFit
from sysid_stls.core.frequency._samples import ResponseSamples
from sysid_stls.core.frequency._sections import ModeSet
from sysid_stls.core.frequency._starts import directions_of

_CENTRES, _PEAKS = 16, 8  # trial frequencies: spread over the samples, and at the largest errors
_WIDTH_RATIO = 4  # between trial bandwidths; one within a factor of 2 shows 90 % of a mode
_MOST_WIDTHS = 6
_VALUES_AT_ONCE = 2**20
_INDEPENDENT = 1e-10  # the least share of a trial mode that rounding cannot leave of a known one


def grown(fit: FrequencyFit, states: int, count: int) -> list[FrequencyFit]:
    """Return the `count` most promising fits with one more real pole, or one more pair."""
    data, modes = fit.data, fit.modes
    if data.inputs == 1:
        poles = _best_poles(fit, states, count)
        return _ranked(data, (modes.plus(pole, np.ones(1)) for pole in poles))
    common = FrequencyFit.of(data.entries, ModeSet.common(modes.poles, modes.delay))
    # A pole may also come again, with another direction.
    again = modes.poles[modes.sizes == states]
    again = sorted(again, key=lambda pole: -_direction(fit, pole)[0])[:count]
    poles = [*_best_poles(common, states, count), *again]
    return _ranked(data, (modes.plus(pole, _direction(fit, pole)[1]) for pole in poles))[:count]


def shrunk(fit: FrequencyFit, states: int, count: int) -> list[FrequencyFit]:
    """Return the `count` most promising fits with one or two states fewer."""
    split = FrequencyFit.of(fit.data, fit.modes, merging=False)
    modes, sections = split.modes, len(split.point.a)
    pairs, reals = np.flatnonzero(modes.sizes == 2), np.flatnonzero(modes.sizes == 1)
    pairs = pairs[np.argsort([cost_without(split, [k, k + sections]) for k in pairs])][:count]
    reals = reals[np.argsort([cost_without(split, [k + sections]) for k in reals])][: count + 1]
    if states == 2:
        trials = [*map(modes.without, pairs), *(modes.without(*k) for k in combinations(reals, 2))]
    else:
        trials = list(map(modes.without, reals))
        for k in pairs:
            along = modes.directions[k]
            along = (along * along[np.abs(along).argmax()].conj()).real
            trials.append(modes.without(k).plus(-abs(modes.poles[k]), along))
    return _ranked(fit.data, trials)[:count]


def _ranked(data: ResponseSamples, trials: Iterable[ModeSet]) -> list[FrequencyFit]:
    fits = []
    for modes in trials:
        with suppress(LinAlgError):
            fits.append(FrequencyFit.of(data, modes))
    return sorted(fits, key=lambda fit: fit.cost)


def cost_without(fit: FrequencyFit, columns: list[Any]) -> float:
    """Return the rise in cost without these columns: cᵀ V⁻¹ c, for their block V of (RᵀR)⁻¹."""
    rows = fit.rows[:, columns].reshape(len(fit.inverses), -1, len(columns))
    roots = np.linalg.qr(np.array([inverse[columns].T for inverse in fit.inverses]), "r")
    return float(np.sum((rows @ np.linalg.inv(roots)) ** 2))


def _direction(fit: FrequencyFit, pole: complex) -> tuple[float, Array]:
    """Return the size and the direction of the residual's leading term at a pole."""
    shape = fit.data.roots / (1j * fit.data.omega - pole)
    residue = np.vecdot(shape, fit.errors) / (np.vecdot(shape, shape).real + 1e-300)
    sizes, along = directions_of(fit.data, pole, residue)
    return sizes[0], along[0]


def _best_poles(fit: FrequencyFit, states: int, count: int) -> list[complex]:
    """Return trial poles that lower the cost most and lie apart, for data with one input."""
    poles = _trial_pairs(fit) if states == 2 else _trial_reals(fit.data)
    pieces = np.array_split(
        poles, min(1 + len(poles) * len(fit.data.omega) // _VALUES_AT_ONCE, len(poles))
    )
    gains = np.concatenate([_reductions(fit, piece, states) for piece in pieces])
    chosen: list[complex] = []
    for pole in poles[np.argsort(-gains)]:
        if all(abs(pole - other) > 0.7 * abs(pole.real + other.real) for other in chosen):
            chosen.append(pole)
        if len(chosen) == count:
            break
    return chosen


def _trial_reals(data: ResponseSamples) -> Array:
    low, high = data.interior[0] / 10, data.interior[-1] * 10
    poles = -np.geomspace(low, high, 2 + int(3 * np.log10(high / low))) + 0j
    return poles if data.stable else np.r_[poles, -poles]


def _trial_pairs(fit: FrequencyFit) -> Array:
    data, omega = fit.data, fit.data.interior
    errors = (np.abs(fit.errors) ** 2).sum(axis=(0, 1))
    tops = np.flatnonzero((errors >= np.r_[0, errors[:-1]]) & (errors >= np.r_[errors[1:], 0]))
    peaks = data.omega[tops[np.argsort(-errors[tops])[:_PEAKS]]]
    span = omega[-1] - omega[0] or omega[0]
    beyond = [max(omega[0] - span / 5, omega[0] / 2), omega[-1] + span / 5, omega[-1] + span]
    spread = np.r_[
        np.quantile(omega, np.linspace(0, 1, _CENTRES)),
        np.geomspace(omega[0], omega[-1], _CENTRES // 2),
    ]
    poles = []
    for centre in np.unique(np.r_[peaks.clip(omega[0], omega[-1]), spread, beyond]):
        widest = min(centre, span)
        spacing = np.partition(np.abs(np.r_[omega, 0] - centre), 1)[1]
        ratio = max(2 * widest / max(spacing, 1e-9 * widest), 1)
        widths = min(1 + int(np.log(ratio) / np.log(_WIDTH_RATIO) + 0.5), _MOST_WIDTHS)
        poles.append(1j * centre - widest / np.geomspace(1, ratio, widths))
    stable = np.concatenate(poles)
    return stable if data.stable else np.r_[stable, -stable.conj()]


def _reductions(fit: FrequencyFit, poles: Array, states: int) -> Array:
    """Return the fall in cost that each pole gives while the others stay."""
    s, at = 1j * fit.data.omega, poles[:, None]
    first = 1 / (s - at) if states == 1 else 1 / ((s - at) * (s - at.conj()))
    residuals = fit.residual.reshape(len(fit.bases), -1, fit.residual.shape[1])
    falls = np.zeros(len(poles))
    for group, (roots, residual) in enumerate(zip(fit.data.roots, residuals, strict=True)):
        known: list[Array] = []
        for term in (first, first * s)[:states]:
            whole = (term * roots).view(float)
            new = fit.projected(whole, group)
            for other in known:
                new -= np.vecdot(new, other)[:, None] * other
            squares = np.vecdot(new, new) + _INDEPENDENT**2 * np.vecdot(whole, whole) + 1e-300
            known.append(new / np.sqrt(squares)[:, None])
            falls += ((known[-1] @ residual.T) ** 2).sum(axis=1)
    return falls
