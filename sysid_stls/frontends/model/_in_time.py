"""A model that was fitted to a frequency response, applied to time records."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid_stls._checks import as_choice, as_columns
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError, spell
from sysid_stls._frozen import FrozenResult
from sysid_stls.core.trajectory._problem import Assumptions, TrajectoryProblem
from sysid_stls.core.trajectory._scaling import mean_and_spread
from sysid_stls.frontends._experiments import is_several, read_experiments
from sysid_stls.frontends.model._estimate import StateSpaceEstimate, _correct
from sysid_stls.frontends.model._fitted import FittedModel, _check_channels
from sysid_stls.frontends.model._prediction import Prediction
from sysid_stls.frontends.model._validation import Validation
from sysid_stls.lti._continuous import DelayedSystem, sampled_path
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace

_WHOLE = 1e-6  # of a sample: a dead time this near to a whole number of them is one


class TimeMethods(FrozenResult):
    """What a model can do with time records, though it has seen none.

    It knows no operating point, state or noise level, so those come from the record at hand.
    """

    if TYPE_CHECKING:

        @property
        def _model(self) -> StateSpace: ...

        @property
        def dead_time(self) -> float: ...

        @property
        def order(self) -> int: ...

    @entry_point
    def simulate(self, u: Any, *, dt: float | None = None, initial_state: str = "zero") -> Any:
        """Return the outputs for inputs `u`, with the exact dead time.

        Parameters
        ----------
        u : array_like, shape (samples, inputs), or a list of them
        dt : float, optional
            The period, for which a continuous model holds each input. A pandas time index or a
            discrete model gives it.
        initial_state : {"zero", "steady"}, default "zero"
            Rest at 0, or at the first input.

        Returns
        -------
        ndarray, shape (samples, outputs), or a list of them
            1-D if u is, and there is one output.
        """
        start = as_choice("initial_state", initial_state, ["zero", "steady"])
        several, outputs = is_several(u), len(self._model.D)
        lengths = [len(as_columns("u", x, allow_nan=True)) for x in (u if several else [u])]
        blank = [np.zeros((length, outputs)) for length in lengths]
        data = self._read(u, blank if several else blank[0], dt)
        data = replace(data, flat=(data.flat[0], data.flat[0] and outputs == 1))
        return self._sampled(data).simulate(u, initial_state=start)

    @entry_point
    def validate(
        self,
        u: Any,
        y: Any = None,
        *,
        dt: float | None = None,
        initial_state: str = "estimate",
        steps: int = 1,
    ) -> Validation:
        """Simulate a time record at its own level, and test the residuals.

        Parameters
        ----------
        u, y
            As for `identify`.
        dt : float, optional
            As for `simulate`.
        initial_state : {"estimate", "zero"}, default "estimate"
            Start from the state that fits this record best, or from rest with inputs of 0.
        steps : int, default 1
            How far ahead the prediction fit looks.

        Returns
        -------
        Validation
        """
        model = self._sampled(self._read(u, y, dt))
        found = model.validate(u, y, initial_state=initial_state, steps=steps)
        return replace(found, _evidence=replace(found._evidence, model=self))

    @entry_point
    def predict(
        self, u: Any, y: Any = None, steps: int = 1, *, dt: float | None = None
    ) -> Prediction:
        """Predict each output from those measured `steps` samples or more before it.

        There is no disturbance model, so only the state and the level are learnt from them.

        Parameters
        ----------
        u, y
            As for `identify`. If `u` is longer, the outputs for its further samples are forecast.
        steps : int, default 1
        dt : float, optional
            As for `simulate`.

        Returns
        -------
        Prediction
        """
        past = u
        if u is not None and y is not None and not is_several(y):
            past = u[: len(y)]
        elif is_several(u) and is_several(y) and len(u) == len(y):
            past = [plan[: len(record)] for plan, record in zip(u, y, strict=True)]
        model = self._sampled(self._read(past, y, dt))
        # The filter expects a level near the model's offset.
        estimate = model._estimate
        level = _correct(estimate.problem, estimate.model).baselines[0][0]
        levelled = replace(estimate, model=replace(estimate.model, output_offset=level))
        return replace(model, _estimate=levelled).predict(u, y, steps)

    def _read(self, u: Any, y: Any, dt: float | None) -> Experiments:
        model, data = self._model, read_experiments(u, y, dt)
        _check_channels("u", data.u[0].shape, model.inputs)
        _check_channels("y", data.y[0].shape, model.outputs)
        data.refuse_empty_channels()
        if not model.is_discrete and not data.dt:
            raise InputError(
                f"The model is continuous, and the record has no period; pass {spell('dt')}."
            )
        if data.dt and model.dt and not np.isclose(data.dt, model.dt, rtol=0.01, atol=0):
            raise InputError(f"The record's period is {data.dt:g}, not {model.dt:g}; resample it.")
        dt = model.dt or data.dt
        return replace(data, input_names=model.inputs, output_names=model.outputs, dt=dt)

    def _sampled(self, data: Experiments) -> "_SampledModel":
        model, (outputs, inputs) = self._model, self._model.D.shape
        samples = self.dead_time / ((model.dt if model.is_discrete else data.dt) or 1)
        whole = int(samples + _WHOLE)
        if not model.is_discrete:
            assert data.dt
            rest = (samples - whole) * data.dt * (samples - whole > _WHOLE)
            path = DelayedSystem(model, rest, tuple(range(inputs)), tuple(range(outputs)))
            model = sampled_path(path, data.dt, int(rest > 0))
        spread = mean_and_spread(data.y)[1]
        assumptions = Assumptions(
            np.zeros(inputs), np.where(spread > 0, spread, 1), True, True, False, own_levels=True
        )
        states = [np.zeros(model.order + whole * inputs)] * len(data.u)
        u_hat = [np.full(u.shape, np.nan) for u in data.u]
        delay = np.full(inputs, whole)
        return _SampledModel(data, _Unlevelled(model, delay, data, assumptions, u_hat, states))


class _Unlevelled(StateSpaceEstimate):
    """A model without offsets: the level of every record is unknown."""

    @property
    def problem(self) -> TrajectoryProblem:
        return replace(super().problem, unknown_levels=True)


@dataclass(frozen=True, eq=False, repr=False)
class _SampledModel(FittedModel):
    _data: Experiments
    _estimate: StateSpaceEstimate
