"""Filters in rising powers of 1/z, as python-control systems."""

from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.lti._control import state_space
from sysid_stls.lti._state_space import StateSpace


def rational_system(num: Array, den: Array, dt: float | None) -> Any:
    """Return the ``TransferFunction`` num / den, whose own coefficients are falling powers of z."""
    import control

    length = max(len(num), len(den))
    num, den = (np.pad(part, (0, length - len(part))) for part in (num, den))
    return control.TransferFunction(num, den, True if dt is None else dt)


def shift_register(taps: Array, dt: float | None) -> Any:
    """Return the ``StateSpace`` of taps, lags × outputs × inputs, whose state is the past input."""
    lags, outputs, inputs = taps.shape
    order = (lags - 1) * inputs
    C = taps[1:].transpose(1, 0, 2).reshape(outputs, order)
    return state_space(np.eye(order, k=-inputs), np.eye(order, inputs), C, taps[0], dt)


def realised(num: Array, den: Array) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of num / den in controller form, with at least one state."""
    order = max(len(num), len(den), 2) - 1
    num, den = (np.pad(part, (0, order + 1 - len(part))) for part in (num, den))
    A = np.vstack([-den[1:], np.eye(order - 1, order)])
    return A, np.eye(order, 1), (num - num[0] * den)[None, 1:], num[None, :1]


def observer_form(num: Array, den: Array, order: int = 0) -> StateSpace:
    """Return num / den with at least `order` states, of which the output shows the first."""
    return StateSpace(*realised(num, np.pad(den, (0, max(order + 1 - len(den), 0))))).transposed()


def kalman_gain(plant: StateSpace, c: Array) -> Array:
    """Return the gain that gives an `observer_form` the disturbance c / den."""
    return np.pad(c[1:], (0, plant.order + 1 - len(c)))[:, None] + plant.A[:, :1]
