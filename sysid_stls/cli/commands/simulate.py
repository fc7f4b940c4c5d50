"""Simulate a saved model on the inputs in a file.

The result is a CSV table of time, the inputs and the simulated outputs, with the model's offsets
and dead times. It goes to standard output unless --table is given.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from sysid_stls._errors import DataWarning, InputError, count, warn
from sysid_stls._lazy import Array, np
from sysid_stls.cli import _experiments, _models
from sysid_stls.cli._command import PROGRAM, Outcome, paragraphs
from sysid_stls.cli._experiments import Experiment
from sysid_stls.cli._outputs import write_csv, write_figure
from sysid_stls.cli._parser import Parser
from sysid_stls.cli._reading import Signals

if TYPE_CHECKING:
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


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    parser.add_input("model", "a saved model", metavar="MODEL")
    parser.add_input(nargs="?")
    parser.add_columns_option("--inputs", "default: the model's names", required=False)
    add("--samples", type=int, metavar="N", help="in place of FILE, for a model without inputs")
    starts = "; ".join(f"{name}: {meaning}" for name, meaning in _STARTS.items())
    add("--initial-state", choices=tuple(_STARTS), help=f"{starts} (default: fitted)")
    parser.add_output("--table", "CSV", "write the table to a file")
    parser.add_plot_option("outputs and inputs")
    parser.add_experiment_options()


def run(args: argparse.Namespace) -> Outcome:
    """Simulate the model."""
    from sysid_stls.lti._state_space import StateSpace
    from sysid_stls.plotting._axes import time_label

    model = _models.load_model(args.model, of_any_kind=True)
    if isinstance(model, StateSpace):
        given, outputs, y, start = _simulate_plain(model, args)
    else:
        stamped, start = _models.takes_stamps(model), args.initial_state or "fitted"
        given = _read(args, model.input_names, model.dt, stamped=stamped)
        stamps = _experiments.stamps_option([given]) if stamped else {}
        u, outputs = given.inputs.values, list(model.output_names)
        y = model.simulate(u if model.input_names else len(u), initial_state=start, **stamps)
        y = y.reshape(len(u), -1)
    dt, unit = given.reading["dt"] or model.dt or None, given.reading["time_unit"]
    time = given.time if given.has_time else given.time * (dt or 1)
    header = [time_label(dt, unit), *given.inputs.names, *outputs]
    table = np.column_stack([time, given.inputs.values, y])
    if "--table" in args.staged:
        write_csv(args.staged["--table"], header, table)
    write_figure(args, lambda draw: draw.table_figure(header, table, len(outputs)))
    readings = [given.describe("input")] if args.file else []
    done = f"Simulated {count(len(y), 'sample')} from {_STARTS[start]}."
    text = paragraphs(_models.reading_text(readings), done)
    data: dict[str, Any] = {"model": args.model, "reading": readings, "initial_state": start}
    data |= {"inputs": given.inputs.names, "outputs": outputs, "dt": dt, "time_unit": unit}
    data |= {"time": time, "y_simulated": y}
    return Outcome(text, data, None if args.table else (header, table))


def _read(
    args: argparse.Namespace, inputs: tuple[str, ...], dt: float | None, *, stamped: bool = False
) -> Experiment:
    """Return the file's inputs, or ``--samples`` rows of none."""
    if args.file is not None and args.samples is None:
        given = _experiments.read_experiment(args.file, args, inputs, stamped=stamped)
        _experiments.common_period([given], None if stamped else dt)
        return given
    if inputs:
        raise InputError(f"the model needs {', '.join(inputs)}; give a FILE, and no --samples.")
    if args.file is not None or not 0 < (args.samples or 0) <= _MOST_SAMPLES:
        raise InputError(
            f"the model has no inputs; give a FILE or else --samples, from 1 to {_MOST_SAMPLES:,}."
        )
    none = Signals([], [], np.zeros((args.samples, 0)))
    return Experiment({"dt": None, "time_unit": None}, np.arange(args.samples), none, none)


def _simulate_plain(
    model: StateSpace, args: argparse.Namespace
) -> tuple[Experiment, list[str], Array, str]:
    """Simulate a reduced model, which has no offsets and may be in continuous time."""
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
