"""The forms in which a caller may give a model."""

import math
import numbers
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array, as_array, as_positive
from sysid_stls._errors import InputError
from sysid_stls.lti._state_space import StateSpace

MAX_STATES = 2000
MAX_CHANNELS = 2000
_MOST_CHANNEL_ENTRIES = 20_000_000  # B and C are dense, and so are the solves with them

_FORMS = (
    "pass a python-control or scipy.signal system, (A, B, C, D) in continuous time, or "
    "(A, B, C, D, dt) in discrete time."
)


def as_system(value: Any) -> StateSpace:
    """Return a checked copy of a model in any form that the public functions take."""
    if isinstance(value, StateSpace):
        return value
    if isinstance(value, tuple | list):
        if len(value) not in (3, 4, 5):
            raise InputError(f"system is a sequence of length {len(value)}; {_FORMS}")
        A, B, C, D, dt = [*value, 0, 0][:5]
        return _from_matrices(A, B, C, D, as_period(dt))
    if hasattr(value, "system"):
        value = value.system
    # An object cannot come from a package that has not been imported.
    control, signal = sys.modules.get("control"), sys.modules.get("scipy.signal")
    if control and isinstance(value, control.StateSpace | control.TransferFunction):
        dt = as_period(value.dt)
        if isinstance(value, control.StateSpace):
            system = _from_matrices(value.A, value.B, value.C, value.D, dt)
        else:
            system = _from_fractions(value.num, value.den, dt)
        return replace(system, inputs=tuple(value.input_labels), outputs=tuple(value.output_labels))
    if signal and isinstance(value, signal.lti | signal.dlti):
        dt = as_period(value.dt)
        if isinstance(value, signal.StateSpace):
            return _from_matrices(value.A, value.B, value.C, value.D, dt)
        if isinstance(value, signal.ZerosPolesGain):
            return _from_roots(value.zeros, value.poles, value.gain, dt)
        rows = np.atleast_2d(value.num)
        return _from_fractions([[row] for row in rows], [[value.den]] * len(rows), dt)
    raise InputError(f"system is a {type(value).__name__}; {_FORMS}")


def as_period(dt: Any) -> float | None:
    """Read python-control's and SciPy's `dt`, where True is unknown and None is continuous."""
    if len(getattr(dt, "shape", ())) == 2 and min(dt.shape) > 1:
        raise InputError("the fifth item of system is dt; pass a mass matrix as mass=E.")
    if isinstance(dt, bool | np.bool_):
        return None if dt else 0.0
    return 0.0 if dt is None else as_positive("dt", dt, allow_zero=True)


def _check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"the model has {count:,} {what}, and the limit is {limit:,}; "
            + ("reduce it first, given by its matrices." if what == "states" else "use fewer.")
        )


def _from_matrices(A: Any, B: Any, C: Any, D: Any, dt: float | None) -> StateSpace:
    # Before a sparse matrix is made dense.
    _check_size(min(getattr(A, "shape", None) or [0]), MAX_STATES, "states")
    _check_size(max(getattr(A, "shape", None) or [0]), MAX_STATES, "rows or columns in A")
    A = np.atleast_2d(as_array("A", A))
    if A.shape != (len(A), len(A)):
        raise InputError(f"A has shape {A.shape}; pass a square matrix, states × states.")
    _check_size(len(A), MAX_STATES, "states")
    B, C = as_channels("B", B, len(A), axis=0), as_channels("C", C, len(A), axis=1)
    return StateSpace(A, B, C, as_feedthrough(D, (len(C), B.shape[1])), dt)


