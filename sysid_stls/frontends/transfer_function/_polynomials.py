"""Output-error, ARX, ARMAX and Box-Jenkins models as families in state space, and their search.

Most starts come from a long ARX model A y = B u + e, which is consistent in closed loop too. An
output-error fit from A u to B u reduces it, with the weighting that maximum likelihood has
(Everitt, Galrinho and Hjalmarsson, Automatica 89, 2018).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError
from scipy.signal import lfilter

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.core._parametric import Parametric, ParametricSystem
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.core.kernel._search import local_minima
from sysid_stls.core.kernel._starts import solution_of
from sysid_stls.core.prediction._arma import ArmaChoice, fitted_disturbance
from sysid_stls.core.prediction._box_jenkins import from_plants, with_chosen_orders
from sysid_stls.core.prediction._cost import PredictionCost
from sysid_stls.core.prediction._fitting import PredictionFit, best_of
from sysid_stls.core.prediction._noise import ArmaOrders
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.core.trajectory._fitting import PART_SAMPLES
from sysid_stls.core.trajectory._problem import TrajectoryProblem, most_excited_part
from sysid_stls.frontends._noisy_record import NoisyRecord
from sysid_stls.frontends.transfer_function._equation import Orders, as_record
from sysid_stls.lti._rational import kalman_gain, observer_form
from sysid_stls.lti._stability import stable_radius
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.optimize._multistart import multistart
from sysid_stls.stats._least_squares import lag_windows, regression

_LONG_ARX, _SAMPLES_PER_LAG = 30, 12
_COMPARED_SAMPLES = 25_000  # enough to choose among starts and disturbances
_COARSE, _COARSE_ITERATIONS = 1e-3, 10  # for a start
_ROUNDS = [(3, 4), (1, 20)]  # starts and iterations


@dataclass(frozen=True)
class PolynomialSearch:
    """The parameters are those of num, of den and of any ARMAX numerator, for scaled signals.

    `orders.delay` is the part of the dead time that the states hold, and `problem` has the rest.
    """

    problem: TrajectoryProblem
    orders: Orders
    in_loop: bool = False
    thorough: bool = True

    def polynomials(self, parameters: Array) -> tuple[Array, Array, Array]:
        b, a, c = np.split(parameters, np.cumsum([self.orders.nb + 1, self.orders.na]))
        return np.r_[np.zeros(self.orders.delay), b], np.r_[1, a], np.r_[1, c]

    @cached_property
    def plants(self) -> Parametric:
        size = self.orders.nb + 1 + self.orders.na
        return Parametric(lambda p: observer_form(*self.polynomials(p)[:2]), np.ones(size))

    @cached_property
    def simulation(self) -> TrajectoryCost:
        return self.problem.freed(family=self.plants).objective

    def output_error(self) -> Solution:
        """Return a coarse minimum of the simulation error."""
        starts = [self._at_rest(self.plants.system(p)) for p in (self._least_squares, *self._plain)]
        if not (field := multistart(self.simulation, starts, _ROUNDS, tol=_COARSE)):
            raise LinAlgError("no start has a finite cost")
        return field[0]

    def box_jenkins(self, choice: ArmaChoice) -> PredictionFit:
        """Return a coarse fit with a separate disturbance, on a long part of the record."""
        part = most_excited_part(self.simulation, _COMPARED_SAMPLES)
        plants = [self._at_rest(self.plants.system(self._stable(p))) for p in self._starts]
        fit = from_plants(part, PredictionCost.of(part, in_loop=self.in_loop), plants, choice)
        return with_chosen_orders(part, fit, choice)

    def armax(self, nc: int | None) -> PredictionFit:
        """Return a coarse fit. If `nc` is None, raise it until the BIC has twice failed to fall."""
        fits: list[PredictionFit] = []
        for degree in range(2 * self.orders.na + 3) if nc is None else [nc]:
            with suppress(LinAlgError):
                fits.append(self._armax(degree, fits[-1:]))
            if len(fits) > 2 and min(fits, key=lambda fit: fit.bic) is fits[-3]:
                break
        if not fits:
            raise LinAlgError("no start has a finite prediction error")
        return min(fits, key=lambda fit: fit.bic)

    def whole(self, fit: PredictionFit) -> PredictionCost:
        """Return a coarse fit's criterion for the whole record."""
        criterion = PredictionCost.of(self.simulation, in_loop=self.in_loop)
        return replace(criterion, parameterisation=fit.criterion.parameterisation)

    def starts_unstable(self) -> bool:
        """Whether the start that is consistent in closed loop has an unstable pole."""
        return self.plants.system(self._starts[-1]).radius > 1

    def _armax(self, nc: int, smaller: list[PredictionFit]) -> PredictionFit:
        def build(parameters: Array) -> StateSpace:
            num, den, c = self.polynomials(parameters)
            plant = observer_form(num, den, nc)
            B = np.hstack([plant.B, kalman_gain(plant, c)])
            return StateSpace(plant.A, B, plant.C, np.c_[plant.D, 1])

        size = len(self.plants.scale) + nc
        family = Parametric(build, np.ones(size))
        points = [np.r_[self._least_squares, np.zeros(nc)]]
        for start in self._starts if nc else ():
            (num, den, _), (u, y) = self.polynomials(start), self._part.T
            left = (lfilter(den, 1, y) - lfilter(num, 1, u))[self.orders.reach :, None]
            points.append(np.r_[start, fitted_disturbance([left], ArmaOrders(nc)).c[0]])
        for fit in smaller:
            model = fit.evaluation.point
            assert isinstance(model, ParametricSystem)
            points.append(np.pad(model.parameters, (0, size - len(model.parameters))))
        part = most_excited_part(self.simulation, _COMPARED_SAMPLES)
        criterion = replace(PredictionCost.of(part, in_loop=self.in_loop), parameterisation=family)
        return best_of(criterion, [self._at_rest(family.system(p)) for p in points], _ROUNDS[0][0])

    def _at_rest(self, model: StateSpace) -> StateSpace:
        rest = self.problem.rest
        return replace(model, input_offset=np.pad(rest, (0, model.B.shape[1] - 1)))

    def _stable(self, parameters: Array) -> Array:
        """Reflect any unstable pole, which a separate disturbance's predictor could not hold."""
        limit, plant = stable_radius(self.problem.longest), self.plants.system(parameters)
        if plant.radius <= limit:
            return parameters
        den = np.poly(plant.clipped(limit, reflect=True).poles).real
        return np.r_[parameters[: self.orders.nb + 1], den[1 : self.orders.na + 1]]

    @cached_property
    def _part(self) -> Array:
        """Samples × (u, y) from which the starts are taken, with the gaps bridged."""
        record = most_excited_part(self.simulation, PART_SAMPLES).records[0]
        signals, structure = np.hstack([record.u, record.y]), self.problem.structure
        if not structure.from_rest:
            return signals - signals.mean(axis=0) * structure.offset
        signals -= [self.problem.rest[0], signals[0, 1] * structure.offset]
        signals[: self.problem.delay[0], 0] = 0
        return np.pad(signals, ((_LONG_ARX + self.orders.reach, 0), (0, 0)))

    def _arx(self, orders: Orders) -> Array:
        windows = lag_windows([self._part], orders.reach)
        windows -= windows.mean(axis=0) * (orders.offset and not self.problem.structure.from_rest)
        u, y = windows[:, orders.delay :, 0], windows[:, :, 1]
        return regression(np.hstack([u[:, : orders.nb + 1], -y[:, 1 : orders.na + 1]]), y[:, 0])

    @cached_property
    def _least_squares(self) -> Array:
        return self._arx(self.orders)

    @cached_property
    def _plain(self) -> list[Array]:
        return list(self._output_error_minima(*self._part.T))

    @cached_property
    def _reduced(self) -> list[Array]:
        """The reduced long ARX model, if the record has room for one."""
        u, first = self._part[:, 0], self.orders.delay
        if (lags := min(_LONG_ARX, len(u) // _SAMPLES_PER_LAG)) <= self.orders.reach:
            return []
        b, a = np.split(self._arx(replace(self.orders, nb=lags - first, na=lags)), [-lags])
        pair = (lfilter(p, 1, u)[lags:] for p in (np.r_[1, a], np.r_[np.zeros(first), b]))
        return list(self._output_error_minima(*pair))

    @property
    def _starts(self) -> list[Array]:
        """Those for a disturbance model. Under feedback, plain output error leads astray."""
        is_needed = (self.thorough and not self.in_loop) or not self._reduced
        return [self._least_squares, *(self._plain if is_needed else ()), *self._reduced]

    def _output_error_minima(self, u: Array, y: Array) -> Iterator[Array]:
        """Yield the best minimum, if there is any."""
        orders = replace(self.orders, offset=False)
        data = NoisyRecord(u[:, None], y[:, None], np.zeros(1), np.ones(1))
        with suppress(LinAlgError, InputError):
            objective = KernelCost([as_record(data, orders)])
            kernel = local_minima(objective, _COARSE, _COARSE_ITERATIONS)[0].point
            b, a = np.split(solution_of(objective, kernel)[:, 0], [orders.nb + 1])
            yield np.r_[b[::-1], -a[::-1]]
