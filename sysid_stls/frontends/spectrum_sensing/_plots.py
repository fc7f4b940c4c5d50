"""The map of received power."""

from collections.abc import Callable

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.plotting._axes import Axes, one_axes

_PIXELS = 120


def plot_map(
    ax: "Axes | None",
    power_at: Callable[[Array], Array],
    label: str,
    sources: Array,
    stderr: Array,
    receivers: Array,
    grid: Array,
) -> "Axes":
    """Draw the plane of the first two coordinates, at the height of the first source."""
    ax, everything = one_axes(ax), np.vstack([receivers, grid, sources])
    margin = 0.05 * np.ptp(everything, axis=0).max()
    lower, upper = everything.min(axis=0) - margin, everything.max(axis=0) + margin
    ticks = np.linspace(lower, upper, _PIXELS).T[:2]
    points = np.tile(sources[0] if len(sources) else lower, (_PIXELS ** len(ticks), 1))
    points[:, :2] = np.stack(np.meshgrid(*ticks), axis=-1).reshape(len(points), -1)
    power = power_at(points)
    decibels = 10 * np.log10(np.maximum(power, 1e-12 * power.max() or 1))
    if len(ticks) == 1:
        ax.plot(ticks[0], decibels, color="C0")
        ax.set(xlabel="position", ylabel=label)
    else:
        if power.any():
            # A power law has a spike at each source, which would use up the colours.
            image = decibels.reshape(_PIXELS, _PIXELS)
            mesh = ax.pcolormesh(*ticks, image, vmax=np.quantile(image, 0.99), rasterized=True)
            ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(xlabel="x", ylabel="y", aspect="equal")
        ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))

    def flat(places: Array, level: float = decibels.min()) -> Array:
        return np.column_stack([places, np.full(len(places), level)]).T[:2]

    ax.plot(*flat(grid), ".", color="0.3", ms=2, label="grid")
    ax.plot(*flat(receivers), "^", mfc="white", mec="black", label="receivers")
    across, up = flat(np.minimum(2 * stderr, 20 * margin), 0)
    ax.errorbar(*flat(sources), up, across, "*", color="C3", ms=9, lw=1, label="sources, ± 2 σ")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)
    return ax
