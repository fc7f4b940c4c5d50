"""Choosing among the local minima of a transfer function's cost, and testing its orders."""

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core._kernel_cost import KernelCost, KernelEvaluation
from sysid_stls.core._levenberg_marquardt import Solution
from sysid_stls.core._race import race
from sysid_stls.frontends.transfer_function._equation import lowered, poles_of
from sysid_stls.frontends.transfer_function._starts import all_starts, steiglitz_mcbride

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
    field = race(objective, starts[: _ROUNDS[0][0]], rounds, tol=tol)
    limit = field[0].cost * (1 + _CLEARLY_BETTER / equations)
    close = (entry for entry in field if entry.cost <= limit)
    return next((entry for entry in close if is_stable(objective, entry.point)), field[0])


def is_stable(objective: KernelCost, kernel: Array) -> bool:
    """Whether all poles lie inside the unit circle."""
    return bool((np.abs(poles_of(objective.records[0], kernel)) < 1).all())


def spare_orders(evaluation: KernelEvaluation, spare: int) -> int:
    """Return 2, 1 or 0: how many poles and zeros can go with no significant loss of fit.

    A spare pole and zero cancel wherever they lie, or sit on a chance peak of the noise with
    error bars that look small. The price of each parameter is the BIC's, log(equations).
    """
    (record,), (corrected,) = evaluation.objective.records, evaluation.corrected
    variance = max(evaluation.cost / max(spare, 1), evaluation.error)
    poles = poles_of(record, evaluation.point)
    for orders in (2, 1):
        if min(signal.lags for signal in record.signals[-2:]) <= orders or spare <= 0:
            continue
        allowance = 2 * orders * np.log(record.rows) * variance
        objective = KernelCost([lowered(record, orders)])
        # The corrected signals hold no noise for the smaller model to be misled by.
        start = objective.normalise(steiglitz_mcbride(lowered(corrected, orders), poles))
        for cost, _ in _costs(objective, [start]):
            if cost < evaluation.cost + 100 * allowance:
                cost = race(objective, [start], [(1, 5)], tol=1e-4)[0].cost
            if cost <= evaluation.cost + allowance:
                return orders
    return 0


def fits_only_noise(evaluation: KernelEvaluation, spare: int) -> bool:
    """Whether an output of zero fits about as well, at the price per order of `spare_orders`."""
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
