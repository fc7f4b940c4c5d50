"""The STLS fit of outputs that share their corrected inputs."""

from dataclasses import dataclass, replace

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, option
from sysid_stls.core.kernel._colour import coloured_spread
from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation
from sysid_stls.core.kernel._covariance import solution_covariance, solution_sensitivity
from sysid_stls.core.kernel._spectral import SpectralCost
from sysid_stls.core.kernel._starts import kernel_of, solution_of
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix
from sysid_stls.core.methods._solve import minimise, warn_if_doubtful
from sysid_stls.frontends._noisy_record import NoisyRecord, corrected_signals
from sysid_stls.frontends.fir._outputs import OutputsFit, check_length, with_filled_outputs
from sysid_stls.frontends.fir._segments import as_record, find_segments, is_banded
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.stats._covariance import SIGNIFICANT, Covariance, mark_undetermined

# After this many iterations, we ask whether the taps only drift.
_PATIENCE = 20
_DRIFTING = "stopped: the input holds only noise in some band, where the taps would drift on"


@dataclass(frozen=True)
class _LeastSquares:
    """One output's fit for exact inputs."""

    coefficients: Array
    covariance: Array
    by_rows: bool  # the inputs were so poor that it took a QR factorisation
    noise_shares: Array  # of the stated input noise in the inputs' lagged covariance, as a matrix
    rows: int

    def unexcited(self, variance: float) -> Array:
        """Mark the coefficients that rest on a band in which the inputs hold only their noise.

        The cost's curvature can miss such a band, since the fit finds chance structure in it. The
        power in one of n bands is known only to a share of about √(n / rows).
        """
        shares, bands = np.linalg.eigh(variance * self.noise_shares)
        margin = max(np.sqrt(len(shares)), SIGNIFICANT) / np.sqrt(self.rows)
        loads = np.sum(bands[:, shares * (1 + margin) > 1] ** 2, axis=1)
        return loads > 0.01 * loads.max()


def fit_outputs(
    data: NoisyRecord,
    lags: int,
    offset: bool,
    tol: float,
    max_iter: int,
    *,
    scale: bool,
    from_rest: bool,
) -> OutputsFit:
    """Fit all of the record's outputs at once. Unless `scale`, the noise is white, as stated.

    A record `from_rest` begins with lags - 1 zeros that were not measured.
    """
    unknowns, outputs = lags * data.u.shape[1] + offset, data.y.shape[1]
    segments = find_segments(data, lags)
    check_length(sum(map(len, segments)), unknowns, lags, data)
    banded = is_banded(data, lags)
    # The FFT needs the same noise at all times, so there the zeros count as measured.
    exact = (lags - 1) * (from_rest and banded)
    records = [as_record(data, lags, segment, offset, exact) for segment in segments]
    objective = _objective(records, banded)
    check_length(objective.equations(outputs) // outputs, unknowns, lags, data)
    spare = objective.equations(outputs) - objective.unknowns(outputs)
    starts = [_least_squares(records, output, banded) for output in range(outputs)]
    X, covariance = np.hstack([start.coefficients for start in starts]), starts[0].covariance
    if starts[0].by_rows and not (data.input_noise.any() or np.isnan(data.u).any()):
        # Every iteration would repeat that factorisation, and could not improve on it.
        evaluation = objective.evaluate(objective.normalise(kernel_of(X)))
        solution = Solution(evaluation.point, evaluation.cost, True, "solved directly", 0)
        if scale and (spread := coloured_spread(evaluation, test_first=True)) is not None:
            covariance = solution_covariance(evaluation, X, spread=spread)
    else:
        solution, evaluation = minimise(
            objective, kernel_of(X), "lm", tol=tol, max_iter=min(max_iter, _PATIENCE)
        )
        unexcited = np.zeros(unknowns, bool)
        if data.input_noise.any():
            unexcited = starts[0].unexcited(solution.cost / max(spare, 1))
        solution, evaluation = _finish(solution, evaluation, any(unexcited), tol, max_iter)
        X = _coefficients(evaluation, lags)
        by_output = np.arange(X.size).reshape(X.shape).T.ravel()
        spread = coloured_spread(evaluation, test_first=True) if scale else None
        covariance = solution_covariance(evaluation, X, spread=spread)[np.ix_(by_output, by_output)]
        covariance = mark_undetermined(covariance, np.tile(unexcited, outputs))
    u_hat, y_hat = data.u.copy(), data.y.copy()
    for segment, (past, present) in zip(segments, corrected_signals(evaluation), strict=True):
        u_hat[segment.start - lags + 1 : segment.stop] = past
        y_hat[segment.start : segment.stop] = present
    y_hat = with_filled_outputs(y_hat, u_hat, X.T, offset)
    return OutputsFit(X.T, covariance, spare, u_hat, y_hat, solution)


def _finish(
    solution: Solution, evaluation: KernelEvaluation, drifts: bool, tol: float, max_iter: int
) -> tuple[Solution, KernelEvaluation]:
    """Spend the iterations beyond the first few, if they are needed and of use."""
    if not solution.converged and max_iter > solution.iterations >= _PATIENCE:
        if drifts:
            return replace(solution, message=_DRIFTING), evaluation
        solution, evaluation = minimise(
            evaluation.objective, solution.point, "lm", tol=tol, max_iter=max_iter, spent=_PATIENCE
        )
    warn_if_doubtful(
        solution, evaluation, "lm", f"Raise {option('max_iter')}, or ask for fewer taps."
    )
    return solution, evaluation


def _coefficients(evaluation: KernelEvaluation, lags: int) -> Array:
    try:
        return solution_of(evaluation.objective, evaluation.point)
    except InputError:
        raise InputError(
            "The best fit leaves y out, since u has too little in it beside "
            f"{option('input_noise')} for {lags} taps. Lower {option('input_noise')}, drop a "
            "dependent input, or use a richer one."
        ) from None


def _objective(records: list[StructuredMatrix], banded: bool) -> KernelCost:
    is_stationary = all(record.is_stationary for record in records)
    return KernelCost(records) if banded and not is_stationary else SpectralCost(records)


def _least_squares(records: list[StructuredMatrix], output: int, banded: bool) -> _LeastSquares:
    """Take the one Gauss-Newton step from zero."""
    exact = []
    for *ones, past, present in (record.signals for record in records):
        own = LaggedSignal(present.values[:, [output]], present.variances[:, [output]])
        noiseless = replace(past, variances=np.zeros((1, past.channels)))
        exact.append(StructuredMatrix((*ones, noiseless, own)))
    objective, nothing = _objective(exact, banded), np.zeros((exact[0].columns - 1, 1))
    zero = objective.evaluate(objective.normalise(kernel_of(nothing)))
    model = zero.gauss_newton()
    kernel = zero.shifted(model.full_step)
    covariance = Covariance.classical(model).of(solution_sensitivity(zero, nothing))
    variances = np.max([record.column_variances() for record in records], axis=0)
    rows = objective.equations(1)
    noise = np.sqrt(rows * variances[: len(nothing)] / (variances[len(nothing) + output] or np.inf))
    shares = np.where(np.isfinite(covariance), covariance, 0) * np.outer(noise, noise)
    coefficients = kernel[:-1] / -kernel[-1]
    return _LeastSquares(coefficients, covariance, not model.is_well_conditioned, shares, rows)
