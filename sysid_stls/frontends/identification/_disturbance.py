"""The steps to a plant with a disturbance model: its form, dead times, order and outliers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import scipy.ndimage
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.core.prediction._arma import ArmaChoice
from sysid_stls.core.prediction._fitting import NOISE_FREE, PredictionFit, variance
from sysid_stls.core.prediction._noise import Arma
from sysid_stls.core.prediction._search import DisturbanceSearch
from sysid_stls.core.trajectory._dead_time import first_guess
from sysid_stls.core.trajectory._fitting import SPARE_SAMPLES
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.frontends.identification import _hypotheses
from sysid_stls.frontends.identification._arguments import as_start, check_length
from sysid_stls.frontends.identification._estimation import Estimation
from sysid_stls.frontends.model._artefacts import Artefacts, as_places
from sysid_stls.frontends.model._noise import NoiseModel
from sysid_stls.frontends.model._predictor import Predictor
from sysid_stls.frontends.model._screening import reviewed, screen
from sysid_stls.lti._dead_time import delayed
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._stability import instability_is_evident, stable_radius
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.stats._levels import COLOURED_LEVEL, chi_square
from sysid_stls.stats._residuals import passes_as_white

_REVIEWS = 3  # an outlier also spoils the next prediction, which a later review clears
_SPIKE_WINDOW = 5  # samples, of which two may be outliers
_DELAY_MOVES = 30
# In BIC: strong evidence. A separate disturbance leaves the plant no states that are not its own.
_FAVOURED = 6
# A state this many times stronger than what chance gives a spare one needs no test.
_CLEARLY_NEEDED = 30
_LAGS_IN_RECORD, _FASTEST_DECAY = 20, 0.03  # of the lag with which an integrator is compared
_DRAWN = 25  # in BIC: what two unit roots and a trend gain by chance, as in Johansen's test


@dataclass(frozen=True)
class DisturbanceFinding:
    """A fit, and what was learnt on the way."""

    problem: TrajectoryProblem
    fit: PredictionFit
    sweep: Sequence[PredictionFit] = ()  # over the orders, if the order was open
    has_spare_state: bool = False
    hides_instability: bool = False  # a Box-Jenkins plant is stable, but the true one is not
    may_settle: bool = False  # a Box-Jenkins plant integrates, but a slow lag would do
    artefacts: Artefacts = field(default_factory=Artefacts)

    @property
    def order(self) -> int:
        return self.fit.model.plant.order

    @property
    def is_separate(self) -> bool:
        return isinstance(self.fit.model.noise, Arma)


@dataclass(frozen=True)
class DisturbanceEstimation:
    """`kind` is "box-jenkins", "innovations", or None for whichever suits the data."""

    asked: Estimation
    kind: str | None
    arma: ArmaChoice
    in_loop: bool

    def run(
        self, data: Experiments, state: Callable[[Experiments], TrajectoryProblem]
    ) -> DisturbanceFinding:
        """Fit the data, without their outliers and clipped readings if that was asked for."""
        suspects = first = screen(data)
        robust = self.asked.robust
        found = self.find(state(suspects.masked(data) if robust else data))
        for _ in range(_REVIEWS):
            predictions = _predictions(found)
            update = _spikes(data, reviewed(data, suspects, predictions), first, predictions)
            if not robust:
                return replace(found, artefacts=update)
            if update.has_places_of(suspects):
                break
            suspects, problem = update, replace(found.problem, data=update.masked(data))
            fit = self._search(problem, found.is_separate).finished(found.fit)
            found = replace(found, problem=problem, fit=fit)
        return replace(found, artefacts=suspects)

    def if_confirmed(
        self, data: Experiments, state: Callable[[Experiments], TrajectoryProblem]
    ) -> DisturbanceFinding | None:
        """Return the fit only if it has a disturbance, and that leaves nothing but white noise."""
        with suppress(LinAlgError, InputError):
            found = self.run(data, state)
            is_white = passes_as_white(found.fit.evaluation.residuals, COLOURED_LEVEL).all()
            if is_white and found.fit.model.order > found.order:
                return found
        return None

    def find(self, stated: TrajectoryProblem) -> DisturbanceFinding:
        """Settle what the caller left unsaid, and converge."""
        problem, unsaid = self._widest(stated), self.asked.unsaid
        found = self._of_form(problem, self.kind == "box-jenkins")
        if self.kind is None and found.fit.model.plant.radius < 1:
            with suppress(LinAlgError):
                # The plant's states are among those of the innovations form, where two may merge.
                limit = min(self.asked.max_order, found.order + 1)
                limited = replace(self, asked=replace(self.asked, max_order=limit))
                separate = limited._of_form(found.problem, True)
                is_better = separate.fit.bic < found.fit.bic + _FAVOURED
                found = separate if is_better and not self._may_settle(separate) else found
        elif found.is_separate and self.in_loop and self.asked.stable is None:
            hides = self._hides_instability(found)
            found = replace(found, hides_instability=hides, may_settle=self._may_settle(found))
        problem = found.problem
        if problem.own_levels and not stated.own_levels and problem.at_rest is None:
            found = self._better(found, replace(problem, own_levels=False))
        may_choose = unsaid.feedthrough and stated.structure.feedthrough and not self.in_loop
        if (
            may_choose
            and problem.data.inputs
            and not (self.asked.finds_delay and problem.delay.all())
        ):
            toggled = found.problem.freed(feedthrough=not problem.structure.feedthrough)
            found = self._better(found, toggled)
        search = self._search(found.problem, found.is_separate)
        is_spare = self.asked.order is not None and _has_spare_state(search, found.fit)
        return replace(found, fit=search.finished(found.fit), has_spare_state=is_spare)

    def _widest(self, problem: TrajectoryProblem) -> TrajectoryProblem:
        asked, unsaid = self.asked, self.asked.unsaid
        if asked.order is None:
            if unsaid.levels and len(problem.data.y) > 1 and not problem.steady_inputs.any():
                problem = replace(problem, own_levels=True)
            is_step = unsaid.start and problem.is_step_test
            if is_step and (rest := _hypotheses.levels_at_rest(problem)) is not None:
                problem = _hypotheses.from_rest(problem, rest)
        if unsaid.feedthrough and (
            self.in_loop or asked.finds_delay or not _hypotheses.acts_at_once(problem)
        ):
            problem = problem.freed(feedthrough=False)
        if not asked.stable:
            problem = problem.freed(max_radius=None)
        return replace(problem, delay=self._first_delays(problem)) if asked.finds_delay else problem

    def _first_delays(self, problem: TrajectoryProblem) -> Array:
        if not self.in_loop or problem.structure.feedthrough:
            return first_guess(problem)
        # The present input answers the output, so hide it: the first lag is then 1.
        ones = np.ones(problem.data.inputs, int)
        data = replace(problem.data, u=[delayed(u, ones, u[0]) for u in problem.data.u])
        return first_guess(replace(problem, data=data).freed(feedthrough=True))

    def _search(self, problem: TrajectoryProblem, is_separate: bool) -> DisturbanceSearch:
        asked, data = self.asked, problem.data
        per_state = data.inputs + 2 * data.outputs + len(data.y)
        room = max(problem.observations // (SPARE_SAMPLES * per_state), 1)
        return DisturbanceSearch(
            problem.objective,
            problem.rest,
            self.arma if is_separate else None,
            self.in_loop,
            asked.order or min(asked.max_order, room),
            asked.fitter.tick,
            [] if asked.init is None else [as_start(asked.init, problem)],
        )

    def _of_form(self, problem: TrajectoryProblem, is_separate: bool) -> DisturbanceFinding:
        found = self._with_order(problem, is_separate)
        if self.asked.finds_delay and ((delay := self._delays(found)) != problem.delay).any():
            found = self._with_order(replace(problem, delay=delay), is_separate)
        plant = found.fit.model.plant
        if self.asked.stable is None and plant.radius >= 1:
            bounded = found.problem.freed(max_radius=stable_radius(problem.longest))
            with suppress(LinAlgError):
                rival = self._refit(found, bounded, plant.order)
                if not instability_is_evident(rival.deviance - found.fit.deviance):
                    stable = [fit for fit in found.sweep if fit.model.plant.radius < 1]
                    best = min([rival, *stable], key=lambda fit: fit.bic)
                    return replace(found, problem=bounded, fit=best)
        return found

    def _with_order(self, problem: TrajectoryProblem, is_separate: bool) -> DisturbanceFinding:
        search, order = self._search(problem, is_separate), self.asked.order
        check_length(problem, order or 1)
        if order is not None:
            return DisturbanceFinding(problem, search.at_order(order, local=bool(search.given)))
        sweep = search.over_orders()
        return DisturbanceFinding(problem, min(sweep, key=lambda fit: fit.bic), sweep)

    def _refit(
        self, found: DisturbanceFinding, problem: TrajectoryProblem, order: int
    ) -> PredictionFit:
        """Return a coarse fit to a similar problem, from the model at hand and from new starts."""
        search = self._search(problem, found.is_separate)
        return search.at_order(order, similar=found.fit.model)

    def _better(self, found: DisturbanceFinding, problem: TrajectoryProblem) -> DisturbanceFinding:
        """Return whichever problem gives this model the lower BIC."""
        with suppress(LinAlgError):
            rival = self._search(problem, found.is_separate).refitted(found.fit)
            if rival.bic < found.fit.bic:
                return replace(found, problem=problem, fit=rival)
        return found

    def _delays(self, found: DisturbanceFinding) -> Array:
        """Move one dead time by a sample for as long as that lowers the BIC."""
        tried = {(tuple(found.problem.delay), found.order)}
        for _ in range(_DELAY_MOVES):
            # All candidates must predict the same samples.
            here = replace(found.problem, skipped=int(found.problem.delay.max()) + 1)
            fit = self._search(here, found.is_separate).refitted(found.fit)
            best = found = replace(found, problem=here, fit=fit)
            for delay, order in self._neighbours(found):
                if (tuple(delay), order) not in tried:
                    tried.add((tuple(delay), order))
                    with suppress(LinAlgError):
                        problem = replace(here, delay=delay)
                        if (fit := self._refit(found, problem, order)).bic < best.fit.bic - 1:
                            best = replace(found, problem=problem, fit=fit)
            if best is found:
                break
            found = best
        return found.problem.delay

    def _neighbours(self, found: DisturbanceFinding) -> Iterator[tuple[Array, int]]:
        problem, limit = found.problem, min(map(len, found.problem.data.y)) // 2
        for step, sign in product(np.eye(problem.data.inputs, dtype=int), (-1, 1)):
            if ((delay := problem.delay + sign * step) >= 0).all() and delay.max() <= limit:
                yield delay, found.order
                if sign > 0 and self.asked.order is None and found.order > 1:
                    yield delay, found.order - 1  # a state may have stood for that sample

    def _may_settle(self, found: DisturbanceFinding) -> bool:
        """Whether a plant that integrates would predict about as well with a lag instead.

        Under feedback, fitted offsets and initial states draw slow poles towards 1.
        """
        samples = found.problem.longest
        if found.fit.model.plant.radius < 1 - 1 / samples:
            return False
        lagging = found.problem.freed(max_radius=1 - min(_LAGS_IN_RECORD / samples, _FASTEST_DECAY))
        with suppress(LinAlgError):
            return self._refit(found, lagging, found.order).bic - found.fit.bic < _DRAWN
        return False

    def _hides_instability(self, found: DisturbanceFinding) -> bool:
        """Whether an unstable innovations model is clearly better than this stable one."""
        search = replace(self._search(found.problem, False), given=())
        with suppress(LinAlgError):
            rival = search.at_order(found.order)
            is_clear = instability_is_evident(found.fit.bic - rival.bic)
            return is_clear and rival.model.plant.radius > 1 + 1 / found.problem.longest
        return False


def _has_spare_state(search: DisturbanceSearch, fit: PredictionFit) -> bool:
    """Whether one state fewer predicts as well, but for chance."""
    plant, noise = fit.model.plant, max(variance(fit.evaluation), NOISE_FREE)
    per_state = sum(plant.D.shape) + len(plant.C) * (search.arma is None) + len(fit.evaluation.fits)
    weakest = fit.evaluation.balancing[2][-1] ** 2 * fit.criterion.samples / noise
    if plant.order == 1 or weakest > _CLEARLY_NEEDED * chi_square(per_state) / (
        1.001 - min(plant.radius, 1)
    ):
        return False
    with suppress(LinAlgError):
        return search.at_order(plant.order - 1).deviance - fit.deviance < chi_square(per_state)
    return False


def _predictions(found: DisturbanceFinding) -> list[Array]:
    """Return the one-step predictions, and the outputs themselves until the state is known."""
    problem = found.problem
    plant: StateSpace = problem.scaling.to_user(found.fit.model.plant)
    predictor = Predictor.of(problem, plant, NoiseModel.of(found.fit, problem.scaling))
    first, records = found.fit.model.order + problem.delay.max(initial=0) + 1, []
    for u, y in zip(problem.data.u, problem.data.y, strict=True):
        records.append(values := predictor.predict(u, y, 1)[0])
        np.copyto(values[:first], y[:first], where=np.isfinite(y[:first]))
    return records


def _spikes(
    data: Experiments, found: Artefacts, screened: Artefacts, predictions: Sequence[Array]
) -> Artefacts:
    """Keep the outliers that the output returns from. Any other surprise is a real disturbance."""
    masks = []
    for y, predicted, places, kept in zip(
        data.y, predictions, found.outliers, screened.masked(data).y, strict=False
    ):
        interpolate(whole := y.copy(), np.isnan(y))
        usual = scipy.ndimage.median_filter(whole, (_SPIKE_WINDOW, 1), mode="mirror")
        is_spike = np.isnan(kept) | (np.abs(y - usual) > np.abs(y - predicted) / 2)
        masks.append(mask := np.zeros(y.shape, bool))
        mask[tuple(places.T)] = is_spike[tuple(places.T)]
    return replace(found, outliers=as_places(masks))
