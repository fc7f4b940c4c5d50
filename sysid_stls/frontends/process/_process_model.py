"""Process models: the public function, and the order of its steps."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError, option, spell
from sysid_stls.frontends.identification._disturbance_result import as_disturbance
from sysid_stls.frontends.model._artefacts import Artefacts
from sysid_stls.frontends.model._gain import with_gain_doubts
from sysid_stls.frontends.physical._estimate import ContinuousEstimate, side_by_side
from sysid_stls.frontends.physical._estimation import estimate
from sysid_stls.frontends.physical._outcome import common_doubts, common_fields, issued
from sysid_stls.frontends.physical._request import FitRequest, check_samples
from sysid_stls.frontends.physical._stamps import read_stamped
from sysid_stls.frontends.physical._units import as_units, reads_dates
from sysid_stls.frontends.process._arguments import pair_requests
from sysid_stls.frontends.process._evidence import form_evidence
from sysid_stls.frontends.process._parameters import pair_estimates
from sysid_stls.frontends.process._result import ProcessModelResult
from sysid_stls.frontends.process._search import FormSearch, structure_of, with_jumps_placed
from sysid_stls.lti._experiments import Experiments


@reads_dates
@entry_point
def process_model(
    u: Any,
    y: Any = None,
    lags: int | ArrayLike | None = None,
    *,
    dt: float | None = None,
    time: Any = None,
    dead_time: bool | float | ArrayLike | None = True,
    zero: bool | ArrayLike | None = None,
    integrator: bool | ArrayLike | None = None,
    underdamped: bool | ArrayLike | None = None,
    fixed: dict[Any, Any] | None = None,
    bounds: dict[Any, Any] | None = None,
    input_noise: ArrayLike = 0,
    output_noise: ArrayLike | None = None,
    offset: bool | Literal["each"] | None = None,
    initial_state: Literal["estimate", "zero"] | None = None,
    input_at_rest: ArrayLike | None = None,
    disturbance: str | None = None,
    nc: int | None = None,
    nd: int | None = None,
    random_walk: bool | None = None,
    robust: bool | None = None,
    units: dict[str, str] | None = None,
) -> ProcessModelResult:
    """Fit a gain, time constants and a dead time, in continuous time. No guess is needed.

    Each input-output pair gets K (Tz s + 1) exp(-θ s) / (s (τ₁ s + 1) (τ₂ s + 1) (τ₃ s + 1)), or
    some of these terms. Inputs are held between samples.

    With `lags` left open, the data choose the terms, and settle `disturbance`, `offset` and
    `robust` as in `identify`. With `lags` given, there is no zero, integrator or drift unless you
    ask, and outliers only cause a warning. The data always settle whether the plant was at rest.

    Parameters
    ----------
    u, y : array_like, shapes (samples, inputs) and (samples, outputs)
        1-D means one channel, NaN a missing sample, and a list of arrays several experiments.
    lags : int, optional
        From 0 to 3; an underdamped pair counts as two. By default the simplest adequate form is
        chosen, and ``form_evidence`` in the result shows why. This option and the next four on the
        form also take one value for each input, or outputs × inputs.
    dt : float, optional
        The sampling period. Without it, `time` or a pandas time index, time counts samples.
    time : array_like, shape (samples,), or a list of them, optional
        The stamps as logged, in any unit, or dates. They may be uneven, and may repeat.
    dead_time : bool or float, default True
        Fit a dead time, or have none, or hold it at this value.
    zero, integrator : bool, optional
        Whether the model has these terms.
    underdamped : bool, optional
        Whether the first two lags are τ₁² s² + 2 ζ τ₁ s + 1 with ζ < 1. By default, if the data
        show it.
    fixed, bounds : dict, optional
        Values, and (lower, upper) with None for no bound. The keys are "gain", "tau1", "tau2",
        "tau3" or "time_constants" for all three, "damping", "zero_time_constant" and "dead_time".
        A key ``(output, input, name)`` concerns one pair alone.
    input_noise, output_noise, offset, initial_state, input_at_rest, robust
        As for `identify`.
    disturbance, nc, nd, random_walk
        As for `identify`. A disturbance model, like `input_noise`, needs a steady period, though
        the stamps may jitter and rows may be lost.
    units : dict, optional
        For printing, such as ``{"time": "s", "u": "%", "y": "°C"}``; a channel's name is a key too.
        By default they come from labels such as "level (m)", and dates become seconds
        unless another unit is named.

    Returns
    -------
    ProcessModelResult
        With `gain`, `time_constants`, `dead_time`, their standard errors, and ``pid()``.

    Warns
    -----
    IdentifiabilityWarning, DataWarning, ConvergenceWarning

    Examples
    --------
    >>> import numpy as np, sysid_stls as st
    >>> t = np.arange(0, 300.0, 2)
    >>> noise = 0.005 * np.random.default_rng(0).normal(size=len(t))
    >>> y = 20 + 3 * (1 - np.exp(-(t - 27.5).clip(0) / 40)) + noise
    >>> model = st.process_model(5.0 * (t >= 20), y, time=t)
    >>> print(model.form, round(model.gain, 2), model.time_constants.round(), model.dead_time // 1)
    one lag 0.6 [40.] 7.0
    """
    data = read_stamped(u, y, dt, time)
    terms = {"lags": lags, "underdamped": underdamped, "zero": zero, "integrator": integrator}
    pairs = pair_requests(data, terms, dead_time, fixed, bounds)
    labels = as_units(units, data, time)
    disturbance, arma = as_disturbance(disturbance, nc, nd, random_walk)
    options = input_noise, output_noise, offset, initial_state, input_at_rest, disturbance, robust
    integrates = any(pair.forms[-1].integrator for row in pairs for pair in row)
    request = FitRequest(*options, arma=arma, is_open=lags is None, integrates=integrates)
    stated = request.stated(data)
    _check_inputs(data, (request.rests(stated) or [stated.first_levels])[0])
    searches, found, parameters, parts, doubts = [], [], [], [], []
    for output, own in enumerate(pairs):
        single, asked = _one_output(data, output), request.for_output(stated, output)
        check_samples(single, sum(max(len(form.names) for form in p.forms[:2]) for p in own))
        searches.append(FormSearch(own))
        try:
            settled = estimate(single, asked, searches[-1])
            found.append(settled := replace(settled, fit=with_jumps_placed(settled.fit)))
            estimates = pair_estimates(settled.fit, own)
            parameters.append(estimates.unknown() if settled.shows_only_controller else estimates)
        except LinAlgError as error:
            raise InputError(
                f"No process model could be fitted to {data.output_names[output]} ({error}); "
                "check it for runaway values."
            ) from None
        left_out = settled.artefacts if request.leaves_out else Artefacts()
        parts.append(ContinuousEstimate.of(settled.fit, parameters[-1].errors, single, left_out))
        doubts += common_doubts(settled, single, asked) + parameters[-1].doubts
    result = ProcessModelResult(
        **common_fields(found, side_by_side(parts, data) if parts[1:] else parts[0], request),
        form_evidence=form_evidence(searches),
        _forms=np.array([structure_of(settled.fit).forms for settled in found], int),
        _values=np.array([each.values for each in parameters]),
        _stderr=np.array([each.stderr for each in parameters]),
        _units=labels,
    )
    if integrator is None and np.any(result.integrator):
        line = (
            "An integrator stands for a response that shows no sign of settling in this record "
            f"({spell('integrator', True)}). A very long lag would look the same."
        )
        result = replace(result, choices=(*result.choices, line))
    if not np.isinf(result._stderr).any():
        decays = -result.poles.real[result.poles != 0]
        radius = np.exp(-decays.min(initial=np.inf) * (data.dt or 1))
        doubts = with_gain_doubts(result, doubts, radius)
    return issued(result, doubts)


def _check_inputs(data: Experiments, before: Array) -> None:
    changes = np.vstack([u - level for u, level in zip(data.u, before, strict=True)])
    for name in np.array(data.input_names)[~np.nan_to_num(changes).any(axis=0)]:
        raise InputError(
            f"The input {name} never moves, so the data cannot show its effect. Leave it out, or "
            f"give the level from which it stepped at the start in {option('input_at_rest')}."
        )


def _one_output(data: Experiments, output: int) -> Experiments:
    if data.outputs == 1:
        return data
    names = data.output_names[output : output + 1]
    return replace(data, y=[y[:, [output]] for y in data.y], output_names=names)
