"""Telling physical modes from those that only mimic a slight nonlinearity.

Where damping or frequency changes with amplitude, a sum of modes still fits well, but with a
cluster of poles under each spectral peak. Its members nearly repeat each other, cancel, grow, or
move from one order to the next, and none of them is the structure's mode. So a cluster's sum is
fitted again with one mode for each of its peaks: the equivalent linear mode. What that fit leaves
lies under the peak and does not average out, so it enters the standard errors in full.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy.sparse.csgraph import connected_components

from sysid_stls._checks import Array
from sysid_stls.core.poles._basis import separations
from sysid_stls.core.poles._cost import PoleEvaluation
from sysid_stls.core.poles._groups import line_widths
from sysid_stls.core.poles._search import PoleSearch
from sysid_stls.core.poles._signal import ScaledSignal

PHYSICAL, CLUSTER, GROWING, NOT_PERSISTENT = "physical", "cluster", "growing", "not persistent"
HARMONIC, BACKGROUND = "harmonic", "background"

# In line widths: how near the members of a cluster are, and a pole to itself at another order.
_NEIGHBOURS = 5.0
_SAME_POLE = 0.3
# In cycles per record: an envelope that is no exponential leaves side lobes about two apart.
_SIDE_LOBES = 2.5
# This many modes beyond a group's peaks are no coincidence.
_CROWD = 3
# Two modes whose signals correlate this well, over all channels, are less than a third of a
# half-power bandwidth apart and have one shape.
_ALIKE = 0.8
# Two thirds of a bandwidth, where a third mode is near or the residual is not white.
_ALIKE_IN_DOUBT = 0.6
# The members' energies over that of their sum.
_CANCELLING = 4.0
# A mode with this share of the energy is a feature of the record, whatever else speaks against it.
_DOMINANT = 0.05
# The least share of a pair's energy that is more than a correction to the other's envelope.
_PARTNER = 0.15
_STANDARD_ERRORS = 3
# Of a cluster's spectrum: a peak's least height beside the highest, and the dip that parts two.
_LOWEST_PEAK = 0.05
_HALF_POWER = 0.5**0.5
# A slight nonlinearity makes only low harmonics, with under a tenth of the mode's amplitude.
_MULTIPLES = np.arange(2, 6)
_HARMONIC_SHARE = 0.01
# The kth harmonic has k times the mode's line width, to within this factor, and k times its
# frequency, to within this share: it is strongest early, before the frequency has settled.
_HARMONIC_WIDTH = 4.0
_HARMONIC_DETUNING = 0.08
# The damping ratio beyond which modal analysts reject a pole: it lasts less than a cycle.
_MOST_DAMPING = 0.2
# Within this share of a cluster's frequency, a peak under this share of its flank (under 1 dB)
# only reshapes the flank.
_FLANK = 0.1
_RIPPLE = 0.1


@dataclass(frozen=True)
class MergedModes:
    """Modes that stand for fewer: their indices, their sum, and the fit of it."""

    members: Array
    signal: ScaledSignal
    poles: Array
    variances: Array
    shares: Array  # of the sum's energy


class ModeReview:
    """The energy and the label of each mode, in the order of the poles that have no lower mirror.

    `errors` holds the standard errors of the poles' logarithms, and `by_order` the poles of other
    orders, or None if the caller chose the order.
    """

    def __init__(
        self, signal: ScaledSignal, poles: Array, errors: Array,
        by_order: dict[int, Array] | None, *, is_white: bool,
    ) -> None:  # fmt: skip
        objective = signal.objective
        self._signal, self._fit = signal, objective.evaluate(poles, modal=True)
        self._modes = modes = poles[poles.imag >= 0] if objective.is_real else poles
        self._gram = _mode_gram(self._fit)
        logs = np.log(modes + 0j)
        # Decays and modes of less than a cycle overlap by nature.
        rings = (np.abs(logs.imag) > 2 * line_widths(modes, objective.samples)) | (
            not objective.is_real
        )
        near = np.abs(logs - logs[:, None]) < 2 * np.pi * _SIDE_LOBES / objective.samples
        near = (
            (near | (separations(modes, objective.samples) < _NEIGHBOURS)) & rings & rings[:, None]
        )
        count, owners = connected_components(near) if len(modes) else (0, np.zeros(0, int))
        groups = [np.flatnonzero(owners == group) for group in range(count)]
        self.shares = self._shares(groups)
        self.labels = np.full(len(modes), PHYSICAL, f"U{len(NOT_PERSISTENT)}")
        self.clusters: list[MergedModes] = []
        if self._fit.cost <= signal.floors.sum():
            return

        is_minor = self.shares < _DOMINANT
        grows = logs.real > np.maximum(_STANDARD_ERRORS * errors, 0.1 / objective.samples)
        moves = np.zeros(len(modes), bool)
        # Beyond a white residual, higher orders only add noise, so every mode persists.
        if by_order is not None and not is_white:
            moves = is_minor & ~self._persists(by_order, len(poles), errors)
        for members in (group for group in groups if len(group) > 1):
            if is_white and len(members) == 2 and (by_order is None or self._beat(members)):
                continue
            # Likeness and number alone do not overrule a caller who asks for that many modes.
            alike = _ALIKE if is_white and len(members) == 2 else _ALIKE_IN_DOUBT
            alike = np.inf if by_order is None else alike
            is_suspect = (grows | moves)[members].any() or self._overlap(members, alike)
            spare = 1 if is_suspect else len(members) if by_order is None else _CROWD
            if len(members) > spare and (cluster := self._merged(members, len(members) - spare)):
                self.clusters.append(cluster)
                self.labels[members] = CLUSTER
        is_single = self.labels == PHYSICAL
        self.labels[is_single & moves] = NOT_PERSISTENT
        if self.clusters or not is_white:
            self.labels[is_single & grows & is_minor] = GROWING

    def _energy(self, members: Array) -> float:
        return max(float(self._gram[np.ix_(members, members)].sum().real), 0)

    def _shares(self, groups: list[Array]) -> Array:
        """Divide each group's energy among its members, so that cancelling does not inflate it."""
        shares, tiny = self._gram.diagonal().real.copy(), np.finfo(float).tiny
        for members in groups:
            shares[members] *= self._energy(members) / max(shares[members].sum(), tiny)
        return np.asarray(shares / max(shares.sum(), tiny))

    def _persists(self, by_order: dict[int, Array], order: int, errors: Array) -> Array:
        """Return whether each mode recurs in fits that differ from this one by over a mode."""
        needed = 3 if self._signal.objective.is_real else 2
        others = [poles for size, poles in by_order.items() if size not in (0, order)]
        if len(others) < 2 * needed:
            return np.ones(len(self._modes), bool)
        widths = line_widths(self._modes, self._signal.objective.samples)
        slack = np.maximum(_SAME_POLE * widths, _STANDARD_ERRORS * errors)
        distances = [np.abs(poles[:, None] - self._modes).min(axis=0) for poles in others]
        return np.asarray((np.array(distances) < slack).sum(axis=0) >= needed)

    def _beat(self, pair: Array) -> bool:
        """Whether two modes simply beat: they are of like size, decay, and do not cancel."""
        own = self._gram.diagonal().real[pair]
        is_even = own.min() > _PARTNER * own.sum() and (np.abs(self._modes[pair]) < 1).all()
        return bool(is_even and own.sum() < _CANCELLING**2 * self._energy(pair))

    def _overlap(self, members: Array, alike: float) -> bool:
        """Whether these modes cancel, or two of them differ by little but a factor."""
        if self._gram.diagonal().real[members].sum() > _CANCELLING * self._energy(members):
            return True
        samples, logs = self._signal.objective.samples, np.log(self._modes[members] + 0j)
        # Geometric sums over the record. Growth is insignificant here, and might overflow.
        rates = np.minimum(logs.real, 0) + 1j * logs.imag - 1e-9 / samples
        rates = rates[:, None].conj() + rates
        shapes = (self._fit.basis.lift @ self._fit.weights)[members]
        likeness = np.abs(np.expm1(rates * samples) / np.expm1(rates) * (shapes.conj() @ shapes.T))
        sizes = np.sqrt(likeness.diagonal())
        return bool(np.triu(likeness > alike * sizes * sizes[:, None], 1).any())

    def _merged(self, members: Array, most: int) -> MergedModes | None:
        """Fit the members' sum with one mode for each of its peaks, up to `most` of them."""
        signal, objective = self._signal, self._signal.objective
        weights = self._fit.weights * np.isin(self._fit.basis.owners, members)[:, None]
        total = self._fit.fitted(weights)
        if (peaks := _count_peaks(total)) > most:
            return None
        y = np.where(objective.missing, np.nan, total * signal.scale)
        own = replace(signal, y=y, centre=0 * signal.centre, offset=False, is_weighted=True)
        size = 1 + objective.is_real
        poles = PoleSearch(own).fit(size * peaks).point
        misfit = own.objective.evaluate(poles).cost / (2 * size * len(members))
        energies = _mode_gram(own.objective.evaluate(poles, modal=True)).diagonal().real
        variances = signal.variances(self._fit) + misfit
        return MergedModes(members, own, poles, variances, energies / energies.sum())


