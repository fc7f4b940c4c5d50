"""A saved model as a .mat file, from which MATLAB or Octave rebuilds it."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.lti._dead_time import with_delay_states
from sysid_stls.lti._state_space import StateSpace

REBUILD = (
    "sys = ss(m.A, m.B, m.C, m.D, m.Ts, 'InputDelay', m.InputDelay, ...\n"
    "         'InputName', m.input_names, 'OutputName', m.output_names);\n"
    "% The response to your u (samples by inputs) at times t, with offsets and initial state:\n"
    "e = m.expanded;\n"
    "y = lsim(ss(e.A, e.B, e.C, e.D, m.Ts), u - m.input_offset', t, e.x0(:, 1)) + m.output_offset';"
)

UNKNOWN_PERIOD = -1.0


def matlab_variables(model: IdentificationResult | StateSpace) -> dict[str, Any]:
    """Return the file's variables. A plain model has zeros for what it lacks."""
    outputs, inputs = model.D.shape
    if isinstance(model, IdentificationResult):
        delay, states = model.delay, np.column_stack(model.initial_states)
        offsets, names = (model.input_offset, model.output_offset), model.input_names
        output_names = model.output_names
    else:
        delay, states = np.zeros(inputs, int), np.zeros((model.order, 1))
        offsets, names = (np.zeros(inputs), np.zeros(outputs)), model.inputs
        output_names = model.outputs
    matrices = model.A, model.B, model.C, model.D
    expanded = dict(zip("ABCD", with_delay_states(*matrices, delay), strict=True))
    period = UNKNOWN_PERIOD if model.dt is None else float(model.dt)
    return dict(zip("ABCD", matrices, strict=True)) | {
        "Ts": period,
        "InputDelay": delay.astype(float),
        "input_offset": offsets[0],
        "output_offset": offsets[1],
        "input_names": np.array(names or [f"u{n + 1}" for n in range(inputs)], object),
        "output_names": np.array(output_names or [f"y{n + 1}" for n in range(outputs)], object),
        "expanded": expanded | {"x0": states},
        "usage": REBUILD,
    }


def write_matlab(path: Path, variables: dict[str, Any]) -> None:
    """Write the variables in version 5 format, with vectors as columns."""
    with path.open("wb") as file:
        scipy.io.savemat(file, variables, do_compression=True, oned_as="column")
