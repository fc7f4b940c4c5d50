"""Opening a saved model of any kind."""

import os
from typing import Any

# Importing a result registers the class of its kind.
import sysid_stls.frontends.fir._result
import sysid_stls.frontends.frequency._result
import sysid_stls.frontends.grey_box._result
import sysid_stls.frontends.identification._result
import sysid_stls.frontends.process._result
import sysid_stls.frontends.transfer_function._result  # noqa: F401
from sysid_stls.frontends.model._plain import SavedSystem
from sysid_stls.io._model_file import read_model
from sysid_stls.lti._state_space import StateSpace


def load(path: str | os.PathLike[str]) -> Any:
    """Read the model that a ``save`` method wrote, exactly as it was.

    The file is plain JSON, and loading it runs no code.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    model
        Of the class that saved it. A reduction or a realisation saves its model alone, which
        returns as a `SavedSystem`.

    Raises
    ------
    InputError
        If the file is absent, damaged, past the limit of 1 GiB, not a saved model, or from a
        later release.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, scipy.signal, sysid_stls as st
    >>> u = np.random.default_rng(0).normal(size=100)
    >>> model = st.identify(u, scipy.signal.lfilter([1], [1, -0.5], u), 1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(pathlib.Path(folder, "model.json"))
    ...     print(st.load(pathlib.Path(folder, "model.json")).A.round(6))
    [[0.5]]
    """
    model = read_model(path)
    return SavedSystem(model) if isinstance(model, StateSpace) else model
