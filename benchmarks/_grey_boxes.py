"""Physical models, with their true parameters and a test that excites them."""

from typing import NamedTuple

import numpy as np
from scipy.signal import cont2discrete, dlsim


def dc_motor(R, L, K, J, b):
    return [[-R / L, -K / L], [K / J, -b / J]], [[1 / L], [0]], np.eye(2), 0


def resonator(m, c, k):
    return [[0, 1], [-k / m, -c / m]], [[0], [1 / m]], [[1, 0]], 0


def two_inertias(J1, J2, k, d, b):
    A = [[0, 1, -1], [-k / J1, -(d + b) / J1, d / J1], [k / J2, d / J2, -d / J2]]
    return A, [[0], [1 / J1], [0]], [[0, 1, 0]], 0


def rlc(R, L, C):
    return [[-R / L, -1 / L], [1 / C, 0]], [[1 / L], [0]], [[1, 0]], 0


def house(Ro, Ri, Cw, Ci):
    A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / (Ri * Cw)], [1 / (Ri * Ci), -1 / (Ri * Ci)]]
    return A, [[1 / (Ro * Cw), 0], [0, 1 / Ci]], [[0, 1]], 0


def servo(gain, lag):
    return [[0, 1], [0, -1 / lag]], [[0], [gain / lag]], [[1, 0]], 0


class Box(NamedTuple):
    build: object
    truth: dict
    dt: float
    hold: int  # samples for which an input keeps its value
    sizes: tuple = (1.0,)  # of the inputs


BOXES = {
    "DC motor": Box(dc_motor, {"R": 2, "L": 5e-3, "K": 0.05, "J": 2e-5, "b": 1e-4}, 5e-4, 25),
    "resonator, 2 % damping": Box(resonator, {"m": 2, "c": 8, "k": 2e4}, 4e-3, 3),
    "two inertias": Box(
        two_inertias, {"J1": 2e-3, "J2": 6e-3, "k": 60, "d": 0.02, "b": 0.05}, 2e-3, 3
    ),
    "RLC circuit": Box(rlc, {"R": 50, "L": 1e-3, "C": 1e-8}, 1e-6, 5),
    "house": Box(house, {"Ro": 0.015, "Ri": 0.003, "Cw": 1.5e7, "Ci": 2e6}, 900, 40, (5, 800)),
    "position servo": Box(servo, {"gain": 20, "lag": 0.08}, 0.01, 15),
}


def record(box, rng, samples=600, noise=0.03):
    """Return random steps, the response from rest, and the noise that was added to it."""
    levels = rng.normal(size=(samples // box.hold + 1, len(box.sizes))) * box.sizes
    u = np.repeat(levels, box.hold, axis=0)[:samples]
    A, B, C, _ = (np.array(matrix, float) for matrix in box.build(**box.truth))
    y = dlsim(cont2discrete((A, B, C, np.zeros((len(C), u.shape[1]))), box.dt), u)[1]
    errors = noise * y.std(axis=0) * rng.normal(size=y.shape)
    return u, y + errors, errors
