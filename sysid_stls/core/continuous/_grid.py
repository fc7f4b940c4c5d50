"""Records whose stamps are even but for jitter, repeats and lost rows."""

from dataclasses import replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.lti._experiments import Experiments

# The root-mean-square jitter of a step. Stamps drawn at random have 0.29, and this much moves a
# dead time by a small part of a sample.
_MOST_JITTER = 0.15
_MOST_CELLS_PER_ROW = 5


def is_near_grid(data: Experiments) -> bool:
    """Whether the steps are close to whole multiples of one period."""
    steps = np.concatenate([np.diff(time) for time in data.stamps]) / (data.dt or 1)
    jitter = np.sqrt(np.mean((steps - np.rint(steps)) ** 2))
    return bool(jitter < _MOST_JITTER and steps.mean() < _MOST_CELLS_PER_ROW)


def on_grid(data: Experiments, *, is_linear: bool = False) -> Experiments:
    """Give each period a row. Of repeats the last counts, and a lost row has no outputs."""
    if data.time is None:
        return data
    inputs, outputs = [], []
    for time, u, y in zip(data.time, data.u, data.y, strict=True):
        places = np.r_[0, np.rint(np.diff(time) / (data.dt or 1)).cumsum()]
        cells = np.arange(places[-1] + 1)
        rows = np.searchsorted(places, cells, "right") - 1
        inputs.append(_interpolated(cells, places, u) if is_linear else u[rows])
        outputs.append(np.where((places[rows] == cells)[:, None], y[rows], np.nan))
    period = sum(time[-1] for time in data.time) / max(sum(len(y) - 1 for y in outputs), 1)
    return replace(data, u=inputs, y=outputs, dt=float(period), time=None)


def _interpolated(cells: Array, places: Array, u: Array) -> Array:
    return np.column_stack([np.interp(cells, places, channel) for channel in u.T])
