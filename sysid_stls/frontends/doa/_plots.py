"""The angular spectrum."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.frontends.doa._result import DoAResult
from sysid_stls.plotting._axes import one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 8


def plot_spectrum(result: DoAResult, ax: "Axes | None") -> "Axes":
    """Draw powers in dB below the strongest."""
    ax = one_axes(ax)
    top = max(result.beam_powers.max(), result.powers.max(initial=0))

    def decibels(powers: Array) -> Array:
        return 10 * np.log10(np.maximum(powers / top, 1e-30))

    levels = decibels(result.powers)
    bottom = min(-40, levels.min(initial=0) - 10)
    ax.plot(result.beam_angles, decibels(result.beam_powers), color="0.6", lw=1, label="beam scan")
    shown = decibels(result.grid_powers) > bottom
    places = (result.grid + result.grid_corrections)[shown]
    ax.vlines(places, bottom, decibels(result.grid_powers[shown]), color="C0", label="WSS-TLS")
    errors = np.minimum(2 * result.stderr, 180)
    label = "sources, ± 2 standard errors"
    ax.errorbar(
        result.angles, levels, xerr=errors, fmt="o", color="C1", ms=4, label=label, zorder=3
    )
    if len(levels) <= _MOST_LABELS:
        for angle, level in zip(result.angles, levels, strict=True):
            style: dict[str, Any] = {
                "textcoords": "offset points",
                "ha": "center",
                "fontsize": "small",
            }
            ax.annotate(f"{angle:.1f}°", (angle, level), (0, 6), rotation=90, **style)
    ends = np.r_[result.grid, result.angles]
    ax.set(xlabel="angle from broadside (degrees)", ylabel="relative power (dB)")
    ax.set(xlim=(ends.min() - 1, ends.max() + 1), ylim=(bottom, -0.3 * bottom))
    ax.legend(loc="upper center", ncols=3, fontsize="small", frameon=False)
    return ax
