"""The commands' figures, labelled with units and of a bounded size, and how they are saved."""

import io
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, warn
from sysid_stls.frontends.identification._correction import percent_fit
from sysid_stls.plotting._axes import extremes, frequency_label, plain, time_label
from sysid_stls.report._findings import Check, Findings

if TYPE_CHECKING:
    from sysid_stls.frontends.damped_modes._result import ModesResult
    from sysid_stls.lti.balanced._result import ReducedModel

MOST_CURVES = 12
MOST_OUTPUTS = 6
MOST_INPUTS = 5

_WIDTH = 10.0
_LONGEST_LABEL = 24
_MOST_VECTOR_POINTS = 500
_CLOSE_UP = 1000
_MISSING_LETTER = "Glyph .* missing|Matplotlib currently does not support"
# Text stays text, so that a browser draws any script; the salt makes the file repeatable.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "report", "font.size": 9.5}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw with our settings, whatever the user's: with TeX on, names would be commands."""
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


def as_svg(figure: Figure) -> bytes:
    """Return a figure as SVG in which long curves are bitmaps."""
    for panel in figure.axes:
        if any(np.size(line.get_xdata()) > _MOST_VECTOR_POINTS for line in panel.lines):
            for artist in (*panel.lines, *panel.collections):
                artist.set_rasterized(True)
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _MISSING_LETTER)
        figure.savefig(stream, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    return stream.getvalue()


def save_picture(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the name asks for."""
    with warnings.catch_warnings(record=True) as issued:
        warnings.filterwarnings("always", _MISSING_LETTER)
        figure.savefig(path, dpi=130)
    mend = f"The font lacks letters of a name in {path.name}; an .svg file keeps them as text."
    for each in issued:
        if not re.match(_MISSING_LETTER, str(each.message)):
            warnings.warn(each.message, stacklevel=1)
        elif path.suffix.lower() != ".svg":
            warn(mend, DataWarning)


def close_up(check: Check) -> Check | None:
    """Return a check's liveliest stretch, if the whole is too long to show single samples."""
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
    shown = replace(validation, fit=fit, _data=part, _simulated=simulated)
    return Check("close-up", "close-up", shown, start)


def simulation_figure(findings: Findings, checks: Sequence[Check]) -> Figure:
    """Draw the data against the simulation, above the inputs; each check is a column."""
    model = findings.model
    outputs, inputs = (min(count, MOST_CURVES) for count in model.D.shape)
    heights = [2.1] * outputs + [0.9] * inputs
    size = max(_WIDTH, 6.5 * len(checks)), sum(heights) + 0.9
    figure = Figure(size, layout="constrained")
    shape: dict[str, Any] = {"sharex": "col", "squeeze": False, "height_ratios": heights}
    columns = figure.subplots(len(heights), len(checks), **shape).T
    for panels, check in zip(columns, checks, strict=True):
        data = check.validation._data
        source = model if check.use == "estimation" else check.validation
        source.plot(_padded(panels[:outputs, None], data.outputs, 1))
        for channel, panel in enumerate(panels[outputs:]):
            values = np.concatenate([u[:, channel] for u in data.u])
            shown = extremes(values)
            panel.plot(shown * (data.dt or 1), values[shown], "C2", lw=0.8, drawstyle="steps-post")
        names = (*model.output_names[:outputs], *model.input_names[:inputs])
        for panel, name, height in zip(panels, names, heights, strict=True):
            _shift(panel, check.start)
            panel.set(xlabel="", ylabel=plain(_wrapped(findings.label(name), int(13 * height))))
        panels[-1].set_xlabel(_time_label(findings))
        panels[0].set_title(plain(_shortened(check.title)), loc="left", fontweight="bold")
    figure.align_ylabels()
    return figure


def table_figure(header: Sequence[str], table: Array, outputs: int) -> Figure:
    """Draw a table of time, inputs and simulated outputs, with the outputs on top."""
    first_output = len(header) - outputs
    columns = [
        *range(first_output, len(header))[:MOST_CURVES],
        *range(1, first_output)[:MOST_CURVES],
    ]
    figure = Figure((_WIDTH, 1.7 * len(columns) + 0.8), layout="constrained")
    panels = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    for panel, column in zip(panels, columns, strict=True):
        rows = table[extremes(table[:, column])]
        style = {"color": "C2", "drawstyle": "steps-post"} if column < first_output else {}
        panel.plot(rows[:, 0], rows[:, column], lw=1, **style)
        panel.set_ylabel(plain(_wrapped(header[column], _LONGEST_LABEL)))
    panels[0].set_title("simulation", loc="left", fontweight="bold")
    panels[-1].set_xlabel(header[0])
    return figure


def bode_figure(findings: Findings) -> Figure:
    """Draw gain and phase."""
    outputs, inputs = findings.model.D.shape
    shown = 2 * min(outputs, MOST_OUTPUTS), min(inputs, MOST_INPUTS)
    label = frequency_label(findings.model.dt, findings.time_unit)
    return _grid(findings.model.plot_bode, (2 * outputs, inputs), shown, 1.7, label)


def step_figure(findings: Findings) -> Figure:
    """Draw the step responses."""
    outputs, inputs = findings.model.D.shape
    shown = min(outputs, MOST_OUTPUTS), min(inputs, MOST_INPUTS)
    return _grid(findings.model.plot_step, (outputs, inputs), shown, 2.2, _time_label(findings))


def residual_figure(check: Check) -> Figure:
    """Draw the correlations of the residuals."""
    outputs, inputs = check.validation.is_independent.shape
    shown = min(outputs, MOST_OUTPUTS), 1 + min(inputs, MOST_INPUTS)
    return _grid(check.validation.plot_residuals, (outputs, 1 + inputs), shown, 2.0, None)


def modes_figure(
    result: "ModesResult", labels: Sequence[str], start: float, dt: float | None, unit: str | None
) -> Figure:
    """Draw the first channels of a fit of modes; `start` is the time of its first sample."""
    from sysid_stls.frontends.damped_modes._plots import MOST_CHANNELS, figure_size

    channels = min(len(labels), MOST_CHANNELS)
    figure = Figure(figure_size(channels), layout="constrained")
    panels = figure.subplots(3, channels, squeeze=False)
    result.plot(list(panels.flat))
    time = time_label(dt, unit) + (f" after {start:.13g}" if start else "")
    for label, (top, middle, bottom) in zip(labels, panels.T, strict=False):
        top.set(title=plain(_wrapped(label, 2 * _LONGEST_LABEL)), xlabel=time)
        middle.set_xlabel(time)
        bottom.set_xlabel(frequency_label(dt, unit))
    return figure


def reduction_figure(result: "ReducedModel") -> Figure:
    """Draw the singular values beside the gains."""
    figure = Figure((_WIDTH, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    result.plot_singular_values(left)
    result.plot(right)
    return figure


def single_figure(plot: Callable[[Any], Any], *, height: float = 3.2, **labels: str) -> Figure:
    """Draw a plot that takes one axes, with another `xlabel` or `ylabel` if one is given."""
    figure = Figure((6.5, height), layout="constrained")
    plot(ax := figure.subplots())
    ax.set(**{side: plain(label) for side, label in labels.items()})
    return figure


def _grid(
    plot: Callable[[Any], Any],
    shape: tuple[int, int],
    shown: tuple[int, int],
    height: float,
    xlabel: str | None,
) -> Figure:
    figure = Figure((_WIDTH, height * shown[0] + 0.6), layout="constrained")
    panels = figure.subplots(*shown, sharex="col", squeeze=False)
    own_label = plot(_padded(panels, *shape))[-1, 0].get_xlabel()
    letters = 105 // shown[1] - 4
    for panel in panels[-1]:
        panel.set_xlabel(_wrapped(xlabel or own_label, letters))
    for panel in panels.flat:
        panel.title.set_text(_wrapped(panel.get_title(), letters))
    return figure


def _padded(panels: Array, rows: int, columns: int) -> Array:
    """Return axes for every channel; those beyond `panels` are on a figure that is never drawn."""
    if panels.shape == (rows, columns):
        return panels
    padded = np.full((rows, columns), Figure().add_subplot(), object)
    padded[: len(panels), : panels.shape[1]] = panels
    return padded


def _shift(panel: Any, start: float) -> None:
    for line in panel.lines:
        line.set_xdata(np.asarray(line.get_xdata()) + start)
    panel.relim()
    panel.autoscale_view()


def _time_label(findings: Findings) -> str:
    return time_label(findings.model.dt, findings.time_unit)


def _shortened(title: str) -> str:
    return title if len(title) <= _LONGEST_LABEL else f"…{title[1 - _LONGEST_LABEL :]}"


def _wrapped(text: str, width: int) -> str:
    """Break a long label into lines, and never between a dollar sign and its escape."""
    lines = textwrap.wrap(text, width, break_on_hyphens=False)
    lines = "\n".join(lines).replace("\\\n$", "\n\\$").split("\n")
    # The end stays, since it holds the unit or the second name of a pair.
    return "\n".join(lines if len(lines) <= 3 else [f"{lines[0]} …", *lines[-2:]])
