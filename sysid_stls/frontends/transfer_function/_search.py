"""Choosing among the local minima of a transfer function's cost, and testing its orders."""

import numpy as np

from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation
from sysid_stls.core.kernel._search import local_minima, poles_of, steiglitz_mcbride, with_costs
from sysid_stls.frontends.transfer_function._equation import lowered
from sysid_stls.lti._stability import instability_is_evident
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.optimize._multistart import multistart


def best_start(objective: KernelCost, tol: float, max_iter: int) -> Solution:
    """Return the best local minimum, or the best stable one unless instability is evident."""
    minima = local_minima(objective, tol, max_iter)
    for minimum in minima:
        if (np.abs(poles_of(objective.records[0], minimum.point)) < 1).all():
            ratio = minimum.cost / minima[0].cost if minima[0].cost else np.inf
            if not instability_is_evident((ratio - 1) * objective.equations(1), ratio):
                return minimum
    return minima[0]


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
    scored = with_costs(objective, [objective.normalise(guess) for guess in guesses])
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
