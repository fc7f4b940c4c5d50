"""Grey boxes: the public function, and the order of its steps."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array, as_choice
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError
from sysid_stls.core.continuous._fitting import SimulationFit
from sysid_stls.frontends.grey_box._equations import Equations, as_equations, as_states
from sysid_stls.frontends.grey_box._identifiability import (
    active_bounds,
    parameter_doubts,
)
from sysid_stls.frontends.grey_box._result import GreyBoxResult
from sysid_stls.frontends.grey_box._search import ParameterSearch
from sysid_stls.frontends.identification._disturbance_result import as_disturbance
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.physical._estimate import ContinuousEstimate, ModelErrors
from sysid_stls.frontends.physical._estimation import estimate
from sysid_stls.frontends.physical._outcome import common_doubts, common_fields, issued
from sysid_stls.frontends.physical._request import FitRequest, check_samples
from sysid_stls.frontends.physical._stamps import read_stamped
from sysid_stls.frontends.physical._units import as_units, reads_dates
from sysid_stls.stats._covariance import mark_undetermined

_HOLDS = {"zoh": "zero", "zero-order": "zero", "foh": "linear"}  # as other tools name them


@reads_dates
@entry_point
def grey_box(
    u: Any,
    y: Any,
    build: Callable[..., Any],
    start: Mapping[str, float],
    *,
    dt: float | None = None,
    time: Any = None,
    fixed: Mapping[str, float] | Iterable[str] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    hold: Literal["zero", "linear"] = "zero",
    input_noise: ArrayLike = 0,
    output_noise: ArrayLike | None = None,
    offset: bool | Literal["each"] | None = None,
    initial_state: Literal["estimate", "zero"] | ArrayLike | None = None,
    input_at_rest: ArrayLike | None = None,
    disturbance: str | None = None,
    nc: int | None = None,
    nd: int | None = None,
    random_walk: bool | None = None,
    robust: bool | None = None,
    units: dict[str, str] | None = None,
) -> GreyBoxResult:
    """Fit the named parameters of dx/dt = A x + B u and y = C x + D u.

    The data settle whether the plant was at rest, and whether the outputs need an offset, unless
    you state it. There is no drift unless you ask, and outliers only cause a warning.

    Parameters
    ----------
    u, y : array_like, shapes (samples, inputs) and (samples, outputs)
        1-D means one channel, NaN a missing sample, and a list of arrays several experiments. For
        a constant term, such as an ambient temperature, add an input that is always 1.
    build : callable
        ``build(**parameters)`` returns A, B, C and D in continuous time, or a python-control
        ``StateSpace``. A single row or column may be flat, and D may be 0.
    start : dict
        A guess for each parameter, in your own units. A factor of five off is near enough.
    dt : float, optional
        The sampling period. Without it, `time` or a pandas time index, time counts samples.
    time : array_like, shape (samples,), or a list of them, optional
        The stamps as logged, in the equations' unit of time, or dates. They may be
        uneven, and may repeat.
    fixed : dict or list of str, optional
        The values of known parameters, or the names of those to hold at their start.
    bounds : dict, optional
        (lower, upper) for some parameters, with None for no bound.
    hold : {"zero", "linear"}, default "zero"
        Between samples the inputs stay constant, as a computer's do, or follow straight lines.
    initial_state : {"estimate", "zero"} or array_like, shape (states,), optional
        Fit the first state, or start from rest, or from this state, in which NaN marks an entry to
        be fitted. Several experiments may each have a row.
    input_noise, output_noise, offset, input_at_rest, robust
        As for `identify`.
    disturbance, nc, nd, random_walk
        As for `identify`. A disturbance model, like `input_noise`, needs a steady period, though
        the stamps may jitter and rows may be lost.
    units : dict, optional
        As for `process_model`. Dates become seconds, or with ``{"time": "h"}`` hours.

    Returns
    -------
    GreyBoxResult
        With `parameters` and `parameters_stderr` by name.

    Raises
    ------
    InputError
        If `build` raises, or returns wrong shapes or NaN. The message shows the parameters.

    Warns
    -----
    IdentifiabilityWarning
        If the data cannot tell some parameters apart, or one ends on a bound.
    DataWarning, ConvergenceWarning

    Examples
    --------
    >>> import numpy as np, sysid_stls as st
    >>> def tank(area, resistance):
    ...     return [[-1 / (area * resistance)]], [[1 / area]], [[1]], 0
    >>> t = np.arange(0, 600.0, 5)
    >>> noise = 0.002 * np.random.default_rng(0).normal(size=len(t))
    >>> level = 0.8 * (1 - np.exp(-(t - 50).clip(0) / 100)) + noise
    >>> model = st.grey_box(0.02 * (t >= 50), level, tank, {"area": 1, "resistance": 200}, time=t)
    >>> print(f"{model.parameters['area']:.1f} {model.parameters['resistance']:.0f}")
    2.5 40
    """
    data = read_stamped(u, y, dt, time)
    is_linear = as_choice("hold", _HOLDS.get(str(hold), hold), ["zero", "linear"]) == "linear"
    equations = as_equations(build, start, fixed, bounds, data)
    states, labels = None, as_units(units, data, time)
    if initial_state is not None and not isinstance(initial_state, str):
        states, initial_state = as_states(initial_state, equations, data), "estimate"
    disturbance, arma = as_disturbance(disturbance, nc, nd, random_walk)
    options = input_noise, output_noise, offset, initial_state, input_at_rest, disturbance, robust
    request = FitRequest(
        *options, arma=arma, is_open=False, is_absolute=True, is_linear=is_linear, states=states
    )
    request.stated(data)
    check_samples(data, len(equations.free))
    try:
        settled = estimate(data, request, ParameterSearch(equations))
        errors = ModelErrors.of(fit := settled.fit, fit.point)
    except LinAlgError as error:
        raise InputError(
            f"The model could not be fitted from start={equations.values}: {error}. If the plant "
            "is stable, check the signs in A. If it is not, cut the record into short experiments."
        ) from None
    errors = errors.unknown() if settled.shows_only_controller else errors
    left_out = settled.artefacts if request.leaves_out else Artefacts()
    result = GreyBoxResult(
        **common_fields([settled], ContinuousEstimate.of(fit, errors, data, left_out), request),
        covariance=_covariance(fit, equations, errors),
        at_bounds=tuple(active_bounds(fit, equations)),
        _units=labels,
        _names=tuple(equations.values),
        _values=np.array(list(equations.named(fit.point).values())),
    )
    doubts = common_doubts(settled, data, request)
    if not settled.shows_only_controller:
        doubts += parameter_doubts(fit, equations, errors.null_space)
    return issued(result, doubts)


def _covariance(fit: SimulationFit, equations: Equations, errors: ModelErrors) -> Array:
    """Return the covariance of all parameters, the fixed ones included."""
    is_free = np.array(list(equations.values))[:, None] == np.array(equations.free, str)
    slopes = is_free * fit.objective.space.units(fit.point)
    root = slopes @ errors.root
    return mark_undetermined(root @ root.T, np.isinf(errors.along(slopes)))
