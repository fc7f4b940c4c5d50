"""The output error of a continuous-time model, at the stamps as they were logged.

This is `TrajectoryCost` for exact inputs, freed from a grid: the stamps may be uneven, and a dead
time is a parameter like any other. Initial states, levels and drift enter linearly, and are
projected out (Golub and Pereyra, 1973). The Jacobian is taken with them held, and then projected
too, which leaves the gradient exact (Kaufman, 1975).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core._parametric import ParameterSpace
from sysid_stls.core.continuous._problem import ColumnSpace, SimulationProblem, StampedRecord
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._continuous import DelayedSystem, PathResponse
from sysid_stls.optimize._objective import LocalModel

Paths = Sequence[DelayedSystem]  # a model, whose output is the sum of theirs

# Central differences are good to about 10⁻¹⁰ of the outputs. A direction in which a unit step
# changes them by less than this share is one that the data do not see.
_UNSEEN = 1e-8
_OVERFLOW = 1e100


@dataclass(frozen=True)
class SimulationCost:
    """The cost of the models ``build(parameters)``."""

    problem: SimulationProblem
    build: Callable[[Array], Paths]
    space: ParameterSpace
    is_precise: bool = False  # always take central differences, which cost twice as much

    def evaluate(self, point: Array) -> "SimulationEvaluation":
        with np.errstate(all="ignore"):
            return SimulationEvaluation(self, point)


class RecordResponse:
    """A model's response in one record, and the projection on that record's own unknowns."""

    def __init__(self, paths: Paths, record: StampedRecord, *, from_rest: bool) -> None:
        self.record, self._from_rest = record, from_rest
        self._responses = [PathResponse(path, record.inputs, record.before) for path in paths]
        self.states = [path.resting_state(record.before) for path in paths]
        self._unknown = []  # the states of each path that are fitted
        for path, state in zip(() if from_rest else paths, self.states, strict=False):
            known = np.full(path.system.order, np.nan) if record.state is None else record.state
            state[: len(known)] = np.nan_to_num(known)  # a slow model's rest may be very far away
            self._unknown.append(np.flatnonzero(np.isnan(known)))
        self.projection, misfit = record.trend_projection, record.y.copy()
        self.parts = [
            r.outputs(state) for r, state in zip(self._responses, self.states, strict=True)
        ]
        for path, part in zip(paths, self.parts, strict=True):
            misfit[:, list(path.outputs)] -= part
        self.misfit = _bounded((misfit * record.weights).ravel())
        if not from_rest:
            self._free = list(map(self._free_response, self._responses, self._unknown))
            free = _bounded(np.dstack(self._free) * record.weights[..., None])
            columns = np.hstack([free.reshape(misfit.size, free.shape[2]), record.trend_columns])
            self.projection = ColumnSpace(columns)

    def _free_response(self, response: PathResponse, unknown: Array) -> Array:
        free = np.zeros((*self.record.y.shape, len(unknown)))
        starts = np.eye(sum(response.path.system.B.shape))[:, unknown]
        free[:, list(response.path.outputs)] = response.free(starts)
        return free

    def settle(self, level: Array) -> None:
        """Fit the initial states and the trend, given the level that all records share."""
        amounts = self.projection.coefficients(self.misfit - self.record.level_columns @ level)
        for index, free in enumerate(() if self._from_rest else self._free):
            change, amounts = amounts[: free.shape[2]], amounts[free.shape[2] :]
            self.states[index][self._unknown[index]] += change
            outputs = list(self._responses[index].path.outputs)
            self.parts[index] = self.parts[index] + (free @ change)[:, outputs]
        self.baseline = level + self.record.trend @ amounts.reshape(-1, len(level))
        self.outputs = self.baseline.copy()
        for response, part in zip(self._responses, self.parts, strict=True):
            self.outputs[:, list(response.path.outputs)] += part

    def change(self, paths: Paths) -> Array:
        """Return how the weighted misfit changes with the model, from the same initial states."""
        record, change = self.record, np.zeros(self.record.y.shape)
        for path, old, state, part in zip(
            paths, self._responses, self.states, self.parts, strict=True
        ):
            if path is not old.path:
                start = path.resting_state(record.before) if self._from_rest else state
                response = PathResponse(path, record.inputs, record.before, old)
                change[:, list(path.outputs)] += part - response.outputs(start)
        return (change * record.weights).ravel()


def _bounded(values: Array) -> Array:
    if not np.vdot(values, values) < _OVERFLOW:
        raise LinAlgError("the simulation overflows")
    return values


class SimulationEvaluation:
    """The cost at one point."""

    def __init__(self, objective: SimulationCost, point: Array) -> None:
        self.objective, self.point, self.paths = objective, point, objective.build(point)
        self.problem = problem = objective.problem
        from_rest = problem.conditions.from_rest
        self._fits = [RecordResponse(self.paths, r, from_rest=from_rest) for r in problem.records]
        self.misfit = self._own_remainder([fit.misfit for fit in self._fits])
        self._level, self._shared = np.zeros(problem.data.outputs), None
        if problem.shares_level:
            columns = [record.level_columns for record in problem.records]
            sizes = np.linalg.norm(np.vstack(columns), axis=0)
            self._shared = ColumnSpace(self._own_remainder(columns), sizes)
            self._level = self._shared.coefficients(self.misfit)
            self.misfit = self._shared.remainder(self.misfit)
        self.cost = float(self.misfit @ self.misfit)
        largest = problem.energy + sum(fit.misfit @ fit.misfit for fit in self._fits)
        rounding = (100 * EPS) ** 2 * largest
        self.error = float(rounding + np.sqrt(rounding * self.cost))

    def _own_remainder(self, columns: Sequence[Array]) -> Array:
        pairs = zip(self._fits, columns, strict=True)
        return np.concatenate([fit.projection.remainder(part) for fit, part in pairs])

    @cached_property
    def fits(self) -> list[RecordResponse]:
        """Each record's response, with its `states`, its `baseline` and its centred `outputs`."""
        for fit in self._fits:
            fit.settle(self._level)
        return self._fits

    @property
    def y_hat(self) -> list[Array]:
        """The model's outputs in each record, with the levels and the drift."""
        return [fit.outputs + self.problem.centre for fit in self.fits]

    @property
    def spare(self) -> int:
        """The number of observations that the unknowns leave to show the noise."""
        projections = [fit.projection for fit in self._fits] + [self._shared]
        linear = sum(projection.basis.shape[1] for projection in projections if projection)
        return self.problem.observations - linear - len(self.point)

    def by_record(self, rows: Array) -> list[Array]:
        """Split rows like those of `misfit` into samples × outputs × ... for each record."""
        shapes = [record.y.shape for record in self.problem.records]
        parts = np.split(rows, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(*s, *rows.shape[1:]) for part, s in zip(parts, shapes, strict=True)]

    @cached_property
    def residuals(self) -> list[Array]:
        """Each record's weighted misfit, with NaN where an output is missing or left out."""
        pairs = zip(self.problem.records, self.by_record(self.misfit), strict=True)
        return [np.where(record.weights > 0, part, np.nan) for record, part in pairs]

    def jacobian(self, *, exact: bool) -> Array:
        """Return the derivatives of `misfit` along the coordinates of a step."""
        build, space, point = self.objective.build, self.objective.space, self.point
        columns = [np.empty((fit.misfit.size, len(point)), order="F") for fit in self.fits]
        units = space.units(point)
        with np.errstate(all="ignore"):
            for index, (ahead, behind, length) in enumerate(space.neighbours(point)):
                if not (exact or self.objective.is_precise) and ahead[index] > point[index]:
                    behind, length = point, (ahead - point)[index] / units[index]
                models = [self.paths if end is point else build(end) for end in (ahead, behind)]
                for fit, block in zip(self.fits, columns, strict=True):
                    block[:, index] = (fit.change(models[0]) - fit.change(models[1])) / length
            jacobian = self._own_remainder([_bounded(block) for block in columns])
        return self._shared.remainder(jacobian) if self._shared else jacobian

    def local_model(self, jacobian: Array) -> LocalModel:
        """Return the Gauss-Newton model, without the directions that are only rounding error."""
        move = partial(self.objective.space.moved, self.point)
        model = LocalModel.from_rows([np.column_stack([jacobian, self.misfit])], move)
        largest = model.singular_values.max(initial=np.sqrt(self.problem.energy))
        seen = model.singular_values > _UNSEEN * largest
        bounds = self.objective.space.active_bounds(self.point, len(self.point))
        sigma, residual = model.singular_values * seen, model.residual * seen
        return replace(model, singular_values=sigma, residual=residual, bounds=bounds)

    def linearise(self, *, exact: bool) -> LocalModel:
        return self.local_model(self.jacobian(exact=exact))
