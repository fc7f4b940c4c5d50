"""The picture of a realised model."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.plotting._axes import Axes, chosen_indices, one_axes, pair_name, thinned, time_label

_MOST_CHANNELS = 10


def plot_markov(
    ax: "Axes | None", model: StateSpace, responses: Array, input: int | None, output: int | None
) -> "Axes":
    """Draw the first response, the data, as dots, and the second, the model's, as lines."""
    data, fitted = responses.reshape(2, -1, *model.D.shape)
    rows = chosen_indices("output", output, len(model.D))
    columns = chosen_indices("input", input, len(model.D.T))
    channels = [(row, column) for row in rows for column in columns]
    channels.sort(key=lambda channel: -np.abs(fitted[:, *channel]).max())
    time, ax = np.arange(len(data)) * (model.dt or 1), one_axes(ax)
    for index, (row, column) in enumerate(sorted(channels[:_MOST_CHANNELS])):
        colour, label = f"C{index}", pair_name(*model.channel_names(row, column))
        ax.plot(*thinned(time, data[:, row, column]), ".", color=colour, ms=3, alpha=0.5)
        ax.plot(*thinned(time, fitted[:, row, column]), color=colour, label=label)
    ax.set(xlabel=time_label(model.dt), ylabel="response to a unit pulse")
    ax.legend(title=f"data (dots), order {model.order} (lines)", ncols=1 + (len(channels) > 4))
    return ax
