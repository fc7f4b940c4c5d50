"""A process model's parameters with their standard errors, and the doubts about them.

The response depends on the difference d of two lags through d², and likewise on a short lag beside
the dead time. So the Jacobian vanishes with d, and the usual error σ grows like 1 / d,
though the data do limit d. Where d < σ, the Jacobian is therefore taken at the d that equals its σ.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, option, spell
from sysid_stls.core.continuous._fitting import SimulationFit
from sysid_stls.frontends.model._gain import Doubt
from sysid_stls.frontends.physical._estimate import ModelErrors
from sysid_stls.frontends.process._arguments import PairRequest
from sysid_stls.frontends.process._forms import LAGS, NAMES, ZERO, Form
from sysid_stls.frontends.process._search import LEAST_SHARE, SCAN_FREEDOM, structure_of
from sysid_stls.stats._levels import chi_square

_LEAST_GAP = 0.02  # of a lag, so that the Jacobian keeps its rank
_WIDEST_GAP = 0.6
# Of a step. A shorter lag settles between two samples, so no time is known to better than half one.
_SETTLES = 1 / 3


class PairEstimates(NamedTuple):
    """One output's parameters and errors, as inputs × `NAMES`, with NaN where absent."""

    values: Array
    stderr: Array
    errors: ModelErrors
    doubts: list[Doubt]

    def unknown(self) -> "PairEstimates":
        """Return the estimates with infinite errors, for a cause that is reported elsewhere."""
        stderr = np.where(self.stderr > 0, np.inf, self.stderr)
        return PairEstimates(self.values, stderr, self.errors.unknown(), [])


def pair_estimates(fit: SimulationFit, pairs: Sequence[PairRequest]) -> PairEstimates:
    """Return the parameters with the real lags in falling order, unless they were numbered."""
    structure, space = structure_of(fit), fit.objective.space
    point = _spread(fit, fit.point, None)
    errors = ModelErrors.of(fit, point)
    if not np.array_equal(wider := _spread(fit, point, errors), point):
        point, errors = wider, ModelErrors.of(fit, wider)
    values = np.array([[v.get(n, np.nan) for n in NAMES] for v in structure.values(fit.point)])
    stderr = 0 * values
    own = errors.along(np.diag(space.units(point)))
    for (source, name), error in zip(structure.free, own, strict=True):
        stderr[source, NAMES.index(name)] = error
    doubts = []
    for source, (form, pair) in enumerate(zip(structure.forms, pairs, strict=True)):
        if form.is_absent:
            values[source, 0] = stderr[source, 0] = 0
            continue
        _allow_for_sampling(fit, form, pair, values[source], stderr[source])
        doubts += _doubts(fit, source, form, pair, stderr[source])
        if not {*pair.fixed, *pair.bounds} & {*LAGS}:
            real = np.array([NAMES.index(name) for name in form.lag_names], int)
            ranked = real[np.argsort(-values[source, real])]
            for table in values, stderr:
                table[source, real] = table[source, ranked]
    return PairEstimates(values, stderr, errors, doubts)


def _allow_for_sampling(
    fit: SimulationFit, form: Form, pair: PairRequest, values: Array, stderr: Array
) -> None:
    """Widen the errors of what happens between two samples, which no Jacobian shows."""
    lags, step = np.nansum(values[1 : 1 + len(LAGS)]), fit.problem.data.dt or 1
    delay, zero = NAMES.index("dead_time"), NAMES.index(ZERO)
    if form.acts_at_once and "dead_time" not in pair.fixed and not stderr[delay]:
        stderr[delay] = step / np.sqrt(12)
        trade = abs(values[zero] / lags - 1) if form.lags else 1
        stderr[zero] = np.hypot(stderr[zero], trade * stderr[delay]) * (stderr[zero] > 0)
    elif not (form.integrator or fit.is_exact) and lags < _SETTLES * step:
        stderr[1:] = np.where(stderr[1:] > 0, stderr[1:].clip(step / 2), stderr[1:])


