"""The methods of every fitted dynamic model."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sysid_stls._checks import Array, as_array, as_choice, as_columns, as_integer
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import DataWarning, InputError, warn
from sysid_stls._frozen import FrozenResult
from sysid_stls._labels import is_pandas, matched_by_label
from sysid_stls._tables import Table
from sysid_stls._time_index import check_period
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.frontends._experiments import is_several, read_experiments
from sysid_stls.frontends.model import _plots
from sysid_stls.frontends.model._correction import filled
from sysid_stls.frontends.model._estimate import Estimate, StateSpaceEstimate
from sysid_stls.frontends.model._prediction import Prediction, predict
from sysid_stls.frontends.model._responses import FrequencyResponse, StepResponse
from sysid_stls.frontends.model._validate import validate
from sysid_stls.frontends.model._validation import Validation
from sysid_stls.io._model_file import save
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.report._findings import Check, Findings
from sysid_stls.report._paths import between
from sysid_stls.report._writing import report_file


class FittedModel(FrozenResult):
    """A model that was fitted to input/output records.

    A subclass is a dataclass that is `saved_as` a kind of its own. It adds `system`, `order`,
    `poles` and `static_gain`, the last two with their standard errors, and the responses.
    """

    _title: ClassVar[str] = "State-space model"

    if TYPE_CHECKING:  # as fields or as properties

        @property
        def _data(self) -> Experiments: ...

        @property
        def _estimate(self) -> Estimate: ...

        @property
        def order(self) -> int: ...

        def step_response(self, samples: int | None = None) -> StepResponse: ...

        def frequency_response(self, frequencies: ArrayLike | None = None) -> FrequencyResponse: ...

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
    def predict(self, u: Any, y: Any = None, steps: int = 1) -> Prediction:
        """Predict each output from those measured `steps` samples or more before it.

        A model with a disturbance model predicts the disturbance too. One without can only learn
        its initial state from the measurements, so it soon predicts what it simulates.

        Parameters
        ----------
        u, y
            As for `identify`. If `u` is longer, its further samples are planned inputs, and their
            outputs are forecast from all of `y`. For a model without inputs, `u` is None or the
            number of samples wanted.
        steps : int, default 1

        Returns
        -------
        Prediction
            Its `values` and `stderr` have a row for each sample of `u`, in the units of `y`.

        Examples
        --------
        >>> import numpy as np, scipy.signal, sysid_stls as st
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 1000))
        >>> y = scipy.signal.lfilter([0, 0.5], [1, -0.8], u) + 0.1 * noise.cumsum()
        >>> model = st.identify(u, y, 1, disturbance="box-jenkins")
        >>> model.predict(u, y[:996]).stderr[996:].round(2)
        array([0.1 , 0.14, 0.18, 0.2 ])
        """
        steps = as_integer("steps", steps, minimum=1)
        if y is None:
            data = self._matched(read_experiments(u, y))
            lengths = [len(record) for record in data.y]
        else:
            data, lengths = self._read_with_plan(u, y)
        found = predict(self._estimate, self._data, data, lengths, steps)
        if not np.isfinite(np.vstack(found._values + found._stderr)).all():
            raise InputError("The model is unstable and overflows; predict fewer samples ahead.")
        return found

    @entry_point
    def validate(
        self, u: Any, y: Any = None, *, initial_state: str = "estimate", steps: int = 1
    ) -> Validation:
        """Simulate and predict another record, and test the residuals.

        Parameters
        ----------
        u, y
            As for `identify`.
        initial_state : {"estimate", "zero"}, default "estimate"
            Start from the state that fits this record best, or from rest.
        steps : int, default 1
            How far ahead the prediction fit looks.

        Returns
        -------
        Validation
        """
        from_rest = as_choice("initial_state", initial_state, ["estimate", "zero"]) == "zero"
        data, estimate = self._read_records(u, y), self._estimate
        if data.has_values_of(self._data):
            data = estimate.artefacts.masked(data)
        return validate(
            self, data, from_rest=from_rest, steps=as_integer("steps", steps, minimum=1)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, as JSON that `load` reads back exactly."""
        save(self, path)

    @entry_point
    def report(
        self,
        path: str | os.PathLike[str],
        u: Any = None,
        y: Any = None,
        *,
        units: Mapping[str, str] | None = None,
    ) -> None:
        """Write one self-contained HTML page: the model, its checks, and what to do next.

        Parameters
        ----------
        path : str or path
            Its name ends in ``.html``.
        u, y : optional
            A record to validate on, as for `validate`.
        units : dict, optional
            The unit of each channel by its name, and of time under "time". A name such as
            "flow (l/s)" needs none.

        Examples
        --------
        >>> import numpy as np, scipy.signal, tempfile, sysid_stls as st
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 600))
        >>> y = scipy.signal.lfilter([0, 0.5], [1, -0.8], u) + 0.02 * noise
        >>> model = st.identify(u[:400], y[:400], dt=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.report(f"{folder}/model.html", u[400:], y[400:], units={"time": "s"})
        """
        from sysid_stls.report._model_report import write_report  # matplotlib is slow to import

        known = [*self.input_names, *self.output_names, "time"]
        if not isinstance(units, Mapping | None) or set(units or ()) - set(known):
            raise InputError(f"units is {units!r}; pass a dict whose keys are among {known}.")
        named = {name: str(unit) for name, unit in {**self._known_units(), **(units or {})}.items()}
        with report_file(path) as scratch:
            checks = [Check("estimation", "estimation data", self._own_validation(), 0)]
            if u is not None or y is not None:
                checks.append(Check("validation", "validation data", self.validate(u, y), 0))
            time_unit = named.get("time") if self._data.dt else None
            write_report(scratch, Findings(self, [], checks, named, time_unit, self._controllers()))

    def plot_bode(self, ax: Any = None) -> Any:
        """Plot gain and phase with 95 % bands, on (2 · outputs) × inputs axes; return those.

        Behind them is the records' `empirical_response`, where it stands out from its error.
        """
        data, delay = (
            self._estimate.artefacts.masked(self._data),
            getattr(self._estimate, "delay", 0),
        )
        return _plots.plot_bode(data, self.frequency_response(), np.asarray(delay), ax)

    def plot_step(self, ax: Any = None) -> Any:
        """Plot the step responses with 95 % bands, on outputs × inputs axes; return those."""
        return _plots.plot_step(self._data, self.step_response(), ax)

    def _own_validation(self) -> Validation:
        """Test the residuals of the estimation data, and show those data as they were fitted."""
        data, artefacts = self._data, self._estimate.artefacts
        from_rest = getattr(getattr(self._estimate, "assumptions", None), "from_rest", False)
        found = validate(self, artefacts.masked(data), from_rest=from_rest)
        if found._is_diverging or not hasattr(self, "fit"):
            return found
        records = self._fitted_outputs()
        return replace(found, fit=self.fit, _data=data, _simulated=records, _artefacts=artefacts)

    def _fitted_outputs(self) -> tuple[Array, ...]:
        """Simulate each estimation experiment from its fitted state, with its drift."""
        return tuple(self._run(u, "fitted", place) for place, u in enumerate(self._data.u))

    def _path(self, output: int, source: int) -> tuple[StateSpace, float] | None:
        """Return the model from one input to one output, and its dead time in units of time."""
        if not isinstance(estimate := self._estimate, StateSpaceEstimate):
            return None
        model, dt = replace(estimate.model, dt=self._data.dt), self._data.dt or 1
        return between(model, output, source), float(estimate.delay[source] * dt)

    def _parameter_tables(self) -> list[Table]:
        """Return the physical parameters, which a report shows in place of gains and poles."""
        return []

    def _controllers(self) -> list[Any]:
        """Return the controller settings that a report shows."""
        return []

    def _known_units(self) -> dict[str, str]:
        return {}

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

    def _read_with_plan(self, u: Any, y: Any) -> tuple[Experiments, list[int]]:
        """Return records whose outputs are NaN past their ends, and where those ends are."""
        data = read_experiments(None, y)
        lengths = [len(record) for record in data.y]
        if u is None and self.input_names:
            raise InputError(f"u is missing; pass the inputs {list(self.input_names)}.")
        is_list = isinstance(u, list | tuple) and (is_several(u) or not self.input_names)
        given: list[Any] = lengths if u is None else list(u) if is_list else [u]
        if len(given) != len(lengths):
            raise InputError(f"u holds {len(given)} experiments and y holds {len(lengths)}.")
        inputs, outputs = [self._read_input(record) for record in given], []
        for plan, record, pair in zip(
            inputs, data.y, zip(given, y if data.several else [y], strict=True), strict=True
        ):
            if len(plan) < len(record):
                raise InputError(
                    f"u has {len(plan)} samples and y has {len(record)}; pass an input for each "
                    "output, with NaN for a missing one."
                )
            if all(map(is_pandas, pair)):
                matched_by_label({"u": pair[0].iloc[: len(record)], "y": pair[1]})
            beyond = np.full((len(plan) - len(record), data.outputs), np.nan)
            outputs.append(np.vstack([record, beyond]))
        return self._matched(replace(data, u=inputs, y=outputs)), lengths

    def _read_records(self, u: Any, y: Any) -> Experiments:
        """Check records to validate on."""
        data = self._matched(read_experiments(u, y))
        if (shortest := min(map(len, data.y))) <= self._estimate.memory:
            raise InputError(
                f"y has {shortest} samples, which the model's initial state alone could fit; "
                "validate on a longer record."
            )
        data.refuse_empty_channels()
        return data

    def _matched(self, data: Experiments) -> Experiments:
        """Check records against the model's channels and period, and give them its labels."""
        own = self._data
        _check_channels("u", data.u[0].shape, own.input_names)
        _check_channels("y", data.y[0].shape, own.output_names)
        if data.dt and own.dt and not np.isclose(data.dt, own.dt, rtol=0.01, atol=0):
            raise InputError(f"The record's period is {data.dt:g}, not {own.dt:g}; resample it.")
        return replace(data, input_names=own.input_names, output_names=own.output_names, dt=own.dt)


def _check_channels(name: str, shape: tuple[int, ...], wanted: tuple[str, ...]) -> None:
    if shape[1] != len(wanted):
        raise InputError(
            f"{name} has shape {shape}, but the model has the {len(wanted)} channels "
            f"{list(wanted)}; pass samples × channels."
        )
