"""Zooming in on a band of frequencies, so that the same fit serves on a shorter signal.

The band is shifted to 0, filtered and sampled at twice its width. A filter keeps every pole, and
one that is flat over the band keeps its modes' amplitudes too. This one is Meyer's: its squared
gain and that of its alias add up to 1, so white noise stays white and the error bars hold.
It works on the DFT, so it smears the record's ends and gaps over a few samples, which are left
out. Modes on its slopes are fitted with the others, and not reported.

Reference: I. Daubechies, Ten Lectures on Wavelets (1992), section 4.2.1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from sysid_stls._checks import Array, as_array
from sysid_stls._errors import InputError, option

# In zoomed samples: the fewest and the most that are left out beside an end, and the fewest kept.
_SETTLING = (3, 16)
_FEWEST_SAMPLES = 12
# A mode that decays faster per zoomed sample has a line over a third as wide as the band, and
# is gone before the filter has settled: it stands for the tails of modes elsewhere.
_BACKGROUND_DECAY = 0.5
# So does one that falls this fast and, carried back to the first sample, exceeds the whole record.
_BRIEF_DECAY = 0.1


@dataclass(frozen=True)
class Zoom:
    """The signal that is fitted, and how its modes map to the record's.

    Frequencies are in cycles per sample of the record. Without a band, nothing changes.
    """

    values: Array
    edges: tuple[float, float] | None = None
    centre: float = 0.0
    stride: float = 1.0  # samples of the record for each of `values`
    is_one_sided: bool = False  # each pole stands for a cosine of a real record
    precision: float = 0.0  # the share of `values` that is the filter's transient

    @property
    def gain(self) -> float:
        """The factor from an amplitude in `values` to that in the record."""
        return (1 + self.is_one_sided) / self.stride**0.5

    @property
    def holds_zero(self) -> bool:
        return self.edges is None or self.edges[0] <= 0 <= self.edges[1]

    def fitted_order(self, order: int) -> int:
        """Return the poles of `values` that stand for this many of the record."""
        return -(-order // (1 + self.is_one_sided))

    def record_logs(self, poles: Array) -> Array:
        """Return the logarithms of the record's poles, for these poles of `values`."""
        logs = np.log(np.where(poles.imag == 0, poles.real + 0j, poles))  # -0.0 would give -π
        return np.asarray(logs / self.stride + 2j * np.pi * self.centre)

    def is_inside(self, poles: Array) -> Array:
        """Return whether each pole of `values` is a mode of the band."""
        if self.edges is None:
            return np.ones(len(poles), bool)
        cycles = self.record_logs(poles).imag / (2 * np.pi)
        cycles = cycles if np.iscomplexobj(self.values) else np.abs(cycles)
        is_line = (np.abs(np.log(np.abs(poles))) < _BACKGROUND_DECAY) | (self.stride == 1)
        return np.asarray((self.edges[0] <= cycles) & (cycles <= self.edges[1]) & is_line)

    def is_background(self, poles: Array, heights: Array) -> Array:
        """Return which poles fit only the onset; `heights` are shares of the record's range."""
        return np.asarray(
            (self.stride > 1) & (np.abs(poles) < np.exp(-_BRIEF_DECAY)) & (heights > 1)
        )


def zoom_in(values: Array, band: Any, dt: float) -> Zoom:
    """Return samples × channels reduced to the option `band`, with the same level of noise."""
    if band is None:
        return Zoom(values)
    is_real, samples = not np.iscomplexobj(values), len(values)
    low, high = edges = _as_edges(band, dt, is_real)
    is_one_sided = is_real and low >= high - low  # else the filter's slope would pass 0
    if is_real and not is_one_sided:
        low = -high
    centre, count = round((low + high) / 2 * samples), 2 * int((high - low) * samples + 2)
    if 3 * count > 2 * samples:
        return Zoom(values, edges)

    missing, level = np.isnan(values), np.nanmean(values, axis=0)
    bins = np.arange(-(3 * count // 4), 3 * count // 4 + 1)
    spectrum = scipy.fft.fft(np.where(missing, 0, values - level), axis=0)
    spectrum[0] += level * samples
    folded = np.zeros((count, values.shape[1]), complex)
    np.add.at(
        folded, bins % count, spectrum[(centre + bins) % samples] * _gain(bins / count)[:, None]
    )
    zoomed = scipy.fft.ifft(folded, axis=0) * np.sqrt(count / samples)
    zoomed = zoomed.real if is_real and not is_one_sided else zoomed

    settling, precision = _settling(zoomed)
    is_cut = np.zeros(zoomed.shape, bool)
    rows, channels = np.nonzero(missing)
    is_cut[np.rint(rows * count / samples).astype(int) % count, channels] = is_cut[0] = True
    zoomed[maximum_filter1d(is_cut, 2 * settling - 1, axis=0, mode="wrap")] = np.nan
    if (~np.isnan(zoomed)).sum(axis=0).min() < _FEWEST_SAMPLES:
        cause = "too narrow for the stretches between the gaps" if missing.any() else "too narrow"
        raise InputError(
            f"{option('band')} is {cause}: it needs about {(_FEWEST_SAMPLES + 2 * settling) // 2} "
            "cycles of its own width in an unbroken stretch. Widen it, or leave it out."
        )
    return Zoom(zoomed, edges, centre / samples, samples / count, is_one_sided, precision)


def _as_edges(band: Any, dt: float, is_real: bool) -> tuple[float, float]:
    edges, lowest = as_array("band", band, allow_inf=True) * dt, 0.0 if is_real else -0.5
    is_pair = edges.shape == (2,) and (edges[0] >= 0 or not is_real)
    if not is_pair or max(edges[0], lowest) >= min(edges[1], 0.5):
        raise InputError(
            f"{option('band')} is {band!r}; pass two rising frequencies between {lowest / dt:g} "
            f"and {0.5 / dt:g}, which is half the sampling rate if {option('dt')} is right."
        )
    return max(float(edges[0]), lowest), min(float(edges[1]), 0.5)


def _gain(cycles: Array) -> Array:
    """Return the filter's gain, which is 1 up to 1/4 cycle per zoomed sample and 0 from 3/4."""
    x = np.clip(2 * np.abs(cycles) - 0.5, 0, 1)
    return np.cos(np.pi / 2 * x**3 * (10 - 15 * x + 6 * x**2))


def _settling(zoomed: Array) -> tuple[int, float]:
    """Return the samples after which the transient is below the noise, and its share by then."""
    response = np.abs(np.fft.irfft(_gain(np.arange(513) / 256)))[:512] * 4  # four to a sample
    tails = np.sqrt(np.cumsum(response[::-1] ** 2)[::-1] / 4)[::4]
    centred = zoomed - zoomed.mean(axis=0)
    centred = centred / (np.abs(centred).max(axis=0) + np.finfo(float).tiny)
    taper = np.hanning(len(zoomed) + 2)[1:-1, None] ** 2
    noise = np.median(np.abs(scipy.fft.fft(taper * centred, axis=0)), axis=0)
    noise = noise[noise > 0].min(initial=np.inf) / np.linalg.norm(taper)
    most = max(min(_SETTLING[1], len(zoomed) // 6), _SETTLING[0])
    settling = int(np.clip((tails > noise).sum(), _SETTLING[0], most))
    kept = np.linalg.norm(centred[settling:-settling], axis=0)
    return settling, float(tails[settling] / kept[kept > 0].min(initial=np.inf))
