"""Changes of a set of poles that no local step makes: adding or dropping modes, and cycle slips.

Adding the signal φ = zᵗ lowers the cost by about |φᴴ r|² / ‖φ‖², for the residual r. At one decay
rate, that is the periodogram of r under an exponential window, so an FFT scans all frequencies.
Dropping a mode raises the cost by the data's energy along the part of its signals that is
orthogonal to those of the other modes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from sysid_stls._checks import Array
from sysid_stls.core.poles._cost import PoleCost, PoleEvaluation
from sysid_stls.core.poles._groups import line_widths
from sysid_stls.linalg._qr import triangular_factor

_DECAY_RATIO = 3.0
_FASTEST_DECAY = 3.0
_TIME_CONSTANTS = 4
_PEAKS_PER_DECAY = 3
_SPLIT_DISTANCE = 0.4
_SHORTEST_GAP = 8


@dataclass(frozen=True)
class Candidate:
    """A pole, or a conjugate pair, and about how much of the residual it would explain."""

    poles: Array
    reduction: float


def candidates(objective: PoleCost, residual: Array, count: int) -> list[Candidate]:
    """Return the distinct modes that best match a residual, best first.

    For a real signal, these are up to `count` pairs and `count` real poles.
    """
    found: list[tuple[float, complex]] = []
    # Single precision is enough to find peaks, and halves the time.
    peak = float(np.abs(residual).max()) or 1.0
    residual = (residual / peak).astype(np.float32 if objective.is_real else np.complex64)
    decays = [0.0, 2 / objective.samples]
    while decays[-1] * _DECAY_RATIO < _FASTEST_DECAY:
        decays.append(decays[-1] * _DECAY_RATIO)
    for decay in decays:
        found += _peaks(residual, objective.missing, decay)
        if decay:
            growing = _peaks(residual[::-1], objective.missing[::-1], decay)
            found += [(reduction, 1 / pole) for reduction, pole in growing]
    found.sort(key=lambda peak: -peak[0])
    reductions, poles = map(np.array, zip(*found, strict=True))
    poles = np.where(objective.is_real & (poles.imag < 0), poles.conj(), poles)
    sizes = np.where(objective.is_real & (poles.imag != 0), 2, 1)
    widths = line_widths(poles, objective.samples)
    chosen = []
    for size in (1, 2):
        is_open = sizes == size
        for _ in range(count):
            if not is_open.any():
                break
            best = is_open.argmax()
            mode = np.array([poles[best], poles[best].conjugate()][:size])
            chosen.append(Candidate(mode, float(reductions[best]) * peak**2))
            is_open &= np.abs(poles - poles[best]) > 0.8 * np.maximum(widths, widths[best])
    return sorted(chosen, key=lambda candidate: -candidate.reduction)


def _peaks(residual: Array, missing: Array, decay: float) -> list[tuple[float, complex]]:
    """Return the reductions and poles of the best frequencies at one decay rate."""
    length = min(len(residual), int(_TIME_CONSTANTS / decay) + 2) if decay else len(residual)
    envelope = np.exp(-decay * np.arange(length))
    norms = np.sqrt(np.maximum(envelope**2 @ ~missing[:length], 1e-3))
    weighted = (residual[:length].T * envelope / norms[:, None]).astype(residual.dtype)
    is_real, modulus = not np.iscomplexobj(residual), np.exp(-decay)
    size = 2 * scipy.fft.next_fast_len(max(length, 4), real=is_real)
    transform = scipy.fft.rfft if is_real else scipy.fft.fft
    reductions = np.abs(transform(weighted[0], size)) ** 2
    for channel in weighted[1:]:
        reductions += np.abs(transform(channel, size)) ** 2
    peaks = []
    if is_real:
        peaks = [(reductions[0], complex(modulus)), (reductions[-1], complex(-modulus))]
        reductions = 2 * reductions
        reductions[[0, -1]] = -1
    tops = np.flatnonzero(
        (reductions >= np.roll(reductions, 1)) & (reductions >= np.roll(reductions, -1))
    )
    if len(tops) > _PEAKS_PER_DECAY:
        tops = tops[np.argpartition(-reductions[tops], _PEAKS_PER_DECAY)[:_PEAKS_PER_DECAY]]
    return peaks + [(reductions[top], modulus * np.exp(2j * np.pi * top / size)) for top in tops]


def residual_of(evaluation: PoleEvaluation) -> Array:
    """Return the residual, with 0 where a sample is missing."""
    objective = evaluation.objective
    return np.where(objective.missing, 0, objective.values - evaluation.fitted())


class Ranking:
    """What the fit loses with each mode, if the other poles stay where they are."""

    def __init__(self, objective: PoleCost, poles: Array) -> None:
        evaluation = objective.evaluate(poles, modal=True)
        self._is_real, size = objective.is_real, evaluation.basis.size
        self._modes = poles[poles.imag >= 0] if objective.is_real else poles
        self._owners = evaluation.basis.owners
        self._factors = [
            np.hstack([factor[:size, :size], data[:size]]) for _, factor, data in evaluation.parts()
        ]

    def losses(self) -> dict[int, float]:
        """Return the loss per pole of each mode that is left."""
        size = len(self._owners)
        modes = np.unique(self._owners[self._owners < len(self._modes)])
        owned = modes[:, None] == self._owners
        first, last = owned.argmax(axis=1), size - 1 - owned[:, ::-1].argmax(axis=1)
        losses = np.zeros(len(modes))
        for factor in self._factors:
            # A row of the inverse is the direction that only its own column reaches.
            duals = _unit_rows(np.linalg.inv(factor[:, :size]))
            one, other = duals[first], duals[last]
            other = _unit_rows(other - (other * one.conj()).sum(axis=1, keepdims=True) * one)
            for directions in (one, other * (first != last)[:, None]):
                losses += (np.abs(directions @ factor[:, size:]) ** 2).sum(axis=1)
        return dict(zip(modes, losses / owned.sum(axis=1), strict=True))

    def size(self, mode: int) -> int:
        return int((self._owners == mode).sum())

    def drop(self, mode: int) -> None:
        kept = self._owners != mode
        self._owners = self._owners[kept]
        self._factors = [
            triangular_factor([np.delete(factor, np.flatnonzero(~kept), axis=1)])[: kept.sum()]
            for factor in self._factors
        ]

    def poles(self, without: int = -1) -> Array:
        left = [m for m in np.unique(self._owners) if m < len(self._modes) and m != without]
        modes = self._modes[left]
        return np.concatenate([modes, modes[self._is_real & (modes.imag > 0)].conj()])

    def flattened(self, mode: int) -> Array:
        """Return the poles with one real pole in place of a pair."""
        pole = self._modes[mode]
        return np.append(self.poles(without=mode), np.copysign(abs(pole), pole.real))


def _unit_rows(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(norms > 0, norms, 1)


def pruned(objective: PoleCost, poles: Array, order: int, count: int = 1) -> list[Array]:
    """Drop the weakest modes until `order` poles are left, with `count` choices of the last."""
    if len(poles) <= order:
        return [poles]
    ranking = Ranking(objective, poles)
    while True:
        losses, excess = ranking.losses(), len(ranking.poles()) - order
        modes = sorted(losses, key=losses.__getitem__)
        if excess <= ranking.size(modes[0]):
            break
        ranking.drop(modes[0])
    choices = [ranking.poles(without=m) for m in modes if ranking.size(m) == excess][:count]
    if excess == 1:
        choices += [ranking.flattened(m) for m in modes[:count] if ranking.size(m) == 2]
    return choices


def splits(objective: PoleCost, poles: Array, size: int) -> Iterator[Array]:
    """Yield the poles with a neighbour for each mode of `size` poles.

    A residual hides such a neighbour, since the mode has moved to take in most of it.
    """
    neighbours = poles * (1 - _SPLIT_DISTANCE * line_widths(poles, objective.samples))
    if not objective.is_real:
        yield from (np.append(poles, pole) for pole in neighbours)
        return
    for pole in neighbours[poles.imag > 0 if size == 2 else poles.imag == 0]:
        yield np.append(poles, [pole, pole.conjugate()][:size])


def around_long_gap(objective: PoleCost) -> tuple[Array, Array] | None:
    """Return the times of the samples before and after the longest gap, if that is long."""
    times = np.flatnonzero(~objective.missing.all(axis=1))
    after = np.diff(times).argmax() + 1
    gap = times[after] - times[after - 1]
    if gap < max(min(after, len(times) - after) / 2, _SHORTEST_GAP):
        return None
    return times[:after], times[after:]


def cycle_slips(objective: PoleCost, poles: Array) -> Iterator[Array]:
    """Yield the poles with one mode a cycle ahead or behind across the longest gap, if it is long.

    Each count of the cycles in a gap is a local minimum of its own.
    """
    if (sides := around_long_gap(objective)) is None:
        return
    turn = np.exp(2j * np.pi / (sides[1].mean() - sides[0].mean()))
    for index in np.flatnonzero(poles.imag > 0) if objective.is_real else range(len(poles)):
        for factor in (turn, turn.conjugate()):
            slipped = poles.copy()
            slipped[index] *= factor
            if objective.is_real:
                slipped[np.abs(poles - poles[index].conjugate()).argmin()] = slipped[index].conj()
            yield slipped
