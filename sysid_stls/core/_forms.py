"""Solving an STLS problem for poles or for a state-space model, where its structure allows.

The rows of a Hankel matrix are windows of its signals, and its kernel is a difference equation
that they obey. Poles and state space describe the same sets of signals (Willems, Automatica 22,
1986), so the cost is the same. But they hold slow dynamics that coefficients cannot, and their
searches can exchange modes. The kernel follows from either: it is the poles' polynomial, or the
null space of the windows that the model can produce.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.kernel._affine_matrix import AffineMatrix
from sysid_stls.core.kernel._covariance import difference_lengths
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix
from sysid_stls.core.poles._cost import PoleCost
from sysid_stls.core.poles._fitting import Settings, finish, search_poles
from sysid_stls.core.poles._signal import ScaledSignal
from sysid_stls.core.trajectory._coordinates import ModelStructure
from sysid_stls.core.trajectory._fitting import SPARE_SAMPLES, Fitter, pole_bound
from sysid_stls.core.trajectory._problem import TrajectoryProblem
from sysid_stls.core.trajectory._scaling import Scaling
from sysid_stls.lti._experiments import Experiments
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.stats._covariance import Covariance, mark_undetermined

_LEAST_VARIANCE = 1e-8  # of scaled data; keeps the differences of noise-free fits above rounding


@dataclass(frozen=True)
class FormFit:
    """A minimum in another form. If the form ignores some weights, it is only a start."""

    solution: Solution  # with the cost in the caller's units
    kernel_at: Callable[..., Array]  # of a point of the form
    is_only_start: bool
    corrected: Callable[[], list[StructuredMatrix]]
    linearise: Callable[[], LocalModel]
    cost_factor: float  # the caller's cost over the form's
    spare: int  # degrees of freedom

    @property
    def kernel(self) -> Array:
        return self.kernel_at(self.solution.point)

    def X(self, point: object) -> Array:
        kernel = self.kernel_at(point)
        width = kernel.shape[1]
        return -np.linalg.solve(kernel[-width:].T, kernel[:-width].T).T

    def covariance(self) -> Array:
        """Return the classical covariance of ``X.ravel()`` at unit noise, by differences of X."""
        model = self.linearise()
        classical = Covariance.classical(model)
        variance = max(self.solution.cost / self.cost_factor / max(self.spare, 1), _LEAST_VARIANCE)
        lengths = difference_lengths(classical.root, variance)
        root = np.zeros((self.X(self.solution.point).size, len(lengths)), self.kernel.dtype)
        for column, step in enumerate((classical.root * lengths).T):
            change = self.X(model.move(step)) - self.X(model.move(-step))
            root[:, column] = change.ravel() / (2 * lengths[column])
        is_open = np.full(len(root), classical.null_space.size > 0)
        return mark_undetermined(root @ root.conj().T / self.cost_factor, is_open)


def fit_in_form(
    records: Sequence[StructuredMatrix], width: int, tol: float | None, max_iter: int
) -> FormFit | None:
    """Return the best fit in the form that the structure calls for; None if that is the kernel."""
    if any(isinstance(record, AffineMatrix) for record in records):
        return None
    lags = max(signal.lags for signal in records[0].signals)
    if lags == 1:
        return None
    records = [StructuredMatrix(tuple(_as_lagged(s, lags) for s in r.signals)) for r in records]
    if len({tuple((s.lags, s.newest_first) for s in r.signals) for r in records}) > 1:
        return None
    places = [place for place, signal in enumerate(records[0].signals) if signal.lags == lags]
    rest = [s for r in records for place, s in enumerate(r.signals) if place not in places]
    level = rest[0].values[0, 0] if rest else 0
    is_constant = all(s.lags * s.channels == 1 and (s.values == level).all() for s in rest)
    is_offset = is_constant and level and not any(s.variances.any() for s in rest)
    if rest and not (is_offset and len(rest) == len(records) and records[0].signals[-1].lags > 1):
        return None
    windows = _Windows(records, places, level)
    if not windows.is_usable:
        return None
    try:
        if windows.channels == 1:
            return _fit_poles(windows, Settings("lm", tol, max_iter)) if width == 1 else None
        return _fit_state_space(windows, width)
    except LinAlgError:
        return None


def _as_lagged(signal: LaggedSignal, lags: int) -> LaggedSignal:
    """Return an exact block as the Hankel or Toeplitz block that it is, if it is one."""
    channels, left_over = divmod(signal.channels, lags)
    if signal.lags > 1 or left_over or signal.variances.any():
        return signal
    for newest_first in (False, True):
        rows = signal.values.reshape(signal.rows, lags, channels)[:, :: -1 if newest_first else 1]
        if np.array_equal(rows[1:, :-1], rows[:-1, 1:]):
            values = np.vstack([rows[:, 0], rows[-1, 1:]])
            return LaggedSignal(values, np.zeros((1, channels)), lags, newest_first)
    return signal


class _Windows:
    """Records whose blocks at `places` have equal lags, beside at most a column of one `level`."""

    def __init__(self, records: list[StructuredMatrix], places: list[int], level: complex) -> None:
        self.records, self.places, self.level = records, places, level
        self.lags = records[0].signals[places[0]].lags
        self.values, self.variances = [], []  # samples × channels, with NaN where missing
        for record in records:
            signals = [record.signals[place] for place in places]
            variances = np.hstack([np.broadcast_to(s.variances, s.values.shape) for s in signals])
            values = np.hstack([signal.values for signal in signals])
            self.values.append(np.where(np.isinf(variances), np.nan, values))
            self.variances.append(np.where(np.isinf(variances), np.nan, variances))
        self.channels = self.values[0].shape[1]
        self.is_usable = not any(np.isnan(values).all(axis=0).any() for values in self.values)

    def by_column(self, per_lag: Array, constant: Array) -> Array:
        """Arrange lags × channels × n, and n entries for the constant, with a row per column."""
        parts, first = [], 0
        for place, signal in enumerate(self.records[0].signals):
            if place in self.places:
                parts.append(signal.by_column(per_lag[:, first : first + signal.channels]))
                first += signal.channels
            else:
                parts.append(constant[None])
        return np.vstack(parts)

    def with_values(self, values: Sequence[Array]) -> list[StructuredMatrix]:
        """Return the records of other signals, each samples × channels."""
        records = []
        for record, own in zip(self.records, values, strict=True):
            blocks = [signal.values for signal in record.signals]
            for place in self.places:
                blocks[place], own = np.hsplit(own, [record.signals[place].channels])
            records.append(record.with_values(blocks))
        return records


def _typical(variances: Array) -> tuple[Array, bool]:
    """Return each channel's median variance, and whether any sample's differs from it."""
    typical = np.nanmedian(variances, axis=0)
    return typical, bool((np.abs(variances - typical) > 0).any())


def _fit_poles(windows: _Windows, settings: Settings) -> FormFit | None:
    """Fit one signal in each record, as channels that share their poles."""
    order, offset, lengths = windows.lags - 1, bool(windows.level), list(map(len, windows.values))
    values = np.full((max(lengths), len(lengths)), np.nan, windows.values[0].dtype)
    for channel, own in enumerate(windows.values):
        values[: len(own), channel] = own[:, 0]
    typical, varies = zip(*map(_typical, windows.variances), strict=True)
    noise = np.sqrt(np.concatenate(typical))
    if not noise.all():
        return None
    signal = ScaledSignal.of(values, offset=offset, noise=noise)
    if order > signal.largest_order or not signal.objective.energies.any():
        return None
    found = search_poles(signal, order)[1]
    solution = finish(signal, found.point, settings)[1]
    whole = PoleCost((values - signal.centre) / signal.scale, offset=offset)
    evaluation, factor = whole.evaluate(solution.point), float(signal.scale[0] / noise[0]) ** 2

    def corrected() -> list[StructuredMatrix]:
        fitted = evaluation.fitted() * signal.scale + signal.centre
        return windows.with_values([fitted[:n, [channel]] for channel, n in enumerate(lengths)])

    def kernel_at(poles: Array) -> Array:
        coefficients = _polynomial(poles)[::-1, None, None]
        coefficients = coefficients.real if whole.is_real else coefficients.astype(complex)
        kernel = windows.by_column(coefficients, np.zeros(1))
        if not offset:
            return kernel
        left_over = np.vstack([record.times(kernel) for record in corrected()]).mean(axis=0)
        return windows.by_column(coefficients, -left_over / windows.level)

    return FormFit(
        replace(
            solution,
            cost=factor * evaluation.cost,
            iterations=found.iterations + solution.iterations,
        ),
        kernel_at,
        any(varies) or offset,  # the offset's own error is not among the poles'
        corrected,
        lambda: evaluation.linearise(exact=True),
        factor,
        round(signal.freedom(order).sum()),
    )


def _polynomial(roots: Array) -> Array:
    """Multiply the factors out in Leja's order, in which no partial product is needlessly large."""
    ordered, distances = [], np.zeros(len(roots))
    for _ in roots:
        ordered.append(roots[index := distances.argmax()])
        distances += np.log(np.abs(roots - roots[index]) + np.finfo(float).tiny)
        distances[index] = -np.inf
    return np.poly(ordered)


