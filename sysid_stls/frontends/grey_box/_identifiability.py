"""Which of a grey box's parameters the data leave open, in words.

The Jacobian's null space holds the steps that change no output. What the data do determine is its
orthogonal complement, which in reduced row echelon form often has small whole entries. For steps
in the logarithms such a row is a product of powers, and for plain steps a sum. The Jacobian cannot
tell which holds beyond first order, so a long step along the null space does.
"""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from math import lcm

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from sysid_stls._checks import Array
from sysid_stls._errors import IdentifiabilityWarning, InputError, StabilityWarning, option, spell
from sysid_stls.core.continuous._fitting import SimulationFit
from sysid_stls.core.continuous._sampled import SampledFit
from sysid_stls.frontends.grey_box._equations import Equations
from sysid_stls.frontends.grey_box._search import REACH, is_aliased
from sysid_stls.frontends.model._gain import Doubt
from sysid_stls.frontends.physical._estimate import NULL_SHARE
from sysid_stls.stats._levels import chi_square

_MOST_GROWTH = 1e6  # over a record; beyond it, one unstable mode takes all the fit's attention
_LINKED = 0.01  # the cosine between two parameters' shares in the null space
_LONG_STEP = 0.3
_UNCHANGED = 1e-4  # of the noise variance
_WHOLE, _LARGEST_DENOMINATOR = 1e-3, 4
_AT_BOUND = 1e-6  # of a unit step


def parameter_doubts(fit: SimulationFit, equations: Equations, null_space: Array) -> list[Doubt]:
    """Return a doubt for each group of parameters that is left open, and for each on a bound."""
    poles, problem = fit.evaluation.paths[0].system.poles, fit.problem
    is_simulated = not isinstance(fit, SampledFit) or fit.prediction is None
    if is_simulated and (rate := poles.real.max()) * problem.duration > np.log(_MOST_GROWTH):
        message = (
            f"The model is unstable, and grows e-fold in {1 / rate:.3g}, so its simulation over "
            "this record cannot be trusted. Check the signs in A, or cut the record into a list "
            f"of short experiments, or pass {spell('disturbance', 'innovations')}."
        )
        return [(message, StabilityWarning)]
    if is_simulated and _explains_little(fit):
        message = (
            "The model explains little or nothing of the outputs, so its parameters are doubtful. "
            "Check the signs in the equations, the unit of time, and the start."
        )
        return [(message, IdentifiabilityWarning)]
    messages = [
        f"{name} ends on its bound {bound:g}, where its standard error is only a guide. Widen "
        f"{option('bounds')}, or move it to {option('fixed')}."
        for name, bound in active_bounds(fit, equations).items()
    ]
    if is_aliased(fit):
        messages.append(
            "The model oscillates faster than half the sampling rate, where the data cannot tell "
            f"it from a slower one. Check {option('dt')}, bound the parameters, or sample faster."
        )
    messages += _open_groups(fit, equations, null_space)
    return [(message, IdentifiabilityWarning) for message in messages]


def active_bounds(fit: SimulationFit, equations: Equations) -> dict[str, float]:
    """Return the user's bound on which each parameter ends, if it does."""
    slack = _AT_BOUND * fit.objective.space.units(fit.point) + 2 * np.abs(equations.start) / REACH
    return {
        name: float(bound)
        for edges in (equations.lower, equations.upper)
        for name, bound, value, near in zip(equations.free, edges, fit.point, slack, strict=True)
        if abs(value - bound) <= near
    }


def _explains_little(fit: SimulationFit) -> bool:
    """Whether the outputs' levels alone fit as well, or most of a pattern is left."""
    levels = sum(
        np.square(record.trend_projection.remainder((record.y * record.weights).ravel())).sum()
        for record in fit.problem.records
    )
    explained = levels - fit.evaluation.cost
    is_chance = explained <= chi_square(len(fit.point) + 1) * fit.variance
    return bool(is_chance or (explained < levels / 2 and not fit.leaves_noise))


