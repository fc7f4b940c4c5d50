"""The second-order correction of a step in a curved valley.

A long step along a narrow valley leaves its floor, by second-order terms in the few directions
to which the cost is most sensitive. The gradient at the step's end shows by how much. Correcting
only those directions costs no Jacobian, and allows steps that are many times longer.
Compare Nocedal and Wright, Numerical Optimization, section 15.6.
"""

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.optimize._objective import Evaluation, LocalModel

_CORRECTIONS = 3  # each costs an evaluation and a gradient
_ENOUGH = 0.5  # of the promised decrease
_EXPLAINED = 0.9  # of the cost's excess over the model
_LONGEST = 0.3  # of the step


def corrected_step(
    model: LocalModel, step: Array, cost: float, promised: float
) -> Evaluation | None:
    """Evaluate near `step`, which promises to lower `cost` by so much. The model needs a probe."""
    assert model.probe is not None
    stiffest = np.argsort(-model.singular_values)[: np.count_nonzero(model.singular_values)]
    sigma, directions = model.singular_values[stiffest], model.directions[:, stiffest]
    expected = model.residual[stiffest] + sigma * (step @ directions)
    best, excess_before = None, np.inf
    try:
        for left in range(_CORRECTIONS, -1, -1):
            trial, gradient = model.probe(step)
            best = trial if best is None or trial.cost < best.cost else best
            excess = trial.cost - cost + promised
            if not left or not _ENOUGH * promised < excess < excess_before / 3:
                break
            drift = gradient() @ directions / sigma - expected
            count = 1 + np.searchsorted(np.cumsum(drift**2), _EXPLAINED * excess)
            correction = directions[:, :count] @ (drift / sigma)[:count]
            if count > len(sigma) or np.linalg.norm(correction) > _LONGEST * np.linalg.norm(step):
                break
            step, excess_before = step - correction, excess
    except LinAlgError:
        pass
    return best
