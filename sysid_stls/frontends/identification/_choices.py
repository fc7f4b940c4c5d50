"""What a fit assumed, or settled from the data, in words."""

import numpy as np

from sysid_stls._errors import count, option, spell
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends.identification._result import IdentificationResult
from sysid_stls.frontends.identification._selection import Unsaid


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
    return tuple(lines)
