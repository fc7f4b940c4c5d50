"""Comparing models on one record."""

from collections.abc import Mapping, Sequence
from typing import Any

from sysid_stls._entry_point import entry_point
from sysid_stls._errors import InputError
from sysid_stls.frontends._experiments import read_experiments
from sysid_stls.frontends.model._fitted import FittedModel
from sysid_stls.frontends.model._in_time import TimeMethods
from sysid_stls.frontends.model._validation import Comparison


@entry_point
def compare(
    models: Sequence[FittedModel | TimeMethods] | Mapping[str, FittedModel | TimeMethods],
    u: Any,
    y: Any = None,
    *,
    steps: int = 1,
    dt: float | None = None,
) -> Comparison:
    """Validate several models on the same record.

    Parameters
    ----------
    models : list or dict of fitted models
        Any mix of the results of `identify`, `n4sid`, `transfer_function` and `fir`.
        A dict's keys name the models.
    u, y
        As for `identify`. Use data that the models were not fitted to.
    steps : int, default 1
        How far ahead the prediction fits look.
    dt : float, optional
        The record's period, for a continuous result of `fit_frequency_response`. By default it is
        that of a pandas time index, or of the other models.

    Returns
    -------
    Comparison
        It prints as a table of simulation fits, and has ``plot()``.

    Examples
    --------
    >>> import numpy as np, scipy.signal, sysid_stls as st
    >>> u, noise = np.random.default_rng(0).normal(size=(2, 600))
    >>> y = scipy.signal.lfilter([0, 1], [1, -1.2, 0.7], u) + 0.1 * noise
    >>> models = {f"order {n}": st.identify(u[:400], y[:400], n) for n in (1, 2)}
    >>> st.compare(models, u[400:], y[400:]).best
    'order 2'
    """
    listed = list(models.values()) if isinstance(models, Mapping) else models
    is_list = isinstance(listed, Sequence) and len(listed) > 0
    if not is_list or not all(isinstance(model, FittedModel | TimeMethods) for model in listed):
        raise InputError(
            "models must be a list or a dict of fitted models, such as st.identify returns."
        )
    if isinstance(models, Mapping):
        names = tuple(map(str, models))
    else:
        names = tuple(f"model {index} (order {model.order})" for index, model in enumerate(models))
    if dt is None and any(isinstance(model, TimeMethods) for model in listed):
        periods = (getattr(model, "dt", None) for model in listed)
        dt = read_experiments(u, y).dt or next(filter(None, periods), None)
    validations = (
        model.validate(u, y, steps=steps, dt=dt)
        if isinstance(model, TimeMethods)
        else model.validate(u, y, steps=steps)
        for model in listed
    )
    return Comparison(names, tuple(validations))
