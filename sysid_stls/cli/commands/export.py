"""Write a saved model as a .mat file for MATLAB or Octave.

The file has A, B, C, D and Ts, the dead times, the offsets, the names and the initial states. The
command prints the lines that rebuild the model.
"""

from __future__ import annotations

import argparse
import os

import sysid_stls as st
from sysid_stls._errors import InputError
from sysid_stls.cli._command import PROGRAM, Outcome
from sysid_stls.cli._outputs import checked_suffix, staged_outputs
from sysid_stls.cli._parser import Parser

EXAMPLES = (f"{PROGRAM} export model.json", f"{PROGRAM} export model.json --save heater.mat")


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("model", metavar="MODEL", help="a saved model of any kind")
    parser.add_argument("--save", metavar="MAT", help="default: the model's name, ending in .mat")


def run(args: argparse.Namespace) -> Outcome:
    """Export the model."""
    from sysid_stls.frontends._exported import exported
    from sysid_stls.io.formats._export import write_matlab

    if args.model == "-":
        raise InputError("a saved model cannot be piped in; give its file's name.")
    model, path = st.load(args.model), args.save
    checked_suffix("--save", path, ["mat"])
    if path is None:
        path = f"{os.path.splitext(args.model)[0]}.mat"
        # Under a name that nobody typed, this may well be the measurements.
        if os.path.lexists(os.path.expanduser(path)):
            raise InputError(f"{path} exists; pass --save with another name, or with that one.")
    variables = exported(model)
    with staged_outputs({"--save": path}, inputs=[args.model]) as staged:
        write_matlab(staged["--save"], variables)
    code = "m = load('{}');\n{}".format(path.replace("'", "''"), variables["usage"])
    data = {"model": args.model, "written": path, "variables": list(variables), "matlab": code}
    return Outcome(f"Wrote {path}. In MATLAB or Octave:\n\n{code}", data)
