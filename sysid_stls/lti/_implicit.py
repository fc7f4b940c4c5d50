"""The forms in which a caller may give a large model, or one with a mass matrix."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from sysid_stls._checks import Array, as_array
from sysid_stls._errors import InputError
from sysid_stls.lti._linear_system import (
    MAX_STATES,
    as_channels,
    as_feedthrough,
    as_period,
    as_system,
)
from sysid_stls.lti._pencil import Matrix, Pencil
from sysid_stls.lti._state_space import StateSpace


class SecondOrder:
    """The model M q̈ + D q̇ + K q = B u with y = C q + Cv q̇, to be reduced.

    `reduce_model` and `balanced_truncation` take it, and return an ordinary state-space model, in
    which each mode has two states.

    Parameters
    ----------
    M, D, K : array_like or sparse matrix, shape (n, n)
        The mass, the damping and the stiffness. M may be singular, as lumped masses are. Undamped
        modes cannot be dropped, so give some damping, such as ``1e-4 * K``.
    B : array_like or sparse matrix, shape (n, inputs)
        The loads.
    C, Cv : array_like or sparse matrix, shape (outputs, n)
        What the outputs take of the displacements, and of the velocities. Give either or both.

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> K = 100 * np.array([[2, -1], [-1, 1]])  # two masses on springs, pushed at the end
    >>> chain = st.SecondOrder(np.eye(2), 0.01 * K, K, [0, 1], [0, 1])
    >>> abs(st.reduce_model(chain, 2).system.poles()).round(1)
    array([6.2, 6.2])
    """

    def __init__(self, M: Any, D: Any, K: Any, B: Any, C: Any = None, Cv: Any = None) -> None:
        stiffness = _as_square("K", K)
        size = stiffness.shape[0]
        is_undamped = D is None or (isinstance(D, numbers.Real) and D == 0)
        damping = 0 * stiffness if is_undamped else _as_square("D", D, size)
        loads = as_channels("B", B, size, axis=0)
        given = {name: value for name, value in (("C", C), ("Cv", Cv)) if value is not None}
        found = {name: as_channels(name, value, size, axis=1) for name, value in given.items()}
        if len(shapes := {matrix.shape for matrix in found.values()}) != 1:
            raise InputError("give C, Cv or both, each with one row for every output.")
        absent = np.zeros(shapes.pop())
        self._pencil = Pencil.of(
            [stiffness, damping, _as_square("M", M, size)],
            loads,
            [found.get(name, absent) for name in ("C", "Cv")],
            _static(np.zeros((len(absent), loads.shape[1])), 0.0),
        )

    def __repr__(self) -> str:
        return f"Second-order model of order {self._pencil.order}, {self._pencil.static.layout}"


def as_model(value: Any, mass: Any = None, *, mass_name: str = "mass") -> StateSpace | Pencil:
    """Return a model as a `Pencil` if it is large or has a mass matrix, and else as it is."""
    if isinstance(value, SecondOrder | Pencil):
        if mass is not None:
            raise InputError("a second-order model has its mass already; leave out mass=.")
        return value._pencil if isinstance(value, SecondOrder) else value
    if isinstance(value, tuple | list) and len(value) in (3, 4, 5):
        A, B, C, D, dt = [*value, 0, 0][:5]
    elif all(hasattr(value, name) for name in ("A", "B", "C", "D", "dt")) and _is_large(value.A):
        A, B, C, D, dt = value.A, value.B, value.C, value.D, value.dt
    elif mass is None:
        return as_system(value)
    elif hasattr(value, "A") or hasattr(value, "system"):
        system = as_system(value)
        mass = _as_square(mass_name, mass, system.order)
        return Pencil.first_order(system.A, system.B, system.C, system.part(slice(0)), mass)
    else:
        raise InputError("mass= needs a state-space model; pass (A, B, C) or (A, B, C, D).")
    if mass is None and not _is_large(A):
        return as_system(value)
    A = _as_square("A", A)
    size = A.shape[0]
    B, C = as_channels("B", B, size, axis=0), as_channels("C", C, size, axis=1)
    labels = {s + "s": tuple(getattr(value, f"{s}_labels", ())) for s in ("input", "output")}
    static = _static(as_feedthrough(D, (len(C), B.shape[1])), as_period(dt))
    static = replace(static, inputs=labels["inputs"], outputs=labels["outputs"])
    mass = None if mass is None else _as_square(mass_name, mass, size)
    return Pencil.first_order(A, B, C, static, mass)


def _is_large(A: Any) -> bool:
    return bool(max(getattr(A, "shape", None) or [0]) > MAX_STATES)


def _static(D: Array, dt: float | None) -> StateSpace:
    return StateSpace(np.zeros((0, 0)), D[:0], D[:, :0], D, dt)


def _as_square(name: str, value: Any, size: int | None = None) -> Matrix:
    """Return a checked copy, which is sparse if `value` is."""
    if scipy.sparse.issparse(value) and value.ndim == 2:
        matrix = scipy.sparse.csr_array(value, copy=True)
        if np.iscomplexobj(matrix.data) or not np.isfinite(matrix.data).all():
            raise InputError(f"{name} has a complex, infinite or NaN entry; pass real numbers.")
        matrix = matrix.astype(float)
    else:
        matrix = np.atleast_2d(as_array(name, value))
    if matrix.shape != (size or max(matrix.shape[0], 1),) * 2:
        wanted = f"{size} × {size}" if size else "states × states"
        raise InputError(f"{name} has shape {matrix.shape}; pass a square matrix, {wanted}.")
    return matrix
