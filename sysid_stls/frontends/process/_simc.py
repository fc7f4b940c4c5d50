"""Skogestad's SIMC rules for PI and PID controllers.

The model is first reduced to one lag for PI, or two for PID. By the half rule, half of the longest
neglected lag goes to the shortest kept one, and all else to the dead time θ. Asking for the closed
loop exp(-θ s) / (τc s + 1), with exp(-θ s) ≈ 1 - θ s in the denominator, then gives the series form

    Kc = τ₁ / (K (τc + θ)),   Ti = min(τ₁, 4 (τc + θ)),   Td = τ₂.

The limit on Ti keeps the rejection of load disturbances fast. An integrator is the limit of a long
τ₁ at a fixed K / τ₁. See Skogestad, "Simple analytic rules for model reduction and PID controller
tuning", Journal of Process Control 13 (2003), whose rules T1 to T3 treat a zero.

The rules do not cover an underdamped pair. A PID controller cancels it with complex zeros, as the
same synthesis gives. For PI, or beside an integrator, it counts as two lags of ζ τ.
"""

from typing import NamedTuple

import numpy as np

from sysid_stls.frontends.process._forms import ZERO, Form, Values

_INTEGRAL_LIMIT = 4  # of τc + θ: the shortest Ti at which an integrating loop does not oscillate
_LEAD_LIMIT = 5  # of θ, in rule T3
_ROUNDS = 3  # the rules for a zero depend on the effective dead time, which depends on them


class Reduced(NamedTuple):
    """The model that the rules use. With an integrator, `gain` is a slope and `lag` is infinite."""

    gain: float
    lag: float
    second_lag: float
    dead_time: float
    damping: float = np.nan  # of a pair, whose time scale is `lag`


def reduced(form: Form, values: Values, *, derivative: bool) -> Reduced:
    """Apply the half rule, and the rules for a zero."""
    model = _reduced(form, values, derivative, values["dead_time"])
    for _ in range(_ROUNDS if values.get(ZERO, 0) > 0 else 0):
        model = _reduced(form, values, derivative, model.dead_time)
    return model


def _reduced(form: Form, values: Values, derivative: bool, effective: float) -> Reduced:
    gain, zero = values["gain"], values.get(ZERO, 0.0)
    delay = values["dead_time"] - min(zero, 0)
    lags = [values[name] for name in form.lag_names]
    keeps_pair = form.underdamped and derivative and not form.integrator
    if form.underdamped and not keeps_pair:
        lags += [values["damping"] * values["tau1"]] * 2
    if zero > 0 and lags:
        # The zero pairs with the next longer lag, or with a shorter one that is much nearer.
        longer = min((lag for lag in lags if lag >= zero), default=np.inf)
        shorter = max((lag for lag in lags if lag < zero), default=0.0)
        is_near = shorter and (zero / shorter < min(longer / zero, 1.6) or np.isinf(longer))
        lags.remove(lag := shorter if is_near else longer)
        if zero >= lag:  # T1, T1a and T1b
            gain *= max(zero / max(lag, effective), 1)
        elif zero >= _LEAD_LIMIT * effective:  # T2
            gain *= zero / lag
        else:  # T3
            kept = min(lag, _LEAD_LIMIT * effective)
            gain *= kept / lag
            lags.append(kept - zero)
    if keeps_pair:
        return Reduced(gain, values["tau1"], 0, delay + sum(lags), values["damping"])
    lags = [np.inf] * form.integrator + sorted(lags, reverse=True) + [0.0] * 3
    kept_lags, (split, *rest) = lags[: 1 + derivative], lags[1 + derivative :]
    kept_lags[-1] += split / 2
    first, second, *_ = sorted([*kept_lags, 0.0], reverse=True)
    return Reduced(gain, first, second, delay + split / 2 + sum(rest))


def settings(model: Reduced, closed_loop_time: float) -> tuple[float, float, float]:
    """Return the parallel gains kp, ki and kd."""
    span = closed_loop_time + model.dead_time
    if np.isfinite(model.damping):
        ki = 1 / (model.gain * span)
        return 2 * model.damping * model.lag * ki, ki, model.lag**2 * ki
    if not model.lag:  # a pure dead time takes integral action alone
        return 0.0, 1 / (model.gain * span), 0.0
    gain = (model.lag if np.isfinite(model.lag) else 1) / (model.gain * span)
    integral = min(model.lag, _INTEGRAL_LIMIT * span)
    return gain * (1 + model.second_lag / integral), gain / integral, gain * model.second_lag
