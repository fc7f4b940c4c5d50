"""A stable fit where the data push the poles to the edge of stability.

Poles that are held on a circle pile up there as repeated ones. The bound then has a corner, where
a descent stalls, and rounding can scatter them outside. Every input-normal pair is stable, so over
these the problem is smooth, and a slight penalty on the model's energy keeps it off the edge.
"""

from dataclasses import replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.h2._horizon import HorizonCost, Samples
from sysid_stls.core.h2._pair import NormalPair
from sysid_stls.linalg._gramians import to_continuous, to_discrete
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution, levenberg_marquardt

_BARRIERS = (1e-4, 1e-6)  # over the relative error; the first keeps the long moves off the edge
_FLAT = (10, 1e-3)
_MOST_ENTRIES = 20_000_000


def is_affordable(shape: tuple[int, ...], order: int) -> bool:
    """Whether the Jacobian of `fit_inside` is small enough to hold."""
    samples, outputs, inputs = shape
    return order * (inputs + order / 2) * min(outputs, order) * samples * inputs <= _MOST_ENTRIES


def fit_inside(markov: Array, start: StateSpace, misfit: float, max_iter: int) -> Solution:
    """Descend from a model on the edge, whose cost is `misfit`. The point is a `StateSpace`."""
    samples, outputs, _ = markov.shape
    size = np.linalg.norm(markov)
    target = markov.transpose(1, 0, 2).reshape(outputs, -1) / size
    pair, spent = NormalPair.spanning(*to_continuous(start.A * (1 - 1 / samples), start.B)), 0
    for barrier in _BARRIERS:
        cost = HorizonCost(Samples(samples), target, barrier * misfit**0.5 / float(size))
        found, evaluation = levenberg_marquardt(cost, pair, tol=1e-4, max_iter=max_iter, flat=_FLAT)
        pair, spent = found.point, spent + found.iterations
    A, B = to_discrete(pair.A, pair.B)
    C = evaluation.C  # type: ignore[attr-defined]
    model = StateSpace(A, B[:, :0], C / np.linalg.norm(C), np.zeros((outputs, 0)))
    return replace(found, point=model, iterations=spent)
