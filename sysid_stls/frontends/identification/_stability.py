"""Deciding between an unstable fit and the best stable one."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._errors import StabilityWarning, spell
from sysid_stls.core.trajectory._fitting import (
    NOISE_FREE,
    PART_SAMPLES,
    Fitter,
    TrajectoryFit,
)
from sysid_stls.core.trajectory._problem import TrajectoryProblem, most_excited_part
from sysid_stls.core.trajectory._starts import Starts
from sysid_stls.frontends.identification._diagnostics import Doubt
from sysid_stls.linalg._qr import EPS
from sysid_stls.linalg._recursion import simulate
from sysid_stls.lti._stability import instability_is_evident, stable_radius
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.stats._levels import COLOURED_LEVEL
from sysid_stls.stats._residuals import passes_as_white

_LEADING_SHARE = 0.75  # of a record; a true instability shows before the last quarter
_SIMULATION_ERROR = 0.01  # of the cost, which then keeps two digits
_SIMULATION_ROUNDING = 1e-12  # a scaled mean square
# Noise-free data put an integrator's pole this near to 1, on either side.
_INTEGRATOR = 1e-7
_AT_BOUND = 0.01  # of decay over the record, which no data can tell from none


def settle_stability(
    fitter: Fitter, fit: TrajectoryFit, *, local: bool
) -> tuple[TrajectoryFit, list[Doubt]]:
    """Keep an unstable fit only if it is clearly better, and can be simulated."""
    if fit.model.radius < 1 + _INTEGRATOR * (fit.variance < EPS):
        return fit, []
    order, limit = fit.model.order, stable_radius(fit.problem.longest)
    problem = replace(fit.problem, weights_are_free=False).freed(max_radius=limit)
    starts = [fit.model.clipped(limit), fit.model.clipped(limit, reflect=True)]
    rival = fitter.fit(problem, order, starts, local=True)
    if not local and _is_clearly_better(fit, rival):
        rival = fitter.fit(problem, order, [rival.model])
    if not _is_clearly_better(fit, rival) or _improves_only_at_the_end(fit, rival):
        return rival, []
    facts = (
        f"has a pole of modulus {fit.model.radius:.6g}, and {fit.cost / rival.cost:.3g} times the "
        "misfit of the best stable one"
    )
    if _can_be_simulated(fit):
        message = f"The model is unstable: it {facts}. Pass {spell('stable', True)} for that one."
        return fit, [(message, StabilityWarning)]
    message = (
        f"The model was kept stable, since an unstable one cannot be simulated; that {facts}. "
        f"Pass {spell('stable', False)} if the plant is unstable."
    )
    return rival, [(message, StabilityWarning)]


def unstable_starts(stable: TrajectoryFit, unbounded: TrajectoryProblem) -> list[StateSpace]:
    """Return the starts for an unstable model, if anything points to one."""
    limit, starts = stable.problem.structure.max_radius or 1, []
    if stable.model.radius > limit - _AT_BOUND / unbounded.longest:
        starts.append(stable.model)
    if not passes_as_white(stable.evaluation.residuals, COLOURED_LEVEL).all():
        part = most_excited_part(unbounded.objective, PART_SAMPLES)
        cost = part.evaluate(stable.model).cost
        for model in Starts(part, unbounded.rest).quick(stable.model.order):
            with suppress(LinAlgError):
                starts += [model] * bool(model.radius > 1 and part.evaluate(model).cost < cost)
    return starts


def _is_clearly_better(unstable: TrajectoryFit, stable: TrajectoryFit) -> bool:
    """Whether the gain from giving up stability is more than chance or a rough model explains."""
    ratio = stable.cost / max(unstable.cost, 1e-300) if stable.variance > NOISE_FREE else 1
    return instability_is_evident(unstable.evidence_against(stable.cost), ratio)


def _improves_only_at_the_end(unstable: TrajectoryFit, stable: TrajectoryFit) -> bool:
    """Whether the growing mode merely mimics a late disturbance, as any growing mode can."""
    if (
        unstable.variance < NOISE_FREE
        or passes_as_white(unstable.evaluation.residuals, COLOURED_LEVEL).all()
    ):
        return False
    data = unstable.problem.data
    early = data.windows([(i, slice(int(_LEADING_SHARE * len(y)))) for i, y in enumerate(data.y)])
    if min(map(len, early.y)) <= unstable.problem.delay.max(initial=0):
        return False
    with_growth, without = (
        Fitter(coarse=True).finish(replace(fit.problem, data=early), fit.model)
        for fit in (unstable, stable)
    )
    return with_growth.model.radius < 1 or not _is_clearly_better(with_growth, without)


def _can_be_simulated(fit: TrajectoryFit) -> bool:
    """Whether running the model forward along its corrected inputs reproduces its fit."""
    bound = fit.problem.structure.max_radius
    if bound is not None and fit.model.radius > bound - _INTEGRATOR:
        return False  # the data ask for more growth than a simulation can follow
    drift = 0.0
    for record in fit.evaluation.fits:
        with np.errstate(all="ignore"):
            inputs, outputs = record.corrected()
            drivers = np.hstack([inputs, record.record.levels])
            forward = simulate(*record.filter.plant.matrices, drivers, record.initial_state)
            drift += np.sum((forward - outputs) ** 2)
    return bool(
        drift <= _SIMULATION_ERROR * fit.cost + _SIMULATION_ROUNDING * fit.problem.observations
    )
