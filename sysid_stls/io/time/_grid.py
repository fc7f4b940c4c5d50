"""Finding the regular grid behind stamps that jitter, skip and repeat, and putting rows on it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import count, spell
from sysid_stls.io._limits import max_grid_rows

# All in periods.
MAX_RMS_JITTER = 0.15
_MAX_LATENESS = 0.75
_ODD_STEP = 0.35
_MAX_RATE_CHANGE = 0.05
_SLOW_STRETCH = 20  # so many gaps in a row are a change of rate
_PAUSE = 10  # after a gap this long, a logger may start again at any phase


@dataclass
class TimeGrid:
    """Where the rows of a file lie in time.

    `slots` is each row's place on the grid, or None if the rows fill it one by one. `problem`
    says why the rows cannot be put on a grid, and `doubt` why the grid may be the wrong one.
    """

    period: float | None = None
    slots: Array | None = None
    notes: list[str] = field(default_factory=list)
    problem: str | None = None
    doubt: str | None = None
    can_resample: bool = True

    @property
    def gaps(self) -> Array:
        """One row for each gap: the row of the file before it, and the samples that it skips."""
        steps = np.abs(np.diff(self.slots)) if self.slots is not None else np.empty(0, int)
        rows = np.flatnonzero(steps > 1)
        return np.column_stack([rows, steps[rows] - 1])

    @property
    def repeats(self) -> int:
        """The number of rows that share their place with the row before."""
        return 0 if self.slots is None else int(np.count_nonzero(np.diff(self.slots) == 0))


def find_grid(
    stamps: Array, signals: Callable[[], Array], locate: Callable[[int], str]
) -> TimeGrid:
    """Place finite `stamps` on a grid. `signals` returns the other columns, row by row."""
    steps = np.diff(stamps)
    last = len(steps)
    if not steps.any():
        problem = f"all rows have the same time stamp; {_without_stamps()}" if last else None
        return TimeGrid(problem=problem, can_resample=False)
    if (steps <= 0).all():
        grid = find_grid(stamps[::-1], lambda: signals()[::-1], lambda row: locate(last - row))
        grid.slots = (np.arange(last + 1) if grid.slots is None else grid.slots)[::-1]
        grid.notes.append("The newest row comes first; the time grid reverses the order.")
        return grid
    if (steps < 0).any():
        return TimeGrid(
            problem=f"time goes back at {locate(int(np.argmax(steps < 0)) + 1)}; sort the rows, "
            f"or put each experiment in a file of its own. Or else {_without_stamps()}",
            can_resample=False,
        )
    return (
        _one_row_per_period(stamps, steps)
        or _coarse_stamps(stamps, steps, signals)
        or _skips_and_repeats(stamps, steps, signals, locate)
    )


def typical_step(steps: Array) -> float:
    """Return the median of the steps that go forward, or infinity if none does."""
    forward = steps[steps > 0]
    sample = forward[:: len(forward) // 100_000 + 1]
    return float(np.quantile(sample, 0.5, method="lower")) if len(sample) else np.inf


def _without_stamps(period: object = ...) -> str:
    return (
        f"pass {spell('time', False)} and {spell('dt', period)} to take the rows as evenly spaced."
    )


def _fit_line(slots: Array, stamps: Array) -> tuple[float, Array]:
    """Return the least-squares period, and each stamp's distance from the line in periods."""
    centred, elapsed = slots - slots.mean(), stamps - stamps[0]
    period = float(centred @ elapsed / (centred @ centred))
    return period, (elapsed - elapsed.mean()) / period - centred


def _rms(values: Array) -> float:
    return float(np.sqrt(values @ values / len(values)))


def _tidy(period: float, uncertainty: float) -> float:
    """Return the shortest decimal that the stamps cannot tell from `period`."""
    uncertainty = min(max(uncertainty, 1e-12), 2e-3) * period
    candidates = (float(f"{period:.{digits}g}") for digits in range(1, 18))
    return next(short for short in candidates if abs(short - period) <= uncertainty)


def _jitter_note(jitter: float) -> list[str]:
    if jitter < 1e-3:
        return []
    return [f"The stamps jitter by up to {100 * jitter:.2g} % of the period, which is ignored."]


