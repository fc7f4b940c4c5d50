"""Starts for modes that a long record shows, though the part that was searched does not.

On that part, the states that belong to such modes are negligible: they fit noise.
"""

from contextlib import suppress
from typing import cast

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls.core.trajectory._cost import TrajectoryCost, TrajectoryEvaluation
from sysid_stls.core.trajectory._search import (
    StateSpaceSearch,
    may_have_negligible_state,
    significant_mode,
)
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import levenberg_marquardt
from sysid_stls.optimize._multistart import multistart

_GROWN_ITERATIONS = 4  # enough to rank the states; each is a pass over the whole record


def start_for_whole(
    search: StateSpaceSearch, model: StateSpace, whole: TrajectoryCost
) -> StateSpace:
    """Return the part's `model`, or a subspace estimate from the `whole` if that fits better."""
    with suppress(LinAlgError):
        rivals = search.starts.from_longer(whole, model.order)
        starts = [model, *(whole.with_best_input_matrices(rival, exact=False) for rival in rivals)]
        if field := multistart(whole, starts, [(2, 0)], tol=0):
            return field[0].point
    return model


def exchanged(search: StateSpaceSearch, fitted: TrajectoryEvaluation) -> StateSpace | None:
    """Trade negligible states for a mode that the whole residual shows, if there are both."""
    if not may_have_negligible_state(fitted) or (mode := significant_mode(fitted)) is None:
        return None
    whole, order = fitted.objective, fitted.point.order
    grown = whole.with_best_input_matrices(search.grown(fitted.point, [mode]), exact=False)
    larger = levenberg_marquardt(whole, grown, tol=0, max_iter=_GROWN_ITERATIONS)[1]
    left, right, _ = cast(TrajectoryEvaluation, larger).balancing
    kept = larger.point.projected(left[:order], right[:, :order])
    return kept.clipped(whole.structure.max_radius or np.inf)
