"""The ten DaISy sets, and the method by which their fits are measured."""

from typing import NamedTuple

import numpy as np
from _common import public_data
from scipy.signal import dlsim


class Case(NamedTuple):
    inputs: list[int]
    outputs: list[int]
    order: int
    best_peer: float  # estimation fit; the best of SIPPY 1.0.1's three methods and nfoursid 1.0.2


CASES = {
    "ballbeam": Case([0], [1], 2, 69.3),
    "dryer": Case([0], [1], 5, 89.3),
    "flutter": Case([0], [1], 5, 65.1),
    "robot_arm": Case([0], [1], 4, 84.1),
    "heating_system": Case([1], [2], 2, 93.0),
    "CD_player_arm": Case([0, 1], [2, 3], 2, 74.7),
    "glassfurnace": Case([1, 2, 3], [4, 5, 6, 7, 8, 9], 6, 58.1),
    "powerplant": Case([1, 2, 3, 4, 5], [6, 7, 8], 6, 91.8),
    "evaporator": Case([0, 1, 2], [3, 4, 5], 3, 34.0),
    "cstr": Case([1], [2, 3], 2, 85.1),
}


def parts(name):
    """Return (u, y) of the first 70 % and of the rest, standardised by the first."""
    case, table = CASES[name], np.loadtxt(public_data() / "daisy" / f"{name}.dat")
    cut = int(0.7 * len(table))
    table = (table - table[:cut].mean(axis=0)) / table[:cut].std(axis=0)
    return [(rows[:, case.inputs], rows[:, case.outputs]) for rows in (table[:cut], table[cut:])]


def simulation_fit(model, u, y, *, free_level=False):
    """Simulate from the least-squares initial state, with none of the package's own code."""
    system = model.A, model.B, model.C, model.D, 1
    with np.errstate(all="ignore"):
        error = (y - dlsim(system, u)[1]).ravel()
        free = np.array([dlsim(system, 0 * u, x0=x)[1].ravel() for x in np.eye(len(model.A))]).T
        if free_level:  # the operating point is unknown, and an integrator makes a ramp of that
            steps = [dlsim(system, 0 * u + unit)[1].ravel() for unit in np.eye(u.shape[1])]
            steps = steps if np.abs(np.linalg.eigvals(model.A)).max() > 1 - 1 / len(u) else []
            free = np.column_stack([free, np.tile(np.eye(y.shape[1]), (len(y), 1)), *steps])
        if not np.isfinite(error @ error + (free**2).sum()):
            return -np.inf
        error -= free @ np.linalg.lstsq(free, error, rcond=1e-15)[0]
    return 100 * (1 - np.linalg.norm(error) / np.linalg.norm(y - y.mean(axis=0)))
