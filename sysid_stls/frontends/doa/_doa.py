"""Direction finding: sparse TLS on a grid, then a fit of the exact response."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array, as_flag, as_integer, as_positive
from sysid_stls._entry_point import entry_point
from sysid_stls._errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InputError,
    option,
    warn,
)
from sysid_stls.core._result import outcome
from sysid_stls.frontends.doa import _arguments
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
    """Find the directions of far, narrow-band sources from a line of antennas.

    An antenna at p wavelengths responds to the angle θ with ``exp(-2πj p sin θ)``. One snapshot
    is enough, and the sources may be coherent. The noise is taken as white.

    Parameters
    ----------
    snapshots : array_like, shape (snapshots, antennas), or (antennas,) for one
        Complex samples.
    spacing : float, default 0.5
        Between neighbouring antennas, in wavelengths.
    positions : array_like, shape (antennas,), optional
        In place of `spacing`, any positions on a line, in wavelengths.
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
        If directions alias, an antenna is dead, a source is not significant or not resolved, or
        the residual contradicts `noise_level`.

    Examples
    --------
    >>> import numpy as np
    >>> import sysid_stls as st
    >>> phases = -np.pi * np.outer(np.arange(8), np.sin(np.radians([-9.3, 1.4])))
    >>> st.doa(np.exp(1j * phases) @ [1.0, 0.5]).angles.round(3)
    array([-9.3,  1.4])
    """
    samples = _arguments.read_snapshots(snapshots, has_positions=positions is not None)
    count, antennas = samples.shape
    places = _arguments.read_positions(antennas, spacing, positions)
    sources = _arguments.read_sources(sources, count, antennas)
    refine, max_iter = as_flag("refine", refine), as_integer("max_iter", max_iter)
    tol = as_positive("tol", tol, allow_zero=True)
    array = _arguments.read_array(places, gain_error, phase_error, position_error)
    sines = _arguments.read_grid(grid, array)
    scale = float(np.abs(samples).max())
    variance = None
    if noise_level is not None:
        variance = (as_positive("noise_level", noise_level) / scale) ** 2 / 2

    # Every stage depends on the snapshots only through their outer product.
    rows = triangular_factor([samples / scale]) if count > antennas else samples / scale
    left, values, _ = np.linalg.svd(rows.T, full_matrices=False)
    objective = ExactResponse(array, left * values, count, 0.0, np.isinf(array.period))
    search = DirectionSearch(objective, array.scan(sines[0], sines[-1]), variance)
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
    estimate, unit = _on_grid(search, sines, found, *limits)
    if refine:
        fit = _refined(search, estimate, sources, float(sines[[0, -1]].mean()), tol, max_iter)
    else:
        fit = _unrefined(search, estimate, found)

    result = _result(fit, samples, scale, places, sines, estimate, unit)
    _warn_if_doubtful(search, result, sources, most)
    return replace(result, amplitudes=result.amplitudes[0]) if np.ndim(snapshots) == 1 else result


def _on_grid(
    search: DirectionSearch, sines: Array, sources: int, tol: float, max_iter: int
) -> tuple[AngularSpectrum, float]:
    """Run WSS-TLS on the principal snapshots. Returns it with the unit of its amplitudes."""
    objective = search.objective
    unit = np.sqrt(2 * max(search.fits[sources].variance, _LINEARISATION_ERROR**2 * search.power))
    data = objective.data[:, : max(sources, 1)] / unit
    # A column that noise alone could have made only slows the solver.
    edge = np.sqrt(objective.snapshots) + np.sqrt(len(data))
    data = data[:, : max(1, (np.linalg.norm(data, axis=0) > edge).sum())]
    model = OffGrid(objective.array, sines, data)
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
    sines = search.objective.array.unaliased(fit.evaluation.sines, centre).clip(-1, 1)
    start = np.r_[sines, fit.evaluation.errors]
    return search.finish(start, fit.variance, tol=tol, max_iter=max_iter) or fit


def _unrefined(search: DirectionSearch, estimate: AngularSpectrum, sources: int) -> DirectionFit:
    """Return the strongest peaks of WSS-TLS, with the noise level of the exact fit."""
    variance = search.fits[sources].variance
    objective = replace(search.objective, variance=variance)
    for size in range(min(sources, len(estimate.peaks)), 0, -1):
        point = np.r_[estimate.peaks[:size].clip(-1, 1), estimate.errors]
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
    order = np.argsort(evaluation.sines)
    sines = evaluation.sines[order]
    spread = np.sqrt(evaluation.sine_variances(fit.variance))[order] if len(sines) else sines
    signals = np.linalg.solve(evaluation.triangle, evaluation.basis.conj().T @ samples.T)
    amplitudes = signals[order].T * np.exp(2j * np.pi * places.mean() * sines)
    gains, positions = objective.array.calibration(evaluation.errors)
    scan = objective.array.scan(grid[0], grid[-1], fineness=3)
    beams = objective.array.response(scan)[0].conj().T @ objective.data / len(places)
    return DoAResult(
        angles=_degrees(sines),
        stderr=np.where(
            spread < 1, (_degrees(sines + spread) - _degrees(sines - spread)) / 2, np.inf
        ),
        amplitudes=amplitudes,
        powers=(np.abs(amplitudes) ** 2).mean(axis=0),
        noise_level=scale * float(np.sqrt(2 * fit.variance)),
        gains=gains,
        positions=positions + places.mean(),
        grid=_degrees(grid),
        grid_corrections=_degrees(estimate.sines) - _degrees(grid),
        grid_powers=(scale * unit * estimate.strengths) ** 2 / len(samples),
        beam_angles=_degrees(scan),
        beam_powers=(scale * np.linalg.norm(beams, axis=1)) ** 2 / len(samples),
        **outcome(replace(fit.solution, cost=evaluation.misfit * scale * scale)),
    )


def _degrees(sines: Array) -> Array:
    return np.degrees(np.arcsin(sines.clip(-1, 1)))


def _warn_if_doubtful(
    search: DirectionSearch, result: DoAResult, sources: int | None, most: int
) -> None:
    found, supported = len(result.angles), search.count()
    angles, stderr = result.angles, result.stderr
    if found < (sources or supported):
        warn(
            f"WSS-TLS separates only {found} of {sources or supported} sources; use a finer grid, "
            "or the refinement.",
            IdentifiabilityWarning,
        )
    elif sources and supported < sources:
        warn(
            f"The data clearly support only {supported} of the {sources} sources, so an angle may "
            "be a fit to noise. Ask for fewer, or add snapshots.",
            IdentifiabilityWarning,
        )
    elif (np.diff(angles) < stderr[1:] + stderr[:-1]).any():
        warn(
            "Two sources are closer than their standard errors, so they are not resolved and "
            "their amplitudes mean little. Ask for fewer, or add snapshots.",
            IdentifiabilityWarning,
        )
    elif not result.converged:
        warn(f"doa {result.message}. Raise {option('max_iter')}.", ConvergenceWarning)
    if not sources and found == most > 1 and not search.is_complete(found):
        warn(
            f"Found {found} sources, the most that these data can show. There may be more; or the "
            f"noise is not white, or the array not calibrated. Give {option('sources')}, or the "
            "array's errors.",
            IdentifiabilityWarning,
        )
    elif excess := search.excess_noise(sources or supported):
        warn(
            f"The residual is {excess:.3g} times {option('noise_level')}, so stderr is too small. "
            f"Leave {option('noise_level')} out; or ask for more sources, widen {option('grid')}, "
            "or give the array's errors.",
            DataWarning,
        )
    if not sources and not supported:
        warn(
            "No source stands out from the noise. With few snapshots, many sources can look like "
            f"noise: give {option('sources')} or {option('noise_level')}.",
            IdentifiabilityWarning,
        )
    sines = np.abs(np.sin(np.radians(angles)))
    nearer = np.sin(np.radians(np.maximum(np.abs(angles) - stderr, 0)))
    if ((sines + 5 * (sines - nearer) >= 1) & (np.abs(angles) > 60)).any():
        warn(
            "A source is at endfire within its error, where the array hardly senses direction and, "
            "at half a wavelength, confuses 90° with -90°. Check the spacing, or turn the array.",
            DataWarning,
        )
