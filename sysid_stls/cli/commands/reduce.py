"""Reduce a state-space model to a lower order.

The model is a saved one, or the matrices A, B, C and optionally D, the mass E, and dt (or Ts), in a
.mat or .npz file. A second-order model has M, D, K, B and C. Matrix Market files are named after
their matrices, such as plate_A.mtx: give one of them, all of them, or their folder. Large sparse
matrices stay sparse. Without a dt the model is continuous. Unstable states are kept.
"""

from __future__ import annotations

import argparse
import codecs
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sysid_stls as st
from sysid_stls._errors import InputError, errors_about, option
from sysid_stls.cli._command import CONVERGENCE, PROGRAM, Outcome, attributes
from sysid_stls.cli._models import load_model
from sysid_stls.cli._outputs import checked_suffix, write_figure
from sysid_stls.cli._parser import Parser

if TYPE_CHECKING:
    from sysid_stls.lti._pencil import Pencil
    from sysid_stls.lti._state_space import StateSpace

EXAMPLES = (
    f"{PROGRAM} reduce plant.mat --order 10 --save small.mat --plot small.png",
    f"{PROGRAM} reduce model.json --tol 0.01 --save small.json",
    f"{PROGRAM} reduce plant.npz --order 6 --method balanced --match-gain",
    f"{PROGRAM} reduce plate_A.mtx --order 8 --band 0 50",
)

_H2_OPTIONS = ("horizon", "band", "input_weights", "output_weights", "max_iter")
_REPORTED = (
    *("order", "minimal_order", "unstable_order", "h2_error", "balanced_h2_error", "error_bound"),
    *("gain_error", "peak_error", "estimated", "horizon", "band", "singular_values", *CONVERGENCE),
)


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    parser.add_input(
        "file", "a .mat, .npz or Matrix Market file, or a saved model", metavar="MODEL"
    )
    parser.add_input("others", "the model's other Matrix Market files", nargs="*", default=())
    size = parser.add_mutually_exclusive_group(required=True).add_argument
    size("--order", type=int, metavar="N", help="the number of states of the result")
    size("--tol", type=float, help="or the relative error to allow: 0.01 is 1 %%")
    add(
        "--method",
        choices=("h2", "balanced"),
        default="h2",
        help="least H2 error, or balanced truncation, where --tol bounds the gain (default: h2)",
    )
    add("--match-gain", action="store_true", help="keep the static gain; balanced changes D for it")
    either = argparse.BooleanOptionalAction
    add("--progress", action=either, help="on standard error (default: if that is a terminal)")
    parser.add_output("--save", "FILE", "write the reduced model, as .mat, .npz or .json")
    parser.add_plot_option("singular values and gains")
    add = parser.add_argument_group("with --method h2").add_argument
    add("--horizon", type=float, help="count the error only so far: samples, or continuous time")
    about = "count the error only at these frequencies, in cycles per unit of time"
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help=about)
    for side in ("input", "output"):
        add(f"--{side}-weights", type=float, nargs="+", metavar="W", help=f"one for each {side}")
    add("--max-iter", type=int, metavar="N", help="the most iterations (default: 300)")
    add = parser.add_argument_group("reading matrices").add_argument
    add("--dt", type=float, help="the sampling period; 0 is continuous time, and -1 unknown")
    add("--variable", metavar="NAME", help="the struct that holds the model, if there are several")


def run(args: argparse.Namespace) -> Outcome:
    """Reduce the model."""
    from sysid_stls.io.formats._export import matlab_variables, write_matlab
    from sysid_stls.io.formats._matrices import write_npz

    _check_options(args)
    kind = checked_suffix("--save", args.save, ("mat", "npz", "json"))
    full, notes = _read(args)
    result = _reduce(full, args)
    if kind == "json":
        result.save(args.staged["--save"])
    elif kind == "mat":
        write_matlab(args.staged["--save"], matlab_variables(result._model))
    elif kind == "npz":
        write_npz(args.staged["--save"], result._model)
    write_figure(args, lambda draw: draw.pair_figure(result.plot_singular_values, result.plot))
    data = {"model": args.file, "method": args.method, "full_order": result._full_order}
    data |= {name: getattr(result, name, None) for name in _REPORTED}
    data |= attributes(result._model, *"ABCD", "dt", "inputs", "outputs")
    data["notes"] = [*result.notes, *notes]
    return Outcome("\n".join([str(result), *notes]), data)


def _check_options(args: argparse.Namespace) -> None:
    for name in _H2_OPTIONS if args.method == "balanced" else ():
        if getattr(args, name) is not None:
            raise InputError(f"{option(name)} needs --method h2; leave one out.")


def _read(args: argparse.Namespace) -> tuple[StateSpace | Pencil, list[str]]:
    """Return the model, and notes on how it was read."""
    from sysid_stls.io._source import read_bytes, source_name
    from sysid_stls.io.formats._arrays import load_variables
    from sysid_stls.io.formats._matrices import system_from
    from sysid_stls.io.formats._matrix_market import is_matrix_market, load_matrix_market
    from sysid_stls.lti._linear_system import as_system

    paths = [Path(name).expanduser() for name in (args.file, *args.others)]
    with errors_about(source_name(args.file)):
        content = b"" if args.others or paths[0].is_dir() else read_bytes(args.file)
        if not content or is_matrix_market(content):
            if args.file == "-":
                raise InputError("a Matrix Market file holds one matrix; give the files by name.")
            matrices, files = load_matrix_market(paths)
            read = ", ".join(f"{name} from {path.name}" for name, path in files.items())
            return system_from(matrices, args.dt, args.variable), [f"Read {read}."]
        if (variables := load_variables(content, keep_sparse=True)) is not None:
            return system_from(variables, args.dt, args.variable), []
        if not content.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{"):
            raise InputError("this is not a .mat, .npz or Matrix Market file, or a saved model.")
        if args.dt is not None or args.variable is not None:
            raise InputError("--dt and --variable do not apply to a saved model; leave them out.")
    saved = load_model(args.file)
    note = "The reduced model acts on deviations from the saved one's offsets, which it omits."
    has_offsets = any(any(getattr(saved, f"{side}_offset", ())) for side in ("input", "output"))
    return as_system(saved), [note] * has_offsets


def _reduce(
    full: StateSpace | Pencil, args: argparse.Namespace
) -> st.BalancedResult | st.ReductionResult:
    options: dict[str, Any] = attributes(args, "tol", "match_gain", "progress")
    if args.method == "balanced":
        return st.balanced_truncation(full, args.order, **options)
    given = attributes(args, *_H2_OPTIONS)
    options |= {name: value for name, value in given.items() if value is not None}
    if args.horizon is not None and args.horizon.is_integer():
        options["horizon"] = int(args.horizon)
    return st.reduce_model(full, args.order, **options)
