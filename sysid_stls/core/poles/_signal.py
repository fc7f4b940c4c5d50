"""A signal in units of its own noise, and how much of it a model has to explain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.special

from sysid_stls._checks import Array
from sysid_stls.core.poles._cost import PoleCost, PoleEvaluation
from sysid_stls.linalg._qr import EPS

# Noise passes for a mode in about ten times this share of records, as decay rates are searched too.
_FALSE_ALARM = 4e-4
_ROUNDING_MARGIN = 10
# Channels whose weights differ by more than this, beside their sizes, swamp each other's digits.
_WIDEST_WEIGHTS = 1e6
_WIDEST_GUESS = 1e3


@dataclass(frozen=True)
class ScaledSignal:
    """The caller's samples from the first that is present to the last, as ``(y - centre) / scale``.

    If `is_weighted`, the ratios of the scales are the caller's. Otherwise they are estimated.
    """

    y: Array
    first: int
    centre: Array
    scale: Array
    offset: bool
    is_weighted: bool
    precision: float  # the relative spacing of the numbers that y was stored in

    @classmethod
    def of(
        cls, y: Array, *, offset: bool, noise: Array | None, precision: float = EPS
    ) -> "ScaledSignal":
        """Trim and scale samples × channels."""
        present = np.flatnonzero(~np.isnan(y).all(axis=1))
        y = y[present[0] : present[-1] + 1]
        peaks = np.nanmax(np.abs(y), axis=0)
        peaks[peaks == 0] = 1
        # Counted from a sample, so that a constant channel becomes exactly 0.
        sample = y[(~np.isnan(y)).argmax(axis=0), np.arange(y.shape[1])]
        centre = sample + np.nanmean(y - sample, axis=0) if offset else np.zeros_like(sample)
        sizes = np.sqrt(np.nanmean(np.abs((y - centre) / peaks) ** 2, axis=0))
        scale = peaks * np.where(sizes > 0, sizes, 1)
        if noise is not None:
            scale = noise * (scale / noise).max()
        elif y.shape[1] > 1:
            scale = scale * _noise_floors((y - centre) / scale)
        is_weighted = noise is not None or y.shape[1] == 1
        return cls(y, int(present[0]), centre, scale, offset, is_weighted, precision)

    @cached_property
    def objective(self) -> PoleCost:
        return PoleCost((self.y - self.centre) / self.scale, offset=self.offset)

    @cached_property
    def floors(self) -> Array:
        """The cost in each channel below which rounding, ours or the data's, is all there is."""
        objective = self.objective
        stored = objective.counts * np.abs(self.centre / self.scale) ** 2
        computed = objective.energies * (10 + objective.samples) ** 2
        coarse = self.precision**2 * (stored + objective.energies)
        return (_ROUNDING_MARGIN * EPS) ** 2 * np.maximum(stored + computed, 1) + coarse

    @cached_property
    def largest_order(self) -> int:
        """The most poles that leave each channel a sample to estimate its noise from."""
        channels, fewest = self.objective.channels, int(self.objective.counts.min())
        return (fewest - self.offset - 1) * channels // (channels + 1)

    @cached_property
    def threshold(self) -> float:
        """The cost reduction, in noise variances, that a mode in white noise hardly reaches."""
        objective = self.objective
        quantile = scipy.special.chdtri(2 * objective.channels, _FALSE_ALARM / objective.samples)
        return float(quantile) / (1 if objective.is_real else 2)

    def freedom(self, order: int) -> Array:
        """Return each channel's degrees of freedom. The channels share the poles' equally."""
        return self.objective.counts - self.offset - order * (1 + 1 / self.objective.channels)

    def variances(self, evaluation: PoleEvaluation) -> Array:
        """Return the estimated variance of each scaled channel's noise."""
        costs, freedom = evaluation.channel_costs, self.freedom(len(evaluation.point))
        return (
            np.full(len(costs), costs.sum() / freedom.sum())
            if self.is_weighted
            else costs / freedom
        )

    def reweighted(self, evaluation: PoleEvaluation) -> "ScaledSignal":
        """Return the signal in units of the noise that a fit leaves in each channel."""
        objective = self.objective
        costs = np.maximum(evaluation.channel_costs, self.floors)
        is_live = objective.energies > 0
        shares = costs[is_live] / objective.energies[is_live]
        costs = np.maximum(costs, objective.energies * shares.max() / _WIDEST_WEIGHTS**2)
        factors = np.sqrt(costs / self.freedom(len(evaluation.point)))
        factors = np.where(is_live, factors / factors[is_live].max(), 1)
        return replace(self, scale=self.scale * factors)

    def criterion(self, evaluation: PoleEvaluation) -> float:
        """Return -2 log likelihood plus a penalty for the poles, up to a constant.

        A mode costs `threshold`, which is raised as the degrees of freedom run out.
        """
        objective, order = self.objective, len(evaluation.point)
        costs, counts = np.maximum(evaluation.channel_costs, self.floors), objective.counts
        if self.is_weighted:
            misfit = counts.sum() * np.log(costs.sum())
        else:
            misfit = counts @ (np.log(costs) + 2 * np.log(self.scale))
        shortage = counts.sum() / self.freedom(order).sum()
        if objective.is_real:
            return float(misfit + order * self.threshold / 2 * shortage)
        return float(2 * (misfit + order * self.threshold * shortage))


def _noise_floors(values: Array) -> Array:
    """Return a first guess at the ratios of the channels' noise: their spectra's medians."""
    taper = np.hanning(len(values) + 2)[1:-1] ** 2
    spectra = (scipy.fft.fft(taper * np.nan_to_num(channel)) for channel in values.T)
    floors = np.array([np.median(np.abs(spectrum)) for spectrum in spectra])
    return np.maximum(floors / (floors.max() or 1), 1 / _WIDEST_GUESS)
