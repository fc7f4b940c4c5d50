"""The report of a model that was fitted to records: the answer first, and the details folded."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sysid_stls._html import bullets, columns, element, folded, note, picture, printed, table
from sysid_stls._tables import percent
from sysid_stls.plotting._figures import MOST_CURVES, as_svg, single_figure
from sysid_stls.report import _figures, _paths, _writing
from sysid_stls.report._findings import Findings, reading_lines, residual_tests

_MOST_CHECKS_DRAWN = 6
_BANDS = "with 95 % bands, which assume that the model's form is right."


def write_report(
    path: Path, findings: Findings, warnings: Sequence[str] = (), command: str = ""
) -> None:
    """Write one self-contained page."""
    model = findings.model
    outputs, inputs = ", ".join(model.output_names), ", ".join(model.input_names)
    sections = {"Summary": _summary(findings, [*warnings, *getattr(model, "warnings", ())])}
    if findings.controllers:
        sections["Controller"] = _controllers(findings)
    if inputs:
        sections["Step response"] = _steps(findings)
        sections["Transfer function"] = _formulas(findings)
        sections["Frequency response"] = _bode(findings)
    sections["Residuals"] = _errors(findings)
    sections["Details"] = _details(findings, command)
    title = f"{outputs} from {inputs}" if inputs else f"Free response of {outputs}"
    _writing.write_page(path, title, sections)


def _summary(findings: Findings, warnings: list[str]) -> Iterator[str]:
    yield note(f"{findings.headline()}.")
    # The check that does worst on unseen data is the one to act on.
    unseen = [check for check in findings.checks if check.use != "estimation"]
    leading = sorted(unseen or findings.checks, key=lambda c: np.nansum(c.validation.fit))[:1]
    for check in leading:
        style = "warnings" if check.validation._is_poor else "verdict"
        yield bullets([f"On {check.title}: {check.validation.verdict}"], style)
    if warnings:
        yield bullets([f"Warning: {text}" for text in dict.fromkeys(warnings)], "warnings")
    numbers = [table(*rows) for rows in findings.key_figures()] + [table(*findings.errors())]
    if not unseen:
        numbers.append(note("No data were held back, so the fit may flatter the model."))
    drawn = []
    for check in leading:
        figure = _figures.simulation_figure(findings, [check], small=True)
        drawn.append(picture(as_svg(figure), f"The model on {check.title}.", wide=False))
    yield columns(numbers, drawn)
    if choices := getattr(findings.model, "choices", ()):
        yield bullets(choices, "note")
    for check in findings.checks:
        if check not in leading:
            yield note(f"On {check.title}: {check.validation.verdict}")


def _controllers(findings: Findings) -> Iterator[str]:
    for index, settings in enumerate(findings.controllers):
        yield element("h3", settings._pair) + note(settings._headline())
        drawn = []
        if index < _MOST_CHECKS_DRAWN:
            figure = Figure((6.5, 4.2), layout="constrained")
            settings.plot(figure.subplots(2, sharex=True))
            drawn.append(picture(as_svg(figure), "The closed loop on the model.", wide=False))
        yield columns([table(*settings._table()), bullets(settings._notes(), "note")], drawn)


def _pairs(findings: Findings) -> dict[str, tuple[int, int]]:
    inputs, outputs = findings.model.input_names, findings.model.output_names
    return {
        f"{inputs[j]} → {outputs[i]}": (i, j) for i, j in _writing.pairs(len(outputs), len(inputs))
    }


def _grid(findings: Findings, figure: Figure, caption: str) -> str:
    caption += _writing.about_left_out(*findings.model.static_gain.shape)
    return picture(as_svg(figure), caption)


def _steps(findings: Findings) -> Iterator[str]:
    model, rows = findings.model, []
    for name, pair in _pairs(findings).items():
        if (path := model._path(*pair)) is None:
            time, values, _ = model.step_response()
            curve = time, values[:, pair[0], pair[1]]
        else:
            curve = _paths.step(*path)
        rows.append([name, *_paths.step_figures(*curve, model.static_gain[pair])])
    yield table([f"times in {findings.time}", *_paths.STEP_TIMES, "overshoot"], rows)
    yield _grid(findings, _figures.step_figure(findings), f"The response to a unit step, {_BANDS}")


def _formulas(findings: Findings) -> Iterator[str]:
    is_discrete = False
    for name, pair in _pairs(findings).items():
        path = findings.model._path(*pair)
        if path is None or path[0].order > _paths.LONGEST_FORMULA:
            yield note("The order is too high for a formula; use the model's `system`.")
            return
        is_discrete = path[0].is_discrete
        yield _writing.transfer_function(name, *path)
    if findings.model.dt:
        hold = " G(z) is G(s) behind a zero-order hold." * is_discrete
        yield note(f"Times are in {findings.time}.{hold}")


def _bode(findings: Findings) -> Iterator[str]:
    caption = (
        f"The frequency response, {_BANDS} The points are the empirical response, which rests on "
        "no model, wherever the data determine it."
    )
    yield _grid(findings, _figures.bode_figure(findings), caption)


def _errors(findings: Findings) -> Iterator[str]:
    for check in findings.checks[:_MOST_CHECKS_DRAWN]:
        caption = f"What the plant's response leaves of the outputs, on {check.title}."
        if any(map(len, check.validation._artefacts.outliers)):
            caption += " A far outlier is drawn at the edge."
        yield picture(as_svg(_figures.error_figure(findings, check)), caption)
    if len(findings.checks) > _MOST_CHECKS_DRAWN:
        yield note(f"Only the first {_MOST_CHECKS_DRAWN} sets of data are drawn.")


def _details(findings: Findings, command: str) -> Iterator[str]:
    if findings.readings:
        files = reading_lines(findings.readings)
        yield folded("How the files were read", (element("h3", f) + bullets(x) for f, x in files))
    yield folded("All data against the simulation", _simulations(findings))
    yield folded("The model in full", _model(findings))
    yield folded("Correlations of the residuals", _correlations(findings))
    if evidence := "".join(_evidence(findings)):
        yield folded("Why this order", [evidence])
    if command:
        yield folded("The command", [element("pre", command)])
    yield _writing.made_by()


def _simulations(findings: Findings) -> Iterator[str]:
    yield note("A fit is 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) %, where ŷ is simulated from the inputs.")
    for check in findings.checks[:_MOST_CHECKS_DRAWN]:
        caption = f"The outputs and their simulation on {check.title}."
        if len(check.validation._data.y) > 1:
            caption += " The experiments stand side by side, between dotted lines."
        if max(findings.model.static_gain.shape) > MOST_CURVES:
            caption += f" At most {MOST_CURVES} inputs and outputs each are drawn."
        yield picture(as_svg(_figures.simulation_figure(findings, [check])), caption)
        if (part := _figures.close_up(check)) is not None:
            figure = _figures.simulation_figure(findings, [part])
            yield picture(as_svg(figure), "The most excited segment of the plot above.")


def _model(findings: Findings) -> Iterator[str]:
    model = findings.model
    yield printed(model)
    if (plant := getattr(model._estimate, "model", None)) is None:
        return
    inputs, outputs = model.input_names, model.output_names
    equations = "x[t+1] = A x[t]\ny[t]   = C x[t] + output offset"
    if inputs:
        equations = (
            "v[t]   = u[t − dead time] − input offset\n"
            "x[t+1] = A x[t] + B v[t]\n"
            "y[t]   = C x[t] + D v[t] + output offset"
        )
    yield element("pre", equations)
    levels = zip(inputs + outputs, np.r_[plant.input_offset, plant.output_offset], strict=True)
    yield table(["channel", "offset"], [(findings.label(name), f"{x:.6g}") for name, x in levels])
    yield from _writing.matrices(plant, inputs, outputs)


def _correlations(findings: Findings) -> Iterator[str]:
    caption = "With a right model and white noise, 99 % of the correlations lie in the band."
    for index, check in enumerate(findings.checks):
        yield element("h3", f"On {check.title}") + table(*residual_tests(check.validation))
        if index < _MOST_CHECKS_DRAWN:
            yield _grid(findings, _figures.correlation_figure(check), caption)


def _evidence(findings: Findings) -> Iterator[str]:
    if (form := getattr(findings.model, "form_evidence", None)) is not None:
        yield printed(form)
    if (evidence := getattr(findings.model, "order_evidence", None)) is None:
        return
    yield element("p", f"Order {evidence.order} was chosen: {evidence.rule}.")
    rows = [
        [
            f"{order} (chosen)" if order == evidence.order else order,
            percent(evidence.estimation_fit[index]),
            percent(evidence.held_back_fit[index]),
            f"{evidence.bic[index]:.0f}",
            "white" if evidence.is_white[index] else "coloured",
        ]
        for index, order in enumerate(evidence.orders)
    ]
    yield table(["order", "corrected fit", "held-back fit", "BIC", "residuals"], rows)
    caption = (
        "The misfit of the corrected outputs at each order. For this choice, samples are held "
        "back from within the estimation data, so the fits differ from those above."
    )
    yield picture(as_svg(single_figure(evidence.plot)), caption, wide=False)
