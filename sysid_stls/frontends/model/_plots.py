"""Pictures of a fitted model: against the data, its responses, and its residuals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._tables import percent
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._empirical import response_to_draw
from sysid_stls.lti._experiments import Experiments
from sysid_stls.plotting._axes import (
    DECIBELS,
    Z_95,
    axes_grid,
    draw_band,
    extremes,
    frequency_label,
    pair_name,
    plain,
    time_label,
)
from sysid_stls.plotting._bode import bode_panels, draw_points

_WIDEST = 4  # times the data's range; a model or a drift that runs away must not hide them


def plot_simulations(
    data: Experiments,
    curves: Mapping[str, tuple[Sequence[Array], Array]],
    ax: Any,
    artefacts: Artefacts | None = None,
    kind: str = "simulation",
) -> Array:
    """Draw each output with the named simulations and their fits; experiments go side by side."""
    panels = axes_grid(ax, data.outputs, 1, width=9)[:, 0]
    dt, kept = (
        data.dt or 1,
        Artefacts(outliers=artefacts.outliers if artefacts else ()).masked(data),
    )
    for output, panel in enumerate(panels):
        measured = np.concatenate([y[:, output] for y in kept.y])
        shown = extremes(measured)
        panel.plot(shown * dt, measured[shown], ".-", color="0.6", lw=0.7, ms=1.5, label="measured")
        limits = panel.get_ylim()
        for name, (records, fit) in curves.items():
            values = np.concatenate([y[:, output] for y in records]).clip(-1e300, 1e300)
            shown = extremes(values)
            label = f"{plain(name)}: {kind} fit {percent(fit[output])}"
            panel.plot(shown * dt, values[shown], lw=1, label=label)
        if artefacts is not None:
            _mark(panel, data, output, artefacts, limits)
        if np.ptp(panel.get_ylim()) > _WIDEST * np.ptp(limits):
            panel.set_ylim(limits)
        for end in np.cumsum([len(y) for y in data.y])[:-1]:
            panel.axvline((end - 0.5) * dt, color="k", lw=0.6, ls=":")
        panel.set_ylabel(plain(data.output_names[output]))
        if data.time:
            _move_to_stamps(panel, data.time, dt)
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderpad": 0}
        panel.legend(ncols=5, frameon=False, fontsize="small", **place)
    panels[-1].set_xlabel(time_label(data.dt))
    return panels


def _move_to_stamps(panel: Any, time: Sequence[Array], dt: float) -> None:
    """Move what was drawn at even steps to the uneven times of its samples."""
    starts = np.cumsum([0, *(stamps[-1] + dt for stamps in time)])
    joined = np.concatenate([start + stamps for start, stamps in zip(starts, time, strict=False)])
    for line in panel.lines:
        line.set_xdata(np.interp(line.get_xdata(), dt * np.arange(len(joined)), joined))
    panel.set_xlim(np.array([-0.05, 1.05]) * joined[-1])


def _mark(panel: Any, data: Experiments, output: int, artefacts: Artefacts, limits: Any) -> None:
    """Cross out what was left out, within the `limits`, and draw the drift from the start."""
    dt, starts = data.dt or 1, np.cumsum([0, *map(len, data.y)])
    measured = np.concatenate([y[:, output] for y in data.y])
    for label, places in ("outlier", artefacts.outliers), ("clipped", artefacts.clipped):
        rows = [
            at + pairs[pairs[:, 1] == output, 0] for at, pairs in zip(starts, places, strict=False)
        ]
        if sum(map(len, rows)):
            marked, colour = np.concatenate(rows), "C3" if label == "outlier" else "C1"
            panel.plot(
                marked * dt, measured[marked].clip(*limits), "x", color=colour, ms=5, label=label
            )
    pieces = zip(starts, artefacts.baselines, data.y, strict=False)
    for start, baseline, y in (piece for piece in pieces if np.ptp(piece[1][:, output])):
        drawn = np.linspace(0, len(y) - 1, 50).astype(int)
        level = np.nanmedian(y[np.isfinite(y[:, output]), output][:5])
        curve = baseline[drawn, output] - baseline[0, output] + level
        panel.plot(
            (start + drawn) * dt, curve, "--", color="C2", lw=1, label=None if start else "drift"
        )


def plot_bode(data: Experiments, response: Sequence[Array], delay: Array, ax: Any) -> Array:
    """Draw gain above phase for each pair of an output and an input, over the records' own."""
    frequencies, values, gain_stderr, phase_stderr = response
    panels = bode_panels(ax, data.output_names, data.input_names, frequency_label(data.dt))
    gains, empirical = np.maximum(np.abs(values), 1e-300), response_to_draw(data)
    # The dead time's phase is added after unwrapping, since it turns faster than the grid.
    lag = 2 * np.pi * frequencies[:, None, None] * (data.dt or 1) * delay
    phases = np.unwrap(np.angle(values * np.exp(1j * lag)), axis=0) - lag
    for output, source in np.ndindex(values.shape[1:]):
        pair = np.s_[:, output, source]
        top, bottom = both = panels[2 * output : 2 * output + 2, source]
        gain, spread = gains[pair], Z_95 * gain_stderr[pair]
        curves = gain, np.maximum(gain - spread, 1e-3 * gain), gain + spread
        draw_band(top, frequencies, *(DECIBELS * np.log(curve) for curve in curves))
        phase, spread = phases[pair], np.minimum(Z_95 * phase_stderr[pair], np.pi)
        draw_band(bottom, frequencies, *np.degrees([phase, phase - spread, phase + spread]))
        if empirical is not None and not np.isnan(seen := empirical._significant[pair]).all():
            near = np.interp(empirical.frequencies, frequencies, phase)
            draw_points(both, empirical.frequencies, seen, near, "empirical response")
    panels[0, 0].legend(fontsize="small")
    return panels


def plot_step(data: Experiments, response: Sequence[Array], ax: Any) -> Array:
    """Draw the response of each output to a unit step in each input."""
    time, values, stderr = response
    panels = axes_grid(ax, *values.shape[1:])
    for (output, source), panel in np.ndenumerate(panels):
        curve, spread = values[:, output, source], Z_95 * stderr[:, output, source]
        draw_band(panel, time, curve, curve - spread, curve + spread)
        panel.set_title(
            pair_name(data.input_names[source], data.output_names[output]), fontsize="medium"
        )
    for panel in panels[-1]:
        panel.set_xlabel(time_label(data.dt))
    for panel in panels[:, 0]:
        panel.set_ylabel("unit step response")
    panels[0, 0].legend(fontsize="small")
    return panels


def plot_correlations(
    data: Experiments, lags: Array, values: Array, bands: Array, ax: Any
) -> Array:
    """Draw each residual's correlation with itself and with each input."""
    panels = axes_grid(ax, data.outputs, 1 + data.inputs)
    for (output, column), panel in np.ndenumerate(panels):
        shown = lags > 0 if column == 0 else slice(None)
        value, band = values[shown, output, column], bands[shown, output, column]
        panel.fill_between(lags[shown], -band, band, alpha=0.2, lw=0, label="99 % band")
        panel.vlines(lags[shown], 0, value, lw=0.8)
        panel.plot(lags[shown], value, ".", ms=4)
        other = ("itself", *data.input_names)[column]
        panel.set_title(plain(f"{data.output_names[output]} with {other}"), fontsize="medium")
    for panel in panels[-1]:
        panel.set_xlabel("lag (samples)")
    for panel in panels[:, 0]:
        panel.set_ylabel("residual correlation")
    panels[0, 0].legend(fontsize="small")
    return panels
