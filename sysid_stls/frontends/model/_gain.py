"""Whether a record shows a model's static gain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, StabilityWarning, SysidWarning, spell
from sysid_stls.core.trajectory._scaling import mean_and_spread
from sysid_stls.lti._experiments import Experiments

Doubt = tuple[str, type[SysidWarning]]

# A mode that lasts this share of the record, or a gain this far above the ratio of the signals'
# spreads, is what makes a gain uncertain. Without either, the error bars are not computed here.
_SLOW, _EXTRAPOLATED = 0.02, 3
UNDETERMINED = 0.5  # of a gain: its 95 % interval then reaches from 0 to twice its value
_UNSETTLED = 0.1  # the same where the response has not settled, since the true error is then skewed
_SETTLING = 3  # time constants, after which 5 % of a response is still to come
_ENDLESS = 20  # records; a longer time constant says no more than that
_NAMED = 4  # pairs in a warning


def with_gain_doubts(
    model: Any, doubts: Sequence[Doubt], radius: float | None = None
) -> list[Doubt]:
    """Add what the record leaves open of the static gain, to the doubt that explains it if any.

    A model that is no `StateSpaceModel` passes the modulus of its slowest pole, once sampled.
    """
    doubts, estimate, data = list(doubts), model._estimate, model._data
    radius = estimate.model.radius if radius is None else radius
    longest = max(map(len, data.y))
    if not data.inputs or radius > 1 + 1 / longest:
        return doubts
    memory = -1 / np.log(np.clip(radius, 1e-9, 1 - 1e-15))
    is_unsettled = _SETTLING * memory > longest
    if not (pairs := _open_gains(model, memory / longest)):
        is_beyond = memory > longest and not model.poles[0].imag and np.isnan(model.slope).all()
        if not is_beyond:
            return doubts
    finding = f"The data do not determine the static gain{pairs}"
    finding = finding if pairs else "The static gain is an extrapolation"
    for index, (message, kind) in enumerate(doubts):
        if kind in (IdentifiabilityWarning, StabilityWarning):
            doubts[index] = f"{message} {finding}.", kind
            return doubts
    if not is_unsettled:
        advice = "Hold each input at its levels until the outputs settle, and begin at rest."
        return [*doubts, (f"{finding}. {advice}", IdentifiabilityWarning)]
    dt, unit = (data.dt, "") if data.dt else (1, " samples")
    cause = f"the slowest time constant is {memory * dt:.3g}"
    cause += f", and the record lasts {longest * dt:.4g}{unit}"
    if memory > _ENDLESS * longest:
        cause = "a mode does not decay, so the plant may integrate or be unstable"
    advice = "Record for longer"
    if not any(np.ptp(part, axis=0).any() for part in estimate.artefacts.baselines):
        advice += f", or pass {spell('disturbance', 'drift')} if the output drifts"
    return [*doubts, (f"{finding}: {cause}. {advice}.", IdentifiabilityWarning)]


def typical_gains(data: Experiments) -> Array:
    """Return each output's spread over each input's: a gain far below that hardly shows."""
    u_spread, y_spread = mean_and_spread(data.u)[1], mean_and_spread(data.y)[1]
    return y_spread[:, None] / np.where(u_spread > 0, u_spread, np.inf)


def _open_gains(model: Any, memory: float) -> str:
    """Name the undetermined gains; `memory` is the slowest time constant over the record."""
    data, gain = model._estimate.artefacts.masked(model._data), np.abs(model.static_gain)
    typical, all_vary = typical_gains(data), mean_and_spread(data.y)[1].all()
    if not all_vary or (memory < _SLOW and (gain <= _EXTRAPOLATED * typical).all()):
        return ""
    share = model.static_gain_stderr / np.maximum(gain, typical).clip(1e-300, 1e300)
    limit = _UNSETTLED if _SETTLING * memory > 1 else UNDETERMINED
    is_open = (share > limit) & np.isnan(model.slope)
    if is_open.all() and is_open.size > 1:
        return " of any output"
    pairs = [f"{data.input_names[j]} to {data.output_names[i]}" for i, j in np.argwhere(is_open)]
    more = " and others" * (len(pairs) > _NAMED)
    return f" from {', '.join(pairs[:_NAMED])}{more}" if pairs else ""
