"""Fitting the process model of one output, and choosing the form of each of its pairs.

The search moves among forms that differ by one term. The chosen one is the simplest that no other
beats by more than chance would, in a likelihood-ratio test that allows for coloured noise.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core._parametric import ParameterSpace
from sysid_stls.core.continuous._cost import SimulationCost
from sysid_stls.core.continuous._fitting import SimulationFit, minimise
from sysid_stls.core.continuous._problem import SimulationProblem
from sysid_stls.frontends.physical._estimation import without_unknown_start
from sysid_stls.frontends.process._arguments import PairRequest
from sysid_stls.frontends.process._forms import ABSENT, LAGS, ZERO, Form, ProcessStructure, Values
from sysid_stls.frontends.process._scan import MOST_CELLS, scanned
from sysid_stls.stats._levels import chi_square

SHORTEST_LAG = 0.02  # of a sampling step; a shorter lag is a dead time for all that data can show
LONGEST_LAG = 1e3  # of the record; a longer lag is an integrator
LEAST_DAMPING = 1e-4
# Where the residual is not white, it is partly what no form describes, which any further term
# lowers a little. The term must then take this share of the cost: 5 % of the misfit.
LEAST_SHARE = 0.1
# Beyond a fit of 98 %, that is mostly the plant's nonlinearity, and a term must halve the cost.
_CLOSE, _SHARE_IF_CLOSE = 0.02**2, 0.5
# The scan picks the best of very many dead times and lags, which gains as much as this many more
# parameters would.
SCAN_FREEDOM = 4
_SLOW = 0.2  # of the record: a longer lag may be an integrator
_ALIKE = 3  # two lags within this ratio may be a well-damped pair
_POOR = 0.005  # of the output's energy: a residual that large may hide a whole resonance
_ROUNDING = 1e-14  # of a sample, as in the simulation
_SWEEPS = 3  # over the inputs


def structure_of(fit: SimulationFit) -> ProcessStructure:
    """Return the forms of a process model's fit."""
    return cast(ProcessStructure, fit.objective.build)


