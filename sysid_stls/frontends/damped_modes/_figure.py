"""The command line's picture of a fit of modes, labelled with the file's names and units."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from sysid_stls.frontends.damped_modes._plots import MOST_CHANNELS, figure_size
from sysid_stls.frontends.damped_modes._result import ModesResult
from sysid_stls.plotting._axes import frequency_label, plain, time_label
from sysid_stls.plotting._figures import LONGEST_LABEL, wrapped


def modes_figure(
    result: ModesResult, labels: Sequence[str], start: float, dt: float | None, unit: str | None
) -> Figure:
    """Draw the first channels of a fit of modes; `start` is the time of its first sample."""
    channels = min(len(labels), MOST_CHANNELS)
    figure = Figure(figure_size(channels), layout="constrained")
    panels = figure.subplots(3, channels, squeeze=False)
    result.plot(list(panels.flat))
    time = time_label(dt, unit) + (f" after {start:.13g}" if start else "")
    for label, (top, middle, bottom) in zip(labels, panels.T, strict=False):
        top.set(title=plain(wrapped(label, 2 * LONGEST_LABEL)), xlabel=time)
        middle.set_xlabel(time)
        bottom.set_xlabel(frequency_label(dt, unit))
    return figure
