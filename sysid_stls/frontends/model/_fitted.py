"""The methods of every fitted dynamic model."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_array, as_choice, as_columns, as_integer
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import DataWarning, InputError, warn
from sysid_stls._frozen import FrozenResult
from sysid_stls._time_index import check_period
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.frontends._experiments import is_several, read_experiments
from sysid_stls.frontends.model._correction import filled
from sysid_stls.frontends.model._estimate import Estimate
from sysid_stls.frontends.model._validate import validate
from sysid_stls.frontends.model._validation import Validation
from sysid_stls.io._model_file import save
from sysid_stls.lti._experiments import Experiments


class FittedModel(FrozenResult):
    """A model that was fitted to input/output records.

    A subclass is a dataclass that is `saved_as` a kind of its own. It adds `system`, `order`,
    `poles` and `static_gain`, the last two with their standard errors.
    """

    if TYPE_CHECKING:  # as fields or as properties

        @property
        def _data(self) -> Experiments: ...

        @property
        def _estimate(self) -> Estimate: ...

        @property
        def order(self) -> int: ...

    @property
    def input_names(self) -> tuple[str, ...]:
        """The inputs' labels."""
        return self._data.input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The outputs' labels."""
        return self._data.output_names

    @entry_point
    def simulate(self, u: Any = None, *, initial_state: str | ArrayLike = "fitted") -> Any:
        """Return the outputs for inputs `u`, with the offsets and the dead times.

        Only the inputs of an estimation experiment, from the fitted state, also get the drift and
        the level that were fitted to it.

        Parameters
        ----------
        u : array_like, shape (samples, inputs), or a list of them
            For a model without inputs, the number of samples.
        initial_state : {"fitted", "zero", "steady"} or array_like, default "fitted"
            The state found for the experiment with these inputs, or else for the first; rest at
            the offsets; rest at the first input; or a state of `system`.

        Returns
        -------
        ndarray, shape (samples, outputs), or a list of them
            1-D if the model was identified from a 1-D y.
        """
        own = self._data
        if u is None and not own.inputs:
            u = [len(y) for y in own.y] if own.several else len(own.y[0])
        several = isinstance(u, list | tuple) and (is_several(u) or not own.inputs)
        records = [self._read_input(record) for record in (u if several else [u])]
        outputs = []
        for place, record in enumerate(records):
            y = self._run(record, initial_state, place if len(records) == len(own.u) else 0)
            outputs.append(y[:, 0] if own.flat[1] else y)
        return outputs if several else outputs[0]

    @entry_point
    def validate(self, u: Any, y: Any = None, *, initial_state: str = "estimate") -> Validation:
        """Simulate another record, and test the residuals.

        Parameters
        ----------
        u, y
            As for `identify`.
        initial_state : {"estimate", "zero"}, default "estimate"
            Start from the state that fits this record best, or from rest.

        Returns
        -------
        Validation
        """
        from_rest = as_choice("initial_state", initial_state, ["estimate", "zero"]) == "zero"
        data, estimate = self._read_records(u, y), self._estimate
        if data.has_values_of(self._data):
            data = estimate.artefacts.masked(data)
        return validate(estimate, data, from_rest=from_rest)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, as JSON that `load` reads back exactly."""
        save(self, path)

    def _run(self, u: Array, initial_state: Any, place: int) -> Array:
        """Simulate one record, which is likeliest to be the experiment at `place`."""
        own, estimate = self._data.u, self._estimate
        # The experiment with these very inputs knows their initial state and their gaps.
        same = next((i for i in (place, *range(len(own))) if np.array_equal(u, own[i], True)), None)
        if same is not None:
            u, place = filled(u, estimate.u_hat[same]), same
        if (missing := np.isnan(u)).any():
            warn(f"u has {missing.sum()} missing samples, which were interpolated.", DataWarning)
            interpolate(u, missing)
        y = estimate.run(u, self._initial_state(initial_state, u, place))
        is_fitted = isinstance(initial_state, str) and initial_state == "fitted"
        if is_fitted and same is not None and estimate.artefacts.baselines:
            y += estimate.artefacts.baselines[same]
        if not np.isfinite(y).all():
            raise InputError("The model is unstable and overflows; simulate fewer samples.")
        return y

    def _initial_state(self, choice: Any, u: Array, place: int) -> Array:
        fitted = self._estimate.initial_states[place]
        if not isinstance(choice, str):
            state = as_array("initial_state", choice).ravel()
            if len(state) != len(fitted):
                raise InputError(
                    f"initial_state has {len(state)} entries; pass the {len(fitted)} of system."
                )
            return state
        if as_choice("initial_state", choice, ["fitted", "zero", "steady"]) == "steady":
            return self._estimate.steady_state(u[0])
        return fitted * (choice == "fitted")

    def _read_input(self, u: Any) -> Array:
        if not self.input_names:
            samples = as_integer("u, the number of samples of a model without inputs,", u)
            return np.zeros((samples, 0))
        record = as_columns("u", u, allow_nan=True)
        _check_channels("u", record.shape, self.input_names)
        check_period("u", u, self._data.dt)
        if np.isnan(record).all(axis=0).any():
            raise InputError("u has a channel in which every sample is missing; give it values.")
        return record

    def _read_records(self, u: Any, y: Any) -> Experiments:
        """Check records against the model's channels and period."""
        data, own = read_experiments(u, y), self._data
        _check_channels("u", data.u[0].shape, own.input_names)
        _check_channels("y", data.y[0].shape, own.output_names)
        if data.dt and own.dt and not np.isclose(data.dt, own.dt, rtol=0.01, atol=0):
            raise InputError(f"The record's period is {data.dt:g}, not {own.dt:g}; resample it.")
        if (shortest := min(map(len, data.y))) <= self._estimate.memory:
            raise InputError(
                f"y has {shortest} samples, which the model's initial state alone could fit; "
                "validate on a longer record."
            )
        data = replace(data, input_names=own.input_names, output_names=own.output_names, dt=own.dt)
        data.refuse_empty_channels()
        return data


def _check_channels(name: str, shape: tuple[int, ...], wanted: tuple[str, ...]) -> None:
    if shape[1] != len(wanted):
        raise InputError(
            f"{name} has shape {shape}, but the model has the {len(wanted)} channels "
            f"{list(wanted)}; pass samples × channels."
        )
