"""Test a saved model on other files.

The model is simulated from each file's inputs. The fit compares that with the file's outputs, and
the residuals are tested for whiteness and for independence of the inputs.
"""

from __future__ import annotations

import argparse

from sysid_stls._errors import InputError
from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import PROGRAM, Outcome
from sysid_stls.cli._outputs import staged_outputs, written
from sysid_stls.cli._reading import add_columns_option

EXAMPLES = (
    f"{PROGRAM} validate model.json monday.csv tuesday.csv --report check.html",
    f"{PROGRAM} validate model.json other.xlsx --inputs Q --outputs T --plot check.png",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model that 'identify --save' wrote")
    add("files", nargs="+", metavar="FILE", help="data files, or - for standard input")
    for side in ("inputs", "outputs"):
        add_columns_option(parser, f"--{side}", "default: the model's names", required=False)
    add(
        "--initial-state",
        choices=("estimate", "zero"),
        default="estimate",
        help="start from the state that fits each file best, or from rest (default: estimate)",
    )
    _models.add_presentation_options(parser)
    _experiments.add_experiment_options(parser)


def run(args: argparse.Namespace) -> Outcome:
    """Validate the model on each file."""
    from sysid_stls._tables import text_table
    from sysid_stls.frontends.identification._result import IdentificationResult

    paths = {"--report": args.report, "--plot": args.plot}
    with staged_outputs(paths, inputs=[args.model, *args.files]) as staged:
        model = _models.load_model(args.model)
        if not isinstance(model, IdentificationResult):
            raise InputError(
                f"{args.model} is a reduced or plain model, without the offsets and the noise that "
                "validation needs. Use 'simulate', or refit it with 'identify --init'."
            )
        _experiments.check_files(args.files)
        names = model.input_names, model.output_names
        files = [_experiments.read_experiment(path, args, *names) for path in args.files]
        _experiments.common_period(files, model.dt)
        checks = [_models.check_on(model, [one], "validation", args.initial_state) for one in files]
        findings = _models.gather(model, {"validation": files}, checks)
        _models.present(findings, staged, args)
    text = _models.paragraphs(
        _models.reading_text(findings.readings),
        f"{args.model}: {findings.headline()}",
        text_table(*findings.fits()),
        _models.verdict_text(findings),
        "\n".join(written(paths)),
    )
    data = {
        "model": args.model,
        "reading": findings.readings,
        "inputs": model.input_names,
        "outputs": model.output_names,
        "order": model.order,
        "dt": model.dt,
        "time_unit": findings.time_unit,
        "fits": [_models.check_data(check) for check in checks],
    }
    return Outcome(text, data)
