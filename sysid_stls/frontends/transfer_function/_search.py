"""Choosing among the local minima of a transfer function's cost, and testing its orders."""

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation
from sysid_stls.frontends.transfer_function._equation import lowered, poles_of
from sysid_stls.frontends.transfer_function._starts import all_starts, steiglitz_mcbride
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.optimize._multistart import multistart

_ROUNDS = [(8, 4), (3, 20)]
# Starts whose costs are this close, in noise variances, lie in one basin.
_SAME = 0.05
# How much better, in noise variances, an unstable model must fit to be chosen.
_CLEARLY_BETTER = 10


def best_start(objective: KernelCost, tol: float, max_iter: int) -> Solution:
    """Race the starts, and return the best; a stable one if it is nearly as good."""
    scored = sorted(_costs(objective, all_starts(objective)), key=lambda pair: pair[0])
    if not scored:
        raise LinAlgError("the cost is not defined at any start")
    equations = objective.equations(1)
    gaps = np.diff([cost for cost, _ in scored], prepend=-np.inf)
    starts = [
        s for (cost, s), gap in zip(scored, gaps, strict=True) if gap > _SAME * cost / equations
    ]
    rounds, left = [], max_iter
    for survivors, iterations in _ROUNDS:
        rounds.append((survivors, min(iterations, left)))
        left -= rounds[-1][1]
    field = multistart(objective, starts[: _ROUNDS[0][0]], rounds, tol=tol)
    limit = field[0].cost * (1 + _CLEARLY_BETTER / equations)
    close = (entry for entry in field if entry.cost <= limit)
    return next((entry for entry in close if is_stable(objective, entry.point)), field[0])


def is_stable(objective: KernelCost, kernel: Array) -> bool:
    """Whether all poles lie inside the unit circle."""
    return bool((np.abs(poles_of(objective.records[0], kernel)) < 1).all())


def worth_of(orders: int, evaluation: KernelEvaluation, spare: int) -> float:
    """Return what the last `orders` poles and zeros gain in fit, over their price.

    A spare pole and zero cancel wherever they lie, or sit on a chance peak of the noise with
    error bars that look small. The price of each parameter is the BIC's, log(equations).
    """
    (record,), (corrected,) = evaluation.objective.records, evaluation.corrected
    if min(signal.lags for signal in record.signals[-2:]) <= orders or spare <= 0:
        return np.inf
    variance = max(evaluation.cost / spare, evaluation.error, np.finfo(float).tiny)
    price = 2 * orders * np.log(record.rows) * variance
    objective, poles = KernelCost([lowered(record, orders)]), poles_of(record, evaluation.point)
    # The corrected signals hold no noise for the smaller model to be misled by. A spare pole near
    # the unit circle would still draw it to that frequency, so one guess has no poles.
    guesses = (steiglitz_mcbride(lowered(corrected, orders), guess) for guess in (poles, poles[:0]))
    scored = _costs(objective, [objective.normalise(guess) for guess in guesses])
    if not scored:
        return np.inf
    cost, start = min(scored, key=lambda pair: pair[0])
    if price < cost - evaluation.cost < 100 * price:
        cost = multistart(objective, [start], [(1, 5)], tol=1e-4)[0].cost
    return float((cost - evaluation.cost) / price)


def fits_only_noise(evaluation: KernelEvaluation, spare: int) -> bool:
    """Whether an output of zero fits about as well, at the price per order of `worth_of`."""
    (record,) = evaluation.objective.records
    inputs, outputs = record.signals[-2:]
    silence = float(np.sum(record.weights[-1] * outputs.values**2))
    allowance = 2 * (outputs.lags - 1) * np.log(record.rows) + inputs.lags
    return spare > 0 and bool(silence <= evaluation.cost * (1 + allowance / spare))


def _costs(objective: KernelCost, starts: list[Array]) -> list[tuple[float, Array]]:
    scored = []
    for start in starts:
        try:
            evaluation = objective.evaluate(start)
        except LinAlgError:
            continue
        scored.append((evaluation.cost + evaluation.error, start))
    return scored
