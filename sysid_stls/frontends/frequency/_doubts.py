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
from sysid_stls.core.frequency._noise import in_variances, is_white
from sysid_stls.core.frequency._order import OrderSearch
from sysid_stls.core.frequency._search import unconstrained
from sysid_stls.core.frequency._sections import LEAST_DAMPING
from sysid_stls.core.frequency._uncertainty import PoleTable
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.stats._levels import COLOURED_LEVEL, chi_square

# A decade beyond the band, a pole acts on it much as a constant, a slope or an integrator does.
_FAR_RATIO = 10
_FAR_WIDTHS = 100  # the same for a narrow band, in its widths
# A peak this much narrower than its distance to a sample turns no measured phase by 0.06 degrees.
_UNSEEN_WIDTH = 1e-3
_MUCH_BETTER = 0.5  # the share of the cost below which unstable poles are more than a detail
_MOST_LISTED = 6


def warn_of_order(search: OrderSearch, max_order: int) -> None:
    """Warn if a limit ended the search for the order."""
    if search.is_cut_short:
        is_limit = search.orders[-1] == max_order
        remedy = f"raise {option('max_order')}" if is_limit else "measure more frequencies"
        warn(
            f"The fit of order {search.fit.point.order} leaves a pattern, and no order above "
            f"{search.orders[-1]} could be tried; {remedy}, or pass {spell('band')}. A dead time "
            f"does this too: try {spell('dead_time', 'auto')}.",
            DataWarning,
        )


def warn_of_doubts(
    fit: FrequencyFit, solution: Solution, table: PoleTable, variances: Array
) -> None:
    """Warn of what makes the model doubtful, and name each pole under one cause."""
    if not solution.converged:
        warn(f"The fit did not converge: it {solution.message}.", ConvergenceWarning)
    if fit.data.stable and _prefers_unstable(fit, variances):
        warn(
            "A model with unstable poles fits much better. If the plant is unstable, pass "
            f"{spell('stable', False)}. Otherwise check the sign of the phase, which falls with a "
            f"lag, or allow for a dead time with {spell('dead_time', 'auto')}.",
            StabilityWarning,
        )
    poles, omega = table.scaled, fit.data.interior
    size, distance = np.abs(poles), _distances(poles, omega)
    is_above = size > _FAR_RATIO * omega[-1]
    is_below = size < omega[0] / _FAR_RATIO
    is_far = is_above | is_below | (distance > _FAR_WIDTHS * (np.ptp(omega) or np.inf))
    width = np.maximum(_UNSEEN_WIDTH * distance, 10 * LEAST_DAMPING * size)
    is_undamped = (np.abs(poles.real) < width) & (poles.imag != 0) & ~is_far
    is_spare = np.isinf(table.poles_stderr)
    if (is_unstable := (poles.real > 0) & ~is_undamped).any():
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


def _distances(poles: Array, omega: Array) -> Array:
    """Return each pole's distance to the nearest measured point on the axis."""
    return np.array([np.hypot(omega - abs(pole.imag), pole.real).min() for pole in poles])


def _prefers_unstable(fit: FrequencyFit, variances: Array) -> bool:
    if is_white(fit):
        return False
    free = unconstrained(fit)
    poles = free.modes.poles
    is_unstable = poles.real > _UNSEEN_WIDTH * _distances(poles, fit.data.interior)
    if free.cost > _MUCH_BETTER * fit.cost or not is_unstable.any():
        return False
    # What the stable model misses must not count as noise.
    quiet = variances * free.cost / fit.cost
    score = in_variances(fit.cost - free.cost, fit.errors - free.errors, quiet)
    return free.is_exact or score > chi_square(1, COLOURED_LEVEL)


def _named(table: PoleTable, marks: Array) -> str:
    frequencies = table.natural_frequencies[marks & (table.scaled.imag >= 0)]
    listed = ", ".join(f"{frequency:.5g}" for frequency in frequencies[:_MOST_LISTED])
    more = " and others" * (len(frequencies) > _MOST_LISTED)
    noun = "frequency" if len(frequencies) == 1 else "frequencies"
    poles = "poles" if len(frequencies) > 1 else "a pole" if marks.sum() == 1 else "a pair of poles"
    return f"{poles} at the {noun} {listed}{more}"
