"""The HTML report of an identified model."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from sysid_stls import __version__
from sysid_stls._checks import Array
from sysid_stls._errors import InputError, collected_warnings
from sysid_stls._tables import percent
from sysid_stls.frontends.identification._n4sid import n4sid
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.lti._dead_time import delayed
from sysid_stls.plotting._figures import MOST_CURVES, as_svg, house_style, single_figure
from sysid_stls.report import _figures
from sysid_stls.report._findings import Findings, reading_lines, residual_tests
from sysid_stls.report._html import bullets, element, folded, page, picture, table

_MOST_CHECKS_DRAWN = 6
_SUBSPACE_SAMPLES = 20_000


def model_report(findings: Findings, warnings: Sequence[str], command: str) -> str:
    """Return one self-contained page."""
    model = findings.model
    outputs, inputs = ", ".join(model.output_names), ", ".join(model.input_names)
    sections = {
        "Summary": _summary(findings),
        "Warnings": [bullets(warnings, "warnings") if warnings else element("p", "None.")],
        "What was read": _reading(findings),
        "Model": _model(findings),
        "Poles": _poles(findings),
        "Data against simulation": _simulations(findings),
        "Bode and step plots": _responses(findings),
        "Residual tests": _residuals(findings),
        "Evidence for the order": _order(model),
        "Command": [element("pre", command), element("p", f"Made by sysid-stls {__version__}.")],
    }
    with house_style():  # the sections are generators, and draw as the page reads them
        return page(
            f"{outputs} from {inputs}" if inputs else f"Free response of {outputs}", sections
        )


def _summary(findings: Findings) -> Iterator[str]:
    yield element("p", f"{findings.headline()}. {findings.dead_times()}")
    yield table(*findings.fits())
    for check in findings.checks:
        yield element("p", f"On {check.title}: {check.validation.verdict}")
    note = (
        "A fit is 100 (1 − ‖y − ŷ‖ / ‖y − mean y‖) %, where ŷ is simulated without feedback of y."
    )
    if all(check.use == "estimation" for check in findings.checks):
        note += " No data were held back, so the fit may flatter the model."
    yield element("p", note)


def _reading(findings: Findings) -> Iterator[str]:
    for file, lines in reading_lines(findings.readings):
        yield element("h3", file) + bullets(lines)


def _model(findings: Findings) -> Iterator[str]:
    model = findings.model
    inputs, outputs = model.input_names, model.output_names
    states = [f"x{index + 1}" for index in range(model.order)]
    if inputs:
        yield element(
            "pre",
            "v[t]   = u[t − dead time] − input offset\n"
            "x[t+1] = A x[t] + B v[t]\n"
            "y[t]   = C x[t] + D v[t] + output offset",
        )
        yield table(*findings.gains())
    else:
        yield element("pre", "x[t+1] = A x[t]\ny[t]   = C x[t] + output offset")
    channels = [
        *zip(inputs, ["input"] * len(inputs), model.input_offset, model.delay, strict=True),
        *((y, "output", level, "") for y, level in zip(outputs, model.output_offset, strict=True)),
    ]
    rows = [
        (findings.label(name), role, f"{level:.6g}", lag) for name, role, level, lag in channels
    ]
    yield table(["channel", "role", "offset", "dead time (samples)"], rows)
    yield element("p", _assumptions(model))
    labels = {"A": (states, states), "B": (states, inputs), "C": (outputs, states)}
    yield folded(
        "The matrices",
        (
            _matrix(name, getattr(model, name), *sides)
            for name, sides in (labels | {"D": (outputs, inputs)}).items()
            if sides[1]
        ),
    )


def _assumptions(model: IdentificationResult) -> str:
    assumed = model._assumptions
    noisy = "inputs and outputs" if assumed.input_noise.any() else "outputs"
    start = "started from rest" if assumed.from_rest else "had its initial state fitted"
    return (
        f"The fit allowed for noise on the {noisy}, and each experiment {start}. It ended at the "
        f"cost {model.cost:.6g} after {model.iterations} iterations ({model.message})."
    )


def _matrix(name: str, values: Array, rows: Sequence[str], columns: Sequence[str]) -> str:
    cells = [[label, *(f"{x:.10g}" for x in row)] for label, row in zip(rows, values, strict=True)]
    return table([name, *columns], cells)


def _poles(findings: Findings) -> Iterator[str]:
    yield table(*findings.poles())
    note = "Poles are in discrete time. The frequency is the natural one, in cycles."
    if findings.model.dt and not findings.time_unit:
        note += f" The unit of time is that of the period, {findings.model.dt:g}."
    yield element("p", note)


def _simulations(findings: Findings) -> Iterator[str]:
    for check in findings.checks[:_MOST_CHECKS_DRAWN]:
        caption = f"The outputs and their simulation on {check.title}."
        if len(check.validation._data.y) > 1:
            caption += " The experiments stand side by side, between dotted lines."
        if max(findings.model.D.shape) > MOST_CURVES:
            caption += f" At most {MOST_CURVES} inputs and outputs each are drawn."
        yield picture(as_svg(_figures.simulation_figure(findings, [check])), caption)
        if (part := _figures.close_up(check)) is not None:
            figure = _figures.simulation_figure(findings, [part])
            yield picture(as_svg(figure), "The most excited segment of the plot above.")
    if len(findings.checks) > _MOST_CHECKS_DRAWN:
        yield element("p", f"Only the first {_MOST_CHECKS_DRAWN} sets of data are drawn.")


def _grid(findings: Findings, figure: Figure, caption: str) -> str:
    outputs, inputs = findings.model.D.shape
    if outputs > _figures.MOST_OUTPUTS or inputs > _figures.MOST_INPUTS:
        caption += (
            f" At most the first {_figures.MOST_OUTPUTS} outputs and {_figures.MOST_INPUTS} inputs "
            "are drawn."
        )
    return picture(as_svg(figure), caption)


def _responses(findings: Findings) -> Iterator[str]:
    if not findings.model.input_names:
        yield element("p", "The model has no input, and so no frequency or step response.")
        return
    bands = "with 95 % bands. The bands assume that the order is right."
    yield _grid(findings, _figures.bode_figure(findings), f"The frequency response, {bands}")
    yield _grid(findings, _figures.step_figure(findings), f"The response to a unit step, {bands}")


def _residuals(findings: Findings) -> Iterator[str]:
    caption = (
        "Correlations of the residuals. With a right model and white noise, 99 % lie in the band."
    )
    for index, check in enumerate(findings.checks):
        yield element("h3", f"On {check.title}") + table(*residual_tests(check.validation))
        if index < _MOST_CHECKS_DRAWN:
            yield _grid(findings, _figures.residual_figure(check), caption)


def _order(model: IdentificationResult) -> Iterator[str]:
    if (evidence := model.order_evidence) is None:
        yield element("p", f"Order {model.order} was given. Leave out --order to compare orders.")
        yield from _singular_values(model)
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
    yield picture(as_svg(single_figure(evidence.plot)), caption)


def _singular_values(model: IdentificationResult) -> Iterator[str]:
    """Show what a subspace method makes of the order, where the data allow one."""
    data = model._data
    longest = max(range(len(data.y)), key=lambda index: len(data.y[index]))
    u = delayed(data.u[longest], model.delay, 0.0)
    rows = slice(skipped := model.delay.max(initial=0), skipped + _SUBSPACE_SAMPLES)
    try:
        with collected_warnings():  # they would be about N4SID's model, not this one
            subspace = n4sid(u[rows] if data.inputs else None, data.y[longest][rows], model.order)
    except InputError as error:
        yield element("p", f"N4SID gives no second opinion: {error}")
        return
    caption = "The singular values of N4SID. A gap after the n-th suggests order n."
    if subspace.singular_values.any():
        yield picture(as_svg(single_figure(subspace.plot)), caption)
