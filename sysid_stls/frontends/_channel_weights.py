"""Weights on the inputs and outputs of an impulse response."""

from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_array
from sysid_stls._errors import InputError, option


def as_channel_weights(inputs: Any, outputs: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return a positive factor for each input and each output; `shape` is outputs × inputs."""
    return _as_weights("input", inputs, shape[1]), _as_weights("output", outputs, shape[0])


def _as_weights(side: str, value: Any, count: int) -> Array:
    name = option(f"{side}_weights")
    weights = as_array(name, 1 if value is None else value)
    if weights.shape not in ((), (count,)):
        raise InputError(
            f"{name} has shape {weights.shape}; pass one factor for each of the {count} {side}s."
        )
    if (weights <= 0).any():
        raise InputError(
            f"{name} is {weights.tolist()}; pass factors above 0, and remove an {side} that does "
            "not matter."
        )
    return np.broadcast_to(weights, (count,)).copy()
