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
from sysid_stls.cli._models import load_model
from sysid_stls.cli._outputs import checked_suffix, staged_outputs
from sysid_stls.cli._parser import Parser

EXAMPLES = (f"{PROGRAM} export model.json", f"{PROGRAM} export model.json --save heater.mat")


def add_arguments(parser: Parser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("model", metavar="MODEL", help="a model that identify or reduce saved")
    parser.add_argument("--save", metavar="MAT", help="default: the model's name, ending in .mat")


def run(args: argparse.Namespace) -> Outcome:
    """Export the model."""
    from sysid_stls.io.formats._export import matlab_variables, write_matlab
    from sysid_stls.lti._state_space import StateSpace

    model, path = load_model(args.model), args.save
    checked_suffix("--save", path, ["mat"])
    if path is None:
        path = f"{os.path.splitext(args.model)[0]}.mat"
        # Under a name that nobody typed, this may well be the measurements.
        if os.path.lexists(os.path.expanduser(path)):
            raise InputError(f"{path} exists; pass --save with another name, or with that one.")
    if isinstance(model, st.IdentificationResult):
        matrices = model.A, model.B, model.C, model.D
        offsets = {"input_offset": model.input_offset, "output_offset": model.output_offset}
        system = StateSpace(*matrices, model.dt, model.input_names, model.output_names, **offsets)
        variables = matlab_variables(system, model.delay, model.initial_states)
    else:
        variables = matlab_variables(model)
    with staged_outputs({"--save": path}, inputs=[args.model]) as staged:
        write_matlab(staged["--save"], variables)
    code = "m = load('{}');\n{}".format(path.replace("'", "''"), variables["usage"])
    data = {"model": args.model, "written": path, "variables": list(variables), "matlab": code}
    return Outcome(f"Wrote {path}. In MATLAB or Octave:\n\n{code}", data)
