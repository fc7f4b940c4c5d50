"""The warnings that a fit of damped modes can earn."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import (
    AccuracyWarning,
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    count,
    option,
    spell,
    warn,
    worded,
)
from sysid_stls.core.poles._basis import separations
from sysid_stls.core.poles._polynomial import INACCURATE
from sysid_stls.core.poles._search import PoleSearch
from sysid_stls.core.poles._signal import ScaledSignal
from sysid_stls.frontends.damped_modes._band import Zoom
from sysid_stls.frontends.damped_modes._hits import free_decays
from sysid_stls.frontends.damped_modes._parameters import ModeTable
from sysid_stls.frontends.damped_modes._physical import (
    BACKGROUND,
    CLUSTER,
    GROWING,
    HARMONIC,
    NOT_PERSISTENT,
)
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
# Per sample: modes that decay faster can fit a short wait for the hit.
_BRIEF = 0.1
_FAULTS = {
    CLUSTER: "in clusters",
    GROWING: "growing",
    NOT_PERSISTENT: "absent at other orders",
    HARMONIC: "harmonic",
    BACKGROUND: "without a peak of their own",
}
_MOST_LISTED = 5


def warn_of_hits(values: Array, result: ModesResult) -> bool:
    """Warn of a hit after the record's first sample, and return whether there is one."""
    # Modes can add up to a late peak, as in a train of pulses, and then they fit it.
    is_explained = result.is_residual_white and result.physical is result
    if is_explained and (result.decay_rates < _BRIEF / result.dt).all():
        return False
    starts = [decay.start for decay in free_decays(values)]
    if starts == [0]:
        return False
    later = [start for start in starts if start]
    listed = ", ".join(map(str, later[:_MOST_LISTED])) + ", ..." * (len(later) > _MOST_LISTED)
    if len(starts) == 1:
        found = f"The signal is quiet until a hit at sample {listed}"
        remedy = f"Pass {spell('hits', 'first')} to start at the hit."
    else:
        found = f"The record holds {len(starts)} decays, with hits at sample {listed}"
        remedy = (
            f"Pass {spell('hits', 'all')} to fit them with shared poles, or "
            f"{spell('hits', 'first')}."
        )
    warn(f"{found}. Modes describe one free decay, so this fit is biased. {remedy}", DataWarning)
    return True


def warn_if_not_physical(result: ModesResult) -> bool:
    """Warn if some modes only mimic what is not a sum of modes, and return whether they do."""
    if result.physical is not result:
        warn(_not_physical(result), DataWarning)
    return result.physical is not result


def _not_physical(result: ModesResult) -> str:
    counts = {fault: int((result.labels == label).sum()) for label, fault in _FAULTS.items()}
    faults = ", ".join(f"{number} {fault}" for fault, number in counts.items() if number)
    where = worded("in result.physical", command_line="listed first")
    return (
        f"Not all {len(result.labels)} modes are physical ({faults}). Such modes mimic damping or "
        "a frequency that changes with amplitude, as with friction, or a force that still acts; "
        "close modes of one shape look the same. Use the "
        f"{count(len(result.physical.labels), 'physical mode')} {where}."
    )


def warn_if_at_limit(
    signal: ScaledSignal, poles: Array, limit: int, max_order: int, result: ModesResult,
    zoom: Zoom,
) -> bool:  # fmt: skip
    """Warn if a chosen order left no room to try one more mode, or too few samples to see one.

    Returns whether the warning also told of modes that are not physical.
    """
    objective = signal.objective
    if (cost := objective.evaluate(poles).cost) <= signal.floors.sum():
        return False
    share = np.sqrt(cost / objective.energies.sum())
    may_hide = any(objective.counts.sum() < few and share > large for few, large in _HIDING)
    if may_hide or (limit < zoom.fitted_order(max_order) and len(poles) + 2 >= limit):
        remedy = "Pass more samples" if result.band is None else f"Widen {option('band')}"
        warn(
            f"y is too short to show whether its order is above {result.order}: further modes "
            f"would pass for noise. {remedy}, or pass an order.",
            DataWarning,
        )
    elif len(poles) and len(poles) + signal.objective.is_real >= limit:
        if result.physical is not result:
            warn(
                f"{_not_physical(result)} The order is at its limit, so weak modes may be missing: "
                f"narrow the fit with {option('band')}, or raise {option('max_order')}.",
                DataWarning,
            )
            return True
        warn(
            f"The chosen order is at the limit of {max_order}. Either there are more modes, or the "
            "signal is not a sum of modes in white noise, and some only patch the misfit. Raise "
            f"{option('max_order')}, or pass an order or a narrower {option('band')}.",
            DataWarning,
        )
    return False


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


def warn_if_undetermined(
    search: PoleSearch, poles: Array, modes: ModeTable, result: ModesResult, zoom: Zoom,
    order: int | None,
) -> None:  # fmt: skip
    """Warn of the first of: spare poles, poles that are not told apart, and open values."""
    if not len(poles):
        return
    if order is not None and result.order != order * (1 + zoom.is_one_sided):
        warn(
            f"The fit has {count(result.order, 'pole')} within {option('band')}, not the number "
            f"asked for. Change the band, or leave {option('order')} to be chosen.",
            IdentifiabilityWarning,
        )
        return
    if order is not None and not search.has_no_weak_mode(poles):
        own = search.criterion(poles)
        if any(search.criterion(fit.point) < own for fit in search.reduced(poles)):
            warn(
                f"The data do not hold {result.order} poles: fewer fit them as well, within the "
                "noise, so some modes may be spurious. Lower the order, or leave it to be chosen.",
                IdentifiabilityWarning,
            )
            return
    if len(repeated := _nearly_repeated(search.signal, modes)):
        warn(
            f"Modes {repeated.tolist()} have nearly repeated poles, as in critical damping or a "
            "drift. The fit y_hat is sound, but their separate amplitudes cancel, and mean little.",
            IdentifiabilityWarning,
        )
    elif any(np.isinf(modes[f"{name}_stderr"]).any() for name in ("decay_rates", "amplitudes")):
        warn(
            "The data do not determine every mode in every channel, so some standard errors are "
            "infinite. Lower the order, or start the signal where all channels have samples.",
            IdentifiabilityWarning,
        )


def _nearly_repeated(signal: ScaledSignal, modes: ModeTable) -> Array:
    """Return the modes whose poles all but coincide, or are near and cannot be told apart."""
    upper = modes["fitted_poles"]
    mirrors = upper[(upper.imag > 0) & signal.objective.is_real].conj()
    poles = np.concatenate([upper, mirrors, [1.0] * signal.offset])
    distances = separations(poles, signal.objective.samples)[: len(upper)]
    peaks = np.nanmax(np.abs(signal.y - signal.centre), axis=0)
    is_open = (2 * modes["amplitudes_stderr"] >= modes["amplitudes"]).all(axis=1)
    is_open |= (modes["phases_stderr"] > 1).all(axis=1)
    if not signal.first:
        is_open |= (modes["amplitudes"] / _CANCELLING > peaks).any(axis=1)
    is_near = distances < np.where(is_open, _NEAR, _REPEATED)[:, None]
    return np.flatnonzero(is_near.any(axis=1) | is_near[:, : len(upper)].any(axis=0))