def _open_groups(fit: SimulationFit, equations: Equations, null_space: Array) -> Iterator[str]:
    projector = null_space @ null_space.T
    is_open = projector.diagonal() > NULL_SHARE**2
    if not is_open.any():
        return
    lengths = np.sqrt(projector.diagonal()).clip(NULL_SHARE)
    labels = connected_components(np.abs(projector) > _LINKED * np.outer(lengths, lengths))[1]
    for label in np.unique(labels[is_open]):
        group = np.flatnonzero(is_open & (labels == label))
        names = [equations.free[index] for index in group]
        if len(group) == 1:
            yield (
                f"The outputs do not depend on {names[0]} near {fit.point[group[0]]:.3g}, so the "
                f"data do not determine it. Check the equations, or move it to {option('fixed')}."
            )
            continue
        sizes, axes = np.linalg.eigh(projector[np.ix_(group, group)])
        steps = np.zeros((len(fit.point), max(int((sizes > 0.5).sum()), 1)))
        steps[group] = axes[:, -steps.shape[1] :]
        yield (
            f"The data cannot tell {_listed(names)} apart, so their standard errors are infinite: "
            f"{_combination(fit, names, group, steps)}. Move {steps.shape[1]} of them to "
            f"{option('fixed')}, or measure another signal."
        )


def _combination(fit: SimulationFit, names: list[str], group: Array, steps: Array) -> str:
    """Say what is determined of a group that may move along `steps`, or else how it may move."""
    point = fit.point
    changes = steps * fit.objective.space.units(point)[:, None]
    sizes = np.where(point, point, 1)
    relative = changes / sizes[:, None]
    along = _LONG_STEP * relative.sum(axis=1) / np.abs(relative.sum(axis=1)).max()
    for moved, null_space, written in (
        (point * np.exp(along), relative, _product),
        (point + sizes * along, changes, _sum),
    ):
        rows = _whole_rows(scipy.linalg.null_space(null_space[group].T).T)
        with suppress(scipy.linalg.LinAlgError, InputError):
            if rows and abs(fit.at(moved).cost - fit.cost) < _UNCHANGED * fit.variance:
                terms = [written(dict(zip(names, row, strict=True))) for row in rows]
                return f"they determine only {_listed(terms)}"
    shares = relative[group, 0] / relative[group, 0][np.abs(relative[group, 0]).argmax()]
    moves = [f"{name} by {share:+.2g} %" for name, share in zip(names, shares, strict=True)]
    return f"changing {_listed(moves)} leaves the fit as it is"


def _whole_rows(rows: Array) -> list[list[int]]:
    """Return a basis of small whole numbers for the rows' span, or nothing if there is none."""
    pivots: list[int] = []
    for column in range(rows.shape[1] if len(rows) else 0):
        if np.linalg.matrix_rank(rows[:, [*pivots, column]], _WHOLE) > len(pivots):
            pivots.append(column)
    if not pivots or len(pivots) < len(rows):
        return []
    whole = []
    for row in np.linalg.solve(rows[:, pivots], rows):
        near = [Fraction(entry).limit_denominator(_LARGEST_DENOMINATOR) for entry in row]
        if np.abs(row - np.array(near, float)).max() > _WHOLE:
            return []
        whole.append([int(entry * lcm(*(each.denominator for each in near))) for entry in near])
    return whole


def _product(powers: dict[str, int]) -> str:
    above, below = (
        [
            name + f"^{abs(power)}" * (abs(power) > 1)
            for name, power in powers.items()
            if side * power > 0
        ]
        for side in (1, -1)
    )
    return " / ".join([" * ".join(above), *below])


def _sum(factors: dict[str, int]) -> str:
    terms = (
        f"{'+' if factor > 0 else '-'} {f'{abs(factor)} ' * (abs(factor) > 1)}{name}"
        for name, factor in factors.items()
        if factor
    )
    return " ".join(terms).removeprefix("+ ")


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
