"""Warnings about a fit to a frequency response."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    StabilityWarning,
    option,
    spell,
    warn,
)
from sysid_stls.core.frequency._cost import FrequencyFit
from sysid_stls.core.frequency._noise import in_variances, is_white, noise_variances
from sysid_stls.core.frequency._order import OrderSearch
from sysid_stls.core.frequency._placement import Placement
from sysid_stls.core.frequency._search import started, unconstrained
from sysid_stls.core.frequency._uncertainty import PoleTable
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.stats._levels import COLOURED_LEVEL, chi_square

_MUCH_BETTER = 0.5  # the share of the cost below which unstable poles are more than a detail
_POOR_ERROR, _NEGLECTED = (
    0.1,
    3,
)  # a gain that is 1 dB off, and an error 10 dB above the overall one
_TRIAL_ORDER = 10
_MOST_LISTED = 6


def warn_of_order(search: OrderSearch, max_order: int) -> None:
    """Warn if the search for the order ended with dynamics left over."""
    if not search.is_cut_short:
        return
    fit, last = search.fit, int(search.orders[-1])
    if fit.point.order < _TRIAL_ORDER <= last:
        # No stable pole helps with an unstable plant, so the choice is too low to show the cause.
        trial = started(fit.data, _TRIAL_ORDER, fit.point.delay, starts=1)
        if _prefers_unstable(trial, noise_variances(trial)):
            _warn_of_instability()
            return
    remedies = [f"fit a part with {spell('band')}"]
    if search.orders[-1] == max_order:
        remedies.insert(0, f"raise {option('max_order')}")
        if search.fit.data.inputs > 1:
            remedies.insert(0, f"pass {spell('common_poles', True)}, which suits many ports")
    warn(
        f"The fit of order {search.fit.point.order} leaves a pattern, which no order up to "
        f"{search.orders[-1]} explains; {', or '.join(remedies)}. A dead time does this too: try "
        f"{spell('dead_time', 'auto')}.",
        DataWarning,
    )


def warn_of_outliers(frequencies: Array, *, are_left_out: bool) -> None:
    """Warn of single frequencies that their neighbours contradict."""
    action = (
        f"It was left out there; pass {spell('robust', False)} to keep it"
        if are_left_out
        else f"Pass {spell('robust', True)} to leave it out there"
    )
    warn(
        f"The response at {_listed(frequencies)} is far from what its neighbours show, as with "
        f"mains hum. {action}. If it is a sharp resonance, measure more frequencies around it.",
        DataWarning,
    )


def warn_of_small_gains(fit: FrequencyFit) -> None:
    """Warn if uniform weights have let the choice of order overlook clear dynamics."""
    data = fit.data
    seen = data.observed & (data.values != 0)
    typical = float(np.median(np.abs(fit.errors[seen] / (data.roots * data.values)[seen])))
    if neglects_small_gains(typical, fit.relative_error) and not is_white(fit):
        warn(
            f"The model misses half of the values by {100 * typical:.0f} % or more, and not by "
            "noise alone. Uniform weights see only the largest gains; pass "
            f"{spell('weights', 'relative')}.",
            DataWarning,
        )


def neglects_small_gains(median_error: float, overall_error: float) -> bool:
    """Whether the relative error of a typical value is large, and far above that of all."""
    return median_error > max(_POOR_ERROR, _NEGLECTED * overall_error)


def warn_of_doubts(
    fit: FrequencyFit, solution: Solution, table: PoleTable, variances: Array
) -> None:
    """Warn of what makes the model doubtful, and name each pole under one cause."""
    if not solution.converged:
        warn(f"The fit did not converge: it {solution.message}.", ConvergenceWarning)
    if _prefers_unstable(fit, variances):
        _warn_of_instability()
    is_above, is_below, is_far, is_undamped, _ = Placement.of(table.scaled, fit.data.interior)
    is_spare = np.isinf(table.poles_stderr)
    if (is_unstable := (table.scaled.real > 0) & ~is_undamped).any():
        warn(f"The model is unstable: it has {_named(table, is_unstable)}.", StabilityWarning)
    if is_undamped.any():
        warn(
            f"The model has {_named(table, is_undamped)} with practically no damping, on the edge "
            "of stability. The peak falls between or beyond the measured frequencies: measure "
            f"there, or lower {option('order')} if the plant has no such resonance.",
            StabilityWarning,
        )
    if is_far.any():
        hints = {
            "below the band, it acts as an integrator": is_below.any(),
            "above the band, it may stand in for a rising gain or a dead time": is_above.any(),
        }
        roles = "".join(f"; {hint}" for hint, applies in hints.items() if applies)
        warn(
            f"The model has {_named(table, is_far)}, far outside the fitted band. Such a pole is "
            f"an extrapolation{roles}. Trust the model only within the band, or measure a wider "
            "one.",
            IdentifiabilityWarning,
        )
    if (is_spare := is_spare & ~is_far & ~is_undamped).any():
        warn(
            f"The data do not determine {_named(table, is_spare)}: the model fits as well without, "
            f"so the standard errors are infinite. Lower {option('order')}.",
            IdentifiabilityWarning,
        )


def _warn_of_instability() -> None:
    warn(
        "A model with unstable poles fits much better. If the plant is unstable, pass "
        f"{spell('stable', False)}. Otherwise check the sign of the phase, which falls with a "
        f"lag, or allow for a dead time with {spell('dead_time', 'auto')}.",
        StabilityWarning,
    )


def _prefers_unstable(fit: FrequencyFit, variances: Array) -> bool:
    if not fit.data.stable or is_white(fit):
        return False
    free = unconstrained(fit)
    is_unstable = Placement.of(free.modes.poles, fit.data.interior).is_unstable
    if free.cost > _MUCH_BETTER * fit.cost or not is_unstable.any():
        return False
    # What the stable model misses must not count as noise.
    quiet = variances * free.cost / fit.cost
    score = in_variances(fit.cost - free.cost, fit.errors - free.errors, quiet)
    return free.is_exact or score > chi_square(1, COLOURED_LEVEL)


def _named(table: PoleTable, marks: Array) -> str:
    frequencies = table.natural_frequencies[marks & (table.scaled.imag >= 0)]
    poles = "poles" if len(frequencies) > 1 else "a pole" if marks.sum() == 1 else "a pair of poles"
    return f"{poles} at {_listed(frequencies)}"


def _listed(frequencies: Array) -> str:
    listed = ", ".join(f"{frequency:.5g}" for frequency in frequencies[:_MOST_LISTED])
    more = " and others" * (len(frequencies) > _MOST_LISTED)
    return f"the {'frequency' if len(frequencies) == 1 else 'frequencies'} {listed}{more}"