@dataclass
class FormSearch:
    """A `ModelSearch` for one output. `tried` keeps each input's last comparison."""

    pairs: Sequence[PairRequest]
    tried: dict[int, dict[Form, SimulationFit]] = field(default_factory=dict)

    def __call__(self, problem: SimulationProblem, near: SimulationFit | None) -> SimulationFit:
        if near is None:
            fit = self._first_fit(problem)
        else:
            fit = near if near.problem is problem else near.refitted(problem)
        fit = without_unknown_start(fit)
        for _ in range(_SWEEPS if len(self.pairs) > 1 else 1):
            before = structure_of(fit).forms
            for source in range(len(self.pairs)):
                fit = self._choose(fit, source)
            if structure_of(fit).forms == before:
                break
        return fit

    def _first_fit(self, problem: SimulationProblem) -> SimulationFit:
        """Fit the simplest forms that have a lag, from a scan of each input."""
        forms = [next((f for f in pair.forms if f.lags), pair.forms[-1]) for pair in self.pairs]
        active = [source for source, form in enumerate(forms) if not form.is_absent]
        targets = [record.y[:, 0] for record in problem.records]
        starts: list[list[Values]] = [[{}]] * len(forms)
        for j in active:
            others = [other for other in active if other != j]
            starts[j] = scanned(problem, targets, j, forms[j], self.pairs[j], others)
        fit = self._descend(problem, forms, [own[0] for own in starts])
        if len(active) == 1:
            return self._from_starts(fit, active[0], forms[active[0]], fit, starts[active[0]][1:3])
        for source in active * 2:  # now on what the other inputs leave
            if not fit.leaves_noise:
                fit = self._rescanned(fit, source, forms[source], fit, 1 + _is_poor(fit))
        return fit

    def _choose(self, fit: SimulationFit, source: int) -> SimulationFit:
        tried = self.tried[source] = {structure_of(fit).forms[source]: fit}
        seen = set(tried)
        while forms := [form for form in self._neighbours(fit, source) if form not in seen]:
            seen.add(form := forms[0])
            with suppress(LinAlgError):
                tried[form] = self._in_form(fit, source, form)
            fit = tried[simplest_adequate(tried)]
        return fit

    def _neighbours(self, fit: SimulationFit, source: int) -> list[Form]:
        """Return the forms that may do better, or as well with less."""
        structure = structure_of(fit)
        own, values = structure.forms[source], structure.values(fit.point)[source]
        lags, problem = _lags(own, values), fit.problem
        simpler = [ABSENT, own._replace(zero=False), own._replace(underdamped=False)]
        simpler.append(
            own._replace(lags=own.lags - 1, underdamped=own.underdamped and own.lags > 2)
        )
        simpler.append(simpler[-1]._replace(zero=False))
        if own.integrator and own.zero:
            simpler.append(own._replace(integrator=False, zero=False))
        if lags and max(lags) > _SLOW * problem.duration:
            simpler.append(own._replace(lags=own.lags - 1, integrator=True))
        richer = [own._replace(lags=own.lags + 1)]
        if own.integrator:
            richer.insert(0, own._replace(lags=own.lags + 1, integrator=False))
        if _is_poor(fit) or (len(lags) > 1 and lags[0] < _ALIKE * lags[1]):
            richer.append(own._replace(lags=max(own.lags, 2), underdamped=True))
        if not fit.leaves_noise:
            richer += [form._replace(zero=True) for form in (own, *richer)]
            richer.append(own._replace(lags=3, underdamped=True))
        allowed = [f for f in self.pairs[source].forms if not (problem.in_loop and f.acts_at_once)]
        return [form for form in (*simpler, *richer * (not fit.is_exact)) if form in allowed]

    def _in_form(self, fit: SimulationFit, source: int, form: Form) -> SimulationFit:
        """Fit another form, from the present model and, if that leaves a pattern, from a scan."""
        structure = structure_of(fit)
        own, values = structure.forms[source], structure.values(fit.point)[source]
        if own.is_absent and not form.is_absent:
            return self._rescanned(fit, source, form, None, _is_poor(fit))
        best = self._replaced(fit, source, form, _converted(own, values, form, fit.problem))
        if form.is_absent or best.leaves_noise or fit.leaves_noise:
            return best
        if form.size < own.size or not (form.zero or form.underdamped or _is_poor(best)):
            return best
        return self._rescanned(fit, source, form, best, 1 + _is_poor(best))

    def _rescanned(
        self, fit: SimulationFit, source: int, form: Form, best: SimulationFit | None, count: int
    ) -> SimulationFit:
        """Descend from the best few of a scan of what the other inputs leave."""
        records = fit.evaluation.fits
        targets = [(r.record.y - r.outputs + r.baseline + r.parts[source])[:, 0] for r in records]
        starts = scanned(fit.problem, targets, source, form, self.pairs[source])
        count *= 1 + (fit.problem.duration > MOST_CELLS * _step(fit.problem))
        best = best or self._replaced(fit, source, form, starts.pop(0))
        return self._from_starts(fit, source, form, best, starts[:count])

    def _from_starts(
        self, fit: SimulationFit, source: int, form: Form, best: SimulationFit, starts: list[Values]
    ) -> SimulationFit:
        """Try further starts until only noise is left, or two descents agree on a fair fit."""
        for values in starts:
            if best.leaves_noise:
                break
            trial = self._replaced(fit, source, form, values)
            agrees = abs(trial.cost - best.cost) < trial.variance
            best = trial if trial.cost < best.cost else best
            if agrees and not _is_poor(best):
                break
        return best

    def _replaced(self, fit: SimulationFit, source: int, form: Form, own: Values) -> SimulationFit:
        forms, values = list(structure_of(fit).forms), structure_of(fit).values(fit.point)
        forms[source], values[source] = form, own
        return self._descend(fit.problem, forms, values)

    def _descend(
        self, problem: SimulationProblem, forms: list[Form], values: list[Values]
    ) -> SimulationFit:
        fixed, offsets = tuple(pair.fixed for pair in self.pairs), tuple(problem.before[0].tolist())
        structure = ProcessStructure(tuple(forms), fixed, offsets)
        rows = [
            _coordinate(name, forms[j], values[j], self.pairs[j], problem, j)
            for j, name in structure.free
        ]
        space = ParameterSpace(*np.reshape(rows, (-1, 3)).T)
        start = np.clip(structure.point(values), space.lower, space.upper)
        return minimise(SimulationCost(problem, structure, space), start, coarse=True)


def with_jumps_placed(fit: SimulationFit) -> SimulationFit:
    """Hold the dead time of each pair whose output jumps, halfway between two samples.

    The data show only at which sample the jump arrives. A fraction of a sample more or less would
    just change the zero.
    """
    structure, step = structure_of(fit), _step(fit.problem)
    jumps = [(j, "dead_time") for j, form in enumerate(structure.forms) if form.acts_at_once]
    is_free = np.array([place not in jumps for place in structure.free], bool)
    if is_free.all() or type(fit) is not SimulationFit:
        return fit
    point, space, fixed = fit.point.copy(), fit.objective.space, list(structure.fixed)
    if fit.problem.data.time is None:
        halfway = step * (np.ceil(point / step - _ROUNDING) - 0.5)
        point = np.where(is_free, point, np.clip(halfway, space.lower, space.upper))
    for (j, name), value in zip(structure.free, point.tolist(), strict=True):
        if (j, name) in jumps:
            fixed[j] = fixed[j] | {name: value}
    rest = (np.asarray(values)[is_free] for values in (space.scale, space.lower, space.upper))
    held = SimulationCost(
        fit.problem, replace(structure, fixed=tuple(fixed)), ParameterSpace(*rest)
    )
    return minimise(held, point[is_free], coarse=False)


def threshold(simple: Form, rich: Form) -> float:
    """Return the fall in cost, in noise variances, that proves the richer form."""
    return chi_square(rich.size - simple.size + SCAN_FREEDOM * simple.is_absent)


