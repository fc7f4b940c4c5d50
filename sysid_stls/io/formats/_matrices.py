"""State-space models as the variables A, B, C and D of a .mat or .npz file, read and written."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, InputError, warn
from sysid_stls.io.formats._variables import Variables
from sysid_stls.lti._dead_time import with_delay_states
from sysid_stls.lti._linear_system import MAX_STATES, as_system
from sysid_stls.lti._state_space import StateSpace

_WORST_MASS_MATRIX = 1e12
_MOST_NAMES_LISTED = 12
UNKNOWN_PERIOD = -1.0


def system_from(variables: Variables, dt: float | None, struct: str | None) -> StateSpace:
    """Return the model in a file. `dt` overrides the file's, and `struct` picks one of several."""
    prefix = _prefix(variables, struct)

    def member(*names: str) -> Array | None:
        spellings = (prefix + spelling for name in names for spelling in (name, name.lower()))
        found = (variables.arrays[key] for key in spellings if key in variables.arrays)
        return next((array for array in found if array.size), None)

    stored, D = member("dt", "Ts"), member("D")
    period = dt if dt is not None else 0.0 if stored is None else _scalar(stored)
    D = None if D is None or (D.size == 1 and not D.any()) else D
    matrices = member("A"), member("B"), member("C"), D
    system = as_system((*matrices, True if period == UNKNOWN_PERIOD else period))
    if (mass := member("E")) is not None:
        system = _without_mass(system, mass)
    if (delay := member("InputDelay")) is not None and delay.any():
        system = _with_delays(system, delay.ravel())
    if dt is None and stored is None and system.looks_discrete():
        warn(
            "the file has no dt, so the model is read as continuous. It is then unstable, though "
            "its poles are within the unit circle: if it is discrete, give --dt.",
            DataWarning,
        )
    outputs, inputs = (
        _labels(variables, f"{prefix}{side}_names", count)
        for side, count in zip(("output", "input"), system.D.shape, strict=True)
    )
    return replace(system, inputs=inputs, outputs=outputs)


def _prefix(variables: Variables, struct: str | None) -> str:
    """Return what stands before A, B and C in their names: nothing, or a struct's name."""
    names = {name[:-1] + name[-1:].upper() for name in variables.arrays}
    found = sorted(n[:-1] for n in names if n[-1:] == "A" and {n[:-1] + x for x in "BC"} <= names)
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
    if variables.unreadable:
        raise InputError(
            f"only the program that wrote it can open {variables.unreadable[0]}. In MATLAB, run "
            "[A, B, C, D, Ts] = ssdata(sys) and save those variables."
        )
    present = ", ".join(filter(None, list(variables.arrays)[:_MOST_NAMES_LISTED])) or "no names"
    raise InputError(f"it lacks one of the matrices A, B and C (it has {present}); save all three.")


def _scalar(value: Array) -> Any:
    if value.size != 1:
        raise InputError(f"its dt has shape {value.shape}; save one number, or give --dt.")
    return value.item()


def _without_mass(system: StateSpace, mass: Array) -> StateSpace:
    """Turn E x' = A x + B u into x' = A x + B u."""
    if mass.shape != system.A.shape or np.iscomplexobj(mass) or not np.isfinite(mass).all():
        raise InputError("its E must be real, finite and of A's shape; correct it or remove it.")
    rows = np.abs(mass).max(axis=1, keepdims=True)
    if not rows.all() or not np.linalg.cond(mass / rows) < _WORST_MASS_MATRIX:
        raise InputError("its E is singular; eliminate the algebraic equations first.")
    A, B = (scipy.linalg.solve(mass / rows, matrix / rows) for matrix in (system.A, system.B))
    return replace(system, A=A, B=B)


def _with_delays(system: StateSpace, delay: Array) -> StateSpace:
    """Turn dead times, as `export` writes them, into states."""
    is_whole = np.isin(delay, np.arange(MAX_STATES + 1)).all()
    if not (system.is_discrete and is_whole and len(delay) == system.D.shape[1]):
        raise InputError(
            f"its InputDelay must be a whole number of samples, up to {MAX_STATES}, for each input "
            "of a discrete model; correct it or remove it."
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
