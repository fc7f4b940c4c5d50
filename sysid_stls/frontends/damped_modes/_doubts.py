"""The warnings that a fit of damped modes can earn."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    option,
    spell,
    warn,
)
from sysid_stls.core.poles._basis import separations
from sysid_stls.core.poles._polynomial import INACCURATE
from sysid_stls.core.poles._search import PoleSearch
from sysid_stls.core.poles._signal import ScaledSignal
from sysid_stls.frontends.damped_modes._result import ModesResult
from sysid_stls.optimize._levenberg_marquardt import Solution

# Distances in line widths.
_NEAR = 0.25
_REPEATED = 1e-3
# An amplitude this many times the signal's peak is mostly cancelled by another.
_CANCELLING = 30
# In fewer samples than this, a residual above this share of the signal may be further modes: none
# of several of like size pays for itself alone, and together they leave too few samples to tell.
_HIDING = ((30, 0.01), (60, 0.5))


def warn_if_at_limit(signal: ScaledSignal, poles: Array, limit: int, max_order: int) -> None:
    """Warn if a chosen order left no room to try one more mode, or too few samples to see one."""
    objective = signal.objective
    if (cost := objective.evaluate(poles).cost) <= signal.floors.sum():
        return
    share = np.sqrt(cost / objective.energies.sum())
    may_hide = any(objective.counts.sum() < few and share > large for few, large in _HIDING)
    if may_hide or (limit < max_order and len(poles) + 2 >= limit):
        warn(
            f"y is too short to show whether its order is above {len(poles)}: further modes would "
            "pass for noise. Pass more samples, or an order.",
            DataWarning,
        )
    elif len(poles) and len(poles) + signal.objective.is_real >= limit:
        warn(
            f"The chosen order, {len(poles)}, is at the limit of {limit}. Either there are more "
            "modes, or the signal is not a sum of modes in white noise, and some only patch the "
            f"misfit. Raise {option('max_order')}, pass an order, or cut the signal to its free "
            "decay.",
            DataWarning,
        )


def warn_if_unfinished(solution: Solution, method: str) -> None:
    """Warn if the iteration did not end at a point that can be trusted."""
    if solution.message == INACCURATE:
        warn(f"Method {method!r} is {INACCURATE}. Use {spell('method', 'lm')}.", AccuracyWarning)
    elif not solution.converged:
        remedy = (
            f"Raise {option('max_iter')}, or lower the order."
            if method == "lm"
            else f"Try {spell('method', 'lm')}."
        )
        warn(f"Method {method!r} {solution.message}. {remedy}", ConvergenceWarning)


def warn_if_undetermined(search: PoleSearch, result: ModesResult, *, check_order: bool) -> None:
    """Warn of the first of: spare poles, poles that are not told apart, and open values."""
    poles = result.poles
    if not len(poles):
        return
    if check_order and not search.has_no_weak_mode(poles):
        own = search.criterion(poles)
        if any(search.criterion(fit.point) < own for fit in search.reduced(poles)):
            warn(
                f"The data do not hold {len(poles)} poles: fewer fit them as well, within the "
                "noise, so some modes may be spurious. Lower the order, or leave it to be chosen.",
                IdentifiabilityWarning,
            )
            return
    if len(repeated := _nearly_repeated(search.signal, result)):
        warn(
            f"Modes {repeated.tolist()} have nearly repeated poles, as in critical damping or a "
            "drift. The fit y_hat is sound, but their separate amplitudes cancel, and mean little.",
            IdentifiabilityWarning,
        )
    elif np.isinf(result.decay_rates_stderr).any() or np.isinf(result.amplitudes_stderr).any():
        warn(
            "The data do not determine every mode in every channel, so some standard errors are "
            "infinite. Lower the order, or start the signal where all channels have samples.",
            IdentifiabilityWarning,
        )


def _nearly_repeated(signal: ScaledSignal, result: ModesResult) -> Array:
    """Return the modes whose poles all but coincide, or are near and cannot be told apart."""
    poles = np.append(result.poles, [1.0] * signal.offset)
    modes = np.flatnonzero((result.poles.imag >= 0) | (not signal.objective.is_real))
    distances = separations(poles, signal.objective.samples)[modes]
    peaks = np.nanmax(np.abs(signal.y - signal.centre), axis=0)
    is_open = (2 * result.amplitudes_stderr >= result.amplitudes).all(axis=1)
    is_open |= (result.phases_stderr > 1).all(axis=1)
    if not signal.first:
        is_open |= (result.amplitudes / _CANCELLING > peaks).any(axis=1)
    is_near = distances < np.where(is_open, _NEAR, _REPEATED)[:, None]
    return np.flatnonzero(is_near.any(axis=1) | is_near[:, modes].any(axis=0))
