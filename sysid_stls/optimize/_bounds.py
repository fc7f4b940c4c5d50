"""Bounds, by the active-set method (Nocedal and Wright, Numerical Optimization, section 16.5).

An objective keeps its points feasible by projecting them, and asks here for a local model whose
steps slide along the bounds that are active. Its gradient then vanishes at a constrained minimum.
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.optimize._objective import LocalModel


def active_set_model(model: LocalModel, outward: Array) -> LocalModel:
    """Hold the bounds that the gradient, or the Gauss-Newton step, would push through.

    `outward` has a row for each bound that the point touches: its outward normal, in the
    coordinates of a step.
    """
    if not len(outward):
        return model
    held = np.zeros(len(outward), bool)
    restricted, step, downhill = model, model.full_step, outward @ model.gradient < 0
    while (pushed := ~held & (downhill | (outward @ step > 0))).any():
        held |= pushed
        basis = np.linalg.qr(outward[held].T, "complete")[0][:, held.sum() :]
        restricted = model.restricted(basis)
        step = basis @ restricted.full_step
    return restricted
