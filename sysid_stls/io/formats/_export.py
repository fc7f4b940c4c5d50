"""Writing a model as a .mat file that MATLAB and Octave both open, with the lines that use it.

SciPy writes text as UTF-8, which Octave cuts short after as many bytes as there are letters. So
the few classes that are needed are written here, with text as UTF-16, as MATLAB itself does.
"""

import struct
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.io.formats._matrices import UNKNOWN_PERIOD
from sysid_stls.lti._state_space import StateSpace

# The types of data elements and the classes of arrays in MAT-file version 5.
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED, _UTF16 = 1, 5, 6, 9, 14, 15, 17
_CELL_CLASS, _STRUCT_CLASS, _CHAR_CLASS, _DOUBLE_CLASS = 1, 2, 4, 6
_FIELD_WIDTH = 32


def matlab_variables(
    system: StateSpace,
    delay: Array | float = 0,
    expanded: StateSpace | None = None,
    initial_states: Sequence[Array] = (),
) -> dict[str, Any]:
    """Return the variables of a .mat file.

    `delay` has a dead time for each input, or for each output and input. `expanded` is the model
    with states for them, to which the initial states belong.
    """
    (outputs, inputs), expanded = system.D.shape, expanded or system
    delay = np.broadcast_to(np.asarray(delay, float), system.D.shape)
    if not expanded.order:  # Octave gives a pure gain no period, and then cannot simulate it
        A = np.full((1, 1), 0.0 if expanded.is_discrete else -1.0)
        expanded = replace(expanded, A=A, B=np.zeros((1, inputs)), C=np.zeros((outputs, 1)))
        initial_states = ()
    states = np.column_stack(initial_states or [np.zeros(expanded.order)])
    return _matrices(system) | {
        "InputDelay": delay.min(axis=0),
        "IODelay": delay - delay.min(axis=0),
        "input_offset": system.input_offset,
        "output_offset": system.output_offset,
        "input_names": np.array(system.inputs or [f"u{n + 1}" for n in range(inputs)], object),
        "output_names": np.array(system.outputs or [f"y{n + 1}" for n in range(outputs)], object),
        "expanded": _matrices(expanded) | {"x0": states},
        "usage": _usage(system, expanded),
    }


def _matrices(system: StateSpace) -> dict[str, Any]:
    period = UNKNOWN_PERIOD if system.dt is None else float(system.dt)
    return dict(zip("ABCD", system.matrices, strict=True)) | {"Ts": period}


def _usage(system: StateSpace, expanded: StateSpace) -> str:
    """Return the lines that rebuild and run the model. Octave's `ss` has no InputDelay."""
    if not system.D.shape[1]:
        what, response = "The free response at times t", "initial(sys, e.x0(:, 1), t)"
    else:
        times, t = ("", "[]") if expanded.is_discrete else (" at times t", "t")
        what = f"The response to your u (samples by inputs){times}"
        response = f"lsim(sys, u - m.input_offset', {t}, e.x0(:, 1))"
    plant, form = "", "the dead times are states here"
    if expanded.is_discrete != system.is_discrete:
        plant = (
            "plant = ss(m.A, m.B, m.C, m.D);  % continuous, without m.InputDelay and m.IODelay\n"
        )
        form = f"sampled every {expanded.dt:g}; {form}"
    return (
        f"if exist('OCTAVE_VERSION', 'builtin'), pkg('load', 'control'); end\n{plant}"
        f"e = m.expanded;  % {form}\n"
        "sys = ss(e.A, e.B, e.C, e.D, e.Ts, ...\n"
        "         'InputName', m.input_names, 'OutputName', m.output_names);\n"
        f"% {what}, with offsets and initial state:\n"
        f"y = {response} + m.output_offset';"
    )


def write_matlab(path: Path, variables: dict[str, Any]) -> None:
    """Write real arrays, strings, arrays of strings and dicts of those. Vectors become columns."""
    with path.open("wb") as file:
        file.write(b"MATLAB 5.0 MAT-file, from sysid-stls".ljust(116) + bytes(8) + b"\x00\x01IM")
        for name, value in variables.items():
            packed = zlib.compress(_matrix(value, name))
            file.write(struct.pack("<II", _COMPRESSED, len(packed)) + packed)


def _element(kind: int, data: bytes) -> bytes:
    if 0 < len(data) <= 4:  # the short form, which Octave needs for the width of field names
        return struct.pack("<HH4s", kind, len(data), data)
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def _matrix(value: Any, name: str = "") -> bytes:
    shape: tuple[int, ...]
    if isinstance(value, str):
        # The readers disagree about the length of a letter that takes two units of UTF-16.
        text = "".join(letter if letter <= "\uffff" else "?" for letter in value)
        kind, shape = _CHAR_CLASS, (1, len(text))
        body = _element(_UTF16, text.encode("utf-16-le", "replace"))
    elif isinstance(value, dict):
        kind, shape = _STRUCT_CLASS, (1, 1)
        fields = b"".join(key.encode().ljust(_FIELD_WIDTH, b"\0") for key in value)
        body = _element(_INT32, struct.pack("<i", _FIELD_WIDTH)) + _element(_INT8, fields)
        body += b"".join(map(_matrix, value.values()))
    elif (array := np.asarray(value)).dtype.kind == "O":
        kind, shape, body = _CELL_CLASS, (len(array), 1), b"".join(map(_matrix, array))
    else:
        kind, shape = _DOUBLE_CLASS, (*array.shape, 1, 1)[:2]
        body = _element(_DOUBLE, array.astype("<f8").tobytes(order="F"))
    flags, sizes = struct.pack("<II", kind, 0), struct.pack("<ii", *shape)
    head = _element(_UINT32, flags) + _element(_INT32, sizes) + _element(_INT8, name.encode())
    return _element(_MATRIX, head + body)
