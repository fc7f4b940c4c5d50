"""What the first samples of an experiment say about the time before it."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.linalg._runs import runs
from sysid_stls.stats._robust import OUTLYING, noise_from_differences

QUIET_SAMPLES = 5  # with fewer, a steady input may be chance, or the top of a pulse
_STEADY = 0.05  # of a signal's range; a smaller change is no step
_WANDERING = 0.25  # of its range: more than the noise on a measured step spans
_RISE = 3  # samples over which a measured step may spread
_RETURNED = 0.1  # of the output's range: what a pulse's response leaves at the end of a record


def steady_samples(u: Array) -> int:
    """Count the leading samples in which every input keeps its level, but for its noise."""
    counts = []
    for channel in u.T:
        known = np.flatnonzero(np.isfinite(channel))
        values = channel[known]
        moved = np.abs(values - values[:1]) > _tolerance(values) if len(known) else known
        counts.append(known[moved.argmax()] if moved.any() else len(u))
    return int(min(counts, default=0))


def count_steps(u: Array) -> float:
    """Count the times at which some input steps; infinite if one also wanders between them."""
    moved = np.zeros(len(u), bool)
    for channel in u.T:
        if len(known := np.flatnonzero(np.isfinite(channel))) > 1:
            changes = np.diff(channel[known])
            is_step = np.abs(changes) > _tolerance(channel[known])
            if np.ptp(np.cumsum(changes * ~is_step)) > _WANDERING * np.ptp(channel[known]):
                return np.inf
            moved[known[1:]] |= is_step
    return sum(-(-len(run) // _RISE) for run in runs(moved))


def level_before(u: Array, y: Array) -> Array:
    """Return each input's likeliest level before the record: its first, unless that is a pulse."""
    levels = np.zeros(u.shape[1])
    for index, channel in enumerate(u.T):
        if len(values := channel[np.isfinite(channel)]):
            held = steady_samples(values[:, None])
            after = values[held:]
            is_pulse = (
                held < min(QUIET_SAMPLES, len(values))
                and steady_samples(after[:, None]) == len(after)
                and _returns(y, np.median(after))
            )
            levels[index] = np.median(after if is_pulse else values[:held])
    return levels


def _returns(y: Array, later_input: float) -> bool:
    """Whether the outputs end where they rested, which after a step they would not."""
    for channel in y.T:
        if len(values := channel[np.isfinite(channel)]) > 1:
            end, near = np.median(values[-QUIET_SAMPLES:]), _RETURNED * np.ptp(values)
            # With feedthrough the first sample is no longer at rest, but it falls off at once.
            is_impulse_response = later_input == 0 and abs(end) <= near and values[0] != values[1]
            if abs(end - values[0]) > near and not is_impulse_response:
                return False
    return True


def _tolerance(values: Array) -> float:
    return min(_STEADY * np.ptp(values), OUTLYING * noise_from_differences(values))