def simplest_adequate(tried: dict[Form, SimulationFit]) -> Form:
    """Return the form with the fewest parameters that no richer one clearly beats."""

    def is_beaten(form: Form) -> Iterator[bool]:
        for other, richer in tried.items():
            if other.size > form.size and richer.cost < (fit := tried[form]).cost:
                is_clear = richer.evidence_against(fit) > threshold(form, other)
                share = _SHARE_IF_CLOSE if fit.cost < _CLOSE * fit.problem.energy else LEAST_SHARE
                is_large = form.is_absent or richer.cost < (1 - share) * fit.cost
                yield is_clear and (is_large or richer.leaves_noise)

    ranked = sorted(tried, key=lambda form: (form.size, tried[form].cost))
    return next(form for form in ranked if not any(is_beaten(form)))


def _is_poor(fit: SimulationFit) -> bool:
    return not fit.leaves_noise and fit.cost > _POOR * fit.problem.energy


def _step(problem: SimulationProblem) -> float:
    return problem.data.dt or 1.0


def _lags(form: Form, values: Values) -> list[float]:
    """Return the time constants, longest first; those of a pair are its time scale."""
    pair = [values["tau1"]] * 2 if form.underdamped else []
    return sorted(pair + [values[name] for name in form.lag_names], reverse=True)


def _converted(old: Form, values: Values, new: Form, problem: SimulationProblem) -> Values:
    """Return a model of the new form with about the same response."""
    if new.is_absent:
        return {}
    lags, gain, delay = _lags(old, values), values["gain"], values["dead_time"]
    zero, step = values.get(ZERO, 0.0), _step(problem)
    if new.integrator and not old.integrator:
        gain /= lags.pop(0)
    elif old.integrator and old.zero and not (new.integrator or new.zero):  # the two cancel
        gain, zero = gain * zero, 0.0
    elif old.integrator and not new.integrator:
        lags.insert(0, 2 * problem.duration)
        gain *= lags[0]
    if old.zero and not new.zero:
        if zero > 0 and len(lags) > new.lags:  # it cancels the nearest lag
            lags.remove(min(lags, key=lambda lag: abs(np.log(lag / zero))))
        delay -= max(min(zero, 0), -sum(lags))
    if new.zero and not old.zero and 0 < len(lags) < new.lags:  # a slow tail
        lags.insert(0, 4 * lags[0])
        zero = 0.9 * lags[0]
    elif new.zero and not old.zero:  # an inverse response
        zero, delay = -max(delay, step) / 2, delay / 2
    while len(lags) > new.lags:  # Skogestad's half rule
        delay += (half := lags.pop() / 2)
        lags[-1:] = [lag + half for lag in lags[-1:]]
    while len(lags) < new.lags:
        lags.append(min([max(delay / 2, step), *(lag / 2 for lag in lags)]))
        delay = max(delay - 0.7 * lags[-1], 0)
    found = dict(zip(LAGS, lags, strict=False)) | {"gain": gain, ZERO: zero, "dead_time": delay}
    if new.underdamped and old.underdamped:
        return found | {"tau1": values["tau1"], "damping": values["damping"]}
    if new.underdamped:
        return found | {"tau1": np.sqrt(lags[0] * lags[1]), "damping": 0.8}
    if old.underdamped and new.lags > 1:  # equal lags would stay equal
        return found | {"tau1": 1.2 * lags[0], "tau2": 0.8 * lags[1]}
    return found


def _coordinate(
    name: str, form: Form, values: Values, pair: PairRequest, problem: SimulationProblem, j: int
) -> Array:
    """Return the scale of a step in a parameter, 0 if it is logarithmic, and its bounds.

    The short lags trade against the dead time along a line, so they share its linear scale.
    """
    step, lags = _step(problem), _lags(form, values)
    short = step + sum(lags[1:]) + min(sum(lags[:1]), problem.duration / 10) / 4
    scale, lower, upper = short, -np.inf, np.inf
    if name == "gain":
        u_size = max(np.abs(r.inputs.u[:, j] - r.before[j]).max() for r in problem.records)
        typical = problem.noise[0] * np.sqrt(problem.energy / max(problem.observations, 1))
        typical /= (u_size or 1) * (problem.duration if form.integrator else 1)
        scale = max(abs(values[name]), typical / 10) or 1.0
    elif name in LAGS:
        scale = 0 if name == "tau1" else max(short, values[name])
        lower, upper = SHORTEST_LAG * step, LONGEST_LAG * problem.duration
    elif name == "damping":
        scale, lower, upper = 0, LEAST_DAMPING, 1
    elif name == ZERO:
        scale = max(short, abs(values[name]))
    else:
        lower, upper = 0, problem.duration
    least, most = pair.limits(name)
    if least >= upper or most <= lower:  # the caller's bounds go before ours
        return np.array([scale, max(least, most / 1e6) if most <= lower else least, most])
    return np.array([scale, max(lower, least), min(upper, most)])