def _one_row_per_period(stamps: Array, steps: Array) -> TimeGrid | None:
    if steps.max() * len(steps) > 3 * (stamps[-1] - stamps[0]):
        return None
    period, offsets = _fit_line(np.arange(len(stamps), dtype=float), stamps)
    worst = float(np.abs(offsets).max())
    # A line through a few rows bends to a gap, so there the steps have to be even as well.
    hides_gap = len(steps) < 30 and np.abs(steps / np.median(steps[steps > 0]) - 1).max() > 0.5
    if worst > _MAX_LATENESS or _rms(offsets) > MAX_RMS_JITTER or hides_gap:
        return None
    return TimeGrid(_tidy(period, 4 * worst / len(steps)), notes=_jitter_note(worst))


def _differ(first: Array, second: Array) -> Array:
    """Tell for each pair of rows whether any column holds two different numbers."""
    return np.asarray((np.abs(first - second) > 0).any(axis=-1))


def _coarse_stamps(stamps: Array, steps: Array, signals: Callable[[], Array]) -> TimeGrid | None:
    """Recognise a clock that ticks more slowly than the samples come."""
    if not max(4, 0.2 * len(steps)) <= np.count_nonzero(steps == 0) <= len(steps) - 3:
        return None
    ticks = np.flatnonzero(steps) + 1
    period, offsets = _fit_line(ticks.astype(float), stamps[ticks])
    longest_run = np.diff(ticks).max()
    if np.abs(offsets).max() > 1.5 or max(ticks[0], len(stamps) - ticks[-1]) > longest_run + 1:
        return None
    values, repeated = signals(), np.flatnonzero(steps == 0)
    if not _differ(values[repeated], values[repeated + 1]).any():
        return None
    period = _tidy(period, 2 * float(np.abs(offsets).max()) / len(steps))
    doubt = (
        f"About {len(stamps) / (len(ticks) + 1):.2g} rows share each time stamp, so the clock is "
        f"taken to be coarser than the sampling, and the rows to be {period:g} apart. "
        f"If they are not, pass {spell('dt')}; if a column says which signal each row "
        f"holds, name it with {spell('pivot')}."
    )
    return TimeGrid(period, notes=[doubt], doubt=doubt)


def _skips_and_repeats(
    stamps: Array, steps: Array, signals: Callable[[], Array], locate: Callable[[int], str]
) -> TimeGrid:
    typical = typical_step(steps)
    single = np.abs(steps / typical - 1) < 0.5
    period = float(steps[single].mean())
    jumps = np.rint(np.minimum(steps / period, 2.0**53 / len(stamps)))
    errors = np.where(jumps < _PAUSE, steps / period - jumps, 0)
    if not _is_even(steps, jumps, errors):
        return _uneven(steps, resampling_period(stamps, signals()), locate)
    jumps = jumps.astype(np.int64)
    jitter = float(np.abs(errors).max())
    drift = np.ptp(np.cumsum(errors)) + jitter
    grid = TimeGrid(_tidy(period, 2 * float(drift) / np.count_nonzero(single)))
    grid.notes += _jitter_note(jitter)
    width = 1
    if not jumps.all():
        values = signals()
        width += values.shape[1]
        grid.notes += _make_room_for_repeats(jumps, values, locate)
    if (jumps != 1).any():
        grid.slots = np.concatenate([[0], np.cumsum(jumps)])
    if (jumps > 1).any():
        _describe_gaps(grid, stamps, jumps, width, locate)
    return grid


