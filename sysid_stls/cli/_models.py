"""What the commands that make or apply a model share: loading, checking and presenting it."""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import sysid_stls as st
from sysid_stls._errors import InputError, errors_about
from sysid_stls.cli._command import attributes
from sysid_stls.cli._experiments import Experiment, as_frames
from sysid_stls.cli._outputs import write_figure

if TYPE_CHECKING:
    from sysid_stls.report._findings import Check, Findings

_MOST_COLUMNS_DRAWN = 3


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


def check_on(
    model: st.IdentificationResult,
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
            validation = model.validate(u, y, initial_state=initial_state)
    # Stamps that count from 1970 would leave no digits for the axis.
    has_own_axis = len(experiments) == 1 and bool(first.reading["dt"]) == bool(model.dt)
    start = first.time[0] if has_own_axis and abs(first.time[0]) < 1e8 else 0
    return Check(use, title, validation, float(start))


def gather(
    model: st.IdentificationResult,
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