def _fit_state_space(windows: _Windows, width: int) -> FormFit | None:
    """Fit a model whose outputs are the channels that B holds."""
    outputs, offset = min(width, windows.channels), bool(windows.level)
    inputs, order = windows.channels - outputs, outputs * windows.lags - width
    typical, varies = _typical(np.vstack(windows.variances))
    is_one_block = len(windows.places) == 1
    fits_in_last = is_one_block or width <= windows.records[0].signals[-1].channels
    if np.iscomplexobj(windows.values[0]) or not (fits_in_last and typical[inputs:].all()):
        return None
    u, y = [own[:, :inputs] for own in windows.values], [own[:, inputs:] for own in windows.values]
    data = Experiments(u, y, ("",) * inputs, ("",) * outputs, None, True, (False, False))
    scaling = Scaling.of(data, np.sqrt(typical[:inputs]), np.sqrt(typical[inputs:]), offset=offset)
    structure = ModelStructure(offset=offset, max_radius=pole_bound(None, max(map(len, y))))
    problem = TrajectoryProblem(data, scaling, structure, np.zeros(inputs, int))
    if order < 1 or problem.observations < SPARE_SAMPLES * problem.unknowns(order):
        return None
    fit = Fitter().polished(Fitter().fit(problem, order))
    scale = np.r_[scaling.u_scale, scaling.y_scale]
    centre = np.r_[scaling.u_centre, scaling.y_centre]

    def corrected() -> list[StructuredMatrix]:
        signals = [np.hstack(own.corrected()) * scale + centre for own in fit.evaluation.fits]
        pairs = zip(signals, windows.values, strict=True)
        return windows.with_values(
            [np.where((typical == 0) & ~np.isnan(given), given, new) for new, given in pairs]
        )

    def kernel_at(model: StateSpace) -> Array:
        per_lag = _possible_windows(model, windows.lags)
        constant = np.zeros(per_lag.shape[2])
        if offset:
            rest = np.r_[model.input_offset, model.output_offset] + centre / scale
            per_lag = np.dstack([per_lag, np.tile(rest, (windows.lags, 1))])
            constant = np.r_[constant, windows.level]
        units = windows.by_column(np.tile(scale[:, None], (windows.lags, 1, 1)), np.ones(1))
        return np.linalg.qr(windows.by_column(per_lag, constant), "complete")[0][:, -width:] / units

    return FormFit(
        replace(fit.solution, cost=scaling.cost_factor * fit.cost),
        kernel_at,
        varies,
        corrected,
        lambda: fit.evaluation.unconstrained(exact=True),
        scaling.cost_factor,
        problem.spare(order),
    )


def _possible_windows(model: StateSpace, lags: int) -> Array:
    """Return lags × (inputs, outputs) × n: the responses to each first state and input sample."""
    causes = np.eye(model.order + lags * model.B.shape[1])
    state, samples = causes[: model.order], []
    for u in np.split(causes[model.order :], lags):
        samples.append(np.vstack([u, model.C @ state + model.D @ u]))
        state = model.A @ state + model.B @ u
    return np.array(samples)
