"""The report's figures, labelled with units and of a bounded size."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sysid_stls.frontends.model._correction import percent_fit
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

MOST_OUTPUTS = 6
MOST_INPUTS = 5

_CLOSE_UP = 1000


def close_up(check: Check) -> Check | None:
    """Return a check's most excited segment, if the whole is too long to show single samples."""
    validation, data = check.validation, check.validation._data
    index = max(range(len(data.y)), key=lambda index: len(data.y[index]))
    stretches = len(data.y[index]) // _CLOSE_UP
    if stretches < 10:
        return None
    blocks = data.y[index][: stretches * _CLOSE_UP, 0].reshape(stretches, _CLOSE_UP)
    first = _CLOSE_UP * int(np.ma.masked_invalid(blocks).std(axis=1).filled(0).argmax())
    rows = slice(first, first + _CLOSE_UP)
    part, simulated = data.windows([(index, rows)]), (validation._simulated[index][rows],)
    fit = percent_fit(part.y, simulated)
    start = check.start + (sum(map(len, data.y[:index])) + first) * (data.dt or 1)
    predicted = tuple(y[rows] for y in validation._predicted[index : index + 1])
    shown = replace(validation, fit=fit, _data=part, _simulated=simulated, _predicted=predicted)
    return Check("close-up", "close-up", shown, start)


def simulation_figure(findings: Findings, checks: Sequence[Check]) -> Figure:
    """Draw the data against the simulation, above the inputs; each check is a column."""
    model = findings.model
    outputs, inputs = (min(count, MOST_CURVES) for count in model.D.shape)
    heights = [2.1] * outputs + [0.9] * inputs
    size = max(WIDTH, 6.5 * len(checks)), sum(heights) + 0.9
    figure = Figure(size, layout="constrained")
    shape: dict[str, Any] = {"sharex": "col", "squeeze": False, "height_ratios": heights}
    columns = figure.subplots(len(heights), len(checks), **shape).T
    for panels, check in zip(columns, checks, strict=True):
        data = check.validation._data
        source = model if check.use == "estimation" else check.validation
        source.plot(padded(panels[:outputs, None], data.outputs, 1))
        for channel, panel in enumerate(panels[outputs:]):
            values = np.concatenate([u[:, channel] for u in data.u])
            shown = extremes(values)
            panel.plot(shown * (data.dt or 1), values[shown], "C2", lw=0.8, drawstyle="steps-post")
        names = (*model.output_names[:outputs], *model.input_names[:inputs])
        for panel, name, height in zip(panels, names, heights, strict=True):
            _shift(panel, check.start)
            panel.set(xlabel="", ylabel=plain(wrapped(findings.label(name), int(13 * height))))
        panels[-1].set_xlabel(_time_label(findings))
        panels[0].set_title(plain(_shortened(check.title)), loc="left", fontweight="bold")
    figure.align_ylabels()
    return figure


def bode_figure(findings: Findings) -> Figure:
    """Draw gain and phase."""
    outputs, inputs = findings.model.D.shape
    shown = 2 * min(outputs, MOST_OUTPUTS), min(inputs, MOST_INPUTS)
    label = frequency_label(findings.model.dt, findings.time_unit)
    return grid_figure(findings.model.plot_bode, (2 * outputs, inputs), shown, 1.7, label)


def step_figure(findings: Findings) -> Figure:
    """Draw the step responses."""
    outputs, inputs = findings.model.D.shape
    shown = min(outputs, MOST_OUTPUTS), min(inputs, MOST_INPUTS)
    return grid_figure(
        findings.model.plot_step, (outputs, inputs), shown, 2.2, _time_label(findings)
    )


def residual_figure(check: Check) -> Figure:
    """Draw the correlations of the residuals."""
    outputs, inputs = check.validation.is_independent.shape
    shown = min(outputs, MOST_OUTPUTS), 1 + min(inputs, MOST_INPUTS)
    return grid_figure(check.validation.plot_residuals, (outputs, 1 + inputs), shown, 2.0, None)


def _shift(panel: Any, start: float) -> None:
    for line in panel.lines:
        line.set_xdata(np.asarray(line.get_xdata()) + start)
    panel.relim()
    panel.autoscale_view()


def _time_label(findings: Findings) -> str:
    return time_label(findings.model.dt, findings.time_unit)


def _shortened(title: str) -> str:
    return title if len(title) <= LONGEST_LABEL else f"…{title[1 - LONGEST_LABEL :]}"
