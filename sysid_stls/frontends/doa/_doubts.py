"""The warnings that a set of directions can earn."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError
from scipy.special import fdtri

from sysid_stls._checks import Array
from sysid_stls._errors import ConvergenceWarning, DataWarning, IdentifiabilityWarning, option, warn
from sysid_stls.frontends.doa._array import PlanarArray
from sysid_stls.frontends.doa._result import DoAResult
from sysid_stls.frontends.doa._search import DirectionSearch

_ELEVATIONS = np.arange(6, 76, 2)  # degrees
# An elevation must pass an F-test at this level, and lower the misfit by more than the merging of
# two close sources does.
_LEVEL = 1e-3
_MUCH_CLOSER = 2.0


def warn_if_doubtful(
    search: DirectionSearch, result: DoAResult, sources: int | None, most: int
) -> None:
    """Warn of sources that are missing, spare, unresolved or ambiguous."""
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
    if isinstance(array := search.objective.array, PlanarArray):
        _warn_of_aliases(array, result)
        _warn_of_elevation(search, array, found)
    else:
        _warn_of_endfire(angles, stderr)


def _warn_of_endfire(angles: Array, stderr: Array) -> None:
    sines = np.abs(np.sin(np.radians(angles)))
    nearer = np.sin(np.radians(np.maximum(np.abs(angles) - stderr, 0)))
    if ((sines + 5 * (sines - nearer) >= 1) & (np.abs(angles) > 60)).any():
        warn(
            "A source is at endfire within its error, where the array hardly senses direction and, "
            "at half a wavelength, confuses 90° with -90°. Check the spacing, or turn the array.",
            DataWarning,
        )


def _warn_of_aliases(array: PlanarArray, result: DoAResult) -> None:
    first, last = result.grid[[0, -1]]
    slack = np.diff(result.grid).max()
    for angle in result.angles:
        others = array.degrees(
            array.visible(array.aliases(np.radians(angle)), np.radians(first + last) / 2)
        )
        if len(others := others[(first - slack < others) & (others < last + slack)]):
            warn(
                f"The array cannot tell the source at {angle:.0f}° from one at {others[0]:.0f}°: "
                "its antennas are too far apart, or on one line. Limit the sector with "
                f"{option('grid')}.",
                DataWarning,
            )
            return


def _warn_of_elevation(search: DirectionSearch, array: PlanarArray, found: int) -> None:
    """Warn if the fit is much closer with a shrunk array, as a source above its plane sees it."""
    objective = search.objective
    for sources, fit in enumerate(search.fits[1 : found + 1], start=1):
        if search.is_exact(sources):
            return
        misfits = np.full(len(_ELEVATIONS), np.inf)
        for index, elevation in enumerate(np.radians(_ELEVATIONS)):
            shrunk = replace(array, positions=np.cos(elevation) * array.positions)
            with suppress(LinAlgError):
                misfits[index] = (
                    replace(objective, array=shrunk).evaluate(fit.evaluation.point).misfit
                )
        by_chance = 1 + fdtri(1, fit.freedom - 1, 1 - _LEVEL) / max(fit.freedom - 1, 1)
        if misfits.min() * max(_MUCH_CLOSER, by_chance) < fit.evaluation.misfit and fit.freedom > 1:
            elevation = _ELEVATIONS[misfits.argmin()]
            warn(
                f"The sources seem to be {elevation}° out of the array's plane, which makes false "
                f"ones, or the wavelength is wrong. Multiply {option('positions')} by "
                f"{np.cos(np.radians(elevation)):.3f}.",
                DataWarning,
            )
            return
