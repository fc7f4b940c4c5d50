"""What a fit assumed, or settled from the data, in words."""

import numpy as np

from sysid_stls._errors import count, option, spell
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.frontends.identification._selection import Unsaid
from sysid_stls.linalg._recursion import simulate

_ONSET, _RISEN = 0.05, 0.63  # of a step response's peak
_LATE = 0.2  # the time of the first over that of the second; two equal lags give 0.17
_LEAST_ONSET = 4  # samples; sampling alone delays by one, and a few states do for the rest
_RISE_TIMES = 5  # of the slowest time constant, within which a step response peaks


def describe(
    result: IdentificationResult, stated: TrajectoryProblem, unsaid: Unsaid
) -> tuple[str, ...]:
    """Return a sentence for each choice, with the option that states it."""
    assumed, lines = result._assumptions, []
    if assumed.from_rest and assumed.offset and stated.at_rest is None:
        levels = result.input_offset[None] if assumed.at_rest is None else assumed.at_rest
        rests = ", ".join(
            f"{name} moves from {' or '.join(dict.fromkeys(f'{level:.6g}' for level in column))}"
            for name, column in zip(result.input_names, levels.T, strict=True)
        )
        lines.append(f"The plant is taken to start at rest: {rests} ({option('input_at_rest')}).")
    elif unsaid.start and not assumed.from_rest:
        lines.append(f"The initial state was fitted ({spell('initial_state', 'estimate')}).")
    if assumed.drift:
        swings = np.max([np.ptp(part, axis=0) for part in result._artefacts.baselines], axis=0)
        sizes = ", ".join(
            f"{swing:.3g} in {name}"
            for swing, name in zip(swings, result.output_names, strict=True)
        )
        lines.append(
            f"A drift of {sizes} is kept out of the model ({spell('disturbance', 'drift')})."
        )
    if assumed.own_levels and unsaid.levels:
        lines.append(f"Each experiment has its own level ({spell('offset', 'each')}).")
    if unsaid.feedthrough and result.input_names:
        verdict = "show a" if assumed.feedthrough else "show no"
        stating = spell("feedthrough", assumed.feedthrough)
        lines.append(f"The data {verdict} direct feedthrough ({stating}).")
    if left_out := sum(map(len, result._artefacts.outliers + result._artefacts.clipped)):
        lines.append(f"The fit leaves out {count(left_out, 'reading')} ({spell('robust', True)}).")
    if unsaid.delay and (late := _late_onsets(result)):
        lines.append(
            f"The response begins late ({late}), so a dead time may describe it with fewer states "
            f"({spell('delay', 'auto')})."
        )
    return tuple(lines)


def _late_onsets(result: IdentificationResult) -> str:
    """Name the inputs to whose step no output responds for a good part of its rise."""
    model, data = result._estimate.model, result._data
    if model.order < 2 or (1 - model.radius) * max(map(len, data.y)) < 1:
        return ""
    samples, late = int(_RISE_TIMES / (1 - model.radius)) + 1, []
    for name, unit in zip(data.input_names, np.eye(data.inputs), strict=True):
        step = simulate(*model.matrices, np.tile(unit, (samples, 1)), np.zeros(model.order))
        size = np.abs(step / result._assumptions.output_noise).max(axis=1)
        onset, rise = (int(np.argmax(size > share * size.max())) for share in (_ONSET, _RISEN))
        if onset >= max(_LEAST_ONSET, _LATE * rise):
            late.append(f"about {onset} samples after a step in {name}")
    return ", ".join(late)
