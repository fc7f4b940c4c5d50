"""The figures of a fitted model's report, labelled with units and of a bounded size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sysid_stls._checks import Array
from sysid_stls.plotting._axes import extremes, frequency_label, plain, time_label
from sysid_stls.plotting._figures import (
    LONGEST_LABEL,
    MOST_CURVES,
    WIDTH,
    grid_figure,
    padded,
    wrapped,
)
from sysid_stls.report._findings import Check, Findings
from sysid_stls.report._writing import MOST_INPUTS, MOST_OUTPUTS

FIRST_SCREEN = 2  # outputs, and inputs, that fit on it

_CLOSE_UP = 1000  # samples
_MARGIN = 1.3  # of the residuals' range; an outlier beyond that is drawn at the edge


def close_up(check: Check) -> Check | None:
    """Return a check's most excited segment, if the whole is too long to show single samples."""
    data = check.validation._data
    index = max(range(len(data.y)), key=lambda index: len(data.y[index]))
    stretches = len(data.y[index]) // _CLOSE_UP
    if stretches < 10:
        return None
    blocks = data.y[index][: stretches * _CLOSE_UP, 0].reshape(stretches, _CLOSE_UP)
    first = _CLOSE_UP * int(np.ma.masked_invalid(blocks).std(axis=1).filled(0).argmax())
    start = check.start + _times(data)[sum(map(len, data.y[:index])) + first]
    shown = check.validation._window(index, slice(first, first + _CLOSE_UP))
    return Check("close-up", "close-up", shown, start)


def simulation_figure(
    findings: Findings, checks: Sequence[Check], *, small: bool = False
) -> Figure:
    """Draw the data against the simulation, above the inputs; each check is a column."""
    model, most = findings.model, FIRST_SCREEN if small else MOST_CURVES
    outputs, inputs = (min(count, most) for count in _shape(findings))
    heights = [2.1 - 0.6 * (small and outputs > 1)] * outputs + [0.9 - 0.2 * small] * inputs
    size = 6 if small else max(WIDTH, 6.5 * len(checks)), sum(heights) + 0.9
    figure = Figure(size, layout="constrained")
    shape: dict[str, Any] = {"sharex": "col", "squeeze": False, "height_ratios": heights}
    columns = figure.subplots(len(heights), len(checks), **shape).T
    for panels, check in zip(columns, checks, strict=True):
        data = check.validation._data
        check.validation.plot(padded(panels[:outputs, None], data.outputs, 1))
        for channel, panel in enumerate(panels[outputs:]):
            values = np.concatenate([u[:, channel] for u in data.u])
            shown = extremes(values)
            panel.plot(_times(data)[shown], values[shown], "C2", lw=0.8, drawstyle="steps-post")
        names = (*model.output_names[:outputs], *model.input_names[:inputs])
        for panel, name, height in zip(panels, names, heights, strict=True):
            for line in panel.lines:
                line.set_xdata(np.asarray(line.get_xdata()) + check.start)
            panel.set(xlabel="", ylabel=plain(wrapped(findings.label(name), int(13 * height))))
        panels[-1].set_xlim(check.start + _times(data)[-1] * np.array([-0.01, 1.01]))
        panels[-1].set_xlabel(_time_label(findings))
        if not small:
            panels[0].set_title(plain(_shortened(check.title)), loc="left", fontweight="bold")
    figure.align_ylabels()
    return figure


def error_figure(findings: Findings, check: Check) -> Figure:
    """Draw what the plant's response leaves of each output, with any drift and outliers."""
    data, artefacts = check.validation._data, check.validation._artefacts
    drift = np.vstack(artefacts.baselines or [0 * y for y in check.validation._shown])
    left, time = check.residuals + np.nan_to_num(drift), check.start + _times(data)
    is_kept = np.isfinite(np.vstack(artefacts.masked(data).y))
    figure = Figure((WIDTH, 1.8 * min(data.outputs, MOST_CURVES) + 0.6), layout="constrained")
    panels = figure.subplots(min(data.outputs, MOST_CURVES), sharex=True, squeeze=False)[:, 0]
    for output, (panel, name) in enumerate(zip(panels, data.output_names, strict=False)):
        values = np.where(is_kept[:, output], left[:, output], np.nan).clip(-1e300, 1e300)
        shown = extremes(values)
        panel.axhline(0, color="k", lw=0.6)
        panel.plot(time[shown], values[shown], ".-", lw=0.6, ms=1.5, label="measured − response")
        if artefacts.baselines:
            panel.plot(time[shown], drift[shown, output], "C1--", label="fitted drift or level")
        low, high = panel.get_ylim()
        edges = (low + high) / 2 + _MARGIN * (high - low) / 2 * np.array([-1, 1])
        if (out := ~is_kept[:, output] & np.isfinite(left[:, output])).any():
            panel.plot(time[out], left[out, output].clip(*edges), "C3x", label="left out")
        panel.set_ylabel(plain(wrapped(findings.label(name), 22)))
        panel.legend(ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
    panels[-1].set_xlabel(_time_label(findings))
    return figure


def bode_figure(findings: Findings) -> Figure:
    """Draw gain and phase."""
    outputs, inputs = _shape(findings)
    shown = 2 * min(outputs, MOST_OUTPUTS), min(inputs, MOST_INPUTS)
    label = frequency_label(findings.model.dt, findings.time_unit)
    return grid_figure(findings.model.plot_bode, (2 * outputs, inputs), shown, 1.7, label)


def step_figure(findings: Findings) -> Figure:
    """Draw the step responses."""
    outputs, inputs = shape = _shape(findings)
    shown = min(outputs, MOST_OUTPUTS), min(inputs, MOST_INPUTS)
    return grid_figure(findings.model.plot_step, shape, shown, 2.2, _time_label(findings))


def correlation_figure(check: Check) -> Figure:
    """Draw the correlations of the residuals."""
    outputs, inputs = check.validation.is_independent.shape
    shown = min(outputs, MOST_OUTPUTS), 1 + min(inputs, MOST_INPUTS)
    return grid_figure(check.validation.plot_residuals, (outputs, 1 + inputs), shown, 2.0, None)


def _shape(findings: Findings) -> tuple[int, int]:
    return len(findings.model.output_names), len(findings.model.input_names)


def _times(data: Any) -> Array:
    """Return the time of each sample, with the experiments side by side."""
    starts = np.cumsum([0, *(stamps[-1] + (data.dt or 1) for stamps in data.stamps)])
    return np.concatenate(
        [start + stamps for start, stamps in zip(starts, data.stamps, strict=False)]
    )


def _time_label(findings: Findings) -> str:
    return time_label(findings.model.dt, findings.time_unit)


def _shortened(title: str) -> str:
    return title if len(title) <= LONGEST_LABEL else f"…{title[1 - LONGEST_LABEL :]}"
