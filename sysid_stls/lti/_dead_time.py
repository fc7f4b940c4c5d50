"""Delays on a model's inputs: whole samples, or a Padé approximation in continuous time."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.lti._state_space import StateSpace

# The lag in radians up to which Padé's orders 1 to 8 are right to 1e-4 radians.
_PADE_LAGS = 0.1, 0.59, 1.4, 2.4, 3.6, 4.9, 6.3, 7.8
_MOST_STATES = 2000  # for each input


def delayed(u: Array, delay: Array, before: Array | float) -> Array:
    """Shift each input later by its delay; `before` is in the order of `with_delay_states`."""
    if not delay.any():
        return u
    pasts = np.split(np.broadcast_to(before, int(delay.sum())), np.cumsum(delay)[:-1])
    return np.column_stack([np.r_[past, x][: len(u)] for past, x in zip(pasts, u.T, strict=True)])


def with_delay_states(
    A: Array, B: Array, C: Array, D: Array, delay: Array
) -> tuple[Array, Array, Array, Array]:
    """Append a shift register for each input, whose states run from oldest sample to newest."""
    lines = [
        (np.eye(d, k=1), np.eye(d, 1, k=1 - d), np.eye(1, d), np.full((1, 1), float(d == 0)))
        for d in delay
    ]
    return with_input_filters(A, B, C, D, lines)


def with_input_filters(
    A: Array, B: Array, C: Array, D: Array, filters: list[tuple[Array, Array, Array, Array]]
) -> tuple[Array, Array, Array, Array]:
    """Put one single-input filter before each input, with its states after the model's."""
    if not filters:
        return A, B, C, D
    a, b, c, d = (scipy.linalg.block_diag(*parts) for parts in zip(*filters, strict=True))
    joined = np.block([[A, B @ c], [np.zeros((len(a), len(A))), a]])
    return joined, np.vstack([B @ d, b]), np.hstack([C, D @ c]), D @ d


def pade_filter(time: float, order: int) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of the Padé approximation of a dead time."""
    import control
    import scipy.signal

    if not time:
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    # Realise a unit delay and rescale time, so that the coefficients stay moderate.
    A, B, C, D = scipy.signal.tf2ss(*control.pade(1, order))
    return A / time, B / time, C, D


def with_dead_time(model: StateSpace, time: float, highest: float) -> StateSpace:
    """Delay all inputs: exactly in discrete time, or else up to `highest`, in radians."""
    if not time:
        return model
    matrices, inputs = model.matrices, model.D.shape[1]
    # A chain of low orders keeps its digits where one high order would not.
    pieces = int(np.ceil(time * highest / _PADE_LAGS[-1]))
    order = 1 + int(np.searchsorted(_PADE_LAGS[:-1], time * highest))
    order += 2 * (pieces > 1)  # their errors add up
    states = round(time / (model.dt or 1)) if model.is_discrete else pieces * order
    if states > _MOST_STATES:
        raise InputError(
            f"The dead time {time:g} would take {states:,} states; keep it apart from the "
            "rational part of the model."
        )
    if model.is_discrete:
        matrices = with_delay_states(*matrices, np.full(inputs, states))
    for _ in range(0 if model.is_discrete else pieces):
        matrices = with_input_filters(*matrices, [pade_filter(time / pieces, order)] * inputs)
    A, B, C, D = matrices
    return replace(model, A=A, B=B, C=C, D=D)
