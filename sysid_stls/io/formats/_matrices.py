"""Models as the variables of a file: A, B, C, D and E, or M, D, K, B and C."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, InputError, warn
from sysid_stls.io.formats._variables import Variables
from sysid_stls.lti._dead_time import with_delay_states
from sysid_stls.lti._implicit import SecondOrder, as_model
from sysid_stls.lti._linear_system import MAX_STATES, as_feedthrough
from sysid_stls.lti._pencil import Matrix, Pencil, dense
from sysid_stls.lti._state_space import StateSpace

_MOST_NAMES_LISTED = 12
_REQUIRED = ("A", "B", "C"), ("M", "K", "B", "C"), ("M", "K", "B", "Cv")
UNKNOWN_PERIOD = -1.0


def system_from(variables: Variables, dt: float | None, struct: str | None) -> StateSpace | Pencil:
    """Return the model in a file. `dt` overrides the file's, and `struct` picks one of several."""
    prefix = _prefix(variables, struct)

    def member(*names: str) -> Matrix:
        spellings = (prefix + spelling for name in names for spelling in (name, name.lower()))
        found = (variables.arrays[key] for key in spellings if key in variables.arrays)
        return next((array for array in found if math.prod(array.shape)), None)

    stored = member("dt", "Ts")
    period = dt if dt is not None else 0.0 if stored is None else _scalar(stored)
    A, B, C, D, E, M = map(member, "ABCDEM")
    model: StateSpace | Pencil
    if A is None and M is not None:
        if period:
            raise InputError("a model with M and K is continuous, and cannot have a dt.")
        model = _second_order(M, D, E, member("K"), B, C, member("Cv"))
    else:
        sampling = True if period == UNKNOWN_PERIOD else period
        model = as_model((A, B, C, _unless_zero(D), sampling), E, mass_name="E")
        if E is None and M is not None and M.shape == A.shape:
            warn("the file's M is not used; if it is the mass matrix, call it E.", DataWarning)
    if (paths := member("IODelay")) is not None and abs(paths).sum():
        raise InputError(
            "its IODelay gives each path a dead time of its own, which a reduced model would lose. "
            "Reduce the saved model (.json), or remove IODelay and add it to the result."
        )
    if (delay := member("InputDelay")) is not None and abs(delay).sum():
        model = _with_delays(_explicit(model), dense(delay).ravel())
    if dt is None and stored is None and (plain := _explicit(model)) and plain.looks_discrete():
        warn(
            "the file has no dt, so the model is read as continuous. It is then unstable, though "
            "its poles are within the unit circle: if it is discrete, give --dt.",
            DataWarning,
        )
    static = model.static if isinstance(model, Pencil) else model
    outputs, inputs = (
        _labels(variables, f"{prefix}{side}_names", count)
        for side, count in zip(("output", "input"), static.D.shape, strict=True)
    )
    labelled = replace(static, inputs=inputs, outputs=outputs)
    return replace(model, static=labelled) if isinstance(model, Pencil) else labelled


def _second_order(M: Matrix, D: Matrix, E: Matrix, K: Matrix, *channels: Matrix) -> Pencil:
    """The damping is D, or E as in the Oberwolfach collection. Beside E, D is the feedthrough."""
    if D is None and E is None:
        raise InputError("it has M and K, but no damping matrix; save one as D.")
    model = SecondOrder(M, _unless_zero(D if E is None else E), K, *channels)._pencil
    feedthrough = as_feedthrough(None if E is None else _unless_zero(D), model.static.D.shape)
    return replace(model, static=replace(model.static, D=feedthrough))


def _unless_zero(matrix: Matrix) -> Matrix:
    """Return None for the scalar 0, which stands for zeros of any shape."""
    is_scalar = matrix is not None and math.prod(matrix.shape) == 1
    return None if is_scalar and not dense(matrix).any() else matrix


def _explicit(model: StateSpace | Pencil) -> StateSpace | None:
    """Return x' = A x + B u, if the model is of first order, and small enough to have it."""
    if isinstance(model, StateSpace):
        return model
    if len(model.terms) > 2 or model.order > MAX_STATES or model.has_singular_mass:
        return None
    return model.explicit()


def _prefix(variables: Variables, struct: str | None) -> str:
    """Return what stands before A, B and C in their names: nothing, or a struct's name."""
    names = variables.arrays
    found = sorted(
        prefix
        for prefix in {name[:-1] for name in names if name.endswith(("B", "b"))}
        if any(all({prefix + x, prefix + x.lower()} & names.keys() for x in r) for r in _REQUIRED)
    )
    listed = ", ".join(prefix.rstrip("._") for prefix in found if prefix) or "none"
    if struct is not None:
        if not (chosen := [prefix for prefix in found if prefix.rstrip("._") == struct]):
            raise InputError(
                f"it has no struct {struct!r} with A, B and C; those it has: {listed}."
            )
        return chosen[0]
    if len(found) == 1 or "" in found:
        return found[0]
    if found:
        raise InputError(f"it holds several models; choose one with --variable: {listed}.")
    if variables.unreadable and variables.format.startswith("NumPy"):
        raise InputError(
            f"{variables.unreadable[0]} is a pickled object, as np.savez makes of a sparse matrix, "
            "and is unsafe to open. Save the model with scipy.io.savemat."
        )
    if variables.unreadable:
        raise InputError(
            f"only the program that wrote it can open {variables.unreadable[0]}. In MATLAB, run "
            "[A, B, C, D, Ts] = ssdata(sys) and save those variables."
        )
    present = ", ".join(filter(None, list(variables.arrays)[:_MOST_NAMES_LISTED])) or "no names"
    raise InputError(
        f"it lacks one of the matrices A, B and C (it has {present}); save all three, or M, D, K, "
        "B and C for a second-order model."
    )


def _scalar(value: Array) -> Any:
    if math.prod(value.shape) != 1:
        raise InputError(f"its dt has shape {value.shape}; save one number, or give --dt.")
    return dense(value).item()


def _with_delays(system: StateSpace | None, delay: Array) -> StateSpace:
    """Turn dead times, as `export` writes them, into states."""
    is_whole = np.isin(delay, np.arange(MAX_STATES + 1)).all()
    if not (system and system.is_discrete and is_whole and len(delay) == system.D.shape[1]):
        raise InputError(
            f"its InputDelay must be a whole number of samples, up to {MAX_STATES}, for each input "
            "of a discrete model of at most as many states; correct it or remove it."
        )
    A, B, C, D = with_delay_states(system.A, system.B, system.C, system.D, delay.real.astype(int))
    return replace(system, A=A, B=B, C=C, D=D)


def _labels(variables: Variables, name: str, count: int) -> tuple[str, ...]:
    keys = [name] if count == 1 else [f"{name}[{index}]" for index in range(count)]
    labels = tuple(variables.texts.get(key, "").strip() for key in keys)
    return labels if all(labels) else ()


def write_npz(path: Path, system: StateSpace) -> None:
    """Write the variables that `system_from` reads."""
    content: dict[str, Any] = {name: getattr(system, name) for name in "ABCD"}
    content["dt"] = UNKNOWN_PERIOD if system.dt is None else system.dt
    for name, labels in ("input_names", system.inputs), ("output_names", system.outputs):
        if labels:
            content[name] = np.array(labels)
    with path.open("wb") as file:
        np.savez(file, **content)
