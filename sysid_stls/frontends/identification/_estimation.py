"""The steps from a stated problem to its fit: outliers, dead times, the order and stability."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from scipy.linalg import LinAlgError

from sysid_stls._errors import IdentifiabilityWarning, option, spell
from sysid_stls.core.trajectory._fitting import Fitter, TrajectoryFit
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.frontends.identification import _delay
from sysid_stls.frontends.identification._arguments import as_start, check_length
from sysid_stls.frontends.identification._diagnostics import Doubt
from sysid_stls.frontends.identification._order import choose_order
from sysid_stls.frontends.identification._order_evidence import OrderEvidence
from sysid_stls.frontends.identification._selection import Unsaid, settle
from sysid_stls.frontends.identification._slow_modes import undriven_pole
from sysid_stls.frontends.identification._stability import settle_stability, unstable_starts
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._correction import correct
from sysid_stls.frontends.model._screening import REVIEWS, reviewed, screen, were_gross
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._stability import stable_radius


@dataclass(frozen=True)
class Finding:
    """A fit, and what was learnt on the way."""

    fit: TrajectoryFit
    evidence: OrderEvidence | None = None
    doubts: tuple[Doubt, ...] = ()
    artefacts: Artefacts = field(default_factory=Artefacts)


@dataclass(frozen=True)
class Estimation:
    """What the caller asked for, apart from the problem."""

    fitter: Fitter
    order: int | None
    max_order: int
    init: Any
    finds_delay: bool
    stable: bool | None
    unsaid: Unsaid
    robust: bool

    def run(self, data: Experiments, state: Callable[[Experiments], TrajectoryProblem]) -> Finding:
        """Fit the data, without their outliers and clipped readings if `robust`."""
        suspects = screen(data)
        found = self._find(state(suspects.masked(data) if self.robust else data))
        for remaining in reversed(range(REVIEWS)):
            fit = found.fit
            update = reviewed(data, suspects, correct(fit.problem, fit.evaluation).y_hat)
            if not self.robust:
                return replace(found, artefacts=update)
            if update.has_places_of(suspects):
                break
            suspects, kept = update, update.masked(data)
            fitter = self.fitter if self.order else self.fitter.allowing_for(fit)
            refit = fitter.finish(replace(fit.problem, data=kept), fit.model)
            is_gross = were_gross(fit.variance, refit.variance)
            found = self._find(state(kept)) if is_gross and remaining else replace(found, fit=refit)
        return replace(found, artefacts=suspects)

    def _find(self, problem: TrajectoryProblem) -> Finding:
        if self.order is not None:
            return self._at_order(problem, self.order)
        if self.stable is not None:
            return self._with_open_order(problem)
        # Spare unstable modes can mimic any disturbance, so stable models choose the order.
        found = self._with_open_order(problem.freed(max_radius=stable_radius(problem.longest)))
        unbounded = found.fit.problem.freed(max_radius=problem.structure.max_radius)
        if not (starts := unstable_starts(found.fit, unbounded)):
            return found
        doubts: list[Doubt] = []
        with suppress(LinAlgError):
            fitter = self.fitter.allowing_for(found.fit)
            fitter = replace(fitter, coarse=fitter.independent < 1)
            trial = fitter.fit(unbounded, found.fit.model.order, starts, local=True)
            trial, doubts = settle_stability(fitter, trial, local=True)
            if trial.model.radius >= 1:
                again = self._with_open_order(problem)
                fit, concerns = settle_stability(self.fitter, again.fit, local=False)
                if fit.model.radius >= 1:
                    return Finding(fit, again.evidence, (*again.doubts, *concerns))
                doubts = concerns
        return replace(found, doubts=(*found.doubts, *doubts))

    def _at_order(self, problem: TrajectoryProblem, order: int) -> Finding:
        doubts: list[Doubt] = []
        if self.finds_delay:
            problem, doubts = _delay.at_order(self.fitter, problem, order, self.unsaid)
            check_length(problem, order)
        starts = [] if self.init is None else [as_start(self.init, problem)]
        fit = self.fitter.fit(problem, order, starts, local=bool(starts))
        if self.stable is None:
            fit, concerns = settle_stability(self.fitter, fit, local=bool(starts))
            doubts += concerns
        return Finding(fit, None, tuple(doubts))

    def _with_open_order(self, problem: TrajectoryProblem) -> Finding:
        choose = _delay.with_order if self.finds_delay else choose_order
        sweep = partial(choose, self.fitter, max_order=self.max_order)
        rough, evidence = settle(self.fitter, problem, self.unsaid, sweep, self.finds_delay)
        fitter = self.fitter.allowing_for(rough)
        fit = fitter.finish(rough.problem, rough.model, rough.solution.iterations)
        if undriven_pole(fit) is not None and undriven_pole(rough) is None:
            # The last steps have only turned a spare pole into a drift.
            message = "converged: further steps would only mimic a drift"
            fit = replace(rough, solution=replace(rough.solution, converged=True, message=message))
        doubts = _delay.edge_doubts(fit.problem) if self.finds_delay else []
        if self.unsaid.start and fit.problem.structure.from_rest:
            doubts += [
                (
                    f"The input {name} is constant, so it was taken to step from 0 at the first "
                    f"sample. The gain depends on that: state its level before in "
                    f"{option('input_at_rest')}.",
                    IdentifiabilityWarning,
                )
                for name, is_steady in zip(
                    problem.data.input_names, problem.steady_inputs, strict=True
                )
                if is_steady and problem.steady_inputs.all()
            ]
        if evidence.order == evidence.orders[-1] and self.max_order > 1:
            is_limit = evidence.order == self.max_order
            cause = spell("max_order", self.max_order) if is_limit else "the record's length"
            message = (
                f"Order {evidence.order} is the highest that {cause} allows; more may fit better."
            )
            doubts.append((message, IdentifiabilityWarning))
        return Finding(fit, evidence, tuple(doubts))