def by_product_labels(rates: Array, shares: Array, is_merged: Array) -> Array:
    """Label the weak modes that a nonlinearity leaves away from its clusters.

    `rates` holds each mode's line width + j · frequency, in radians. `is_merged` marks the modes
    that stand for clusters, which alone are known to be nonlinear.
    """
    labels = np.full(len(rates), PHYSICAL, f"U{len(NOT_PERSISTENT)}")
    labels[(rates.real > _MOST_DAMPING * np.abs(rates)) & (shares < _DOMINANT)] = BACKGROUND
    for rate, share in zip(rates[is_merged], shares[is_merged], strict=True):
        distances = np.abs(rates.imag - rate.imag)
        # A mode's spectrum is amplitude / |jω - pole|, and its energy amplitude² / line width.
        is_ripple = shares * distances**2 < _RIPPLE**2 * share * rate.real * rates.real
        is_ripple &= (distances < _FLANK * rate.imag) & (shares < _HARMONIC_SHARE * share)
        labels[is_ripple & ~is_merged] = BACKGROUND
        expected = rate * _MULTIPLES[:, None]
        slack = np.minimum(expected.real + rates.real, _HARMONIC_DETUNING * expected.imag)
        is_there = np.abs(rates.imag - expected.imag) < slack
        is_there &= np.abs(np.log(rates.real / expected.real)) < np.log(_HARMONIC_WIDTH)
        labels[is_there.any(axis=0) & (shares < _HARMONIC_SHARE * share)] = HARMONIC
    return labels