def as_channels(name: str, value: Any, states: int, *, axis: int) -> Array:
    """Return a dense input or output matrix, whose states run along `axis`."""
    shape = getattr(value, "shape", ())  # before a sparse matrix is made dense
    if math.prod(shape) <= _MOST_CHANNEL_ENTRIES:
        matrix = as_array(name, value)
        matrix = np.expand_dims(matrix.ravel(), 1 - axis) if matrix.ndim < 2 else matrix
        shape = matrix.shape
    if len(shape) != 2 or shape[axis] != states or not shape[1 - axis]:
        wanted = f"outputs × {states}" if axis else f"{states} × inputs"
        hint = f", perhaps {name}.T" if len(shape) == 2 and shape[1 - axis] == states else ""
        raise InputError(
            f"{name} has shape {shape}, but the model has {states} states; pass a matrix of "
            f"{wanted}{hint}."
        )
    limit = min(MAX_CHANNELS, _MOST_CHANNEL_ENTRIES // max(states, 1))
    _check_size(shape[1 - axis], limit, "outputs" if axis else "inputs")
    return matrix


def as_feedthrough(D: Any, shape: tuple[int, int]) -> Array:
    """Return D, of outputs × inputs, for which 0 or None may stand."""
    _check_size(max(getattr(D, "shape", None) or [0]), MAX_CHANNELS, "rows or columns in D")
    is_zero = D is None or (isinstance(D, numbers.Real) and D == 0)
    matrix = np.zeros(shape) if is_zero else as_array("D", D)
    if matrix.ndim < 2 and 1 in shape and matrix.size == max(shape):
        matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise InputError(
            f"D has shape {matrix.shape}; pass a matrix of {shape[0]} outputs × {shape[1]} inputs, "
            "or 0."
        )
    return matrix


def _from_fractions(numerators: Any, denominators: Any, dt: float | None) -> StateSpace:
    """Realise a transfer matrix with one companion block per input and distinct denominator."""
    D = np.zeros((len(numerators), len(numerators[0])))
    blocks: dict[tuple[int, tuple[float, ...]], Array] = {}
    for row, column in np.ndindex(D.shape):
        top = np.trim_zeros(as_array("a numerator", numerators[row][column]), "f")
        bottom = np.trim_zeros(as_array("a denominator", denominators[row][column]), "f")
        if len(top) > len(bottom):
            raise InputError(
                f"the transfer function from input {column} to output {row} has more zeros than "
                "poles, so it has no state-space form; take out its polynomial part first."
            )
        top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
        D[row, column] = top[0]
        if (rest := top[1:] - top[0] * bottom[1:]).any():
            blocks.setdefault((column, tuple(bottom)), np.zeros((len(D), len(rest))))[row] = rest
    n = sum(outputs.shape[1] for outputs in blocks.values())
    _check_size(n, MAX_STATES, "states")
    A, B, C, start = np.zeros((n, n)), np.zeros((n, D.shape[1])), np.zeros((len(D), n)), 0
    for (column, coefficients), outputs in blocks.items():
        states = slice(start, start + outputs.shape[1])
        A[states, states] = scipy.linalg.companion(coefficients)
        B[start, column], C[:, states], start = 1, outputs, states.stop
    return StateSpace(A, B, C, D, dt)


def _from_roots(zeros: Any, poles: Any, gain: Any, dt: float | None) -> StateSpace:
    """Realise second-order sections in series: one long polynomial would lose the poles."""
    zeros = as_array("the zeros", zeros, allow_complex=True)
    poles = as_array("the poles", poles, allow_complex=True)
    if zeros.ndim > 1 or len(zeros) > len(poles):
        raise InputError("system must have one output, and no more zeros than poles.")
    _check_size(len(poles), MAX_STATES, "states")
    bottoms = _real_factors(poles)
    tops = [np.zeros(0)] * len(bottoms)
    for top in _real_factors(zeros):
        free = [k for k, used in enumerate(tops) if not len(used) and len(bottoms[k]) >= len(top)]
        tops[min(free, key=lambda k: abs(bottoms[k][0] - top[0]))] = top
    chain = _from_fractions([[[gain]]], [[[1.0]]], dt)
    for top, bottom in zip(tops, bottoms, strict=True):
        link = _from_fractions([[np.atleast_1d(np.poly(top)).real]], [[np.poly(bottom).real]], dt)
        A = np.block([[link.A, link.B @ chain.C], [np.zeros((chain.order, link.order)), chain.A]])
        B, C = np.vstack([link.B @ chain.D, chain.B]), np.hstack([link.C, link.D @ chain.C])
        chain = StateSpace(A, B, C, link.D @ chain.D, dt)
    return chain


def _real_factors(roots: Array) -> list[Array]:
    """Group roots in conjugate or real couples; an odd one comes last."""
    is_real = np.abs(roots.imag) <= 1e-14 * np.abs(roots)
    upper, lower = (roots[~is_real & (sign * roots.imag > 0)] for sign in (1, -1))
    gaps = np.abs(upper[:, None] - lower.conj()).min(axis=1, initial=np.inf)
    if len(upper) != len(lower) or (gaps > 1e-8 * np.abs(upper)).any():
        raise InputError("a complex pole or zero lacks its conjugate; pass a real model.")
    real = np.sort(roots[is_real].real)
    couples = [np.array([root, root.conjugate()]) for root in upper]
    return couples + [real[first : first + 2] for first in range(0, len(real), 2)]
