"""Identify a state-space model from the columns of one or more files.

Each file is one experiment on the same plant. Without --order the order is chosen, and without
--inputs the outputs are a free response. Empty cells and skipped time stamps are missing samples.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import sysid_stls as st
from sysid_stls._errors import InputError, option
from sysid_stls._lazy import np
from sysid_stls._tables import text_table
from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes, paragraphs
from sysid_stls.cli._experiments import Experiment
from sysid_stls.cli._parser import InputFile, Parser, noise_options

if TYPE_CHECKING:
    from sysid_stls.report._findings import Findings

EXAMPLES = (
    f"{PROGRAM} identify log.csv --inputs heater --outputs temperature --report model.html",
    f"{PROGRAM} identify log.csv --inputs 1,2 --outputs 3,4 --hold-back 30% --save model.json",
    f"{PROGRAM} identify a.csv b.csv --inputs u --outputs y --delay auto --validate c.csv",
    f"{PROGRAM} identify step.xlsx --inputs volts --outputs speed --order 2 --initial-state zero",
    f"{PROGRAM} identify ringdown.csv --outputs angle --start 1.5 --json",
)

_PASSED_ON = ("max_order", "feedthrough", "stable", "progress", *_models.ASSUMPTIONS)
_REPORTED = (
    *("order", "dt", "A", "B", "C", "D", "delay", "input_offset", "output_offset"),
    *("initial_states", "stable", "poles", "poles_stderr", "static_gain", "static_gain_stderr"),
    *("slope", "slope_stderr", "disturbance", "choices", "outliers", "clipped"),
)
_EVIDENCE = ("orders", "estimation_fit", "held_back_fit", "bic", "is_white", "rule")


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    parser.add_input("files", "data files, or - for standard input", nargs="+")
    parser.add_columns_option("--inputs", "the inputs (default: none)", required=False)
    parser.add_columns_option("--outputs", "the outputs")
    parser.add_output("--save", "JSON", "write the model, for validate, simulate and export")
    parser.add_presentation_options()
    either = argparse.BooleanOptionalAction
    add("--progress", action=either, help="on standard error (default: if that is a terminal)")
    add = parser.add_argument_group("model").add_argument
    add("--order", type=int, metavar="N", help="states, without dead times (default: chosen)")
    add("--max-order", type=int, default=20, metavar="N", help="the most to try (default: 20)")
    add("--delay", nargs="+", metavar="SAMPLES", help="dead time of all inputs or of each, or auto")
    settled = _models.add_assumptions(parser, "--order")
    settled("--feedthrough", action=either, help="fit D, or hold it at 0")
    add("--stable", action=either, help="enforce or ignore stability (default: prefer it)")
    add("--init", type=InputFile, metavar="MODEL", help="a saved model to refine")
    _models.add_validation(parser)
    parser.add_noise_options()
    parser.add_experiment_options()


def run(args: argparse.Namespace) -> Outcome:
    """Identify the model, check it, and write what was asked for."""
    from sysid_stls.io._model_file import check_name

    options = _options(args)
    if args.save is not None:
        check_name(args.save)
    if args.init is not None:
        options["init"] = _models.load_model(args.init)
    parts, dt = _read(args)
    _announce(args, "identifying")
    first = parts["estimation"][0]
    u, y = _experiments.as_frames(parts["estimation"], first.inputs.names, first.outputs.names)
    model = st.identify(u, y, args.order, dt=dt, **options)
    _announce(args, "checking the model")
    checks = _models.check_each(model, parts, args.initial_state or "estimate")
    findings = _models.gather(model, parts, checks)
    if args.staged:
        _announce(args, "writing")
    _models.present(findings, args)
    if "--save" in args.staged:
        model.save(args.staged["--save"])
    return Outcome(_as_text(findings), _as_data(findings))


def _announce(args: argparse.Namespace, stage: str) -> None:
    if sys.stderr.isatty() if args.progress is None else args.progress:
        print(f"{stage} ...", file=sys.stderr, flush=True)


def _options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `identify`."""
    options = attributes(args, *_PASSED_ON) | noise_options(args)
    for name in () if args.inputs else ("delay", "input_noise"):
        if getattr(args, name) is not None:
            raise InputError(f"{option(name)} needs --inputs; name them.")
    words = ",".join(args.delay or ["0"]).split(",")
    if words == ["auto"]:
        return options | {"delay": "auto"}
    if not all(word.strip().isdecimal() and len(word) < 10 for word in words):
        raise InputError(f"--delay is {' '.join(args.delay)}; give whole samples, or auto.")
    return options | {"delay": [int(word) for word in words] if words[1:] else int(words[0])}


def _read(args: argparse.Namespace) -> tuple[dict[str, Sequence[Experiment]], float | None]:
    """Return the experiments under their use, and their period."""
    files, experiments = [*args.files, *args.validate], []
    _experiments.check_files(files)
    for path in files:
        _announce(args, f"reading {path}")
        experiments.append(_experiments.read_experiment(path, args))
    return _models.by_use(experiments, args), _experiments.common_period(experiments)


def _as_text(findings: Findings) -> str:
    model, evidence = findings.model, findings.model.order_evidence
    lines = [
        findings.headline(),
        f"Cost {model.cost:.6g} after {model.iterations} iterations ({model.message}).",
        "" if evidence is None else f"The order was chosen: {evidence.rule}.",
        *model.choices,
        findings.dead_times(),
    ]
    return paragraphs(
        _models.reading_text(findings.readings),
        "\n".join(filter(None, lines)),
        text_table(*findings.fits()),
        text_table(*findings.gains()) if model.input_names else "",
        text_table(*findings.poles()),
        _models.verdict_text(findings),
    )


def _as_data(findings: Findings) -> dict[str, Any]:
    model, evidence = findings.model, findings.model.order_evidence
    own = {"kind": "simulation", "data": "estimation"}
    fits = [_models.check_data(check) for check in findings.checks]
    if fits and fits[0]["data"] == "estimation":
        own = fits.pop(0)
    return {
        "reading": findings.readings,
        "inputs": model.input_names,
        "outputs": model.output_names,
        "time_unit": findings.time_unit,
        **attributes(model, *_REPORTED, *CONVERGENCE),
        **_pole_data(model),
        **_noise_data(model),
        "fits": [own | {"fit": model.fit}, *fits],
        "order_evidence": evidence and attributes(evidence, *_EVIDENCE),
    }


def _noise_data(model: st.IdentificationResult) -> dict[str, Any]:
    """Return any disturbance model, as the matrices from its innovations to the outputs."""
    if model._noise is None:
        return {}
    from sysid_stls.core.prediction._noise import noise_filter_of

    matrices = attributes(noise_filter_of(model._noise.form, model._estimate.model), *"ABCD")
    return attributes(model, "K", "innovation_covariance") | {"noise_system": matrices}


def _pole_data(model: st.IdentificationResult) -> dict[str, Any]:
    """Return each pole's time constant, natural frequency and damping, or NaN if it has none."""
    with np.errstate(all="ignore"):
        rates = np.log(model.poles) / (model.dt or 1)
        swings = np.where(rates.imag, np.abs(rates), np.nan)
        return {
            "time_constants": np.where(rates.real < 0, -1 / rates.real, np.nan),
            "natural_frequencies": swings / (2 * np.pi),
            "damping_ratios": -rates.real / swings,
        }