def _mode_gram(fit: PoleEvaluation) -> Array:
    """Return the inner products of the modes' signals, with each channel of unit energy."""
    basis, energies = fit.basis, fit.objective.energies
    count = basis.simple.size - fit.objective.offset
    owned = basis.owners[:, None] == np.arange(count)
    gram = np.zeros((count, count), complex)
    for channels, factor, _ in fit.parts():
        for channel in (channel for channel in channels if energies[channel] > 0):
            signals = factor[: basis.size, : basis.size] @ (fit.weights[:, [channel]] * owned)
            gram += signals.conj().T @ signals / energies[channel]
    return gram


def _count_peaks(values: Array) -> int:
    """Count the peaks that an analyst would see in the spectrum of samples × channels."""
    from scipy.signal import find_peaks

    taper = np.cos(np.linspace(0, np.pi / 2, len(values)))[:, None] ** 2  # against ripple
    transform = scipy.fft.fft if np.iscomplexobj(values) else scipy.fft.rfft
    size = scipy.fft.next_fast_len(2 * len(values))
    heights = np.linalg.norm(transform(taper * values, size, axis=0), axis=1)
    if np.iscomplexobj(values):
        heights = np.roll(heights, -heights.argmin())
    levels = np.log(np.maximum(heights / heights.max(), _LOWEST_PEAK * _HALF_POWER))
    return max(len(find_peaks(levels, prominence=-np.log(_HALF_POWER))[0]), 1)
