"""The search for a black-box plant with a disturbance, at one order or over the orders.

Starts compete on a short part of the records. Orders are compared on a longer part, and only the
chosen model is finished on the whole.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._progress import Tick, no_tick
from sysid_stls.core.prediction._arma import ArmaChoice
from sysid_stls.core.prediction._arx import LongArx
from sysid_stls.core.prediction._box_jenkins import from_plants, with_chosen_orders
from sysid_stls.core.prediction._cost import PredictionCost
from sysid_stls.core.prediction._fitting import PredictionFit, best_of, minimise
from sysid_stls.core.prediction._noise import Arma, Disturbed, KalmanGain
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.core.trajectory._fitting import PART_SAMPLES
from sysid_stls.core.trajectory._problem import most_excited_part
from sysid_stls.core.trajectory._riccati import kalman_step, steady_covariance
from sysid_stls.core.trajectory._starts import Starts
from sysid_stls.lti._stability import stable_radius
from sysid_stls.lti._state_space import StateSpace

_COMPARED_SAMPLES = 25_000  # a mode that so many samples do not show changes a prediction by 0.1 %
_PATIENCE = 2  # orders in a row without a lower BIC, since one state cannot add a resonance
_TRIED = 2  # starts of an innovations model
_DISTURBANCE_STATES = 2  # for each output, in an innovations model that is reduced to the plant
# An instability so many times stronger than any at the lower orders only mimics the model's error.
_SPURIOUS = 3
_NEW_POLE, _FAINT = 0.5, 1e-3


@dataclass(frozen=True)
class DisturbanceSearch:
    """Box-Jenkins models if `arma` says what is stated of their orders, or else innovations."""

    simulation: TrajectoryCost
    rest: Array
    arma: ArmaChoice | None
    in_loop: bool
    highest_order: int
    tick: Tick = no_tick
    given: Sequence[StateSpace] = field(default=())  # plants to start from, at their own orders

    @cached_property
    def _parts(self) -> list[tuple[TrajectoryCost, PredictionCost]]:
        """The short part, the longer one and the whole, under both criteria."""
        whole, parts = self.simulation, []  # type: ignore[var-annotated]
        if self.arma is not None:  # nothing in its predictor could hold an unstable plant
            limit = min(
                stable_radius(max(map(len, whole.records))), whole.structure.max_radius or 1
            )
            whole = replace(whole, structure=replace(whole.structure, max_radius=limit))
        for part in (
            *(most_excited_part(whole, n) for n in (PART_SAMPLES, _COMPARED_SAMPLES)),
            whole,
        ):
            is_new = not parts or part is not parts[-1][0]
            parts.append(
                (part, PredictionCost.of(part, in_loop=self.in_loop)) if is_new else parts[-1]
            )
        return parts

    @cached_property
    def _arx(self) -> LongArx:
        return LongArx(self._parts[0][0], self.rest, self.highest_order)

    def over_orders(self) -> list[PredictionFit]:
        """Return coarse fits from order 1 on, until the BIC has stopped falling."""
        fits: list[PredictionFit] = []
        for order in range(1, self.highest_order + 1):
            with suppress(LinAlgError):
                fit = self.at_order(order, fits[-1].model if fits else None)
                radius = max([1, *(smaller.model.plant.radius for smaller in fits)])
                if not fits or fit.model.plant.radius < _SPURIOUS * radius:
                    fits.append(fit)
            if fits and order >= min(fits, key=lambda fit: fit.bic).model.plant.order + _PATIENCE:
                break
        if not fits:
            raise LinAlgError("no start has a finite prediction error")
        return fits

    def at_order(
        self, order: int, similar: Disturbed | None = None, *, local: bool = False
    ) -> PredictionFit:
        """Return a coarse fit, also from a `similar` model of this order or the one below.

        If `local`, we add no starts of our own.
        """
        (part, criterion), (longer, compared), _ = self._parts
        grown = []
        if similar is not None and order - similar.plant.order in (0, 1):
            similar = Disturbed.of(self._bounded(similar.plant), similar.noise)
            grown = [similar if order == similar.plant.order else _grown(similar)]
        given = [self._bounded(plant) for plant in self.given if plant.order == order]
        if self.arma is None:
            starts = [*grown, *(start for plant in given for start in _with_gains(plant))]
            for start in () if local else self._arx.starts(order):
                starts.append(Disturbed.of(self._bounded(start.plant), start.noise))
            try:
                fit = best_of(criterion, starts, _TRIED)
            except LinAlgError:  # a bound on the plant has made each predictor unstable
                fit = best_of(criterion, [s for x in starts for s in _with_gains(x.plant)], _TRIED)
        else:
            plants = [*given, *(() if local else self._plants(order))]
            fit = from_plants(part, criterion, plants, self.arma, grown)
        if compared is not criterion:
            compared = replace(compared, whitening=fit.criterion.whitening)
            fit = minimise(compared, fit.model, coarse=True)
        self.tick()
        return fit if self.arma is None else with_chosen_orders(longer, fit, self.arma)

    def refitted(self, fit: PredictionFit) -> PredictionFit:
        """Return a coarse fit from that of a similar problem, to compare with `at_order`'s."""
        start = Disturbed.of(self._bounded(fit.model.plant), fit.model.noise)
        return minimise(self._parts[1][1], start, coarse=True)

    def finished(self, fit: PredictionFit) -> PredictionFit:
        """Converge on the whole records."""
        last = minimise(replace(self._parts[2][1], whitening=fit.criterion.whitening), fit.model)
        iterations = fit.solution.iterations + last.solution.iterations
        return replace(last, solution=replace(last.solution, iterations=iterations))

    def _bounded(self, plant: StateSpace) -> StateSpace:
        structure = self._parts[0][0].structure
        plant = replace(plant, D=plant.D * structure.feedthrough)
        limit = structure.max_radius
        return plant if limit is None else plant.clipped(limit, reflect=True)

    @cached_property
    def _starts(self) -> tuple[Starts, Starts]:
        """For the records, and for their differences, in which a slow disturbance is weak."""
        part = self._parts[0][0]
        records = []
        for record in part.records:
            changes = np.diff(record.signals, axis=0, prepend=record.signals[:1])
            changes[:, len(self.rest) : record.drivers] = record.levels
            records.append(replace(record, signals=changes, trend=None))
        structure = replace(part.structure, from_rest=False, offset=False)
        return Starts(part, self.rest), Starts(TrajectoryCost(records, structure), 0 * self.rest)

    def _plants(self, order: int) -> Iterator[StateSpace]:
        """Yield subspace estimates, and the part of innovations models that the inputs drive."""
        plain, differenced = self._starts
        outputs = self.simulation.records[0].outputs
        plants = [*plain.quick(order), *(self._levelled(p) for p in differenced.quick(order))]
        for states in order, order + _DISTURBANCE_STATES * outputs:
            with suppress(LinAlgError):
                for start in list(self._arx.starts(states))[-1:]:
                    plant = self._bounded(start.plant)
                    plants.append(
                        plant
                        if states == order
                        else self._levelled(differenced.reduced(plant, order))
                    )
        yield from plants or plain.thorough(order)

    def _levelled(self, plant: StateSpace) -> StateSpace:
        """Put a model of the differences at the records' level."""
        part, plant = self._parts[0][0], replace(plant, input_offset=self.rest)
        if not (part.structure.offset and part.structure.from_rest):
            return plant
        return replace(plant, output_offset=part.records[0].y[0].copy())


def _grown(model: Disturbed) -> Disturbed:
    """Add a state that is seen, but as yet hardly driven."""
    (p, m), noise = model.plant.D.shape, model.noise
    mode = np.full((1, 1), _NEW_POLE), np.full((1, m), _FAINT), np.ones((p, 1)), np.zeros((p, m))
    if not isinstance(noise, Arma):
        noise = KalmanGain(np.vstack([noise.K, np.full((1, p), _FAINT)]))
    return Disturbed.of(model.plant.plus(StateSpace(*mode)), noise)


def _with_gains(plant: StateSpace) -> Iterator[Disturbed]:
    """Yield the plant with the Kalman gains for weak and for strong noise on its inputs."""
    for variance in 1e-4, 1.0:
        variances = np.full(plant.B.shape[1] + plant.order, variance)
        B = np.hstack([plant.B, _FAINT * np.eye(plant.order)])
        driven = StateSpace(plant.A, B, plant.C, np.zeros((len(plant.C), len(variances))))
        with suppress(LinAlgError):
            gains = kalman_step(driven, steady_covariance(driven, variances, 1), variances)[0]
            yield Disturbed.of(plant, KalmanGain(gains.K))
