"""Simulate a saved model on the inputs in a file.

The result is a CSV table of time, the inputs and the simulated outputs, with the model's offsets
and dead times. It goes to standard output unless --table is given.
"""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING, Any

from sysid_stls._errors import DataWarning, InputError, warn
from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import PROGRAM, Outcome
from sysid_stls.cli._experiments import Experiment
from sysid_stls.cli._outputs import add_plot_option, staged_outputs, write_csv, written
from sysid_stls.cli._reading import Signals, add_columns_option

if TYPE_CHECKING:
    from sysid_stls._checks import Array
    from sysid_stls.frontends.identification._result import IdentificationResult
    from sysid_stls.lti._state_space import StateSpace

EXAMPLES = (
    f"{PROGRAM} simulate model.json plan.csv --initial-state steady --table response.csv",
    f"{PROGRAM} simulate model.json log.csv --inputs Q --plot response.png > response.csv",
    f"{PROGRAM} simulate ringdown.json --samples 500",
)

_MOST_SAMPLES = 10_000_000
_STARTS = {
    "fitted": "the state fitted to the estimation data",
    "zero": "rest at the offsets",
    "steady": "rest at the first input",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("model", metavar="MODEL", help="a saved model")
    add("file", nargs="?", metavar="FILE", help="a data file, or - for standard input")
    add_columns_option(parser, "--inputs", "default: the model's names", required=False)
    add("--samples", type=int, metavar="N", help="in place of FILE, for a model without inputs")
    starts = "; ".join(f"{name}: {meaning}" for name, meaning in _STARTS.items())
    add("--initial-state", choices=tuple(_STARTS), help=f"{starts} (default: fitted)")
    add("--table", metavar="CSV", help="write the table to a file")
    add_plot_option(parser, "outputs and inputs")
    _experiments.add_experiment_options(parser)


def run(args: argparse.Namespace) -> Outcome:
    """Simulate the model."""
    import numpy as np

    from sysid_stls._errors import count
    from sysid_stls.lti._state_space import StateSpace
    from sysid_stls.plotting._axes import time_label

    paths = {"--table": args.table, "--plot": args.plot}
    with staged_outputs(paths, inputs=[args.model, *filter(None, [args.file])]) as staged:
        model = _models.load_model(args.model)
        if isinstance(model, StateSpace):
            given, outputs, y, start = _simulate_plain(model, args)
        else:
            given, outputs, y, start = _simulate_identified(model, args)
        dt, unit = given.reading["dt"] or model.dt or None, given.reading["time_unit"]
        time = given.time if given.reading["dt"] else given.time * (dt or 1)
        header = [time_label(dt, unit), *given.inputs.names, *outputs]
        table = np.column_stack([time, given.inputs.values, y])
        if "--table" in staged:
            write_csv(staged["--table"], header, table)
        if "--plot" in staged:
            from sysid_stls.plotting._figures import house_style, save_picture, table_figure

            with house_style():
                save_picture(table_figure(header, table, len(outputs)), staged["--plot"])
    readings = [given.describe("input")] if args.file else []
    lines = [f"Simulated {count(len(y), 'sample')} from {_STARTS[start]}.", *written(paths)]
    text = _models.paragraphs(_models.reading_text(readings), "\n".join(lines))
    if not (args.json or args.table):
        print(text, file=sys.stderr)
        write_csv(sys.stdout, header, table)
        text = ""
    data: dict[str, Any] = {"model": args.model, "reading": readings, "initial_state": start}
    data |= {"inputs": given.inputs.names, "outputs": outputs, "dt": dt, "time_unit": unit}
    return Outcome(text, data | {"time": time, "y_simulated": y})


def _read(args: argparse.Namespace, inputs: tuple[str, ...], dt: float | None) -> Experiment:
    """Return the file's inputs, or ``--samples`` rows of none."""
    import numpy as np

    if args.file is not None and args.samples is None:
        given = _experiments.read_experiment(args.file, args, inputs)
        _experiments.common_period([given], dt)
        return given
    if inputs:
        raise InputError(f"the model needs {', '.join(inputs)}; give a FILE, and no --samples.")
    if args.file is not None or not 0 < (args.samples or 0) <= _MOST_SAMPLES:
        raise InputError(
            f"the model has no inputs; give a FILE or else --samples, from 1 to {_MOST_SAMPLES:,}."
        )
    none = Signals([], [], np.zeros((args.samples, 0)))
    return Experiment({"dt": None, "time_unit": None}, np.arange(args.samples), none, none)


def _simulate_identified(
    model: IdentificationResult, args: argparse.Namespace
) -> tuple[Experiment, list[str], Array, str]:
    given, start = _read(args, model.input_names, model.dt), args.initial_state or "fitted"
    u = given.inputs.values
    y = model.simulate(u if model.input_names else len(u), initial_state=start)
    return given, list(model.output_names), y.reshape(len(u), -1), start


def _simulate_plain(
    model: StateSpace, args: argparse.Namespace
) -> tuple[Experiment, list[str], Array, str]:
    """Simulate a reduced model, which has no offsets and may be in continuous time."""
    import numpy as np

    from sysid_stls.linalg._recursion import simulate
    from sysid_stls.lti._zero_order_hold import sampled

    if args.initial_state == "fitted":
        raise InputError(f"{args.model} has no fitted state; pass --initial-state zero or steady.")
    inputs = model.inputs or tuple(f"u[{index}]" for index in range(model.D.shape[1]))
    outputs = model.outputs or tuple(f"y[{index}]" for index in range(len(model.D)))
    given, start = _read(args, inputs, model.dt or None), args.initial_state or "zero"
    A, B, u = model.A, model.B, given.inputs.values
    if np.isnan(u).any():
        raise InputError(f"{given.file} has gaps in the inputs; fill them, or pass --resample.")
    if not model.is_discrete:
        if given.reading["dt"] is None:
            raise InputError(
                f"{args.model} is in continuous time, so it needs a period; pass --dt."
            )
        A, B = sampled(A, B, given.reading["dt"])
    state = np.linalg.lstsq(np.eye(len(A)) - A, B @ u[0])[0] * (start == "steady")
    with np.errstate(over="ignore", invalid="ignore"):
        y = simulate(A, B, model.C, model.D, u, state)
    if not np.isfinite(y).all():
        raise InputError("the model is unstable and overflows; simulate fewer samples with --stop.")
    warn(f"{args.model} has no offsets: its inputs and outputs are deviations.", DataWarning)
    return given, list(outputs), y, start
