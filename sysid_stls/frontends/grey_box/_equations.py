"""The user's function and parameters, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array, as_array, suggest
from sysid_stls._errors import InputError, option
from sysid_stls.frontends.physical._request import as_interval, as_mapping, as_number
from sysid_stls.lti._continuous import DelayedSystem
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace


@dataclass(frozen=True, eq=False)
class Equations:
    """Turns the free parameters into a model, and any failure of `build` into a clear error."""

    build: Callable[..., Any]
    values: dict[str, float]  # of all parameters, at the start
    free: tuple[str, ...]
    lower: Array
    upper: Array
    shape: tuple[int, int]  # outputs and inputs
    order: int | None = None  # at the start

    @property
    def start(self) -> Array:
        return np.array([self.values[name] for name in self.free])

    def named(self, point: Array) -> dict[str, float]:
        return self.values | dict(zip(self.free, point.tolist(), strict=True))

    def __call__(self, point: Array) -> list[DelayedSystem]:
        try:
            with np.errstate(all="ignore"):
                returned = self.build(**self.named(point))
        except Exception as error:
            raise self._failure(f"raised {type(error).__name__}: {error}", point) from error
        try:
            A, B, C, D = _matrices(returned, self.shape, self.order)
        except InputError as error:
            raise self._failure(str(error), point) from None
        outputs, inputs = (tuple(range(size)) for size in self.shape)
        return [DelayedSystem(StateSpace(A, B, C, D, 0), 0.0, inputs, outputs)]

    def _failure(self, finding: str, point: Array) -> InputError:
        given = ", ".join(f"{name}={value:.6g}" for name, value in self.named(point).items())
        remedy = "Correct the function, or the names and values in start."
        if not np.array_equal(point, self.start):
            remedy = f"If the fit must not try such values, exclude them in {option('bounds')}."
        return InputError(f"build({given}) {finding.rstrip('.')}. {remedy}")


def _matrices(returned: Any, shape: tuple[int, int], order: int | None) -> list[Array]:
    """Return A, B, C and D. A matrix with one row or column may be flat, and D may be 0."""
    if all(hasattr(returned, name) for name in "ABCD"):
        if getattr(returned, "dt", None):
            raise InputError("returned a discrete-time system, not a continuous one")
        returned = [getattr(returned, name) for name in "ABCD"]
    if not isinstance(returned, list | tuple) or len(returned) != 4:
        what = f"{len(returned)} items" if isinstance(returned, list | tuple) else repr(returned)
        raise InputError(f"returned {what[:40]}, not the four matrices A, B, C and D")
    matrices = [_real(name, matrix) for name, matrix in zip("ABCD", returned, strict=True)]
    (p, m), n = shape, order or max(len(np.atleast_1d(matrices[0])), 1)
    for index, (name, wanted) in enumerate(
        zip("ABCD", [(n, n), (n, m), (p, n), shape], strict=True)
    ):
        matrix = matrices[index]
        if name == "D" and matrix.size == 1 and not matrix.any():
            matrix = np.zeros(wanted)
        is_flat = matrix.ndim < 2 and matrix.size == max(wanted) and min(wanted) == 1
        if matrix.shape != wanted and not is_flat:
            raise InputError(
                f"returned {name} of shape {matrix.shape}, but {n} states, {m} inputs and {p} "
                f"outputs need {wanted}"
            )
        matrices[index] = matrix.reshape(wanted)
    return matrices


def _real(name: str, matrix: Any) -> Array:
    try:
        array = np.array(matrix)
    except ValueError:
        raise InputError(f"returned {name} with rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"returned {name} with entries that are not real numbers")
    if not np.isfinite(array).all():
        raise InputError(f"returned {name} with NaN or an infinity")
    return array.astype(float)


def as_equations(build: Any, start: Any, fixed: Any, bounds: Any, data: Experiments) -> Equations:
    """Check the parameters, and the function at its start."""
    if not callable(build):
        raise InputError(
            f"build is a {type(build).__name__}; pass a function that takes the parameters by "
            "name, and returns A, B, C and D in continuous time."
        )
    given = as_mapping("start", start, "{'R': 1.0, 'C': 1e-3}")
    values = {name: as_number("start", name, value) for name, value in given.items()}
    if isinstance(fixed, str | list | tuple | set):
        names = [fixed] if isinstance(fixed, str) else list(fixed)
        _check_names("fixed", names, values)
        fixed = {name: values[name] for name in names}
    held = as_mapping("fixed", fixed, "{'R': 1.0}")
    values |= {name: as_number("fixed", name, value) for name, value in held.items()}
    if not values or not all(isinstance(name, str) for name in values):
        raise InputError("start must give a value to each parameter by name, as in {'R': 1.0}.")
    limits = as_mapping("bounds", bounds, "{'R': (0, 10)}")
    _check_names("bounds", list(limits), values)
    intervals = {name: as_interval(name, limits.get(name, (None, None))) for name in values}
    for name, (lower, upper) in intervals.items():
        if not lower <= values[name] <= upper:
            raise InputError(
                f"{name} is given as {values[name]:g}, outside its bounds {lower:g} and "
                f"{upper:g}; change the value or {option('bounds')}."
            )
    free = tuple(name for name in values if name not in held)
    lowers, uppers = np.reshape([intervals[name] for name in free], (-1, 2)).T
    fields = build, values, free, lowers, uppers, (data.outputs, data.inputs)
    first = Equations(*fields)
    return Equations(*fields, first(first.start)[0].system.order)


def as_states(given: Any, equations: Equations, data: Experiments) -> Array:
    """Return each experiment's first state, with NaN where it is to be fitted."""
    states, shape = as_array("initial_state", given, allow_nan=True), (len(data.y), equations.order)
    states = (
        states[:, None] if shape[1] == 1 and states.shape == shape[:1] else np.atleast_1d(states)
    )
    if states.shape not in (shape, shape[1:]):
        raise InputError(
            f"{option('initial_state')} has shape {states.shape}; pass the {shape[1]} states, or a "
            "row of them for each experiment, with NaN for one to be fitted."
        )
    return np.tile(states, (shape[0], 1)) if states.ndim == 1 else states


def _check_names(owner: str, names: list[Any], known: dict[str, float]) -> None:
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(
                f"{option(owner)} names {name!r}, but start has {', '.join(map(str, known))}."
                + suggest(str(name), list(map(str, known)))
            )
