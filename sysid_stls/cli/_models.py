"""What the commands that make or apply a model share: loading, checking and presenting it."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import sysid_stls as st
from sysid_stls._errors import DataWarning, InputError, errors_about, warn
from sysid_stls.cli import _experiments
from sysid_stls.cli._command import attributes
from sysid_stls.cli._experiments import Experiment, as_frames
from sysid_stls.cli._outputs import write_figure
from sysid_stls.cli._parser import InputFile, Parser

if TYPE_CHECKING:
    from sysid_stls.report._findings import Check, Findings

ASSUMPTIONS = (
    *("offset", "initial_state", "input_at_rest"),
    *("disturbance", "nc", "nd", "random_walk", "robust"),
)
_MOST_COLUMNS_DRAWN = 3


def add_assumptions(parser: Parser, structure: str) -> Callable[..., Any]:
    """Add the options of `ASSUMPTIONS`, and return the function that adds more to their group."""
    either = argparse.BooleanOptionalAction
    about = f"Left out, these are settled from the data, unless {structure} is given."
    settled = parser.add_argument_group("assumptions", about).add_argument
    settled("--no-offset", dest="offset", action="store_false", default=None, help="fit no offsets")
    settled("--offset", choices=("each",), help="give each file its own output level")
    about = "zero: each file starts from rest, as a step test does"
    settled("--initial-state", choices=("estimate", "zero"), help=about)
    about = "each input's level before the record"
    settled("--input-at-rest", type=float, nargs="+", metavar="LEVEL", help=about)
    about = "what the outputs hold besides the response to the inputs"
    settled("--disturbance", choices=("white", "drift", "box-jenkins", "innovations"), help=about)
    for flag, part in ("--nc", "numerator"), ("--nd", "denominator"):
        settled(flag, type=int, metavar="N", help=f"the degree of a box-jenkins {part}")
    settled("--random-walk", action=either, help="whether a box-jenkins disturbance integrates")
    settled("--robust", action=either, help="leave out outliers and clipped readings")
    return settled


def add_validation(parser: Parser) -> None:
    """Add the options that keep data out of the fit."""
    add = parser.add_argument_group("validation").add_argument
    about = "keep this much at the end of each file out of the fit, as in 0.3 or 30%%"
    add("--hold-back", type=_experiments.share, metavar="SHARE", help=about)
    files: dict[str, Any] = {"type": InputFile, "nargs": "+", "action": "extend", "metavar": "FILE"}
    add("--validate", **files, default=[], help="other files")


def by_use(
    experiments: Sequence[Experiment], args: argparse.Namespace
) -> dict[str, Sequence[Experiment]]:
    """Return the experiments of the files, and then of ``--validate``, under their use."""
    _experiments.check_alike(experiments)
    own = experiments[: len(args.files)]
    parts: dict[str, Sequence[Experiment]] = {"estimation": own}
    if args.hold_back:
        pairs = [_experiments.hold_back(each, args.hold_back) for each in own]
        parts["estimation"], parts["held-back"] = zip(*pairs, strict=True)
    return parts | {"validation": experiments[len(own) :]}


def load_model(path: str, *, of_any_kind: bool = False) -> Any:
    """Read a saved model: an identified one, or the `StateSpace` that `reduce` saves."""
    if path == "-":
        raise InputError("a saved model cannot be piped in; give its file's name.")
    model = st.load(path)
    if isinstance(model, st.SavedSystem):
        return model._model
    if isinstance(model, st.FrequencyFitResult):
        return model._whole_model
    model = model._identified if isinstance(model, st.SubspaceResult) else model
    if not (of_any_kind or isinstance(model, st.IdentificationResult)):
        raise InputError(
            f"{path} holds a {type(model).__name__}, and this command needs a state-space model. "
            "Use 'simulate', or open it in Python with st.load."
        )
    return model


def takes_stamps(model: Any) -> bool:
    """Whether a model is in continuous time, and so serves at any time stamps."""
    return isinstance(model, st.ProcessModelResult | st.GreyBoxResult) and bool(model.dt)


def check_on(
    model: Any,
    experiments: Sequence[Experiment],
    use: str,
    initial_state: str = "estimate",
) -> Check:
    """Validate a model on experiments that serve for `use`."""
    from sysid_stls.report._findings import Check

    first = experiments[0]
    title = first.file if use == "validation" else f"{use} data"
    u, y = as_frames(experiments, model.input_names, model.output_names)
    with errors_about(title):
        if use == "estimation":
            validation = model._own_validation()
        else:
            stamps = _experiments.stamps_option(experiments) if takes_stamps(model) else {}
            validation = model.validate(u, y, initial_state=initial_state, **stamps)
    # Stamps that count from 1970 would leave no digits for the axis.
    has_own_axis = len(experiments) == 1 and first.has_time == bool(model.dt)
    start = first.time[0] if has_own_axis and abs(first.time[0]) < 1e8 else 0
    return Check(use, title, validation, float(start))


def check_each(
    model: Any, parts: Mapping[str, Sequence[Experiment]], initial_state: str
) -> list[Check]:
    """Validate on each set of data. One that fails must not cost the user the model."""
    sets = [(use, experiments) for use, experiments in parts.items() if use != "validation"]
    checks = []
    for use, experiments in sets + [("validation", [each]) for each in parts["validation"]]:
        start = "estimate" if use == "held-back" else initial_state
        try:
            checks.append(check_on(model, experiments, use, start))
        except InputError as error:
            warn(f"The model could not be checked on {error}", DataWarning)
    return checks


def gather(
    model: Any,
    parts: Mapping[str, Sequence[Experiment]],
    checks: Sequence[Check],
) -> Findings:
    """Return the findings; `parts` holds the experiments under their use."""
    from sysid_stls.report._findings import Findings

    first = next(iter(parts.values()))[0]
    names, units = model.input_names + model.output_names, first.inputs.units + first.outputs.units
    readings = [each.describe(use) for use, experiments in parts.items() for each in experiments]
    time_unit = first.reading["time_unit"] if model.dt else None
    return Findings(model, readings, checks, dict(zip(names, units, strict=True)), time_unit)


def present(findings: Findings, args: argparse.Namespace) -> None:
    """Write the files of ``--report`` and ``--plot``."""
    if "--report" in args.staged:
        from sysid_stls.report._model_report import write_report

        write_report(args.staged["--report"], findings, args.warnings, args.command_line)
    if "--plot" in args.staged:
        from sysid_stls.report._figures import simulation_figure

        if not findings.checks:
            raise InputError("--plot: the model cannot be simulated; pass --stable.")
        drawn = findings.checks[:_MOST_COLUMNS_DRAWN]
        write_figure(args, lambda _: simulation_figure(findings, drawn))


def check_data(check: Check) -> dict[str, Any]:
    """Return a check for ``--json``."""
    labels = {"kind": "simulation", "data": check.use}
    file = {"file": check.title} if check.use == "validation" else {}
    results = attributes(check.validation, "fit", "is_white", "is_independent", "verdict")
    results |= attributes(check.validation, "prediction_fit", "persistence_fit")
    return labels | file | results


def reading_text(readings: Sequence[Mapping[str, Any]]) -> str:
    """Return how the files were read and used."""
    from sysid_stls.report._findings import reading_lines

    return "\n".join("\n  ".join([file, *lines]) for file, lines in reading_lines(readings))


def verdict_text(findings: Findings) -> str:
    """Return what each check says."""
    return "\n".join(f"On {check.title}: {check.validation.verdict}" for check in findings.checks)
