"""Reduce a state-space model to a lower order.

The model is a saved one, or the variables A, B, C and optionally D, E and dt (or Ts) of a .mat or
.npz file. Without a dt it is continuous. Unstable and integrating states are kept.
"""

from __future__ import annotations

import argparse
import codecs
from typing import TYPE_CHECKING, Any

from sysid_stls._errors import InputError
from sysid_stls.cli._command import PROGRAM, Outcome
from sysid_stls.cli._outputs import add_plot_option, checked_suffix, staged_outputs, written

if TYPE_CHECKING:
    from sysid_stls.frontends.reduction._balanced_result import ReducedModel
    from sysid_stls.lti._state_space import StateSpace

EXAMPLES = (
    f"{PROGRAM} reduce plant.mat --order 10 --save small.mat --plot small.png",
    f"{PROGRAM} reduce model.json --tol 0.01 --save small.json",
    f"{PROGRAM} reduce plant.npz --order 6 --method balanced --match-gain",
)

_H2_OPTIONS = ("horizon", "input_weights", "output_weights", "max_iter")
_REPORTED = (
    *("order", "minimal_order", "unstable_order", "h2_error", "balanced_h2_error", "error_bound"),
    *("horizon", "singular_values", "cost", "converged", "message", "iterations"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("file", metavar="MODEL", help="a .mat or .npz file, or a saved model")
    size = parser.add_mutually_exclusive_group(required=True).add_argument
    size("--order", type=int, metavar="N", help="the number of states of the result")
    size("--tol", type=float, help="or the relative error to allow: 0.01 is 1 %%")
    add(
        "--method",
        choices=("h2", "balanced"),
        default="h2",
        help="least H2 error, or balanced truncation, where --tol bounds the gain (default: h2)",
    )
    add("--save", metavar="FILE", help="write the reduced model, as .mat, .npz or .json")
    add_plot_option(parser, "singular values and gains")
    add = parser.add_argument_group("with --method h2").add_argument
    add("--horizon", type=float, help="count the error only so far: samples, or continuous time")
    for side in ("input", "output"):
        add(f"--{side}-weights", type=float, nargs="+", metavar="W", help=f"one for each {side}")
    add("--max-iter", type=int, metavar="N", help="the most iterations (default: 300)")
    add = parser.add_argument_group("with --method balanced").add_argument
    add("--match-gain", action="store_true", help="keep the static gain, which changes D")
    add = parser.add_argument_group("reading .mat and .npz").add_argument
    add("--dt", type=float, help="the sampling period; 0 is continuous time, and -1 unknown")
    add("--variable", metavar="NAME", help="the struct that holds the model, if there are several")


def run(args: argparse.Namespace) -> Outcome:
    """Reduce the model."""
    from sysid_stls.io.formats._matrices import matlab_variables, write_matlab, write_npz

    _check_options(args)
    paths = {"--save": args.save, "--plot": args.plot}
    with staged_outputs(paths, inputs=[args.file]) as staged:
        kind = checked_suffix("--save", args.save, ("mat", "npz", "json"))
        full, notes = _read(args)
        result = _reduce(full, args)
        if kind == "json":
            result.save(staged["--save"])
        elif kind == "mat":
            write_matlab(staged["--save"], matlab_variables(result._model))
        elif kind == "npz":
            write_npz(staged["--save"], result._model)
        if "--plot" in staged:
            from sysid_stls.plotting._figures import house_style, pair_figure, save_picture

            with house_style():
                save_picture(
                    pair_figure(result.plot_singular_values, result.plot), staged["--plot"]
                )
    data = {"model": args.file, "method": args.method, "full_order": full.order}
    data |= {name: getattr(result, name, None) for name in _REPORTED}
    data |= {name: getattr(result._model, name) for name in (*"ABCD", "dt", "inputs", "outputs")}
    data["notes"] = [*result.notes, *notes]
    return Outcome("\n".join([str(result), *notes, *written(paths)]), data)


def _check_options(args: argparse.Namespace) -> None:
    if args.method == "h2" and args.match_gain:
        raise InputError("--match-gain belongs to balanced truncation; add --method balanced.")
    for name in _H2_OPTIONS if args.method == "balanced" else ():
        if getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} needs --method h2; leave one out.")


def _read(args: argparse.Namespace) -> tuple[StateSpace, list[str]]:
    """Return the model, and notes on what of the file it leaves out."""
    from sysid_stls.io._model_file import read_model
    from sysid_stls.io._source import read_bytes, source_name
    from sysid_stls.io._table import Remarks
    from sysid_stls.io.formats._arrays import load_variables
    from sysid_stls.io.formats._matrices import system_from
    from sysid_stls.lti._linear_system import as_system

    try:
        content = read_bytes(args.file, Remarks())
        if (variables := load_variables(content)) is not None:
            return system_from(variables, args.dt, args.variable), []
        if not content.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{"):
            raise InputError("this is not a .mat or .npz file, or a saved model.")
        if args.file == "-":
            raise InputError("a saved model cannot be piped in; give its file's name.")
        if args.dt is not None or args.variable is not None:
            raise InputError("--dt and --variable do not apply to a saved model; leave them out.")
    except InputError as error:
        raise InputError(f"{source_name(args.file)}: {error}") from None
    saved = read_model(args.file)
    note = "The reduced model acts on deviations from the saved one's offsets, which it omits."
    has_offsets = any(any(getattr(saved, f"{side}_offset", ())) for side in ("input", "output"))
    return as_system(saved), [note] * has_offsets


def _reduce(full: StateSpace, args: argparse.Namespace) -> ReducedModel:
    from sysid_stls.frontends.reduction._balanced_truncation import balanced_truncation
    from sysid_stls.frontends.reduction._reduce import reduce_model

    if args.method == "balanced":
        return balanced_truncation(full, args.order, tol=args.tol, match_gain=args.match_gain)
    given = {name: getattr(args, name) for name in _H2_OPTIONS}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if args.horizon is not None and args.horizon.is_integer():
        options["horizon"] = int(args.horizon)
    return reduce_model(full, args.order, tol=args.tol, **options)
