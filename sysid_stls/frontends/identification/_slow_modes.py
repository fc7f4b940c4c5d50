"""Whether the inputs demonstrably drive a model's slow modes.

A mode that hardly decays within the record can mimic a drift or a hum, and it then decides the
static gain. So it is tested against the hypothesis that the same mode, and a smooth trend, are
there without any input. With the poles held, the outputs are linear in all amplitudes, which makes
that an F test. Real disturbances wander, and a regression of one wandering signal on another is
spurious (Granger and Newbold, 1974). So a coloured residual is first whitened, by an autoregression
that is fitted under the hypothesis (Cochrane and Orcutt, 1949).
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._cost import RecordFit
from sysid_stls.core.trajectory._fitting import NOISE_FREE, TrajectoryFit
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.core.trajectory._uncertainty import transfer_changes
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.stats._levels import chi_square
from sysid_stls.stats._residuals import independent_share, passes_as_white

SMOOTH_DEGREE = 3  # a cubic follows a warm-up, or most of a cycle of the room's temperature
_BRIEF = 50  # time constants in a record, which then shows a mode's final value many times
_VAGUE = 0.1  # a gain's relative error, beyond which its 95 % interval spans over 40 %
_WHITENING_LAGS = 20
# A coloured residual is partly the model's error, which any further term lowers a little.
_LEAST_SHARE = 0.02
# Undamped plants are rare, and their swing dominates. So it must explain more than is left.
_UNDAMPED_SHARE = 0.5
# Of an output's range. A step test cannot tell a slow mode from a drift that begins with the step,
# but nobody runs one while the output drifts by this much.
_DOMINANT = 1 / 3
_DEPENDENT = 1e-9  # of unit columns: a combination this small is rounding error


def slow_poles(fit: TrajectoryFit) -> Array:
    """Return the poles whose modes do not settle within the record, one of each pair."""
    poles = fit.unsettled_poles
    return poles[poles.imag >= 0]


def has_unsettled_gain(fit: TrajectoryFit) -> bool:
    """Whether the static gain rests on a mode whose final value the record hardly shows."""
    if (np.angle(slow_poles(fit)) * fit.problem.longest < 2 * np.pi).any():
        return True
    if not fit.problem.data.inputs or fit.model.radius < np.exp(-_BRIEF / fit.problem.longest):
        return False
    tangent, local = fit.evaluation.coordinates, fit.evaluation.unconstrained(exact=False)
    gain, changes = transfer_changes(tangent.model, tangent.matrices, 1.0)
    spread = np.linalg.norm(np.tensordot(local.directions / local.singular_values, changes, (0, 0)))
    error = spread * np.sqrt(fit.variance / fit.independent)
    return bool(error > _VAGUE * max(float(np.linalg.norm(gain)), 1.0))


def undriven_pole(fit: TrajectoryFit) -> complex | None:
    """Return a slow pole that the inputs are not shown to drive, the least supported first."""
    poles = slow_poles(fit)
    if not fit.problem.data.inputs or not len(poles) or fit.variance < NOISE_FREE:
        return None
    swings = np.angle(poles) * fit.problem.longest > 2 * np.pi  # a whole cycle within the record
    if fit.model.order == 1 and not swings[0]:
        return None
    if fit.problem.is_step_test:
        groups = [poles[~swings], *poles[swings, None]]
        poles = np.array(
            [pole for group in groups if not _is_dominant(fit, group) for pole in group]
        )
    supports = [_support(fit, pole) for pole in poles]
    return complex(poles[np.argmin(supports)]) if min(supports, default=1) < 1 else None


def without_mode(model: StateSpace, pole: complex) -> tuple[Array, Array]:
    """Return A and C on the invariant subspace of all other poles."""
    gaps = np.abs(model.poles - pole)
    near = np.min(gaps[gaps > gaps.min()], initial=1) / 2

    def is_kept(real: float, imag: float) -> bool:
        return bool(abs(complex(real, abs(imag)) - pole) > near)

    triangle, basis, kept = scipy.linalg.schur(model.A, sort=is_kept)
    return triangle[:kept, :kept], model.C @ basis[:, :kept]


def _is_dominant(fit: TrajectoryFit, poles: Array) -> bool:
    """Whether the response of these modes, with the drift, makes a large part of some output."""
    model = fit.model
    values, vectors = np.linalg.eig(model.A)
    shapes, weights = model.C @ vectors, np.linalg.pinv(vectors) @ model.B
    for record in fit.evaluation.fits if len(poles) else []:
        inputs, outputs = _inputs(model, record), record.corrected()[1]
        part = np.zeros(outputs.shape) + record.trend
        for pole in poles:
            mode = np.abs(values - pole).argmin()
            response = _response(pole, inputs - inputs[:1] * (not fit.problem.structure.from_rest))
            part += (1 + bool(pole.imag)) * np.outer(response @ weights[mode], shapes[:, mode]).real
        if (np.ptp(part, axis=0) > _DOMINANT * np.ptp(outputs, axis=0)).any():
            return True
    return False


def _support(fit: TrajectoryFit, pole: complex) -> float:
    """Return the evidence that the inputs drive a mode, as a multiple of what is needed."""
    model, slow, parts = fit.model, slow_poles(fit), []
    for record, residual in zip(fit.evaluation.fits, fit.evaluation.residuals, strict=True):
        inputs, residual = _inputs(model, record), residual.copy()
        interpolate(residual, np.isnan(residual))
        others = [_driven(p, inputs, twice=p not in slow) for p in _upper(model) if p != pole]
        shared = np.hstack([inputs, *others, _driven(pole, inputs)])
        parts.append(
            (
                _smooth(record, _upper(model), SMOOTH_DEGREE),
                shared,
                record.corrected()[1] + residual,
            )
        )
    tested = model.B.shape[1] * (1 + bool(pole.imag))
    is_white, evidence, shares = passes_as_white(fit.evaluation.residuals), 0.0, []
    samples = fit.problem.longest
    never_ends = abs(pole) > np.exp(-1 / samples) and np.angle(pole) * samples > np.pi
    is_minor = not is_white.all() and not _is_dominant(fit, np.array([pole]))
    for output in range(len(model.C)):
        blocks = [(own, np.c_[shared, y[:, output]]) for own, shared, y in parts]
        null, full = _residuals(blocks, tested)
        share = np.inf
        if not is_white[output]:
            share = (1 - _ratio(full, null)) / _UNDAMPED_SHARE if never_ends else share
            if is_minor:  # then it must also stand out among the few independent slow samples
                count = sum(map(len, full)) * independent_share([part[:, None] for part in full])
                share = min(share, -count * np.log(_ratio(full, null)) / chi_square(tested))
            whitening = _autoregression(null)
            blocks = [(_filtered(whitening, a), _filtered(whitening, b)) for a, b in blocks]
            null, full = _residuals(blocks, tested)
            share = min(share, (1 - _ratio(full, null)) / _LEAST_SHARE)
        evidence -= sum(map(len, null)) * np.log(_ratio(full, null))
        shares.append(share)
    return min(evidence / chi_square(tested * len(model.C)), max(shares))


def _ratio(first: Sequence[Array], second: Sequence[Array]) -> float:
    sums = [sum(part @ part for part in side) + 1e-300 for side in (first, second)]
    return float(sums[0] / sums[1])


def _residuals(blocks: Sequence[Sequence[Array]], tested: int) -> tuple[list[Array], list[Array]]:
    """Regress the last column on each record's own and on the shared, without and with `tested`."""
    rest = np.vstack([shared - own @ _solve(own, shared) for own, shared in blocks])
    ends = np.cumsum([len(own) for own, _ in blocks])[:-1]
    null, full = (
        np.split(rest[:, -1] - columns @ _solve(columns, rest[:, -1:])[:, 0], ends)
        for columns in (rest[:, : -1 - tested], rest[:, :-1])
    )
    return null, full


