"""BFGS steps on top of a Gauss-Newton model, for the end of a minimisation.

Gauss-Newton converges only linearly where the residual is large, or JᵀJ comes from part of the
data. In coordinates where JᵀJ = I, secant updates learn the rest of the curvature from gradients
alone, which cost far less than a Jacobian.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls.optimize._objective import Evaluation, LocalModel

_SUFFICIENT = 0.05  # of the slope, in Armijo's condition


def secant_steps(
    current: Evaluation, model: LocalModel, enough: float, steps: int
) -> Iterator[Evaluation]:
    """Yield ever lower evaluations, until a step fails or promises less than `enough`."""
    assert model.probe is not None
    seen = model.singular_values > 0
    to_step = model.directions[:, seen] / model.singular_values[seen]
    position, gradient, inverse = np.zeros(seen.sum()), model.residual[seen], np.eye(seen.sum())
    for taken in range(steps):
        step = -inverse @ gradient
        if -gradient @ step <= enough:
            return
        for _ in range(2 if taken else 1):
            try:
                trial, gradient_there = model.probe(to_step @ (position + step))
            except LinAlgError:
                return
            if current.cost - trial.cost > -_SUFFICIENT * gradient @ step:
                break
            step = step / 3
        else:
            return
        yield (current := trial)
        change = to_step.T @ gradient_there() - gradient
        position, gradient = position + step, gradient + change
        if (curvature := step @ change) > 0:
            transfer = np.eye(len(step)) - np.outer(step, change) / curvature
            inverse = transfer @ inverse @ transfer.T + np.outer(step, step) / curvature
