"""Putting a model of any kind in the form that is exported: matrices, dead times and states."""

from dataclasses import replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.frontends.fir._result import FIRResult
from sysid_stls.frontends.frequency._result import FrequencyFitResult
from sysid_stls.frontends.model._plain import SavedSystem
from sysid_stls.frontends.physical._model import ContinuousModel
from sysid_stls.io.formats._export import matlab_variables
from sysid_stls.lti._continuous import in_parallel
from sysid_stls.lti._dead_time import with_delay_states
from sysid_stls.lti._linear_system import as_system
from sysid_stls.lti._rational import shift_register
from sysid_stls.lti._state_space import StateSpace

_MOST_STATES = 5000  # A is dense, and then takes 200 MB


def exported(model: Any) -> dict[str, Any]:
    """Return the variables of the .mat file for whatever `load` returns."""
    if isinstance(model, SavedSystem):
        return matlab_variables(model._model)
    if isinstance(model, FrequencyFitResult):
        plant = model._model
        lag = round(model.dead_time / (plant.dt or 1)) if plant.is_discrete else model.dead_time
        return matlab_variables(plant, np.full(plant.D.shape, lag), model._whole_model)
    if isinstance(model, ContinuousModel):
        return _continuous(model)
    estimate = model._estimate
    if isinstance(model, FIRResult):
        if model.order > _MOST_STATES:
            raise InputError(
                f"the model would take {model.order:,} states, and at most {_MOST_STATES:,} are "
                "exported; save its taps with scipy.io.savemat, or fit fewer."
            )
        taps = shift_register(estimate.taps, None)
        plant = StateSpace(taps.A, taps.B, taps.C, taps.D, output_offset=estimate.offset)
        delay = np.zeros(len(model.input_names), int)
    else:
        plant, delay = estimate.model, estimate.delay
    plant = replace(plant, dt=model.dt, inputs=model.input_names, outputs=model.output_names)
    whole = StateSpace(*with_delay_states(*plant.matrices, delay), model.dt)
    return matlab_variables(plant, delay, whole, estimate.initial_states)


def _continuous(model: ContinuousModel) -> dict[str, Any]:
    """Keep the plant continuous, but simulate its exact samples if the inputs were held.

    Octave has no dead times, and its `lsim` interpolates the input of a continuous model.
    """
    estimate, paths = model._estimate, model._estimate.paths
    plant = StateSpace(
        *in_parallel(paths, [path.system for path in paths]).matrices,
        0,
        model.input_names,
        model.output_names,
        input_offset=model.input_offset,
        output_offset=model.output_offset,
    )
    dead_times = np.zeros(plant.D.shape)
    for path in paths:
        dead_times[np.ix_(path.outputs, path.inputs)] = path.dead_time
    if estimate.is_linear:  # which takes no dead time
        return matlab_variables(plant, dead_times, plant, estimate.initial_states)

    def sampled(state: Array) -> Array:
        """Fill each dead time's states with the one input that `state` has for it."""
        parts = []
        for path in paths:
            own, state = np.split(state, [path.system.order])
            before, state = np.split(state, [len(path.inputs) * (path.dead_time > 0)])
            parts += [own, np.repeat(before, int(np.ceil(path.dead_time / estimate.step)))]
        return np.concatenate(parts)

    states = [sampled(state) for state in estimate.initial_states]
    return matlab_variables(plant, dead_times, as_system(model.to_discrete(estimate.step)), states)
