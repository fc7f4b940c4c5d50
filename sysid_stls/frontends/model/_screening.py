"""Finding the readings that are not the plant's: outliers, and those at a sensor's limit.

A gross error can ruin a fit, or be absorbed by a fast state, so the outputs are first screened by
themselves. The residuals of a fit then have the last word: they clear the suspects that the model
predicts, and show smaller outliers, by Hampel's rule of a running median.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.ndimage

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, SysidWarning, count, spell
from sysid_stls.core.trajectory._scaling import interpolate
from sysid_stls.frontends.model._artefacts import Artefacts, as_places
from sysid_stls.linalg._runs import runs
from sysid_stls.lti._experiments import Experiments
from sysid_stls.stats._robust import (
    MEDIAN_TO_DEVIATION,
    OUTLYING,
    noise_from_differences,
    noise_level,
    resolution,
)

LEFT_OUT = "They were left out of the fit."
REVIEWS = 3  # of a fit's residuals; each exposes the outliers that larger ones had masked

# Outliers that change the noise variance by more than this may have misled the whole search.
_GROSS = 1.25
_LONGEST_DROPOUT = 0.1  # of a record; a longer stretch at another level is an event of its own
_ABRUPT = 4  # a jump over the changes beside it; only a pole below 1/4 responds like that
_NOTABLE = 0.05  # of the output's range, which a smaller jump cannot distort
_EDGE = 3  # samples at either end that one jump can set apart
_WINDOW, _SCALE_WINDOW = 7, 51  # samples, for the residual's running median and its spread
_NOISE_FREE = 1e-4  # of the output's range: a smaller residual is no outlier, whatever the noise
_LEAST_CLIPPED, _LEAST_RUN = 5, 3  # samples at the limit: in all, and in a row
_COLOURED = 1.5  # a residual's spread over that of its white part
_ENOUGH = 20_000  # samples, which give a noise level to 1 %
_LISTED = 6  # sample numbers in a warning
_MANY_LEVELS = 20  # a signal with fewer values may sit at an extreme one by nature


def screen(data: Experiments) -> Artefacts:
    """Return what is suspect before any model is fitted."""
    outliers = [
        _by_channel(partial(_dropouts, u=u), y) for u, y in zip(data.u, data.y, strict=True)
    ]
    clipped = [
        _by_channel(_at_limits, np.where(m, np.nan, y))
        for m, y in zip(outliers, data.y, strict=True)
    ]
    return Artefacts((), as_places(outliers), as_places(clipped))


def reviewed(data: Experiments, suspects: Artefacts, y_hat: Sequence[Array]) -> Artefacts:
    """Return what a model's outputs show to be outliers, and the clipping that they confirm."""
    outliers, clipped = [], []
    for index, (y, model) in enumerate(zip(data.y, y_hat, strict=True)):
        masks = np.zeros((2, *y.shape), bool)
        for mask, places in zip(masks, (suspects.outliers, suspects.clipped), strict=True):
            mask[tuple(places[index].T) if places else slice(0)] = True
        for channel in range(data.outputs):
            _review(y[:, channel], model[:, channel], *masks[:, :, channel])
        outliers.append(masks[0])
        clipped.append(masks[1])
    return Artefacts((), as_places(outliers), as_places(clipped))


def were_gross(variance_before: float, variance_after: float) -> bool:
    """Whether a change of the outliers moved the noise variance enough to search again."""
    return not 1 / _GROSS < variance_after / variance_before < _GROSS


def _review(y: Array, model: Array, outliers: Array, clipped: Array) -> None:
    """Bring the two masks of one channel up to date."""
    residual = y - model
    trusted = np.isfinite(residual) & ~outliers & ~clipped
    if trusted.sum() < _SCALE_WINDOW // 2:
        return
    kept = residual[trusted]
    if not (outliers | clipped).any():  # the running medians are slow, and mostly needless
        head = kept[:_ENOUGH]
        white = MEDIAN_TO_DEVIATION * np.median(np.abs(np.diff(head))) / np.sqrt(2)
        if np.abs(kept - np.median(head)).max() < OUTLYING * white:
            return
    at = np.minimum(np.cumsum(trusted) - trusted, trusted.sum() - 1)
    centre = scipy.ndimage.median_filter(kept, _WINDOW, mode="mirror")
    # The median of a window is often the sample itself, so the spread comes from differences.
    changes = np.abs(np.diff(kept, prepend=kept[1])) * MEDIAN_TO_DEVIATION / np.sqrt(2)
    floor = max(np.median(changes), resolution(y[trusted]) / 2, _NOISE_FREE * np.ptp(y[trusted]))
    spread = np.maximum(scipy.ndimage.median_filter(changes, _SCALE_WINDOW, mode="mirror"), floor)
    excess = residual - centre[at]
    allowed = OUTLYING * spread[at]
    if MEDIAN_TO_DEVIATION * np.median(np.abs(kept - np.median(kept))) > _COLOURED * floor:
        # A rough model errs most where its output moves fast.
        allowed = allowed + scipy.ndimage.maximum_filter1d(
            np.abs(np.diff(model, prepend=model[0])), _WINDOW
        )
    for end in slice(None), slice(None, None, -1):  # a median lags behind a transient at an end
        allowed[end][:_EDGE] += _EDGE * np.abs(np.diff(kept[end][1 : _EDGE + 2]))
    is_far = np.abs(excess) > allowed
    # A spike that only the model's output has is the model's error.
    own = model - scipy.ndimage.median_filter(model, _WINDOW, mode="mirror")
    is_models = (np.abs(own + excess) < np.abs(excess) / 2) & (
        np.abs(own) > OUTLYING * np.median(np.abs(own))
    )
    outliers[:] = is_far & ~clipped & (outliers | ~is_models)
    for limit in np.unique(y[clipped]):
        there = clipped & (y == limit)
        beyond = (model[there] - limit) * np.sign(limit - np.median(y[trusted]))
        if (
            not np.abs(beyond).max() > floor
            or kept.std() < _NOISE_FREE * np.ptp(y[trusted]) > np.abs(beyond).max()
        ):
            clipped[there] = False


