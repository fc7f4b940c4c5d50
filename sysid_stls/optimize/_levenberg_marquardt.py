"""Levenberg-Marquardt in trust-region form, for any `Objective`.

Each step minimises the Gauss-Newton model ‖F + J step‖² within a radius, which makes it
-(JᴴJ + λI)⁻¹ JᴴF for some λ ≥ 0. The radius follows the ratio of the actual to the promised
decrease. See Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import spell
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._bounds import active_set_model
from sysid_stls.optimize._objective import Evaluation, LocalModel, Objective
from sysid_stls.optimize._secant import secant_steps
from sysid_stls.optimize._second_order import corrected_step

_SHRINKS = 30  # by 4 each, which takes any radius below rounding
_SECANT_STEPS = 15  # after these, a new Jacobian is worth its cost
_SAMPLED_ITERATIONS = 40  # after these, JᴴJ from part of the data is taken to be too poor
# A step that promises less than this share of the cost is near a minimum.
_NEAR = 0.01
# A model from part of the data is suspect if it promises so many times what flat steps gain.
_DOUBTFUL = 5
_AT_ROUNDING = "converged: the cost is at its minimum to rounding error"


@dataclass(frozen=True)
class Solution:
    """Where an optimiser stopped, and why. It is small, so it can cross to another process."""

    point: Any
    cost: float
    converged: bool
    message: str
    iterations: int


def levenberg_marquardt(
    objective: Objective,
    start: Any,
    *,
    tol: float,
    max_iter: int,
    flat: tuple[int, float] | None = None,
    on_iteration: Callable[[float], object] | None = None,
    test_last: bool = True,
) -> tuple[Solution, Evaluation]:
    """Minimise from `start`, until the cosine between F and the range of J is below `tol`.

    That cosine does not depend on the scale of the data or of the parameters. A step that
    promises less than the cost's rounding error is judged by whether it lowers the cosine.
    With `flat`, also stop once that many iterations together gain less than that share of the
    cost: a parameter that the data hardly see would otherwise creep on for long. Without
    `test_last`, no Jacobian is spent on learning whether the last allowed step has converged.
    """
    current = objective.evaluate(start)
    exact, radius, iterations = False, 1.0, 0
    promise_at_rounding, unproven, costs = np.inf, 0.0, [current.cost]
    at_limit = f"stopped at {spell('max_iter', max_iter)} before the gradient was small"

    def stop(converged: bool, message: str) -> tuple[Solution, Evaluation]:
        return Solution(current.point, current.cost, converged, message, iterations), current

    def advance(trial: Evaluation) -> None:
        nonlocal current, iterations
        current, iterations = trial, iterations + 1
        costs.append(current.cost)
        if on_iteration is not None:
            on_iteration(current.cost)

    def is_flat() -> bool:
        if flat is None or len(costs) <= flat[0]:
            return False
        return costs[-1 - flat[0]] - current.cost < flat[1] * current.cost

    while True:
        if flat is not None and is_flat():
            if exact or unproven < _DOUBTFUL * flat[1] * current.cost:
                return stop(True, "converged: further steps gain less than the noise explains")
            exact, radius, costs = True, 1.0, costs[-1:]
        if iterations >= max_iter and not test_last:
            return stop(False, at_limit)
        exact |= iterations >= _SAMPLED_ITERATIONS
        model = current.linearise(exact=exact)
        if model.bounds is not None:
            model = active_set_model(model, model.bounds)
        promise = model.best_decrease
        unproven = 0.0 if model.is_exact else promise
        if promise <= tol**2 * current.cost:
            return stop(True, "converged: the gradient is below the tolerance")
        # The last term is what rounding the point itself can cost.
        rounding = current.error + EPS * current.cost + (EPS * model.singular_values.max()) ** 2
        at_rounding = promise <= 10 * rounding
        if at_rounding and promise > 0.9 * promise_at_rounding:
            return stop(True, _AT_ROUNDING)
        if iterations >= max_iter:
            return stop(False, at_limit)
        if at_rounding:
            promise_at_rounding = promise
            trial = _try(objective, model, _step(model, radius)[0])
            if trial is None or trial.cost > current.cost + 10 * rounding:
                return stop(True, _AT_ROUNDING)
        else:
            is_near, before = promise < _NEAR * current.cost, iterations
            if is_near and model.probe is not None and np.linalg.norm(model.full_step) <= radius:
                enough = max(tol**2 * current.cost / 4, 10 * rounding)
                steps = min(_SECANT_STEPS, max_iter - iterations)
                for lower in secant_steps(current, model, enough, steps):
                    advance(lower)
                    if is_flat():
                        break
                if iterations > before:
                    unproven = 0.0  # secant steps have learnt the curvature
                    continue
            trial, radius, ratio = _search(objective, current, model, radius)
            exact |= is_near and model.probe is None and not 0.5 < ratio < 1.5
            if trial is None:
                if promise <= 1000 * rounding:
                    return stop(True, _AT_ROUNDING)
                if exact or model.is_exact:
                    return stop(False, "stalled: no step lowers the cost, though it is not flat")
                exact, radius = True, 1.0
                continue
        advance(trial)


def _search(
    objective: Objective, current: Evaluation, model: LocalModel, radius: float
) -> tuple[Evaluation | None, float, float]:
    """Shrink the region until a step descends.

    Returns the new evaluation, the next radius, and the first try's actual over promised gain.
    """
    ratios = []
    for _ in range(_SHRINKS if model.is_exact else 3):
        step, promised = _step(model, radius)
        if model.probe is None:
            trial = _try(objective, model, step)
        else:
            trial = corrected_step(model, step, current.cost, promised)
        ratio = -1.0 if trial is None else (current.cost - trial.cost) / promised
        ratios.append(ratio)
        length = float(np.linalg.norm(step))
        if ratio < 0.25:
            radius = length * (0.5 if ratio > 0 else 0.25)
        elif ratio > 0.7:
            radius = max(radius, 2.5 * length)
        if ratio > 1e-4:
            return trial, radius, ratios[0]
        if promised < EPS * current.cost:
            break
    return None, radius, ratios[0]


def _try(objective: Objective, model: LocalModel, step: Array) -> Evaluation | None:
    try:
        return objective.evaluate(model.move(step))
    except LinAlgError:
        return None


def _step(model: LocalModel, radius: float) -> tuple[Array, float]:
    """Return the best step of about `radius` or less, and the decrease that it promises."""
    seen = model.singular_values > 0
    largest = model.singular_values.max()
    sigma, residual = model.singular_values[seen] / largest, model.residual[seen] / largest
    damping = 0.0
    # Newton's method on 1 / length - 1 / radius, which is nearly linear in the damping (Moré).
    for _ in range(50):
        denominators = sigma**2 + damping
        step = -sigma * residual / denominators
        squares = np.abs(step) ** 2
        length = np.sqrt(squares.sum())
        if length <= 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (squares / denominators).sum()
    promised = largest**2 * (squares * (sigma**2 + 2 * damping)).sum()
    return model.directions[:, seen] @ step, float(promised)