def _spread(fit: SimulationFit, point: Array, errors: ModelErrors | None) -> Array:
    """Move lags apart, and the shortest away from 0, by a little or by their errors."""
    structure, space, moved = structure_of(fit), fit.objective.space, point.copy()
    steps, dt = np.diag(space.units(point)), fit.problem.data.dt or 1.0

    def widening(gap: float, slope: Array, size: float) -> float:
        wanted = _LEAST_GAP * size
        if errors is not None and np.isfinite(error := errors.along(slope)):
            wanted = min(float(np.sqrt(gap * error)), _WIDEST_GAP * size)
        return max(wanted - gap, 0)

    for source, form in enumerate(structure.forms):
        places = {name: k for k, (j, name) in enumerate(structure.free) if j == source}
        lags = sorted((places[n] for n in form.lag_names if n in places), key=lambda k: -point[k])
        for long, short in pairwise(lags):
            change = widening(point[long] - point[short], steps[long] - steps[short], point[short])
            moved[[long, short]] += change / 2, -change / 2
        if lags and "dead_time" in places and form.lags + form.integrator > 1:
            size = point[lags[-2]] if len(lags) > 1 else space.scale[places["dead_time"]] + dt
            change = widening(point[lags[-1]], steps[lags[-1]], size)
            moved[[lags[-1], places["dead_time"]]] += change, -change
    return np.clip(moved, space.lower, space.upper)


def _doubts(
    fit: SimulationFit, source: int, form: Form, pair: PairRequest, stderr: Array
) -> list[Doubt]:
    """Return the doubts about one pair, and make the errors of what it leaves open infinite."""
    structure, space, data = structure_of(fit), fit.objective.space, fit.problem.data
    title = f"{data.input_names[source]} to {data.output_names[0]}"
    places = {name: k for k, (j, name) in enumerate(structure.free) if j == source}
    if "gain" in places and not _responds(fit, places["gain"]):
        stderr[[NAMES.index(name) for name in places]] = np.inf
        message = (
            f"The data show no response from {title} beyond their noise, so its parameters mean "
            "nothing. Check the columns, or move the input further or for longer."
        )
        return [(message, IdentifiabilityWarning)]
    messages = []
    lower, upper = np.broadcast_arrays(space.lower, space.upper)
    for name, place in places.items():
        value = fit.point[place]
        if value in pair.limits(name) and not (name == "dead_time" and value == 0):
            messages.append(
                f"From {title}, {name} ends on its bound {value:g}, where its standard error is "
                f"only a guide. Widen {option('bounds')}, or move it to {option('fixed')}."
            )
        elif name in LAGS and value >= upper[place]:
            stderr[[NAMES.index(name), 0]] = np.inf
            messages.append(
                f"The response from {title} shows no sign of settling. Pass "
                f"{spell('integrator', True)}, or record for longer."
            )
        elif name in LAGS and value <= lower[place] and form.lags + form.integrator > 1:
            messages.append(
                f"From {title}, a lag shrinks to nothing. Lower {option('lags')}, or leave it out."
            )
        elif name == "damping" and value >= 1:
            messages.append(
                f"The response from {title} does not oscillate; drop {option('underdamped')}."
            )
    if not messages and (unknown := [n for n in places if np.isinf(stderr[NAMES.index(n)])]):
        messages.append(
            f"From {title}, the data do not determine {', '.join(unknown)}. Move each input on its "
            f"own, sample faster than the plant responds, or use {option('fixed')}."
        )
    return [(message, IdentifiabilityWarning) for message in messages]


def _responds(fit: SimulationFit, gain: int) -> bool:
    """Whether the fit is clearly worse with this gain at 0."""
    point = fit.point.copy()
    point[gain] = 0
    without = fit.at(point)
    if without.cost > fit.cost / LEAST_SHARE:
        return True
    return fit.evidence_against(without) > chi_square(3 + SCAN_FREEDOM)
