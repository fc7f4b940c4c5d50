"""Writing a report, and the report of a result that holds no records."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError
from sysid_stls._html import element, folded, note, page, picture, printed, table
from sysid_stls.io._atomic import atomic_path
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import kept_figures, pair_name, thinned, time_label
from sysid_stls.report import _paths

MOST_OUTPUTS, MOST_INPUTS = 6, 5  # that are drawn or written out in pairs

_LARGEST_MATRIX = 60  # rows or columns


class Reported:
    """Gives a result without records its `report`."""

    _title: ClassVar[str] = "Model"
    _reported_plots: ClassVar[tuple[tuple[str, str], ...]] = ()  # the methods, with their captions

    @entry_point
    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page, with the result's figures, tables and plots.

        Parameters
        ----------
        path : str or path
            Its name ends in ``.html``.
        """
        with report_file(path) as scratch:
            write_page(scratch, self._title, _sections(self))


def report_file(path: Any) -> Any:
    """Return the `atomic_path` of a report, whose name must not promise another format."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; pass a file's name.")
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: a report is a web page; end the name in .html.")
    return atomic_path(path)


def write_page(path: Path, title: str, sections: Mapping[str, Any]) -> None:
    """Write the sections, which are generators and draw as the page reads them."""
    from sysid_stls.plotting._figures import house_style  # matplotlib is slow to import

    with house_style():
        path.write_text(page(title, sections), encoding="utf-8", errors="backslashreplace")


def pairs(outputs: int, inputs: int) -> list[tuple[int, int]]:
    """Return the pairs of an output and an input that a report shows."""
    return [
        (i, j) for i in range(min(outputs, MOST_OUTPUTS)) for j in range(min(inputs, MOST_INPUTS))
    ]


def about_left_out(outputs: int, inputs: int) -> str:
    """Return a sentence on the pairs that are not shown, if there are any."""
    sentence = f" At most the first {MOST_OUTPUTS} outputs and {MOST_INPUTS} inputs are shown."
    return sentence * (outputs > MOST_OUTPUTS or inputs > MOST_INPUTS)


def transfer_function(title: str, path: StateSpace, dead_time: float) -> str:
    """Return a path's formula and zeros, and for a discrete one those in continuous time too."""
    forms = [path] if (other := _paths.continuous(path)) is None else [other, path]
    lines = [f"{_paths.formula(form, dead_time)}\n{_paths.zeros(form)}" for form in forms]
    return element("h3", title) + element("pre", "\n\n".join(lines))


def matrices(model: StateSpace, inputs: Any, outputs: Any) -> Iterator[str]:
    """Yield A, B, C and D as tables."""
    states = [f"x{index + 1}" for index in range(model.order)]
    sides = (states, states), (states, inputs), (outputs, states), (outputs, inputs)
    for name, values, (rows, columns) in zip("ABCD", model.matrices, sides, strict=True):
        if max(values.shape) > _LARGEST_MATRIX:
            yield note(f"{name} is too large to show; save the model for it.")
        elif values.size:
            cells = zip(rows, values, strict=True)
            yield table([name, *columns], [[x, *(f"{v:.10g}" for v in row)] for x, row in cells])


def made_by() -> str:
    """Return the last line of a report."""
    from sysid_stls import __version__

    return note(f"Made by sysid-stls {__version__}.")


def _sections(result: Any) -> dict[str, Any]:
    sections: dict[str, Any] = {"Summary": _summary(result)}
    if (model := getattr(result, "_model", None)) is None:
        return sections | {"Details": [made_by()]}
    dead_time, shown = getattr(result, "dead_time", 0.0), pairs(*model.D.shape)
    paths = {" → ".join(model.channel_names(i, j)): _paths.between(model, i, j) for i, j in shown}
    sections["Step response"] = _steps(model, paths, dead_time)
    if model.order <= _paths.LONGEST_FORMULA:
        sections["Transfer function"] = [transfer_function(*it, dead_time) for it in paths.items()]
    inputs = [model.channel_names(0, j)[0] for j in range(model.B.shape[1])]
    outputs = [model.channel_names(i, 0)[1] for i in range(len(model.C))]
    details = folded("The matrices", matrices(model, inputs, outputs))
    return sections | {"Details": [details, made_by()]}


def _summary(result: Any) -> Iterator[str]:
    from sysid_stls.plotting._figures import as_svg

    yield printed(result)
    for method, caption in result._reported_plots:
        with kept_figures() as figures:
            getattr(result, method)()
        yield from (picture(as_svg(figure), caption) for figure in figures)


def _steps(model: StateSpace, paths: Mapping[str, StateSpace], dead_time: float) -> Iterator[str]:
    from sysid_stls.plotting._figures import as_svg, grid_figure

    curves = [_paths.step(path, dead_time) for path in paths.values()]
    finals = [path.transfer(float(path.is_discrete))[0].item().real for path in paths.values()]
    rows = [
        [name, f"{final:.5g}", *_paths.step_figures(*curve, final)]
        for name, curve, final in zip(paths, curves, finals, strict=True)
    ]
    yield table(["response", "static gain", *_paths.STEP_TIMES, "overshoot"], rows)

    def draw(panels: Any) -> Any:
        for panel, (i, j), (time, values) in zip(panels.flat, pairs(*shape), curves, strict=True):
            panel.plot(*thinned(np.r_[0, time[0], time], np.r_[0, 0, values].clip(-1e300, 1e300)))
            panel.set_title(pair_name(*model.channel_names(i, j)), fontsize="medium")
            panel.grid(alpha=0.3)
        return panels

    shape = min(len(model.C), MOST_OUTPUTS), min(model.B.shape[1], MOST_INPUTS)
    figure = grid_figure(draw, shape, shape, 2.2, time_label(model.dt))
    yield picture(as_svg(figure), "The response to a unit step." + about_left_out(*model.D.shape))
