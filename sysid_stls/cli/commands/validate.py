"""Test a saved model on other files.

The model is simulated from each file's inputs. The fit compares that with the file's outputs, and
the residuals are tested for whiteness and for independence of the inputs.
"""

from __future__ import annotations

import argparse

from sysid_stls._errors import InputError
from sysid_stls._tables import text_table
from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import PROGRAM, Outcome, attributes, paragraphs
from sysid_stls.cli._parser import Parser

EXAMPLES = (
    f"{PROGRAM} validate model.json monday.csv tuesday.csv --report check.html",
    f"{PROGRAM} validate model.json other.xlsx --inputs Q --outputs T --plot check.png",
)


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_input("model", "a model that 'identify' or 'process' saved", metavar="MODEL")
    parser.add_input("files", "data files, or - for standard input", nargs="+")
    for side in ("inputs", "outputs"):
        parser.add_columns_option(f"--{side}", "default: the model's names", required=False)
    about = "start from the state that fits each file best, or from rest (default: estimate)"
    parser.add_argument(
        "--initial-state", choices=("estimate", "zero"), default="estimate", help=about
    )
    parser.add_presentation_options()
    parser.add_experiment_options()


def run(args: argparse.Namespace) -> Outcome:
    """Validate the model on each file."""
    model = _models.load_model(args.model, of_any_kind=True)
    if not hasattr(model, "validate"):
        raise InputError(
            f"{args.model} is a reduced or plain model, without the offsets and the noise that "
            "validation needs. Use 'simulate', or refit it with 'identify --init'."
        )
    _experiments.check_files(args.files)
    names = model.input_names, model.output_names
    stamped = _models.takes_stamps(model)
    files = [_experiments.read_experiment(p, args, *names, stamped=stamped) for p in args.files]
    if not stamped:
        _experiments.common_period(files, model.dt)
    checks = [_models.check_on(model, [one], "validation", args.initial_state) for one in files]
    findings = _models.gather(model, {"validation": files}, checks)
    _models.present(findings, args)
    text = paragraphs(
        _models.reading_text(findings.readings),
        f"{args.model}: {findings.headline()}",
        text_table(*findings.fits()),
        _models.verdict_text(findings),
    )
    data = {
        "model": args.model,
        "reading": findings.readings,
        "inputs": model.input_names,
        "outputs": model.output_names,
        **attributes(model, "order", "dt"),
        "time_unit": findings.time_unit,
        "fits": [_models.check_data(check) for check in checks],
    }
    return Outcome(text, data)