def _is_even(steps: Array, jumps: Array, errors: Array) -> bool:
    is_odd = (np.abs(errors) > _ODD_STEP) | ((jumps == 0) & (steps > 0))
    singles = errors[jumps == 1]
    # Where single steps are not the rule, the "grid" is only the resolution of the clock.
    if len(singles) < 0.6 * np.count_nonzero((steps > 0) & (jumps < _PAUSE)) or not len(singles):
        return False
    if is_odd.mean() > 0.01 or _rms(errors) > MAX_RMS_JITTER:
        return False
    gaps = np.flatnonzero((jumps > 1) & (jumps < _PAUSE))
    if (gaps[_SLOW_STRETCH:] - gaps[:-_SLOW_STRETCH] == _SLOW_STRETCH).any():
        return False
    parts = np.array_split(singles, np.clip(len(singles) // 20, 1, 10))
    return all(abs(part.mean()) <= _MAX_RATE_CHANGE for part in parts)


def resampling_period(stamps: Array, signals: Array) -> float:
    """Return the typical step of the fullest signal, since the rows may serve several in turn."""
    known = max(~np.isnan(signals.T), key=np.count_nonzero, default=slice(None))
    steps = (typical_step(np.abs(np.diff(each))) for each in (stamps[known], stamps))
    return float(f"{next(filter(np.isfinite, steps), 1):.3g}")


def _uneven(steps: Array, period: float, locate: Callable[[int], str]) -> TimeGrid:
    shortest = np.flatnonzero(steps > 0)[np.argmin(steps[steps > 0])]
    longest = np.argmax(steps)
    return TimeGrid(
        problem=f"time is uneven: its steps run from {steps[shortest]:.3g} at "
        f"{locate(int(shortest) + 1)} to {steps[longest]:.3g} at {locate(int(longest) + 1)}. "
        f"Pass {spell('resample', period)} to interpolate onto a regular grid. "
        f"If only the stamps are off, {_without_stamps()}"
    )


def _make_room_for_repeats(jumps: Array, values: Array, locate: Callable[[int], str]) -> list[str]:
    """Give a repeated stamp a place of its own where one is free, by changing `jumps`."""
    notes = []
    if jumps[0] == 0 and _differ(values[0], values[1]):
        # Loggers write the state before a step and the step itself with the same stamp.
        jumps[0] = 1
        notes.append(
            f"The first time stamp is repeated at {locate(1)} with other values; "
            "the first row is taken as the sample before."
        )
    moved = 0
    for row in np.flatnonzero(jumps == 0):
        free = [at for at in (row - 1, row + 1) if 0 <= at < len(jumps) and jumps[at] == 2]
        if free and _differ(values[row], values[row + 1]):
            jumps[[row, free[0]]] = 1
            moved += 1
    if moved:
        notes.append(f"Moved {count(moved, 'repeated time stamp')} into a skipped place beside it.")
    if len(merged := np.flatnonzero(jumps == 0)):
        notes.append(
            f"Found {count(len(merged), 'repeated time stamp')}, first at "
            f"{locate(int(merged[0]) + 1)}; on the time grid the last value for a stamp counts."
        )
    return notes


def _describe_gaps(
    grid: TimeGrid, stamps: Array, jumps: Array, width: int, locate: Callable[[int], str]
) -> None:
    skipped = jumps[jumps > 1] - 1
    longest = f"{count(int(skipped.max()), 'sample')} before {locate(int(np.argmax(jumps)) + 1)}"
    grid.notes.append(
        f"The stamps skip {count(int(skipped.sum()), 'sample')} in {count(len(skipped), 'gap')} "
        f"(the longest: {longest}); on the time grid they are missing samples."
    )
    if jumps.sum() >= max_grid_rows(len(stamps), width):
        grid.problem = (
            f"the time stamps skip {longest}, too many for a file of {count(len(stamps), 'row')}; "
            f"correct that stamp, or split the file there. Or else {_without_stamps(grid.period)}"
        )
    elif len(skipped) >= max(0.05 * len(jumps), 5):
        period, offsets = _fit_line(np.arange(len(stamps), dtype=float), stamps)
        if np.abs(offsets).max() <= 0.55:
            grid.doubt = (
                "The gaps in time come so regularly that the stamps may only be rounded. If so, "
                + _without_stamps(float(f"{period:.4g}"))
            )


def place_rows(values: Array, slots: Array) -> Array:
    """Return the rows at their `slots`, with NaN between. Of repeats, the last number counts."""
    if slots[0] > slots[-1]:
        values, slots = values[::-1], slots[::-1]
    placed = np.full((slots[-1] + 1, values.shape[1]), np.nan, dtype=values.dtype)
    for target, column in zip(placed.T, values.T, strict=True):
        where, numbers = last_numbers(slots, column)
        target[where] = numbers
    return placed


def last_numbers(stamps: Array, column: Array) -> tuple[Array, Array]:
    """Return the distinct stamps at which a column has a number, and the last number of each."""
    known = ~np.isnan(column)
    stamps, column = stamps[known], column[known]
    is_last = np.diff(stamps, append=np.inf) > 0
    return stamps[is_last], column[is_last]