def _solve(columns: Array, targets: Array) -> Array:
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    return np.linalg.lstsq(columns / sizes, targets, _DEPENDENT)[0] / sizes[:, None]


def _autoregression(residuals: Sequence[Array]) -> Array:
    """Fit by least squares, since the Yule-Walker equations damp a unit root."""
    lags = max(min(_WHITENING_LAGS, min(map(len, residuals)) // 10), 1)
    rows = np.vstack([sliding_window_view(part, lags + 1) for part in residuals])
    return np.r_[-_solve(rows[:, :-1], rows[:, -1:])[:, 0], 1]


def _filtered(whitening: Array, columns: Array) -> Array:
    return sliding_window_view(columns, len(whitening), axis=0) @ whitening


def _upper(model: StateSpace) -> Array:
    return model.poles[model.poles.imag >= 0]


def _inputs(model: StateSpace, record: RecordFit) -> Array:
    return record.record.u - model.input_offset


def _response(pole: complex, inputs: Array) -> Array:
    bands = np.array([np.ones(len(inputs)), np.full(len(inputs), -pole)], complex)
    return scipy.linalg.lapack.ztbtrs(bands, np.vstack([0 * inputs[:1], inputs[:-1]]), "L")[0]


def _driven(pole: complex, inputs: Array, *, twice: bool = False) -> Array:
    """Return a mode's response to each input and, if `twice`, its change with the pole."""
    states = _response(pole, inputs)
    parts = [states.real, states.imag][: 1 + bool(pole.imag)]
    return np.hstack(parts + ([_driven(pole, states.real)] if twice else []))


def _smooth(record: RecordFit, poles: Array, degree: int) -> Array:
    """Return what needs no input: a polynomial, and each mode's free response."""
    samples = len(record.record)
    free = poles.astype(complex) ** np.arange(samples)[:, None]
    trend = legvander(np.linspace(-1, 1, samples), degree)
    return np.hstack([trend, free.real, free.imag[:, poles.imag > 0]])
