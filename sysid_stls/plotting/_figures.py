"""Whole figures of a bounded size, drawn without pyplot, and how they are saved."""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.text import Text

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, warn
from sysid_stls.plotting._axes import extremes, plain

MOST_CURVES = 12
WIDTH = 10.0  # inches
LONGEST_LABEL = 24

_MOST_VECTOR_POINTS = 500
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
    _save(figure, stream, format="svg", metadata={"Date": None, "Creator": None})
    return stream.getvalue()


def save_picture(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the name asks for."""
    _save(figure, path)
    if path.suffix.lower() != ".svg" and any(map(_lacks_letters, figure.findobj(Text))):
        warn(
            f"The font lacks letters of a name in {path.name}; an .svg file keeps them as text.",
            DataWarning,
        )


def _save(figure: Figure, target: Any, **options: Any) -> None:
    # matplotlib blames its caller for each missing letter. This filter matches no caller but this
    # module, so it can stay: no thread has to restore anything.
    warnings.filterwarnings("ignore", _MISSING_LETTER, module=f"{__name__}$")
    figure.savefig(target, dpi=130, **options)


def _lacks_letters(text: Text) -> bool:
    if not text.get_visible() or text.get_text().isascii():
        return False
    font = get_font(findfont(text.get_fontproperties()))
    return not all(font.get_char_index(ord(letter)) for letter in text.get_text() if letter != "\n")


def table_figure(header: Sequence[str], table: Array, outputs: int) -> Figure:
    """Draw a table of time, inputs and simulated outputs, with the outputs on top."""
    first_output = len(header) - outputs
    columns = [
        *range(first_output, len(header))[:MOST_CURVES],
        *range(1, first_output)[:MOST_CURVES],
    ]
    figure = Figure((WIDTH, 1.7 * len(columns) + 0.8), layout="constrained")
    panels = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    for panel, column in zip(panels, columns, strict=True):
        rows = table[extremes(table[:, column])]
        style = {"color": "C2", "drawstyle": "steps-post"} if column < first_output else {}
        panel.plot(rows[:, 0], rows[:, column], lw=1, **style)
        panel.set_ylabel(plain(wrapped(header[column], LONGEST_LABEL)))
    panels[0].set_title("simulation", loc="left", fontweight="bold")
    panels[-1].set_xlabel(header[0])
    return figure


def single_figure(plot: Callable[[Any], Any], *, height: float = 3.2, **labels: str) -> Figure:
    """Draw a plot that takes one axes, with another `xlabel` or `ylabel` if one is given."""
    figure = Figure((6.5, height), layout="constrained")
    plot(ax := figure.subplots())
    ax.set(**{side: plain(label) for side, label in labels.items()})
    return figure


def pair_figure(left: Callable[[Any], Any], right: Callable[[Any], Any]) -> Figure:
    """Draw two plots side by side, with the right one wider."""
    figure = Figure((WIDTH, 4), layout="constrained")
    for plot, ax in zip((left, right), figure.subplots(1, 2, width_ratios=(2, 3)), strict=True):
        plot(ax)
    return figure


def grid_figure(
    plot: Callable[[Any], Any],
    shape: tuple[int, int],
    shown: tuple[int, int],
    height: float,
    xlabel: str | None,
    *,
    share: bool = True,
) -> Figure:
    """Draw the `shown` corner of a plot of `shape` panels, each `height` inches high."""
    figure = Figure((WIDTH, height * shown[0] + 0.6), layout="constrained")
    panels = figure.subplots(*shown, sharex="col" if share else False, squeeze=False)
    own_label = plot(padded(panels, *shape))[-1, 0].get_xlabel()
    letters = 105 // shown[1] - 4
    for panel in panels[-1]:
        panel.set_xlabel(wrapped(xlabel or own_label, letters))
    for panel in panels.flat:
        panel.title.set_text(wrapped(panel.get_title(), letters))
    return figure


def padded(panels: Array, rows: int, columns: int) -> Array:
    """Return axes for every channel; those beyond `panels` are on a figure that is never drawn."""
    if panels.shape == (rows, columns):
        return panels
    padded = np.full((rows, columns), Figure().add_subplot(), object)
    padded[: len(panels), : panels.shape[1]] = panels
    return padded


def wrapped(text: str, width: int) -> str:
    """Break a long label into lines, and never between a dollar sign and its escape."""
    lines = textwrap.wrap(text, width, break_on_hyphens=False)
    lines = "\n".join(lines).replace("\\\n$", "\n\\$").split("\n")
    # The end stays, since it holds the unit or the second name of a pair.
    return "\n".join(lines if len(lines) <= 3 else [f"{lines[0]} …", *lines[-2:]])
