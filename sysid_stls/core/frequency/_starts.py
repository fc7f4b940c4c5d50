"""Starts for a fit to a frequency response.

Vector fitting (Gustavsen and Semlyen, 1999) finds a function σ on the present poles for which σ H
is nearly rational on them too. That is linear, and the zeros of σ are the next poles. We use the
relaxed normalisation of Gustavsen (2006), and eliminate each entry's residues as Deschrijver and
others (2008) do. It minimises no cost, so its best iterate is only a start.
"""

from dataclasses import replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.frequency._cost import FrequencyFit, as_real
from sysid_stls.core.frequency._samples import ResponseSamples
from sysid_stls.core.frequency._sections import ModeSet
from sysid_stls.linalg._qr import EPS, triangular_factor

_RELOCATIONS = 10
_SETTLED = 1e-3  # a relative change in cost that the optimiser finishes sooner
_FIRST_DAMPING = 0.01  # the papers' advice, here as a share of the band's width at most
_WIDE_BAND = 10  # above this ratio of frequencies, even and logarithmic spacing differ


def spread_poles(data: ResponseSamples, order: int) -> list[Array]:
    """Return sets of first poles: pairs where the samples are, even pairs, and real poles."""
    omega, pairs = data.interior, order // 2
    low, high = omega[0], omega[-1]
    places = (np.arange(pairs) + 0.5) / max(pairs, 1)
    centres = [np.quantile(omega, places)]
    if high > _WIDE_BAND * low:
        is_even = np.median(omega) > (low + high) / 4
        centres.append(low * (high / low) ** places if is_even else low + (high - low) * places)
    odd, width = [-np.sqrt(low * high)] * (order % 2), max(high - low, EPS * high)
    sets = [np.r_[1j * at - _FIRST_DAMPING * np.minimum(at, width), odd] for at in centres]
    return [*sets, -np.geomspace(low / 2, 2 * high, order + 2)[1:-1]]


def vector_fit(data: ResponseSamples, poles: Array, delay: float) -> FrequencyFit:
    """Return the best iterate of vector fitting, on data with one input."""
    best = fit = FrequencyFit.of(data, ModeSet.common(poles, delay))
    for _ in range(_RELOCATIONS):
        last, fit = fit, FrequencyFit.of(data, ModeSet.common(_relocated(fit), delay))
        best = min(best, fit, key=lambda each: each.cost)
        if abs(fit.cost - last.cost) <= _SETTLED * fit.cost or fit.is_exact:
            break
    return best


def _relocated(fit: FrequencyFit) -> Array:
    point = fit.point
    terms = np.vstack([fit.regressors[: point.order, 0], np.ones(len(fit.data.omega))])
    sizes = np.linalg.norm(terms, axis=1)
    terms = terms / sizes[:, None]
    triangle = triangular_factor(
        fit.projected((terms * target.view(complex)).view(float), output).T
        for output, target in enumerate(fit.target)
    )
    # The least ‖R x‖ for a given mean of Re σ is at x ∝ (RᵀR)⁻¹ mean.
    lengths = np.linalg.norm(triangle, axis=0) + EPS * np.sqrt(fit.data.energy) / len(terms.T)
    _, values, right = np.linalg.svd(triangle / lengths)
    mean = right @ (terms.real.mean(axis=1) / lengths)
    sigma = right.T @ (mean / (values + EPS) ** 2) / lengths / sizes
    floor = EPS * np.abs(sigma * sizes).max() / sizes[-1]
    constant = np.copysign(max(abs(sigma[-1]), floor), sigma[-1])
    zeros = np.linalg.eigvals(point.A - point.B * sigma[:-1] / constant)
    zeros = zeros[zeros.imag >= 0]
    return -np.abs(zeros.real) + 1j * zeros.imag if fit.data.stable else zeros


def directions_of(data: ResponseSamples, pole: complex, residue: Array) -> tuple[Array, Array]:
    """Split a residue into terms of rank one; return their weighted sizes and their directions."""
    seen = np.broadcast_to(data.roots**2 @ np.abs(1j * data.omega - pole) ** -2, residue.shape)
    # Only weights that are a row's factor times a column's fit into an SVD.
    logs = np.log(seen + 1e-300) / 2
    rows, columns = np.exp(logs.mean(axis=1) - logs.mean()), np.exp(logs.mean(axis=0))
    scaled = rows[:, None] * residue * columns
    _, sizes, right = np.linalg.svd(scaled if pole.imag else scaled.real, full_matrices=False)
    along = right / columns
    return sizes, along / np.linalg.norm(along, axis=1, keepdims=True)


def with_directions(data: ResponseSamples, common: FrequencyFit) -> list[ModeSet]:
    """Turn common poles into as many states: one for each pole, or one for each strongest term."""
    fit = FrequencyFit.of(common.data, common.modes, merging=False)
    modes, order = fit.modes, fit.point.order
    (p, q), (C1, C2, C3) = fit.point.roots(), fit.point.split(fit.rows.T[:order])
    by_p, by_q = ((C1 + C2 * x[:, None]) / (p - q)[:, None] for x in (p, q))
    residues = np.vstack([by_p, -by_q[p.imag == 0], C3]).reshape(-1, *data.values.shape[:2])
    terms = [directions_of(data, *each) for each in zip(modes.poles, residues, strict=True)]
    sizes, along = (np.array(part) for part in zip(*terms, strict=True))
    strongest, room = ModeSet(np.zeros(0, complex), along[:0, 0], modes.delay), order
    for mode, term in zip(
        *np.unravel_index(np.argsort(-sizes, axis=None), sizes.shape), strict=True
    ):
        if modes.sizes[mode] <= room:
            strongest = strongest.plus(modes.poles[mode], along[mode, term])
            room -= modes.sizes[mode]
    if room:
        strongest = strongest.plus(-1, np.ones(data.inputs))
    each = replace(modes, directions=along[:, 0])
    is_same = np.array_equal(np.sort(each.poles), np.sort(strongest.poles))
    return [each] if is_same else [each, strongest]


def trial_delays(data: ResponseSamples, order: int) -> Array:
    """Return dead times around the mean group delay, a quarter turn over the band apart.

    Each pole or zero turns the phase by a quarter turn at most, so they bound what the rest is.
    """
    entries, steps = data.entries, np.diff(data.angular)
    span, turns = float(np.ptp(data.angular)), []
    for values, is_seen in zip(entries.values[:, 0], entries.observed[:, 0], strict=True):
        phase = np.unwrap(np.angle(values[is_seen]))
        turns.append((phase[0] - phase[-1]) / span)
    strongest = np.argmax(np.linalg.norm(as_real(entries.roots * entries.values), axis=1))
    # Noise spoils an unwrapped phase, but not the turn from each sample to the next.
    products = (entries.values[..., :-1] * entries.values[..., 1:].conj())[:, 0]
    products = (products * (entries.roots[..., :-1] * entries.roots[..., 1:])[:, 0]).sum(axis=0)
    sizes = np.sqrt(np.abs(products))
    local = sizes @ np.angle(products) / max(sizes @ steps, 1e-300)
    reach = min(order, 6) + 1
    quarter = np.pi / 2 / span
    slots = np.round(np.array([turns[strongest], local]) / quarter)[:, None] + np.arange(-reach, 3)
    delays = quarter * np.unique(np.r_[0, slots.ravel()].clip(0))
    return data.dt * np.unique(np.round(delays / data.dt)) if data.dt else delays
