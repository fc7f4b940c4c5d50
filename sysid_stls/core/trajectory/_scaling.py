"""The map between the user's units and the core's, in which no channel's unit matters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._gaps import bridging_variances
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace

# A missing input gets this variance beside the outputs' 1. It is as good as free, yet stays
# determined where no output sees it, and costs the filter no more than seven digits.
MISSING_VARIANCE = 1e7


@dataclass(frozen=True)
class Scaling:
    """Each channel is (value - centre) / scale, and the outputs' noise is then equal."""

    u_centre: Array
    u_scale: Array
    y_centre: Array
    y_scale: Array
    u_spread: Array  # 0 if constant
    y_spread: Array
    input_noise: Array
    cost_factor: float  # takes the core's cost to the one that is reported

    @classmethod
    def of(
        cls, data: Experiments, input_noise: Array, output_noise: Array | None, *, offset: bool
    ) -> "Scaling":
        u_mean, u_spread = mean_and_spread(data.u)
        y_mean, y_spread = mean_and_spread(data.y)
        u_scale = _or_size(u_spread if offset else np.hypot(u_mean, u_spread), u_mean)
        y_scale, common = _or_size(y_spread, y_mean), 1.0
        if output_noise is not None:
            common = _geometric_mean(y_scale / output_noise)
            y_scale = output_noise * common
        u_centre, y_centre = u_mean * offset, y_mean * offset
        return cls(u_centre, u_scale, y_centre, y_scale, u_spread, y_spread, input_noise, common**2)

    @property
    def output_noise(self) -> Array:
        """The standard deviations by which the reported cost divides the outputs' corrections."""
        return self.y_scale / np.sqrt(self.cost_factor)

    def reweighted(self, noise: Array) -> "Scaling":
        """Return the scaling for outputs whose scaled noise has been found to be `noise`."""
        return replace(self, y_scale=self.y_scale * noise / _geometric_mean(noise))

    def trajectory(
        self, u: Array, y: Array, leads: Array | None = None, gap_variance: float = MISSING_VARIANCE
    ) -> Trajectory:
        """Scale one record. Input j is held at its offset for the first ``leads[j]`` samples.

        A missing input is free, or with a `gap_variance` near the line between its neighbours.
        """
        inputs = u.shape[1]
        gated = np.zeros(0, int) if leads is None else np.flatnonzero(leads)
        drivers = inputs + 1 + len(gated)
        signals = np.ones((len(y), drivers + y.shape[1]))
        centres, scales = np.r_[self.u_centre, self.y_centre], np.r_[self.u_scale, self.y_scale]
        places = [*range(inputs), *range(drivers, signals.shape[1])]
        for place, channel, centre, scale in zip(
            places, [*u.T, *y.T], centres, scales, strict=True
        ):
            signals[:, place] = (channel - centre) / scale
        level_of_input = np.zeros(inputs, int)
        for level, channel in enumerate(gated, start=1):
            level_of_input[channel] = level
            signals[: np.asarray(leads)[channel], [channel, inputs + level]] = 0
        variances = np.zeros((1, drivers))
        variances[0, :inputs] = self.cost_factor * (self.input_noise / self.u_scale) ** 2
        missing, present = np.isnan(signals), None
        if missing.any():
            if len(gapped := np.flatnonzero(missing[:, :inputs].any(axis=0))):
                unknown = np.zeros((len(y), drivers))
                for channel in gapped:
                    unknown[:, channel] = bridging_variances(signals[:, channel])
                if unknown.any():
                    is_free = gap_variance >= MISSING_VARIANCE
                    variances = variances + gap_variance * (unknown > 0 if is_free else unknown)
            if missing[:, drivers:].any():
                present = ~missing[:, drivers:]
            interpolate(signals, missing)
        return Trajectory(signals, y.shape[1], level_of_input, variances, present)

    def to_user(self, model: StateSpace) -> StateSpace:
        return replace(
            model.scaled(1 / self.u_scale, self.y_scale),
            input_offset=self.u_centre + self.u_scale * model.input_offset,
            output_offset=self.y_centre + self.y_scale * model.output_offset,
        )

    def from_user(self, model: StateSpace) -> StateSpace:
        return replace(
            model.scaled(self.u_scale, 1 / self.y_scale),
            input_offset=(model.input_offset - self.u_centre) / self.u_scale,
            output_offset=(model.output_offset - self.y_centre) / self.y_scale,
        )


def mean_and_spread(records: Sequence[Array]) -> tuple[Array, Array]:
    """Return each channel's mean and standard deviation, which is 0 if it is constant."""
    means, spreads = np.zeros((2, records[0].shape[1]))
    for channel in range(len(means)):
        values = np.concatenate([record[:, channel] for record in records])
        if np.isnan(values.sum()):
            values = values[~np.isnan(values)]
        if len(values):
            means[channel] = values.mean()
            values -= means[channel]
            swing = np.ptp(values)
            if swing > 4 * EPS * abs(means[channel]):
                values /= swing
                spreads[channel] = swing * np.sqrt(values @ values / len(values))
    return means, spreads


def _or_size(spread: Array, mean: Array) -> Array:
    return np.where(spread > 0, spread, np.where(mean != 0, np.abs(mean), 1))


def _geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).mean()))


def interpolate(signals: Array, missing: Array) -> None:
    """Bridge each channel's gaps by straight lines, in place."""
    for channel, gaps in zip(signals.T, missing.T, strict=True):
        known = np.flatnonzero(~gaps)
        channel[gaps] = np.interp(np.flatnonzero(gaps), known, channel[known]) if len(known) else 0
