"""Fit a gain, time constants and a dead time to a step test, and tune a controller.

Each file is one experiment, and its time stamps may be uneven. Without --lags the simplest adequate
form is chosen. The controller follows the SIMC rules, for each input and output that interact.
"""

from __future__ import annotations

import argparse
from contextlib import suppress
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import sysid_stls as st
from sysid_stls._errors import DataWarning, InputError, warn
from sysid_stls._lazy import np
from sysid_stls._tables import text_table
from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes, paragraphs
from sysid_stls.cli._parser import Parser, noise_options

if TYPE_CHECKING:
    from sysid_stls.report._findings import Findings

EXAMPLES = (
    f"{PROGRAM} process step.csv --inputs valve --outputs level --report loop.html",
    f"{PROGRAM} process step.csv --inputs Q --outputs T --lags 2 --kind PID --closed-loop-time 30",
    f"{PROGRAM} process log.csv --inputs 1 --outputs 2 --fixed gain=0.7 --bounds dead_time=0:20",
)

_FORM = ("lags", "dead_time", "zero", "integrator", "underdamped")
_PARAMETERS = ("gain", "time_constants", "dead_time", "damping", "zero_time_constant")
_EVIDENCE = ("pairs", "forms", "fit", "chi_square", "is_white", "is_chosen", "rule")


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_input("files", "data files, or - for standard input", nargs="+")
    parser.add_columns_option("--inputs", "the inputs")
    parser.add_columns_option("--outputs", "the outputs")
    parser.add_output("--save", "JSON", "write the model, for validate, simulate and export")
    parser.add_presentation_options()
    add, either = parser.add_argument_group("model").add_argument, argparse.BooleanOptionalAction
    add("--lags", type=int, metavar="N", help="from 0 to 3 (default: chosen, with the other terms)")
    add("--dead-time", type=float, default=True, metavar="TIME", help="hold it (default: fitted)")
    add("--no-dead-time", dest="dead_time", action="store_false", help="fit none")
    add("--zero", action=either, help="a lead, or an inverse response")
    add("--integrator", action=either, help="the output ramps, as a level does")
    add("--underdamped", action=either, help="the first two lags oscillate")
    named: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    about = "gain, tau1, tau2, tau3, damping, zero_time_constant or dead_time"
    add("--fixed", type=_value, metavar="NAME=VALUE", help=about, **named)
    add("--bounds", type=_interval, metavar="NAME=LOW:HIGH", help="either may be empty", **named)
    add = parser.add_argument_group("controller").add_argument
    add("--kind", type=str.upper, choices=("PI", "PID"), default="PI", help="default: PI")
    add("--form", choices=("ideal", "series"), default="ideal", help="of a PID (default: ideal)")
    about = "longer is slower and more robust (default: the effective dead time)"
    add("--closed-loop-time", type=_positive, metavar="TIME", help=about)
    about = "its sampling period (default: negligible)"
    add("--controller-period", type=_positive, metavar="TIME", help=about)
    _models.add_assumptions(parser, "--lags")
    _models.add_validation(parser)
    parser.add_noise_options()
    parser.add_experiment_options()


def _value(word: str) -> tuple[str, float]:
    name, _, value = word.partition("=")
    with suppress(ValueError):
        return name.replace("-", "_"), float(value)
    raise argparse.ArgumentTypeError(f"{word!r} is not like gain=0.7")


def _interval(word: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, edges = word.partition("=")
    with suppress(ValueError):
        if edges.count(":") == 1:
            return name.replace("-", "_"), tuple(float(x) if x else None for x in edges.split(":"))
    raise argparse.ArgumentTypeError(f"{word!r} is not like dead_time=0:20")


def _positive(word: str) -> float:
    with suppress(ValueError):
        if 0 < float(word) < float("inf"):
            return float(word)
    raise argparse.ArgumentTypeError(f"{word!r} is not a positive number")


def run(args: argparse.Namespace) -> Outcome:
    """Fit the model, check it, tune its loops, and write what was asked for."""
    from sysid_stls.io._model_file import check_name

    if args.save is not None:
        check_name(args.save)
    _experiments.check_files(paths := [*args.files, *args.validate])
    files = [_experiments.read_experiment(path, args, stamped=True) for path in paths]
    parts = _models.by_use(files, args)
    first, own = files[0], parts["estimation"]
    timing = _experiments.stamps_option(own) or {"dt": _experiments.common_period(files)}
    units = dict(zip(first.names, first.inputs.units + first.outputs.units, strict=True))
    model = st.process_model(
        *_experiments.as_frames(own, first.inputs.names, first.outputs.names),
        **attributes(args, *_FORM, *_models.ASSUMPTIONS) | noise_options(args) | timing,
        fixed=dict(args.fixed),
        bounds=dict(args.bounds),
        units=units | {"time": first.reading["time_unit"]},
    )
    checks = _models.check_each(model, parts, args.initial_state or "estimate")
    findings = replace(_models.gather(model, parts, checks), controllers=_tuned(model, args))
    _models.present(findings, args)
    if "--save" in args.staged:
        model.save(args.staged["--save"])
    return Outcome(_as_text(findings), _as_data(findings))


def _tuned(model: st.ProcessModelResult, args: argparse.Namespace) -> list[st.PIDSettings]:
    """Tune each loop. One that cannot be tuned must not cost the user the model."""
    options, found = attributes(args, "closed_loop_time", "kind", "form"), []
    for output, source in model._loops:
        try:
            found.append(
                model.pid(**options, dt=args.controller_period, input=source, output=output)
            )
        except InputError as error:
            warn(str(error), DataWarning)
    return found


def _as_text(findings: Findings) -> str:
    model, is_single = findings.model, findings.model.static_gain.size == 1
    return paragraphs(
        _models.reading_text(findings.readings),
        str(replace(model, warnings=())).replace(model._PADE_NOTE, "").rstrip(),
        str(model.form_evidence or ""),
        text_table(*findings.fits()) if findings.checks[1:] else "",
        _models.verdict_text(findings),
        *(f"{each._pair}\n" * (not is_single) + str(each) for each in findings.controllers),
    )


def _as_data(findings: Findings) -> dict[str, Any]:
    model, shape = findings.model, findings.model.static_gain.shape
    parameters = attributes(model, *_PARAMETERS, *(f"{name}_stderr" for name in _PARAMETERS))
    parameters |= attributes(model, "form", "integrator")
    settings = [field.name for field in fields(st.PIDSettings) if not field.name.startswith("_")]
    return {
        "reading": findings.readings,
        "inputs": model.input_names,
        "outputs": model.output_names,
        "time_unit": findings.time_unit,
        **{
            name: np.reshape(value, (*shape, np.shape(value)[-1]) if "constants" in name else shape)
            for name, value in parameters.items()
        },
        **attributes(model, "dt", "input_offset", "output_offset", "disturbance", "choices"),
        **attributes(model, "outliers", "clipped", *CONVERGENCE),
        "fits": [_models.check_data(check) for check in findings.checks],
        "form_evidence": model.form_evidence and attributes(model.form_evidence, *_EVIDENCE),
        "pid": [
            dict(zip(("input", "output"), each._names, strict=True)) | attributes(each, *settings)
            for each in findings.controllers
        ],
    }