def _by_channel(find: Callable[[Array], Array], y: Array) -> Array:
    return np.column_stack([find(channel) for channel in y.T])


def _dropouts(y: Array, u: Array) -> Array:
    """Mark the stretches that an output jumps into and out of, where no input does the same."""
    marks, known = np.zeros(len(y), bool), np.flatnonzero(np.isfinite(y))
    if len(known) < 2 * _WINDOW:
        return marks
    values, changes = y[known], np.diff(y[known])
    if np.abs(changes).max() <= 2 * OUTLYING * noise_from_differences(values):
        return marks
    bulk = np.ptp(scipy.ndimage.median_filter(values, _WINDOW, mode="mirror"))
    least = max(2 * OUTLYING * noise_level(values), _NOTABLE * bulk)
    jumps = np.flatnonzero(np.abs(changes) > least).tolist()
    inputs = u.copy()
    interpolate(inputs, np.isnan(inputs))
    moves = np.abs(np.diff(inputs, axis=0)) > _NOTABLE * np.ptp(inputs, axis=0)
    steps = np.flatnonzero(moves.any(axis=1))
    for first, last in _paired(changes, jumps):
        start, stop = known[first] + 1 if first >= 0 else 0, known[last] + 1
        earlier = steps[steps < start]
        is_echo = np.isin(earlier + stop - start, steps).any() or (
            start == 0 and (steps <= stop).any()
        )
        is_echo |= stop == len(y) and len(earlier) > 0
        if not is_echo or ((values[first + 1 : last + 1] == 0).all() and _stands_apart(values)):
            marks[known[first + 1 : last + 1]] = True
    return marks


def _stands_apart(values: Array) -> bool:
    """Whether 0 is so far from all other readings that it must be a sensor's failure."""
    others = values[values != 0]
    return bool(len(others) > len(values) / 2 and np.abs(others).min() > np.ptp(others) / 2 > 0)


def _paired(changes: Array, jumps: list[int]) -> Iterator[tuple[int, int]]:
    """Yield abrupt jumps that a later one undoes; -1 and the last index stand for the ends."""
    sizes, longest = np.abs(np.r_[0, changes, 0]), max(_LONGEST_DROPOUT * len(changes), _EDGE)
    while jumps:
        first = jumps.pop(0)
        is_undone = (
            k
            for k, j in enumerate(jumps[:_EDGE])
            if abs(changes[first] + changes[j]) < abs(changes[first]) / 2
        )
        if (k := next(is_undone, None)) is not None and jumps[k] - first <= longest:
            if _ABRUPT * max(sizes[first], sizes[jumps[k] + 2]) < abs(changes[first]):
                yield first, jumps[k]
                del jumps[: k + 1]
        elif _ABRUPT * max(sizes[first], sizes[first + 2]) < abs(changes[first]):
            if first < _EDGE:
                yield -1, first
            elif first >= len(changes) - _EDGE:
                yield first, len(changes)


def _at_limits(y: Array) -> Array:
    """Mark the readings at an extreme value that the output runs into, and then stays at."""
    marks, known = np.zeros(len(y), bool), np.flatnonzero(np.isfinite(y))
    values = y[known]
    at_ends = np.isin(values, (values.min(), values.max())).sum() if len(values) else 0
    if at_ends < _LEAST_CLIPPED or len(np.unique(values)) < _MANY_LEVELS:
        return marks
    step = max(resolution(values), _NOISE_FREE * np.ptp(values))
    for limit in values.min(), values.max():
        held = [run for run in runs(values == limit) if len(run) >= _LEAST_RUN]
        # An output that rests at its limit, as a speed does at 0, is read correctly there.
        if sum(map(len, held)) < _LEAST_CLIPPED or held[0].start < _EDGE:
            continue
        # Rounding alone also ends a settled response on one value, but approaches it in steps.
        approach = [
            np.abs(values[max(run.start - _EDGE, 0) : run.start] - limit).max() for run in held
        ]
        if np.median(approach) > 2.5 * step:
            marks[known[values == limit]] = True
    return marks


def doubts_about(
    data: Experiments, found: Artefacts, *, left_out: bool
) -> Iterator[tuple[str, type[SysidWarning]]]:
    """Yield a warning for each output that has outliers, and for each that is clipped."""
    remedy = LEFT_OUT
    if not left_out:
        remedy = f"They distort the fit: pass {spell('robust', True)} to leave them out."
    for channel, name in enumerate(data.output_names):
        outliers, clipped = (
            [(i, row) for i, pairs in enumerate(places) for row in pairs[pairs[:, 1] == channel, 0]]
            for places in (found.outliers, found.clipped)
        )
        if outliers:
            where = [f"{row} of experiment {i}" if data.several else row for i, row in outliers]
            yield (
                f"{name} has {count(len(where), 'outlier')}, at sample {_some(where)}. {remedy}",
                DataWarning,
            )
        if clipped:
            limits = sorted({f"{data.y[i][row, channel]:.6g}" for i, row in clipped})
            yield (
                f"The sensor of {name} seems clipped: {len(clipped)} readings sit at "
                f"{' or '.join(limits)}. {remedy}",
                DataWarning,
            )


def _some(places: Sequence[object]) -> str:
    return ", ".join(map(str, places[:_LISTED])) + " and others" * (len(places) > _LISTED)
