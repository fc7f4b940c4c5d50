"""Direction finding: sparse TLS on a grid, then a fit of the exact response."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError, option
from sysid_stls.core._result import outcome
from sysid_stls.frontends.doa import _arguments
from sysid_stls.frontends.doa._array import LineArray
from sysid_stls.frontends.doa._doubts import warn_if_doubtful
from sysid_stls.frontends.doa._exact import ExactResponse
from sysid_stls.frontends.doa._off_grid import AngularSpectrum, OffGrid, estimate_on_grid
from sysid_stls.frontends.doa._result import DoAResult
from sysid_stls.frontends.doa._search import DirectionFit, DirectionSearch
from sysid_stls.linalg._qr import triangular_factor

# The grid's linear model is no better than this share of the data, whatever the noise.
_LINEARISATION_ERROR = 3e-3
_MISLEADING_LOBE = 0.5  # of the main lobe's amplitude


@entry_point
def doa(
    snapshots: ArrayLike,
    *,
    spacing: float = 0.5,
    positions: ArrayLike | None = None,
    covariance_of: int | None = None,
    sources: int | None = None,
    grid: ArrayLike | None = None,
    noise_level: float | None = None,
    gain_error: ArrayLike = 0.0,
    phase_error: ArrayLike = 0.0,
    position_error: ArrayLike = 0.0,
    refine: bool = True,
    tol: float = 1e-7,
    max_iter: int = 500,
) -> DoAResult:
    """Find the directions of far, narrow-band sources from a line or a plane of antennas.

    On a line, an antenna at p wavelengths responds to the angle θ from broadside with
    ``exp(-2πj p sin θ)``. In a plane, one at (x, y) responds to the azimuth θ with
    ``exp(-2πj (x cos θ + y sin θ))``. One snapshot is enough, and the sources may be coherent.
    The noise is taken as white, and equal at all antennas.

    Parameters
    ----------
    snapshots : array_like, shape (snapshots, antennas), or (antennas,) for one
        Complex samples.
    spacing : float, default 0.5
        Between neighbouring antennas, in wavelengths.
    positions : array_like, shape (antennas,) or (antennas, 2), optional
        In place of `spacing`, any positions on a line or in a plane, in wavelengths. The sources
        must lie in that plane; for a known elevation, multiply the positions by its cosine.
    covariance_of : int, optional
        Take `snapshots` as the covariance matrix of this many snapshots x: the mean of x xᴴ, which
        is ``X.T @ X.conj() / len(X)``. Its conjugate turns the directions round. ``np.cov(X.T)``
        serves too, but it removes a source whose phase is constant.
    sources : int, optional
        By default, as many as are significant, which may be none.
    grid : array_like, shape (points,), optional
        Candidate angles in degrees. By default, eight for each beam width, over all the
        directions that do not alias. The answer is not tied to them, but a source far outside
        their range counts as noise.
    noise_level : float, optional
        The RMS of the complex noise at one antenna. By default it is estimated.
    gain_error, phase_error, position_error : float or array_like of shape (antennas,), default 0
        For an uncalibrated array, the standard deviation of each antenna's relative gain, of its
        phase in degrees, and of its position in wavelengths. These errors are then estimated too.
    refine : bool, default True
        Finish on the exact response. With False, the angles are those of WSS-TLS, the estimator
        of Zhu, Leus and Giannakis (2011), which is linearised and biased by its penalty.
    tol : float, default 1e-7
        Of the last stage, as a cosine between the residual and the directions that can lower it.
    max_iter : int, default 500

    Returns
    -------
    DoAResult

    Raises
    ------
    InputError
        If the shapes do not match, a sample is not finite, or the array cannot resolve `sources`.

    Warns
    -----
    DataWarning, IdentifiabilityWarning, ConvergenceWarning
        If directions alias, an antenna is dead, a source is not significant or not resolved, the
        residual contradicts `noise_level`, the snapshots look like a covariance, or the sources
        lie outside the array's plane.

    Notes
    -----
    Sources are added one by one on the exact response, while an F-test at 1 % finds them
    significant. m antennas resolve at most m - 1 sources, and fewer than 2m/3 from one snapshot,
    in which up to m/2 are sought unasked. WSS-TLS on the grid gives a second start, and the better
    one is finished to the deterministic maximum-likelihood estimate. `stderr` does not include the
    bias of ``refine=False``.

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> phases = -np.pi * np.outer(np.arange(8), np.sin(np.radians([-9.3, 1.4])))
    >>> st.doa(np.exp(1j * phases) @ [1.0, 0.5]).angles.round(3)
    array([-9.3,  1.4])
    """
    samples = _arguments.read_snapshots(
        snapshots, has_positions=positions is not None, is_covariance=covariance_of is not None
    )
    count, antennas = samples.shape
    if covariance_of is not None:
        count = as_integer("covariance_of", covariance_of, minimum=1)
        samples = _arguments.equivalent_snapshots(samples, count)
    places = _arguments.read_positions(antennas, spacing, positions)
    sources = _arguments.read_sources(sources, count, antennas)
    refine, max_iter = as_flag("refine", refine), as_integer("max_iter", max_iter)
    tol = as_positive("tol", tol, allow_zero=True)
    array = _arguments.read_array(places, gain_error, phase_error, position_error)
    directions = _arguments.read_grid(grid, array)
    scale = float(np.abs(samples).max())
    variance = None
    if noise_level is not None:
        variance = (as_positive("noise_level", noise_level) / scale) ** 2 / 2

    # Every stage depends on the snapshots only through their outer product.
    rows = triangular_factor([samples / scale]) if count > antennas else samples / scale
    left, values, _ = np.linalg.svd(rows.T, full_matrices=False)
    ends_at_endfire = isinstance(array, LineArray) and bool(np.isinf(array.period))
    objective = ExactResponse(array, left * values, count, 0.0, ends_at_endfire)
    search = DirectionSearch(objective, array.scan(directions[0], directions[-1]), variance)
    most = sources or min(_arguments.most_sources(count, antennas), (antennas + count - 1) // 2)
    search.grow(most, patience=None if sources else 2 + antennas // (3 * count))
    if sources and len(search.fits) <= sources:
        raise InputError(
            f"{option('sources')} is {sources}, but the array tells only {len(search.fits) - 1} "
            f"directions apart within {option('grid')}; ask for fewer, or widen {option('grid')}."
        )
    if array.side_lobe > _MISLEADING_LOBE or search.count() < (sources or 0):
        search.widen(most)
    found = sources or search.count()
    limits = (1e-2, 20) if refine else (max(tol, 1e-5), max_iter)
    estimate, unit = _on_grid(search, directions, found, *limits)
    if refine:
        fit = _refined(search, estimate, sources, float(directions[[0, -1]].mean()), tol, max_iter)
    else:
        fit = _unrefined(search, estimate, found)

    result = _result(fit, samples, scale, places, directions, estimate, unit)
    warn_if_doubtful(search, result, sources, most)
    if covariance_of is not None:
        return replace(result, amplitudes=result.amplitudes[:0])
    return replace(result, amplitudes=result.amplitudes[0]) if np.ndim(snapshots) == 1 else result


def _on_grid(
    search: DirectionSearch, directions: Array, sources: int, tol: float, max_iter: int
) -> tuple[AngularSpectrum, float]:
    """Run WSS-TLS on the principal snapshots. Returns it with the unit of its amplitudes."""
    objective = search.objective
    unit = np.sqrt(2 * max(search.fits[sources].variance, _LINEARISATION_ERROR**2 * search.power))
    data = objective.data[:, : max(sources, 1)] / unit
    # A column that noise alone could have made only slows the solver.
    edge = np.sqrt(objective.snapshots) + np.sqrt(len(data))
    data = data[:, : max(1, (np.linalg.norm(data, axis=0) > edge).sum())]
    model = OffGrid(objective.array, directions, data)
    return estimate_on_grid(model, sources, tol=tol, max_iter=max_iter), float(unit)


def _refined(
    search: DirectionSearch, estimate: AngularSpectrum, sources: int | None, centre: float,
    tol: float, max_iter: int,
) -> DirectionFit:  # fmt: skip
    """Finish the best of the grid's peaks and the search's own fits."""
    found = sources or search.count()
    for size in [found] if sources else range(max(found - 1, 1), found + 2):
        if size < len(search.fits):
            if size <= len(estimate.peaks):
                search.offer([np.r_[estimate.peaks[:size], estimate.errors]], size)
            search.exchange(size)
    found = sources or search.count()
    fit = search.fits[found]
    if not found:
        return fit
    directions = search.objective.array.visible(fit.evaluation.directions, centre)
    start = np.r_[directions, fit.evaluation.errors]
    return search.finish(start, fit.variance, tol=tol, max_iter=max_iter) or fit


def _unrefined(search: DirectionSearch, estimate: AngularSpectrum, sources: int) -> DirectionFit:
    """Return the strongest peaks of WSS-TLS, with the noise level of the exact fit."""
    variance = search.fits[sources].variance
    objective = replace(search.objective, variance=variance)
    for size in range(min(sources, len(estimate.peaks)), 0, -1):
        limit = objective.array.limit
        point = np.r_[estimate.peaks[:size].clip(-limit, limit), estimate.errors]
        solution = replace(estimate.descent, point=point)
        try:
            return replace(search.assess(objective, solution), variance=variance)
        except LinAlgError:  # two peaks are aliases
            continue
    return search.fits[0]


def _result(
    fit: DirectionFit, samples: Array, scale: float, places: Array, grid: Array,
    estimate: AngularSpectrum, unit: float,
) -> DoAResult:  # fmt: skip
    evaluation, objective = fit.evaluation, fit.evaluation.objective
    array, centre, directions = objective.array, places.mean(axis=0), evaluation.directions
    if not isinstance(array, LineArray):
        # A grid round the whole circle stops one step short of its first point.
        directions = array.visible(directions, (grid[1] + grid[-1]) / 2)
    order = np.argsort(directions)
    directions = directions[order]
    spread = (
        np.sqrt(evaluation.direction_variances(fit.variance))[order]
        if len(directions)
        else directions
    )
    signals = np.linalg.solve(evaluation.triangle, evaluation.basis.conj().T @ samples.T)
    amplitudes = signals[order].T * np.exp(
        2j * np.pi * np.atleast_1d(centre) @ array.wave_vectors(directions)[0]
    )
    gains, positions = array.calibration(evaluation.errors)
    scan = array.scan(grid[0], grid[-1], fineness=3)
    beams = array.response(scan)[0].conj().T @ objective.data / len(places)
    return DoAResult(
        angles=array.degrees(directions),
        stderr=np.where(
            spread < 1,
            (array.degrees(directions + spread) - array.degrees(directions - spread)) / 2,
            np.inf,
        ),
        amplitudes=amplitudes,
        powers=(np.abs(amplitudes) ** 2).sum(axis=0) / objective.snapshots,
        noise_level=scale * float(np.sqrt(2 * fit.variance)),
        gains=gains,
        positions=positions + centre,
        grid=array.degrees(grid),
        grid_corrections=array.degrees(estimate.directions) - array.degrees(grid),
        grid_powers=(scale * unit * estimate.strengths) ** 2 / objective.snapshots,
        beam_angles=array.degrees(scan),
        beam_powers=(scale * np.linalg.norm(beams, axis=1)) ** 2 / objective.snapshots,
        **outcome(replace(fit.solution, cost=evaluation.misfit * scale * scale)),
    )
