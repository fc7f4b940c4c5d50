"""Bending a step back into a curved valley.

A long step along a narrow valley leaves its floor, by second-order terms in the few directions
to which the cost is most sensitive. The gradient at the step's end shows by how much. Mending just
those directions costs no Jacobian, and allows steps that are many times longer.
"""

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.optimize._objective import Evaluation, LocalModel

_BENDS = 3
_ENOUGH = 0.5  # of the promised decrease
_EXPLAINED = 0.9  # of the cost's excess over the model
_LONGEST = 0.3  # of the step


def corrected_step(
    model: LocalModel, step: Array, cost: float, promised: float
) -> Evaluation | None:
    """Evaluate near `step`, which promises to lower `cost` by so much. The model needs a probe."""
    assert model.probe is not None
    stiffest = np.argsort(-model.singular_values)[: np.count_nonzero(model.singular_values)]
    gains, directions = model.singular_values[stiffest], model.directions[:, stiffest]
    expected = model.residual[stiffest] + gains * (step @ directions)
    best, excess_before = None, np.inf
    try:
        for bends_left in range(_BENDS, -1, -1):
            trial, gradient = model.probe(step)
            best = trial if best is None or trial.cost < best.cost else best
            excess = trial.cost - cost + promised
            if not bends_left or not _ENOUGH * promised < excess < excess_before / 3:
                break
            drift = gradient() @ directions / gains - expected
            count = 1 + np.searchsorted(np.cumsum(drift**2), _EXPLAINED * excess)
            bend = directions[:, :count] @ (drift / gains)[:count]
            if count > len(gains) or np.linalg.norm(bend) > _LONGEST * np.linalg.norm(step):
                break
            step, excess_before = step - bend, excess
    except LinAlgError:
        pass
    return best
